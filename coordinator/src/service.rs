//! The gRPC face of the coordinator. It checks what arrives, and decides nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use rollgrid_common::spec::{Files, MAX_INPUT_BYTES, MAX_SPEC_BYTES};
use rollgrid_common::{Blob, Error, Result, RunId, text};
use rollgrid_proto::download_response::Part as Download;
use rollgrid_proto::runs_server::Runs;
use rollgrid_proto::submit_request::Part as Upload;
use rollgrid_proto::work_server::Work;
use rollgrid_proto::{self as proto, Assembler, RunRequest, RunStatus, to_status};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::server::standby;
use crate::state::Run;
use crate::status::PAGE;
use crate::store::{StoredRun, inputs_folder, trial_folder};
use crate::{Coordinator, Server, link};

/// The least time between two statuses of a running run.
const STATUS_INTERVAL: Duration = Duration::from_millis(100);
/// Messages that may wait on a stream before its writer does.
const BACKLOG: usize = 16;

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = ReceiverStream<Result<T, Status>>;

impl Coordinator {
    fn status(&self, id: &RunId) -> Result<Response<RunStatus>> {
        let state = self.state();
        let run = state.run(id)?;
        let count = run.stored.trials.len();
        Ok(Response::new(RunStatus { more: count > PAGE, ..state.status(run, 0..count.min(PAGE), true) }))
    }

    /// Sends the run's status until it has ended, each time with the trials that have changed.
    async fn send_statuses(&self, id: RunId, wire: &mpsc::Sender<Result<RunStatus, Status>>) -> Result<(), Status> {
        let (mut changes, mut seen, mut workers) = (self.0.changed.subscribe(), None, None);
        loop {
            let mut status = {
                let state = self.state();
                let run = state.run(&id).map_err(to_status)?;
                // Trials that nothing has touched change their state when the run ends, or a device comes or goes.
                let have_workers_changed = workers.replace((state.workers_joined, state.links.len())) != workers;
                let since = seen.filter(|_| !run.state().has_ended());
                let is_new = |&index: &usize| {
                    since.is_none_or(|since| run.revisions[index] > since)
                        || (have_workers_changed
                            && run.recipe.device_at(run.stored.trials[index].member.point()).is_some())
                };
                let status = state.status(run, (0..run.revisions.len()).filter(is_new), seen.is_none());
                seen = Some(state.revision);
                status
            };
            // What a deposed leader has in memory, such as trials that failed to save, is not the truth.
            if self.is_deposed() {
                return Err(standby());
            }
            let mut trials = std::mem::take(&mut status.trials).into_iter();
            loop {
                let page = RunStatus {
                    trials: trials.by_ref().take(PAGE).collect(),
                    more: trials.len() > 0,
                    ..status.clone()
                };
                if wire.send(Ok(page)).await.is_err() || (trials.len() == 0 && status.state().has_ended()) {
                    return Ok(());
                }
                if trials.len() == 0 {
                    break;
                }
            }
            tokio::time::sleep(STATUS_INTERVAL).await;
            tokio::select! {
                _ = changes.changed() => {}
                () = self.deposed() => {}
                () = wire.closed() => return Ok(()),
            }
        }
    }

    /// Sends a run with the latest whole checkpoint of each trial, and its best.
    async fn send_run(&self, id: RunId, wire: &mpsc::Sender<Result<proto::DownloadResponse, Status>>) -> Result<()> {
        let send = async |part| {
            wire.send(Ok(proto::DownloadResponse { part: Some(part) }))
                .await
                .map_err(|_| Error::failure("the client left"))
        };
        let send_blob = async |folder: String, blob: &Blob| {
            for chunk in proto::chunks(blob) {
                send(Download::Chunk(chunk)).await?;
            }
            send(Download::BlobFolder(folder)).await
        };
        let mut run: StoredRun = self.state().run(&id)?.stored.clone();
        for blob in self.0.store.files(&id, &run.record.recipe).await?.blobs().values() {
            send_blob(inputs_folder(&id), blob).await?;
        }
        for index in 0..run.trials.len() {
            // The record is read anew, since a running trial soon collects the checkpoints that it had.
            let trial = run.trial_id(index);
            let mut record = self.state().trial(&trial)?.clone();
            let (checkpoint, _) = self.0.store.recover(&trial, &mut record).await?;
            record.keep_only(1);
            let best =
                if let [best, _] = &record.checkpoints[..] { self.0.store.load(&trial, best).await.ok() } else { None };
            if best.is_none() {
                record.checkpoints.drain(..record.checkpoints.len().saturating_sub(1));
            }
            let blobs: BTreeMap<_, _> = checkpoint
                .iter()
                .chain(&best)
                .flat_map(|packet| packet.blobs())
                .map(|blob| (blob.id(), blob.clone()))
                .collect();
            for blob in blobs.into_values() {
                send_blob(trial_folder(&trial), &blob).await?;
            }
            run.trials[index] = record;
        }
        for (key, value) in run.encode() {
            send(Download::Record(proto::Record { key, value: value.into() })).await?;
        }
        Ok(())
    }
}

