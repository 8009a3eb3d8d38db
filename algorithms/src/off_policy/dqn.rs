//! Deep Q-networks, or DQN (Mnih et al. 2015).
//!
//! The agent plays ε-greedily ([`explore`]), and its transitions (s, a, r, s′) go to the replay buffer. One update then
//! follows the paper's algorithm 1, on a minibatch of them:
//!
//! ```text
//! y = r + γ maxₐ Q′(s′, a)                 bootstrap
//! step the network down (y − Q(s, a))²     loss
//! in every C-th update, Q′ ← Q             update
//! ```
//!
//! C is the setting `target_update`. The settings are those of the whole family, so this code calls on
//! [Rainbow](super::rainbow)'s extensions where they are on.
//!
//! We depart from the paper in these ways:
//!
//! - The optimiser is Adam, not RMSProp, and gradients are clipped.
//! - Running statistics normalise observations and rewards, and rewards are not clipped.
//! - The paper clips the error to ±1 in the gradient, which takes `critic_loss = "huber"` here.
//! - A random action may be held for several steps.
//! - Rollouts and updates take turns in blocks, not step by step.
//!
//! With an action mask, every max and argmax is over the legal actions, and so is the random action of exploration.
//!
//! Several agents choose in turn, and each sees the choices before its own (Harrold, Cao and Fan, section 4.2.1).

use rollgrid_nn::{Graph, UpdateOp, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::action_set::ActionSet;
use super::agents::AgentView;
use super::method::{ExplorationContext, UpdateContext};
use super::network::{Network, WeightLayout, WeightSet};
use super::rainbow::{self, Bootstrap};
use super::sample::Fields;
use super::settings::{OffPolicySettings, for_pictures, per_agent, wider_networks};
use super::value_head::ValueHead;
use crate::choices::masked;
use crate::encoder::Encoder;
use crate::imitation::loss::{Demonstrated, VALUE_TEMPERATURE, cross_entropy};
use crate::learner::{Loss, LossDefinition, ONLY_LOSS};
use crate::schedule::Schedule;
use crate::tailoring::{Condition, Tailoring};

/// Learns the value of each of a few actions from replay. `dqn` and `rainbow` differ in which extensions are on.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    #[serde(flatten)]
    pub(super) common: OffPolicySettings,
    /// Cuts each number of a continuous action into this many evenly spaced levels, its bounds among them.
    #[schemars(range(min = 2, max = 1024))]
    pub(super) levels: Option<usize>,
    /// The chance of a random action, or a schedule.
    pub(super) epsilon: Schedule,
    /// A random action is held for a random number of steps, which is mostly small, and at most this.
    #[schemars(range(min = 1, max = 100_000))]
    pub(super) max_hold: usize,
    /// Updates between copies of the network to its target.
    #[schemars(range(min = 1, max = 1e9))]
    pub(super) target_update: u64,
    /// Whether the trained network picks the next action, which the target network then values.
    pub(super) double: bool,
    /// Whether values are the state's value plus each action's advantage.
    pub(super) dueling: bool,
    /// Whether to explore by learned noise on the weights.
    pub(super) noisy: bool,
    /// For noisy networks: each weight's first σ, times the square root of its layer's inputs.
    #[schemars(range(min = 0, max = 100))]
    pub(super) noisy_std: f64,
    /// Transitions are drawn in proportion to their last error, raised to this power. With 0, replay is uniform.
    #[schemars(range(min = 0, max = 1))]
    pub(super) priority_exponent: f64,
    /// From 0 to 1: how fully the loss makes up for that preference, or a schedule.
    pub(super) priority_correction: Schedule,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            common: OffPolicySettings::default(),
            levels: None,
            epsilon: Schedule::linear(1.0, 0.05, 20_000),
            max_hold: 1,
            target_update: 100,
            double: false,
            dueling: false,
            noisy: false,
            noisy_std: 0.5,
            priority_exponent: 0.0,
            priority_correction: Schedule::linear(0.4, 1.0, 100_000),
        }
    }
}

impl Settings {
    pub(super) fn is_prioritised(&self) -> bool {
        self.priority_exponent > 0.0
    }
}

