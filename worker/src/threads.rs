//! The compute threads, and the watchdog that notices when one has stalled.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rollgrid_algorithms::{Progress, Registry};
use rollgrid_common::{Blob, BlobId, Control, Error, Result, Slots, TrialId};
use rollgrid_nn::Kernels;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::executor::Executor;
use crate::learners::Learners;
use crate::shelf::Shelf;
use crate::task::{Task, TaskMonitor, TaskOutput, Work};
use crate::worker::Offer;

/// How often the shelf is looked through for environments that have been idle for too long.
const TIDYING_INTERVAL: Duration = Duration::from_secs(1);

/// An attempt that is over, and is to be reported.
pub(crate) struct FinishedAttempt {
    pub attempt: u64,
    pub trial: TrialId,
    /// These blobs came with a job, so they need not be sent back.
    pub input_blobs: BTreeSet<BlobId>,
    pub result: Result<TaskOutput>,
}

/// Names a task. Unlike an attempt's number, it is unique across connections.
type TaskId = u64;

/// What a compute thread is sent.
struct Request {
    id: TaskId,
    task: Task,
    monitor: Arc<TaskMonitor>,
}

/// What a compute thread sends back.
struct Response {
    id: TaskId,
    result: Result<TaskOutput>,
    /// This is an error if the task has left the process unable to do any other.
    health: Result<()>,
}

/// The way to reach a compute thread. The thread ends when this is dropped.
type ThreadHandle = mpsc::Sender<Request>;

/// A task that a thread is working on.
struct RunningTask {
    thread: ThreadHandle,
    /// This is absent once the connection that assigned the task has ended.
    attempt: Option<u64>,
    trial: TrialId,
    input_blobs: BTreeSet<BlobId>,
    monitor: Arc<TaskMonitor>,
    env_id: String,
    watchdog: Watchdog,
}

/// Notices that a task has stopped showing signs of life.
struct Watchdog {
    timeout: Duration,
    /// The task's count of pulses at the last check.
    pulses: u64,
    /// How long that count has not changed.
    silence: Duration,
}

impl Watchdog {
    /// Takes in the count of pulses, `elapsed` after the last check, and says whether the task has stalled.
    fn check(&mut self, pulses: u64, elapsed: Duration) -> bool {
        self.silence = if pulses == self.pulses { self.silence + elapsed } else { Duration::ZERO };
        self.pulses = pulses;
        self.silence > self.timeout
    }
}

/// A worker's pool of threads. The coordinator keeps to the worker's number of slots, so the pool has no limit of its
/// own: a thread is made whenever none is idle.
pub(crate) struct ComputeThreads {
    registry: Registry,
    kernels: Kernels,
    shelf: Arc<Shelf>,
    learners: Arc<Learners>,
    process_slots: Slots,
    check_health: fn() -> Result<()>,
    /// This says why the process can do no more work, once that is so.
    fatal_error: Option<Error>,
    idle: Vec<ThreadHandle>,
    running: BTreeMap<TaskId, RunningTask>,
    last_task_id: TaskId,
    response_sender: UnboundedSender<Response>,
    responses: UnboundedReceiver<Response>,
}

impl ComputeThreads {
    pub fn new(registry: Registry, kernels: Kernels, offer: &Offer) -> Result<Self> {
        let (response_sender, responses) = unbounded_channel();
        let shelf = Arc::new(Shelf::new(offer.slots as usize));
        let weak_shelf = Arc::downgrade(&shelf);
        spawn("tidy", move || {
            while let Some(idle_envs) = weak_shelf.upgrade().map(|shelf| shelf.take_idle()) {
                drop(idle_envs);
                std::thread::sleep(TIDYING_INTERVAL);
            }
        })?;
        Ok(Self {
            registry,
            kernels,
            shelf,
            learners: Arc::new(Learners::new(offer.slots as usize)),
            process_slots: offer.process_slots.clone(),
            check_health: offer.check_health,
            fatal_error: None,
            idle: Vec::new(),
            running: BTreeMap::new(),
            last_task_id: 0,
            response_sender,
            responses,
        })
    }

    /// Lets go of what is kept for the trials that `is_over`.
    pub fn release(&self, is_over: impl Fn(&TrialId) -> bool) {
        self.shelf.release(&is_over);
        self.learners.release(&is_over);
    }

    pub fn take_fatal_error(&mut self) -> Option<Error> {
        self.fatal_error.take()
    }

    pub fn new_monitor(&self) -> Arc<TaskMonitor> {
        Arc::new(TaskMonitor::new(self.process_slots.clone()))
    }

    pub fn running_count(&self) -> usize {
        self.running.len()
    }

