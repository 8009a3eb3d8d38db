//! Names for runs, trials, workers and attempts.

use std::fmt;
use std::sync::Arc;

/// A run: its spec's name and a digest of its contents, as in `cartpole-ppo-3fa2b1c09d44`.
pub type RunId = Arc<str>;

/// One trial of a run.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TrialId {
    pub run: RunId,
    pub index: u32,
}

impl fmt::Display for TrialId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.run, self.index)
    }
}

/// One connection of a worker. A worker that reconnects gets a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkerId(pub u64);

/// One try at a job. Numbers are never reused, so a late report is recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AttemptId(pub u64);
