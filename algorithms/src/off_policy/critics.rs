//! The actors and critics of the methods for continuous actions, and what their losses have in common.
//!
//! Each agent has an actor that sees only its own observations, and critics that see all observations and actions.
//! They all share the encoder of any pictures, and only the critics train it (Yarats et al. 2021).

use std::ops::Range;

use rollgrid_common::{ActionSpace, Result, Spaces};
use rollgrid_nn::{Graph, Layout, Var};
use serde::{Deserialize, Serialize};

use super::agents::{AgentView, agent_views};
use super::network::{Network, NetworkShape, WeightLayout, WeightSet};
use super::sample::Fields;
use super::settings::{CriticLoss, OffPolicySettings};
use super::value_head::ValueHead;
use crate::encoder::Encoder;
use crate::imitation::loss;
use crate::learner::{Loss, LossDefinition};

/// These are the indices of the two losses. Each has an Adam of its own.
pub(super) const CRITIC_LOSS: usize = 0;
pub(super) const ACTOR_LOSS: usize = 1;

/// The actors and critics for one environment.
pub(super) struct ActorsAndCritics {
    pub agents: Vec<AgentView>,
    pub networks: Networks,
    pub action_width: usize,
    /// These weights lie between the actors and the critics, and learn from the actors' loss.
    pub extra_weights: Range<usize>,
    feature_count: usize,
    critic_loss: CriticLoss,
}

/// The shapes of the actors and critics, and where each lies in the weights.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Networks {
    /// Each agent has one actor.
    pub(super) actors: Vec<Network>,
    /// Each agent has a list of critics, whose input is all of the features followed by the whole action.
    pub(super) critics: Vec<Vec<Network>>,
    pub(super) value_head: ValueHead,
    #[serde(default)]
    pub(super) encoder: Encoder,
}

/// What each agent has.
pub(super) struct AgentShape {
    /// Its actor has this many outputs for each number of its action.
    pub outputs_per_number: usize,
    pub has_noisy_actor: bool,
    pub extra_weights: usize,
    pub critics: usize,
}

/// Says what a method for continuous actions would need to work with `spaces`, if it cannot.
pub(super) fn needs(settings: &OffPolicySettings, spaces: &Spaces) -> Option<&'static str> {
    match spaces.action {
        _ if spaces.action.unbounded().contains(&true) => Some("two bounds on each number of an action"),
        ActionSpace::Continuous(_) => settings.needs(spaces),
        _ => Some("continuous actions"),
    }
}

impl ActorsAndCritics {
    /// Lays out all actors, then any extra weights, the encoder, and then each agent's critics.
    pub fn new(settings: &OffPolicySettings, spaces: &Spaces, shape: AgentShape) -> Result<Self> {
        let agents = agent_views(spaces, settings.per_agent);
        let value_head = ValueHead::new(settings)?;
        // Its widths are needed before its place among the weights is known.
        let encoder = Encoder::new(&settings.pictures, spaces, &mut Layout::default())?;
        let mut layout = Layout::default();
        let mut actors = Vec::new();
        for agent in &agents {
            let actor = NetworkShape {
                inputs: encoder.width(&agent.observation),
                outputs: shape.outputs_per_number * agent.action.len(),
                is_noisy: shape.has_noisy_actor,
                has_layer_norm: false,
            };
            actors.push(Network::new(&mut layout, settings, actor));
        }
        let extra_weights = layout.reserve(shape.extra_weights * agents.len());
        let encoder = Encoder::new(&settings.pictures, spaces, &mut layout)?;
        let critic = NetworkShape {
            inputs: encoder.width(&Vec::from_iter(0..spaces.features())) + spaces.action.width(),
            outputs: value_head.width(),
            is_noisy: false,
            has_layer_norm: settings.layer_norm,
        };
        let mut critics = Vec::new();
        for _ in &agents {
            critics.push((0..shape.critics).map(|_| Network::new(&mut layout, settings, critic)).collect());
        }
        let networks = Networks { actors, critics, value_head, encoder };
        Ok(Self {
            agents,
            networks,
            action_width: spaces.action.width(),
            extra_weights,
            feature_count: spaces.features(),
            critic_loss: settings.critic_loss,
        })
    }

    /// Gives the networks in the order of their weights.
    pub fn all(&self) -> Vec<&Network> {
        self.networks.actors.iter().chain(self.networks.critics.iter().flatten()).collect()
    }

    /// Starts the graph of the actors' loss.
    pub fn actor_graph(&self) -> Graph {
        Graph::training(0..self.extra_weights.end)
    }

    /// Starts the graph of the critics' loss.
    pub fn critic_graph(&self, layout: &WeightLayout) -> Graph {
        Graph::training(self.extra_weights.end..layout.online_size)
    }

