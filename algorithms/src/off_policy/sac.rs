//! Soft actor-critic, or SAC, with a learned temperature (Haarnoja et al. 2018b). Equation numbers are that paper's.
//!
//! The actor π is a Gaussian that is squashed by tanh. It plays, and its transitions (s, a, r, s′) go to the replay
//! buffer. One update then follows algorithm 1, on a minibatch of them:
//!
//! ```text
//! y = r + γ (minᵢ Q′ᵢ(s′, a′) − α ln π(a′ | s′)),  a′ ~ π(s′)     critic_loss     eqs. 3 and 5
//! step each critic down (y − Qᵢ(s, a))²                           critic_loss     eq. 5
//! step the actor down α ln π(ã | s) − minᵢ Qᵢ(s, ã),  ã ~ π(s)    actor_loss      eq. 9
//! step the temperature down −ln α (ln π(ã | s) + H̄)               actor_loss      eq. 18
//! θ′ ← τθ + (1 − τ)θ′                                             update
//! ```
//!
//! We depart from the paper in these ways:
//!
//! - The temperature's loss has ln α in place of α, as most implementations do, and shares the actor's optimiser.
//! - Running statistics normalise observations and rewards, so α is on the scale of normalised rewards.
//! - A transition may span several steps. Only the last of them has an entropy bonus.
//! - In some training episodes, the Gaussian's noise is [pink](super::pink_noise).
//! - Rollouts and updates take turns in blocks, not step by step.
//!
//! With several agents, each has an actor, critics and a temperature of its own, as in [MADDPG](super::ddpg).

use std::f32::consts::LN_2;

use rollgrid_common::{Result, Spaces};
use rollgrid_nn::math::{self, HALF_LN_TAU};
use rollgrid_nn::{Activation, Graph, UpdateOp, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::agents::AgentView;
use super::critics::{self, ACTOR_LOSS, ActorsAndCritics, AgentShape, CRITIC_LOSS, Networks, NextStep};
use super::method::{ExplorationContext, OffPolicyMethod, UpdateContext};
use super::network::{Network, WeightLayout, WeightSet};
use super::pink_noise;
use super::sample::Fields;
use super::settings::{OffPolicySettings, for_pictures, wider_networks};
use crate::encoder::Encoder;
use crate::imitation::loss::Demonstrated;
use crate::learner::{Loss, LossDefinition};
use crate::tailoring::{Condition, Tailoring};

/// The logarithm of the Gaussian's standard deviation is kept within these bounds.
const MIN_LOG_STD: f32 = -10.0;
const MAX_LOG_STD: f32 = 2.0;
/// Imitation brings that logarithm to this, so that the policy stays near what it was shown.
const IMITATION_LOG_STD: f32 = -1.5;
/// These mark the kind of noise that an episode has drawn at its first step.
const PINK_EPISODE: f32 = 1.0;
const WHITE_EPISODE: f32 = 2.0;

/// Soft actor-critic: a stochastic actor that climbs its critics and keeps up its entropy, all learned from replay.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    #[serde(flatten)]
    pub(super) common: OffPolicySettings,
    /// How far the target critics move towards the trained ones in each update.
    #[schemars(range(min = 0, max = 1))]
    tau: f64,
    /// How many critics there are. The lowest of their values counts.
    #[schemars(range(min = 1, max = 10))]
    critics: usize,
    /// Updates of the critics for each of the actor and the temperature.
    #[schemars(range(min = 1, max = 1000))]
    policy_delay: u64,
    /// The first weight α of the entropy, in normalised rewards if those are on.
    #[schemars(range(min = 1e-9, max = 1000))]
    temperature: f64,
    /// Whether the temperature is learned, so that the entropy tends to `target_entropy`.
    learn_temperature: bool,
    /// The entropy to aim for, in nats for each number of the action, on the scale [-1, 1].
    #[schemars(range(min = -10, max = 0.69))]
    target_entropy: f64,
    /// The share of training episodes in which the policy's noise drifts, which helps to find a sparse reward. Unless
    /// it is 0, the noise also drifts throughout the warm-up.
    #[schemars(range(min = 0, max = 1))]
    pink_noise: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            common: OffPolicySettings::default(),
            tau: 0.01,
            critics: 2,
            policy_delay: 1,
            temperature: 0.01,
            learn_temperature: true,
            target_entropy: -1.0,
            pink_noise: 0.0,
        }
    }
}

/// Gives the defaults in which `sac` differs from the other off-policy methods.
pub(crate) fn defaults() -> Value {
    json!({
        "hidden": [128, 128],
        "envs": 2,
        "updates_per_step": 1,
        "replay_capacity": 1_000_000,
        "gamma": 0.99,
        "n_step": 3,
        "layer_norm": true,
        "averaging": 0.02,
    })
}

/// Gives the defaults that depend on the task.
pub(crate) fn tailorings() -> Vec<Tailoring> {
    vec![
        wider_networks(),
        Tailoring::new(Condition::FewActionNumbers, json!({ "envs": 4, "pink_noise": 0.25 })),
        for_pictures(),
    ]
}

