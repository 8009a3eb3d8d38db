//! The scheduler's answer to each event. `dispatch` has the part that hands out work.

mod dispatch;

use std::collections::BTreeMap;
use std::time::Duration;

use rollgrid_common::spec::Device;
use rollgrid_common::{AttemptId, RunId, TrialId, WorkerId};

use super::fair_queue::{Capacity, FairQueue};
use super::holders::{Holders, Lane};
use super::messages::{
    Action, Event, Fault, Load, Next, Report, StintResult, TrainingStatus, TrialOptions, Work, WorkerClass,
};
use super::pool::{Pool, RunningAttempt};
use super::trial::{Phase, Round, Save, ScheduledTrial};

/// How long a suspended trial has to reach a checkpoint before its stint is given up.
const SUSPEND_GRACE: Duration = Duration::from_secs(3);
/// A job that has lost its worker this often is taken to be the cause.
pub(super) const MAX_LOSSES: u32 = 10;
/// No stint begins while more checkpoints than this, and two for each slot, wait in memory for a slow store.
const PENDING_SAVES_SLACK: usize = 32;

/// Decides what runs where. It does no I/O and reads no clock, so that it can be tested on a virtual one.
pub struct Scheduler<J, C> {
    /// A worker that is silent for this long is given up.
    lease: Duration,
    /// The time of the event that is being handled.
    now: Duration,
    pool: Pool<Task<J>>,
    /// A trial waits for the scarcer of what it needs, which is its device if it has one.
    queues: BTreeMap<Option<Device>, FairQueue>,
    trials: BTreeMap<TrialId, ScheduledTrial<J, C>>,
    holders: Holders,
    /// Each suspended trial that is still reaching a checkpoint may do so until this time.
    suspend_deadlines: BTreeMap<TrialId, Duration>,
    /// How many checkpoints are on their way to the store.
    pending_saves: usize,
    /// The actions that the present event has led to so far.
    actions: Vec<Action<J, C>>,
}

/// Ties a job in the pool to its trial.
struct Task<J> {
    trial: TrialId,
    lane: Lane,
    work: Work<J>,
}

impl<J: Clone, C> Scheduler<J, C> {
    /// Makes a scheduler that gives a worker up once it has been silent for `lease`.
    pub fn new(lease: Duration) -> Self {
        Self {
            lease,
            now: Duration::ZERO,
            pool: Pool::new(),
            queues: BTreeMap::new(),
            trials: BTreeMap::new(),
            holders: Holders::default(),
            suspend_deadlines: BTreeMap::new(),
            pending_saves: 0,
            actions: Vec::new(),
        }
    }

    /// Returns the slots of all workers.
    pub fn slots(&self) -> usize {
        self.pool.workers().total_slots()
    }

    /// Returns the supply of workers that offer `device`, and the demand for them.
    pub fn load(&self, device: Option<Device>) -> Load {
        Load {
            slots: self.pool.workers().slots_offering(device),
            waiting: self.pool.waiting(device) + self.queues.get(&device).map_or(0, FairQueue::waiting),
            wanted: self.trials.values().map(|trial| trial.useful_slots(device)).sum(),
        }
    }

    /// Returns the slots that can run code that travels with a run.
    pub fn slots_for_code(&self) -> usize {
        self.pool.workers().slots_for(WorkerClass { device: None, runs_code: true })
    }

    /// Returns the device that a trial needs, if no worker offers it.
    pub fn missing_device(&self, trial: &TrialId) -> Option<Device> {
        let device = self.trials.get(trial)?.options.device;
        device.filter(|_| self.pool.workers().slots_offering(device) == 0)
    }

