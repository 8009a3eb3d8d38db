//! Direct environment search with gradient ascent, or DESGA (Bolland et al. 2020). With a fixed design it is REINFORCE.
//!
//! It learns a policy and the environment's design together. Equation numbers are the paper's. One iteration follows
//! its algorithm 1:
//!
//! 1. The policy plays `episodes` with the present design. At each step, the environment gives the partial derivatives
//!    by the design of its observation, of its reward and of its disturbance's log-density.
//! 2. [`fill_advantages`] subtracts a baseline from each step's return.
//! 3. One step of Adam on [`Model::loss`] (eq. 15) moves both the policy and the design.
//! 4. The design is [projected](Desga::project) back within its bounds (eq. 21).
//!
//! The paper differentiates through the environment. Here the loss adds each partial derivative times the design's
//! distance from where it stands, which is zero. So the loss has REINFORCE's value, and its gradient by the design is
//! eq. 11, on any back end and in any number of shards. We also depart from the paper in the baseline, in the default
//! of `reward_to_go`, and in scaling the loss by [`loss_scale`].

use std::ops::Range;

use rollgrid_common::{Purpose, Result, Spaces, Stream};
use rollgrid_envs::{Env, VecEnv};
use rollgrid_nn::{Activation, GradientStep, Graph, Layout, Mlp, Program, UpdateOp, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::distribution::{ActionDistribution, Sampling};
use super::method::{EpisodicMethod, StepContext};
use crate::design::{Design, DesignSearch};
use crate::imitation;
use crate::jobs::TrialSetup;
use crate::learner::{EpochBatch, Learner, LearnerSettings, Loss, LossDefinition, ONLY_LOSS, UpdatePlan};
use crate::limits::{MAX_WEIGHTS, check_size};
use crate::outputs::continuous_action;
use crate::progress::Progress;
use crate::schedule::Schedule;

/// These are the indices of the loss's scalars. The design's present weights come last, one scalar each.
const LOG_STD_SCALAR: usize = 0;
const LOSS_SCALE_SCALAR: usize = 1;
const FIRST_DESIGN_SCALAR: usize = 2;

/// Follows the gradient of the return, by the policy and by the environment's design. `reinforce` leaves the design alone.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    /// The widths of the hidden layers.
    #[schemars(length(max = 16), inner(range(min = 1, max = 4096)))]
    hidden: Vec<usize>,
    /// The function after each hidden layer.
    activation: Activation,
    /// Whether the environment's design stays as it is set, or is learned from there or from a random one.
    design: DesignSearch,
    /// How many episodes give each step of Adam.
    #[schemars(range(min = 2, max = 1_000_000))]
    episodes: usize,
    /// Adam's step size, or a schedule.
    learning_rate: Schedule,
    /// A step of the design, as a share of its range, is this many times as large.
    #[schemars(range(min = 0.001, max = 1000))]
    design_rate: f64,
    /// With `from_random`: for so many iterations first, the policy alone learns, each time with another random design.
    #[schemars(range(min = 0, max = 1e15))]
    warmup_iterations: u64,
    /// For continuous actions: their deviation, in half-widths of their range, or a schedule.
    noise: Schedule,
    /// Whether a step is judged by the rewards from there on, or as in the paper by all. Both are unbiased.
    reward_to_go: bool,
    #[serde(flatten)]
    learner: LearnerSettings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            hidden: vec![128],
            activation: Activation::Tanh,
            design: DesignSearch::FromRandom,
            episodes: 64,
            learning_rate: Schedule::Constant(0.005),
            design_rate: 1.0,
            warmup_iterations: 0,
            noise: Schedule::Constant(0.1),
            reward_to_go: true,
            learner: LearnerSettings::default(),
        }
    }
}

/// Gives the defaults in which `reinforce` differs from `desga`.
pub(crate) fn reinforce_defaults() -> Value {
    json!({ "design": "fixed" })
}

