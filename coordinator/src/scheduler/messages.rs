//! What goes into the scheduler and what comes out.
//!
//! `J` is a job or its output, and `C` is a checkpoint. The scheduler passes both along without looking inside.

use std::collections::BTreeMap;
use std::time::Duration;

use rollgrid_common::spec::{Device, Placement};
use rollgrid_common::{AttemptId, RunId, TrialId, WorkerId};

/// The settings of a trial's spec that bear on scheduling.
#[derive(Clone, Copy, Debug)]
pub struct TrialOptions {
    pub placement: Placement,
    pub priority: i32,
    /// The device that the learner's jobs need.
    pub device: Option<Device>,
    pub checkpoint_interval: Duration,
    /// Whether code travels with the run. All of a run's trials agree on this.
    pub ships_code: bool,
    /// Whether its episodes must be replayed when they move to another worker, as those in Python must.
    pub replays_when_moved: bool,
}

/// What a worker offers beyond its slots, or what a job needs of a worker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WorkerClass {
    pub device: Option<Device>,
    /// Whether it runs code that travels with a run.
    pub runs_code: bool,
}

/// Why a trial cannot go on as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The trial itself has failed, for this cause.
    Failed(String),
    /// Something that it needs could not be read or stored. That says nothing of the trial, which may be enqueued again.
    Interrupted,
}

/// Says what is left to do after a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrainingStatus {
    Training,
    /// Only the evaluation is left.
    Trained,
    /// Nothing is left.
    Evaluated,
}

/// The checkpoint with which a stint ended, and what the scheduler must know of it.
#[derive(Clone, Debug)]
pub struct StintResult<C> {
    pub checkpoint: C,
    /// The environment steps of the whole trial so far.
    pub steps: u64,
    pub status: TrainingStatus,
}

/// Says where a segment's time went, from which the gain of spreading the trial can be estimated.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    pub rounds: u64,
    /// The time that the rounds took, by how many workers could have shared them.
    pub seconds_by_parallelism: BTreeMap<u32, f64>,
}

impl Profile {
    /// Returns the time that all the rounds took.
    pub fn seconds(&self) -> f64 {
        self.seconds_by_parallelism.values().sum()
    }
}

/// Something that has happened, which the scheduler must be told.
#[derive(Clone, Debug)]
pub enum Event<J, C> {
    /// A trial is ready to be scheduled. `steps` are those of its checkpoint, if it has one.
    Enqueued { trial: TrialId, options: TrialOptions, steps: Option<u64> },
    /// The run's trials are to checkpoint and stop.
    Suspended { run: RunId },
    /// What a trial's attempt was to start from cannot be read.
    Interrupted { trial: TrialId },
    /// A worker has connected.
    Joined { worker: WorkerId, slots: usize, class: WorkerClass },
    /// A worker has shown that it is alive, which any message from it does.
    Heartbeat { worker: WorkerId },
    /// A worker wants no more work, and is to be disconnected once it has reported what it has.
    Draining { worker: WorkerId },
    /// A worker's connection has ended.
    Left { worker: WorkerId },
    /// A worker has finished an attempt. An error is the cause for which the trial fails.
    Reported { worker: WorkerId, attempt: AttemptId, report: Result<Report<J, C>, String> },
    /// This answers [`Action::Advance`].
    Advanced { trial: TrialId, next: Result<Next<J, C>, Fault> },
    /// This answers [`Action::Save`]. A checkpoint that was not stored interrupts its trial.
    Saved { trial: TrialId, is_stored: bool },
    /// Time has passed. This should come a few times a second.
    Tick,
}

/// What a worker returns for a piece of [`Work`].
#[derive(Clone, Debug)]
pub enum Report<J, C> {
    /// This is the output of one job of a spread trial.
    Output(J),
    /// A segment has ended, and with it a packed stint.
    Segment { result: StintResult<C>, profile: Profile },
}

/// What a spread trial wants after it has been advanced.
#[derive(Clone, Debug)]
pub enum Next<J, C> {
    /// It has another round of jobs. The last `learner_jobs` are the learner's, and need the trial's device.
    /// `max_parallelism` is how many there could have been.
    Jobs { jobs: Vec<J>, learner_jobs: usize, max_parallelism: usize },
    /// Its stint has ended.
    Checkpoint(StintResult<C>),
}

/// Something that the scheduler's caller must do.
#[derive(Clone, Debug)]
pub enum Action<J, C> {
    /// Send work to a worker.
    Assign { worker: WorkerId, attempt: AttemptId, trial: TrialId, work: Work<J> },
    /// Tell a worker that an attempt is no longer wanted.
    Abort { worker: WorkerId, attempt: AttemptId },
    /// Ask a worker to end a segment early, with a checkpoint.
    WrapUp { worker: WorkerId, attempt: AttemptId },
    /// Tell a worker that it need keep nothing more of a trial.
    Release { worker: WorkerId, trial: TrialId },
    /// Close the connection of a worker that has drained, once it has finished storing its checkpoints.
    Dismiss { worker: WorkerId },
    /// Close the connection of a worker whose lease has expired.
    Disconnect { worker: WorkerId },
    /// Tell a spread trial its `outputs`, or begin at its latest checkpoint if there are none. Then ask it for jobs, or
    /// for a checkpoint if it is trained, or if `wrap_up` is set and the outputs ended an iteration.
    Advance { trial: TrialId, outputs: Option<Vec<J>>, parallelism: usize, wrap_up: bool },
    /// Store a checkpoint, which is the trial's latest from now on. `seconds` is the time that the stint spent training.
    /// A trial has at most one of these outstanding.
    Save { trial: TrialId, checkpoint: C, seconds: f64 },
    /// The scheduler is done with the trial, and has no action on it outstanding. Without a fault, the trial has
    /// either been evaluated or been suspended.
    Retire { trial: TrialId, fault: Option<Fault> },
}

/// What fills one slot of a worker.
#[derive(Clone, Debug)]
pub enum Work<J> {
    /// Train for this long from the latest checkpoint, and evaluate if that ends the training.
    Segment(Duration),
    /// Run one job of a spread trial. `index` is its place in its round.
    Job { job: J, index: usize, is_learning: bool },
}

/// The supply of one kind of worker, and the demand for it.
pub struct Load {
    pub slots: usize,
    /// How many trials and jobs wait for a slot.
    pub waiting: usize,
    /// How many slots the trials could put to good use.
    pub wanted: usize,
}
