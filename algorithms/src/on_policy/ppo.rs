//! Proximal policy optimisation (Schulman et al. 2017). Equation numbers are that paper's.
//!
//! One iteration follows its algorithm 1:
//!
//! 1. The present policy plays `rollout_steps` in each of `envs` environments.
//! 2. [`estimate_advantages`] gives every step an advantage and a value target, by eqs. 11 and 12.
//! 3. [`standardise_advantages`] brings the advantages to a mean of 0 and a deviation of 1.
//! 4. [`plan_update`] goes through the samples `epochs` times, with a step of Adam on each minibatch.
//! 5. Each of those steps minimises [`loss`], which is eq. 9 negated, with the clipped objective of eq. 7.
//!
//! Like the common implementations, we add to the paper normalisers for observations and rewards, step 3, a clip on the
//! gradient's norm, and an optional clip on the value. We depart from them in two ways, so that jobs can be divided
//! without changing a result. The normalisers move between rollouts, not during them. And advantages are standardised
//! over the iteration, not over each minibatch.
//!
//! With `per_agent`, each agent does all this with its own observation, action and reward, over the steps at which it
//! is in play. That is IPPO, and with `central_critic` it is MAPPO (Yu et al. 2022).

use rollgrid_common::{Result, Spaces, Stream};
use rollgrid_nn::{Activation, GradientStep, Graph, Sequences, UpdateOp, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::agents::{Agent, AgentSettings, Agents};
use super::factors::{Choices, DistributionName};
use super::networks::{Networks, log_probability_and_entropy};
use super::sample::{AgentFields, Fields, StepOutcome};
use crate::encoder::PictureSettings;
use crate::learner::{EpochBatch, LearnerSettings, Loss, LossDefinition, ONLY_LOSS, SequenceShape, UpdatePlan};
use crate::schedule::Schedule;
use crate::tailoring::{Condition, Tailoring};

/// Proximal policy optimisation (Schulman et al. 2017), with separate networks for the policy and the value.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    /// The widths of the hidden layers of each network.
    #[schemars(length(max = 16), inner(range(min = 1, max = 4096)))]
    pub hidden: Vec<usize>,
    /// The function after each hidden layer.
    pub activation: Activation,
    /// The width of a recurrent layer, a GRU, whose state both networks see beside the observation. With 0, there is none.
    #[schemars(range(max = 1024))]
    pub memory: usize,
    /// With `memory`: the most consecutive steps that a gradient flows back through.
    #[schemars(range(min = 1, max = 4096))]
    pub sequence_steps: usize,
    #[serde(flatten)]
    pub pictures: PictureSettings,
    /// What actions are drawn from. Default: `categorical` for discrete actions, `gaussian` for continuous ones.
    pub distribution: Option<DistributionName>,
    /// How choices that are masked, mixed with numbers, very many or an agent's are made: `categorical` draws each from
    /// its legal options, and `scores` draws a number for each option and takes the highest.
    pub choices: Choices,
    /// The Gaussian's first standard deviation, in half-widths of the action's range.
    #[schemars(range(min = 1e-6, max = 100))]
    pub initial_std: f64,
    /// How many environments are stepped side by side.
    #[schemars(range(min = 1, max = 65_536))]
    pub envs: usize,
    /// Steps of each environment in an iteration.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub rollout_steps: usize,
    /// Passes over an iteration's samples.
    #[schemars(range(min = 1, max = 1000))]
    pub epochs: usize,
    /// The most samples in one step of Adam. Each pass is cut into equal parts no larger than this.
    #[schemars(range(min = 1, max = 100_000_000))]
    pub minibatch: usize,
    /// Adam's step size, or a schedule.
    pub learning_rate: Schedule,
    /// The discount.
    #[schemars(range(min = 0, max = 1))]
    pub gamma: f64,
    /// From 0, advantages that trust the value network, to 1, advantages that trust the rewards.
    #[schemars(range(min = 0, max = 1))]
    pub gae_lambda: f64,
    /// How far an action's probability ratio may leave 1 and still gain, or a schedule.
    pub clip: Schedule,
    /// How far a value may move in an iteration and still gain. Default: no limit.
    #[schemars(extend("exclusiveMinimum" = 0))]
    pub value_clip: Option<f64>,
    /// The weight of the squared value error in the loss.
    #[schemars(range(min = 0, max = 1000))]
    pub value_weight: f64,
    /// The weight of the entropy bonus, or a schedule.
    pub entropy_weight: Schedule,
    /// A longer gradient is shortened to this norm.
    #[schemars(extend("exclusiveMinimum" = 0))]
    pub max_grad_norm: f64,
    /// The trained policy has the mean of the weights over about this last share of training. With 0, it has the last.
    #[schemars(range(min = 0, max = 1))]
    pub averaging: f64,
    /// Whether to standardise observations by their running mean and deviation.
    pub normalize_observations: bool,
    /// Whether to divide rewards by the running size of their discounted sums.
    pub normalize_rewards: bool,
    /// Whether to standardise each iteration's advantages.
    pub normalize_advantages: bool,
    /// Whether each agent acts on its own observation and learns from its own reward, rather than one policy for all.
    pub per_agent: bool,
    /// With `per_agent`, whether each agent's critic also sees what all the others observe.
    pub central_critic: bool,
    /// With `per_agent`, whether agents of the same shapes and side share networks, with their index as an input.
    pub share_weights: bool,
    /// With 1, an iteration's rollouts do not wait for what is learned from the rollouts before. A slow simulator and
    /// the learner can then work at the same time.
    #[schemars(range(max = 1))]
    pub policy_lag: u8,
    #[serde(flatten)]
    pub learner: LearnerSettings,
}

