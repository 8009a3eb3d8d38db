//! Turns a worker's messages into events for the scheduler.

use std::collections::BTreeMap;

use rollgrid_algorithms::{Outcome, Progress};
use rollgrid_blobs::Pointer;
use rollgrid_common::{AttemptId, Blob, BlobId, Error, Packet, Result, WorkerId};
use rollgrid_proto::worker_message::Message as Incoming;
use rollgrid_proto::{self as proto, Assembler, WorkerMessage};
use tokio::sync::oneshot;
use tonic::Streaming;

use super::supplier;
use crate::coordinator::Coordinator;
use crate::scheduler::{self, Profile, StintResult, TrainingStatus};
use crate::state::{Event, NewBlobs, PendingAttempt, PendingCheckpoint};
use crate::{driver, tasks};

type Report = scheduler::Report<Packet, PendingCheckpoint>;

/// Handles a worker's messages until its stream ends or breaks.
pub(super) async fn receive(
    coordinator: &Coordinator,
    worker: WorkerId,
    mut incoming: Streaming<WorkerMessage>,
) -> Result<()> {
    let mut assembler = Assembler::default();
    // These have arrived since the last report or upload, and belong to the next.
    let mut new_blobs = Vec::new();
    while let Some(WorkerMessage { message }) =
        incoming.message().await.map_err(|_| Error::failure("its connection broke"))?
    {
        driver::handle(coordinator, Event::Heartbeat { worker });
        match message {
            Some(Incoming::Chunk(chunk)) => new_blobs.extend(assembler.push(chunk)?),
            Some(Incoming::Report(report)) => on_report(coordinator, worker, report, std::mem::take(&mut new_blobs)),
            Some(Incoming::Uploaded(uploaded)) => {
                on_uploaded(coordinator, worker, AttemptId(uploaded.attempt), std::mem::take(&mut new_blobs));
            }
            Some(Incoming::Fetch(fetch)) => {
                let input = fetch.input.as_deref().map(BlobId::try_from).transpose()?;
                tasks::spawn(supplier::supply(coordinator.clone(), worker, AttemptId(fetch.attempt), input));
            }
            Some(Incoming::Heartbeat(heartbeat)) => on_heartbeat(coordinator, worker, heartbeat),
            Some(Incoming::Drain(_)) => driver::handle(coordinator, Event::Draining { worker }),
            Some(Incoming::Hello(_)) | None => return Err(Error::input("it sent a message out of turn")),
        }
    }
    Ok(())
}

/// Notes the progress of the worker's running segments.
fn on_heartbeat(coordinator: &Coordinator, worker: WorkerId, heartbeat: proto::Heartbeat) {
    for (attempt, progress) in heartbeat.progress {
        let mut state = coordinator.state();
        let pending = state.wanted_attempt(worker, AttemptId(attempt));
        let Some(trial) = pending.map(|pending| pending.trial.clone()) else { continue };
        state.set_progress(&trial, decode_progress(progress));
        coordinator.notify_change();
    }
}

fn on_report(coordinator: &Coordinator, worker: WorkerId, report: proto::Report, new_blobs: Vec<Blob>) {
    let attempt = AttemptId(report.attempt);
    let Some(pending) = take_attempt(coordinator, worker, attempt) else { return };
    let report = match report.outcome {
        None => Err(Error::failure("a worker's report has no outcome")),
        Some(proto::report::Outcome::Failure(cause)) => Err(Error::failure(cause)),
        Some(proto::report::Outcome::Job(_)) => proto::decode_ids(&report.blobs)
            .and_then(|ids| assemble_output(&ids, &new_blobs, pending.job.as_ref()))
            .map(Report::Output),
        Some(proto::report::Outcome::Segment(segment)) => {
            let new_blobs = if segment.is_uploading {
                expect_upload(coordinator, worker, attempt)
            } else {
                NewBlobs::Here(new_blobs)
            };
            decode_segment(segment, pending.generation, new_blobs)
        }
    };
    let report = report.map_err(|error| error.to_string());
    driver::handle(coordinator, Event::Reported { worker, attempt, report });
}

fn expect_upload(coordinator: &Coordinator, worker: WorkerId, attempt: AttemptId) -> NewBlobs {
    let (uploaded, left_over) = oneshot::channel();
    if let Some(handle) = coordinator.state().workers.get_mut(&worker) {
        handle.uploads.insert(attempt, uploaded);
    }
    NewBlobs::Uploading(left_over)
}

/// Lets a checkpoint be recorded, once the coordinator has written the blobs that are `left_over`.
fn on_uploaded(coordinator: &Coordinator, worker: WorkerId, attempt: AttemptId, left_over: Vec<Blob>) {
    let mut state = coordinator.state();
    if let Some(uploaded) = state.workers.get_mut(&worker).and_then(|handle| handle.uploads.remove(&attempt)) {
        // Nothing waits for the checkpoint of an attempt that lost its race.
        uploaded.send(left_over).ok();
    }
    state.disconnect_if_done(worker);
}

/// Ends an attempt that could not be sent, as if the worker had reported `error`.
pub(super) fn fail_attempt(coordinator: &Coordinator, worker: WorkerId, attempt: AttemptId, error: Error) {
    take_attempt(coordinator, worker, attempt);
    driver::handle(coordinator, Event::Reported { worker, attempt, report: Err(error.to_string()) });
}

fn take_attempt(coordinator: &Coordinator, worker: WorkerId, attempt: AttemptId) -> Option<PendingAttempt> {
    coordinator.state().workers.get_mut(&worker)?.attempts.remove(&attempt)
}

/// Puts a job's output together. Each of its blobs is either new, or one of the job's own.
fn assemble_output(ids: &[BlobId], new_blobs: &[Blob], job: Option<&Packet>) -> Result<Packet> {
    let available = new_blobs.iter().chain(job.into_iter().flat_map(Packet::blobs));
    let available: BTreeMap<BlobId, &Blob> = available.map(|blob| (blob.id(), blob)).collect();
    let mut blobs = Vec::with_capacity(ids.len());
    for id in ids {
        let blob = *available.get(id).ok_or_else(|| Error::failure("a worker's result lacks a blob"))?;
        blobs.push(blob.clone());
    }
    Packet::from_blobs(blobs)
}

fn decode_segment(segment: proto::SegmentDone, generation: u64, new_blobs: NewBlobs) -> Result<Report> {
    let pointer = segment.checkpoint.as_ref().ok_or_else(|| Error::failure("a worker's segment has no checkpoint"))?;
    let pointer = Pointer::decode(pointer)?;
    let progress = decode_progress(segment.progress.unwrap_or_default());
    let outcome = segment.outcome.map(decode_outcome);
    let steps = progress.steps;
    let status = match outcome {
        Some(_) => TrainingStatus::Evaluated,
        None if segment.is_trained => TrainingStatus::Trained,
        None => TrainingStatus::Training,
    };
    let checkpoint = PendingCheckpoint { pointer, generation, new_blobs, progress, outcome };
    let profile = Profile { rounds: segment.rounds, seconds_by_parallelism: segment.seconds_by_width };
    Ok(Report::Segment { result: StintResult { checkpoint, steps, status }, profile })
}

fn decode_outcome(outcome: proto::Outcome) -> Outcome {
    let proto::Outcome { metrics, policy_sha256, stop_reason, validation, objectives } = outcome;
    Outcome { metrics, policy_sha256, stop_reason, validation, objectives }
}

fn decode_progress(proto::Progress { steps, iterations, train_return }: proto::Progress) -> Progress {
    Progress { steps, iterations, train_return }
}
