//! A run's trials, gathered into configurations and ranked.

use std::collections::{BTreeMap, BTreeSet};

use rollgrid_common::sweep::{Goal, Statistic, Sweep};
use rollgrid_common::text::rounded;
use rollgrid_proto::{RunStatus, State, TrialStatus};
use rollgrid_sweep::statistics::{self, Comparison, Estimate};
use serde_json::Value;

/// The most configurations in a chart of learning curves, and the most seeds of each.
const CHARTED: (usize, usize) = (6, 20);

pub struct Results<'a> {
    pub status: &'a RunStatus,
    /// For a lone trial, the default.
    pub sweep: Sweep,
    /// The ranked ones, the best first; then those under way, the pruned and the failed.
    pub configurations: Vec<Configuration<'a>>,
}

pub struct Configuration<'a> {
    pub number: u32,
    /// From 1. Only a configuration of which every seed succeeded has one.
    pub rank: Option<usize>,
    pub state: State,
    /// At least one.
    pub trials: Vec<&'a TrialStatus>,
    pub confirmations: Vec<&'a TrialStatus>,
}

/// An estimate with its interval, if it has one.
pub fn show(estimate: Option<Estimate>) -> String {
    match estimate {
        Some(Estimate { value, interval: Some([low, high]) }) => {
            format!("{} ({} to {})", rounded(value), rounded(low), rounded(high))
        }
        Some(Estimate { value, .. }) => rounded(value),
        None => "-".to_owned(),
    }
}

/// A setting's value, briefly.
pub(crate) fn show_value(value: &Value) -> String {
    match value {
        Value::Number(number) if number.is_f64() => rounded(number.as_f64().unwrap_or_default()),
        _ => value.to_string().trim_matches('"').to_owned(),
    }
}

pub(crate) fn params(trial: &TrialStatus) -> BTreeMap<String, Value> {
    serde_json::from_str(&trial.params_json).unwrap_or_default()
}

/// One metric of the evaluation episodes, of those trials that have it.
pub(crate) fn metric(trials: &[&TrialStatus], name: &str) -> Vec<f64> {
    trials.iter().filter_map(|trial| trial.metrics.get(name).copied()).collect()
}

impl Configuration<'_> {
    pub fn variant(&self) -> Option<&str> {
        self.trials[0].variant.as_deref()
    }

    /// Its swept settings, under their keys without the `algorithm.` that most have.
    pub fn settings(&self) -> Vec<(String, String)> {
        let short = |(key, value): (String, Value)| {
            (key.strip_prefix("algorithm.").filter(|&rest| rest != "id").unwrap_or(&key).to_owned(), show_value(&value))
        };
        params(self.trials[0]).into_iter().map(short).collect()
    }

    /// Its number, with its variant.
    pub fn label(&self) -> String {
        format!("#{} {}", self.number, self.variant().unwrap_or_default()).trim_end().to_owned()
    }

    /// The latest stage that any seed has been scored in, counting from 1.
    fn stages(&self) -> usize {
        self.trials.iter().map(|trial| trial.validation.len()).max().unwrap_or(0)
    }

    /// The seeds' scores in that stage. A failed configuration has none.
    pub fn validation(&self) -> Vec<f64> {
        let stage = self.stages().checked_sub(1).filter(|_| self.state != State::Failed);
        self.trials.iter().filter_map(|trial| trial.validation.get(stage?).copied()).collect()
    }
}

impl<'a> Results<'a> {
    pub fn new(status: &'a RunStatus) -> Self {
        let settings = status.sweep.as_ref().and_then(|sweep| serde_json::from_str(&sweep.settings_json).ok());
        let (sweep, mut groups): (Sweep, BTreeMap<u32, [Vec<_>; 2]>) = (settings.unwrap_or_default(), BTreeMap::new());
        for trial in &status.trials {
            groups.entry(trial.configuration).or_default()[usize::from(trial.is_confirmation)].push(trial);
        }
        let precedence = [State::Failed, State::Pruned, State::Running, State::Queued, State::Cancelled];
        let gather = |(number, [trials, confirmations]): (u32, [Vec<&'a TrialStatus>; 2])| {
            let state = precedence.into_iter().find(|&state| trials.iter().any(|trial| trial.state() == state));
            let it =
                Configuration { number, rank: None, state: state.unwrap_or(State::Succeeded), trials, confirmations };
            let mut scores = it.validation();
            let score =
                (!scores.is_empty()).then(|| sweep.goal.orient(statistics::summarise(sweep.statistic, &mut scores)));
            let class = match it.state {
                State::Succeeded => 0,
                State::Pruned if score.is_some() => 2,
                State::Failed => 4,
                _ if score.is_some() || it.state == State::Running => 1,
                _ => 3,
            };
            ((class, std::cmp::Reverse(it.stages())), score.unwrap_or(f64::NEG_INFINITY), it)
        };
        let mut keyed: Vec<_> = groups.into_iter().filter(|(_, [trials, _])| !trials.is_empty()).map(gather).collect();
        keyed.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.total_cmp(&a.1)));
        let rank = |(rank, (.., it)): (usize, (_, f64, Configuration<'a>))| Configuration {
            rank: (it.state == State::Succeeded).then_some(rank),
            ..it
        };
        Self { status, sweep, configurations: (1..).zip(keyed).map(rank).collect() }
    }

