//! The conversation with one worker.
//!
//! The coordinator decides what the worker caches: it sends each blob ahead of the first assignment that needs it, and
//! says when to forget it. So a worker never has to ask, and a job costs one round trip.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use rollgrid_algorithms::{Outcome, Progress};
use rollgrid_common::spec::Recipe;
use rollgrid_common::{AttemptId, Blob, BlobId, Error, Packet, Result, TrialId, VERSION, WorkerId};
use rollgrid_proto::coordinator_message::Message as Outgoing;
use rollgrid_proto::worker_message::Message as Incoming;
use rollgrid_proto::{self as proto, Assembler, CoordinatorMessage, WorkerMessage};
use tokio::sync::mpsc;
use tonic::{Status, Streaming};

use crate::driver::{Coordinator, Event, Unsaved, unreadable};
use crate::scheduler::{Profile, Reached, Report, Stage, Work};
use crate::state::{Link, TrialRecipe};
use crate::store::{inputs_folder, trial_folder};

const MAX_SLOTS: u32 = 4096;

pub(crate) type Wire = mpsc::Sender<Result<CoordinatorMessage, Status>>;

pub(crate) enum Order {
    Assign(Box<Assignment>),
    Abort(AttemptId),
    WrapUp(AttemptId),
}

pub(crate) struct Assignment {
    pub attempt: AttemptId,
    pub trial: TrialId,
    pub recipe: Arc<TrialRecipe>,
    /// The blobs of the trial's latest checkpoint.
    pub checkpoint: Vec<BlobId>,
    pub work: Work<Packet>,
    pub trace: BTreeMap<String, String>,
}

/// Accepts a worker by its first message, and talks to it until either side ends that.
pub(crate) async fn accept(coordinator: Coordinator, mut incoming: Streaming<WorkerMessage>, wire: Wire) -> Result<()> {
    let Ok(Some(WorkerMessage { message: Some(Incoming::Hello(hello)) })) = incoming.message().await else {
        return Err(Error::input("a worker must begin with a Hello"));
    };
    if hello.version != VERSION {
        let message = format!("this worker is rollgrid {:.40}, and the coordinator is {VERSION}", hello.version);
        return Err(Error::input(message).help("results depend on the version, so run the same one everywhere"));
    }
    if !(1..=MAX_SLOTS).contains(&hello.slots) {
        return Err(Error::input(format!("a worker has from 1 to {MAX_SLOTS} slots, not {}", hello.slots)));
    }
    let device = hello.device.map(|name| name.parse()).transpose()?;
    let (orders, pending) = mpsc::unbounded_channel();
    let mut state = coordinator.state();
    state.workers_joined += 1;
    let (worker, slots) = (WorkerId(state.workers_joined), hello.slots as usize);
    state.links.insert(
        worker,
        Link { name: format!("{:.100}", hello.name), slots: hello.slots, device, orders, attempts: BTreeMap::new() },
    );
    coordinator.apply(&mut state, Event::Joined { worker, slots, device });
    drop(state);
    tracing::info!("worker {} joined with {slots} slots", worker.0);
    coordinator.0.changed.send_replace(());

    tokio::spawn(async move {
        let mut sender = Sender { coordinator: &coordinator, worker, wire: &wire, held: Held::new(slots) };
        let ended = tokio::select! {
            ended = sender.run(pending) => ended,
            ended = receive(&coordinator, worker, incoming) => ended,
            ended = ping(&wire) => ended,
            () = coordinator.deposed() => Ok(()),
        };
        tracing::info!("worker {} left{}", worker.0, ended.err().map(|error| format!(": {error}")).unwrap_or_default());
        coordinator.0.counters.workers_left.inc();
        coordinator.state().links.remove(&worker);
        coordinator.handle(Event::Left { worker });
        coordinator.0.changed.send_replace(());
    });
    Ok(())
}

/// The blobs that a worker holds: those of its latest assignments.
struct Held {
    latest: VecDeque<BTreeSet<BlobId>>,
    room: usize,
}

