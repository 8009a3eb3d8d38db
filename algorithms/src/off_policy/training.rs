//! An [`OffPolicyMethod`] as an [`Algorithm`].
//!
//! An iteration is one round of rollout jobs, which feed the replay buffer, followed by the learner's jobs. The learner
//! makes as many updates as keep their number at `updates_per_step` times the environment steps.

use rollgrid_common::{Control, Error, Metrics, Purpose, Result, Shared, Spaces, Stream};
use rollgrid_envs::Env;
use rollgrid_nn::{Graph, Interpreter, UpdateLog, UpdateOp};
use serde::{Deserialize, Serialize};

use super::agents::AgentView;
use super::collect::{Collector, Rollout, RolloutJob};
use super::critics::ACTOR_LOSS;
use super::method::{OffPolicyMethod, UpdateContext};
use super::network::{WeightLayout, WeightSet};
use super::replay::{Preprocessing, ReplayBatch, ReplayBuffer};
use super::sample::Fields;
use super::settings::OffPolicySettings;
use super::transitions::Transitions;
use crate::algorithm::{Algorithm, IterationSummary, mismatched_networks};
use crate::averaging::WeightAverage;
use crate::imitation::{self, Imitation, Student};
use crate::jobs::{Jobs, TrialSetup};
use crate::learner::{self, Learner, LearnerState, Phase, PlanProgress, UpdatePlan};
use crate::limits::{MAX_NUMBERS, MAX_REPLAY_NUMBERS, MAX_WEIGHTS, check_size};
use crate::normaliser::Normalisers;
use crate::policy::Policy;
use crate::progress::Progress;
use crate::rollout::EnvState;

/// The parts of an off-policy trial that never change.
pub(crate) struct OffPolicy<M> {
    method: M,
    setup: TrialSetup,
    agents: Vec<AgentView>,
    fields: Fields,
    layout: WeightLayout,
    learner: Learner,
    imitation: Option<Imitation>,
}

/// Everything that an off-policy trial needs to go on. `A` is the method's architecture.
#[derive(Serialize, Deserialize)]
pub(crate) struct State<A> {
    architecture: A,
    learner: LearnerState,
    /// This covers the networks that act.
    #[serde(default)]
    average: WeightAverage,
    normalisers: Normalisers,
    replay: ReplayBuffer,
    envs: Vec<EnvState>,
    /// Each environment has the state of its exploration here, such as the noise on its last action.
    #[serde(alias = "action_noise")]
    exploration: Vec<f32>,
    /// This counts the updates that have been planned so far.
    updates: u64,
    /// This is present from an iteration's rollouts to its end, and no checkpoint falls in between.
    #[serde(skip)]
    learning: Option<Learning>,
}

/// An iteration whose rollouts are in, and whose updates are under way.
struct Learning {
    update: PlanProgress<ReplayBatch>,
    /// These are the returns of the episodes that ended in the rollouts.
    returns: Vec<f64>,
}

/// What another trial with the same architecture can start from. It does not get the replay buffer.
#[derive(Serialize, Deserialize)]
pub(crate) struct WarmStart<A> {
    architecture: A,
    weights: Vec<f32>,
    normalisers: Normalisers,
}

/// The working memory of both kinds of job.
pub(crate) struct Scratch {
    actor: Interpreter,
    learner: learner::Scratch,
}

impl<M: OffPolicyMethod> Algorithm for OffPolicy<M> {
    const ID: &'static str = M::ID;
    type Settings = M::Settings;
    type State = State<M::Architecture>;
    type Job = Phase<RolloutJob, learner::Job<ReplayBatch>>;
    type Output = Phase<Rollout, learner::Output>;
    type Scratch = Scratch;
    type WarmStart = WarmStart<M::Architecture>;