impl Settings {
    pub(super) fn networks(&self, spaces: &Spaces) -> Result<Networks> {
        let &Self { distribution, choices, per_agent, share_weights, central_critic, .. } = self;
        let agent_settings = AgentSettings { distribution, choices, per_agent, share_weights, central_critic };
        Networks::new(Agents::new(agent_settings, spaces)?, self, spaces)
    }

    /// Says how a minibatch is made of sequences, if the policy has a memory.
    fn sequence_shape(&self) -> Option<SequenceShape> {
        let samples = self.envs * self.rollout_steps;
        let minibatch = samples / samples.div_ceil(self.minibatch);
        let steps = self.sequence_steps.min(self.rollout_steps).min(minibatch);
        (self.memory > 0).then_some(SequenceShape { count: minibatch / steps, steps })
    }

    /// Counts the samples in the smallest minibatch.
    pub(super) fn smallest_minibatch(&self) -> usize {
        let samples = self.envs * self.rollout_steps;
        self.sequence_shape().map_or(samples / samples.div_ceil(self.minibatch), |shape| shape.count * shape.steps)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            hidden: vec![64, 64],
            activation: Activation::Tanh,
            memory: 0,
            sequence_steps: 16,
            pictures: PictureSettings::default(),
            distribution: None,
            choices: Choices::Categorical,
            initial_std: 0.6,
            envs: 16,
            rollout_steps: 128,
            epochs: 10,
            minibatch: 128,
            learning_rate: Schedule::linear(6e-4, 6e-5, 1_000_000),
            gamma: 0.99,
            gae_lambda: 0.95,
            clip: Schedule::Constant(0.2),
            value_clip: None,
            value_weight: 0.5,
            entropy_weight: Schedule::Constant(0.0),
            max_grad_norm: 0.5,
            averaging: 0.03,
            normalize_observations: true,
            normalize_rewards: true,
            normalize_advantages: true,
            per_agent: false,
            central_critic: false,
            share_weights: true,
            policy_lag: 0,
            learner: LearnerSettings::default(),
        }
    }
}

/// Gives the defaults that depend on the task.
///
/// A categorical policy has no deviation that keeps it exploring, and its tasks more often pay only at their end. Among
/// many options each is rarely taken, and more epochs would fit its noise. An unbounded number has no known scale, so
/// its Gaussian starts wide. So does one with a memory, which must first see how the hidden state moves. An encoder of
/// pictures learns much faster with no further layers between it and the outputs.
pub(crate) fn tailorings() -> Vec<Tailoring> {
    let for_choices = json!({
        "epochs": 8,
        "minibatch": 256,
        "learning_rate": Schedule::linear(1e-3, 1e-4, 1_000_000),
        "gamma": 0.995,
        "gae_lambda": 0.97,
        "entropy_weight": 0.01,
    });
    let for_pictures = json!({
        "hidden": [],
        "embedding": 256,
        "envs": 8,
        "epochs": 4,
        "minibatch": 128,
        "learning_rate": Schedule::linear(5e-4, 1e-4, 1_000_000),
        "gamma": 0.99,
        "gae_lambda": 0.95,
        "averaging": 0.1,
    });
    let after_imitation = json!({
        "initial_std": 0.2,
        "learning_rate": Schedule::linear(3e-4, 3e-5, 1_000_000),
        "entropy_weight": 0.0,
    });
    vec![
        Tailoring::new(Condition::DiscreteActions, for_choices),
        Tailoring::new(Condition::ManyOptions, json!({ "epochs": 4 })),
        Tailoring::new(Condition::Memory, json!({ "activation": "relu", "initial_std": 1.0 })),
        Tailoring::new(Condition::UnboundedActions, json!({ "initial_std": 1.5 })),
        Tailoring::new(Condition::ManyFeatures, json!({ "hidden": [128, 128] })),
        Tailoring::new(Condition::Pictures, for_pictures),
        Tailoring::new(Condition::PicturesAndDiscreteActions, json!({ "entropy_weight": 0.02 })),
        Tailoring::new(Condition::Demonstrations, after_imitation),
    ]
}

