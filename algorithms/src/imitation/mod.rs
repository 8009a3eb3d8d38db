//! Imitation of a baseline or of recorded actions, which any gradient algorithm can start with.
//!
//! With a baseline this is DAgger (Ross et al. 2011). Each round has two steps:
//!
//! 1. Episodes are played, and each observation is recorded with the baseline's action. The baseline itself plays in
//!    the first round. After that the policy does, so that it learns to recover from its own mistakes.
//! 2. The policy is fitted to all the samples so far, by a [`loss`] that its algorithm defines.
//!
//! With a file there is nobody to ask, so only the second step is left, which is behaviour cloning.
//!
//! The rounds come before a trial's first iteration, and count in neither its steps nor its iterations. A checkpoint may
//! follow each of them.

mod file;
pub(crate) mod loss;

use std::ops::Range;

use rollgrid_common::spec::Files;
use rollgrid_common::{ActionSpace, Control, Error, Purpose, Result, Shared, Stream, text};
use rollgrid_envs::{Env, Episode};
use rollgrid_nn::{GradientStep, UpdateOp};
use serde::{Deserialize, Serialize};

use crate::demonstrations::{DEMONSTRATIONS, Demonstrations};
use crate::jobs::{Jobs, TrialSetup};
use crate::learner::{
    self, EpochBatch, Learner, LearnerSettings, LearnerState, Loss, ONLY_LOSS, Phase, PlanProgress, UpdatePlan,
};
use crate::limits::{MAX_NUMBERS, check_size};
use crate::normaliser::Normalisers;
use crate::policy::{Actor, Policy};

/// The episodes of round r are those of an environment with this index plus r, which no algorithm has.
const FIRST_ENV_INDEX: u64 = 1 << 32;
const MAX_GRAD_NORM: f32 = 10.0;

/// The parts of an imitation that never change.
pub(crate) struct Imitation {
    settings: Demonstrations,
    setup: TrialSetup,
    learner: Learner,
    /// This ends each round's update. It brings any target networks up to date.
    final_op: Option<UpdateOp>,
}

/// The parts of an algorithm's state that imitation changes.
pub(crate) struct Student<'a> {
    pub weights: &'a mut Shared<Vec<f32>>,
    /// There are none unless observations are normalised.
    pub normalisers: Option<&'a mut Normalisers>,
}

/// Everything that an unfinished imitation needs to go on.
#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    /// This counts the rounds that have ended.
    round: u64,
    /// The observations in these samples are raw. Each round's are a blob of their own, which is stored only once.
    samples: Vec<Shared<Vec<f32>>>,
    learner: LearnerState,
    /// This is present from a round's episodes to its end, and no checkpoint falls in between.
    #[serde(skip)]
    update: Option<PlanProgress<EpochBatch>>,
}

/// The input of a job that plays some of a round's episodes.
#[derive(Serialize, Deserialize)]
pub(crate) struct EpisodesJob {
    policy: Policy,
    round: u64,
    episodes: Range<usize>,
}

pub(crate) type Job = Phase<EpisodesJob, learner::Job<EpochBatch>>;
pub(crate) type Output = Phase<Vec<f32>, learner::Output>;

/// How a round has ended.
pub(crate) struct RoundEnd {
    pub mean_loss: f64,
    pub is_last: bool,
}

impl Imitation {
    /// Gives the imitation that the settings ask for, if they ask for one.
    pub fn new(settings: &LearnerSettings, setup: &TrialSetup, loss: impl FnOnce() -> Loss) -> Result<Option<Self>> {
        let Some(demonstrations) = settings.demonstrations.clone() else { return Ok(None) };
        if demonstrations.baseline.is_some() == demonstrations.file.is_some() {
            return Err(
                Error::setting(DEMONSTRATIONS, "needs either a `baseline` or a `file`").help("give one of them")
            );
        }
        let learner = Learner::new(&settings.without_shards(), vec![loss()], 1, setup.kernels)?;
        Ok(Some(Self { settings: demonstrations, setup: setup.clone(), learner, final_op: None }))
    }

    /// Makes every round's update end with `op`.
    pub fn ending_with(self, op: UpdateOp) -> Self {
        Self { final_op: Some(op), ..self }
    }

    /// Gives the state before the first round.
    pub fn start(&self, env: &dyn Env, files: &Files, student: Student<'_>) -> Result<State> {
        let mut state = State {
            round: 0,
            samples: Vec::new(),
            learner: self.learner.initial_state(student.weights.to_vec()),
            update: None,
        };
        if let Some(name) = &self.settings.file {
            let read = |bytes: &[u8]| file::read(bytes, &self.setup.spaces);
            let samples = files.read(&format!("{DEMONSTRATIONS}.file"), name, read)?;
            self.add_samples(&mut state, samples, student.normalisers)?;
        }
        match &self.settings.baseline {
            Some(name) if !env.baselines().contains(&name.as_str()) => Err(unknown_baseline(name, env)),
            _ => Ok(state),
        }
    }

    /// Gives the next jobs. A round with a file starts with a job that plays nothing.
    pub fn ask(&self, state: &State, policy: impl FnOnce() -> Policy, parallelism: usize) -> Jobs<Job> {
        if let Some(update) = &state.update {
            return self.learner.ask(&state.learner, update).map(Phase::Learn);
        }
        let policy = policy();
        let count = if self.settings.baseline.is_some() { self.settings.episodes } else { 1 };
        Jobs::split(count, parallelism, |episodes| {
            Phase::Collect(EpisodesJob { policy: policy.clone(), round: state.round, episodes })
        })
    }

