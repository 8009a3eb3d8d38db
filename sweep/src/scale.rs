//! Makes scores comparable across tasks, and sums up those of a configuration.

use rollgrid_common::sweep::{Goal, Statistic, Sweep};

use crate::statistics;

/// This is one trial's score, in the units of its task.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Score {
    /// This is the task's position among the sweep's.
    task: usize,
    value: f64,
}

impl Score {
    pub fn new(sweep: &Sweep, task: Option<&str>, value: f64) -> Self {
        Self { task: sweep.tasks.keys().position(|name| Some(name.as_str()) == task).unwrap_or(0), value }
    }
}

/// The scores of one task that count as 0 and as 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ScoreRange {
    pub worst: f64,
    pub best: f64,
    /// A range that the spec does not give widens to hold the scores that are compared.
    is_given: bool,
}

/// A scale normalises the scores of one metric. In a sweep without tasks, it leaves them as they are.
#[derive(Clone, Debug, PartialEq)]
pub struct Scale {
    goal: Goal,
    statistic: Statistic,
    /// Each task has its range here, once that is known.
    ranges: Vec<Option<ScoreRange>>,
}

impl Scale {
    /// Makes the scale of the metric that the sweep ranks by.
    pub fn new(sweep: &Sweep) -> Self {
        let ranges = sweep.tasks.values().map(|task| match task.score_range.as_deref() {
            Some(&[worst, best]) => Some(ScoreRange { worst, best, is_given: true }),
            _ => None,
        });
        Self { goal: sweep.goal, statistic: sweep.statistic, ranges: ranges.collect() }
    }

    /// Makes the scale of one of the sweep's objectives. The first is the metric that it ranks by.
    pub fn of_objective(sweep: &Sweep, index: usize) -> Self {
        match sweep.objectives().get(index) {
            Some(objective) if index > 0 => {
                Self { goal: objective.goal, statistic: sweep.statistic, ranges: vec![None; sweep.tasks.len()] }
            }
            _ => Self::new(sweep),
        }
    }

    /// Widens the ranges that the spec leaves open, so that they hold `scores`.
    #[must_use]
    pub fn fitted<'a>(mut self, scores: impl IntoIterator<Item = &'a Score>) -> Self {
        for &Score { task, value } in scores {
            let Some(range) = self.ranges.get_mut(task) else { break };
            let range = range.get_or_insert(ScoreRange { worst: value, best: value, is_given: false });
            if !range.is_given && self.goal.orient(value) < self.goal.orient(range.worst) {
                range.worst = value;
            }
            if !range.is_given && self.goal.orient(value) > self.goal.orient(range.best) {
                range.best = value;
            }
        }
        self
    }

    /// Gives the range of the task at this position among the sweep's.
    pub fn range(&self, task: usize) -> Option<ScoreRange> {
        *self.ranges.get(task)?
    }

    /// Says whether more of a normalised score is better, or less.
    pub fn goal(&self) -> Goal {
        if self.ranges.is_empty() { self.goal } else { Goal::Max }
    }

    /// A task on which all trials score the same tells none apart, and gives each a half.
    pub fn normalise(&self, scores: &[Score]) -> Vec<f64> {
        let normalise = |score: &Score| match self.range(score.task) {
            _ if self.ranges.is_empty() => score.value,
            Some(ScoreRange { worst, best, .. }) if worst != best => (score.value - worst) / (best - worst),
            _ => 0.5,
        };
        scores.iter().map(normalise).collect()
    }

    /// Sums up a configuration's scores in one number, of which more is better. There must be at least one.
    pub fn merit(&self, scores: &[Score]) -> f64 {
        self.goal().orient(statistics::summarise(self.statistic, &mut self.normalise(scores)))
    }

    /// Gives the merit of each group of scores, on this scale as fitted to all of them.
    pub fn merits(self, groups: &[&[Score]]) -> Vec<f64> {
        let scale = self.fitted(groups.iter().copied().flatten());
        groups.iter().map(|scores| scale.merit(scores)).collect()
    }
}