impl Held {
    fn new(slots: usize) -> Self {
        Self { latest: VecDeque::new(), room: 2 * slots + 2 }
    }

    fn contains(&self, id: &BlobId) -> bool {
        self.latest.iter().any(|blobs| blobs.contains(id))
    }

    /// Gives the blobs that the worker may now forget.
    fn add(&mut self, blobs: BTreeSet<BlobId>) -> Vec<BlobId> {
        self.latest.push_back(blobs);
        let oldest = if self.latest.len() > self.room { self.latest.pop_front() } else { None };
        oldest.into_iter().flatten().filter(|id| !self.contains(id)).collect()
    }
}

struct Sender<'a> {
    coordinator: &'a Coordinator,
    worker: WorkerId,
    wire: &'a Wire,
    held: Held,
}

async fn send(wire: &Wire, message: Outgoing) -> Result<()> {
    let sent = wire.send(Ok(CoordinatorMessage { message: Some(message) })).await;
    sent.map_err(|_| Error::failure("its connection closed"))
}

/// Apart from the assignments, which may be waiting for the store.
async fn ping(wire: &Wire) -> Result<()> {
    loop {
        send(wire, Outgoing::Ping(proto::Ping {})).await?;
        tokio::time::sleep(proto::LEASE / 4).await;
    }
}

impl Sender<'_> {
    /// Ends when the worker is dismissed.
    async fn run(&mut self, mut orders: mpsc::UnboundedReceiver<Order>) -> Result<()> {
        while let Some(order) = orders.recv().await {
            match order {
                Order::Abort(attempt) => send(self.wire, Outgoing::Abort(attempt.0)).await?,
                Order::WrapUp(attempt) => send(self.wire, Outgoing::WrapUp(attempt.0)).await?,
                Order::Assign(assignment) => self.assign(*assignment).await?,
            }
        }
        Ok(())
    }

    async fn assign(&mut self, assignment: Assignment) -> Result<()> {
        let shared = assignment.recipe.clone();
        let prepared = async {
            let recipe = shared.get()?;
            Ok((recipe, self.missing_blobs(&assignment, recipe).await.map_err(unreadable)?))
        };
        let (recipe, missing) = match prepared.await {
            Ok(prepared) => prepared,
            Err(error) => {
                report(self.coordinator, self.worker, assignment.attempt, |_| Err(error));
                return Ok(());
            }
        };
        for chunk in missing.iter().flat_map(proto::chunks) {
            send(self.wire, Outgoing::Chunk(chunk)).await?;
        }
        let Assignment { attempt, checkpoint, work, trace, .. } = assignment;
        let (blobs, segment_seconds) = match work {
            Work::Segment(length) => (checkpoint, Some(length.as_secs_f64())),
            Work::Job(job) => (job.blobs().map(Blob::id).collect(), None),
        };
        let unneeded = self.held.add(blobs.iter().chain(recipe.inputs.values()).copied().collect());
        let recipe = serde_json::to_vec(recipe).map_err(|error| Error::failure(error.to_string()))?.into();
        let assignment =
            proto::Assignment { attempt: attempt.0, recipe, blobs: proto::wire_ids(blobs), segment_seconds, trace };
        send(self.wire, Outgoing::Assignment(assignment)).await?;
        send(self.wire, Outgoing::Forget(proto::Forget { blobs: proto::wire_ids(unneeded) })).await
    }

    async fn missing_blobs(&self, assignment: &Assignment, recipe: &Recipe) -> Result<Vec<Blob>> {
        let Assignment { trial, checkpoint, work, .. } = assignment;
        let (mut missing, checkpoint) = match work {
            Work::Segment(_) => (Vec::new(), &checkpoint[..]),
            Work::Job(job) => (job.blobs().filter(|blob| !self.held.contains(&blob.id())).cloned().collect(), &[][..]),
        };
        let inputs: Vec<BlobId> = recipe.inputs.values().copied().collect();
        for (folder, ids) in [(inputs_folder(&trial.run), &inputs[..]), (trial_folder(trial), checkpoint)] {
            for &id in ids.iter().filter(|id| !self.held.contains(id)) {
                missing.push(self.coordinator.0.store.blob(&folder, id).await?);
            }
        }
        Ok(missing)
    }
}

