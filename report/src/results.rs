//! A run's trials, grouped into configurations and ranked.

use std::collections::{BTreeMap, BTreeSet};

use rollgrid_common::sweep::{Goal, Statistic, Sweep};
use rollgrid_common::text::rounded;
use rollgrid_proto::{RunStatus, State, TrialStatus};
use rollgrid_sweep::statistics::{self, Comparison, Estimate};
use serde_json::Value;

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
}

/// One choice of the swept settings, with its trials.
pub struct Configuration<'a> {
    pub number: u32,
    /// Ranks count from 1. Only a configuration of which every seed succeeded has one.
    pub rank: Option<usize>,
    pub state: State,
    /// There is one trial for each seed, and always at least one.
    pub trials: Vec<&'a TrialStatus>,
    /// These trials score a sweep's winner again, on fresh seeds.
    pub confirmations: Vec<&'a TrialStatus>,
}

/// One of a configuration's swept settings, as it is shown to people.
pub struct SweptSetting {
    pub key: String,
    pub value: String,
}

/// The second best configuration, and how the best one compares with it.
pub(crate) struct RunnerUp<'r, 'a> {
    pub configuration: &'r Configuration<'a>,
    pub comparison: Comparison,
}

/// The groups of a leaderboard, from its top to its bottom.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Tier {
    Succeeded,
    UnderWay,
    Pruned,
    Unscored,
    Failed,
}

/// A configuration with what decides its place: first its tier, then how far it has trained, then its score.
struct Standing<'a> {
    configuration: Configuration<'a>,
    tier: Tier,
    scored_stages: usize,
    /// Higher is better here, whatever the sweep's goal.
    score: f64,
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

/// Writes a setting's value briefly.
pub(crate) fn format_value(value: &Value) -> String {
    match value {
        Value::Number(number) if number.is_f64() => rounded(number.as_f64().unwrap_or_default()),
        _ => value.to_string().trim_matches('"').to_owned(),
    }
}

/// Gives a trial's swept settings, by dotted key.
pub fn params(trial: &TrialStatus) -> BTreeMap<String, Value> {
    serde_json::from_str(&trial.params_json).unwrap_or_default()
}

/// Collects one metric of the evaluation episodes from those trials that have it.
fn metric_values(trials: &[&TrialStatus], name: &str) -> Vec<f64> {
    trials.iter().filter_map(|trial| trial.metrics.get(name).copied()).collect()
}

impl<'a> Configuration<'a> {
    /// Makes an unranked configuration of the trials that share its number, unless all of them are confirmations.
    fn new(number: u32, all_trials: Vec<&'a TrialStatus>) -> Option<Self> {
        let (confirmations, trials): (Vec<_>, Vec<_>) = all_trials.into_iter().partition(|trial| trial.is_confirmation);
        if trials.is_empty() {
            return None;
        }
        // The configuration is in the first of these states that any of its trials is in.
        let precedence = [State::Failed, State::Pruned, State::Running, State::Queued, State::Cancelled];
        let state = precedence.into_iter().find(|&state| trials.iter().any(|trial| trial.state() == state));
        Some(Self { number, rank: None, state: state.unwrap_or(State::Succeeded), trials, confirmations })
    }

    pub fn variant(&self) -> Option<&str> {
        self.trials[0].variant.as_deref()
    }

    /// Lists its swept settings. Their keys lose the `algorithm.` that most of them start with.
    pub fn settings(&self) -> Vec<SweptSetting> {
        let mut settings = Vec::new();
        for (key, value) in params(self.trials[0]) {
            let short_key = key.strip_prefix("algorithm.").filter(|&rest| rest != "id").unwrap_or(&key);
            settings.push(SweptSetting { key: short_key.to_owned(), value: format_value(&value) });
        }
        settings
    }

    /// Names it by its number and its variant, as in `#3 ppo`.
    pub fn label(&self) -> String {
        format!("#{} {}", self.number, self.variant().unwrap_or_default()).trim_end().to_owned()
    }

    /// Tells whether it has been scored again on fresh seeds, and all of those succeeded.
    pub(crate) fn is_confirmed(&self) -> bool {
        !self.confirmations.is_empty() && self.confirmations.iter().all(|trial| trial.state() == State::Succeeded)
    }

    /// Gives its fresh seeds if it is confirmed, since those had no part in its being chosen, and otherwise its own.
    pub(crate) fn final_trials(&self) -> &[&'a TrialStatus] {
        if self.is_confirmed() { &self.confirmations } else { &self.trials }
    }

    /// Counts the stages that its furthest seed has been scored in.
    fn scored_stages(&self) -> usize {
        self.trials.iter().map(|trial| trial.validation.len()).max().unwrap_or(0)
    }

    /// Gives its seeds' validation scores in the latest stage that any has reached. A failed configuration has none.
    pub fn validation(&self) -> Vec<f64> {
        match self.scored_stages().checked_sub(1) {
            Some(stage) if self.state != State::Failed => {
                self.trials.iter().filter_map(|trial| trial.validation.get(stage).copied()).collect()
            }
            _ => Vec::new(),
        }
    }
}

