//! Builds the networks and discrete actions of DQN's family, and connects its mathematics to the shared machinery.

use rollgrid_common::{Error, Result, Spaces};
use rollgrid_nn::{Graph, Layout, UpdateOp, Var};
use serde::{Deserialize, Serialize};

use super::action_set::ActionSet;
use super::agents::{AgentView, agent_views};
use super::dqn::{self, QAgent, QLearning, Settings};
use super::method::{ExplorationContext, OffPolicyMethod, UpdateContext};
use super::network::{Network, NetworkShape, WeightLayout, WeightSet};
use super::rainbow::PriorityExponents;
use super::sample::Fields;
use super::settings::OffPolicySettings;
use super::value_head::ValueHead;
use crate::encoder::Encoder;
use crate::imitation::loss::Demonstrated;
use crate::learner::Loss;

/// The shapes of the Q-networks, and what their outputs mean.
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Architecture {
    networks: Vec<Network>,
    value_head: ValueHead,
    is_duelling: bool,
    #[serde(default)]
    encoder: Encoder,
}

/// Lays out the network of one agent.
fn build_agent(
    settings: &Settings,
    view: AgentView,
    actions: ActionSet,
    inputs: usize,
    value_head: ValueHead,
    layout: &mut Layout,
) -> QAgent {
    // A duelling network also estimates the state's value.
    let estimate_count = actions.count() + usize::from(settings.dueling);
    let shape = NetworkShape {
        inputs,
        outputs: estimate_count * value_head.width(),
        is_noisy: settings.noisy,
        has_layer_norm: settings.common.layer_norm,
    };
    let network = Network::new(layout, &settings.common, shape);
    QAgent { view, network, actions }
}

impl OffPolicyMethod for QLearning {
    const ID: &'static str = "dqn";
    type Settings = Settings;
    type Architecture = Architecture;

    fn needs(settings: &Settings, spaces: &Spaces) -> Option<&'static str> {
        let views = agent_views(spaces, settings.common.per_agent);
        ActionSet::of_agents(spaces, &views, settings.levels).err().or(settings.common.needs(spaces))
    }

    fn new(settings: Settings, spaces: &Spaces) -> Result<Self> {
        settings.epsilon.check("algorithm.epsilon")?;
        settings.priority_correction.check("algorithm.priority_correction")?;
        let views = agent_views(spaces, settings.common.per_agent);
        let action_sets = ActionSet::of_agents(spaces, &views, settings.levels)
            .map_err(|needs| Error::setting("algorithm.id", format!("needs {needs}")))?;
        let value_head = ValueHead::new(&settings.common)?;
        let mut layout = Layout::default();
        let encoder = Encoder::new(&settings.common.pictures, spaces, &mut layout)?;
        let mut agents = Vec::new();
        for (agent_index, (view, actions)) in views.into_iter().zip(action_sets).enumerate() {
            // An agent has an input for the action of each agent before it.
            let inputs = encoder.width(&view.observation) + agent_index;
            agents.push(build_agent(&settings, view, actions, inputs, value_head, &mut layout));
        }
        Ok(Self { settings, encoder, agents, value_head })
    }

    fn common_settings(&self) -> &OffPolicySettings {
        &self.settings.common
    }

    fn agents(&self) -> Vec<AgentView> {
        self.agents.iter().map(|agent| agent.view.clone()).collect()
    }

    fn architecture(&self) -> Architecture {
        let networks = self.networks().into_iter().cloned().collect();
        Architecture {
            networks,
            value_head: self.value_head,
            is_duelling: self.settings.dueling,
            encoder: self.encoder.clone(),
        }
    }

    fn networks(&self) -> Vec<&Network> {
        self.agents.iter().map(|agent| &agent.network).collect()
    }

    fn encoder(&self) -> &Encoder {
        &self.encoder
    }

    fn initialise_extra_weights(&self, weights: &mut [f32]) {
        for agent in &self.agents {
            agent.network.initialise_noise(weights, self.settings.noisy_std);
        }
    }

    /// A stored action has the index of each agent's discrete action.
    fn stored_action_width(&self) -> usize {
        self.agents.len()
    }

    fn exploration_state_width(&self) -> usize {
        if self.settings.max_hold > 1 { 2 * self.agents.len() } else { self.agents.len() }
    }

    fn priority_exponents(&self, env_steps: u64) -> Option<PriorityExponents> {
        let settings = &self.settings;
        settings.is_prioritised().then(|| PriorityExponents {
            alpha: settings.priority_exponent,
            beta: settings.priority_correction.at(env_steps).min(1.0),
        })
    }

    fn greedy_action<'g>(&self, graph: &'g Graph, observation: Var<'g>, weights: WeightSet) -> Var<'g> {
        dqn::greedy_actions(graph, self, observation, weights)
    }

    fn env_action<'g>(&self, graph: &'g Graph, stored_action: Var<'g>) -> Var<'g> {
        let mut parts = Vec::new();
        for (agent_index, agent) in self.agents.iter().enumerate() {
            let index = stored_action.gather(&[agent_index]);
            parts.push(agent.actions.env_action(graph, index));
        }
        Var::join(&parts)
    }

    fn explore(&self, stored_action: &mut [f32], env_action: &mut [f32], context: ExplorationContext<'_>) {
        dqn::explore(self, stored_action, context);
        for (&index, agent) in stored_action.iter().zip(&self.agents) {
            agent.actions.write_env_action(index as usize, env_action);
        }
    }

    fn losses(&self, fields: &Fields, layout: &WeightLayout) -> Vec<Loss> {
        vec![dqn::loss(self, fields, layout)]
    }

    fn imitation_loss<'g>(&self, graph: &'g Graph, step: Demonstrated<'g>) -> Var<'g> {
        dqn::imitation_loss(graph, self, step)
    }

    fn update(&self, context: &UpdateContext<'_>, ops: &mut Vec<UpdateOp>) {
        dqn::update(&self.settings, context, ops);
    }
}