async fn receive(coordinator: &Coordinator, worker: WorkerId, mut incoming: Streaming<WorkerMessage>) -> Result<()> {
    let (mut assembler, mut fresh) = (Assembler::default(), Vec::new());
    while let Some(WorkerMessage { message }) =
        incoming.message().await.map_err(|_| Error::failure("its connection broke"))?
    {
        coordinator.handle(Event::Heard { worker });
        match message {
            Some(Incoming::Chunk(chunk)) => fresh.extend(assembler.push(chunk)?),
            Some(Incoming::Report(done)) => {
                let fresh = std::mem::take(&mut fresh);
                report(coordinator, worker, AttemptId(done.attempt), |job| read_report(done, fresh, job));
            }
            Some(Incoming::Heartbeat(heartbeat)) => {
                for (attempt, progress) in heartbeat.progress {
                    let mut state = coordinator.state();
                    let sent = state.links.get(&worker).and_then(|link| link.attempts.get(&AttemptId(attempt)));
                    if let Some(trial) = sent.map(|(trial, _)| trial.clone()) {
                        state.progressed(&trial, read_progress(progress));
                        coordinator.0.changed.send_replace(());
                    }
                }
            }
            Some(Incoming::Drain(_)) => coordinator.handle(Event::Draining { worker }),
            Some(Incoming::Hello(_)) | None => return Err(Error::input("it sent a message out of turn")),
        }
    }
    Ok(())
}

/// Tells the scheduler what `read` makes of an attempt, given the job that it was sent.
fn report(
    coordinator: &Coordinator,
    worker: WorkerId,
    attempt: AttemptId,
    read: impl FnOnce(Option<Packet>) -> Result<Report<Packet, Unsaved>>,
) {
    let sent = coordinator.state().links.get_mut(&worker).and_then(|link| link.attempts.remove(&attempt));
    let report = read(sent.and_then(|(_, job)| job)).map_err(|error| error.to_string());
    coordinator.handle(Event::Reported { worker, attempt, report });
}

fn read_report(report: proto::Report, fresh: Vec<Blob>, job: Option<Packet>) -> Result<Report<Packet, Unsaved>> {
    let blobs = proto::blob_ids(&report.blobs)?;
    match report.outcome.ok_or_else(|| Error::failure("a worker's report has no outcome"))? {
        proto::report::Outcome::Failure(cause) => Err(Error::failure(cause)),
        proto::report::Outcome::Job(_) => {
            let known: BTreeMap<_, _> =
                fresh.iter().chain(job.iter().flat_map(Packet::blobs)).map(|blob| (blob.id(), blob)).collect();
            let output = blobs.iter().map(|id| known.get(id).copied().cloned()).collect::<Option<Vec<_>>>();
            Packet::from_blobs(output.ok_or_else(|| Error::failure("a worker's result lacks a blob"))?)
                .map(Report::Output)
        }
        proto::report::Outcome::Segment(done) => {
            let progress = read_progress(done.progress.unwrap_or_default());
            let outcome = done.outcome.map(|proto::Outcome { metrics, policy_sha256, stop_reason, validation }| {
                Outcome { validation, metrics, policy_sha256, stop_reason }
            });
            let (steps, stage) = (progress.steps, if outcome.is_some() { Stage::Evaluated } else { Stage::Training });
            let reached = Reached { checkpoint: Unsaved { blobs, fresh, progress, outcome }, steps, stage };
            Ok(Report::Segment(reached, Profile { rounds: done.rounds, seconds_by_width: done.seconds_by_width }))
        }
    }
}

fn read_progress(proto::Progress { steps, iterations, train_return }: proto::Progress) -> Progress {
    Progress { steps, iterations, train_return }
}
