//! Turns stints into jobs, each with the workers that may run it and the one that best would.

use std::time::Duration;

use rollgrid_common::TrialId;
use rollgrid_common::spec::Device;

use super::{Scheduler, Task};
use crate::scheduler::holders::Lane;
use crate::scheduler::messages::{Action, TrainingStatus, Work, WorkerClass};
use crate::scheduler::placement::StintPlan;
use crate::scheduler::pool::{JobId, Preference, RunningAttempt, StartedJob};
use crate::scheduler::trial::{Phase, SpreadStint};

/// How long a job whose episodes or updates would have to be replayed elsewhere waits for the worker that holds them.
const HOLDER_PATIENCE: Duration = Duration::from_secs(2);

impl<J: Clone, C> Scheduler<J, C> {
    pub(super) fn begin_stint(&mut self, id: TrialId) {
        let trial_count = self.trials.len();
        let Some(trial) = self.trials.get_mut(&id) else { return };
        let workers = self.pool.workers();
        let parallelism = (workers.slots_for(trial.class_with_env(None)) / trial_count).max(1);
        let device = trial.options.device;
        let plan = match trial.plan_stint(parallelism) {
            // The device may be on other workers than those that run the trial's code.
            StintPlan::Packed(length) if workers.slots_for(trial.class_with_env(device)) == 0 => {
                StintPlan::Spread(length)
            }
            plan => plan,
        };
        match plan {
            StintPlan::Spread(length) if trial.status == Some(TrainingStatus::Training) => {
                let stint = SpreadStint { began: self.now, length, parallelism, longest_job: Duration::ZERO };
                trial.phase = Phase::Advancing(stint);
                self.actions.push(Action::Advance { trial: id, outputs: None, parallelism, wrap_up: false });
            }
            // The first state and the evaluation need the environment, which only workers have.
            StintPlan::Spread(_) => self.submit_segment(id, Duration::ZERO, None),
            StintPlan::Packed(length) => self.submit_segment(id, length, device),
        }
    }

    fn submit_segment(&mut self, id: TrialId, length: Duration, device: Option<Device>) {
        let Some(trial) = self.trials.get_mut(&id) else { return };
        let lane = Lane { device, index: 0 };
        self.holders.narrow(&id, device, 1);
        // A holder that is busy may be so for a whole stint, which is not worth waiting for.
        let preference = self.holders.holder(&id, lane).map(|worker| Preference { worker, until: self.now });
        let task = Task { trial: id, lane, work: Work::Segment(length) };
        let job = self.pool.submit(task, trial.class_with_env(device), preference, trial.segment_timeout(length));
        trial.phase = Phase::Packed(job);
    }

    /// Submits the jobs of a round, of which the last `learner_jobs` are the learner's.
    pub(super) fn submit_round(&mut self, id: &TrialId, jobs: Vec<J>, learner_jobs: usize) -> Vec<JobId> {
        let trial = &self.trials[id];
        let device = trial.options.device;
        let env_jobs = jobs.len() - learner_jobs;
        if env_jobs > 0 {
            self.holders.narrow(id, None, env_jobs);
        }
        let mut submitted = Vec::with_capacity(jobs.len());
        for (index, job) in jobs.into_iter().enumerate() {
            let is_learning = index >= env_jobs;
            let class = if is_learning { WorkerClass { device, runs_code: false } } else { trial.class_with_env(None) };
            let lane = Lane { device: class.device, index: if is_learning { index - env_jobs } else { index } };
            // A learner that is not in shards stays on its device.
            let is_costly_to_move =
                if is_learning { device.is_some() && learner_jobs == 1 } else { trial.options.replays_when_moved };
            let preference = self.holders.holder(id, lane).map(|worker| {
                // Waiting for a worker that holds more than it can run at once would leave the others idle for good.
                let is_overloaded = self.holders.lanes_held_by(worker) > self.pool.workers().slots_of(worker, class);
                let is_worth_waiting = is_costly_to_move && !is_overloaded;
                Preference { worker, until: if is_worth_waiting { self.now + HOLDER_PATIENCE } else { self.now } }
            });
            let task = Task { trial: id.clone(), lane, work: Work::Job { job, index, is_learning } };
            submitted.push(self.pool.submit(task, class, preference, trial.job_timeout()));
        }
        submitted
    }

    pub(super) fn start_waiting_jobs(&mut self) {
        for started in self.pool.start_waiting(self.now) {
            self.assign(started);
        }
    }

    pub(super) fn assign(&mut self, started: StartedJob) {
        let task = self.pool.task(started.job);
        let work = match &task.work {
            // Each loss halves a segment, so that it still gets through where workers come and go quickly.
            Work::Segment(length) => Work::Segment(*length / (1 << self.pool.losses(started.job))),
            job => job.clone(),
        };
        let RunningAttempt { worker, attempt } = started.running;
        self.holders.note_visit(&task.trial, worker);
        self.actions.push(Action::Assign { worker, attempt, trial: task.trial.clone(), work });
    }
}