    fn needs(settings: &M::Settings, spaces: &Spaces) -> Option<&'static str> {
        M::needs(settings, spaces)
    }

    fn new(settings: M::Settings, setup: TrialSetup) -> Result<Self> {
        let method = M::new(settings, &setup.spaces)?;
        let settings = method.common_settings();
        let agents = method.agents();
        let fields =
            Fields::new(&setup.spaces, method.stored_action_width(), agents.len(), method.sample_noise_width());
        let layout = WeightLayout::new(&method.networks(), agents.len());
        check_sizes(settings, &fields, &layout)?;
        settings.learning_rate.check("algorithm.learning_rate")?;
        let losses = method.losses(&fields, &layout);
        let learner = Learner::new(&settings.learner, losses, settings.minibatch, setup.kernels)?;
        if settings.online && learner.has_device() {
            let error = Error::setting("algorithm.online", "cannot be used with a `device`");
            return Err(error.help("leave one of them out"));
        }
        let imitation = Imitation::new(&settings.learner, &setup, || {
            let trained = 0..layout.acting_size;
            imitation::loss::compile(&setup.spaces, trained, |graph, step| method.imitation_loss(graph, step))
        })?;
        // A Polyak update with τ = 1 makes the targets copies of what has been learned.
        let imitation = imitation.map(|imitation| imitation.ending_with(layout.polyak_update(1.0)));
        Ok(Self { method, setup, agents, fields, layout, learner, imitation })
    }

    fn scratch(&self) -> Scratch {
        let graph = Graph::default();
        let observation = graph.fields(self.fields.observation.clone());
        let output = self.method.rollout_output(&graph, observation, self.layout.rollout());
        let actor = Interpreter::new(graph.program(&[output], &[]), self.setup.kernels);
        Scratch { actor, learner: learner::Scratch::default() }
    }

    fn start(&self, env: &dyn Env) -> Result<Self::State> {
        let settings = self.method.common_settings();
        let is_prioritised = self.method.priority_exponents(0).is_some();
        Ok(State {
            architecture: self.method.architecture(),
            learner: self.learner.initial_state(self.initial_weights()),
            average: WeightAverage::default(),
            normalisers: Normalisers::new(self.setup.spaces.features(), settings.envs),
            replay: ReplayBuffer::new(settings.replay_capacity, &self.fields, is_prioritised),
            envs: EnvState::start_training(env, self.setup.seed, settings.envs)?,
            exploration: vec![0.0; settings.envs * self.method.exploration_state_width()],
            updates: 0,
            learning: None,
        })
    }

    fn restore(&self, state: &mut Self::State) {
        state.replay.restore(&self.fields);
    }

    fn into_warm_start(state: Self::State) -> Self::WarmStart {
        let weights = state.average.applied_to(&state.learner.weights);
        WarmStart { architecture: state.architecture, weights, normalisers: state.normalisers }
    }

    fn apply_warm_start(&self, state: &mut Self::State, warm_start: Self::WarmStart) -> Result<()> {
        if warm_start.architecture != state.architecture {
            return Err(mismatched_networks());
        }
        state.learner.weights = Shared::new(warm_start.weights);
        state.normalisers.apply_warm_start(warm_start.normalisers);
        Ok(())
    }

    fn imitation(&self) -> Option<&Imitation> {
        self.imitation.as_ref()
    }

    fn student<'a>(&self, state: &'a mut Self::State) -> Option<Student<'a>> {
        let normalisers = self.method.common_settings().normalize_observations.then_some(&mut state.normalisers);
        Some(Student { weights: &mut state.learner.weights, normalisers })
    }

    fn ask(&self, state: &Self::State, progress: &Progress, parallelism: usize) -> Jobs<Self::Job> {
        if let Some(learning) = &state.learning {
            return self.learner.ask(&state.learner, &learning.update).map(Phase::Learn);
        }
        let acting_weights = Shared::new(state.learner.weights[..self.layout.acting_size].to_vec());
        let state_width = self.method.exploration_state_width();
        Jobs::split(state.envs.len(), parallelism, |env_indices| {
            let state_range = env_indices.start * state_width..env_indices.end * state_width;
            Phase::Collect(RolloutJob {
                weights: acting_weights.clone(),
                scaler: state.normalisers.scaler(),
                iteration: progress.iterations,
                env_steps: progress.steps,
                envs: state.envs[env_indices].to_vec(),
                exploration: state.exploration[state_range].to_vec(),
            })
        })
    }

    fn run(&self, job: Self::Job, env: &dyn Env, scratch: &mut Scratch, control: &Control) -> Result<Self::Output> {
        match job {
            Phase::Collect(job) => self.collector().collect(job, env, &mut scratch.actor, control).map(Phase::Collect),
            Phase::Learn(job) => self.learner.run(job, &mut scratch.learner, control).map(Phase::Learn),
        }
    }

    fn tell(
        &self,
        state: &mut Self::State,
        progress: &Progress,
        outputs: Vec<Self::Output>,
    ) -> Result<Option<IterationSummary>> {
        let Some(mut learning) = state.learning.take() else {
            let returns = self.store_rollouts(state, Phase::collected(outputs)?);
            let Some(plan) = self.plan_updates(state, progress) else {
                return Ok(Some(self.summary(state, progress, returns, &UpdateLog::default())));
            };
            let update = self.learner.begin(&mut state.learner, plan);
            state.learning = Some(Learning { update, returns });
            return Ok(None);
        };
        self.learner.tell(&mut state.learner, &mut learning.update, Phase::learned(outputs)?)?;
        if !learning.update.is_finished() {
            state.learning = Some(learning);
            return Ok(None);
        }
        let Learning { update, returns } = learning;
        if let Some(exponents) = self.method.priority_exponents(progress.steps) {
            state.replay.update_priorities(&update.plan.batch, &update.log.outputs, exponents.alpha);
        }
        state.average.add(&state.learner.weights[..self.layout.acting_size], self.method.common_settings().averaging);
        Ok(Some(self.summary(state, progress, returns, &update.log)))
    }

    fn policy(&self, state: &Self::State) -> Policy {
        let graph = Graph::default();
        let spaces = &self.setup.spaces;
        // A finished policy is not given the agents' flags.
        let observation = graph.fields(0..spaces.features() + spaces.mask_width);
        let stored_action = self.method.greedy_action(&graph, observation, WeightSet::NOISELESS);
        let program = graph.program(&[self.method.env_action(&graph, stored_action)], &[]);
        Policy::network(spaces, state.normalisers.scaler(), program, &state.average.applied_to(&state.learner.weights))
    }

    /// One environment plays the evaluation episodes in order, exploring and learning just as in training.
    fn learn_online(
        &self,
        state: &Self::State,
        progress: &Progress,
        env: &dyn Env,
        count: usize,
        control: &Control,
    ) -> Result<Vec<Metrics>> {
        if !self.method.common_settings().online {
            return Ok(Vec::new());
        }
        // The trial's own state must stay as it is, so learning goes on in a copy of it.
        let mut state = State {
            architecture: self.method.architecture(),
            learner: state.learner.clone(),
            average: WeightAverage::default(),
            normalisers: state.normalisers.clone(),
            replay: state.replay.clone(),
            envs: vec![EnvState::start_evaluation(env)?],
            exploration: vec![0.0; self.method.exploration_state_width()],
            updates: state.updates,
            learning: None,
        };
        let mut progress = progress.clone();
        let mut scratch = self.scratch();
        let mut episodes = Vec::new();
        while episodes.len() < count {
            let mut outputs = Vec::new();
            for job in self.ask(&state, &progress, 1).jobs {
                let mut output = self.run(job, env, &mut scratch, control)?;
                if let Phase::Collect(rollout) = &mut output {
                    episodes.append(&mut rollout.end.evaluation_metrics);
                }
                outputs.push(output);
            }
            if let Some(summary) = self.tell(&mut state, &progress, outputs)? {
                progress.steps += summary.steps;
                progress.iterations += 1;
            }
        }
        episodes.truncate(count);
        Ok(episodes)
    }
}