    /// Takes in an event, and returns the actions to carry out, in order. `now` counts from any fixed moment.
    pub fn handle(&mut self, event: Event<J, C>, now: Duration) -> Vec<Action<J, C>> {
        self.now = now;
        match event {
            Event::Enqueued { trial, options, steps } => self.enqueue(trial, options, steps),
            Event::Suspended { run } => self.suspend(&run),
            Event::Interrupted { trial } => self.retire(trial, Some(Fault::Interrupted)),
            Event::Joined { worker, slots, class } => self.pool.add_worker(worker, slots, class, now),
            Event::Heartbeat { worker } => self.pool.record_heartbeat(worker, now),
            Event::Left { worker } => self.remove_lost_worker(worker),
            Event::Draining { worker } => self.drain(worker),
            Event::Reported { worker, attempt, report } => {
                self.on_reported(worker, attempt, report);
                self.dismiss_if_drained(worker);
            }
            Event::Advanced { trial, next } => self.on_advanced(trial, next),
            Event::Saved { trial, is_stored } => self.on_saved(trial, is_stored),
            Event::Tick => self.on_tick(),
        }
        // Jobs that are waiting already go first, or a trial that keeps returning to its worker could starve them.
        self.start_waiting_jobs();
        while let Some(trial) = self.dequeue_trial() {
            self.begin_stint(trial);
        }
        self.start_waiting_jobs();
        std::mem::take(&mut self.actions)
    }

    fn enqueue(&mut self, id: TrialId, options: TrialOptions, steps: Option<u64>) {
        if self.trials.contains_key(&id) {
            return;
        }
        let has_trained = steps.is_some_and(|steps| steps > 0);
        self.queue(options.device).push(&id, &options, has_trained);
        self.trials.insert(id, ScheduledTrial::new(options, steps));
    }

    fn queue(&mut self, device: Option<Device>) -> &mut FairQueue {
        self.queues.entry(device).or_default()
    }

    /// Takes the next trial that may begin a stint, unless the store has fallen too far behind.
    fn dequeue_trial(&mut self) -> Option<TrialId> {
        if self.pending_saves > 2 * self.slots() + PENDING_SAVES_SLACK {
            return None;
        }
        let slots_for_code = self.slots_for_code();
        let workers = self.pool.workers();
        self.queues.iter_mut().find_map(|(&device, queue)| {
            let slots = workers.slots_for(WorkerClass { device, runs_code: false });
            queue.begin_stint(Capacity { slots, slots_for_code })
        })
    }

    fn trials_of(&self, run: &RunId) -> impl Iterator<Item = &TrialId> {
        let first = TrialId { run: run.clone(), index: 0 };
        let last = TrialId { run: run.clone(), index: u32::MAX };
        self.trials.range(first..=last).map(|(id, _)| id)
    }

    fn abort(&mut self, attempts: Vec<RunningAttempt>) {
        for RunningAttempt { worker, attempt } in attempts {
            self.actions.push(Action::Abort { worker, attempt });
        }
    }

    fn on_reported(&mut self, worker: WorkerId, attempt: AttemptId, report: Result<Report<J, C>, String>) {
        let Some(finished) = self.pool.finish(worker, attempt, self.now) else { return };
        self.abort(finished.other_attempts);
        let Task { trial: id, lane, work } = finished.task;
        let Some(trial) = self.trials.get_mut(&id) else { return };
        // A learner without a device shares the lanes of the rollouts, whose episodes stay where they are.
        if lane.device.is_some() || !matches!(work, Work::Job { is_learning: true, .. }) {
            self.holders.set_holder(&id, lane, worker);
        }
        match (report, work, &mut trial.phase) {
            (Ok(Report::Segment { result, profile }), Work::Segment(length), _) => {
                let seconds = profile.seconds();
                trial.record_segment(result.steps, profile, finished.elapsed.saturating_sub(length));
                self.end_stint(id, result, seconds);
            }
            (Ok(Report::Output(output)), Work::Job { index, .. }, Phase::Gathering(round)) => {
                let Some(outputs) = round.add_output(index, output, finished.elapsed) else { return };
                let stint = round.stint;
                trial.phase = Phase::Advancing(stint);
                let wrap_up = self.now >= stint.began + stint.length || self.suspend_deadlines.contains_key(&id);
                let parallelism = stint.parallelism;
                self.actions.push(Action::Advance { trial: id, outputs: Some(outputs), parallelism, wrap_up });
            }
            (Ok(_), ..) => self.fail(id, "a worker answered a job with the wrong kind of result".to_owned()),
            (Err(cause), ..) => self.fail(id, cause),
        }
    }

