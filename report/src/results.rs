//! A run's trials, grouped into configurations and ranked.

use std::collections::BTreeSet;

use rollgrid_common::sweep::{Statistic, Sweep};
use rollgrid_common::text::rounded;
use rollgrid_proto::{RunStatus, State, TrialStatus};
use rollgrid_sweep::Scale;
use rollgrid_sweep::statistics::{self, Comparison, Estimate};

use crate::configuration::{Configuration, metric_values, scores_of};
use crate::ranking::{self, Ranking};

/// The chart of learning curves shows this many of the leading configurations at most.
const MAX_CHARTED_CONFIGURATIONS: usize = 6;
/// A learning curve is the mean of this many seeds at most.
const MAX_CHARTED_SEEDS: usize = 20;

/// A run's status with its configurations ranked. Every form of output is made from this.
pub struct Results<'a> {
    pub status: &'a RunStatus,
    /// A run that is no sweep has the default settings here.
    pub sweep: Sweep,
    /// The ranked ones come first, from the best down. Those under way, the pruned and the failed follow.
    pub configurations: Vec<Configuration<'a>>,
    /// This normalises the metric that the sweep ranks by, if it has several tasks.
    pub(crate) scale: Scale,
}

/// The second best configuration, and how the best one compares with it.
pub(crate) struct RunnerUp<'r, 'a> {
    pub configuration: &'r Configuration<'a>,
    pub comparison: Comparison,
}

/// Writes an estimate with its interval, if it has one.
pub fn format_estimate(estimate: Option<Estimate>) -> String {
    match estimate {
        Some(Estimate { value, interval: Some([low, high]) }) => {
            format!("{} ({} to {})", rounded(value), rounded(low), rounded(high))
        }
        Some(Estimate { value, .. }) => rounded(value),
        None => "-".to_owned(),
    }
}

impl<'a> Results<'a> {
    pub fn new(status: &'a RunStatus) -> Self {
        let settings = status.sweep.as_ref().and_then(|sweep| serde_json::from_str(&sweep.settings_json).ok());
        let sweep: Sweep = settings.unwrap_or_default();
        let Ranking { configurations, scale } = ranking::rank(status, &sweep);
        Self { status, sweep, configurations, scale }
    }

    /// Says whether the sweep has several tasks, so that its scores are normalised.
    pub fn has_tasks(&self) -> bool {
        !self.sweep.tasks.is_empty()
    }

    /// Names the score that the sweep ranks by.
    pub(crate) fn score_name(&self) -> String {
        format!("{}{}", if self.has_tasks() { "normalised " } else { "" }, self.sweep.metric)
    }

    /// Counts the trials that have failed, leaving out those that confirm the winner.
    pub(crate) fn failed_trials(&self) -> usize {
        self.status.trials.iter().filter(|trial| trial.state() == State::Failed && !trial.is_confirmation).count()
    }

    /// Says whether configurations are ranked although each has a failed trial.
    pub(crate) fn ranks_survivors(&self) -> bool {
        self.best().is_some_and(|best| best.state == State::Failed)
    }

    pub fn is_sweep(&self) -> bool {
        self.status.sweep.is_some()
    }

