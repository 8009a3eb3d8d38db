//! A trained policy: all that it takes to turn raw observations into actions.

use rollgrid_common::{Packet, Result, Spaces};
use rollgrid_nn::{Distribution, Graph, Kernels, Machine, Mlp, Samples};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::normaliser::Scaler;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Policy {
    pub(crate) spaces: Spaces,
    pub(crate) scaler: Scaler,
    pub(crate) body: Body,
}

/// What maps a normalised observation to an action. New kinds go last, since checkpoints number them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    /// A network whose output is the head of `distribution`, or as much of it as a decision needs.
    Network { mlp: Mlp, weights: Vec<f32>, distribution: Distribution },
}

/// A policy with its working memory.
pub(crate) struct Actor<'a> {
    policy: &'a Policy,
    kernels: Kernels,
    machine: Machine,
}

impl Policy {
    /// The hash of everything that decides its actions.
    pub fn sha256(&self) -> Result<String> {
        Ok(Sha256::digest(Packet::encode(self)?.root.bytes()).iter().map(|byte| format!("{byte:02x}")).collect())
    }

    pub(crate) fn actor(&self, kernels: Kernels) -> Actor<'_> {
        let Body::Network { mlp, .. } = &self.body;
        let graph = Graph::default();
        let program = graph.program(&[graph.fields(0..self.spaces.observation).through(mlp)], &[]);
        Actor { policy: self, kernels, machine: Machine::new(program, kernels) }
    }
}

impl Actor<'_> {
    /// Writes an action for each row of `observations`, which it normalises in place.
    pub fn act(&mut self, observations: &mut [f32], actions: &mut [f32]) {
        let Policy { spaces, scaler, body: Body::Network { weights, distribution, .. } } = self.policy;
        self.kernels.vectorise(
            #[inline(always)]
            || {
                scaler.apply(observations, spaces.observation);
                let heads = self.machine.forward(weights, Samples::new(observations, spaces.observation));
                let heads = heads.chunks_exact(heads.len() * spaces.observation / observations.len());
                for (head, action) in heads.zip(actions.chunks_exact_mut(spaces.action.width())) {
                    distribution.decide(head, action);
                    spaces.action.scale(action);
                }
            },
        );
    }
}