    fn on_advanced(&mut self, id: TrialId, next: Result<Next<J, C>, Fault>) {
        let Some(trial) = self.trials.get_mut(&id) else { return };
        if let Phase::Retiring { is_advancing, .. } = &mut trial.phase {
            *is_advancing = false;
            return self.finish_retiring(id);
        }
        let Phase::Advancing(stint) = trial.phase else { return };
        match next {
            Ok(Next::Jobs { jobs, learner_jobs, max_parallelism }) => {
                if learner_jobs < jobs.len() {
                    trial.max_parallelism = max_parallelism;
                }
                let round = Round::new(stint, self.submit_round(&id, jobs, learner_jobs));
                self.trials.entry(id).and_modify(|trial| trial.phase = Phase::Gathering(round));
            }
            Ok(Next::Checkpoint(result)) => {
                let seconds = (self.now - stint.began).as_secs_f64();
                trial.record_spread_stint(result.steps, seconds, stint);
                self.end_stint(id, result, seconds);
            }
            Err(fault) => {
                // The round that was asked for has been answered, and has no jobs.
                trial.phase = Phase::Gathering(Round::new(stint, Vec::new()));
                self.retire(id, Some(fault));
            }
        }
    }

    /// Frees the slot of a stint that has reached its checkpoint, and has that stored.
    fn end_stint(&mut self, id: TrialId, result: StintResult<C>, seconds: f64) {
        let Some(trial) = self.trials.get_mut(&id) else { return };
        trial.steps = result.steps;
        trial.status = Some(result.status);
        trial.phase = Phase::Resting;
        trial.next_save = Some(Save { checkpoint: result.checkpoint, seconds });
        let device = trial.options.device;
        self.queue(device).end_stint(&id.run, result.status != TrainingStatus::Evaluated);
        self.pending_saves += 1;
        self.go_on(id);
    }

    fn on_saved(&mut self, id: TrialId, is_stored: bool) {
        let Some(trial) = self.trials.get_mut(&id).filter(|trial| trial.is_saving) else { return };
        trial.is_saving = false;
        self.pending_saves -= 1;
        if is_stored {
            return self.go_on(id);
        }
        // All that came after the lost checkpoint rests on its blobs.
        self.pending_saves -= usize::from(trial.next_save.take().is_some());
        self.retire(id, Some(Fault::Interrupted));
    }

    /// Takes a trial as far as the store allows: it has its next checkpoint stored, and is queued or retired.
    fn go_on(&mut self, id: TrialId) {
        let Some(trial) = self.trials.get_mut(&id) else { return };
        if let Some(Save { checkpoint, seconds }) = trial.next_save.take_if(|_| !trial.is_saving) {
            trial.is_saving = true;
            self.actions.push(Action::Save { trial: id.clone(), checkpoint, seconds });
        }
        let is_over = trial.status == Some(TrainingStatus::Evaluated) || self.suspend_deadlines.contains_key(&id);
        match trial.phase {
            Phase::Retiring { .. } => self.finish_retiring(id),
            Phase::Resting if is_over => self.retire(id, None),
            Phase::Resting if trial.may_go_on() => {
                trial.phase = Phase::Waiting;
                let queue = self.queues.entry(trial.options.device).or_default();
                queue.end_reservation(&id.run);
                queue.push(&id, &trial.options, true);
            }
            _ => {}
        }
    }

    fn fail(&mut self, id: TrialId, cause: String) {
        self.retire(id, Some(Fault::Failed(cause)));
    }

    /// Gives up a trial's stint if it is in one, and forgets the trial once no action on it is outstanding.
    fn retire(&mut self, id: TrialId, mut fault: Option<Fault>) {
        let Some(trial) = self.trials.get_mut(&id) else { return };
        let queue = self.queues.entry(trial.options.device).or_default();
        let mut is_advancing = false;
        let mut jobs_of_stint = None;
        match std::mem::replace(&mut trial.phase, Phase::Waiting) {
            Phase::Waiting => queue.remove(&id),
            Phase::Resting if trial.status == Some(TrainingStatus::Evaluated) => {}
            Phase::Resting => queue.end_reservation(&id.run),
            Phase::Packed(job) => jobs_of_stint = Some(vec![job]),
            Phase::Gathering(round) => jobs_of_stint = Some(round.jobs),
            Phase::Advancing(_) => {
                is_advancing = true;
                jobs_of_stint = Some(Vec::new());
            }
            Phase::Retiring { fault: earlier_fault, is_advancing: was_advancing } => {
                is_advancing = was_advancing;
                fault = earlier_fault.or(fault);
            }
        }
        trial.phase = Phase::Retiring { fault, is_advancing };
        if let Some(jobs) = jobs_of_stint {
            queue.end_stint(&id.run, false);
            for job in jobs {
                let attempts = self.pool.cancel(job);
                self.abort(attempts);
            }
        }
        self.finish_retiring(id);
    }