    pub fn is_sweep(&self) -> bool {
        self.status.sweep.is_some()
    }

    pub fn best(&self) -> Option<&Configuration<'a>> {
        self.configurations.first().filter(|it| it.rank.is_some())
    }

    /// By the statistic that the sweep ranks by.
    pub fn estimate(&self, scores: &[f64]) -> Option<Estimate> {
        statistics::estimate(self.sweep.statistic, scores)
    }

    /// The sweep's metric on the evaluation episodes, unless a seed failed.
    pub fn evaluation(&self, trials: &[&TrialStatus]) -> Vec<f64> {
        let is_sound = trials.iter().all(|trial| trial.state() != State::Failed);
        if is_sound { metric(trials, &self.sweep.metric) } else { Vec::new() }
    }

    pub fn statistic_name(&self) -> &'static str {
        if self.sweep.statistic == Statistic::Iqm { "interquartile mean" } else { "mean" }
    }

    /// How `first` fares against `second` on the validation episodes, if both rank.
    pub fn compare(&self, first: &Configuration<'_>, second: &Configuration<'_>) -> Option<Comparison> {
        let scores = |it: &Configuration<'_>| -> Option<Vec<f64>> {
            let scores = it.validation().into_iter().map(|score| self.sweep.goal.orient(score));
            it.rank.map(|_| scores.collect()).filter(|scores: &Vec<f64>| !scores.is_empty())
        };
        Some(Comparison::new(&scores(first)?, &scores(second)?))
    }

    /// The second best, and how the best fares against it.
    pub fn runner_up(&self) -> Option<(&Configuration<'a>, Comparison)> {
        let next = self.configurations.get(1)?;
        Some((next, self.compare(self.best()?, next)?))
    }

    /// What the sweep has shown, in sentences.
    pub fn verdict(&self) -> Vec<String> {
        let Some(best) = self.best().filter(|_| self.is_sweep()) else { return Vec::new() };
        let (name, mut sentences) = (best.label(), Vec::new());
        if let Some((next, comparison)) = self.runner_up() {
            let (other, chance) = (next.label(), 100.0 * comparison.probability.value);
            let odds = format!(
                "a seed of it beats a seed of {other} with probability {chance:.0}% (p = {:.3})",
                comparison.p_value
            );
            let leads = if self.status.state().has_ended() { "ranks first" } else { "leads so far" };
            sentences.push(match comparison.is_clear() {
                true => format!("{name} {leads}, and is clearly ahead of the next: {odds}."),
                false if best.trials.len() < 4 => {
                    format!("{name} {leads}, but cannot be told from {other}: that takes at least 4 seeds of each.")
                }
                false => format!("{name} {leads}, but cannot be told from the next: {odds}. More seeds may settle it."),
            });
        }
        let fresh = metric(&best.confirmations, &self.sweep.metric);
        let failed = best.confirmations.iter().filter(|trial| trial.state() == State::Failed).count();
        if failed > 0 {
            sentences.push(format!("It failed on {failed} of {} fresh seeds.", best.confirmations.len()));
        } else if !fresh.is_empty() {
            let (count, score) = (fresh.len(), show(self.estimate(&fresh)));
            let seeds = if count == 1 { "seed" } else { "seeds" };
            sentences.push(format!("On {count} fresh {seeds}, its evaluation {} is {score}.", self.sweep.metric));
        }
        sentences
    }

    /// How the ranking is made.
    pub fn method(&self) -> String {
        let direction = if self.sweep.goal == Goal::Max { "higher" } else { "lower" };
        format!(
            "{} over seeds, with its 95% interval; {direction} validation {} is better",
            self.statistic_name(),
            self.sweep.metric
        )
    }

    /// The first `count` configurations, but with the best of each variant among them if there is room.
    pub fn leaders(&self, count: usize) -> Vec<&Configuration<'a>> {
        let mut variants = BTreeSet::new();
        let mut places: Vec<_> =
            (0..).zip(&self.configurations).map(|(at, it)| (!variants.insert(it.variant()), at)).collect();
        places.sort_unstable();
        let chosen: BTreeSet<usize> = places.into_iter().take(count).map(|(_, at)| at).collect();
        chosen.into_iter().map(|at| &self.configurations[at]).collect()
    }

    pub(crate) fn charted(&self) -> Vec<&Configuration<'a>> {
        let variants = self.sweep.variants.len();
        let mut charted = self.leaders(if variants > 2 { variants.min(CHARTED.0) } else { CHARTED.0 });
        let running = self.configurations.iter().find(|it| it.state == State::Running);
        charted.extend(running.filter(|_| charted.iter().all(|it| it.state != State::Running)));
        charted
    }

    /// The trials whose histories a page draws.
    pub fn charted_trials(&self) -> Vec<u32> {
        self.charted().iter().flat_map(|it| it.trials.iter().take(CHARTED.1)).map(|trial| trial.index).collect()
    }
}
