//! The convolutional networks that turn an observation's pictures into features. All of a trial's networks share them.

use rollgrid_common::{Error, Picture, Purpose, Result, Spaces, Stream};
use rollgrid_nn::{ConvNet, Filters, Layout, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A picture whose shorter side has this many pixels starts with the wide filters of Mnih et al. (2013).
const MIN_LARGE_SIDE: usize = 48;
/// Layers that halve a picture's sides are added while its area is more than this.
const MAX_LAST_PIXELS: usize = 12 * 12;
/// The encoder's weights are drawn from the stream with this number, which no other network has.
const WEIGHT_STREAM: u64 = u64::MAX;

/// The settings of an algorithm that can see pictures.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct PictureSettings {
    /// The convolutional layers for each picture in an observation. With none, its pixels are plain features. Default:
    /// those that suit its size.
    #[schemars(length(max = 16))]
    convolutions: Option<Vec<Filters>>,
    /// The width of the dense layer that follows those, and also sees any features beside the picture.
    #[schemars(range(min = 1, max = 4096))]
    embedding: usize,
}

impl Default for PictureSettings {
    fn default() -> Self {
        Self { convolutions: None, embedding: 128 }
    }
}

/// This has a network for each picture. Without any, it passes an observation on as it is.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Encoder(Vec<ConvNet>);

impl Encoder {
    pub fn new(settings: &PictureSettings, spaces: &Spaces, layout: &mut Layout) -> Result<Self> {
        let mut networks: Vec<ConvNet> = Vec::new();
        for &picture in &spaces.pictures {
            let layers = settings.convolutions.clone().unwrap_or_else(|| default_layers(picture));
            if layers.is_empty() {
                break;
            }
            check_fit(picture, &layers)?;
            let owner = spaces.agents.iter().find(|agent| agent.observation.contains(&picture.start));
            let seen = owner.map_or_else(|| Vec::from_iter(0..spaces.features()), |agent| agent.observation.clone());
            let beside = outside_of(&spaces.pictures, &seen);
            // Agents whose observations are alike see them through the same weights.
            let shared = owner.and_then(|_| networks.iter().find_map(|other| other.reading(picture, &beside)));
            networks.push(shared.unwrap_or_else(|| layout.conv_net(picture, &layers, beside, settings.embedding)));
        }
        Ok(Self(networks))
    }

    /// Lists the pictures that it encodes.
    pub fn pictures(&self) -> Vec<Picture> {
        self.0.iter().map(ConvNet::picture).collect()
    }

    /// Gives the index that follows the last of its weights, or 0 if it has none.
    pub fn end(&self) -> usize {
        self.0.iter().map(|network| network.range().end).max().unwrap_or(0)
    }

    pub fn initialise(&self, weights: &mut [f32], seed: u64) {
        let mut stream = Stream::new(seed, Purpose::Weights, 0, WEIGHT_STREAM);
        for network in &self.0 {
            network.initialise(weights, &mut stream);
        }
    }

    /// Gives the width of what [`Encoder::encode`] gives.
    pub fn width(&self, seen: &[usize]) -> usize {
        self.networks_for(seen).map(ConvNet::outputs).sum::<usize>() + self.plain_features(seen).len()
    }

    /// Gives the features of `observation` with the indices `seen`, with each picture among them encoded. The weights
    /// are those `weight_offset` further on.
    pub fn encode<'g>(&self, observation: Var<'g>, seen: &[usize], weight_offset: usize) -> Var<'g> {
        let encode = |network: &ConvNet| observation.through_conv_net(&network.shifted(weight_offset));
        let mut parts: Vec<_> = self.networks_for(seen).map(encode).collect();
        let plain_features = self.plain_features(seen);
        parts.extend((!plain_features.is_empty()).then(|| observation.gather(&plain_features)));
        Var::join(&parts)
    }

    /// An agent sees either all of a picture or none of it.
    fn networks_for(&self, seen: &[usize]) -> impl Iterator<Item = &ConvNet> {
        self.0.iter().filter(|network| seen.contains(&network.picture().start))
    }

    fn plain_features(&self, seen: &[usize]) -> Vec<usize> {
        outside_of(&self.pictures(), seen)
    }
}

/// Gives those of `features` that belong to none of `pictures`.
fn outside_of(pictures: &[Picture], features: &[usize]) -> Vec<usize> {
    let is_outside = |feature: &usize| !pictures.iter().any(|picture| picture.places().contains(feature));
    features.iter().copied().filter(is_outside).collect()
}

/// Gives the network of MinAtar (Young and Tian 2019) for a small picture, and the first DQN's for one of 84 × 84.
fn default_layers(picture: Picture) -> Vec<Filters> {
    let is_large = picture.height.min(picture.width) >= MIN_LARGE_SIDE;
    let mut next = if is_large {
        Filters { filters: 16, size: 8, stride: 4 }
    } else {
        Filters { filters: 16, size: 3, stride: 1 }
    };
    let mut sides = [picture.height, picture.width];
    let mut layers = Vec::new();
    while layers.is_empty() || (sides[0] * sides[1] > MAX_LAST_PIXELS && sides.iter().all(|&side| side >= next.size)) {
        layers.push(next);
        sides = sides.map(|side| next.positions_along(side));
        next = Filters { filters: 32, size: 4, stride: 2 };
    }
    layers
}

fn check_fit(picture: Picture, layers: &[Filters]) -> Result<()> {
    let mut side = picture.height.min(picture.width);
    for (index, layer) in layers.iter().enumerate() {
        if layer.size > side {
            let fault = format!(
                "has filters of size {} in layer {}, where a picture of {picture} has only {side} pixels left to a side",
                layer.size,
                index + 1
            );
            return Err(
                Error::setting("algorithm.convolutions", fault).help("use fewer layers, or smaller sizes or strides")
            );
        }
        side = layer.positions_along(side);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_layers_fit_any_picture_and_are_the_papers_for_theirs() {
        let picture = |height, width| Picture {
            start: 0,
            frames: 4,
            channels: 1,
            height,
            width,
            is_channels_last: false,
            unit: 1.0,
        };
        for height in 5..300 {
            for width in 5..300 {
                assert!(check_fit(picture(height, width), &default_layers(picture(height, width))).is_ok());
            }
        }
        let as_numbers = |side| -> Vec<_> {
            default_layers(picture(side, side)).iter().map(|layer| [layer.filters, layer.size, layer.stride]).collect()
        };
        assert_eq!(as_numbers(10), [[16, 3, 1]]);
        assert_eq!(as_numbers(84), [[16, 8, 4], [32, 4, 2]]);
    }
}
