//! Tells the coordinator how attempts are going, and how they have ended.

use rollgrid_algorithms::{Outcome, Progress};
use rollgrid_common::{Blob, Error, TrialId};
use rollgrid_proto::worker_message::Message as Outgoing;
use rollgrid_proto::{self as proto, HEARTBEAT, report};

use super::Connection;
use crate::task::{SegmentOutput, TaskOutput};
use crate::threads::FinishedAttempt;
use crate::warm::WarmTrial;

/// A checkpoint that this worker has finished writing to the store.
pub(super) struct Uploaded {
    attempt: u64,
    /// These blobs could not be written.
    left_over: Vec<Blob>,
}

impl Connection<'_> {
    /// Reports the attempts that have stalled, and the progress of the others.
    pub(super) fn heartbeat(&mut self) {
        for stalled in self.threads.fail_stalled(HEARTBEAT) {
            self.report(stalled);
        }
        let progress = self.threads.take_progress().into_iter();
        let progress = progress.map(|(attempt, progress)| (attempt, encode_progress(progress))).collect();
        self.send(Outgoing::Heartbeat(proto::Heartbeat { progress }));
    }

    pub(super) fn report(&mut self, FinishedAttempt { attempt, trial, input_blobs, result }: FinishedAttempt) {
        match result {
            Ok(TaskOutput::Job(output)) => {
                self.send_blobs(output.blobs().filter(|blob| !input_blobs.contains(&blob.id())));
                let blobs = proto::encode_ids(output.blobs().map(Blob::id));
                let outcome = Some(report::Outcome::Job(proto::JobDone {}));
                self.send(Outgoing::Report(proto::Report { attempt, blobs, outcome }));
            }
            Ok(TaskOutput::Segment(output)) => self.report_segment(attempt, trial, *output),
            Err(error) => self.report_failure(attempt, &error),
        }
    }

    pub(super) fn report_failure(&self, attempt: u64, error: &Error) {
        let outcome = Some(report::Outcome::Failure(error.to_string()));
        self.send(Outgoing::Report(proto::Report { attempt, blobs: Vec::new(), outcome }));
    }

    /// The report does not wait for this worker's own upload, so that the trial trains on meanwhile.
    fn report_segment(&mut self, attempt: u64, trial: TrialId, output: SegmentOutput) {
        let SegmentOutput { pointer, new_blobs, generation, summary, recipe, live } = output;
        let is_uploading = self.loader.has_store();
        if is_uploading {
            let loader = self.loader.clone();
            let trial = trial.clone();
            self.uploads.push(Box::pin(async move {
                Uploaded { attempt, left_over: loader.upload(&trial, new_blobs, generation).await }
            }));
        } else {
            self.send_blobs(&new_blobs);
        }
        let done = proto::SegmentDone {
            progress: Some(encode_progress(summary.progress)),
            rounds: summary.rounds,
            seconds_by_width: summary.seconds_by_parallelism,
            outcome: summary.outcome.map(encode_outcome),
            checkpoint: Some(pointer.encode()),
            is_uploading,
            is_trained: summary.is_trained,
        };
        let outcome = Some(report::Outcome::Segment(done));
        self.send(Outgoing::Report(proto::Report { attempt, blobs: Vec::new(), outcome }));
        if let Some(live) = live {
            self.warm.keep(WarmTrial { id: trial, checkpoint: pointer, recipe, live });
            self.trim_warm_trials();
        }
    }

    pub(super) fn report_upload(&self, Uploaded { attempt, left_over }: Uploaded) {
        self.send_blobs(&left_over);
        self.send(Outgoing::Uploaded(proto::Uploaded { attempt }));
    }

    fn send_blobs<'b>(&self, blobs: impl IntoIterator<Item = &'b Blob>) {
        for chunk in blobs.into_iter().flat_map(proto::chunks) {
            self.send(Outgoing::Chunk(chunk));
        }
    }
}

fn encode_progress(Progress { steps, iterations, train_return }: Progress) -> proto::Progress {
    proto::Progress { steps, iterations, train_return }
}

fn encode_outcome(outcome: Outcome) -> proto::Outcome {
    let Outcome { metrics, policy_sha256, stop_reason, validation, objectives } = outcome;
    proto::Outcome { metrics, policy_sha256, stop_reason, validation, objectives }
}