    fn finish_retiring(&mut self, id: TrialId) {
        let Some(trial) = self.trials.get_mut(&id).filter(|trial| !trial.is_saving) else { return };
        let Phase::Retiring { fault, is_advancing: false } = &mut trial.phase else { return };
        let fault = fault.take();
        self.trials.remove(&id);
        if self.trials_of(&id.run).next().is_none() {
            for queue in self.queues.values_mut() {
                queue.remove_run(&id.run);
            }
        }
        self.suspend_deadlines.remove(&id);
        for worker in self.holders.remove(&id) {
            self.actions.push(Action::Release { worker, trial: id.clone() });
        }
        self.actions.push(Action::Retire { trial: id, fault });
    }

    /// Retires the run's trials that have nothing to lose, and lets the others reach a checkpoint first.
    fn suspend(&mut self, run: &RunId) {
        for queue in self.queues.values_mut() {
            queue.clear_waiting(run);
        }
        let trials: Vec<TrialId> = self.trials_of(run).cloned().collect();
        for id in trials {
            self.suspend_deadlines.entry(id.clone()).or_insert(self.now + SUSPEND_GRACE);
            match self.trials[&id].phase {
                Phase::Packed(job) if !self.pool.running_attempts(job).is_empty() => {
                    for &RunningAttempt { worker, attempt } in self.pool.running_attempts(job) {
                        self.actions.push(Action::WrapUp { worker, attempt });
                    }
                }
                Phase::Waiting | Phase::Packed(_) | Phase::Resting => self.retire(id, None),
                Phase::Advancing(_) | Phase::Gathering(_) | Phase::Retiring { .. } => {}
            }
        }
    }

    fn drain(&mut self, worker: WorkerId) {
        self.pool.drain_worker(worker);
        for attempt in self.pool.workers().attempts(worker) {
            self.actions.push(Action::WrapUp { worker, attempt });
        }
        self.dismiss_if_drained(worker);
    }

    fn dismiss_if_drained(&mut self, worker: WorkerId) {
        if self.pool.workers().has_drained(worker) {
            self.pool.remove_worker(worker);
            self.actions.push(Action::Dismiss { worker });
        }
    }

    /// Lets a lost worker's jobs start again elsewhere, and fails the trial of any that has lost too many workers.
    fn remove_lost_worker(&mut self, worker: WorkerId) {
        let mut orphans = self.pool.remove_worker(worker);
        orphans.retain(|&job| self.pool.losses(job) >= MAX_LOSSES);
        let failed: Vec<TrialId> = orphans.into_iter().map(|job| self.pool.task(job).trial.clone()).collect();
        for id in failed {
            let cause = format!(
                "{MAX_LOSSES} workers in a row were lost while running one of its jobs\n\
                 help: see the workers' logs; the job may need more memory than they have"
            );
            self.fail(id, cause);
        }
    }

    /// Acts on every deadline that has passed: those of leases, of suspended trials, and of stragglers.
    fn on_tick(&mut self) {
        for worker in self.pool.workers().silent_since(self.now.saturating_sub(self.lease)) {
            self.actions.push(Action::Disconnect { worker });
            self.remove_lost_worker(worker);
        }
        let mut overdue = Vec::new();
        for (id, &deadline) in &self.suspend_deadlines {
            if self.now >= deadline && self.trials[id].is_on_workers() {
                overdue.push(id.clone());
            }
        }
        for id in overdue {
            self.retire(id, None);
        }
        for started in self.pool.start_backup_attempts(self.now) {
            self.assign(started);
        }
    }
}