/// Where each field lies in a step's row. A quantity has one partial derivative for each design parameter.
pub(super) struct Fields {
    observation: Range<usize>,
    /// The observation starts with these, which are all that the policy sees.
    features: Range<usize>,
    /// This is the action as a draw of the [`ActionDistribution`].
    draw: Range<usize>,
    /// This holds the step's reward, until [`fill_advantages`] replaces that with its advantage.
    pub reward_then_advantage: usize,
    /// These are ordered by the observation's feature, and then by parameter.
    observation_partials: Range<usize>,
    reward_partials: Range<usize>,
    /// These are the partials of the log-density of the step's disturbance.
    disturbance_partials: Range<usize>,
    width: usize,
}

impl Fields {
    fn new(spaces: &Spaces, draw_width: usize, design_size: usize) -> Self {
        let mut row = Layout::default();
        Self {
            observation: row.reserve(spaces.observation),
            features: 0..spaces.features(),
            draw: row.reserve(draw_width),
            reward_then_advantage: row.reserve(1).start,
            observation_partials: row.reserve(spaces.features() * design_size),
            reward_partials: row.reserve(design_size),
            disturbance_partials: row.reserve(design_size),
            width: row.size(),
        }
    }

    /// Gives the rewards of one episode, whose advantages must not have been filled in yet.
    fn rewards(&self, rows: &[f32]) -> impl Iterator<Item = f64> {
        rows.chunks_exact(self.width).map(|row| f64::from(row[self.reward_then_advantage]))
    }
}

/// The policy and the design, and where each lies in the weights.
pub(super) struct Model {
    pub fields: Fields,
    pub policy: Mlp,
    pub distribution: ActionDistribution,
    design: Design,
    /// A parameter's weight is its fraction of the way between its bounds, divided by `design_rate`.
    pub design_weights: Range<usize>,
}

impl Model {
    /// Builds one step's term of eq. 15: −(Â (ln π(a | s) + ln p(disturbance)) + r), where only its gradient matters.
    fn loss(&self) -> Loss {
        let graph = Graph::training(0..self.design_weights.end);
        let fields = &self.fields;
        let mut observation = graph.fields(fields.features.clone());
        let mut reward = graph.constant(0.0);
        let mut disturbance_log_density = graph.constant(0.0);

        let design_size = self.design.len();
        if design_size > 0 {
            let design = graph.weights(self.design_weights.clone());
            let present_design: Vec<_> =
                (0..design_size).map(|index| graph.scalar(FIRST_DESIGN_SCALAR + index)).collect();
            let displacement = design - Var::join(&present_design);
            // This term is zero, and its gradient by the design is the partials that start at `first`.
            let linear_term = |first: usize| (graph.fields(first..first + design_size) * displacement).sum();
            let feature_terms: Vec<_> =
                fields.observation_partials.clone().step_by(design_size).map(linear_term).collect();
            reward = linear_term(fields.reward_partials.start);
            disturbance_log_density = linear_term(fields.disturbance_partials.start);
            observation = observation + Var::join(&feature_terms);
        }

        let head = observation.through(&self.policy);
        let (log_probability, entropy) =
            self.distribution.log_probability_and_entropy(&graph, head, fields.draw.start, LOG_STD_SCALAR);
        let advantage = graph.fields(fields.reward_then_advantage..fields.reward_then_advantage + 1);
        let negated_scale = -graph.scalar(LOSS_SCALE_SCALAR);
        let objective = advantage * (log_probability + disturbance_log_density) + reward;
        LossDefinition {
            loss: negated_scale * objective,
            loss_name: None,
            diagnostics: vec![("entropy", entropy)],
            gradient_norm_name: "gradient_norm",
            sample_error: None,
        }
        .compile(&graph)
    }
}

/// Gives the factor on the loss, which is one over the mean size of a reward.
///
/// Far from its ideal design the spring's rewards are near 10⁻²⁰, and their gradient would vanish beside Adam's ε.
fn loss_scale(fields: &Fields, episodes: &[Vec<f32>]) -> f32 {
    let rewards = || episodes.iter().flat_map(|rows| fields.rewards(rows));
    let total_size: f64 = rewards().map(f64::abs).sum();
    (rewards().count() as f64 / total_size).min(1e30) as f32
}

/// Gives the return that judges each of `step_count` steps of one episode, which may have ended sooner.
fn step_returns(fields: &Fields, rows: &[f32], step_count: usize, reward_to_go: bool) -> Vec<f64> {
    let mut remaining: f64 = fields.rewards(rows).sum();
    let mut returns = Vec::with_capacity(step_count);
    if reward_to_go {
        for reward in fields.rewards(rows) {
            returns.push(remaining);
            remaining -= reward;
        }
    }
    returns.resize(step_count, remaining);
    returns
}

