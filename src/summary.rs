//! A run's status and result, as JSON and as text.

use std::process::ExitCode;

use rollgrid_algorithms::{EPISODES_SCORED, held_out};
use rollgrid_common::Result;
use rollgrid_common::text::{grouped, rounded};
use rollgrid_envs::Split;
use rollgrid_proto::{RunStatus, State, TrialStatus};
use rollgrid_report::{Configuration, Results, format_estimate};
use serde_json::Value;

use crate::commands::context::Context;
use crate::scores::Scores;
use crate::spec_file::SpecFile;
use crate::{console, diagnosis};

const MAX_CONFIGURATIONS: usize = 10;
const MAX_TASKS: usize = 6;
const MAX_FAILURES: usize = 5;

pub fn to_json(status: &RunStatus) -> Value {
    Results::new(status).to_json()
}

/// Describes a run for the terminal: a sweep by its leaderboard, and any other run by its trial.
pub fn to_text(status: &RunStatus) -> String {
    let mut lines = Vec::new();
    if status.sweep.is_some() {
        lines.push(leaderboard(&Results::new(status)));
    } else {
        lines.push(format!("{} {}", status.id, status.state().name()));
        lines.extend(status.trials.iter().map(describe_trial));
    }
    lines.extend(status.waiting.clone());
    lines.join("\n")
}

/// Says how many trials are in each state, as in "3 succeeded, 1 running".
pub fn trial_counts(status: &RunStatus) -> String {
    let counts =
        status.counts().into_iter().map(|(state, count)| format!("{} {}", grouped(count as u64), state.name()));
    counts.collect::<Vec<_>>().join(", ")
}

fn leaderboard(results: &Results<'_>) -> String {
    let count = if results.has_tasks() { "trials" } else { "seeds" };
    let header = ["rank", "configuration", count, "validation", "evaluation"].map(String::from);
    let tasks: Vec<String> = results.sweep.tasks.keys().take(MAX_TASKS).cloned().collect();
    let mut rows = vec![[&header, results.shown_metrics(), &tasks].concat()];
    for configuration in results.leaders(MAX_CONFIGURATIONS) {
        rows.push(leaderboard_row(results, configuration));
    }
    let status = results.status;
    let heading = format!("{} {}; trials: {}", status.id, status.state().name(), trial_counts(status));
    let table = console::table(&rows, 2);
    let verdict: String = results.verdict().iter().map(|sentence| format!("\n{sentence}")).collect();
    let mut text = format!("{heading}\n\n{table}\n\nThe {}.{verdict}", results.ranking_method());
    if let schedule @ [_, ..] = &results.schedule_table()[..] {
        text += &format!("\n\nThe best trained with this schedule:\n{}", console::table(schedule, 0));
    }
    if let front @ [_, _, ..] = &front_table(results)[..] {
        text += &format!("\n\n{}", console::table(front, 1));
    }
    text
}

/// Lists the validation objectives of the configurations on the Pareto front, under a header.
fn front_table(results: &Results<'_>) -> Vec<Vec<String>> {
    let names = results.sweep.objectives().iter().map(|objective| objective.metric.clone());
    let mut rows = vec![["on the front".to_owned()].into_iter().chain(names).collect()];
    for trade_off in results.trade_offs().iter().filter(|trade_off| trade_off.is_on_front).take(MAX_CONFIGURATIONS) {
        let values = trade_off.validation.iter().copied().map(rounded);
        rows.push([describe_configuration(trade_off.configuration)].into_iter().chain(values).collect());
    }
    rows
}

fn describe_configuration(configuration: &Configuration<'_>) -> String {
    let mut description = configuration.label();
    for setting in configuration.settings() {
        description += &format!(" {}={}", setting.key, setting.value);
    }
    description
}

fn leaderboard_row(results: &Results<'_>, configuration: &Configuration<'_>) -> Vec<String> {
    let validation = &configuration.validation;
    let evaluation = results.evaluation(&configuration.trials);
    let mut row = vec![
        configuration.rank.map_or(configuration.state.name(), |rank| rank.to_string()),
        describe_configuration(configuration),
        validation.len().to_string(),
        format_estimate(results.estimate(validation)),
        format_estimate(results.estimate(&evaluation)),
    ];
    let shown = results.shown_metrics().iter().map(|name| results.metric(configuration, name));
    let by_task = results.sweep.tasks.keys().take(MAX_TASKS).map(|task| results.task_score(configuration, task));
    row.extend(
        shown.chain(by_task).map(|estimate| estimate.map_or("-".to_owned(), |estimate| rounded(estimate.value))),
    );
    row
}