impl<'a> Standing<'a> {
    fn new(configuration: Configuration<'a>, sweep: &Sweep) -> Self {
        let mut scores = configuration.validation();
        let is_scored = !scores.is_empty();
        let score = if is_scored {
            sweep.goal.orient(statistics::summarise(sweep.statistic, &mut scores))
        } else {
            f64::NEG_INFINITY
        };
        let tier = match configuration.state {
            State::Succeeded => Tier::Succeeded,
            State::Failed => Tier::Failed,
            State::Pruned if is_scored => Tier::Pruned,
            State::Running => Tier::UnderWay,
            _ if is_scored => Tier::UnderWay,
            _ => Tier::Unscored,
        };
        Self { scored_stages: configuration.scored_stages(), configuration, tier, score }
    }
}

/// Groups trials into configurations, and puts those in the order of the leaderboard.
fn rank_configurations<'a>(trials: &'a [TrialStatus], sweep: &Sweep) -> Vec<Configuration<'a>> {
    let mut groups = BTreeMap::<u32, Vec<&TrialStatus>>::new();
    for trial in trials {
        groups.entry(trial.configuration).or_default().push(trial);
    }
    let unranked = groups.into_iter().filter_map(|(number, trials)| Configuration::new(number, trials));
    let mut standings: Vec<_> = unranked.map(|configuration| Standing::new(configuration, sweep)).collect();
    standings.sort_by(|a, b| {
        a.tier.cmp(&b.tier).then(b.scored_stages.cmp(&a.scored_stages)).then(b.score.total_cmp(&a.score))
    });
    let mut configurations: Vec<_> = standings.into_iter().map(|standing| standing.configuration).collect();
    for (index, configuration) in configurations.iter_mut().enumerate() {
        if configuration.state == State::Succeeded {
            configuration.rank = Some(index + 1);
        }
    }
    configurations
}

impl<'a> Results<'a> {
    pub fn new(status: &'a RunStatus) -> Self {
        let settings = status.sweep.as_ref().and_then(|sweep| serde_json::from_str(&sweep.settings_json).ok());
        let sweep: Sweep = settings.unwrap_or_default();
        let configurations = rank_configurations(&status.trials, &sweep);
        Self { status, sweep, configurations }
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

    /// Gives the trials' scores in the sweep's metric on the evaluation episodes, or none if any of them failed.
    pub fn evaluation(&self, trials: &[&TrialStatus]) -> Vec<f64> {
        let has_failure = trials.iter().any(|trial| trial.state() == State::Failed);
        if has_failure { Vec::new() } else { metric_values(trials, &self.sweep.metric) }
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
        Some(Comparison::new(&self.comparable_scores(first)?, &self.comparable_scores(second)?))
    }

    /// Gives a ranked configuration's validation scores, with signs such that higher is better.
    fn comparable_scores(&self, configuration: &Configuration<'_>) -> Option<Vec<f64>> {
        let scores = configuration.validation();
        if configuration.rank.is_none() || scores.is_empty() {
            return None;
        }
        Some(scores.into_iter().map(|score| self.sweep.goal.orient(score)).collect())
    }

    pub(crate) fn runner_up(&self) -> Option<RunnerUp<'_, 'a>> {
        let configuration = self.configurations.get(1)?;
        let comparison = self.compare(self.best()?, configuration)?;
        Some(RunnerUp { configuration, comparison })
    }

    /// Says in sentences what the sweep has shown.
    pub fn verdict(&self) -> Vec<String> {
        match self.best() {
            Some(best) if self.is_sweep() => {
                self.describe_lead(best).into_iter().chain(self.describe_confirmation(best)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Says whether the best configuration is clearly ahead of the runner-up, if there is one.
    fn describe_lead(&self, best: &Configuration<'_>) -> Option<String> {
        let RunnerUp { configuration, comparison } = self.runner_up()?;
        let name = best.label();
        let other = configuration.label();
        let leads = if self.status.state().has_ended() { "ranks first" } else { "leads so far" };
        let percent = 100.0 * comparison.probability.value;
        let p_value = comparison.p_value;
        let odds = format!("a seed of it beats a seed of {other} with probability {percent:.0}% (p = {p_value:.3})");
        Some(if comparison.is_clear() {
            format!("{name} {leads}, and is clearly ahead of the next: {odds}.")
        } else if best.trials.len() < 4 {
            format!("{name} {leads}, but cannot be told from {other}: that takes at least 4 seeds of each.")
        } else {
            format!("{name} {leads}, but cannot be told from the next: {odds}. More seeds may settle it.")
        })
    }

    /// Says how the best configuration did on fresh seeds, once any of them has ended.
    fn describe_confirmation(&self, best: &Configuration<'_>) -> Option<String> {
        let failed = best.confirmations.iter().filter(|trial| trial.state() == State::Failed).count();
        if failed > 0 {
            return Some(format!("It failed on {failed} of {} fresh seeds.", best.confirmations.len()));
        }
        let scores = metric_values(&best.confirmations, &self.sweep.metric);
        if scores.is_empty() {
            return None;
        }
        let count = scores.len();
        let seeds = if count == 1 { "seed" } else { "seeds" };
        let score = format_estimate(self.estimate(&scores));
        Some(format!("On {count} fresh {seeds}, its evaluation {} is {score}.", self.sweep.metric))
    }

    /// Says how the ranking is made, in words that follow "The".
    pub fn ranking_method(&self) -> String {
        let direction = if self.sweep.goal == Goal::Max { "higher" } else { "lower" };
        format!(
            "{} over seeds, with its 95% interval; {direction} validation {} is better",
            self.statistic_name(),
            self.sweep.metric
        )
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
        let trials = charted.iter().flat_map(|configuration| configuration.trials.iter().take(MAX_CHARTED_SEEDS));
        trials.map(|trial| trial.index).collect()
    }
}
