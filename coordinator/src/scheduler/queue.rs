//! Trials waiting for a stint, and whose turn it is.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use rollgrid_common::{RunId, TrialId};

#[derive(Default)]
struct Share {
    priority: i32,
    waiting: VecDeque<u32>,
    active: usize,
    /// Trials that are saving a checkpoint and will then want a slot again.
    returning: usize,
    /// The number of its latest turn.
    served: u64,
}

/// The highest priority goes first. Within one, the run with the fewest stints in progress does, and equals take turns.
#[derive(Default)]
pub(super) struct Queue {
    runs: BTreeMap<RunId, Share>,
    active: usize,
    turns: u64,
}

impl Queue {
    pub fn waiting(&self) -> usize {
        self.runs.values().map(|share| share.waiting.len()).sum()
    }

    /// A trial that is `continuing` goes first in its run, so that few are half done at any time.
    pub fn push(&mut self, trial: &TrialId, priority: i32, continuing: bool) {
        let share = self.runs.entry(trial.run.clone()).or_default();
        share.priority = priority;
        if continuing { share.waiting.push_front(trial.index) } else { share.waiting.push_back(trial.index) }
    }

    /// The trial whose stint now begins, if `slots` leave room. A slot is kept for each returning trial of a higher
    /// priority, which would otherwise lose its place at every checkpoint.
    pub fn begin(&mut self, slots: usize) -> Option<TrialId> {
        let room = slots.checked_sub(self.active).filter(|&room| room > 0)?;
        let ready = self.runs.iter().filter(|(_, share)| !share.waiting.is_empty());
        let (run, next) = ready.min_by_key(|(_, share)| (Reverse(share.priority), share.active, share.served))?;
        let kept: usize =
            self.runs.values().filter(|share| share.priority > next.priority).map(|share| share.returning).sum();
        let run = (room > kept).then(|| run.clone())?;
        let share = self.runs.get_mut(&run)?;
        self.turns += 1;
        self.active += 1;
        (share.active, share.served) = (share.active + 1, self.turns);
        Some(TrialId { index: share.waiting.pop_front()?, run })
    }

    pub fn end(&mut self, run: &RunId, is_returning: bool) {
        if let Some(share) = self.runs.get_mut(run) {
            share.returning += usize::from(is_returning);
            share.active -= 1;
            self.active -= 1;
        }
    }

    pub fn returned(&mut self, run: &RunId) {
        self.runs.entry(run.clone()).and_modify(|share| share.returning -= 1);
    }

    /// Drops a run's waiting trials.
    pub fn clear(&mut self, run: &RunId) {
        self.runs.entry(run.clone()).and_modify(|share| share.waiting.clear());
    }

    /// Drops all knowledge of a run that has no trials left.
    pub fn forget(&mut self, run: &RunId) {
        self.runs.remove(run);
    }
}
