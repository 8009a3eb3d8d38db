//! The conversation with the coordinator, which is taken up again whenever it breaks.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rollgrid_algorithms::{Outcome, Progress, Registry};
use rollgrid_common::spec::{Device, Recipe};
use rollgrid_common::{Blob, BlobId, Error, Packet, Result, VERSION};
use rollgrid_nn::Kernels;
use rollgrid_proto::coordinator_message::Message as Incoming;
use rollgrid_proto::work_client::WorkClient;
use rollgrid_proto::worker_message::Message as Outgoing;
use rollgrid_proto::{self as proto, Assembler, Backoff, CoordinatorMessage, HEARTBEAT, LEASE, Route, WorkerMessage};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::watch;
use tokio::time::MissedTickBehavior;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Streaming};

use crate::executor::{Segment, Task};
use crate::slots::{Ended, Slots};

const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// The least time between two complaints about a coordinator that cannot be joined.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);

pub struct Worker {
    slots: Slots,
    count: u32,
    device: Option<Device>,
    draining: watch::Sender<bool>,
}

impl Worker {
    /// It offers `device` to learners, and fails if that is not really there.
    pub fn new(registry: Registry, kernels: Kernels, slots: u32, device: Option<Device>) -> Result<Self> {
        rollgrid_nn::backend(device, kernels, &[])?;
        Ok(Self { slots: Slots::new(registry, kernels), count: slots, device, draining: watch::Sender::new(false) })
    }

    /// Calling it makes the worker hand in what it has, and then end.
    pub fn drain_handle(&self) -> impl FnOnce() + use<> {
        let draining = self.draining.clone();
        move || draining.send_modify(|draining| *draining = true)
    }

    /// Works for whichever of `coordinators` leads. It ends when it has drained, or if a coordinator refuses it.
    pub async fn run(mut self, coordinators: Vec<Route>) -> Result<()> {
        let (mut backoff, mut complained) = (Backoff::up_to(LONGEST_WAIT), None::<Instant>);
        while !*self.draining.borrow() {
            let mut faults = Vec::new();
            for route in &coordinators {
                match self.work_for(route).await? {
                    Some(fault) => faults.push(format!("{} ({fault})", route.name)),
                    None if *self.draining.borrow() => return Ok(()),
                    None => (backoff, complained) = (Backoff::up_to(LONGEST_WAIT), None),
                }
            }
            // It tries for ever, so that workers may start before their coordinators.
            if faults.len() == coordinators.len() && complained.is_none_or(|then| then.elapsed() > COMPLAINT_INTERVAL) {
                tracing::warn!("cannot join {}; trying again", faults.join(" or "));
                complained = Some(Instant::now());
            }
            tokio::time::sleep(backoff.next_wait()).await;
        }
        Ok(())
    }

    /// Gives the reason if it could not join, and otherwise returns when the connection has ended.
    async fn work_for(&mut self, route: &Route) -> Result<Option<String>> {
        let (wire, outgoing) = unbounded_channel();
        let mut session =
            Session { slots: &mut self.slots, wire, assembler: Assembler::default(), blobs: BTreeMap::new() };
        let device = self.device.map(|device| device.to_string());
        let name = format!("{}:{}", std::env::var("HOSTNAME").as_deref().unwrap_or("process"), std::process::id());
        session.send(Outgoing::Hello(proto::Hello { version: VERSION.to_owned(), slots: self.count, device, name }));
        let mut client = WorkClient::new(route.connect()).max_decoding_message_size(proto::MAX_MESSAGE_BYTES);
        let incoming =
            match tokio::time::timeout(proto::ANSWER, client.join(UnboundedReceiverStream::new(outgoing))).await {
                Ok(Ok(incoming)) => incoming.into_inner(),
                Ok(Err(status)) if matches!(status.code(), Code::InvalidArgument | Code::Unauthenticated) => {
                    return Err(proto::to_error(status).context(&route.name));
                }
                Ok(Err(status)) => return Ok(Some(proto::describe(&status))),
                Err(_) => return Ok(Some("it did not answer".to_owned())),
            };
        tracing::info!("joined {} with {} slots", route.name, self.count);
        let Err(error) = session.run(incoming, self.draining.subscribe()).await;
        if !*self.draining.borrow() {
            tracing::warn!("lost {}: {error}", route.name);
        }
        self.slots.abandon();
        Ok(None)
    }
}

/// One connection. The coordinator says which blobs to keep, and they go with it.
struct Session<'a> {
    slots: &'a mut Slots,
    wire: UnboundedSender<WorkerMessage>,
    assembler: Assembler,
    blobs: BTreeMap<BlobId, Blob>,
}

