//! Deep deterministic policy gradient, or DDPG (Lillicrap et al. 2016). Equation numbers are that paper's.
//!
//! The actor μ plays with noise ([`explore`], eq. 7), and its transitions (s, a, r, s′) go to the replay buffer. One
//! update then follows algorithm 1, on a minibatch of them:
//!
//! ```text
//! y = r + γ Q′(s′, μ′(s′))                 td3::critic_loss            eq. 5
//! step the critic down (y − Q(s, a))²      td3::critic_loss            eq. 4
//! step the actor up Q(s, μ(s))             actor_loss                  eq. 6
//! θ′ ← τθ + (1 − τ)θ′                      update_actor_and_targets
//! ```
//!
//! The critic's loss is written once, in [TD3](super::td3)'s form, which is DDPG's when there is one critic and no
//! noise on the target. The settings here are those of the whole family, which [D3PG](super::d3pg) also belongs to.
//!
//! We depart from the paper in these ways:
//!
//! - Gradients are clipped.
//! - The actor's loss has a small penalty that keeps its tanh from saturating.
//! - Running statistics normalise observations and rewards, in place of batch normalisation.
//! - The default noise is Gaussian, and a warm-up of random actions comes first.
//! - Rollouts and updates take turns in blocks, not step by step.
//!
//! With several agents this is MADDPG (Lowe et al. 2017): each actor sees only its agent's observations, while its
//! critics see all observations and actions.

use rollgrid_nn::{Activation, UpdateOp, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::critics::{ACTOR_LOSS, ActorsAndCritics, action_among_replayed};
use super::method::{ExplorationContext, UpdateContext};
use super::network::{WeightLayout, WeightSet};
use super::sample::Fields;
use super::settings::OffPolicySettings;
use crate::learner::{Loss, LossDefinition};
use crate::schedule::Schedule;

/// A deterministic actor that climbs a critic, both learned from replay. `ddpg`, `td3` and `d3pg` differ in defaults.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    #[serde(flatten)]
    pub(super) common: OffPolicySettings,
    /// The actor's step size, or a schedule. Default: `learning_rate`.
    pub(super) actor_learning_rate: Option<Schedule>,
    /// How far the target networks move towards the trained ones, whenever the actor is updated.
    #[schemars(range(min = 0, max = 1))]
    pub(super) tau: f64,
    /// Noise on each action (`gaussian`), noise that drifts (`ou`), or noise on the actor's weights (`noisy`).
    pub(super) exploration: Noise,
    /// For `gaussian` and `ou`: the noise's deviation, in half-widths of the action's range, or a schedule.
    pub(super) noise: Schedule,
    /// For `ou`: the share of the noise that fades in each step.
    #[schemars(range(min = 0, max = 1))]
    pub(super) ou_theta: f64,
    /// For noisy networks: each weight's first σ, times the square root of its layer's inputs.
    #[schemars(range(min = 0, max = 100))]
    pub(super) noisy_std: f64,
    /// How many critics there are. The target is the lowest of their values.
    #[schemars(range(min = 1, max = 10))]
    pub(super) critics: usize,
    /// Updates of the critics for each of the actor.
    #[schemars(range(min = 1, max = 1000))]
    pub(super) policy_delay: u64,
    /// The deviation of the noise on the target's action.
    #[schemars(range(min = 0, max = 10))]
    pub(super) target_noise: f64,
    /// The limit of that noise.
    #[schemars(range(min = 0, max = 10))]
    pub(super) target_noise_clip: f64,
    /// The weight of the actor's squared output, before its tanh, in its loss. It keeps the actor from saturating.
    #[schemars(range(min = 0, max = 100))]
    pub(super) saturation_penalty: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            common: OffPolicySettings::default(),
            actor_learning_rate: None,
            tau: 0.01,
            exploration: Noise::Gaussian,
            noise: Schedule::Constant(0.2),
            ou_theta: 0.15,
            noisy_std: 0.5,
            critics: 1,
            policy_delay: 1,
            target_noise: 0.0,
            target_noise_clip: 0.5,
            saturation_penalty: 1e-4,
        }
    }
}

