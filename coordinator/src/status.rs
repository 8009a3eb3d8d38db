//! What users are told of a run. No state is stored as such: it follows from the records and from what is running.

use std::collections::BTreeMap;

use rollgrid_algorithms::Progress;
use rollgrid_proto::{self as proto, RunStatus, State, TrialStatus};

use crate::driver::{Live, Run, Scheduler};
use crate::store::{StoredRun, TrialRecord};

/// The status of a run that no coordinator is serving.
pub fn stored_status(run: &StoredRun) -> RunStatus {
    status(run, &BTreeMap::new())
}

impl Run {
    pub(crate) fn status(&self, scheduler: &Scheduler) -> RunStatus {
        let mut status = RunStatus {
            warnings: self.warnings.clone(),
            slots: scheduler.slots() as u32,
            ..status(&self.stored, &self.live)
        };
        for trial in status.trials.iter_mut().filter(|trial| self.live.contains_key(&trial.index)) {
            trial.waiting_for =
                scheduler.waiting_for(&self.stored.trial_id(trial.index as usize)).map(|device| device.to_string());
        }
        status
    }

    pub(crate) fn trial_states(&self) -> impl Iterator<Item = State> {
        trial_states(&self.stored, &self.live)
    }

    pub(crate) fn state(&self) -> State {
        run_state(&self.stored, &self.live)
    }
}

fn status(run: &StoredRun, live: &BTreeMap<u32, Live>) -> RunStatus {
    let trials = (0..).zip(&run.trials).map(|(index, record)| {
        let saved = record.latest().map(|latest| &latest.progress);
        let progress = live.get(&index).and_then(|live| live.progress.as_ref()).or(saved);
        let Progress { steps, iterations, train_return } = progress.cloned().unwrap_or_default();
        let state = trial_state(run, record, live.get(&index));
        let outcome = record.outcome().filter(|_| state == State::Succeeded);
        TrialStatus {
            index,
            seed: record.seed,
            state: state.into(),
            progress: Some(proto::Progress { steps, iterations, train_return }),
            train_seconds: record.latest().map_or(0.0, |latest| latest.train_seconds),
            metrics: outcome.map(|outcome| outcome.metrics.clone()).unwrap_or_default(),
            policy_sha256: outcome.map(|outcome| outcome.policy_sha256.clone()),
            error: record.failure.clone(),
            stop_reason: outcome.map(|outcome| outcome.stop_reason.clone()),
            waiting_for: None,
        }
    });
    let (id, name) = (run.id.to_string(), run.record.recipe.spec.name.clone());
    RunStatus { id, name, state: run_state(run, live).into(), trials: trials.collect(), ..RunStatus::default() }
}

fn trial_state(run: &StoredRun, record: &TrialRecord, live: Option<&Live>) -> State {
    match live {
        Some(live) if live.progress.is_some() => State::Running,
        Some(_) => State::Queued,
        None if record.failure.is_some() => State::Failed,
        None if record.outcome().is_some() => State::Succeeded,
        None if run.record.cancelled => State::Cancelled,
        None => State::Queued,
    }
}

fn trial_states(run: &StoredRun, live: &BTreeMap<u32, Live>) -> impl Iterator<Item = State> {
    (0..).zip(&run.trials).map(move |(index, record)| trial_state(run, record, live.get(&index)))
}

fn run_state(run: &StoredRun, live: &BTreeMap<u32, Live>) -> State {
    let precedence = [State::Running, State::Queued, State::Cancelled, State::Failed];
    precedence
        .into_iter()
        .find(|&state| trial_states(run, live).any(|found| found == state))
        .unwrap_or(State::Succeeded)
}
