//! Approximate policy iteration with a neural network, or APINN (Frimpong 2019, algorithm 1).
//!
//! The network V values an *afterstate*, which is the state that an action leaves before chance acts. The environment
//! shows each action's reward and afterstate in its observation. One iteration goes as follows:
//!
//! 1. The policy plays `episodes`, ε-greedily. Its [greedy action](Apinn::greedy) has the highest reward plus value.
//! 2. [`fill_value_targets`] gives each afterstate that was visited a λ-return of what followed it.
//! 3. The network is fitted to those targets by their squared error ([`loss`]), for `epochs` passes.
//!
//! That is policy evaluation. Improvement needs no step of its own, since the policy is greedy in the new values.

use std::ops::Range;

use rollgrid_common::{Purpose, Result, Spaces, Stream};
use rollgrid_envs::Env;
use rollgrid_nn::{Activation, GradientStep, Graph, Layout, Mlp, Program, UpdateOp, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::method::{EpisodicMethod, StepContext};
use crate::imitation;
use crate::jobs::TrialSetup;
use crate::learner::{EpochBatch, Learner, LearnerSettings, Loss, LossDefinition, ONLY_LOSS, UpdatePlan};
use crate::limits::{MAX_WEIGHTS, check_size};
use crate::progress::Progress;
use crate::rollout::observe_random_play;
use crate::schedule::Schedule;

/// Approximate policy iteration: learns what each decision's outcome is worth, and acts greedily on that.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    /// The widths of the hidden layers.
    #[schemars(length(max = 16), inner(range(min = 1, max = 4096)))]
    hidden: Vec<usize>,
    /// The function after each hidden layer.
    activation: Activation,
    /// How many episodes evaluate the policy in each iteration.
    #[schemars(range(min = 1, max = 1_000_000))]
    episodes: usize,
    /// The chance of a random action in them, or a schedule.
    epsilon: Schedule,
    /// From 0, targets that trust the network after one step, to 1, the thesis's sums to the episode's end.
    #[schemars(range(min = 0, max = 1))]
    trace: f64,
    /// Passes over an iteration's samples.
    #[schemars(range(min = 1, max = 100))]
    epochs: usize,
    /// The most samples in one step of Adam.
    #[schemars(range(min = 1, max = 100_000_000))]
    minibatch: usize,
    /// Adam's step size, or a schedule.
    learning_rate: Schedule,
    #[serde(flatten)]
    learner: LearnerSettings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            hidden: vec![32, 32],
            activation: Activation::Tanh,
            episodes: 3000,
            epsilon: Schedule::Constant(0.2),
            trace: 0.7,
            epochs: 2,
            minibatch: 512,
            learning_rate: Schedule::Constant(2e-3),
            learner: LearnerSettings::default(),
        }
    }
}

/// Where each field lies in a step's row.
struct Fields {
    /// These are the features of the afterstate of the action that was taken.
    afterstate: Range<usize>,
    /// This holds the action's reward, until [`fill_value_targets`] replaces that with the afterstate's value target.
    reward_then_target: usize,
    /// This is the reward plus value of the greedy action, whether or not that was taken.
    greedy_q: usize,
    /// This is 1 if the action that was taken is the greedy one, and otherwise 0.
    is_greedy: usize,
    width: usize,
}

impl Fields {
    fn new(feature_count: usize) -> Self {
        let mut row = Layout::default();
        Self {
            afterstate: row.reserve(feature_count),
            reward_then_target: row.reserve(1).start,
            greedy_q: row.reserve(1).start,
            is_greedy: row.reserve(1).start,
            width: row.size(),
        }
    }
}

/// Where the value network lies in the weights. Only `mlp` is trained; the rest is measured once, under random actions.
struct ValueNetwork {
    mlp: Mlp,
    feature_means: Range<usize>,
    /// Each feature has one over its standard deviation here.
    feature_scales: Range<usize>,
    /// This one weight is the root mean square of the rewards.
    reward_unit: Range<usize>,
}

impl ValueNetwork {
    /// Gives the value of an afterstate, as a multiple of the reward unit.
    fn value<'g>(&self, graph: &'g Graph, afterstate: Var<'g>) -> Var<'g> {
        let centred = afterstate - graph.weights(self.feature_means.clone());
        let standardised = centred * graph.weights(self.feature_scales.clone());
        standardised.through(&self.mlp)
    }
}

