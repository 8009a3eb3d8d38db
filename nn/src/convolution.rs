//! Convolutional networks, as ranges of one flat vector of weights.

use std::ops::Range;

use rollgrid_common::{Picture, Stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::mlp::{Activation, Layer, Layout};

/// One convolutional layer. It has no padding, and a ReLU follows it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Filters {
    /// How many filters it has, which is how many planes it gives.
    #[schemars(range(min = 1, max = 1024))]
    pub filters: usize,
    /// The side of each filter's square, in pixels.
    #[schemars(range(min = 1, max = 64))]
    pub size: usize,
    /// How many pixels a filter moves on from one position to the next.
    #[schemars(range(min = 1, max = 64))]
    pub stride: usize,
}

impl Filters {
    /// Counts the positions of a filter along a side of this many pixels.
    pub fn positions_along(&self, pixels: usize) -> usize {
        pixels.checked_sub(self.size).map_or(0, |room| room / self.stride + 1)
    }
}

/// A convolution is a dense layer that is applied to each square *patch* of a picture.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Convolution {
    /// This is where the picture lies in the input.
    pub picture: Picture,
    pub filters: Filters,
    /// Its inputs are a patch: plane by plane, and in each plane row by row.
    pub layer: Layer,
}

impl Convolution {
    /// Gives the layout of its output, which has one plane after another.
    pub fn output(&self) -> Picture {
        Picture {
            start: 0,
            frames: 1,
            channels: self.filters.filters,
            height: self.filters.positions_along(self.picture.height),
            width: self.filters.positions_along(self.picture.width),
            is_channels_last: false,
            unit: 1.0,
        }
    }

    /// Lists the places in the input of the first patch's numbers.
    pub fn first_patch(&self) -> Vec<usize> {
        let Self { picture, filters, .. } = self;
        let mut places = Vec::with_capacity(self.layer.inputs);
        for plane in 0..picture.planes() {
            for y in 0..filters.size {
                let pixels = y * picture.width..y * picture.width + filters.size;
                places.extend(pixels.map(|pixel| picture.plane_start(plane) + pixel * picture.pixel_step()));
            }
        }
        places
    }

    /// Lists how far each patch lies from the first, in the order of the output's pixels.
    pub fn patch_offsets(&self) -> Vec<usize> {
        let width = self.output().width;
        let step = self.filters.stride * self.picture.pixel_step();
        (0..self.output().pixels()).map(|pixel| (pixel / width * self.picture.width + pixel % width) * step).collect()
    }
}

/// This turns a picture into a vector, through convolutions and then one dense layer. It holds no weights itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ConvNet {
    pub(crate) convolutions: Vec<Convolution>,
    /// The dense layer also sees the features with these indices.
    pub(crate) beside: Vec<usize>,
    pub(crate) embedding: Layer,
}

impl Layout {
    /// Hands out the weights of a network with these layers, of which there must be at least one, and all of which fit.
    /// Its dense layer also sees the features `beside` the picture that have these indices.
    pub fn conv_net(
        &mut self,
        mut picture: Picture,
        layers: &[Filters],
        beside: Vec<usize>,
        outputs: usize,
    ) -> ConvNet {
        let mut convolutions = Vec::new();
        for &filters in layers {
            let layer = self.layer(picture.planes() * filters.size.pow(2), filters.filters, Some(Activation::Relu));
            let convolution = Convolution { picture, filters, layer };
            picture = convolution.output();
            convolutions.push(convolution);
        }
        let embedding = self.layer(picture.places().len() + beside.len(), outputs, Some(Activation::Relu));
        ConvNet { convolutions, beside, embedding }
    }
}

impl ConvNet {
    pub fn picture(&self) -> Picture {
        self.convolutions[0].picture
    }

    pub fn outputs(&self) -> usize {
        self.embedding.outputs
    }

    /// Says where its weights lie.
    pub fn range(&self) -> Range<usize> {
        self.convolutions[0].layer.offset..self.embedding.bias().end
    }

    /// Gives the same network, with the same weights, for other inputs, if they have the shapes of its own.
    pub fn reading(&self, picture: Picture, beside: &[usize]) -> Option<Self> {
        let fits = Picture { start: picture.start, ..self.picture() } == picture && beside.len() == self.beside.len();
        let mut moved = Self { beside: beside.to_vec(), ..self.clone() };
        moved.convolutions[0].picture = picture;
        fits.then_some(moved)
    }

    /// Gives the same network, `distance` weights further on.
    pub fn shifted(&self, distance: usize) -> Self {
        let mut shifted = self.clone();
        shifted.convolutions.iter_mut().for_each(|convolution| convolution.layer.offset += distance);
        shifted.embedding.offset += distance;
        shifted
    }

    /// Draws orthogonal matrices, scaled by √2. Biases start at zero.
    pub fn initialise(&self, weights: &mut [f32], stream: &mut Stream) {
        for layer in self.convolutions.iter().map(|convolution| &convolution.layer).chain([&self.embedding]) {
            layer.initialise(weights, std::f64::consts::SQRT_2, stream);
        }
    }
}
