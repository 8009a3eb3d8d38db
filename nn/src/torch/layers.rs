//! Dense, convolutional and recurrent layers as libtorch's operations. Every value has a row for each sample.

use std::ops::Range;

use tch::Tensor;

use crate::convolution::Convolution;
use crate::mlp::{Activation, Layer};

/// A layer with its weights on the device.
pub(super) struct DeviceLayer {
    matrix: Tensor,
    bias: Tensor,
    activation: Option<Activation>,
}

impl DeviceLayer {
    /// `take` gives a range of the weights.
    pub fn new(layer: &Layer, take: &mut impl FnMut(Range<usize>) -> Tensor) -> Self {
        let matrix = take(layer.matrix()).view([layer.outputs as i64, -1]);
        Self { matrix, bias: take(layer.bias()), activation: layer.activation }
    }

    pub fn apply(&self, input: &Tensor) -> Tensor {
        let linear = input.linear(&self.matrix, Some(&self.bias));
        match self.activation {
            Some(activation) => activate(activation, &linear),
            None => linear,
        }
    }
}

pub(super) fn activate(activation: Activation, x: &Tensor) -> Tensor {
    match activation {
        Activation::Tanh => x.tanh(),
        Activation::Relu => x.relu(),
    }
}

/// Applies `layer` to each patch. `conv2d` would not do, since on a GPU it rounds to TF32 and adds in no fixed order.
pub(super) fn convolve(convolution: &Convolution, layer: &DeviceLayer, input: &Tensor) -> Tensor {
    let Convolution { picture, filters, .. } = convolution;
    let [frames, channels, height, width, size, stride] =
        [picture.frames, picture.channels, picture.height, picture.width, filters.size, filters.stride]
            .map(|it| it as i64);
    let numbers = input.narrow(1, picture.start as i64, picture.places().len() as i64);
    let planes = if picture.is_channels_last {
        numbers.reshape([-1, frames, height, width, channels]).permute([0, 1, 4, 2, 3])
    } else {
        numbers
    };
    let patches =
        planes.reshape([-1, frames * channels, height, width]).unfold(2, size, stride).unfold(3, size, stride);
    // The axes are now the sample, the plane, the patch's row and column, and the row and column within it.
    let patches = patches.permute([0, 2, 3, 1, 4, 5]).flatten(3, 5).flatten(1, 2);
    layer.apply(&patches).transpose(1, 2).flatten(1, 2)
}

/// Runs a [GRU](crate::gru) step by step. `sequences` has their count, and the flags that say which samples continue one.
pub(super) fn recur(layer: &DeviceLayer, gates: &Tensor, state: &Tensor, sequences: Option<(i64, &Tensor)>) -> Tensor {
    let samples = gates.size()[0];
    let sequence_count = sequences.map_or(samples, |(count, _)| count);
    let mut states: Vec<Tensor> = Vec::new();
    for first in (0..samples).step_by(sequence_count as usize) {
        let count = sequence_count.min(samples - first);
        let mut h = state.narrow(0, first, count);
        if let Some((earlier, (_, continues))) = states.last().zip(sequences) {
            h = earlier.narrow(0, 0, count).where_self(&continues.narrow(0, first, count).ne(0.0), &h);
        }
        let from_input = gates.narrow(0, first, count).chunk(3, 1);
        let from_state = layer.apply(&h).chunk(3, 1);
        let reset = (&from_input[0] + &from_state[0]).sigmoid();
        let keep = (&from_input[1] + &from_state[1]).sigmoid();
        let candidate = (&from_input[2] + reset * &from_state[2]).tanh();
        states.push(&candidate + keep * (h - &candidate));
    }
    Tensor::cat(&states, 0)
}