    /// Gives the configuration of rank 1, if any has a rank yet.
    pub fn best(&self) -> Option<&Configuration<'a>> {
        self.configurations.first().filter(|first| first.rank.is_some())
    }

    /// Summarises the scores of several seeds by the statistic that the sweep ranks by.
    pub fn estimate(&self, scores: &[f64]) -> Option<Estimate> {
        statistics::estimate(self.sweep.statistic, scores)
    }

    /// Gives the trials' normalised scores on the evaluation episodes. If any has failed there are none, unless the
    /// sweep ranks by survivors.
    pub fn evaluation(&self, trials: &[&TrialStatus]) -> Vec<f64> {
        if trials.iter().any(|trial| trial.state() == State::Failed) && !self.ranks_survivors() {
            return Vec::new();
        }
        self.scale.normalise(&scores_of(&self.sweep, trials, |trial| trial.metrics.get(&self.sweep.metric).copied()))
    }

    /// Gives the names of the further metrics that a leaderboard shows.
    pub fn shown_metrics(&self) -> &[String] {
        self.sweep.show.as_deref().unwrap_or_default()
    }

    /// Summarises one metric of a configuration's evaluation episodes over its seeds.
    pub fn metric(&self, configuration: &Configuration<'_>, name: &str) -> Option<Estimate> {
        self.estimate(&metric_values(&configuration.trials, name))
    }

    /// Does the same for the best configuration, over its fresh seeds if it has been confirmed.
    pub fn final_score(&self, name: &str) -> Option<Estimate> {
        self.estimate(&metric_values(self.best()?.final_trials(), name))
    }

    pub(crate) fn statistic_name(&self) -> &'static str {
        match self.sweep.statistic {
            Statistic::Iqm => "interquartile mean",
            Statistic::Mean => "mean",
        }
    }

    /// Compares `first` with `second` on the validation episodes, if both have a rank.
    pub(crate) fn compare(&self, first: &Configuration<'_>, second: &Configuration<'_>) -> Option<Comparison> {
        first.rank.and(second.rank)?;
        let scores_on = |task: &Option<String>| [first, second].map(|it| self.comparable_scores(it, task));
        let mut tasks: Vec<_> = self.sweep.task_names().iter().map(scores_on).collect();
        tasks.retain(|both| both.iter().all(|scores| !scores.is_empty()));
        let tasks: Vec<[&[f64]; 2]> = tasks.iter().map(|[first, second]| [&first[..], &second[..]]).collect();
        (!tasks.is_empty()).then(|| Comparison::by_task(&tasks))
    }

    /// Gives a ranked configuration's validation scores on one task, with signs such that higher is better.
    fn comparable_scores(&self, configuration: &Configuration<'_>, task: &Option<String>) -> Vec<f64> {
        let trials =
            configuration.trials.iter().filter(|trial| trial.task == *task && trial.state() == State::Succeeded);
        trials.filter_map(|trial| Some(self.sweep.goal.orient(*trial.validation.last()?))).collect()
    }

    pub(crate) fn runner_up(&self) -> Option<RunnerUp<'_, 'a>> {
        let configuration = self.configurations.get(1)?;
        let comparison = self.compare(self.best()?, configuration)?;
        Some(RunnerUp { configuration, comparison })
    }

    /// Chooses `count` configurations to show, in the order of the leaderboard. The best of each variant is chosen
    /// first, and the best of the rest fill what room is left.
    pub fn leaders(&self, count: usize) -> Vec<&Configuration<'a>> {
        let mut seen_variants = BTreeSet::new();
        let mut variant_bests = Vec::new();
        let mut others = Vec::new();
        for (index, configuration) in self.configurations.iter().enumerate() {
            if seen_variants.insert(configuration.variant()) {
                variant_bests.push(index);
            } else {
                others.push(index);
            }
        }
        let chosen: BTreeSet<usize> = variant_bests.into_iter().chain(others).take(count).collect();
        chosen.into_iter().map(|index| &self.configurations[index]).collect()
    }

    /// Chooses the configurations that get a learning curve: the leaders, and one that is running if none of them is.
    pub(crate) fn charted(&self) -> Vec<&Configuration<'a>> {
        let count = match self.sweep.variants.len() {
            0..=2 => MAX_CHARTED_CONFIGURATIONS,
            variant_count => variant_count.min(MAX_CHARTED_CONFIGURATIONS),
        };
        let mut charted = self.leaders(count);
        if !charted.iter().any(|leader| leader.state == State::Running) {
            charted.extend(self.configurations.iter().find(|other| other.state == State::Running));
        }
        charted
    }

    /// Lists the indices of the trials whose histories a page draws.
    pub fn charted_trials(&self) -> Vec<u32> {
        let charted = self.charted();
        let count = MAX_CHARTED_SEEDS * self.sweep.tasks.len().max(1);
        let trials = charted.iter().flat_map(|configuration| configuration.trials.iter().take(count));
        trials.map(|trial| trial.index).collect()
    }
}
