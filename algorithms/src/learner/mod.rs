//! The learner, which updates the weights of every gradient algorithm, on any back end and in any number of shards.
//!
//! In each iteration an algorithm makes an [`UpdatePlan`]: a batch of samples, and the operations to apply. With one
//! shard, a single job carries out the whole plan. With more, each gradient step is a round of jobs that compute the
//! gradient of one shard each, and the trial sums their results in order and makes the step itself.
//!
//! A [`Cycle`] puts the learner together with the rollouts that feed it.

mod batch;
mod cycle;
mod loss;
mod phase;
mod resident;

use rollgrid_common::spec::Device;
use rollgrid_common::{Control, Error, Result, Shared};
use rollgrid_nn::{Adam, Backend, Gradient, GradientStep, Kernels, UpdateLog, UpdateOp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::demonstrations::Demonstrations;
use crate::jobs::{Jobs, equal_part, unexpected_output};
pub(crate) use batch::{Batch, EpochBatch, SequenceShape, TableBuffers};
pub(crate) use cycle::{Cycle, Told};
pub(crate) use loss::{Loss, LossDefinition, ONLY_LOSS};
pub(crate) use phase::Phase;
pub(crate) use resident::ResidentState;

const ADAM_EPSILON: f32 = 1e-5;

/// The settings that all gradient algorithms have.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct LearnerSettings {
    /// The parts of a minibatch whose gradients can be computed on different workers.
    #[schemars(range(min = 1, max = 1024))]
    gradient_shards: usize,
    /// Learn through libtorch, on workers that offer this device. Default: on the native kernels, on any worker.
    device: Option<Device>,
    /// What the policy imitates before it learns from rewards. Default: nothing.
    pub demonstrations: Option<Demonstrations>,
}

impl Default for LearnerSettings {
    fn default() -> Self {
        Self { gradient_shards: 1, device: None, demonstrations: None }
    }
}

impl LearnerSettings {
    /// Gives the settings of a learner on the same device that does each plan in one job.
    pub fn without_shards(&self) -> Self {
        Self { device: self.device, ..Self::default() }
    }

    /// After imitation, observations stay normalised as it left them. Any drift would change what the policy has learned.
    pub fn may_move_scaler(&self) -> bool {
        self.demonstrations.is_none()
    }

    /// Says whether an actor that has imitated still waits for its critic, after this many environment steps.
    pub fn is_actor_held(&self, env_steps: u64) -> bool {
        self.demonstrations.as_ref().is_some_and(|demonstrations| env_steps < demonstrations.critic_steps)
    }
}

/// Everything that learning changes.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LearnerState {
    /// All of the algorithm's networks lie in this one vector.
    pub weights: Shared<Vec<f32>>,
    /// Each loss has an optimiser of its own.
    optimisers: Vec<Adam>,
}

/// The learning of one iteration, as plain data.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct UpdatePlan<B> {
    pub batch: B,
    /// At least one of these must be a gradient step.
    pub ops: Vec<UpdateOp>,
}

impl<B> UpdatePlan<B> {
    /// Says roughly how many numbers its operations take in memory.
    fn numbers_in_ops(&self) -> usize {
        let values = |op: &UpdateOp| if let UpdateOp::SetWeights { values, .. } = op { values.len() } else { 0 };
        self.ops.iter().map(|op| size_of::<UpdateOp>() / size_of::<f32>() + values(op)).sum()
    }
}

/// A plan that is being carried out.
pub(crate) struct PlanProgress<B> {
    pub plan: UpdatePlan<B>,
    ops_done: usize,
    pub log: UpdateLog,
}

impl<B> PlanProgress<B> {
    fn new(plan: UpdatePlan<B>) -> Self {
        Self { plan, ops_done: 0, log: UpdateLog::default() }
    }

    /// Takes the log of a job that has carried out the whole plan.
    fn finish(&mut self, log: UpdateLog) {
        self.log = log;
        self.ops_done = self.plan.ops.len();
    }

