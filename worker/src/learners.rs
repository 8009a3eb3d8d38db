//! The learners that stay on this worker's device between their jobs, which any of its threads may run.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rollgrid_algorithms::Runner;
use rollgrid_common::TrialId;
use rollgrid_common::spec::Recipe;

/// This many learners are kept for each slot, which bounds the memory that they take on the device.
const LEARNERS_PER_SLOT: usize = 2;

/// Dropping a learner costs time and nothing else, since its trial can send it again.
pub(crate) struct Learners {
    capacity: usize,
    /// The one that has waited longest comes first.
    idle: Mutex<VecDeque<IdleLearner>>,
}

struct IdleLearner {
    trial: TrialId,
    recipe: Recipe,
    runner: Box<dyn Runner>,
}

impl Learners {
    pub fn new(slots: usize) -> Self {
        Self { capacity: LEARNERS_PER_SLOT * slots, idle: Mutex::default() }
    }

    /// Takes out a trial's latest learner; a trial in shards may have several. One that was made for another recipe is dropped.
    pub fn take(&self, trial: &TrialId, recipe: &Recipe) -> Option<Box<dyn Runner>> {
        let mut idle = self.idle();
        let place = idle.iter().rposition(|learner| learner.trial == *trial)?;
        idle.remove(place).filter(|learner| learner.recipe == *recipe).map(|learner| learner.runner)
    }

    pub fn keep(&self, trial: TrialId, recipe: Recipe, runner: Box<dyn Runner>) {
        let mut idle = self.idle();
        idle.push_back(IdleLearner { trial, recipe, runner });
        let excess = idle.len().saturating_sub(self.capacity);
        idle.drain(..excess);
    }

    /// Drops the learners of the trials that `is_over`.
    pub fn release(&self, is_over: impl Fn(&TrialId) -> bool) {
        self.idle().retain(|learner| !is_over(&learner.trial));
    }

    fn idle(&self) -> MutexGuard<'_, VecDeque<IdleLearner>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
