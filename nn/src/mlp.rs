//! Multi-layer perceptrons, as ranges of one flat vector of weights.

use std::ops::Range;

use rollgrid_common::Stream;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::orthonormal::orthonormal;

/// The function applied after a hidden layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Activation {
    Tanh,
    Relu,
}

/// A dense layer's weights start at `offset`: a matrix with one row for each output, then a bias for each.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layer {
    pub offset: usize,
    pub inputs: usize,
    pub outputs: usize,
    pub activation: Option<Activation>,
}

impl Layer {
    /// Gives the same layer without its activation.
    pub fn linear(&self) -> Self {
        Self { activation: None, ..*self }
    }

    /// Says where its matrix lies in the vector of weights.
    pub fn matrix(&self) -> Range<usize> {
        self.offset..self.offset + self.inputs * self.outputs
    }

    /// Says where its biases lie in the vector of weights.
    pub fn bias(&self) -> Range<usize> {
        self.matrix().end..self.matrix().end + self.outputs
    }

    /// Draws an orthogonal matrix, scaled by `gain`. Biases start at zero.
    pub fn initialise(&self, weights: &mut [f32], gain: f64, stream: &mut Stream) {
        let short = self.inputs.min(self.outputs);
        let long = self.inputs.max(self.outputs);
        let basis = orthonormal(short, long, stream);
        for (index, weight) in weights[self.matrix()].iter_mut().enumerate() {
            let output = index / self.inputs;
            let input = index % self.inputs;
            let value = if self.outputs == short { basis[index] } else { basis[input * long + output] };
            *weight = (gain * value) as f32;
        }
        weights[self.bias()].fill(0.0);
    }
}

/// A multi-layer perceptron is dense layers, of which the last has no activation. It holds no weights itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mlp {
    layers: Vec<Layer>,
}

/// A layout hands out consecutive ranges of a vector of weights.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    size: usize,
}

impl Layout {
    /// Hands out the weights of a network with hidden layers of these widths.
    pub fn mlp(&mut self, inputs: usize, hidden: &[usize], outputs: usize, activation: Activation) -> Mlp {
        let mut layers = Vec::with_capacity(hidden.len() + 1);
        let mut inputs = inputs;
        for &width in hidden {
            layers.push(self.layer(inputs, width, Some(activation)));
            inputs = width;
        }
        layers.push(self.layer(inputs, outputs, None));
        Mlp { layers }
    }

    pub(crate) fn layer(&mut self, inputs: usize, outputs: usize, activation: Option<Activation>) -> Layer {
        let offset = self.reserve((inputs + 1) * outputs).start;
        Layer { offset, inputs, outputs, activation }
    }

    /// Hands out the next `count` weights.
    pub fn reserve(&mut self, count: usize) -> Range<usize> {
        self.size += count;
        self.size - count..self.size
    }

    /// Says how many weights have been handed out.
    pub fn size(&self) -> usize {
        self.size
    }
}

impl Mlp {
    pub(crate) fn layers(&self) -> &[Layer] {
        &self.layers
    }

    pub fn outputs(&self) -> usize {
        self.layers[self.layers.len() - 1].outputs
    }

    /// Says where its weights lie.
    pub fn range(&self) -> Range<usize> {
        self.layers[0].offset..self.layers[self.layers.len() - 1].bias().end
    }

    /// Gives the same network, `distance` weights further on.
    pub fn shifted(&self, distance: usize) -> Self {
        Self { layers: self.layers.iter().map(|layer| Layer { offset: layer.offset + distance, ..*layer }).collect() }
    }

    /// Says how many numbers [`Mlp::draw_noise`] gives.
    pub fn noise_size(&self) -> usize {
        self.layers.iter().map(|layer| layer.inputs + layer.outputs).sum()
    }

    /// Draws the noise factors sgn(ε)·√|ε| of [`Var::through_noisy`](crate::Var::through_noisy).
    pub fn draw_noise(noise: &mut [f32], stream: &mut Stream) {
        stream.fill_normal(noise);
        for value in noise {
            *value = value.abs().sqrt().copysign(*value);
        }
    }

    /// Sets every weight to `scale` over the square root of its layer's inputs, as a noisy network's σ starts.
    pub fn initialise_spread(&self, weights: &mut [f32], scale: f32) {
        for layer in &self.layers {
            weights[layer.offset..layer.bias().end].fill(scale / (layer.inputs as f32).sqrt());
        }
    }

    /// Draws orthogonal matrices, scaled by √2 or, in the last layer, by `output_gain`. Biases start at zero.
    pub fn initialise(&self, weights: &mut [f32], output_gain: f64, stream: &mut Stream) {
        for layer in &self.layers {
            let gain = if layer.activation.is_some() { std::f64::consts::SQRT_2 } else { output_gain };
            layer.initialise(weights, gain, stream);
        }
    }
}
