//! An [`OffPolicyMethod`] as an [`Algorithm`].
//!
//! An iteration is one round of rollout jobs, which feed the replay buffer, followed by the learner's jobs. The learner
//! makes as many updates as keep their number at `updates_per_step` times the environment steps. With a policy
//! lag, those are the steps before the iteration, and its rollouts feed the buffer only after its updates.

mod iteration;

use rollgrid_common::{Control, Error, Metrics, Purpose, Result, Shared, Spaces, Stream};
use rollgrid_envs::Env;
use rollgrid_nn::{Graph, Inference, UpdateLog};
use serde::{Deserialize, Serialize};

use super::agents::AgentView;
use super::collect::{Rollout, RolloutJob};
use super::method::OffPolicyMethod;
use super::network::{WeightLayout, WeightSet};
use super::replay::ReplayBuffer;
use super::replay_batch::ReplayBatch;
use super::sample::Fields;
use super::settings::OffPolicySettings;
use super::transitions::Transitions;
use crate::algorithm::{Algorithm, IterationSummary, mismatched_networks};
use crate::averaging::WeightAverage;
use crate::imitation::{self, Imitation, Student};
use crate::jobs::{Jobs, TrialSetup};
use crate::learner::{self, Cycle, Learner, Phase, ResidentState, Told};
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
    learner: ResidentState<ReplayBatch>,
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
    /// No checkpoint falls within an iteration.
    #[serde(skip)]
    cycle: Cycle<ReplayBatch, Rollout>,
    /// These are the returns of the episodes that have ended in this iteration.
    #[serde(skip)]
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
    actor: Inference,
    learner: learner::Scratch<ReplayBatch>,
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
        let layout = WeightLayout::new(&method.networks(), agents.len(), method.encoder());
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
        let actor = Inference::new(graph.program(&[output], &[]), self.setup.kernels);
        Scratch { actor, learner: learner::Scratch::default() }
    }

    fn start(&self, env: &dyn Env) -> Result<Self::State> {
        let settings = self.method.common_settings();
        let is_prioritised = self.method.priority_exponents(0).is_some();
        Ok(State {
            architecture: self.method.architecture(),
            learner: ResidentState::new(self.learner.initial_state(self.initial_weights())),
            average: WeightAverage::default(),
            normalisers: Normalisers::new(self.setup.spaces.features(), settings.envs)
                .with_pictures(self.method.encoder().pictures()),
            replay: ReplayBuffer::new(settings.replay_capacity, &self.fields, is_prioritised),
            envs: EnvState::start_training(env, self.setup.seed, settings.envs)?,
            exploration: vec![0.0; settings.envs * self.method.exploration_state_width()],
            updates: 0,
            cycle: Cycle::default(),
            returns: Vec::new(),
        })
    }

    fn restore(&self, state: &mut Self::State) {
        state.replay.restore(&self.fields);
    }

    fn into_warm_start(state: Self::State) -> Self::WarmStart {
        let weights = state.average.applied_to(&state.learner.whole.weights);
        WarmStart { architecture: state.architecture, weights, normalisers: state.normalisers }
    }

    fn apply_warm_start(&self, state: &mut Self::State, warm_start: Self::WarmStart) -> Result<()> {
        if warm_start.architecture != state.architecture {
            return Err(mismatched_networks());
        }
        state.learner.whole.weights = Shared::new(warm_start.weights);
        state.normalisers.apply_warm_start(warm_start.normalisers);
        Ok(())
    }

    fn imitation(&self) -> Option<&Imitation> {
        self.imitation.as_ref()
    }

    fn student<'a>(&self, state: &'a mut Self::State) -> Option<Student<'a>> {
        let normalisers = self.method.common_settings().normalize_observations.then_some(&mut state.normalisers);
        Some(Student { weights: &mut state.learner.whole.weights, normalisers })
    }

    fn prepare(&self, state: &mut Self::State, progress: &Progress) {
        if self.has_lag() && state.cycle.is_at_start(&state.learner) {
            self.begin_updates(state, progress, progress.steps);
        }
    }

    fn is_on_device(&self, state: &Self::State) -> bool {
        !state.learner.is_whole()
    }

    fn fetch_from_device(&self, state: &mut Self::State) {
        state.learner.fetch_whole();
    }

    fn ask(&self, state: &Self::State, progress: &Progress, parallelism: usize) -> Jobs<Self::Job> {
        state.cycle.ask(&self.learner, &state.learner, parallelism, |count| self.rollout_jobs(state, progress, count))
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
        if state.cycle.tell(&self.learner, &mut state.learner, outputs)? == Told::Fetch {
            return Ok(None);
        }
        if !self.has_lag() && self.store_rollouts(state) {
            self.begin_updates(state, progress, progress.steps + self.steps_per_iteration(state));
        }
        if state.cycle.is_updating() {
            return Ok(None);
        }
        let mut log = UpdateLog::default();
        if let Some(update) = state.cycle.end() {
            if let Some(exponents) = self.method.priority_exponents(progress.steps) {
                state.replay.update_priorities(&update.plan.batch, &update.log.outputs, exponents.alpha);
            }
            let acting_weights = &state.learner.acting_weights()[..self.layout.acting_size];
            state.average.add(acting_weights, self.method.common_settings().averaging);
            log = update.log;
        }
        if self.has_lag() {
            self.store_rollouts(state);
        }
        Ok(Some(self.summary(state, progress, &log)))
    }

    fn policy(&self, state: &Self::State) -> Policy {
        let graph = Graph::default();
        let spaces = &self.setup.spaces;
        // A finished policy is not given the agents' flags.
        let observation = graph.fields(0..spaces.features() + spaces.mask_width);
        let stored_action = self.method.greedy_action(&graph, observation, WeightSet::NOISELESS);
        let program = graph.program(&[self.method.env_action(&graph, stored_action)], &[]);
        Policy::network(
            spaces,
            state.normalisers.scaler(),
            program,
            &state.average.applied_to(state.learner.acting_weights()),
        )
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
            learner: ResidentState::new(state.learner.whole.clone()),
            average: WeightAverage::default(),
            normalisers: state.normalisers.clone(),
            replay: state.replay.clone(),
            envs: vec![EnvState::start_evaluation(env)?],
            exploration: vec![0.0; self.method.exploration_state_width()],
            updates: state.updates,
            cycle: Cycle::default(),
            returns: Vec::new(),
        };
        let mut progress = progress.clone();
        let mut scratch = self.scratch();
        let mut episodes = Vec::new();
        while episodes.len() < count {
            let mut outputs = Vec::new();
            self.prepare(&mut state, &progress);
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
        self.method.encoder().initialise(&mut weights, self.setup.seed);
        self.method.initialise_extra_weights(&mut weights);
        weights.copy_within(..self.layout.online_size, self.layout.online_size);
        weights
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