impl Session<'_> {
    async fn run(
        &mut self,
        mut incoming: Streaming<CoordinatorMessage>,
        mut draining: watch::Receiver<bool>,
    ) -> Result<std::convert::Infallible> {
        let (mut heartbeats, mut silence) = (tokio::time::interval(HEARTBEAT), Duration::ZERO);
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        draining.mark_changed();
        while silence < LEASE {
            tokio::select! {
                message = incoming.message() => {
                    let message = message.map_err(|status| Error::failure(proto::describe(&status)))?;
                    self.receive(message.and_then(|message| message.message).ok_or_else(|| Error::failure("it hung up"))?)?;
                    silence = Duration::ZERO;
                }
                ended = self.slots.ended() => self.report(ended),
                _ = draining.changed() => {
                    if *draining.borrow_and_update() {
                        self.send(Outgoing::Drain(proto::Drain {}));
                    }
                }
                _ = heartbeats.tick() => {
                    silence += HEARTBEAT;
                    self.slots.give_up_stalled(HEARTBEAT).into_iter().for_each(|ended| self.report(ended));
                    let progress = self.slots.progress().map(|(attempt, progress)| (attempt, write_progress(progress))).collect();
                    self.send(Outgoing::Heartbeat(proto::Heartbeat { progress }));
                }
            }
        }
        Err(Error::failure("it has gone silent"))
    }

    fn send(&self, message: Outgoing) {
        // A closed stream shows on its incoming side.
        self.wire.send(WorkerMessage { message: Some(message) }).ok();
    }

    fn receive(&mut self, message: Incoming) -> Result<()> {
        match message {
            Incoming::Ping(_) => {}
            Incoming::Chunk(chunk) => self.blobs.extend(self.assembler.push(chunk)?.map(|blob| (blob.id(), blob))),
            Incoming::Forget(forget) => {
                proto::blob_ids(&forget.blobs)?.iter().for_each(|id| drop(self.blobs.remove(id)))
            }
            Incoming::Assignment(assignment) => self.slots.start(assignment.attempt, self.read_task(&assignment)?)?,
            Incoming::Abort(attempt) => self.slots.gauge(attempt).iter().for_each(|gauge| gauge.control.abort()),
            Incoming::WrapUp(attempt) => self.slots.gauge(attempt).iter().for_each(|gauge| gauge.control.wrap_up()),
        }
        Ok(())
    }

    fn read_task(&self, assignment: &proto::Assignment) -> Result<Task> {
        let malformed =
            |error: &dyn std::fmt::Display| Error::failure(format!("it sent a malformed assignment: {error}"));
        let find = |id| self.blobs.get(&id).cloned().ok_or_else(|| malformed(&format!("blob {id} was never sent")));
        let recipe: Recipe = serde_json::from_slice(&assignment.recipe).map_err(|error| malformed(&error))?;
        let blobs = proto::blob_ids(&assignment.blobs)?.into_iter().map(find).collect::<Result<Vec<_>>>()?;
        let length = assignment
            .segment_seconds
            .map(Duration::try_from_secs_f64)
            .transpose()
            .map_err(|error| malformed(&error))?;
        let name = if length.is_some() { "segment" } else { "job" };
        let span = proto::continue_trace(
            &assignment.trace,
            || tracing::info_span!(parent: None, "job", otel.name = name, attempt = assignment.attempt as i64),
        );
        Ok(Task { span, files: recipe.files(find)?, recipe, input: Packet::from_blobs(blobs).ok(), length })
    }

    fn report(&self, Ended { attempt, inputs, result }: Ended) {
        use proto::report::Outcome::{Failure, Job, Segment};
        let (blobs, outcome) = match result {
            Ok(done) => {
                let fresh = done.result.blobs().filter(|blob| !inputs.contains(&blob.id()));
                fresh.flat_map(proto::chunks).for_each(|chunk| self.send(Outgoing::Chunk(chunk)));
                let outcome = done.segment.map_or(Job(proto::JobDone {}), |segment| Segment(write_segment(segment)));
                (proto::wire_ids(done.result.blobs().map(Blob::id)), outcome)
            }
            Err(error) => (Vec::new(), Failure(error.to_string())),
        };
        self.send(Outgoing::Report(proto::Report { attempt, blobs, outcome: Some(outcome) }));
    }
}

fn write_progress(Progress { steps, iterations, train_return }: Progress) -> proto::Progress {
    proto::Progress { steps, iterations, train_return }
}

fn write_segment(Segment { progress, rounds, seconds_by_width, outcome }: Segment) -> proto::SegmentDone {
    let outcome = outcome.map(|Outcome { metrics, policy_sha256, stop_reason, validation }| proto::Outcome {
        validation,
        metrics,
        policy_sha256,
        stop_reason,
    });
    proto::SegmentDone { progress: Some(write_progress(progress)), rounds, seconds_by_width, outcome }
}