/// Replaces each reward by the step's advantage, which is its return minus a baseline.
///
/// The baseline is the mean of the *other* episodes' returns at that step. Eq. 22 counts the episode's own too, which
/// shrinks one term of the design's gradient against the other.
fn fill_advantages(fields: &Fields, episodes: &mut [Vec<f32>], reward_to_go: bool) {
    let longest = episodes.iter().map(|rows| rows.len() / fields.width).max().unwrap_or(0);
    let returns: Vec<_> = episodes.iter().map(|rows| step_returns(fields, rows, longest, reward_to_go)).collect();
    let sums: Vec<f64> = (0..longest).map(|step| returns.iter().map(|episode| episode[step]).sum()).collect();
    let other_episodes = episodes.len() as f64 - 1.0;
    for (rows, own_returns) in episodes.iter_mut().zip(&returns) {
        for (step, row) in rows.chunks_exact_mut(fields.width).enumerate() {
            let baseline = (sums[step] - own_returns[step]) / other_episodes;
            row[fields.reward_then_advantage] = (own_returns[step] - baseline) as f32;
        }
    }
}

/// DESGA or REINFORCE, built for one environment.
pub(crate) struct Desga {
    settings: Settings,
    seed: u64,
    spaces: Spaces,
    pub(super) model: Model,
    learner: Learner,
}

impl Desga {
    /// Gives the operation that ends an iteration of the warm-up. It sets another random design, or at last the start.
    ///
    /// A part that an untrained policy cannot use only costs, so its gradient would shrink it to nothing. The policy
    /// could then never learn to use it.
    fn warmup_design(&self, iteration: u64) -> Option<UpdateOp> {
        if self.settings.design != DesignSearch::FromRandom {
            return None;
        }
        let iterations_left = self.settings.warmup_iterations.checked_sub(iteration + 1)?;
        let mut stream = Stream::new(self.seed, Purpose::Design, iteration + 1, 0);
        let mut values = Vec::new();
        for &start in &self.model.design.start {
            let fraction = if iterations_left == 0 { start } else { stream.uniform(0.0, 1.0) as f32 };
            values.push(fraction / self.settings.design_rate as f32);
        }
        Some(UpdateOp::SetWeights { start: self.model.design_weights.start, values })
    }
}

impl EpisodicMethod for Desga {
    const ID: &'static str = "desga";
    type Settings = Settings;