/// Gives the defaults of `dqn`. The multi-agent forms do not have them, and stay nearer to their paper.
pub(crate) fn defaults() -> Value {
    json!({
        "hidden": [128, 128],
        "updates_per_step": 0.5,
        "learning_rate": 5e-4,
        "gamma": 0.99,
        "n_step": 3,
        "layer_norm": true,
        "averaging": 0.05,
        "epsilon": Schedule::linear(1.0, 0.02, 20_000),
        "max_hold": 100,
        "double": true,
        "dueling": true,
    })
}

/// Gives the defaults of `dqn` that depend on the task.
pub(crate) fn tailorings() -> Vec<Tailoring> {
    vec![wider_networks(), for_pictures(), Tailoring::new(Condition::Demonstrations, json!({ "epsilon": 0.05 }))]
}

/// Gives the defaults of `madqn`.
pub(crate) fn multi_agent_defaults() -> Value {
    per_agent(json!({ "levels": 5 }))
}

/// An algorithm of DQN's family, built for one environment.
pub(crate) struct QLearning {
    pub(super) settings: Settings,
    pub(super) encoder: Encoder,
    pub(super) agents: Vec<QAgent>,
    pub(super) value_head: ValueHead,
}

/// One agent's Q-network, and the discrete actions that it chooses from.
pub(super) struct QAgent {
    pub view: AgentView,
    pub network: Network,
    pub actions: ActionSet,
}

/// Gives one agent's estimates Q(s, ·) of all its actions, side by side.
///
/// The agent is the one whose turn follows `earlier_actions`, which it sees on the scale [-1, 1].
fn estimates<'g>(model: &QLearning, observation: Var<'g>, earlier_actions: &[Var<'g>], weights: WeightSet) -> Var<'g> {
    let earlier_agents = &model.agents[..earlier_actions.len()];
    let agent = &model.agents[earlier_actions.len()];
    let mut inputs = vec![weights.encode(&model.encoder, observation, &agent.view.observation)];
    for (&action, earlier_agent) in earlier_actions.iter().zip(earlier_agents) {
        let scale = 2.0 / (earlier_agent.actions.count() - 1).max(1) as f32;
        inputs.push(action * scale - 1.0);
    }
    let weights = weights.after(earlier_agents.iter().map(|earlier_agent| &earlier_agent.network));
    let output = agent.network.apply(Var::join(&inputs), weights);
    if model.settings.dueling { rainbow::duelling(model.value_head, output, agent.actions.count()) } else { output }
}

/// Gives each agent's action argmaxₐ Q(s, a).
pub(super) fn greedy_actions<'g>(
    graph: &'g Graph,
    model: &QLearning,
    observation: Var<'g>,
    weights: WeightSet,
) -> Var<'g> {
    let mut actions = Vec::new();
    for agent in &model.agents {
        let estimates = estimates(model, observation, &actions, weights);
        let mask = agent.actions.mask(graph, observation);
        actions.push(model.value_head.greedy_action(graph, estimates, mask));
    }
    Var::join(&actions)
}

/// Takes each agent's greedy action, or with probability ε a uniformly random legal one.
///
/// A random action is held for n steps, where P(n) falls as 1/n², unless it becomes illegal. This is εz-greedy
/// exploration (Dabney et al. 2021), which reaches states that independent random steps almost never do.
pub(super) fn explore(model: &QLearning, actions: &mut [f32], context: ExplorationContext<'_>) {
    let ExplorationContext { observation, rollout_output, env_steps, is_warming_up, state, stream } = context;
    let epsilon = model.settings.epsilon.at(env_steps);
    let max_hold = model.settings.max_hold;
    // The state has each agent's last random action. If those are held, it then has the steps that each has left.
    let (random_actions, steps_left) = state.split_at_mut(actions.len());
    for (index, agent) in model.agents.iter().enumerate() {
        let is_held = max_hold > 1 && steps_left[index] > 0.0;
        if is_held && agent.actions.is_legal(random_actions[index] as usize, observation) {
            steps_left[index] -= 1.0;
            actions[index] = random_actions[index];
        } else if is_warming_up || stream.chance(epsilon) {
            random_actions[index] = agent.actions.random_legal_action(observation, stream) as f32;
            actions[index] = random_actions[index];
            if max_hold > 1 {
                let duration = (1.0 / stream.uniform(0.0, 1.0)).min(max_hold as f64).floor();
                steps_left[index] = duration as f32 - 1.0;
            }
        } else {
            actions[index] = rollout_output[index];
            if is_held {
                steps_left[index] = 0.0;
            }
        }
    }
}

