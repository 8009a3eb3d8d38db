//! What a sweep keeps of each trial, sees of it, and does to it.

use rollgrid_common::sweep::{Point, Sweep};
use serde::{Deserialize, Serialize};

use crate::statistics;

/// A trial's place in its sweep. It is stored with the trial, and is all that a sweep stores.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub configuration: u32,
    /// How many seeds its configuration began with. Only those *founders* steer the sweep; later trials follow.
    pub founders: u32,
    /// Whether it scores a winner again on a fresh seed.
    pub is_confirmation: bool,
    /// Its settings from each of these stages on, in order. Only population-based training has more than one.
    pub course: Vec<(usize, Point)>,
    /// After each stage before its present one.
    pub scores: Vec<f64>,
    pub is_pruned: bool,
}

impl Member {
    pub fn stage(&self) -> usize {
        self.scores.len()
    }

    /// Its settings in its present stage.
    pub fn point(&self) -> &Point {
        static NOTHING: Point = Point { variant: None, params: std::collections::BTreeMap::new() };
        self.course.iter().rfind(|(from, _)| *from <= self.stage()).map_or(&NOTHING, |(_, point)| point)
    }

    pub(crate) fn promoted(&self, score: f64) -> Self {
        Self { scores: [&self.scores[..], &[score]].concat(), ..self.clone() }
    }
}

/// How a trial's present stage has gone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Pending,
    Failed,
    Scored(f64),
}

/// A sweep's trials, by number.
pub trait Trials {
    fn count(&self) -> u32;
    fn seed(&self, trial: u32) -> u64;
    fn member(&self, trial: u32) -> &Member;
    fn standing(&self, trial: u32) -> Standing;
}

#[derive(Clone, Debug)]
pub enum Step {
    /// A new trial, with the next number.
    Create { seed: u64, member: Member },
    /// If its stage is now a later one, it trains on, from the checkpoint of `donor` if there is one.
    Update { trial: u32, member: Member, donor: Option<u32> },
}

/// The trials of one configuration.
#[derive(Default)]
pub(crate) struct Configuration {
    pub founders: Vec<u32>,
    pub followers: Vec<u32>,
    pub confirmations: Vec<u32>,
}

/// How some trials did together in one stage.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    /// They were pruned before it.
    Absent,
    Pending,
    /// One failed. The rest would flatter the configuration, so it has no score.
    Failed,
    /// More is better.
    Scored(f64),
}

/// A sweep's settings with its trials.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub sweep: &'a Sweep,
    pub seed: u64,
    pub trials: &'a dyn Trials,
}

impl View<'_> {
    pub fn verdict<'a>(&self, group: impl IntoIterator<Item = &'a u32>, stage: usize) -> Verdict {
        let (mut scores, mut has_failed) = (Vec::new(), false);
        for &trial in group {
            let member = self.trials.member(trial);
            match (member.scores.get(stage), self.trials.standing(trial)) {
                (Some(&score), _) => scores.push(score),
                _ if member.stage() < stage && member.is_pruned => return Verdict::Absent,
                (_, Standing::Failed) => has_failed = true,
                (_, Standing::Scored(score)) if member.stage() == stage => scores.push(score),
                _ => return Verdict::Pending,
            }
        }
        match has_failed {
            true => Verdict::Failed,
            false => Verdict::Scored(self.sweep.goal.orient(statistics::summarise(self.sweep.statistic, &mut scores))),
        }
    }

    /// Sends those of `group` that have just finished `stage` on to the next one.
    pub fn promote(&self, group: &[u32], stage: usize, steps: &mut Vec<Step>) {
        for &trial in group {
            let member = self.trials.member(trial);
            if let (Standing::Scored(score), true) = (self.trials.standing(trial), member.stage() == stage) {
                steps.push(Step::Update { trial, member: member.promoted(score), donor: None });
            }
        }
    }

    pub fn prune(&self, group: &[u32], steps: &mut Vec<Step>) {
        for &trial in group.iter().filter(|&&trial| !self.trials.member(trial).is_pruned) {
            let member = Member { is_pruned: true, ..self.trials.member(trial).clone() };
            steps.push(Step::Update { trial, member, donor: None });
        }
    }

    /// Whether a decision about `group` after `stage` has been stored, even in part, and if so whether it goes on.
    pub fn stored_decision(&self, group: &[u32], stage: usize) -> Option<bool> {
        let mut members = group.iter().map(|&trial| self.trials.member(trial));
        members.find_map(|member| if member.stage() > stage { Some(true) } else { member.is_pruned.then_some(false) })
    }
}
