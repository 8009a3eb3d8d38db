//! The page of one run.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};
use rollgrid_algorithms::{Dispatch, History};
use rollgrid_common::Metrics;
use rollgrid_common::text::{grouped, rounded};
use rollgrid_proto::{State, TrialStatus};

use crate::chart::compact;
use crate::frame::{badge, frame, tiles};
use crate::results::{Results, metric};
use crate::{ROWS, curves, effects, leaderboard};

const MAX_CAUSES: usize = 10;

/// What a page shows beside the run's status. It leaves out whatever is empty.
#[derive(Default)]
pub struct Extras {
    /// Whether a coordinator is serving it.
    pub is_live: bool,
    /// Of [`Results::charted_trials`].
    pub histories: BTreeMap<u32, History>,
    pub baselines: Vec<(&'static str, Metrics)>,
    /// One episode, under the best configuration's first seed and then under each baseline.
    pub dispatch: Dispatch,
    pub notes: Vec<String>,
}

pub fn run_page(results: &Results<'_>, extras: &Extras) -> String {
    let status = results.status;
    let best = results.best().filter(|_| results.is_sweep());
    let whose =
        best.map_or("the policy".to_owned(), |best| format!("seed {} of {}", best.trials[0].seed, best.label()));
    let body = html! {
        header {
            p.muted { @if extras.is_live { a href="../" { "rollgrid" } } @else { "rollgrid" } " / " (status.id) }
            h1 { (status.name) " " (badge(status.state())) }
            (tiles(headlines(results)))
            @for warning in status.error.iter().chain(&status.warnings) { p.warning { (warning) } }
            @if !results.verdict().is_empty() { p #verdict { (results.verdict().join(" ")) } }
            @for note in &extras.notes { p.muted { "Note: " (note) "." } }
        }
        @if results.is_sweep() { (leaderboard::leaderboard(results)) }
        (curves::learning(results, &extras.histories))
        (curves::dispatch(&extras.dispatch, &whose))
        (scores(results, extras))
        @if results.is_sweep() {
            (effects::effects(results))
        } @else if let Some(history) = extras.histories.get(&0) {
            (curves::diagnostics(history))
        }
        (failures(results))
        @if extras.is_live { (trials(&status.trials)) }
    };
    frame(&status.name, extras.is_live && !status.state().has_ended(), body)
}

fn headlines(results: &Results<'_>) -> Vec<(String, String)> {
    let trials = &results.status.trials;
    let steps: u64 = trials.iter().flat_map(|trial| trial.progress).map(|progress| progress.steps).sum();
    let seconds: f64 = trials.iter().map(|trial| trial.train_seconds).sum();
    let time = if seconds < 7200.0 {
        format!("{} s", rounded((10.0 * seconds).round() / 10.0))
    } else {
        format!("{:.1} h", seconds / 3600.0)
    };
    let mut tiles = Vec::new();
    if results.is_sweep() {
        tiles.push((grouped(results.configurations.len() as u64), "configurations".to_owned()));
        tiles.extend(
            results
                .status
                .counts()
                .into_iter()
                .map(|(state, count)| (grouped(count as u64), format!("trials {}", state.name()))),
        );
    }
    tiles.extend([(compact(steps as f64), "steps".to_owned()), (time, "of training".to_owned())]);
    tiles
}

/// The best configuration beside the baselines, on its fresh seeds if it has been through them.
fn scores(results: &Results<'_>, extras: &Extras) -> Markup {
    let Some(best) = results.best() else { return html! {} };
    let is_confirmed =
        !best.confirmations.is_empty() && best.confirmations.iter().all(|trial| trial.state() == State::Succeeded);
    let trials = if is_confirmed { &best.confirmations } else { &best.trials };
    let names: BTreeSet<&String> = trials.iter().flat_map(|trial| trial.metrics.keys()).collect();
    let mut names = Vec::from_iter(names);
    // What rounding leaves of a sum that should be zero is no figure.
    let score = |value: Option<f64>| value.map(|value| rounded((value * 1e5).round() / 1e5)).unwrap_or_default();
    names.sort_by_key(|&name| (*name != results.sweep.metric, name != "return"));
    html! {
        section #scores {
            h2 { "Scores" }
            p.muted {
                "Means over the evaluation episodes"
                @if results.is_sweep() {
                    "; for " (best.label()) ", the " (results.statistic_name()) " of its " @if is_confirmed { "fresh " } "seeds"
                }
                "."
            }
            .scroll { table {
                thead { tr { th { "Metric" } th.number { "policy" } th.wide {} @for (name, _) in &extras.baselines { th.number { (name) } } } }
                tbody { @for name in names { tr {
                    @let estimate = results.estimate(&metric(trials, name));
                    td { @for part in name.split_inclusive('_') { (part) wbr; } }
                    td.number { (score(estimate.map(|estimate| estimate.value))) }
                    td.wide { @if let Some([low, high]) = estimate.and_then(|it| it.interval).filter(|[low, high]| low < high) {
                        small { (score(Some(low))) " to " (score(Some(high))) }
                    } }
                    @for (_, metrics) in &extras.baselines { td.number { (score(metrics.get(name).copied())) } }
                } } }
            } }
        }
    }
}

/// Causes that differ only in their numbers count as one.
fn failures(results: &Results<'_>) -> Markup {
    let mut causes = BTreeMap::<String, Vec<&TrialStatus>>::new();
    for trial in &results.status.trials {
        trial
            .error
            .iter()
            .for_each(|cause| causes.entry(cause.replace(|c: char| c.is_ascii_digit(), "")).or_default().push(trial));
    }
    let mut causes = Vec::from_iter(causes.into_values());
    causes.sort_by_key(|trials| (std::cmp::Reverse(trials.len()), trials[0].index));
    html! {
        @if !causes.is_empty() {
            section #failures {
                h2 { "Failures" }
                @for trials in causes.iter().take(MAX_CAUSES) {
                    @let example = results.configurations.iter().find(|it| it.number == trials[0].configuration);
                    p {
                        b { (grouped(trials.len() as u64)) @if trials.len() == 1 { " trial: " } @else { " trials, such as " } }
                        "seed " (trials[0].seed)
                        @if let Some(it) = example.filter(|_| results.is_sweep()) { " of " (it.label()) " " (leaderboard::settings(it)) }
                    }
                    pre { (trials[0].error()) }
                }
                @if causes.len() > MAX_CAUSES { p.muted { "trials.csv has the other " (causes.len() - MAX_CAUSES) " causes." } }
            }
        }
    }
}