    fn check_finite(&self) -> Result<()> {
        if self.log.is_finite() {
            return Ok(());
        }
        Err(Error::failure("a loss or its gradient is no longer finite")
            .help("training has diverged: lower the learning rate, or turn the normalisers on"))
    }

    pub fn is_finished(&self) -> bool {
        self.ops_done == self.plan.ops.len()
    }
}

/// The work that a learner gives to a worker.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) enum Job<B: Batch> {
    /// Carries out a whole plan.
    Update { state: LearnerState, plan: UpdatePlan<B> },
    /// Computes the gradient of one shard of a minibatch.
    Gradient { weights: Shared<Vec<f32>>, shard: B, step: GradientStep, minibatch_size: usize },
    /// Works on a learner that stays on its device.
    Resident(resident::Request<B::Delivery>),
}

/// The result of the [`Job`] of the same name.
#[derive(Serialize, Deserialize)]
pub(crate) enum Output {
    Update { state: LearnerState, log: UpdateLog },
    Gradient(Gradient),
    Resident(resident::Answer),
}

/// The working memory that a worker keeps between a learner's jobs.
pub(crate) struct Scratch<B: Batch> {
    /// It is made at first use, since only a worker that is given a learner's job need have its device.
    backend: Option<Box<dyn Backend>>,
    buffers: TableBuffers,
    /// This names the state that the back end holds on its device.
    held: Option<resident::Held<B>>,
}

impl<B: Batch> Default for Scratch<B> {
    fn default() -> Self {
        Self { backend: None, buffers: TableBuffers::default(), held: None }
    }
}

/// Turns update plans into jobs, runs those jobs, and applies their results to a [`LearnerState`].
pub(crate) struct Learner {
    /// [`GradientStep::loss_index`] is an index into these.
    losses: Vec<Loss>,
    shards: usize,
    device: Option<Device>,
    kernels: Kernels,
}

impl Learner {
    /// Fails if a minibatch of `smallest_minibatch` samples would leave a shard empty.
    pub fn new(
        settings: &LearnerSettings,
        losses: Vec<Loss>,
        smallest_minibatch: usize,
        kernels: Kernels,
    ) -> Result<Self> {
        if settings.gradient_shards > smallest_minibatch {
            let fault = format!("is more than the {smallest_minibatch} samples in a minibatch");
            return Err(Error::setting("algorithm.gradient_shards", fault).help("lower it, or raise `minibatch`"));
        }
        Ok(Self { losses, shards: settings.gradient_shards, device: settings.device, kernels })
    }

    pub fn has_device(&self) -> bool {
        self.device.is_some()
    }

    pub fn initial_state(&self, weights: Vec<f32>) -> LearnerState {
        let optimisers = self.losses.iter().map(|loss| Adam::new(loss.program.trained(), ADAM_EPSILON)).collect();
        LearnerState { weights: Shared::new(weights), optimisers }
    }

    /// Begins a plan. [`Learner::ask`] and [`Learner::tell`] then take turns until it is finished.
    pub fn begin<B>(&self, state: &mut LearnerState, plan: UpdatePlan<B>) -> PlanProgress<B> {
        let mut progress = PlanProgress::new(plan);
        if self.shards > 1 {
            self.apply_ready_ops(state, &mut progress, None);
        }
        progress
    }

    /// Gives the next round of jobs of an unfinished plan.
    pub fn ask<B: Batch>(&self, state: &LearnerState, progress: &PlanProgress<B>) -> Jobs<Job<B>> {
        let plan = &progress.plan;
        let jobs = match &plan.ops[progress.ops_done] {
            UpdateOp::GradientStep(step) if self.shards > 1 => {
                (0..self.shards).map(|shard_index| self.shard_job(state, &plan.batch, step, shard_index)).collect()
            }
            _ => vec![Job::Update { state: state.clone(), plan: plan.clone() }],
        };
        Jobs::of_learner(jobs)
    }

