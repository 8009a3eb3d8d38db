//! A run's results as JSON, which `--json` prints and `result.json` holds.

use rollgrid_common::sweep::Statistic;
use rollgrid_proto::TrialStatus;
use rollgrid_sweep::statistics::{self, Estimate};
use serde_json::{Value, json};

use crate::results::{Configuration, Results, RunnerUp, params};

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

/// Adds the fields `NAME`, `NAME_low` and `NAME_high` to a JSON object. Whatever is unknown is null.
fn add_estimate(object: &mut Value, name: &str, estimate: Option<Estimate>) {
    let interval = estimate.and_then(|estimate| estimate.interval);
    object[name] = estimate.map(|estimate| estimate.value).into();
    object[format!("{name}_low")] = interval.map(|[low, _]| low).into();
    object[format!("{name}_high")] = interval.map(|[_, high]| high).into();
}

/// Summarises the scores of several seeds by their count, their mean and their interquartile mean.
fn summary_json(scores: &[f64]) -> Value {
    let mut summary = json!({ "n": scores.len() });
    add_estimate(&mut summary, "mean", statistics::estimate(Statistic::Mean, scores));
    add_estimate(&mut summary, "iqm", statistics::estimate(Statistic::Iqm, scores));
    summary
}

fn runner_up_json(RunnerUp { configuration, comparison }: RunnerUp<'_, '_>) -> Value {
    let mut object = json!({
        "configuration": configuration.number,
        "p_value": comparison.p_value,
        "is_clear": comparison.is_clear(),
    });
    add_estimate(&mut object, "probability", Some(comparison.probability));
    object
}

impl Results<'_> {
    /// The names of these fields are released, and so must not change.
    pub fn to_json(&self) -> Value {
        let status = self.status;
        let mut run = json!({
            "id": status.id,
            "name": status.name,
            "state": status.state().name(),
            "error": status.error,
            "waiting": status.waiting,
            "warnings": status.warnings,
        });
        run["trials"] = status.trials.iter().filter(|trial| !trial.is_confirmation).map(trial_json).collect();
        if self.is_sweep() {
            run["metric"] = self.sweep.metric.clone().into();
            run["configurations"] =
                self.configurations.iter().map(|configuration| self.configuration_json(configuration)).collect();
            run["best"] = self.best().map(|best| self.best_json(best)).into();
        }
        run
    }

    fn configuration_json(&self, configuration: &Configuration<'_>) -> Value {
        let mut object = json!({
            "rank": configuration.rank,
            "configuration": configuration.number,
            "variant": configuration.variant(),
            "params": params(configuration.trials[0]),
            "state": configuration.state.name(),
            "validation": summary_json(&configuration.validation()),
            "evaluation": summary_json(&self.evaluation(&configuration.trials)),
        });
        for name in self.shown_metrics() {
            object["metrics"][name] = self.metric(configuration, name).map(|estimate| estimate.value).into();
        }
        object
    }

    fn best_json(&self, best: &Configuration<'_>) -> Value {
        let mut object = self.configuration_json(best);
        object["confirmation"] = summary_json(&self.evaluation(&best.confirmations));
        object["confirmation"]["trials"] = best.confirmations.iter().copied().map(trial_json).collect();
        object["against_next"] = self.runner_up().map(runner_up_json).into();
        object
    }
}
