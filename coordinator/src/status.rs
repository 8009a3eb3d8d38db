//! The messages that tell users of a run.

use rollgrid_algorithms::Progress;
use rollgrid_common::sweep::Scheduler;
use rollgrid_proto::{self as proto, RunStatus, RunSummary, SweepStatus, TrialStatus};

use crate::state::{Run, State};
use crate::store::StoredRun;
use crate::sweeps;

/// Returns the status of a run that no coordinator is serving.
pub fn stored_status(run: &StoredRun) -> RunStatus {
    let mut run = Run::new(run.clone(), Vec::new(), 0);
    // Only the planner can say whether the run is complete.
    sweeps::plan(&mut run);
    run_status(&run, 0..run.stored.trials.len(), true)
}

/// Returns a run's status with the given trials, and with what is known of the cluster.
pub(crate) fn live_status(
    state: &State,
    run: &Run,
    trials: impl Iterator<Item = usize>,
    with_sweep_settings: bool,
) -> RunStatus {
    let mut status = RunStatus {
        slots: state.scheduler.slots() as u32,
        workers: state.workers.len() as u32,
        steps_per_second: state.throughput.rates().next_back().map_or(0.0, |rate| rate.steps_per_second),
        waiting: reason_for_waiting(state, run),
        ..run_status(run, trials, with_sweep_settings)
    };
    status.warnings.extend(state.chores.warning());
    for trial in status.trials.iter_mut().filter(|trial| run.live.contains_key(&trial.index)) {
        let device = state.scheduler.missing_device(&run.stored.trial_id(trial.index as usize));
        trial.waiting_for = device.map(|device| device.to_string());
    }
    status
}

/// Says what holds up a run's trials, unless they only wait for their turn.
fn reason_for_waiting(state: &State, run: &Run) -> Option<String> {
    if !run.is_active() {
        return None;
    }
    if let Some(cause) = state.stalls.cause(&run.stored.id) {
        return Some(format!("waiting for the store: {cause}"));
    }
    if run.recipe.ships_code() && state.scheduler.slots_for_code() == 0 {
        return Some(
            "waiting for a worker that was started with `--allow-code`, which `env.files` and `env.pickle` need"
                .to_owned(),
        );
    }
    if state.scheduler.slots() == 0 {
        return Some("waiting for a worker".to_owned());
    }
    let first_trial = run.stored.trial_id(*run.live.keys().next()? as usize);
    let device = state.scheduler.missing_device(&first_trial)?;
    Some(format!("waiting for a worker with the device `{device}`"))
}

pub(crate) fn summary(run: &Run) -> RunSummary {
    let name = run.recipe.spec.name.clone();
    RunSummary { id: run.stored.id.to_string(), name, state: run.state().into(), cleanup_error: None }
}

fn run_status(run: &Run, trials: impl Iterator<Item = usize>, with_sweep_settings: bool) -> RunStatus {
    let spec = &run.recipe.spec;
    let sweep = spec.sweep.as_ref().map(|sweep| SweepStatus {
        settings_json: if with_sweep_settings { serde_json::json!(sweep).to_string() } else { String::new() },
        planned_trials: run.planned_trials(),
    });
    RunStatus {
        id: run.stored.id.to_string(),
        name: spec.name.clone(),
        state: run.state().into(),
        trials: trials.map(|index| trial_status(run, index)).collect(),
        warnings: run.warnings.clone(),
        error: run.error.clone(),
        sweep,
        ..RunStatus::default()
    }
}

fn trial_status(run: &Run, index: usize) -> TrialStatus {
    let record = &run.stored.trials[index];
    let member = &record.member;
    let state = run.trial_state(index);
    let reported_progress = run.running_trial(index as u32).map(|running| &running.progress);
    let saved_progress = record.latest().map(|latest| &latest.progress);
    let Progress { steps, iterations, train_return } =
        reported_progress.or(saved_progress).cloned().unwrap_or_default();
    let final_outcome = record.outcome().filter(|_| state == proto::State::Succeeded);
    let latest_score = record.outcome().and_then(|outcome| outcome.validation);
    TrialStatus {
        index: index as u32,
        seed: record.seed,
        state: state.into(),
        progress: Some(proto::Progress { steps, iterations, train_return }),
        train_seconds: record.latest().map_or(0.0, |latest| latest.train_seconds),
        metrics: final_outcome.map(|outcome| outcome.metrics.clone()).unwrap_or_default(),
        policy_sha256: final_outcome.map(|outcome| outcome.policy_sha256.clone()),
        error: record.failure.clone(),
        stop_reason: final_outcome.map(|outcome| outcome.stop_reason.clone()),
        waiting_for: None,
        configuration: member.configuration,
        variant: member.point().variant.clone(),
        params_json: serde_json::to_string(&member.point().params).unwrap_or_default(),
        validation: member.scores.iter().copied().chain(latest_score).collect(),
        is_confirmation: member.is_confirmation,
        task: member.point().task.clone(),
        objectives: final_outcome.map(|outcome| outcome.objectives.clone()).unwrap_or_default(),
        schedule_json: schedule_json(run, index).unwrap_or_default(),
    }
}

/// A configuration's trials share their schedule, which may be long, so only the first carries it.
fn schedule_json(run: &Run, index: usize) -> Option<String> {
    let member = &run.stored.trials[index].member;
    let is_first = index == 0 || run.stored.trials[index - 1].member.configuration != member.configuration;
    if !is_first || run.recipe.spec.sweep.as_ref()?.scheduler != Scheduler::Pbt {
        return None;
    }
    let rounds: Vec<_> = member.course.iter().map(|(stage, point)| (stage, &point.params)).collect();
    serde_json::to_string(&rounds).ok()
}