    pub fn run(&self, job: Job, env: &dyn Env, control: &Control) -> Result<Output> {
        match job {
            Phase::Collect(job) => self.play(&job, env, control).map(Phase::Collect),
            Phase::Learn(job) => self.learner.run(job, &mut learner::Scratch::default(), control).map(Phase::Learn),
        }
    }

    /// Takes the outputs, in job order. If they end a round, the student gets the new weights.
    pub fn tell(&self, state: &mut State, student: Student<'_>, outputs: Vec<Output>) -> Result<Option<RoundEnd>> {
        let Some(mut update) = state.update.take() else {
            let mut normalisers = student.normalisers;
            self.add_samples(state, Phase::collected(outputs)?.concat(), normalisers.as_deref_mut())?;
            let plan = self.plan_update(state, normalisers.as_deref());
            state.update = Some(self.learner.begin(&mut state.learner, plan));
            return Ok(None);
        };
        self.learner.tell(&mut state.learner, &mut update, Phase::learned(outputs)?)?;
        *student.weights = state.learner.weights.clone();
        state.round += 1;
        let mean_loss = update.log.means(ONLY_LOSS).map_or(f64::NAN, |means| means.totals[0]);
        Ok(Some(RoundEnd { mean_loss, is_last: state.round == self.settings.rounds }))
    }

    fn sample_width(&self) -> usize {
        self.setup.spaces.observation + self.setup.spaces.action.width()
    }

    /// Plays a job's episodes one after another. Gives each step's observation with the baseline's action.
    fn play(&self, job: &EpisodesJob, env: &dyn Env, control: &Control) -> Result<Vec<f32>> {
        let Some(baseline) = &self.settings.baseline else { return Ok(Vec::new()) };
        let Policy { spaces, scaler, model, design } = &job.policy;
        let mut actor = Actor::new(spaces, scaler, model, self.setup.kernels);
        let mut samples = Vec::new();
        for index in job.episodes.clone() {
            let start = env.start(Episode::training(self.setup.seed, FIRST_ENV_INDEX + job.round, index as u64))?;
            let mut envs = env.restore(&[start])?;
            envs.redesign(design)?;
            envs.consult_baseline(baseline, &mut |_, observation, action| {
                if matches!(spaces.action, ActionSpace::Discrete(count) if !(0.0..count as f32).contains(&action[0])) {
                    let fault = format!("is `{baseline}`, which takes an action that no policy has");
                    return Err(Error::setting(&format!("{DEMONSTRATIONS}.baseline"), fault).help("choose another"));
                }
                samples.extend_from_slice(observation);
                samples.extend_from_slice(action);
                if job.round > 0 {
                    actor.act(observation, action);
                }
                check_sample_count(samples.len())?;
                control.pulse()
            })?;
        }
        Ok(samples)
    }

    /// Keeps new samples, whose actions are still on the environment's scale.
    fn add_samples(
        &self,
        state: &mut State,
        mut samples: Vec<f32>,
        normalisers: Option<&mut Normalisers>,
    ) -> Result<()> {
        let spaces = &self.setup.spaces;
        for sample in samples.chunks_exact_mut(self.sample_width()) {
            spaces.action.unscale(&mut sample[spaces.observation..]);
        }
        if let Some(normalisers) = normalisers {
            normalisers.add_observations(self.setup.kernels, &samples, self.sample_width());
        }
        if !samples.is_empty() {
            state.samples.push(Shared::new(samples));
        }
        // A sample takes a row, and a place in the order of each epoch.
        let count = state.samples.iter().map(|part| part.len()).sum::<usize>() / self.sample_width();
        check_sample_count(count * (self.sample_width() + self.settings.epochs))
    }

    /// Plans a round's epochs. The learning rate falls in a straight line over all rounds.
    fn plan_update(&self, state: &State, normalisers: Option<&Normalisers>) -> UpdatePlan<EpochBatch> {
        let settings = &self.settings;
        let mut rows: Vec<f32> = state.samples.iter().flat_map(|part| part.iter().copied()).collect();
        if let Some(normalisers) = normalisers {
            normalisers.scaler().apply(&mut rows, self.sample_width());
        }
        let mut stream = Stream::new(self.setup.seed, Purpose::Imitation, state.round, 0);
        let batch = EpochBatch::shuffled(rows, self.sample_width(), settings.epochs, &mut stream);
        let position_count = (batch.row_count() * settings.epochs) as f64;
        let mut ops = Vec::new();
        for minibatch in batch.minibatches(settings.minibatch) {
            let rounds_done = state.round as f64 + minibatch.start as f64 / position_count;
            ops.push(UpdateOp::GradientStep(GradientStep {
                loss_index: ONLY_LOSS,
                minibatch,
                scalars: Vec::new(),
                learning_rate: settings.learning_rate * (1.0 - rounds_done / settings.rounds as f64),
                max_grad_norm: MAX_GRAD_NORM,
            }));
        }
        ops.extend(self.final_op.clone());
        UpdatePlan { batch, ops }
    }
}

fn check_sample_count(numbers: usize) -> Result<()> {
    check_size(DEMONSTRATIONS, "numbers to imitate", numbers as u64, MAX_NUMBERS)
        .map_err(|error| error.help("give it fewer `episodes`, `rounds` or `epochs`, or a shorter file"))
}

fn unknown_baseline(name: &str, env: &dyn Env) -> Error {
    let baselines = env.baselines();
    let help = if baselines.is_empty() {
        "this environment has no baselines, so give a `file` of demonstrations".to_owned()
    } else {
        text::suggest(name, baselines)
    };
    Error::setting(&format!("{DEMONSTRATIONS}.baseline"), format!("cannot be {name:?}")).help(help)
}