/// SAC, built for one environment. The model's extra weights are the agents' ln α.
pub(crate) struct SoftActorCritic {
    settings: Settings,
    model: ActorsAndCritics,
}

/// One agent's Gaussian, before it is squashed.
struct Gaussian<'g> {
    mean: Var<'g>,
    log_std: Var<'g>,
}

/// An action that was drawn from a policy, with ln π(a | s).
struct Draw<'g> {
    action: Var<'g>,
    log_probability: Var<'g>,
}

impl<'g> Gaussian<'g> {
    /// An actor's output is the means, and then the logarithms of the standard deviations.
    fn new(graph: &'g Graph, output: Var<'g>) -> Self {
        let width = output.width() / 2;
        let log_std = output.slice(width..2 * width).clamp(graph.constant(MIN_LOG_STD), graph.constant(MAX_LOG_STD));
        Self { mean: output.slice(0..width), log_std }
    }

    /// Gives a = tanh(u), where u = μ + σε for the standard normal `noise` ε (eq. 8), with its density (eq. 21).
    fn draw(&self, noise: Var<'g>) -> Draw<'g> {
        let unsquashed = self.mean + self.log_std.exp() * noise;
        let gaussian_log_density = -0.5 * noise.square() - self.log_std - HALF_LN_TAU;
        // This is ln(1 − tanh²u), in a form that stays finite where the tanh is saturated.
        let log_slope = 2.0 * (LN_2 - unsquashed - (-2.0 * unsquashed).softplus());
        Draw {
            action: unsquashed.activate(Activation::Tanh),
            log_probability: (gaussian_log_density - log_slope).sum(),
        }
    }
}

impl SoftActorCritic {
    fn gaussians<'g>(&self, graph: &'g Graph, observation: Var<'g>, weights: WeightSet) -> Vec<Gaussian<'g>> {
        let outputs = self.model.actor_outputs(observation, weights);
        outputs.into_iter().map(|output| Gaussian::new(graph, output)).collect()
    }

    /// Draws each agent's action from its online actor. `noise` has a number for each number of the whole action.
    fn draws<'g>(
        &self,
        graph: &'g Graph,
        layout: &WeightLayout,
        observation: Var<'g>,
        noise: Var<'g>,
    ) -> Vec<Draw<'g>> {
        let gaussians = self.gaussians(graph, observation, layout.online());
        let agents = &self.model.agents;
        gaussians.iter().zip(agents).map(|(gaussian, agent)| gaussian.draw(noise.slice(agent.action.clone()))).collect()
    }

    fn log_temperature<'g>(&self, graph: &'g Graph, agent_index: usize) -> Var<'g> {
        if !self.settings.learn_temperature {
            return graph.constant(libm::log(self.settings.temperature) as f32);
        }
        let weight = self.model.extra_weights.start + agent_index;
        graph.weights(weight..weight + 1)
    }

    /// Builds the critics' loss, whose target has the soft value of the next state (eq. 3).
    fn critic_loss(&self, fields: &Fields, layout: &WeightLayout) -> Loss {
        let graph = self.model.critic_graph(layout);
        let observation = graph.fields(fields.next_observation.clone());
        let noise = graph.fields(fields.noise.clone()).slice(0..self.model.action_width);
        let mut actions = Vec::new();
        let mut bonuses = Vec::new();
        for (agent_index, draw) in self.draws(&graph, layout, observation, noise).into_iter().enumerate() {
            let temperature = self.log_temperature(&graph, agent_index).exp();
            actions.push(draw.action);
            bonuses.push(-temperature * draw.log_probability);
        }
        self.model.critic_loss(&graph, fields, layout, NextStep { observation, action: Var::join(&actions), bonuses })
    }

    /// Builds the sum of the actors' loss (eq. 9) and the temperatures' loss (eq. 18), over the agents in play.
    ///
    /// Each of the two treats what the other one trains as a constant.
    fn actor_loss(&self, fields: &Fields, layout: &WeightLayout) -> Loss {
        let model = &self.model;
        let graph = model.actor_graph();
        let observation = graph.fields(fields.observation.clone());
        let noise = graph.fields(fields.noise.clone()).slice(model.action_width..2 * model.action_width);
        let mut losses = Vec::new();
        let mut diagnostics = Vec::new();
        for (agent_index, draw) in self.draws(&graph, layout, observation, noise).into_iter().enumerate() {
            let agent = &model.agents[agent_index];
            let log_temperature = self.log_temperature(&graph, agent_index);
            let temperature = log_temperature.detach().exp();

            let action = critics::action_among_replayed(&graph, fields, agent, draw.action);
            let state_action = model.state_action(observation, action, layout.online());
            let estimate = model.lowest_estimate(&graph, agent_index, state_action, layout.online());
            let actor_loss = temperature * draw.log_probability - model.networks.value_head.q_value(&graph, estimate);

            let entropy = -draw.log_probability.detach();
            let target_entropy = self.settings.target_entropy as f32 * agent.action.len() as f32;
            let temperature_loss = log_temperature * (entropy - target_entropy);

            losses.push(agent.if_in_play(actor_loss + temperature_loss, observation));
            if agent_index == 0 {
                diagnostics = vec![("actor_loss", actor_loss), ("entropy", entropy), ("temperature", temperature)];
            }
        }
        LossDefinition {
            loss: Var::join(&losses).sum(),
            loss_name: None,
            diagnostics,
            gradient_norm_name: "actor_gradient_norm",
            sample_error: None,
        }
        .compile(&graph)
    }
}

