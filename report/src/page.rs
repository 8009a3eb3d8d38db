//! The page of one run, which is both its report and its page on the dashboard.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};
use rollgrid_algorithms::{Dispatch, History};
use rollgrid_common::text::{grouped, rounded};
use rollgrid_envs::Reading;
use rollgrid_proto::{State, TrialStatus};

use crate::axis::compact;
use crate::baselines::{BaselineScores, describe_defeat};
use crate::curves::{average_day_section, diagnostics_section, dispatch_section, learning_section};
use crate::effects::effects_section;
use crate::layout::{ROWS, Tile, badge, document, tiles};
use crate::leaderboard::{leaderboard_section, setting_labels};
use crate::pareto::pareto_section;
use crate::results::Results;
use crate::saving::saving_section;
use crate::schedule::schedule_section;
use crate::tasks::tasks_section;
use crate::video::{Video, video_section};

const MAX_CAUSES: usize = 10;

/// What a page shows beside the run's status. The page leaves out whatever is empty here.
#[derive(Default)]
pub struct Extras {
    /// Whether a coordinator is serving the page.
    pub is_live: bool,
    /// These are the histories of [`Results::charted_trials`], by trial index.
    pub histories: BTreeMap<u32, History>,
    pub baselines: Vec<BaselineScores>,
    /// This is one episode, played by the best configuration's first seed and then by each baseline.
    pub dispatch: Dispatch,
    /// These are the readings of the data for each hour of an average day.
    pub average_day: Vec<Vec<Reading>>,
    /// The policy is compared with the baselines by this metric.
    pub merit: &'static str,
    pub videos: Vec<Video>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

/// Renders the page of a run.
pub fn run_page(results: &Results<'_>, extras: &Extras) -> String {
    let status = results.status;
    let verdict = results.verdict();
    let policy_name = match results.best() {
        Some(best) if results.is_sweep() => format!("seed {} of {}", best.trials[0].seed, best.label()),
        _ => "the policy".to_owned(),
    };
    let defeat = results
        .final_score(extras.merit)
        .and_then(|score| describe_defeat(extras.merit, score.value, &extras.baselines));
    let body = html! {
        header {
            p.muted { @if extras.is_live { a href="../" { "rollgrid" } } @else { "rollgrid" } " / " (status.id) }
            h1 { (status.name) " " (badge(status.state())) }
            (tiles(&headlines(results)))
            @for warning in status.error.iter().chain(&status.warnings) { p.warning { (warning) } }
            @for warning in extras.warnings.iter().chain(&defeat) { p.warning { "Warning: " (warning) "." } }
            @if !verdict.is_empty() { p #verdict { (verdict.join(" ")) } }
            @for note in &extras.notes { p.muted { "Note: " (note) "." } }
        }
        @if results.is_sweep() { (leaderboard_section(results)) }
        (pareto_section(results))
        (schedule_section(results))
        @if results.has_tasks() { (tasks_section(results)) } @else { (saving_section(results, &extras.baselines)) }
        (video_section(&extras.videos))
        (average_day_section(&extras.average_day))
        (learning_section(results, &extras.histories))
        (dispatch_section(&extras.dispatch, &policy_name))
        @if !results.has_tasks() { (scores_section(results, &extras.baselines)) }
        @if results.is_sweep() {
            (effects_section(results))
        } @else if let Some(history) = extras.histories.get(&0) {
            (diagnostics_section(history))
        }
        (failures_section(results))
        @if extras.is_live { (trials_section(&status.trials)) }
    };
    let reloads = extras.is_live && !status.state().has_ended();
    document(&status.name, reloads, body)
}

fn headlines(results: &Results<'_>) -> Vec<Tile> {
    let mut tiles = Vec::new();
    if results.is_sweep() {
        tiles.push(Tile::new(grouped(results.configurations.len() as u64), "configurations"));
        for (state, count) in results.status.counts() {
            tiles.push(Tile::new(grouped(count as u64), &format!("trials {}", state.name())));
        }
    }
    let trials = &results.status.trials;
    let steps: u64 = trials.iter().flat_map(|trial| trial.progress).map(|progress| progress.steps).sum();
    let seconds: f64 = trials.iter().map(|trial| trial.train_seconds).sum();
    tiles.push(Tile::new(compact(steps as f64), "steps"));
    tiles.push(Tile::new(format_duration(seconds), "of training"));
    tiles
}

fn format_duration(seconds: f64) -> String {
    if seconds < 7200.0 {
        format!("{} s", rounded((10.0 * seconds).round() / 10.0))
    } else {
        format!("{:.1} h", seconds / 3600.0)
    }
}

/// Keeps at most five decimals, so that a sum which is zero but for rounding errors shows as zero.
fn format_score(score: f64) -> String {
    rounded((score * 1e5).round() / 1e5)
}

/// Lists the trials' metrics: first the one that the sweep ranks by, then the return, then the rest by name.
fn metric_names<'a>(trials: &[&'a TrialStatus], ranked_by: &str) -> Vec<&'a String> {
    let names: BTreeSet<&String> = trials.iter().flat_map(|trial| trial.metrics.keys()).collect();
    let mut names = Vec::from_iter(names);
    names.sort_by_key(|&name| (name != ranked_by, name != "return"));
    names
}