impl Server {
    fn requested(&self, request: Request<RunRequest>) -> Result<(Coordinator, RunId), Status> {
        let leader = self.leader()?;
        let id = leader.find(&request.into_inner().run).map_err(|error| Status::not_found(error.to_string()))?;
        Ok((leader, id))
    }
}

async fn read_submission(mut parts: Streaming<proto::SubmitRequest>) -> Result<(proto::Submission, Files)> {
    let mut next = async || {
        Ok(parts.message().await.map_err(|status| Error::input(status.message()))?.and_then(|request| request.part))
    };
    let Some(Upload::Submission(submission)) = next().await? else {
        return Err(Error::input("a submit must begin with a Submission"));
    };
    if submission.spec_json.len() > MAX_SPEC_BYTES {
        return Err(Error::input(format!("the spec is larger than {} bytes", text::grouped(MAX_SPEC_BYTES as u64))));
    }
    let (mut files, mut room) = (BTreeMap::new(), MAX_INPUT_BYTES);
    for key in &submission.file_keys {
        let mut assembler = Assembler::with_limit(room);
        let blob = loop {
            let Some(Upload::Chunk(chunk)) = next().await? else {
                return Err(Error::input(format!("the upload ended before the file for `{key:.100}` did")));
            };
            if let Some(blob) = assembler.push(chunk)? {
                break blob;
            }
        };
        room -= blob.bytes().len();
        files.insert(key.clone(), blob);
    }
    Ok((submission, Files::from_blobs(files)))
}

/// Runs a request to its end even if its client leaves, so that no run is left half changed.
async fn detached<T: Send + 'static>(request: impl Future<Output = Result<T>> + Send + 'static) -> Result<T, Status> {
    tokio::spawn(request).await.map_err(|error| Status::internal(error.to_string()))?.map_err(to_status)
}

#[tonic::async_trait]
impl Runs for Server {
    type WatchStream = Replies<RunStatus>;
    type DownloadStream = Replies<proto::DownloadResponse>;

    async fn submit(&self, request: Request<Streaming<proto::SubmitRequest>>) -> Reply<RunStatus> {
        let this = self.leader()?;
        let (submission, files) = read_submission(request.into_inner()).await.map_err(to_status)?;
        let spec = serde_json::from_str(&submission.spec_json)
            .map_err(|error| Status::invalid_argument(format!("the spec is not a JSON object: {error}")))?;
        detached(async move { this.status(&this.start(spec, files, submission.resume).await?) }).await
    }

    async fn list(&self, _: Request<proto::ListRequest>) -> Reply<proto::ListResponse> {
        let this = self.leader()?;
        let state = this.state();
        let mut runs: Vec<_> = state.runs.values().collect();
        runs.sort_by_key(|run| run.stored.record.sequence);
        Ok(Response::new(proto::ListResponse { runs: runs.into_iter().map(Run::summary).collect() }))
    }

    async fn watch(&self, request: Request<RunRequest>) -> Reply<Self::WatchStream> {
        let ((this, id), (wire, replies)) = (self.requested(request)?, mpsc::channel(1));
        tokio::spawn(async move {
            if let Err(status) = this.send_statuses(id, &wire).await {
                wire.send(Err(status)).await.ok();
            }
        });
        Ok(Response::new(ReceiverStream::new(replies)))
    }

    async fn cancel(&self, request: Request<RunRequest>) -> Reply<RunStatus> {
        let (this, id) = self.requested(request)?;
        detached(async move { this.stop(&id).await.and_then(|()| this.status(&id)) }).await
    }

    async fn delete(&self, request: Request<RunRequest>) -> Reply<proto::RunSummary> {
        let (this, id) = self.requested(request)?;
        detached(async move { this.delete(&id).await.map(Response::new) }).await
    }

    async fn download(&self, request: Request<RunRequest>) -> Reply<Self::DownloadStream> {
        let ((this, id), (wire, replies)) = (self.requested(request)?, mpsc::channel(BACKLOG));
        tokio::spawn(async move {
            if let Err(error) = this.send_run(id, &wire).await {
                wire.send(Err(to_status(error))).await.ok();
            }
        });
        Ok(Response::new(ReceiverStream::new(replies)))
    }
}

#[tonic::async_trait]
impl Work for Server {
    type JoinStream = Replies<proto::CoordinatorMessage>;

    async fn join(&self, request: Request<Streaming<proto::WorkerMessage>>) -> Reply<Self::JoinStream> {
        let (wire, replies) = mpsc::channel(BACKLOG);
        link::accept(self.leader()?, request.into_inner(), wire).await.map_err(to_status)?;
        Ok(Response::new(ReceiverStream::new(replies)))
    }
}