    fn shard_job<B: Batch>(&self, state: &LearnerState, batch: &B, step: &GradientStep, shard_index: usize) -> Job<B> {
        let first = step.minibatch.start;
        let minibatch_size = step.minibatch.len();
        let part = equal_part(minibatch_size, self.shards, shard_index);
        Job::Gradient {
            weights: state.weights.clone(),
            shard: batch.slice(first + part.start..first + part.end),
            step: GradientStep { minibatch: 0..part.len(), ..step.clone() },
            minibatch_size,
        }
    }

    pub fn run<B: Batch>(&self, job: Job<B>, scratch: &mut Scratch<B>, control: &Control) -> Result<Output> {
        let backend = match &mut scratch.backend {
            Some(backend) => backend,
            empty => empty.insert(self.new_backend()?),
        };
        match job {
            Job::Update { mut state, plan } => {
                scratch.held = None;
                let table = plan.batch.table(self.kernels, &mut scratch.buffers);
                let log = backend.train(state.weights.make_mut(), &mut state.optimisers, table, &plan.ops, control)?;
                Ok(Output::Update { state, log })
            }
            Job::Gradient { weights, shard, step, minibatch_size } => {
                let table = shard.table(self.kernels, &mut scratch.buffers);
                let gradient = backend.gradient(&weights, table, &step, minibatch_size)?;
                Ok(Output::Gradient(gradient))
            }
            Job::Resident(request) => {
                resident::answer::<B>(request, backend.on_device(), &mut scratch.held, control).map(Output::Resident)
            }
        }
    }

    fn new_backend(&self) -> Result<Box<dyn Backend>> {
        let programs: Vec<_> = self.losses.iter().map(|loss| loss.program.clone()).collect();
        rollgrid_nn::backend(self.device, self.kernels, &programs)
    }

    /// Applies the outputs of a round, which must be in job order. Fails if training has diverged.
    pub fn tell<B>(
        &self,
        state: &mut LearnerState,
        progress: &mut PlanProgress<B>,
        outputs: Vec<Output>,
    ) -> Result<()> {
        match combine(outputs)? {
            Output::Update { state: updated, log } => {
                *state = updated;
                progress.finish(log);
            }
            Output::Gradient(gradient) => self.apply_ready_ops(state, progress, Some(gradient)),
            Output::Resident(_) => return Err(unexpected_output()),
        }
        progress.check_finite()
    }

    /// Applies a sharded plan's next operations, and stops at the first gradient step for which it has no gradient.
    fn apply_ready_ops<B>(
        &self,
        state: &mut LearnerState,
        progress: &mut PlanProgress<B>,
        mut next_gradient: Option<Gradient>,
    ) {
        for op in &progress.plan.ops[progress.ops_done..] {
            let gradient = match op {
                UpdateOp::GradientStep(_) => next_gradient.take(),
                _ => Some(Gradient::default()),
            };
            let Some(mut gradient) = gradient else { return };
            op.apply(self.kernels, state.weights.make_mut(), &mut state.optimisers, &mut gradient, &mut progress.log);
            progress.ops_done += 1;
        }
    }

    /// Gives the diagnostics of each loss in turn, as means over the gradient steps in `log`.
    pub fn diagnostics(&self, log: &UpdateLog) -> Vec<(&'static str, f64)> {
        let losses = self.losses.iter().enumerate();
        losses.flat_map(|(loss_index, loss)| loss.diagnostics(log.means(loss_index))).collect()
    }
}

/// Gives the only output of a round, or the sum of its shards' gradients.
fn combine(outputs: Vec<Output>) -> Result<Output> {
    let mut outputs = outputs.into_iter();
    let mut combined = outputs.next().ok_or_else(unexpected_output)?;
    for output in outputs {
        match (&mut combined, output) {
            (Output::Gradient(sum), Output::Gradient(shard)) => sum.add_shard(shard),
            _ => return Err(unexpected_output()),
        }
    }
    Ok(combined)
}