impl OffPolicyMethod for SoftActorCritic {
    const ID: &'static str = "sac";
    type Settings = Settings;
    type Architecture = Networks;

    fn needs(settings: &Settings, spaces: &Spaces) -> Option<&'static str> {
        critics::needs(&settings.common, spaces)
    }

    fn new(settings: Settings, spaces: &Spaces) -> Result<Self> {
        let shape =
            AgentShape { outputs_per_number: 2, has_noisy_actor: false, extra_weights: 1, critics: settings.critics };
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
        weights[self.model.extra_weights.clone()].fill(libm::log(self.settings.temperature) as f32);
    }

    fn stored_action_width(&self) -> usize {
        self.model.action_width
    }

    /// One draw is for the next action in the critics' target, and one for the action in the actors' loss.
    fn sample_noise_width(&self) -> usize {
        2 * self.model.action_width
    }

    /// The state is the episode's kind of noise, and then the pink noise of each number of the action.
    fn exploration_state_width(&self) -> usize {
        1 + pink_noise::STATE_WIDTH * self.model.action_width
    }

    /// The trained policy takes the tanh of the mean.
    fn greedy_action<'g>(&self, graph: &'g Graph, observation: Var<'g>, weights: WeightSet) -> Var<'g> {
        let means: Vec<_> = self.gaussians(graph, observation, weights).iter().map(|gaussian| gaussian.mean).collect();
        Var::join(&means).activate(Activation::Tanh)
    }

    /// Gives all agents' means, and then all their standard deviations.
    fn rollout_output<'g>(&self, graph: &'g Graph, observation: Var<'g>, weights: WeightSet) -> Var<'g> {
        let gaussians = self.gaussians(graph, observation, weights);
        let means = gaussians.iter().map(|gaussian| gaussian.mean);
        let stds = gaussians.iter().map(|gaussian| gaussian.log_std.exp());
        Var::join(&means.chain(stds).collect::<Vec<_>>())
    }

    /// During the warm-up, the Gaussian is the standard one, whose tanh is nearly uniform.
    fn explore(&self, stored_action: &mut [f32], env_action: &mut [f32], context: ExplorationContext<'_>) {
        let (means, stds) = context.rollout_output.split_at(stored_action.len());
        let [kind, noise_states @ ..] = context.state else { return };
        if *kind == 0.0 {
            *kind = if context.stream.chance(self.settings.pink_noise) { PINK_EPISODE } else { WHITE_EPISODE };
        }
        let is_pink = *kind == PINK_EPISODE || (context.is_warming_up && self.settings.pink_noise > 0.0);
        for (index, noise_state) in noise_states.chunks_exact_mut(pink_noise::STATE_WIDTH).enumerate() {
            let noise =
                if is_pink { pink_noise::next(noise_state, context.stream) } else { context.stream.normal() as f32 };
            let unsquashed = if context.is_warming_up { noise } else { means[index] + stds[index] * noise };
            stored_action[index] = math::tanh(unsquashed);
        }
        env_action.copy_from_slice(stored_action);
    }

    /// The order is that of [`CRITIC_LOSS`] and [`ACTOR_LOSS`].
    fn losses(&self, fields: &Fields, layout: &WeightLayout) -> Vec<Loss> {
        vec![self.critic_loss(fields, layout), self.actor_loss(fields, layout)]
    }

    fn imitation_loss<'g>(&self, graph: &'g Graph, step: Demonstrated<'g>) -> Var<'g> {
        let gaussians = self.gaussians(graph, step.observation, WeightSet::NOISELESS);
        let means: Vec<_> = gaussians.iter().map(|gaussian| gaussian.mean).collect();
        let log_stds: Vec<_> = gaussians.iter().map(|gaussian| gaussian.log_std).collect();
        let action = Var::join(&means).activate(Activation::Tanh);
        let spread_loss = (Var::join(&log_stds) - IMITATION_LOG_STD).square().sum();
        critics::imitation_distance(graph, action, step.action) + spread_loss
    }

    fn update(&self, context: &UpdateContext<'_>, ops: &mut Vec<UpdateOp>) {
        ops.push(UpdateOp::GradientStep(context.gradient_step(CRITIC_LOSS)));
        if context.number.is_multiple_of(self.settings.policy_delay) {
            ops.push(UpdateOp::GradientStep(context.gradient_step(ACTOR_LOSS)));
        }
        ops.push(context.layout.polyak_update(self.settings.tau));
    }
}