/// Gives the settings in which IPPO differs from PPO.
pub(crate) fn ippo_defaults() -> Value {
    json!({ "per_agent": true })
}

/// Gives the settings in which MAPPO differs from PPO.
pub(crate) fn mappo_defaults() -> Value {
    json!({ "per_agent": true, "central_critic": true })
}

/// Fills in one agent's advantages and value targets in one environment's consecutive samples.
/// `outcomes` has those of all agents, sample by sample.
///
/// This is generalised advantage estimation (eqs. 11 and 12; Schulman et al. 2016, eq. 16), computed backwards:
/// δₜ = rₜ + γV(sₜ₊₁) − V(sₜ), and Âₜ = δₜ + γλÂₜ₊₁.
pub(super) fn estimate_advantages(
    settings: &Settings,
    fields: &Fields,
    agent: usize,
    rows: &mut [f32],
    outcomes: &[StepOutcome],
    reward_scale: f32,
) {
    let gamma = settings.gamma as f32;
    let lambda = settings.gae_lambda as f32;
    let own = fields.agents[agent];
    let mut advantage = 0.0;
    for (row, outcomes) in rows.chunks_exact_mut(fields.width).zip(outcomes.chunks_exact(fields.agents.len())).rev() {
        let outcome = outcomes[agent];
        let value = row[own.value];
        let td_error = outcome.reward * reward_scale + gamma * outcome.next_value - value;
        advantage = if outcome.ends_episode { td_error } else { td_error + gamma * lambda * advantage };
        row[own.advantage] = advantage;
        row[own.value_target] = advantage + value;
    }
}

/// The mean and the variance of one field over an iteration's samples.
#[derive(Clone, Copy)]
pub(super) struct FieldMoments {
    pub count: usize,
    pub mean: f64,
    pub variance: f64,
}

impl FieldMoments {
    pub fn measure(values: &[f32]) -> Self {
        let count = values.len();
        let values = || values.iter().map(|&value| f64::from(value));
        let mean = values().sum::<f64>() / count as f64;
        let variance = values().map(|value| (value - mean) * (value - mean)).sum::<f64>() / count as f64;
        Self { count, mean, variance }
    }
}

/// Shifts and scales an agent's advantages, so that those with these `moments` get a mean of 0 and a deviation of 1.
pub(super) fn standardise_advantages(fields: &Fields, agent: usize, rows: &mut [f32], moments: FieldMoments) {
    let advantage = fields.agents[agent].advantage;
    let mean = moments.mean as f32;
    let scale = (1.0 / (moments.variance.sqrt() + 1e-8)) as f32;
    for row in rows.chunks_exact_mut(fields.width) {
        row[advantage] = (row[advantage] - mean) * scale;
    }
}

/// Fills in the weights that make the mean loss of all samples a mean over the agents in play.
pub(super) fn weigh_agents(agents: &[Agent], fields: &Fields, rows: &mut [f32]) {
    let steps_in_play = |agent: &Agent| rows.chunks_exact(fields.width).filter(|row| agent.is_in_play(row)).count();
    let total_in_play: usize = agents.iter().map(steps_in_play).sum();
    let weight = (rows.len() / fields.width) as f32 / total_in_play as f32;
    for (agent, own) in agents.iter().zip(&fields.agents) {
        let Some(field) = own.weight else { continue };
        for row in rows.chunks_exact_mut(fields.width) {
            row[field] = if agent.is_in_play(row) { weight } else { 0.0 };
        }
    }
}

/// The clip range ε and the entropy weight c₂ follow schedules, so the loss takes them as scalars with these indices.
const CLIP_SCALAR: usize = 0;
const ENTROPY_WEIGHT_SCALAR: usize = 1;

pub(super) fn loss_scalars(settings: &Settings, env_steps: u64) -> Vec<f32> {
    let mut scalars = vec![0.0; 2];
    scalars[CLIP_SCALAR] = settings.clip.at(env_steps) as f32;
    if !settings.learner.is_actor_held(env_steps) {
        scalars[ENTROPY_WEIGHT_SCALAR] = settings.entropy_weight.at(env_steps) as f32;
    }
    scalars
}

