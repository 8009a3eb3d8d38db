//! The conversation with the coordinator, which is taken up again whenever it breaks.

use std::collections::BTreeMap;
use std::time::Duration;

use rollgrid_algorithms::{Outcome, Progress, Registry};
use rollgrid_common::spec::{Device, Recipe};
use rollgrid_common::{Blob, BlobId, Error, Packet, Result, VERSION};
use rollgrid_nn::Kernels;
use rollgrid_proto::coordinator_message::Message as Incoming;
use rollgrid_proto::work_client::WorkClient;
use rollgrid_proto::worker_message::Message as Outgoing;
use rollgrid_proto::{self as proto, Assembler, CoordinatorMessage, HEARTBEAT, LEASE, WorkerMessage};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::time::MissedTickBehavior;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::Channel;
use tonic::{Code, Streaming};

use crate::executor::{Segment, Task};
use crate::slots::{Ended, Slots};

/// The first and the longest wait between tries to join.
const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(2));

pub struct Worker {
    slots: Slots,
    count: u32,
    device: Option<Device>,
}

impl Worker {
    /// It offers `device` to learners, and fails if that is not really there.
    pub fn new(registry: Registry, kernels: Kernels, slots: u32, device: Option<Device>) -> Result<Self> {
        rollgrid_nn::backend(device, kernels, &[])?;
        Ok(Self { slots: Slots::new(registry, kernels), count: slots, device })
    }

    /// Works for whichever of the named `coordinators` answers. It ends only if one refuses this worker.
    pub async fn run(mut self, coordinators: Vec<(String, Channel)>) -> Result<()> {
        let mut wait = RETRY.0;
        for (name, channel) in coordinators.iter().cycle() {
            let (wire, outgoing) = unbounded_channel();
            let mut session =
                Session { slots: &mut self.slots, wire, assembler: Assembler::default(), blobs: BTreeMap::new() };
            let device = self.device.map(|device| device.to_string());
            session.send(Outgoing::Hello(proto::Hello { version: VERSION.to_owned(), slots: self.count, device }));
            let mut client = WorkClient::new(channel.clone()).max_decoding_message_size(proto::MAX_MESSAGE_BYTES);
            let joined = tokio::time::timeout(LEASE, client.join(UnboundedReceiverStream::new(outgoing))).await;
            match joined.unwrap_or_else(|_| Err(tonic::Status::unavailable("it did not answer"))) {
                Ok(incoming) => {
                    tracing::info!("joined {name} with {} slots", self.count);
                    let Err(error) = session.run(incoming.into_inner()).await;
                    tracing::warn!("lost {name}: {error}");
                    self.slots.abandon();
                    wait = RETRY.0;
                }
                Err(status) if status.code() == Code::InvalidArgument => {
                    return Err(proto::to_error(status).context(name));
                }
                // Once is enough: it is tried for ever, so that workers may start before their coordinator.
                Err(status) if wait == RETRY.0 => {
                    tracing::warn!("cannot reach {name} ({}); trying again", proto::describe(&status))
                }
                Err(_) => {}
            }
            tokio::time::sleep(wait).await;
            wait = RETRY.1.min(2 * wait);
        }
        Ok(())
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
    async fn run(&mut self, mut incoming: Streaming<CoordinatorMessage>) -> Result<std::convert::Infallible> {
        let (mut heartbeats, mut silence) = (tokio::time::interval(HEARTBEAT), Duration::ZERO);
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while silence < LEASE {
            tokio::select! {
                message = incoming.message() => {
                    let message = message.map_err(|status| Error::failure(proto::describe(&status)))?;
                    self.receive(message.and_then(|message| message.message).ok_or_else(|| Error::failure("it hung up"))?)?;
                    silence = Duration::ZERO;
                }
                ended = self.slots.ended() => self.report(ended),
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
        Ok(Task { files: recipe.files(find)?, recipe, input: Packet::from_blobs(blobs).ok(), length })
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
    let outcome = outcome.map(|Outcome { metrics, policy_sha256, stop_reason }| proto::Outcome {
        metrics,
        policy_sha256,
        stop_reason,
    });
    proto::SegmentDone { progress: Some(write_progress(progress)), rounds, seconds_by_width, outcome }
}
