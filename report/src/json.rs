//! A run's results as JSON, which `--json` prints and `result.json` holds.

use rollgrid_common::sweep::Statistic;
use rollgrid_proto::TrialStatus;
use rollgrid_sweep::statistics::{self, Estimate};
use serde_json::{Value, json};

use crate::configuration::{Configuration, params};
use crate::results::{Results, RunnerUp};

fn trial_json(trial: &TrialStatus) -> Value {
    let progress = trial.progress.unwrap_or_default();
    let mut object = json!({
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
    });
    if let Some(task) = &trial.task {
        object["task"] = task.as_str().into();
    }
    object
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
            run["failed_trials"] = self.failed_trials().into();
            run["configurations"] =
                self.configurations.iter().map(|configuration| self.configuration_json(configuration)).collect();
            run["best"] = self.best().map(|best| self.best_json(best)).into();
            if !self.sweep.objectives().is_empty() {
                self.add_objectives(&mut run);
            }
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
            "validation": summary_json(&configuration.validation),
            "evaluation": summary_json(&self.evaluation(&configuration.trials)),
        });
        for name in self.shown_metrics() {
            object["metrics"][name] = self.metric(configuration, name).map(|estimate| estimate.value).into();
        }
        for task in self.sweep.tasks.keys() {
            object["tasks"][task] = self.task_score(configuration, task).map(|estimate| estimate.value).into();
        }
        object
    }

    /// Gives each ranked configuration its objectives, and the run its Pareto front.
    fn add_objectives(&self, run: &mut Value) {
        let trade_offs = self.trade_offs();
        for trade_off in &trade_offs {
            let Some(rank) = trade_off.configuration.rank else { continue };
            let object = &mut run["configurations"][rank - 1];
            let names = self.sweep.objectives().iter().map(|objective| objective.metric.as_str());
            object["objectives"] = names.zip(trade_off.validation.iter().copied()).collect();
            object["is_pareto_optimal"] = trade_off.is_on_front.into();
        }
        let front = trade_offs.iter().filter(|trade_off| trade_off.is_on_front);
        run["pareto_front"] = front.map(|trade_off| trade_off.configuration.number).collect();
    }

    fn best_json(&self, best: &Configuration<'_>) -> Value {
        let mut object = self.configuration_json(best);
        object["confirmation"] = summary_json(&self.evaluation(&best.confirmations));
        object["confirmation"]["trials"] = best.confirmations.iter().copied().map(trial_json).collect();
        object["against_next"] = self.runner_up().map(runner_up_json).into();
        let schedule = self.schedule(best);
        if !schedule.is_empty() {
            let entries = schedule.iter();
            object["schedule"] = entries
                .map(|it| json!({ "round": it.round, "from_share": it.from_share, "params": it.params }))
                .collect();
        }
        object
    }
}