/// The sums from which a quantity's mean and variance follow.
#[derive(Clone, Default)]
struct Sums {
    values: f64,
    squares: f64,
}

impl Sums {
    fn add(&mut self, value: f32) {
        let value = f64::from(value);
        self.values += value;
        self.squares += value * value;
    }
}

/// The action with the highest reward plus value, and that sum.
struct Greedy<'g> {
    action: Var<'g>,
    q_value: Var<'g>,
}

/// APINN, built for one environment.
pub(crate) struct Apinn {
    settings: Settings,
    setup: TrialSetup,
    fields: Fields,
    network: ValueNetwork,
    learner: Learner,
}

impl Apinn {
    /// Gives r(a) + V(afterstate(a)) of each action, for the observation.
    fn q_values<'g>(&self, graph: &'g Graph) -> Var<'g> {
        let observation = graph.fields(0..self.setup.spaces.features());
        let reward_unit = graph.weights(self.network.reward_unit.clone());
        let mut q_values = Vec::new();
        for afterstate in &self.setup.spaces.afterstates {
            let reward = observation.gather(&[afterstate.reward]);
            let value = self.network.value(graph, observation.gather(&afterstate.features));
            q_values.push(reward + reward_unit * value);
        }
        Var::join(&q_values)
    }

    fn greedy<'g>(&self, graph: &'g Graph) -> Greedy<'g> {
        let q_values = self.q_values(graph);
        let action = q_values.argmax();
        Greedy { action, q_value: q_values.pick(action, 1) }
    }
}

/// Replaces each reward in one episode's rows by the value target of that step's afterstate.
///
/// The target is a λ-return that is cut at the next random action, as in Watkins's Q(λ). The last target is zero.
fn fill_value_targets(fields: &Fields, rows: &mut [f32], lambda: f32) {
    let mut target = 0.0;
    for row in rows.chunks_exact_mut(fields.width).rev() {
        let reward = std::mem::replace(&mut row[fields.reward_then_target], target);
        let greedy_q = row[fields.greedy_q];
        let td_error = reward + target - greedy_q;
        target = greedy_q + lambda * row[fields.is_greedy] * td_error;
    }
}

/// Builds the loss, which is the squared error of an afterstate's value in reward units.
fn loss(network: &ValueNetwork, fields: &Fields) -> Loss {
    let graph = Graph::training(network.mlp.range());
    let raw_target = graph.fields(fields.reward_then_target..fields.reward_then_target + 1);
    let target = raw_target / graph.weights(network.reward_unit.clone());
    let value = network.value(&graph, graph.fields(fields.afterstate.clone()));
    LossDefinition {
        loss: (value - target).square(),
        loss_name: Some("value_loss"),
        diagnostics: Vec::new(),
        gradient_norm_name: "gradient_norm",
        sample_error: None,
    }
    .compile(&graph)
}

impl EpisodicMethod for Apinn {
    const ID: &'static str = "apinn";
    type Settings = Settings;