    /// Gives each actor's output for its part of the observation.
    pub fn actor_outputs<'g>(&self, observation: Var<'g>, weights: WeightSet) -> Vec<Var<'g>> {
        let actors = &self.networks.actors;
        let mut outputs = Vec::new();
        for (agent_index, agent) in self.agents.iter().enumerate() {
            let input = weights.encode(&self.networks.encoder, observation, &agent.observation);
            outputs.push(actors[agent_index].apply(input, weights.after(&actors[..agent_index])));
        }
        outputs
    }

    /// Gives a critic's input, which leaves out the observation's mask and flags.
    pub fn state_action<'g>(&self, observation: Var<'g>, action: Var<'g>, weights: WeightSet) -> Var<'g> {
        weights.encode(&self.networks.encoder, observation, &Vec::from_iter(0..self.feature_count)).concat(action)
    }

    /// Gives the lowest of an agent's critics' estimates, minᵢ Qᵢ(s, a). Of distributions, it has the lowest mean.
    ///
    /// In a target, this is clipped double Q-learning (Fujimoto et al. 2018, eq. 10).
    pub fn lowest_estimate<'g>(
        &self,
        graph: &'g Graph,
        agent_index: usize,
        state_action: Var<'g>,
        weights: WeightSet,
    ) -> Var<'g> {
        let value_head = self.networks.value_head;
        let critics = &self.networks.critics[agent_index];
        let mut lowest = critics[0].apply(state_action, weights);
        for critic in &critics[1..] {
            let estimate = critic.apply(state_action, weights);
            let pair = lowest.concat(estimate);
            let q_values = value_head.q_value(graph, lowest).concat(value_head.q_value(graph, estimate));
            let argmin = (-q_values).argmax();
            lowest = value_head.pick(pair, argmin);
        }
        lowest
    }

    /// Builds the critics' loss: the distance of each Qᵢ(s, a) from their shared target y = r + γ (minᵢ Q′ᵢ(s′, a′) + b).
    ///
    /// It is summed over the critics of the agents in play.
    pub fn critic_loss<'g>(
        &self,
        graph: &'g Graph,
        fields: &Fields,
        layout: &WeightLayout,
        next: NextStep<'g>,
    ) -> Loss {
        let value_head = self.networks.value_head;
        let next_state_action = self.state_action(next.observation, next.action, layout.target());
        let discount = graph.fields(fields.discount.clone());

        let observation = graph.fields(fields.observation.clone());
        let action = graph.fields(fields.action.clone());
        let state_action = self.state_action(observation, action, layout.online());

        let mut loss = graph.constant(0.0);
        let mut diagnostics = Vec::new();
        for (agent_index, agent) in self.agents.iter().enumerate() {
            let next_estimate = self.lowest_estimate(graph, agent_index, next_state_action, layout.target());
            let discount = agent.discount(discount, observation, next.observation);
            let mut reward = graph.fields(fields.reward(agent_index));
            if let Some(&bonus) = next.bonuses.get(agent_index) {
                reward = reward + discount * bonus;
            }
            let target = value_head.td_target(graph, reward, discount, next_estimate);

            for critic in &self.networks.critics[agent_index] {
                let estimate = critic.apply(state_action, layout.online());
                let value_loss = value_head.value_loss(graph, estimate, target, self.critic_loss);
                loss = loss + agent.if_in_play(value_loss.loss, observation);
                // Only the first critic's value is reported.
                if diagnostics.is_empty() {
                    diagnostics.push(("q_value", value_head.q_value(graph, estimate)));
                }
            }
        }
        LossDefinition {
            loss,
            loss_name: Some("critic_loss"),
            diagnostics,
            gradient_norm_name: "critic_gradient_norm",
            sample_error: None,
        }
        .compile(graph)
    }
}

/// What the critics' target bootstraps from.
pub(super) struct NextStep<'g> {
    pub observation: Var<'g>,
    /// This is the action a′ of all agents.
    pub action: Var<'g>,
    /// Each agent has an amount b here that is added to its next value, or none has.
    pub bonuses: Vec<Var<'g>>,
}

/// Gives the replayed action of all agents, with one agent's part replaced by `own_action`.
pub(super) fn action_among_replayed<'g>(
    graph: &'g Graph,
    fields: &Fields,
    agent: &AgentView,
    own_action: Var<'g>,
) -> Var<'g> {
    let replayed = |part: Range<usize>| (!part.is_empty()).then(|| graph.fields(fields.action_part(part)));
    let mut parts = Vec::new();
    parts.extend(replayed(0..agent.action.start));
    parts.push(own_action);
    parts.extend(replayed(agent.action.end..fields.action.len()));
    Var::join(&parts)
}

/// Gives how far an action that a tanh has squashed is from a demonstrated one.
///
/// The aim stays a little within the bounds. A tanh that reached them would leave no gradient for the critics to use.
pub(super) fn imitation_distance<'g>(graph: &'g Graph, action: Var<'g>, demonstrated: Var<'g>) -> Var<'g> {
    let limit = graph.constant(0.97);
    loss::distance(action, demonstrated.clamp(-limit, limit))
}
