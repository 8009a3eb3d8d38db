//! Reads a sweep's trials a configuration at a time, as the planner and the schedulers do.

use rollgrid_common::sweep::Sweep;

use crate::scale::Score;
use crate::trials::{Member, Standing, Step, Trials};

/// This holds the numbers of one configuration's trials.
#[derive(Default)]
pub(crate) struct Configuration {
    /// The configuration began with these trials, and only they decide whether it goes on.
    pub initial: Vec<u32>,
    /// These came when the sweep was extended with more seeds.
    pub added: Vec<u32>,
    /// These train the winner again on fresh seeds.
    pub confirmations: Vec<u32>,
}

/// This says how a group of trials did together in one stage.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum StageResult {
    /// They were pruned before the stage.
    Pruned,
    /// At least one has yet to end the stage.
    Pending,
    /// One failed. The rest would flatter the configuration, so it has no score.
    Failed,
    /// Each has a score.
    Scored(Vec<Score>),
}

/// A scheduler decides this about a configuration after each stage but the last.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Decision {
    Promote,
    Prune,
}

/// This is a sweep's settings and seed, with its trials as they are stored.
#[derive(Clone, Copy)]
pub(crate) struct SweepView<'a> {
    pub sweep: &'a Sweep,
    pub seed: u64,
    pub trials: &'a dyn Trials,
}

impl SweepView<'_> {
    /// Says whether another stage follows `stage`.
    pub fn has_stage_after(&self, stage: usize) -> bool {
        stage + 1 < self.sweep.stages()
    }

    /// Says how the trials of `group` did together in `stage`.
    pub fn stage_result<'a>(&self, group: impl IntoIterator<Item = &'a u32>, stage: usize) -> StageResult {
        let mut scores = Vec::new();
        let mut has_failed = false;
        for &trial in group {
            let member = self.trials.member(trial);
            if let Some(&score) = member.scores.get(stage) {
                scores.push(self.score(trial, score));
                continue;
            }
            if member.stage() < stage && member.is_pruned {
                return StageResult::Pruned;
            }
            match self.trials.standing(trial) {
                Standing::Failed => has_failed = true,
                Standing::Scored(score) if member.stage() == stage => scores.push(self.score(trial, score)),
                _ => return StageResult::Pending,
            }
        }
        if has_failed { StageResult::Failed } else { StageResult::Scored(scores) }
    }

    /// Pairs a value with the task of the trial that reached it.
    pub fn score(&self, trial: u32, value: f64) -> Score {
        Score::new(self.sweep, self.trials.member(trial).point().task.as_deref(), value)
    }

    /// Gives the member that `trial` would be in the next stage, if it has ended `stage` and is waiting there.
    pub fn promoted(&self, trial: u32, stage: usize) -> Option<Member> {
        let member = self.trials.member(trial);
        match self.trials.standing(trial) {
            Standing::Scored(score) if member.stage() == stage => Some(member.promoted(score)),
            _ => None,
        }
    }

    /// Sends those of `group` that have just ended `stage` on to the next one.
    pub fn promote(&self, group: &[u32], stage: usize, steps: &mut Vec<Step>) {
        for &trial in group {
            if let Some(member) = self.promoted(trial, stage) {
                steps.push(Step::Update { trial, member, donor: None });
            }
        }
    }

    /// Prunes those of `group` that are not pruned yet.
    pub fn prune(&self, group: &[u32], steps: &mut Vec<Step>) {
        for &trial in group {
            let member = self.trials.member(trial);
            if !member.is_pruned {
                steps.push(Step::Update { trial, member: Member { is_pruned: true, ..member.clone() }, donor: None });
            }
        }
    }

    /// Gives the decision about `group` after `stage`, if it has been stored for even one of the trials.
    pub fn stored_decision(&self, group: &[u32], stage: usize) -> Option<Decision> {
        for &trial in group {
            let member = self.trials.member(trial);
            if member.stage() > stage {
                return Some(Decision::Promote);
            }
            if member.is_pruned {
                return Some(Decision::Prune);
            }
        }
        None
    }
}
