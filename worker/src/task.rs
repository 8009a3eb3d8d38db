//! What a compute thread is given, and what it hands back.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use rollgrid_algorithms::{Outcome, Progress, Trial};
use rollgrid_blobs::{Inventory, Pointer};
use rollgrid_common::spec::{Files, Recipe};
use rollgrid_common::{Blob, Control, Packet, Slots, Spaces, TrialId};

/// A job or a segment, with all that is needed to run it.
pub(crate) struct Task {
    pub trial: TrialId,
    pub recipe: Recipe,
    /// This is empty for a learner's job.
    pub files: Files,
    pub work: Work,
    /// The span ends when the task is dropped.
    pub span: tracing::Span,
}

pub(crate) enum Work {
    /// A job that plays the environment. `index` is its place in its round.
    Job { job: Packet, index: u32 },
    /// A learner's job, which needs only the environment's spaces.
    LearnerJob { job: Packet, spaces: Spaces },
    /// A segment trains for `length`, and ends with checkpoint number `generation`.
    Segment { start: Start, length: Duration, generation: u64 },
}

/// What a segment begins with.
pub(crate) enum Start {
    /// The trial has no checkpoint yet.
    New,
    /// A checkpoint has been read from the store.
    Cold { checkpoint: Packet, inventory: Inventory },
    /// This worker still has the trial with which it ended the segment before.
    Warm(LiveTrial),
}

/// A trial in memory, just as it was when it gave a checkpoint.
pub(crate) struct LiveTrial {
    pub trial: Box<dyn Trial>,
    pub inventory: Inventory,
    /// The checkpoint's size, from which the trial's own is estimated.
    pub checkpoint_bytes: usize,
}

/// What a task that has succeeded hands back.
pub(crate) enum TaskOutput {
    Job(Packet),
    Segment(Box<SegmentOutput>),
}

/// The checkpoint with which a segment has ended.
pub(crate) struct SegmentOutput {
    pub pointer: Pointer,
    /// The store lacks these blobs of it.
    pub new_blobs: Vec<Blob>,
    pub generation: u64,
    pub summary: SegmentSummary,
    pub recipe: Recipe,
    /// This is absent if the trial has been evaluated, and so has no work left.
    pub live: Option<LiveTrial>,
}

/// How far a segment has brought its trial, and where its time went.
#[derive(Default)]
pub(crate) struct SegmentSummary {
    pub progress: Progress,
    pub rounds: u64,
    /// The time that the rounds took, by how many workers could have shared them.
    pub seconds_by_parallelism: BTreeMap<u32, f64>,
    pub is_trained: bool,
    /// This is present if training has ended, and the trial has been evaluated.
    pub outcome: Option<Outcome>,
}

/// Lets the network thread follow a running task, and stop it.
pub(crate) struct TaskMonitor {
    pub control: Control,
    progress: Mutex<Option<Progress>>,
}

impl TaskMonitor {
    pub fn new(slots: Slots) -> Self {
        Self { control: Control::among(slots), progress: Mutex::default() }
    }

    /// Returns a segment's progress, if it has made any since the last call.
    pub fn take_progress(&self) -> Option<Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    pub fn set_progress(&self, progress: Progress) {
        *self.progress.lock().unwrap_or_else(PoisonError::into_inner) = Some(progress);
    }
}
