//! A trained policy: all that it takes to turn raw observations into actions.

use rollgrid_common::{Packet, Result, Rounding, Spaces};
use rollgrid_nn::{Inference, Kernels, Program};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::circuit::{Circuit, CircuitState};
use crate::memory::Memory;
use crate::normaliser::ObservationScaler;

/// A trained policy, which needs no algorithm to run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Policy {
    pub(crate) spaces: Spaces,
    pub(crate) scaler: ObservationScaler,
    pub(crate) model: PolicyModel,
    /// The environment's design, if it was learned with the policy. It is empty otherwise.
    pub(crate) design: Vec<f64>,
}

/// Maps a normalised observation to a discrete action, or to a continuous one on the scale [-1, 1].
///
/// A network with a memory reads its state after the observation, and gives the next one after the action.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum PolicyModel {
    Network { program: Program, weights: Vec<f32> },
    Circuit(Circuit),
}

impl PolicyModel {
    /// Counts the numbers that it carries from one step to the next.
    pub fn state_width(&self) -> usize {
        match self {
            Self::Network { program, .. } => program.state_width(),
            Self::Circuit(circuit) => circuit.state_width(),
        }
    }
}

impl Policy {
    /// Keeps only the weights that `program` reads.
    pub(crate) fn network(spaces: &Spaces, scaler: ObservationScaler, program: Program, weights: &[f32]) -> Self {
        let (program, weights) = program.compact(weights);
        Self { spaces: spaces.clone(), scaler, model: PolicyModel::Network { program, weights }, design: Vec::new() }
    }

    /// Gives the hash of everything that decides its actions.
    ///
    /// What is hashed is fixed, whatever the stored format: a prefix, and then these values by position. So a new
    /// variant of an enum within them goes last, and a new field is hashed after them, and only where it is in use.
    pub fn sha256(&self) -> Result<String> {
        let Self { spaces, scaler, model, design } = self;
        let Spaces { observation, action, agents, design: parameters, afterstates, parts, .. } = spaces;
        let choices: Vec<_> = parts.iter().map(|part| (part.choices, part.start)).collect();
        let first = (observation, action, agents, parameters, afterstates, choices, scaler, model, design);
        let mut digest = Sha256::new().chain_update(b"rollgrid\x01").chain_update(Packet::encode(&first)?.root.bytes());
        let roundings: Vec<_> = parts.iter().map(|part| part.rounding).collect();
        if spaces.features() < *observation || roundings.iter().any(|&rounding| rounding != Rounding::None) {
            digest.update(Packet::encode(&(spaces.mask_width, spaces.has_agent_flags, roundings))?.root.bytes());
        }
        if let Some(history) = &spaces.history {
            digest.update(Packet::encode(history)?.root.bytes());
        }
        Ok(digest.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
    }
}

/// A policy with its working memory, for one batch of episodes from their start.
pub(crate) struct Actor<'a> {
    spaces: &'a Spaces,
    scaler: &'a ObservationScaler,
    /// This is `scaler`, repeated for the latest batch.
    batch_scaler: ObservationScaler,
    kernels: Kernels,
    engine: Engine<'a>,
}

/// A [`PolicyModel`] with what it takes to run it.
enum Engine<'a> {
    Network { network: Box<Inference>, memory: Memory },
    Circuit { circuit: &'a Circuit, state: CircuitState },
}

impl<'a> Actor<'a> {
    pub fn new(spaces: &'a Spaces, scaler: &'a ObservationScaler, model: &'a PolicyModel, kernels: Kernels) -> Self {
        let engine = match model {
            PolicyModel::Network { program, weights } => {
                let mut network = Inference::new(program.clone(), kernels);
                network.set_weights(0, weights);
                Engine::Network { network: Box::new(network), memory: Memory::new(program.state_width(), Vec::new()) }
            }
            PolicyModel::Circuit(circuit) => Engine::Circuit { circuit, state: CircuitState::default() },
        };
        Self { spaces, scaler, batch_scaler: scaler.repeated(0), kernels, engine }
    }

    /// Writes an action for each row of `observations`, which it normalises in place.
    pub fn act(&mut self, observations: &mut [f32], actions: &mut [f32]) {
        self.kernels.vectorise(
            #[inline(always)]
            || {
                self.normalise(observations);
                match &mut self.engine {
                    Engine::Network { network, memory } => {
                        actions.copy_from_slice(memory.forward(network, observations, self.spaces.observation));
                    }
                    Engine::Circuit { circuit, state } => {
                        circuit.act(state, observations, self.spaces.observation, actions)
                    }
                }
                self.spaces.action.scale(actions);
            },
        );
    }

    #[inline(always)]
    fn normalise(&mut self, observations: &mut [f32]) {
        // A mask or flags after the features must stay as they are.
        if self.scaler.features() < self.spaces.observation {
            return self.scaler.apply(observations, self.spaces.observation);
        }
        if self.batch_scaler.features() != observations.len() {
            self.batch_scaler = self.scaler.repeated(observations.len() / self.spaces.observation);
        }
        self.batch_scaler.apply(observations, observations.len());
    }
}