fn describe_trial(trial: &TrialStatus) -> String {
    let progress = trial.progress.unwrap_or_default();
    let steps = grouped(progress.steps);
    let iterations = grouped(progress.iterations);
    let mut text = format!("seed {}: {steps} steps in {iterations} iterations", trial.seed);
    if trial.state().has_ended() && trial.train_seconds > 0.0 {
        let rate = grouped((progress.steps as f64 / trial.train_seconds) as u64);
        text += &format!(" and {:.1} s ({rate} steps/s)", trial.train_seconds);
    }
    if let Some(mean) = trial.metrics.get("return") {
        text += &format!(", return {mean:.2}");
    }
    // Using up the budget is the usual end, and needs no mention.
    if let Some(reason) = trial.stop_reason.as_deref().filter(|reason| !["steps", "iterations"].contains(reason)) {
        text += &format!(", ended by {reason}");
    }
    if let Some(hash) = &trial.policy_sha256 {
        text += &format!("\npolicy_sha256 {hash}");
    }
    text
}

/// Names a trial of a sweep, as in "seed 1 of #3 on hopper".
pub fn name_in_sweep(trial: &TrialStatus) -> String {
    let task = trial.task.as_ref().map(|task| format!(" on {task}")).unwrap_or_default();
    format!("seed {} of #{}{task}", trial.seed, trial.configuration)
}

/// Says on standard error why trials failed.
pub fn report_failures(status: &RunStatus) {
    let failed: Vec<_> = status.trials.iter().filter(|trial| trial.error.is_some()).collect();
    for trial in failed.iter().take(MAX_FAILURES) {
        let name = match status.sweep {
            Some(_) => format!("trial {} ({})", trial.index, name_in_sweep(trial)),
            None => "the trial".to_owned(),
        };
        console::report(format_args!("error: {name} failed: {}", trial.error()));
    }
    if failed.len() > MAX_FAILURES {
        let others = failed.len() - MAX_FAILURES;
        console::report(format_args!("error: {others} more trials failed; --json gives every cause"));
    }
    if let Some(error) = &status.error {
        console::report(format_args!("error: {error}"));
    }
}

/// Prints the result that `run` and `submit --wait` end with, and gives their exit code.
pub fn print_result(status: &RunStatus, file: &SpecFile, context: &Context) -> Result<ExitCode> {
    report_failures(status);
    if let Some(count) = status.trials.iter().find_map(|trial| trial.metrics.get(EPISODES_SCORED)) {
        console::report(format_args!(
            "warning: evaluation stopped after {count} episodes, since episodes did not end and `env.max_steps` cut them; \
             set it to the length that an episode should have"
        ));
    }
    let mut diagnoses = Vec::from_iter(diagnosis::no_better_than_random(status, file));
    let only_trial = status.trials.first().filter(|trial| status.sweep.is_none() && trial.state() == State::Succeeded);
    let mut table = None;
    if let Some(trial) = only_trial.filter(|_| !context.json) {
        let starts = held_out(&file.recipe.spec, &*file.env, Split::Evaluation)?;
        let scores = Scores::new(trial.metrics.clone(), &*file.env, &starts)?;
        diagnoses.extend(scores.defeat());
        table = Some(scores.to_text());
    } else {
        diagnoses.extend(diagnosis::loses_to_baseline(status, file, &context.registry)?);
    }
    if context.json {
        let mut result = to_json(status);
        result["warnings"] = [&status.warnings[..], &file.env.warnings(), &diagnoses].concat().into();
        if let notes @ [_, ..] = &file.env.notes()[..] {
            result["notes"] = notes.into();
        }
        console::print_json(&result)?;
    } else {
        console::print(to_text(status))?;
        table.map_or(Ok(()), |table| console::print(format_args!("\n{table}")))?;
    }
    console::warnings(&diagnoses);
    Ok(if status.state() == State::Succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
