//! Connects the mathematics of DDPG's family to the shared machinery.

use rollgrid_common::{Result, Spaces};
use rollgrid_nn::{Graph, UpdateOp, Var};

use super::agents::AgentView;
use super::critics::{self, ActorsAndCritics, AgentShape, Networks};
use super::ddpg::{self, ActorCritic, Noise, Settings};
use super::method::{ExplorationContext, OffPolicyMethod, UpdateContext};
use super::network::{Network, WeightLayout, WeightSet};
use super::sample::Fields;
use super::settings::OffPolicySettings;
use super::td3;
use crate::encoder::Encoder;
use crate::imitation::loss::Demonstrated;
use crate::learner::Loss;

impl OffPolicyMethod for ActorCritic {
    const ID: &'static str = "ddpg";
    type Settings = Settings;
    type Architecture = Networks;

    fn needs(settings: &Settings, spaces: &Spaces) -> Option<&'static str> {
        critics::needs(&settings.common, spaces)
    }

    fn new(settings: Settings, spaces: &Spaces) -> Result<Self> {
        settings.noise.check("algorithm.noise")?;
        if let Some(schedule) = &settings.actor_learning_rate {
            schedule.check("algorithm.actor_learning_rate")?;
        }
        let has_noisy_actor = settings.exploration == Noise::Noisy;
        let shape = AgentShape { outputs_per_number: 1, has_noisy_actor, extra_weights: 0, critics: settings.critics };
        Ok(Self { model: ActorsAndCritics::new(&settings.common, spaces, shape)?, settings })
    }

    fn common_settings(&self) -> &OffPolicySettings {
        &self.settings.common
    }

    fn agents(&self) -> Vec<AgentView> {
        self.model.agents.clone()
    }

    fn architecture(&self) -> Networks {
        self.model.networks.clone()
    }

    fn networks(&self) -> Vec<&Network> {
        self.model.all()
    }

    fn encoder(&self) -> &Encoder {
        &self.model.networks.encoder
    }

    fn initialise_extra_weights(&self, weights: &mut [f32]) {
        for actor in &self.model.networks.actors {
            actor.initialise_noise(weights, self.settings.noisy_std);
        }
    }

    fn stored_action_width(&self) -> usize {
        self.model.action_width
    }

    fn greedy_action<'g>(&self, _: &'g Graph, observation: Var<'g>, weights: WeightSet) -> Var<'g> {
        ddpg::policy_action(&self.model, observation, weights)
    }

    fn explore(&self, stored_action: &mut [f32], env_action: &mut [f32], context: ExplorationContext<'_>) {
        ddpg::explore(&self.settings, stored_action, context);
        env_action.copy_from_slice(stored_action);
    }

    /// The order is that of [`critics::CRITIC_LOSS`] and [`critics::ACTOR_LOSS`].
    fn losses(&self, fields: &Fields, layout: &WeightLayout) -> Vec<Loss> {
        vec![td3::critic_loss(self, fields, layout), ddpg::actor_loss(self, fields, layout)]
    }

    fn imitation_loss<'g>(&self, graph: &'g Graph, step: Demonstrated<'g>) -> Var<'g> {
        let action = self.greedy_action(graph, step.observation, WeightSet::NOISELESS);
        critics::imitation_distance(graph, action, step.action)
    }

    fn update(&self, context: &UpdateContext<'_>, ops: &mut Vec<UpdateOp>) {
        td3::update(&self.settings, context, ops);
    }
}