/// Those that are running, and then the latest to have ended.
fn trials(all: &[TrialStatus]) -> Markup {
    let mut shown: Vec<_> = all.iter().collect();
    shown.sort_by_key(|trial| match trial.state() {
        State::Running => (0, i64::from(trial.index)),
        State::Queued => (2, i64::from(trial.index)),
        _ => (1, -i64::from(trial.index)),
    });
    let number = |value: Option<f64>| value.map(rounded).unwrap_or_default();
    html! {
        section #trials {
            h2 { "Trials" }
            .scroll { table {
                thead { tr {
                    th.number { "Trial" } th.wide { "Configuration" } th.number.wide { "Seed" } th { "State" } th.number { "Steps" }
                    th.number { "Training return" } th.number.wide { "Validation" }
                } }
                tbody { @for trial in shown.iter().take(ROWS) {
                    @let progress = trial.progress.unwrap_or_default();
                    tr {
                        td.number { (trial.index) }
                        td.wide { "#" (trial.configuration) " " (trial.variant()) }
                        td.number.wide { (trial.seed) }
                        td { (badge(trial.state())) @if let Some(device) = &trial.waiting_for { " waiting for " (device) } }
                        td.number { (compact(progress.steps as f64)) }
                        td.number { (number(progress.train_return)) }
                        td.number.wide { (number(trial.validation.last().copied())) }
                    }
                } }
            } }
            @if all.len() > ROWS { p.muted { "And " (grouped((all.len() - ROWS) as u64)) " more." } }
        }
    }
}