    /// Hands a task to a thread of its own.
    pub fn start(&mut self, attempt: u64, task: Task, monitor: Arc<TaskMonitor>) -> Result<()> {
        let thread = match self.idle.pop() {
            Some(thread) => thread,
            None => self.spawn_thread()?,
        };
        let spec = &task.recipe.spec;
        let timeout = Duration::try_from_secs_f64(spec.stall_seconds).unwrap_or(Duration::MAX);
        let input_blobs = match &task.work {
            Work::Job { job, .. } | Work::LearnerJob { job, .. } => job.blobs().map(Blob::id).collect(),
            Work::Segment { .. } => BTreeSet::new(),
        };
        let running = RunningTask {
            thread,
            attempt: Some(attempt),
            trial: task.trial.clone(),
            input_blobs,
            monitor,
            env_id: spec.env.id.clone(),
            watchdog: Watchdog { timeout, pulses: 0, silence: Duration::ZERO },
        };
        self.last_task_id += 1;
        let request = Request { id: self.last_task_id, task, monitor: running.monitor.clone() };
        running.thread.send(request).map_err(|_| Error::failure("a compute thread has ended"))?;
        self.running.insert(self.last_task_id, running);
        Ok(())
    }

    fn spawn_thread(&self) -> Result<ThreadHandle> {
        let (handle, requests) = mpsc::channel();
        let mut executor =
            Executor::new(self.registry.clone(), self.kernels, self.shelf.clone(), self.learners.clone());
        let responses = self.response_sender.clone();
        let slots = self.process_slots.clone();
        let check_health = self.check_health;
        spawn("compute", move || {
            while let Ok(Request { id, task, monitor }) = requests.recv() {
                let slot = slots.occupy();
                let result = executor.execute(task, &monitor);
                drop(slot);
                let health = if result.is_err() { check_health() } else { Ok(()) };
                if responses.send(Response { id, result, health }).is_err() {
                    return;
                }
            }
        })?;
        Ok(handle)
    }

    /// Waits for an attempt to end. Dropping the wait loses nothing.
    ///
    /// It fails if the process can do no more work. The attempt is then not reported, so that another worker tries it.
    pub async fn next_finished(&mut self) -> Result<FinishedAttempt> {
        loop {
            let Response { id, result, health } = self.responses.recv().await.expect("`self` holds a sender");
            health.inspect_err(|error| self.fatal_error = Some(error.clone()))?;
            // A task that had stalled has been reported already.
            let Some(task) = self.running.remove(&id) else { continue };
            self.idle.push(task.thread);
            if let Some(attempt) = task.attempt {
                return Ok(FinishedAttempt { attempt, trial: task.trial, input_blobs: task.input_blobs, result });
            }
        }
    }

    /// Returns the means to stop an attempt, if it is still running.
    pub fn control(&self, attempt: u64) -> Option<&Control> {
        let task = self.running.values().find(|task| task.attempt == Some(attempt))?;
        Some(&task.monitor.control)
    }

    /// Returns, by attempt, the progress of the segments that have made any since the last call.
    pub fn take_progress(&self) -> BTreeMap<u64, Progress> {
        self.running.values().filter_map(|task| task.attempt.zip(task.monitor.take_progress())).collect()
    }

    /// Aborts every task, and will report none of them.
    pub fn abandon_all(&mut self) {
        for task in self.running.values_mut() {
            task.attempt = None;
            task.monitor.control.abort();
        }
        self.release(|_| true);
    }

    /// Fails the attempts that have stalled. Time is counted in calls, `interval` apart, so a suspended machine
    /// stalls nothing. A thread cannot be killed, so a stalled one is left behind and another takes its place.
    pub fn fail_stalled(&mut self, interval: Duration) -> Vec<FinishedAttempt> {
        let stalled =
            self.running.extract_if(.., |_, task| task.watchdog.check(task.monitor.control.pulses(), interval));
        let mut failed = Vec::new();
        for (_, task) in stalled {
            task.monitor.control.abort();
            let Some(attempt) = task.attempt else { continue };
            let message =
                format!("a step with environment `{}` has not ended after {:?}", task.env_id, task.watchdog.timeout);
            let error = Error::failure(message)
                .help("mend the environment if it hangs, or raise `stall_seconds` if it is slow");
            failed.push(FinishedAttempt {
                attempt,
                trial: task.trial,
                input_blobs: task.input_blobs,
                result: Err(error),
            });
        }
        failed
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let spawned = std::thread::Builder::new().name(name.to_owned()).spawn(work);
    spawned.map(drop).map_err(|error| Error::failure(format!("cannot start a thread: {error}")))
}
