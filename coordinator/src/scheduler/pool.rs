//! Workers, their slots, and the attempts at jobs that fill them. It knows nothing of what a job is.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rollgrid_common::spec::Device;
use rollgrid_common::{AttemptId, WorkerId};

use super::Load;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct JobId(u64);

/// A job that has lost this many workers may be what kills them. Two such never share a worker, so that one that is
/// only a bystander gets through.
const SUSPECT_LOSSES: u32 = 3;

/// An attempt, and where it runs.
pub(super) type Placed = (WorkerId, AttemptId);

/// What a worker offers or a job needs. Plain jobs run on workers with a device only while there are no others.
pub(super) type Class = Option<Device>;

struct Worker {
    class: Class,
    /// Zero once it is draining.
    slots: usize,
    attempts: BTreeSet<AttemptId>,
    heard: Duration,
}

impl Worker {
    fn free(&self) -> usize {
        self.slots.saturating_sub(self.attempts.len())
    }
}

struct Job<T> {
    task: T,
    class: Class,
    running: Vec<Placed>,
    losses: u32,
    /// After this long, an idle worker starts a second attempt.
    patience: Option<Duration>,
}

/// It holds its slot until it is reported, even once its job is gone.
struct Attempt {
    job: JobId,
    started: Duration,
}

/// A job whose first report has come in.
pub(super) struct Finished<T> {
    pub task: T,
    pub took: Duration,
    /// Other attempts at it, now unwanted.
    pub others: Vec<Placed>,
}

pub(super) struct Pool<T> {
    workers: BTreeMap<WorkerId, Worker>,
    /// Workers with free slots, by class, the most first.
    free: BTreeSet<(Class, Reverse<usize>, WorkerId)>,
    slots: BTreeMap<Class, usize>,
    jobs: BTreeMap<JobId, Job<T>>,
    /// Jobs without an attempt. They may still name cancelled ones.
    queues: BTreeMap<Class, VecDeque<JobId>>,
    /// Waiting jobs that have lost many workers.
    suspects: Vec<JobId>,
    attempts: BTreeMap<AttemptId, Attempt>,
    serial: u64,
}

impl<T> Pool<T> {
    pub fn new() -> Self {
        let (workers, free, slots, jobs, queues, suspects, attempts) = Default::default();
        Self { workers, free, slots, jobs, queues, suspects, attempts, serial: 0 }
    }

    pub fn all_slots(&self) -> usize {
        self.slots.values().sum()
    }

    /// The slots that can take jobs of this class.
    pub fn slots(&self, class: Class) -> usize {
        match (class, self.slots.get(&class)) {
            (None, None | Some(0)) => self.all_slots(),
            (_, slots) => slots.copied().unwrap_or(0),
        }
    }

    /// The workers that could start a job of this class now, the emptiest first.
    fn idle(&self, class: Class) -> impl Iterator<Item = WorkerId> {
        let takes_any = class.is_none() && self.slots.get(&None).is_none_or(|&slots| slots == 0);
        let from = self.free.range((class, Reverse(usize::MAX), WorkerId(0))..);
        from.take_while(move |(offered, ..)| takes_any || *offered == class).map(|&(.., worker)| worker)
    }

    pub fn task(&self, job: JobId) -> &T {
        &self.jobs[&job].task
    }

    pub fn running(&self, job: JobId) -> &[Placed] {
        self.jobs.get(&job).map_or(&[], |job| &job.running)
    }

    pub fn losses(&self, job: JobId) -> u32 {
        self.jobs[&job].losses
    }

    pub fn join(&mut self, id: WorkerId, slots: usize, class: Class, now: Duration) {
        self.workers.insert(id, Worker { class, slots, attempts: BTreeSet::new(), heard: now });
        self.change(id, |_| ());
        *self.slots.entry(class).or_default() += slots;
    }

    /// Takes away a worker's slots. Gives its attempts.
    pub fn drain(&mut self, id: WorkerId) -> Vec<Placed> {
        let Some(worker) = self.workers.get_mut(&id) else { return Vec::new() };
        self.free.remove(&(worker.class, Reverse(worker.free()), id));
        *self.slots.entry(worker.class).or_default() -= std::mem::take(&mut worker.slots);
        worker.attempts.iter().map(|&attempt| (id, attempt)).collect()
    }

    pub fn has_drained(&self, id: WorkerId) -> bool {
        self.workers.get(&id).is_some_and(|worker| worker.slots == 0 && worker.attempts.is_empty())
    }

    pub fn load(&self, class: Class) -> Load {
        let running = self.jobs.values().filter(|job| job.class == class && !job.running.is_empty()).count();
        let waiting = self.jobs.values().filter(|job| job.class == class).count() - running;
        Load { slots: self.slots.get(&class).copied().unwrap_or(0), running, waiting }
    }

    pub fn heard(&mut self, id: WorkerId, now: Duration) {
        if let Some(worker) = self.workers.get_mut(&id) {
            worker.heard = now;
        }
    }

