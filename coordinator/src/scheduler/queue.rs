//! Trials waiting for a stint, and whose turn it is.

use std::collections::{BTreeMap, VecDeque};

use rollgrid_common::{RunId, TrialId};

#[derive(Default)]
struct Share {
    waiting: VecDeque<u32>,
    active: usize,
    /// The number of its latest turn.
    served: u64,
}

/// Shares stints fairly: the run with the fewest in progress goes next, and equals take turns.
#[derive(Default)]
pub(super) struct Queue {
    runs: BTreeMap<RunId, Share>,
    active: usize,
    turns: u64,
}

impl Queue {
    /// How many stints are in progress.
    pub fn active(&self) -> usize {
        self.active
    }

    /// A trial that is `continuing` goes first in its run, so that few are half done at any time.
    pub fn push(&mut self, trial: &TrialId, continuing: bool) {
        let waiting = &mut self.runs.entry(trial.run.clone()).or_default().waiting;
        if continuing { waiting.push_front(trial.index) } else { waiting.push_back(trial.index) }
    }

    /// The trial whose stint now begins.
    pub fn begin(&mut self) -> Option<TrialId> {
        let ready = self.runs.iter_mut().filter(|(_, share)| !share.waiting.is_empty());
        let (run, share) = ready.min_by_key(|(_, share)| (share.active, share.served))?;
        self.turns += 1;
        self.active += 1;
        (share.active, share.served) = (share.active + 1, self.turns);
        Some(TrialId { run: run.clone(), index: share.waiting.pop_front()? })
    }

    pub fn end(&mut self, run: &RunId) {
        if let Some(share) = self.runs.get_mut(run) {
            share.active -= 1;
            self.active -= 1;
        }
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
