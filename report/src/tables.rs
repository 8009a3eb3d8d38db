//! Results for other programs: JSON and CSV.

use std::collections::BTreeSet;

use rollgrid_algorithms::History;
use rollgrid_common::sweep::Statistic;
use rollgrid_proto::TrialStatus;
use rollgrid_sweep::statistics::{self, Estimate};
use serde_json::{Value, json};

use crate::results::{Configuration, Results, params};

const STATISTICS: [(&str, Statistic); 2] = [("mean", Statistic::Mean), ("iqm", Statistic::Iqm)];

fn trial_json(trial: &TrialStatus) -> Value {
    let progress = trial.progress.unwrap_or_default();
    json!({
        "index": trial.index,
        "configuration": trial.configuration,
        "variant": trial.variant,
        "params": params(trial),
        "seed": trial.seed,
        "state": trial.state().name(),
        "steps": progress.steps,
        "iterations": progress.iterations,
        "train_seconds": trial.train_seconds,
        "train_return": progress.train_return,
        "validation": trial.validation.last(),
        "return": trial.metrics.get("return"),
        "metrics": trial.metrics,
        "policy_sha256": trial.policy_sha256,
        "stop_reason": trial.stop_reason,
        "waiting_for": trial.waiting_for,
        "error": trial.error,
    })
}

fn add_estimate(table: &mut Value, name: &str, estimate: Option<Estimate>) {
    let interval = estimate.and_then(|estimate| estimate.interval);
    table[name] = estimate.map(|estimate| estimate.value).into();
    table[format!("{name}_low")] = interval.map(|[low, _]| low).into();
    table[format!("{name}_high")] = interval.map(|[_, high]| high).into();
}

fn summary_json(scores: &[f64]) -> Value {
    let mut summary = json!({ "n": scores.len() });
    STATISTICS.into_iter().for_each(|(name, by)| add_estimate(&mut summary, name, statistics::estimate(by, scores)));
    summary
}

impl Results<'_> {
    pub fn to_json(&self) -> Value {
        let status = self.status;
        let trials: Value = status.trials.iter().filter(|trial| !trial.is_confirmation).map(trial_json).collect();
        let mut all =
            json!({ "id": status.id, "name": status.name, "state": status.state().name(), "error": status.error });
        all["trials"] = trials;
        if self.is_sweep() {
            all["metric"] = self.sweep.metric.clone().into();
            all["configurations"] = self.configurations.iter().map(|it| self.configuration_json(it)).collect();
            all["best"] = self.best().map(|best| self.best_json(best)).into();
        }
        all
    }

    fn configuration_json(&self, it: &Configuration<'_>) -> Value {
        json!({
            "rank": it.rank,
            "configuration": it.number,
            "variant": it.variant(),
            "params": params(it.trials[0]),
            "state": it.state.name(),
            "validation": summary_json(&it.validation()),
            "evaluation": summary_json(&self.evaluation(&it.trials)),
        })
    }

    fn best_json(&self, best: &Configuration<'_>) -> Value {
        let mut all = self.configuration_json(best);
        all["confirmation"] = summary_json(&self.evaluation(&best.confirmations));
        all["confirmation"]["trials"] = best.confirmations.iter().copied().map(trial_json).collect();
        let against = self.runner_up().map(|(next, comparison)| {
            let mut against = json!({ "configuration": next.number, "p_value": comparison.p_value, "is_clear": comparison.is_clear() });
            add_estimate(&mut against, "probability", Some(comparison.probability));
            against
        });
        all["against_next"] = against.into();
        all
    }

    /// `trials.csv` and `configurations.csv`, from what [`Results::to_json`] gave.
    pub fn to_csv(json: &Value) -> [Vec<u8>; 2] {
        ["trials", "configurations"].map(|name| csv(&json["name"], json[name].as_array().map_or(&[], Vec::as_slice)))
    }
}

/// A row for each object. What a table within it holds gets a column of its own, such as `params.algorithm.gamma`.
fn csv(run: &Value, rows: &[Value]) -> Vec<u8> {
    let mut columns = Vec::new();
    for (name, first) in rows.first().and_then(Value::as_object).into_iter().flatten() {
        let mut seen = BTreeSet::new();
        let inner = rows.iter().filter_map(|row| row[name].as_object()).flat_map(|table| table.keys());
        columns.extend(inner.filter(|key| seen.insert(*key)).map(|key| (name, Some(key))));
        columns.extend((!first.is_object()).then_some((name, None)));
    }
    let header = columns.iter().map(|&(name, key)| key.map_or(name.clone(), |key| format!("{name}.{key}")));
    let lines = rows.iter().map(|row| {
        let values = columns.iter().map(|&(name, key)| key.map_or(&row[name], |key| &row[name][key]));
        [run].into_iter().chain(values).map(cell).collect()
    });
    write([["run".to_owned()].into_iter().chain(header).collect()].into_iter().chain(lines))
}

/// A spreadsheet would take text that starts like a formula for one, so an apostrophe goes before it.
fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => format!("'{text}"),
        Value::String(text) => text.clone(),
        _ => value.to_string(),
    }
}

fn write(rows: impl Iterator<Item = Vec<String>>) -> Vec<u8> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.for_each(|row| writer.write_record(row).expect("rows of equal length can be written to memory"));
    writer.into_inner().expect("memory needs no flush")
}

/// A trial's diagnostics by iteration.
pub fn history_csv(history: &History) -> Vec<u8> {
    let header = ["iteration", "steps"].map(String::from).into_iter().chain(history.names().iter().cloned());
    let lines = history.rows().iter().map(|row| {
        let values = row.values.iter().map(|value| if value.is_finite() { value.to_string() } else { String::new() });
        [row.iteration, row.steps].map(|count| count.to_string()).into_iter().chain(values).collect()
    });
    write([header.collect()].into_iter().chain(lines))
}