    pub fn silent_since(&self, time: Duration) -> Vec<WorkerId> {
        self.workers.iter().filter(|(_, worker)| worker.heard < time).map(|(&id, _)| id).collect()
    }

    /// Gives the jobs that are left without an attempt, and go first in the queue.
    pub fn leave(&mut self, id: WorkerId) -> Vec<JobId> {
        let Some(worker) = self.workers.remove(&id) else { return Vec::new() };
        self.free.remove(&(worker.class, Reverse(worker.free()), id));
        *self.slots.entry(worker.class).or_default() -= worker.slots;
        let mut orphans = Vec::new();
        for attempt in worker.attempts.iter().filter_map(|attempt| self.attempts.remove(attempt)) {
            let Some(job) = self.jobs.get_mut(&attempt.job) else { continue };
            job.running.retain(|&(worker, _)| worker != id);
            if job.running.is_empty() {
                job.losses += 1;
                if job.losses >= SUSPECT_LOSSES {
                    self.suspects.push(attempt.job);
                } else {
                    self.queues.entry(job.class).or_default().push_front(attempt.job);
                }
                orphans.push(attempt.job);
            }
        }
        orphans
    }

    pub fn submit(&mut self, task: T, class: Class, patience: Option<Duration>) -> JobId {
        self.serial += 1;
        self.jobs.insert(JobId(self.serial), Job { task, class, running: Vec::new(), losses: 0, patience });
        self.queues.entry(class).or_default().push_back(JobId(self.serial));
        JobId(self.serial)
    }

    /// Gives the attempts that are now unwanted.
    pub fn cancel(&mut self, job: JobId) -> Vec<Placed> {
        self.jobs.remove(&job).map(|job| job.running).unwrap_or_default()
    }

    /// Frees the attempt's slot. A late, repeated or unknown report gives nothing.
    pub fn finish(&mut self, worker: WorkerId, id: AttemptId, now: Duration) -> Option<Finished<T>> {
        self.change(worker, |attempts| attempts.remove(&id)).filter(|&held| held)?;
        let attempt = self.attempts.remove(&id)?;
        let Job { task, mut running, .. } = self.jobs.remove(&attempt.job)?;
        running.retain(|&(_, other)| other != id);
        Some(Finished { task, took: now.saturating_sub(attempt.started), others: running })
    }

    /// Starts the first job of a queue for which a slot is free. Jobs that need a device go first.
    pub fn start_next(&mut self, now: Duration) -> Option<(JobId, Placed)> {
        self.suspects.retain(|job| self.jobs.contains_key(job));
        let is_suspect =
            |attempt| self.jobs.get(&self.attempts[attempt].job).is_some_and(|job| job.losses >= SUSPECT_LOSSES);
        let place =
            |job| self.idle(self.jobs[job].class).find(|worker| !self.workers[worker].attempts.iter().any(is_suspect));
        if let Some((index, worker)) =
            self.suspects.iter().enumerate().find_map(|(index, job)| Some((index, place(job)?)))
        {
            let job = self.suspects.remove(index);
            return Some((job, self.start(job, worker, now)));
        }
        loop {
            let waiting = self.queues.iter().rev().filter(|(_, queue)| !queue.is_empty());
            let (class, worker) = waiting.filter_map(|(&class, _)| Some((class, self.idle(class).next()?))).next()?;
            if let Some(job) = self.queues.get_mut(&class)?.pop_front().filter(|job| self.jobs.contains_key(job)) {
                return Some((job, self.start(job, worker, now)));
            }
        }
    }

    /// Starts a second attempt, on another worker, at each overdue job for which a slot is idle.
    pub fn start_stragglers(&mut self, now: Duration) -> Vec<(JobId, Placed)> {
        let overdue = self.jobs.iter().filter_map(|(&id, job)| match job.running[..] {
            [(worker, attempt)] if now > self.attempts[&attempt].started + job.patience? => Some((id, worker)),
            _ => None,
        });
        let overdue: Vec<_> = overdue.collect();
        let restart = |(job, slow)| {
            let worker = self.idle(self.jobs[&job].class).find(|&worker| worker != slow)?;
            Some((job, self.start(job, worker, now)))
        };
        overdue.into_iter().filter_map(restart).collect()
    }

    fn start(&mut self, job: JobId, worker: WorkerId, now: Duration) -> Placed {
        self.serial += 1;
        let id = AttemptId(self.serial);
        self.change(worker, |attempts| attempts.insert(id));
        self.attempts.insert(id, Attempt { job, started: now });
        self.jobs.entry(job).and_modify(|job| job.running.push((worker, id)));
        (worker, id)
    }

    /// Changes a worker's attempts, and keeps `free` true.
    fn change<R>(&mut self, id: WorkerId, change: impl FnOnce(&mut BTreeSet<AttemptId>) -> R) -> Option<R> {
        let worker = self.workers.get_mut(&id)?;
        self.free.remove(&(worker.class, Reverse(worker.free()), id));
        let result = change(&mut worker.attempts);
        let free = worker.free();
        self.free.extend((free > 0).then_some((worker.class, Reverse(free), id)));
        Some(result)
    }
}