/// Sets the best configuration beside the baselines. It is scored on its fresh seeds, if all of them have succeeded.
fn scores_section(results: &Results<'_>, baselines: &[BaselineScores]) -> Markup {
    let Some(best) = results.best() else { return html! {} };
    let is_confirmed = best.is_confirmed();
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
                thead { tr {
                    th { "Metric" } th.number { "policy" } th.wide {}
                    @for baseline in baselines { th.number { (baseline.name) } }
                } }
                tbody { @for name in metric_names(best.final_trials(), &results.sweep.metric) { tr {
                    @let estimate = results.final_score(name);
                    @let interval = estimate.and_then(|estimate| estimate.interval).filter(|[low, high]| low < high);
                    td { @for part in name.split_inclusive('_') { (part) wbr; } }
                    td.number { @if let Some(estimate) = estimate { (format_score(estimate.value)) } }
                    td.wide { @if let Some([low, high]) = interval {
                        small { (format_score(low)) " to " (format_score(high)) }
                    } }
                    @for baseline in baselines {
                        td.number { @if let Some(&score) = baseline.metrics.get(name) { (format_score(score)) } }
                    }
                } } }
            } }
        }
    }
}

/// Groups the failed trials by cause, the largest group first. Errors that differ only in their numbers are one cause.
fn group_by_cause(trials: &[TrialStatus]) -> Vec<Vec<&TrialStatus>> {
    let mut groups = BTreeMap::<String, Vec<&TrialStatus>>::new();
    for trial in trials {
        if let Some(error) = &trial.error {
            let cause = error.replace(|c: char| c.is_ascii_digit(), "");
            groups.entry(cause).or_default().push(trial);
        }
    }
    let mut groups = Vec::from_iter(groups.into_values());
    groups.sort_by_key(|trials| (Reverse(trials.len()), trials[0].index));
    groups
}

/// Shows one example of each cause of failure.
fn failures_section(results: &Results<'_>) -> Markup {
    let causes = group_by_cause(&results.status.trials);
    html! {
        @if !causes.is_empty() {
            section #failures {
                h2 { "Failures" }
                @for trials in causes.iter().take(MAX_CAUSES) {
                    @let example = trials[0];
                    @let configuration = results.configurations.iter().find(|other| other.number == example.configuration);
                    p {
                        b { (grouped(trials.len() as u64)) @if trials.len() == 1 { " trial: " } @else { " trials, such as " } }
                        "seed " (example.seed) @if let Some(task) = &example.task { " on " (task) }
                        @if let Some(configuration) = configuration.filter(|_| results.is_sweep()) {
                            " of " (configuration.label()) " " (setting_labels(configuration))
                        }
                    }
                    pre { (example.error()) }
                }
                @if causes.len() > MAX_CAUSES { p.muted { "trials.csv has the other " (causes.len() - MAX_CAUSES) " causes." } }
            }
        }
    }
}

/// Lists the running trials, then those that have ended with the latest first, then those that are queued.
fn trials_section(trials: &[TrialStatus]) -> Markup {
    let mut shown: Vec<_> = trials.iter().collect();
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
                        td.wide { "#" (trial.configuration) " " (trial.variant()) " " (trial.task()) }
                        td.number.wide { (trial.seed) }
                        td { (badge(trial.state())) @if let Some(device) = &trial.waiting_for { " waiting for " (device) } }
                        td.number { (compact(progress.steps as f64)) }
                        td.number { (number(progress.train_return)) }
                        td.number.wide { (number(trial.validation.last().copied())) }
                    }
                } }
            } }
            @if trials.len() > ROWS { p.muted { "And " (grouped((trials.len() - ROWS) as u64)) " more." } }
        }
    }
}
