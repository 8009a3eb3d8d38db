//! The compute threads, and the watch kept on them from outside.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rollgrid_algorithms::{Progress, Registry};
use rollgrid_common::{Blob, BlobId, Error, Result};
use rollgrid_nn::Kernels;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::executor::{Done, Executor, Gauge, Task};

/// An attempt that is over.
pub(crate) struct Ended {
    pub attempt: u64,
    /// The blobs that came with it.
    pub inputs: BTreeSet<BlobId>,
    pub result: Result<Done>,
}

/// A thread ends when its handle is dropped.
type Thread = mpsc::Sender<(u64, Task, Arc<Gauge>)>;

struct Busy {
    thread: Thread,
    /// Gone once the connection that assigned it is.
    attempt: Option<u64>,
    inputs: BTreeSet<BlobId>,
    gauge: Arc<Gauge>,
    env: String,
    stall: Duration,
    /// The pulses when last looked at, and how long they have stood there.
    pulses: (u64, Duration),
}

/// The coordinator keeps to the worker's number of slots, so a thread is simply made whenever none is idle.
pub(crate) struct Slots {
    registry: Registry,
    kernels: Kernels,
    idle: Vec<Thread>,
    /// By a ticket that, unlike an attempt's number, is unique across connections.
    busy: BTreeMap<u64, Busy>,
    tickets: u64,
    finish: UnboundedSender<(u64, Result<Done>)>,
    finished: UnboundedReceiver<(u64, Result<Done>)>,
}

impl Slots {
    pub fn new(registry: Registry, kernels: Kernels) -> Self {
        let (finish, finished) = unbounded_channel();
        Self { registry, kernels, idle: Vec::new(), busy: BTreeMap::new(), tickets: 0, finish, finished }
    }

    pub fn start(&mut self, attempt: u64, task: Task) -> Result<()> {
        let thread = self.idle.pop().map_or_else(|| self.spawn(), Ok)?;
        let (gauge, spec) = (Arc::new(Gauge::default()), &task.recipe.spec);
        let (env, stall) =
            (spec.env.id.clone(), Duration::try_from_secs_f64(spec.stall_seconds).unwrap_or(Duration::MAX));
        let inputs = task.input.iter().flat_map(|packet| packet.blobs()).map(Blob::id).collect();
        self.tickets += 1;
        thread.send((self.tickets, task, gauge.clone())).map_err(|_| Error::failure("a compute thread has ended"))?;
        self.busy.insert(
            self.tickets,
            Busy { thread, attempt: Some(attempt), inputs, gauge, env, stall, pulses: (0, Duration::ZERO) },
        );
        Ok(())
    }

    fn spawn(&self) -> Result<Thread> {
        let (thread, tasks): (Thread, _) = mpsc::channel();
        let (mut executor, finish) = (Executor::new(self.registry.clone(), self.kernels), self.finish.clone());
        let work = move || {
            tasks
                .iter()
                .try_for_each(|(ticket, task, gauge)| finish.send((ticket, executor.execute(task, &gauge))).ok())
        };
        let spawned = std::thread::Builder::new().name("compute".to_owned()).spawn(work);
        spawned.map(|_| thread).map_err(|error| Error::failure(format!("cannot start a compute thread: {error}")))
    }

    /// Waits for an attempt to end. Dropping the wait loses nothing.
    pub async fn ended(&mut self) -> Ended {
        loop {
            let (ticket, result) = self.finished.recv().await.expect("`self` holds a sender");
            if let Some(Busy { thread, attempt, inputs, .. }) = self.busy.remove(&ticket) {
                self.idle.push(thread);
                if let Some(attempt) = attempt {
                    return Ended { attempt, inputs, result };
                }
            }
        }
    }

    pub fn gauge(&self, attempt: u64) -> Option<&Gauge> {
        self.busy.values().find(|busy| busy.attempt == Some(attempt)).map(|busy| &*busy.gauge)
    }

    pub fn progress(&self) -> impl Iterator<Item = (u64, Progress)> {
        self.busy.values().filter_map(|busy| busy.attempt.zip(busy.gauge.take_progress()))
    }

    /// Aborts everything, and will report none of it.
    pub fn abandon(&mut self) {
        for busy in self.busy.values_mut() {
            busy.attempt = None;
            busy.gauge.control.abort();
        }
    }

    /// Fails the attempts that have stalled. Time is counted in calls, `interval` apart, so a suspended machine
    /// stalls nothing. A thread cannot be killed, so a stalled one is left behind and another takes its place.
    pub fn give_up_stalled(&mut self, interval: Duration) -> Vec<Ended> {
        let stalled = self.busy.extract_if(.., |_, busy| {
            let pulses = busy.gauge.control.pulses();
            busy.pulses = (pulses, if pulses == busy.pulses.0 { busy.pulses.1 + interval } else { Duration::ZERO });
            busy.pulses.1 > busy.stall
        });
        let fail = |(_, busy): (u64, Busy)| {
            busy.gauge.control.abort();
            let message = format!("a step with environment `{}` has not ended after {:?}", busy.env, busy.stall);
            let error = Error::failure(message)
                .help("mend the environment if it hangs, or raise `stall_seconds` if it is slow");
            Some(Ended { attempt: busy.attempt?, inputs: busy.inputs, result: Err(error) })
        };
        stalled.filter_map(fail).collect()
    }
}
