//! The interface between an off-policy algorithm's mathematics and the machinery that they all share.

use std::ops::Range;

use rollgrid_common::settings::Settings;
use rollgrid_common::{Result, Spaces, Stream};
use rollgrid_nn::{GradientStep, Graph, UpdateOp, Var};

use super::agents::AgentView;
use super::network::{Network, WeightLayout, WeightSet};
use super::rainbow::PriorityExponents;
use super::sample::Fields;
use super::settings::OffPolicySettings;
use crate::algorithm::Data;
use crate::encoder::Encoder;
use crate::imitation::loss::Demonstrated;
use crate::learner::Loss;

/// A family of off-policy algorithms: its networks, its way of exploring, its losses and its order of updates.
///
/// A *stored* action is the one that replay holds and the losses see. It differs from the environment's action where a
/// discrete choice stands for a continuous action.
pub(crate) trait OffPolicyMethod: Sized + Send + Sync + 'static {
    const ID: &'static str;
    type Settings: Settings;
    /// A warm start must have the same architecture.
    type Architecture: Data + PartialEq;

    /// Says what it would need to work with `spaces`, if it cannot.
    fn needs(settings: &Self::Settings, spaces: &Spaces) -> Option<&'static str>;

    fn new(settings: Self::Settings, spaces: &Spaces) -> Result<Self>;

    fn common_settings(&self) -> &OffPolicySettings;

    fn agents(&self) -> Vec<AgentView>;

    fn architecture(&self) -> Self::Architecture;

    /// Gives the online networks in the order of their weights: one that acts for each agent, and then any others.
    fn networks(&self) -> Vec<&Network>;

    /// Gives the encoder of pictures, which all those networks share.
    fn encoder(&self) -> &Encoder;

    /// Gives first values to those online weights that the networks' own initialisation leaves at zero.
    fn initialise_extra_weights(&self, weights: &mut [f32]);

    fn stored_action_width(&self) -> usize;

    /// Gives the count of standard normal draws that the losses need for each sample.
    fn sample_noise_width(&self) -> usize {
        self.stored_action_width()
    }

    /// Gives the width of each environment's [`ExplorationContext::state`].
    fn exploration_state_width(&self) -> usize {
        self.stored_action_width()
    }

    /// Gives the exponents after this many environment steps, if replay is prioritised.
    fn priority_exponents(&self, _env_steps: u64) -> Option<PriorityExponents> {
        None
    }

    /// Gives the stored action that the acting networks choose, before any exploration.
    ///
    /// `observation` must have the features and any mask. It need not have the agents' flags.
    fn greedy_action<'g>(&self, graph: &'g Graph, observation: Var<'g>, weights: WeightSet) -> Var<'g>;

    /// Gives what exploration needs of the acting networks.
    fn rollout_output<'g>(&self, graph: &'g Graph, observation: Var<'g>, weights: WeightSet) -> Var<'g> {
        self.greedy_action(graph, observation, weights)
    }

    /// Gives the environment's action for a stored one, on the scale [-1, 1] if it is continuous.
    fn env_action<'g>(&self, _graph: &'g Graph, stored_action: Var<'g>) -> Var<'g> {
        stored_action
    }

    /// Writes an exploring `stored_action`, and the `env_action` that this stands for.
    fn explore(&self, stored_action: &mut [f32], env_action: &mut [f32], context: ExplorationContext<'_>);

    /// Gives the losses in the order of their indices. If replay is prioritised, one must give each sample's error.
    fn losses(&self, fields: &Fields, layout: &WeightLayout) -> Vec<Loss>;

    /// Gives how far the acting networks, without noise, are from a demonstrated step.
    fn imitation_loss<'g>(&self, graph: &'g Graph, step: Demonstrated<'g>) -> Var<'g>;

    /// Adds the operations of one update to `ops`.
    fn update(&self, context: &UpdateContext<'_>, ops: &mut Vec<UpdateOp>);
}

/// What exploration depends on, in one step of one environment.
pub(crate) struct ExplorationContext<'a> {
    /// This is the raw observation, with any mask.
    pub observation: &'a [f32],
    /// This is [`OffPolicyMethod::rollout_output`] for the observation.
    pub rollout_output: &'a [f32],
    /// The trial had taken this many environment steps when the rollout began.
    pub env_steps: u64,
    /// During the warm-up, the policy is ignored and actions are random.
    pub is_warming_up: bool,
    /// Exploration keeps these numbers from one step to the next. They are zero at the start of an episode.
    pub state: &'a mut [f32],
    pub stream: &'a mut Stream,
}

/// What one update depends on. An update is all the learning that is done on one minibatch.
pub(crate) struct UpdateContext<'a> {
    /// A trial's updates are numbered from 1.
    pub number: u64,
    /// The trial had taken this many environment steps when the iteration began.
    pub env_steps: u64,
    pub minibatch: Range<usize>,
    pub settings: &'a OffPolicySettings,
    pub layout: &'a WeightLayout,
}

impl UpdateContext<'_> {
    /// Gives a step on one of the losses, with this update's minibatch and the common learning rate.
    pub fn gradient_step(&self, loss_index: usize) -> GradientStep {
        GradientStep {
            loss_index,
            minibatch: self.minibatch.clone(),
            scalars: Vec::new(),
            learning_rate: self.settings.learning_rate.at(self.env_steps),
            max_grad_norm: self.settings.max_grad_norm as f32,
        }
    }
}
