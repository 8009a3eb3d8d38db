//! The networks of off-policy methods, plain or noisy, and where their online and target weights lie.

use rollgrid_common::Stream;
use rollgrid_nn::{Layout, Mlp, UpdateOp, Var};
use serde::{Deserialize, Serialize};

use super::settings::OffPolicySettings;
use crate::encoder::Encoder;

/// A small last layer makes the first actions and values nearly zero.
const OUTPUT_GAIN: f64 = 0.1;

/// A multi-layer perceptron, which may have learned noise on its weights (Fortunato et al. 2018).
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Network {
    mean: Mlp,
    /// A noisy network has a σ for each weight.
    sigma: Option<Mlp>,
    #[serde(default)]
    has_layer_norm: bool,
}

/// What tells one of a method's networks from another.
#[derive(Clone, Copy)]
pub(super) struct NetworkShape {
    pub inputs: usize,
    pub outputs: usize,
    pub is_noisy: bool,
    pub has_layer_norm: bool,
}

impl Network {
    pub(super) fn new(layout: &mut Layout, settings: &OffPolicySettings, shape: NetworkShape) -> Self {
        let mut reserve_mlp = || layout.mlp(shape.inputs, &settings.hidden, shape.outputs, settings.activation);
        let mean = reserve_mlp();
        let sigma = shape.is_noisy.then(reserve_mlp);
        Self { mean, sigma, has_layer_norm: shape.has_layer_norm }
    }

    /// Draws its mean weights.
    pub fn initialise(&self, weights: &mut [f32], stream: &mut Stream) {
        self.mean.initialise(weights, OUTPUT_GAIN, stream);
    }

    /// Sets each σ, if it is noisy.
    pub fn initialise_noise(&self, weights: &mut [f32], noisy_std: f64) {
        if let Some(sigma) = &self.sigma {
            sigma.initialise_spread(weights, noisy_std as f32);
        }
    }

    /// Gives the index that follows the last of its online weights.
    fn end(&self) -> usize {
        self.sigma.as_ref().unwrap_or(&self.mean).range().end
    }

    /// Gives the size of one draw of its noise, which is 0 unless it is noisy.
    fn noise_size(&self) -> usize {
        self.sigma.as_ref().map_or(0, Mlp::noise_size)
    }

    /// Gives its output for `input`.
    pub fn apply<'g>(&self, input: Var<'g>, weights: WeightSet) -> Var<'g> {
        let mean = self.mean.shifted(weights.offset);
        match (&self.sigma, weights.noise_start) {
            (Some(sigma), Some(noise_start)) => {
                input.through_noisy(&mean, &sigma.shifted(weights.offset), noise_start, self.has_layer_norm)
            }
            _ if self.has_layer_norm => input.through_normalised(&mean),
            _ => input.through(&mean),
        }
    }
}

/// Says whether a network runs on its online or its target weights, and with which draw of noise.
#[derive(Clone, Copy)]
pub(crate) struct WeightSet {
    /// The weights lie this far after the online ones.
    offset: usize,
    /// The draw of noise starts here. Without one, a noisy network uses its mean weights.
    noise_start: Option<usize>,
}

impl WeightSet {
    /// The finished policy runs on the online weights, without noise.
    pub const NOISELESS: Self = Self { offset: 0, noise_start: None };

    /// Gives the features of `observation` with the indices `seen`, with each picture among them encoded.
    pub fn encode<'g>(self, encoder: &Encoder, observation: Var<'g>, seen: &[usize]) -> Var<'g> {
        encoder.encode(observation, seen, self.offset)
    }

    /// One draw of noise covers all acting networks in turn. This gives the set for the one that follows `earlier`.
    pub fn after<'a>(self, earlier: impl IntoIterator<Item = &'a Network>) -> Self {
        let used: usize = earlier.into_iter().map(Network::noise_size).sum();
        Self { noise_start: self.noise_start.map(|start| start + used), ..self }
    }
}

/// Where the parts of the learner's one vector of weights lie. They are, in order:
///
/// 1. the online networks, of which those that act and the encoder come first;
/// 2. their target networks;
/// 3. a draw of noise for the online networks, and another for the target networks.
pub(crate) struct WeightLayout {
    /// The online networks have this many weights, and so have the target networks.
    pub online_size: usize,
    /// The networks that act have this many weights, with the encoder.
    pub acting_size: usize,
    /// One draw of noise has this many numbers. Only networks that act can be noisy.
    pub noise_size: usize,
}

impl WeightLayout {
    /// `networks` must be in the order of their weights. The first `acting_count` of them act.
    pub fn new(networks: &[&Network], acting_count: usize, encoder: &Encoder) -> Self {
        let acting = &networks[..acting_count];
        Self {
            online_size: networks.last().map_or(0, |network| network.end()),
            acting_size: acting.last().map_or(0, |network| network.end()).max(encoder.end()),
            noise_size: acting.iter().map(|network| network.noise_size()).sum(),
        }
    }

    pub fn total_size(&self) -> usize {
        2 * (self.online_size + self.noise_size)
    }

    fn noise_start(&self) -> usize {
        2 * self.online_size
    }

    pub fn online(&self) -> WeightSet {
        WeightSet { offset: 0, noise_start: Some(self.noise_start()) }
    }

    pub fn target(&self) -> WeightSet {
        WeightSet { offset: self.online_size, noise_start: Some(self.noise_start() + self.noise_size) }
    }

    /// Gives the set for a rollout job, whose vector holds only the acting weights and then a draw of noise.
    pub fn rollout(&self) -> WeightSet {
        WeightSet { offset: 0, noise_start: Some(self.acting_size) }
    }

    /// Gives the operation θ′ ← τθ + (1 − τ)θ′ on all target networks.
    pub fn polyak_update(&self, tau: f64) -> UpdateOp {
        UpdateOp::PolyakUpdate { online: 0..self.online_size, target_start: self.online_size, tau: tau as f32 }
    }

    /// Gives the operation that replaces both draws of noise, unless no network is noisy.
    pub fn resample_noise(&self, stream: &mut Stream) -> Option<UpdateOp> {
        if self.noise_size == 0 {
            return None;
        }
        let mut values = vec![0.0; 2 * self.noise_size];
        Mlp::draw_noise(&mut values, stream);
        Some(UpdateOp::SetWeights { start: self.noise_start(), values })
    }
}