/// The kinds of noise that an actor can explore with.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Noise {
    Gaussian,
    Ou,
    Noisy,
}

/// An algorithm of DDPG's family, built for one environment.
pub(crate) struct ActorCritic {
    pub(super) settings: Settings,
    pub(super) model: ActorsAndCritics,
}

/// Gives the action of all agents on the scale [-1, 1]: μ(s) with the online weights, or μ′(s) with the target weights.
pub(super) fn policy_action<'g>(model: &ActorsAndCritics, observation: Var<'g>, weights: WeightSet) -> Var<'g> {
    let outputs = model.actor_outputs(observation, weights);
    Var::join(&outputs).activate(Activation::Tanh)
}

/// Adds exploration noise to the actor's action (eq. 7), and clips the sum to the action's bounds.
///
/// Ornstein–Uhlenbeck noise is scaled so that its deviation settles at the setting `noise`, like the Gaussian's.
pub(super) fn explore(settings: &Settings, action: &mut [f32], context: ExplorationContext<'_>) {
    let ExplorationContext { env_steps, is_warming_up, state: action_noise, stream, rollout_output, .. } = context;
    action.copy_from_slice(rollout_output);
    let std = settings.noise.at(env_steps);
    let decay = 1.0 - settings.ou_theta;
    for (value, noise) in action.iter_mut().zip(action_noise) {
        let next_noise = match settings.exploration {
            Noise::Gaussian => std * stream.normal(),
            Noise::Ou => decay * f64::from(*noise) + (1.0 - decay * decay).sqrt() * std * stream.normal(),
            Noise::Noisy => 0.0,
        };
        *noise = next_noise as f32;
        *value = if is_warming_up { stream.uniform(-1.0, 1.0) as f32 } else { (*value + *noise).clamp(-1.0, 1.0) };
    }
}

/// Builds the actors' loss −Q(s, μ(s)), whose gradient is the deterministic policy gradient (eq. 6), negated.
///
/// It is summed over the agents in play. Each is judged by its first critic, with the others acting as in the replay.
pub(super) fn actor_loss(method: &ActorCritic, fields: &Fields, layout: &WeightLayout) -> Loss {
    let ActorCritic { settings, model } = method;
    let graph = model.actor_graph();
    let observation = graph.fields(fields.observation.clone());
    let outputs = model.actor_outputs(observation, layout.online());
    let mut agent_losses = Vec::new();
    for (agent_index, output) in outputs.into_iter().enumerate() {
        let agent = &model.agents[agent_index];
        let action = action_among_replayed(&graph, fields, agent, output.activate(Activation::Tanh));
        let state_action = model.state_action(observation, action, layout.online());
        let saturation_penalty = settings.saturation_penalty as f32 * output.square().sum();
        let first_critic = &model.networks.critics[agent_index][0];
        let estimate = first_critic.apply(state_action, layout.online());
        let q_value = model.networks.value_head.q_value(&graph, estimate);
        agent_losses.push(agent.if_in_play(saturation_penalty - q_value, observation));
    }
    LossDefinition {
        loss: Var::join(&agent_losses).sum(),
        loss_name: Some("actor_loss"),
        diagnostics: Vec::new(),
        gradient_norm_name: "actor_gradient_norm",
        sample_error: None,
    }
    .compile(&graph)
}

/// Adds the end of an update to `ops`: a gradient step for the actors, and then a soft update of all target networks.
pub(super) fn update_actor_and_targets(settings: &Settings, context: &UpdateContext<'_>, ops: &mut Vec<UpdateOp>) {
    let mut actor_step = context.gradient_step(ACTOR_LOSS);
    if let Some(schedule) = &settings.actor_learning_rate {
        actor_step.learning_rate = schedule.at(context.env_steps);
    }
    ops.push(UpdateOp::GradientStep(actor_step));
    ops.push(context.layout.polyak_update(settings.tau));
}