/// Gives maxₐ Q′(s′, a) for the agent whose turn follows `earlier_actions`, or its double Q-learning form.
fn bootstrap<'g>(
    graph: &'g Graph,
    model: &QLearning,
    layout: &WeightLayout,
    next_observation: Var<'g>,
    earlier_actions: &[Var<'g>],
) -> Bootstrap<'g> {
    let target_estimates = estimates(model, next_observation, earlier_actions, layout.target());
    let mask = model.agents[earlier_actions.len()].actions.mask(graph, next_observation);
    if model.settings.double {
        let online_estimates = estimates(model, next_observation, earlier_actions, layout.online());
        return rainbow::double_q(graph, model.value_head, online_estimates, target_estimates, mask);
    }
    let action = model.value_head.greedy_action(graph, target_estimates, mask);
    Bootstrap { action, estimate: model.value_head.pick(target_estimates, action) }
}

/// Builds the loss, which is the distance of Q(s, a) from its target y.
///
/// The loss is summed over the agents in play, and so is the absolute error that prioritised replay goes by.
pub(super) fn loss(model: &QLearning, fields: &Fields, layout: &WeightLayout) -> Loss {
    let graph = Graph::training(0..layout.online_size);
    let value_head = model.value_head;
    let observation = graph.fields(fields.observation.clone());
    let next_observation = graph.fields(fields.next_observation.clone());
    let discount = graph.fields(fields.discount.clone());
    let importance_weight = graph.fields(fields.importance_weight.clone());

    let mut actions = Vec::new();
    let mut next_actions = Vec::new();
    let mut losses = Vec::new();
    let mut absolute_errors = Vec::new();
    let mut diagnostics = Vec::new();
    for (agent_index, QAgent { view, .. }) in model.agents.iter().enumerate() {
        let action = graph.fields(fields.action_part(agent_index..agent_index + 1));
        let reward = graph.fields(fields.reward(agent_index));

        // The target is y = r + γ maxₐ Q′(s′, a).
        let next = bootstrap(&graph, model, layout, next_observation, &next_actions);
        let discount = view.discount(discount, observation, next_observation);
        let target = value_head.td_target(&graph, reward, discount, next.estimate);

        let estimate = value_head.pick(estimates(model, observation, &actions, layout.online()), action);
        let value_loss = value_head.value_loss(&graph, estimate, target, model.settings.common.critic_loss);
        losses.push(view.if_in_play(value_loss.loss, observation));
        if model.settings.is_prioritised() {
            let absolute_error = value_loss.td_error.max(-value_loss.td_error);
            absolute_errors.push(view.if_in_play(absolute_error, observation));
        }
        if agent_index == 0 {
            diagnostics.push(("q_value", value_head.q_value(&graph, estimate)));
        }
        actions.push(action);
        next_actions.push(next.action);
    }

    let sample_error = model.settings.is_prioritised().then(|| Var::join(&absolute_errors).sum());
    LossDefinition {
        loss: importance_weight * Var::join(&losses).sum(),
        loss_name: Some("critic_loss"),
        diagnostics,
        gradient_norm_name: "critic_gradient_norm",
        sample_error,
    }
    .compile(&graph)
}

/// Gives the cross-entropy of the demonstrated actions, under a softmax of each agent's values.
pub(super) fn imitation_loss<'g>(graph: &'g Graph, model: &QLearning, step: Demonstrated<'g>) -> Var<'g> {
    let mut actions = Vec::new();
    let mut losses = Vec::new();
    for agent in &model.agents {
        let estimates = estimates(model, step.observation, &actions, WeightSet::NOISELESS);
        let logits = model.value_head.q_values(graph, estimates) / VALUE_TEMPERATURE;
        let action = agent.actions.nearest(graph, step.action);
        losses.push(cross_entropy(masked(logits, agent.actions.mask(graph, step.observation)), action));
        actions.push(action);
    }
    Var::join(&losses).sum()
}

/// Adds one update to `ops`: a gradient step, and every so often a copy of the network to its target.
pub(super) fn update(settings: &Settings, context: &UpdateContext<'_>, ops: &mut Vec<UpdateOp>) {
    ops.push(UpdateOp::GradientStep(context.gradient_step(ONLY_LOSS)));
    if context.number.is_multiple_of(settings.target_update) {
        // A Polyak update with τ = 1 is a copy.
        ops.push(context.layout.polyak_update(1.0));
    }
}