impl<M: OffPolicyMethod> OffPolicy<M> {
    /// Draws the online networks' weights, and starts the target networks as copies of them.
    fn initial_weights(&self) -> Vec<f32> {
        let mut weights = vec![0.0; self.layout.total_size()];
        for (index, network) in (0..).zip(self.method.networks()) {
            let mut stream = Stream::new(self.setup.seed, Purpose::Weights, 0, index);
            network.initialise(&mut weights, &mut stream);
        }
        self.method.initialise_extra_weights(&mut weights);
        weights.copy_within(..self.layout.online_size, self.layout.online_size);
        weights
    }

    fn collector(&self) -> Collector<'_, M> {
        let Self { method, setup, agents, fields, layout, .. } = self;
        Collector { method, setup, agents, fields, weight_noise_size: layout.noise_size }
    }

    fn steps_per_iteration(&self, state: &State<M::Architecture>) -> u64 {
        (state.envs.len() * self.method.common_settings().rollout_steps) as u64
    }

    /// Feeds the replay buffer and the normalisers. Gives the returns of the episodes that ended.
    fn store_rollouts(&self, state: &mut State<M::Architecture>, rollouts: Vec<Rollout>) -> Vec<f64> {
        let settings = self.method.common_settings();
        let mut returns = Vec::new();
        state.envs.clear();
        state.exploration.clear();
        for rollout in rollouts {
            if settings.normalize_observations && settings.learner.may_move_scaler() {
                let row_width = self.fields.transition_width();
                state.normalisers.add_observations(self.setup.kernels, &rollout.transitions, row_width);
            }
            if settings.normalize_rewards {
                let first_env_index = state.envs.len();
                for (env_index, steps) in (first_env_index..).zip(rollout.rewards.chunks_exact(settings.rollout_steps))
                {
                    for step in steps {
                        state.normalisers.add_reward(env_index, step.reward, step.ends_episode, settings.gamma);
                    }
                }
            }
            state.replay.append(&rollout.transitions);
            state.envs.extend(rollout.end.envs);
            state.exploration.extend(rollout.exploration);
            returns.extend(rollout.end.returns);
        }
        returns
    }

    /// Plans the updates that are due after this iteration's steps, if any are.
    ///
    /// All their minibatches are drawn at once, so that they reach a device together.
    fn plan_updates(&self, state: &mut State<M::Architecture>, progress: &Progress) -> Option<UpdatePlan<ReplayBatch>> {
        let settings = self.method.common_settings();
        let env_steps = progress.steps;
        let steps_since_warmup = (env_steps + self.steps_per_iteration(state)).saturating_sub(settings.warmup_steps);
        let updates_wanted = (steps_since_warmup as f64 * settings.updates_per_step) as u64;
        let updates_due = updates_wanted.saturating_sub(state.updates) as usize;
        if updates_due == 0 {
            return None;
        }

        let preprocessing = Preprocessing {
            fields: self.fields.clone(),
            scaler: state.normalisers.scaler(),
            reward_scale: state.normalisers.reward_scale(),
        };
        let beta = self.method.priority_exponents(env_steps).unwrap_or_default().beta;
        let mut replay_stream = Stream::new(self.setup.seed, Purpose::Replay, progress.iterations, 0);
        let batch = state.replay.sample(updates_due * settings.minibatch, beta, preprocessing, &mut replay_stream);

        let mut noise_stream = Stream::new(self.setup.seed, Purpose::WeightNoise, progress.iterations, 1);
        let mut ops = Vec::new();
        for index in 0..updates_due {
            state.updates += 1;
            ops.extend(self.layout.resample_noise(&mut noise_stream));
            let minibatch = index * settings.minibatch..(index + 1) * settings.minibatch;
            let context = UpdateContext { number: state.updates, env_steps, minibatch, settings, layout: &self.layout };
            self.method.update(&context, &mut ops);
        }
        if settings.learner.is_actor_held(env_steps) {
            ops.retain(|op| !matches!(op, UpdateOp::GradientStep(step) if step.loss_index == ACTOR_LOSS));
        }
        Some(UpdatePlan { batch, ops })
    }

    fn summary(
        &self,
        state: &State<M::Architecture>,
        progress: &Progress,
        returns: Vec<f64>,
        log: &UpdateLog,
    ) -> IterationSummary {
        let mut diagnostics = self.learner.diagnostics(log);
        diagnostics.push(("updates", state.updates as f64));
        diagnostics.push(("learning_rate", self.method.common_settings().learning_rate.at(progress.steps)));
        IterationSummary { steps: self.steps_per_iteration(state), returns, diagnostics, stop_reason: None }
    }
}

/// Refuses settings whose networks, replay buffer or iterations would take too much memory.
fn check_sizes(settings: &OffPolicySettings, fields: &Fields, layout: &WeightLayout) -> Result<()> {
    check_size("algorithm.hidden", "weights", 2 * layout.online_size as u64, MAX_WEIGHTS)?;

    let replay_numbers = settings.replay_capacity * Transitions::numbers_for_each(fields);
    check_size("algorithm.replay_capacity", "numbers in replay", replay_numbers as u64, MAX_REPLAY_NUMBERS)?;

    let steps = (settings.envs * settings.rollout_steps) as u64;
    let updates = (steps as f64 * settings.updates_per_step).ceil();
    let numbers_per_update = settings.minibatch * fields.sample_width() + 2 * layout.noise_size;
    let plan_numbers = (updates * numbers_per_update as f64) as u64;
    let rollout_numbers = steps * fields.transition_width() as u64;
    check_size("algorithm.rollout_steps", "numbers in an iteration", rollout_numbers + plan_numbers, MAX_NUMBERS)
}
