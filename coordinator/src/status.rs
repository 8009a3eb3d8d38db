//! What users are told of a run. No state is stored as such: it follows from the records and from what is running.

use rollgrid_algorithms::Progress;
use rollgrid_proto::{self as proto, RunStatus, RunSummary, State, SweepStatus, TrialStatus};

use crate::state::{self, Run};
use crate::store::StoredRun;

/// The most trials in one message.
pub(crate) const PAGE: usize = 1000;

/// The status of a run that no coordinator is serving.
pub fn stored_status(run: &StoredRun) -> RunStatus {
    let mut run = Run::new(run.clone(), Vec::new(), 0);
    run.plan();
    run.status(0..run.stored.trials.len(), true)
}

impl state::State {
    /// The status with the given trials.
    pub(crate) fn status(&self, run: &Run, trials: impl Iterator<Item = usize>, is_first: bool) -> RunStatus {
        let mut status = RunStatus {
            slots: self.scheduler.slots() as u32,
            workers: self.links.len() as u32,
            steps_per_second: self.throughput.rates().next_back().map_or(0.0, |(_, rate)| rate),
            ..run.status(trials, is_first)
        };
        for trial in status.trials.iter_mut().filter(|trial| run.live.contains_key(&trial.index)) {
            let device = self.scheduler.waiting_for(&run.stored.trial_id(trial.index as usize));
            trial.waiting_for = device.map(|device| device.to_string());
        }
        status
    }
}

impl Run {
    fn status(&self, trials: impl Iterator<Item = usize>, is_first: bool) -> RunStatus {
        let spec = &self.recipe.spec;
        let sweep = spec.sweep.as_ref().map(|sweep| SweepStatus {
            settings_json: if is_first { serde_json::json!(sweep).to_string() } else { String::new() },
            planned_trials: self.planned_trials(),
        });
        RunStatus {
            id: self.stored.id.to_string(),
            name: spec.name.clone(),
            state: self.state().into(),
            trials: trials.map(|index| self.trial_status(index)).collect(),
            warnings: self.warnings.clone(),
            error: self.steering.error.clone(),
            sweep,
            ..RunStatus::default()
        }
    }

    pub(crate) fn summary(&self) -> RunSummary {
        RunSummary { id: self.stored.id.to_string(), name: self.recipe.spec.name.clone(), state: self.state().into() }
    }

    pub(crate) fn planned_trials(&self) -> u64 {
        self.steering.planner.as_ref().map_or(1, rollgrid_sweep::Planner::planned_trials)
    }

    fn trial_status(&self, index: usize) -> TrialStatus {
        let (record, state) = (&self.stored.trials[index], self.trial_state(index));
        let begun = self.live.get(&(index as u32)).and_then(|live| live.begun.as_ref());
        let progress = begun.map(|begun| &begun.progress).or(record.latest().map(|latest| &latest.progress));
        let Progress { steps, iterations, train_return } = progress.cloned().unwrap_or_default();
        let (member, outcome) = (&record.member, record.outcome().filter(|_| state == State::Succeeded));
        TrialStatus {
            index: index as u32,
            seed: record.seed,
            state: state.into(),
            progress: Some(proto::Progress { steps, iterations, train_return }),
            train_seconds: record.latest().map_or(0.0, |latest| latest.train_seconds),
            metrics: outcome.map(|outcome| outcome.metrics.clone()).unwrap_or_default(),
            policy_sha256: outcome.map(|outcome| outcome.policy_sha256.clone()),
            error: record.failure.clone(),
            stop_reason: outcome.map(|outcome| outcome.stop_reason.clone()),
            waiting_for: None,
            configuration: member.configuration,
            variant: member.point().variant.clone(),
            params_json: serde_json::to_string(&member.point().params).unwrap_or_default(),
            validation: member.scores.iter().copied().chain(record.outcome().and_then(|it| it.validation)).collect(),
            is_confirmation: member.is_confirmation,
        }
    }

    fn trial_state(&self, index: usize) -> State {
        let record = &self.stored.trials[index];
        let is_last = self.recipe.spec.sweep.as_ref().is_none_or(|sweep| record.member.stage() + 1 >= sweep.stages());
        match self.live.get(&(index as u32)) {
            Some(live) if live.begun.is_some() => State::Running,
            Some(_) => State::Queued,
            None if record.failure.is_some() => State::Failed,
            None if record.member.is_pruned => State::Pruned,
            None if record.outcome().is_some() && is_last => State::Succeeded,
            None if self.stored.record.cancelled || self.steering.error.is_some() => State::Cancelled,
            None => State::Queued,
        }
    }

    pub(crate) fn trial_states(&self) -> impl Iterator<Item = State> {
        (0..self.stored.trials.len()).map(|index| self.trial_state(index))
    }

    pub(crate) fn is_active(&self) -> bool {
        !self.live.is_empty() || self.steering.is_busy
    }

    pub(crate) fn state(&self) -> State {
        let (steering, trials) = (&self.steering, &self.stored.trials);
        if self.is_active() {
            let has_results = trials.len() > 1 && trials[0].latest().is_some();
            let has_begun = has_results || self.live.values().any(|live| live.begun.is_some());
            return if has_begun { State::Running } else { State::Queued };
        }
        match steering.is_complete {
            _ if steering.error.is_some() => State::Failed,
            true if steering.failures > 0 => State::Failed,
            true => State::Succeeded,
            false if self.stored.record.cancelled => State::Cancelled,
            false => State::Queued,
        }
    }
}