/// Plans the inner loop of algorithm 1: each epoch shuffles the samples, and each minibatch gives one gradient step.
pub(super) fn plan_update(
    settings: &Settings,
    fields: &Fields,
    mut rows: Vec<f32>,
    env_steps: u64,
    stream: &mut Stream,
) -> UpdatePlan<EpochBatch> {
    if settings.learner.is_actor_held(env_steps) {
        // Without advantages and an entropy bonus, only the critics have a gradient.
        for row in rows.chunks_exact_mut(fields.width) {
            fields.agents.iter().for_each(|own| row[own.advantage] = 0.0);
        }
    }
    let batch = match settings.sequence_shape() {
        Some(shape) => EpochBatch::of_sequences(rows, fields.width, settings.epochs, shape, stream),
        None => EpochBatch::shuffled(rows, fields.width, settings.epochs, stream),
    };
    let scalars = loss_scalars(settings, env_steps);
    let learning_rate = settings.learning_rate.at(env_steps);
    let mut ops = Vec::new();
    for minibatch in batch.minibatches(settings.minibatch) {
        ops.push(UpdateOp::GradientStep(GradientStep {
            loss_index: ONLY_LOSS,
            minibatch,
            scalars: scalars.clone(),
            learning_rate,
            max_grad_norm: settings.max_grad_norm as f32,
        }));
    }
    UpdatePlan { batch, ops }
}

/// Builds the loss of one sample, which trains all actors and critics together. It is a weighted sum over the agents.
pub(super) fn loss(settings: &Settings, networks: &Networks, fields: &Fields) -> Loss {
    let graph = Graph::training(0..networks.weight_count());
    let features = networks.features(&graph);
    let continues = || graph.fields(fields.continues.clone());
    let sequences = settings.sequence_shape().map(|shape| Sequences { count: shape.count, continues: continues() });
    let mut terms = Vec::new();
    for (agent, own) in networks.agents.all.iter().zip(&fields.agents) {
        let input = networks.perceive(agent, &graph, features, sequences).input;
        let heads = networks.heads(agent, &graph, input);
        let (log_probability, entropy) = log_probability_and_entropy(agent, &graph, &heads, fields.draws.start);
        let value = networks.value(agent, features, input);
        let mut own_terms = agent_terms(settings, &graph, own, Estimates { log_probability, entropy, value });
        if let Some(weight) = own.weight {
            let weight = graph.fields(weight..weight + 1);
            own_terms.iter_mut().for_each(|(_, term)| *term = *term * weight);
        }
        terms.push(own_terms);
    }
    let mut totals = terms.remove(0);
    for own_terms in terms {
        totals.iter_mut().zip(own_terms).for_each(|((_, total), (_, term))| *total = *total + term);
    }
    let (_, loss) = totals.remove(0);
    LossDefinition {
        loss,
        loss_name: None,
        diagnostics: totals,
        gradient_norm_name: "gradient_norm",
        sample_error: None,
    }
    .compile(&graph)
}

/// What the present networks make of one agent's part in a sample.
struct Estimates<'g> {
    log_probability: Var<'g>,
    entropy: Var<'g>,
    value: Var<'g>,
}

/// Gives one agent's loss, and then its diagnostics.
fn agent_terms<'g>(
    settings: &Settings,
    graph: &'g Graph,
    fields: &AgentFields,
    estimates: Estimates<'g>,
) -> Vec<(&'static str, Var<'g>)> {
    let Estimates { log_probability, entropy, value } = estimates;
    let field = |index: usize| graph.fields(index..index + 1);
    let clip = graph.scalar(CLIP_SCALAR);
    let entropy_weight = graph.scalar(ENTROPY_WEIGHT_SCALAR);

    // The probability ratio is r = π(a | s) / π_old(a | s).
    let log_ratio = log_probability - field(fields.log_probability);
    let ratio = log_ratio.exp();

    // Eq. 7 is L_CLIP = min(rÂ, clip(r, 1 − ε, 1 + ε)Â).
    let advantage = field(fields.advantage);
    let clipped_ratio = ratio.clamp(1.0 - clip, 1.0 + clip);
    let clipped_objective = (ratio * advantage).min(clipped_ratio * advantage);
    let policy_loss = -clipped_objective;

    // The value loss is L_VF = (V(s) − V_targ)².
    let value_target = field(fields.value_target);
    let mut value_loss = (value - value_target).square();
    if let Some(limit) = settings.value_clip {
        let old_value = field(fields.value);
        let clipped_value = value.clamp(old_value - limit as f32, old_value + limit as f32);
        value_loss = value_loss.max((clipped_value - value_target).square());
    }

    // Eq. 9, negated, is −L_CLIP + c₁L_VF − c₂S.
    let loss = policy_loss + settings.value_weight as f32 * value_loss - entropy_weight * entropy;

    vec![
        ("loss", loss),
        ("policy_loss", policy_loss),
        ("value_loss", value_loss),
        ("entropy", entropy),
        ("approx_kl", ratio - 1.0 - log_ratio),
        ("clip_fraction", ratio.differs(clipped_ratio)),
    ]
}