    fn needs(_: &Settings, spaces: &Spaces) -> Option<&'static str> {
        spaces.afterstates.is_empty().then_some("to see what each action would bring, as in `single-node-storage`")
    }

    fn new(settings: Settings, setup: &TrialSetup) -> Result<Self> {
        let afterstates = &setup.spaces.afterstates;
        let feature_count = afterstates.first().map_or(1, |afterstate| afterstate.features.len());
        let mut layout = Layout::default();
        let network = ValueNetwork {
            mlp: layout.mlp(feature_count, &settings.hidden, 1, settings.activation),
            feature_means: layout.reserve(feature_count),
            feature_scales: layout.reserve(feature_count),
            reward_unit: layout.reserve(1),
        };
        // The finished policy holds the network once for each action.
        check_size("algorithm.hidden", "weights", (layout.size() * afterstates.len()) as u64, MAX_WEIGHTS)?;
        settings.epsilon.check("algorithm.epsilon")?;
        settings.learning_rate.check("algorithm.learning_rate")?;

        let fields = Fields::new(feature_count);
        // Every episode gives at least one sample, and equal minibatches are at least half as large as they may be.
        let smallest_minibatch = settings.episodes.min(settings.minibatch.div_ceil(2));
        let learner =
            Learner::new(&settings.learner, vec![loss(&network, &fields)], smallest_minibatch, setup.kernels)?;
        Ok(Self { settings, setup: setup.clone(), fields, network, learner })
    }

    fn learner(&self) -> &Learner {
        &self.learner
    }

    fn learner_settings(&self) -> &LearnerSettings {
        &self.settings.learner
    }

    fn imitation_loss(&self) -> Loss {
        imitation::loss::compile(&self.setup.spaces, self.network.mlp.range(), |graph, step| {
            let q_values = self.q_values(graph) / graph.weights(self.network.reward_unit.clone());
            imitation::loss::cross_entropy(q_values / imitation::loss::VALUE_TEMPERATURE, step.action)
        })
    }

    fn episodes_per_iteration(&self) -> usize {
        self.settings.episodes
    }

    fn row_width(&self) -> usize {
        self.fields.width
    }

    /// Every value starts at zero, so the first policy looks only one step ahead, like the thesis's naive one.
    fn initial_weights(&self, env: &dyn Env) -> Result<Vec<f32>> {
        let mut count = 0.0;
        let mut feature_sums = vec![Sums::default(); self.fields.afterstate.len()];
        let mut reward_sums = Sums::default();
        observe_random_play(env, self.setup.seed, |observation| {
            for afterstate in &self.setup.spaces.afterstates {
                count += 1.0;
                for (sums, &feature) in feature_sums.iter_mut().zip(&afterstate.features) {
                    sums.add(observation[feature]);
                }
                reward_sums.add(observation[afterstate.reward]);
            }
        })?;

        let network = &self.network;
        let mut weights = vec![0.0; network.reward_unit.end];
        network.mlp.initialise(&mut weights, 0.0, &mut Stream::new(self.setup.seed, Purpose::Weights, 0, 0));
        for (feature, sums) in feature_sums.iter().enumerate() {
            let variance = sums.squares / count - sums.values * sums.values / (count * count);
            weights[network.feature_means.start + feature] = (sums.values / count) as f32;
            weights[network.feature_scales.start + feature] = (1.0 / variance.max(1e-6).sqrt()) as f32;
        }
        weights[network.reward_unit.start] = (reward_sums.squares / count).max(1e-12).sqrt() as f32;
        Ok(weights)
    }

    fn head_program(&self) -> Program {
        let graph = Graph::default();
        let greedy = self.greedy(&graph);
        graph.program(&[greedy.action, greedy.q_value], &[])
    }

    fn policy_program(&self) -> Program {
        let graph = Graph::default();
        let greedy = self.greedy(&graph);
        graph.program(&[greedy.action], &[])
    }

    /// The exploration is ε, the chance of a random action.
    fn exploration(&self, env_steps: u64) -> f64 {
        self.settings.epsilon.at(env_steps)
    }

    fn act(&self, context: StepContext<'_>, action: &mut [f32], row: &mut [f32]) {
        let StepContext { observation, head, stream, exploration: epsilon, .. } = context;
        let &[greedy_action, greedy_q] = head else { unreachable!("the head program has two outputs") };
        let afterstates = &self.setup.spaces.afterstates;
        let chosen = if stream.chance(epsilon) { stream.index(afterstates.len()) as f32 } else { greedy_action };
        action[0] = chosen;

        let fields = &self.fields;
        let afterstate = &afterstates[chosen as usize];
        for (value, &feature) in row[fields.afterstate.clone()].iter_mut().zip(&afterstate.features) {
            *value = observation[feature];
        }
        row[fields.reward_then_target] = observation[afterstate.reward];
        row[fields.greedy_q] = greedy_q;
        row[fields.is_greedy] = f32::from(chosen == greedy_action);
    }

    fn plan_update(&self, _: &[f32], mut episodes: Vec<Vec<f32>>, progress: &Progress) -> UpdatePlan<EpochBatch> {
        let settings = &self.settings;
        for rows in &mut episodes {
            fill_value_targets(&self.fields, rows, settings.trace as f32);
        }
        let mut stream = Stream::new(self.setup.seed, Purpose::Minibatch, progress.iterations, 0);
        let batch = EpochBatch::shuffled(episodes.concat(), self.fields.width, settings.epochs, &mut stream);
        let learning_rate = settings.learning_rate.at(progress.steps);
        let gradient_step = |minibatch| GradientStep {
            loss_index: ONLY_LOSS,
            minibatch,
            scalars: Vec::new(),
            learning_rate,
            max_grad_norm: f32::MAX,
        };
        let ops = batch.minibatches(settings.minibatch).map(gradient_step).map(UpdateOp::GradientStep).collect();
        UpdatePlan { batch, ops }
    }
}