    fn needs(settings: &Settings, spaces: &Spaces) -> Option<&'static str> {
        settings.design.needs(spaces)
    }

    fn new(settings: Settings, setup: &TrialSetup) -> Result<Self> {
        let spaces = &setup.spaces;
        let design = Design::new(settings.design, setup);
        let distribution = ActionDistribution::new(spaces);
        let mut layout = Layout::default();
        let model = Model {
            fields: Fields::new(spaces, distribution.draw_width(), design.len()),
            policy: layout.mlp(spaces.features(), &settings.hidden, distribution.head_width(), settings.activation),
            distribution,
            design_weights: layout.reserve(design.len()),
            design,
        };
        check_size("algorithm.hidden", "weights", layout.size() as u64, MAX_WEIGHTS)?;
        settings.learning_rate.check("algorithm.learning_rate")?;
        settings.noise.check("algorithm.noise")?;
        let learner = Learner::new(&settings.learner, vec![model.loss()], settings.episodes, setup.kernels)?;
        Ok(Self { settings, seed: setup.seed, spaces: spaces.clone(), model, learner })
    }

    fn learner(&self) -> &Learner {
        &self.learner
    }

    fn learner_settings(&self) -> &LearnerSettings {
        &self.settings.learner
    }

    fn imitation_loss(&self) -> Loss {
        let Model { fields, policy, distribution, .. } = &self.model;
        imitation::loss::compile(&self.spaces, policy.range(), |graph, step| {
            let head = graph.fields(fields.features.clone()).through(policy);
            distribution.imitation_loss(graph, head, step.action)
        })
    }

    fn episodes_per_iteration(&self) -> usize {
        self.settings.episodes
    }

    fn row_width(&self) -> usize {
        self.model.fields.width
    }

    fn initial_weights(&self, _: &dyn Env) -> Result<Vec<f32>> {
        let mut weights = vec![0.0; self.model.policy.range().end];
        self.model.policy.initialise(&mut weights, 0.01, &mut Stream::new(self.seed, Purpose::Weights, 0, 0));
        weights.extend(self.model.design.start.iter().map(|fraction| fraction / self.settings.design_rate as f32));
        Ok(weights)
    }

    fn design(&self, weights: &[f32]) -> Vec<f64> {
        let design_weights = &weights[self.model.design_weights.clone()];
        self.model.design.values(design_weights.iter().map(|weight| weight * self.settings.design_rate as f32))
    }

    fn head_program(&self) -> Program {
        let graph = Graph::default();
        let observation = graph.fields(self.model.fields.features.clone());
        graph.program(&[observation.through(&self.model.policy)], &[])
    }

    fn policy_program(&self) -> Program {
        let graph = Graph::default();
        let head = graph.fields(self.model.fields.features.clone()).through(&self.model.policy);
        let is_discrete = self.model.distribution.is_discrete;
        let action = if is_discrete { head.argmax() } else { continuous_action(&self.spaces, head, None) };
        graph.program(&[action], &[])
    }

    /// The exploration is the standard deviation of continuous actions. The loss needs its logarithm, so it is never 0.
    fn exploration(&self, env_steps: u64) -> f64 {
        self.settings.noise.at(env_steps).max(1e-6)
    }

    fn act(&self, context: StepContext<'_>, action: &mut [f32], row: &mut [f32]) {
        let StepContext { observation, head, envs, env_index, stream, exploration: std } = context;
        let fields = &self.model.fields;
        row[fields.observation.clone()].copy_from_slice(observation);
        let sampling = Sampling { head, observation, std, stream };
        self.model.distribution.sample(sampling, &mut row[fields.draw.clone()], action);
        envs.design_partials(env_index, &mut row[fields.observation_partials.clone()], &mut []);
    }

    fn record_outcome(&self, envs: &dyn VecEnv, env_index: usize, reward: f64, row: &mut [f32]) {
        let fields = &self.model.fields;
        row[fields.reward_then_advantage] = reward as f32;
        let step_partials = &mut row[fields.reward_partials.start..fields.disturbance_partials.end];
        envs.design_partials(env_index, &mut [], step_partials);
        // The chain rule turns partials by the design's parameters into partials by their weights.
        let all_partials = &mut row[fields.observation_partials.start..];
        for (partial, width) in all_partials.iter_mut().zip(self.model.design.widths().cycle()) {
            *partial *= (width * self.settings.design_rate) as f32;
        }
    }

    /// All of the iteration's samples make one gradient step.
    fn plan_update(&self, weights: &[f32], mut episodes: Vec<Vec<f32>>, progress: &Progress) -> UpdatePlan<EpochBatch> {
        let fields = &self.model.fields;
        let mut scalars = vec![0.0; FIRST_DESIGN_SCALAR];
        scalars[LOG_STD_SCALAR] = libm::log(self.exploration(progress.steps)) as f32;
        scalars[LOSS_SCALE_SCALAR] = loss_scale(fields, &episodes);
        scalars.extend(&weights[self.model.design_weights.clone()]);

        fill_advantages(fields, &mut episodes, self.settings.reward_to_go);
        let batch = EpochBatch::in_order(episodes.concat(), fields.width);
        let step = GradientStep {
            loss_index: ONLY_LOSS,
            minibatch: 0..batch.row_count(),
            scalars,
            learning_rate: self.settings.learning_rate.at(progress.steps),
            max_grad_norm: f32::MAX,
        };
        let mut ops = vec![UpdateOp::GradientStep(step)];
        ops.extend(self.warmup_design(progress.iterations));
        UpdatePlan { batch, ops }
    }

    /// This is the projection of eq. 21, which clips each design parameter to its bounds.
    fn project(&self, weights: &mut [f32]) {
        let upper_bound = 1.0 / self.settings.design_rate as f32;
        for weight in &mut weights[self.model.design_weights.clone()] {
            *weight = weight.clamp(0.0, upper_bound);
        }
    }
}
