//! The coordinator's gRPC API. It checks what arrives, and decides nothing.

use std::collections::BTreeMap;

use rollgrid_common::spec::{Files, MAX_INPUT_BYTES, MAX_SPEC_BYTES};
use rollgrid_common::{Blob, Error, Result, RunId, text};
use rollgrid_proto::runs_server::Runs;
use rollgrid_proto::submit_request::Part as Upload;
use rollgrid_proto::work_server::Work;
use rollgrid_proto::{self as proto, Assembler, RunRequest, RunStatus, SubmitRequest, not_leader, to_status};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::leader::CurrentLeader;
use super::{download, watch};
use crate::coordinator::Coordinator;
use crate::runs::Submission;
use crate::{connection, status, tasks};

/// How many messages may wait on a stream before its writer does.
const STREAM_BUFFER: usize = 16;

type Reply<T> = Result<Response<T>, Status>;
type ReplyStream<T> = ReceiverStream<Result<T, Status>>;

/// Implements both gRPC services, by handing each call to the coordinator if this process leads.
#[derive(Clone)]
pub(super) struct Service {
    leader: CurrentLeader,
}

impl Service {
    pub fn new(leader: CurrentLeader) -> Self {
        Self { leader }
    }

    fn coordinator(&self) -> Result<Coordinator, Status> {
        self.leader.get().ok_or_else(not_leader)
    }
}

#[tonic::async_trait]
impl Runs for Service {
    type WatchStream = ReplyStream<RunStatus>;
    type DownloadStream = ReplyStream<proto::DownloadResponse>;

    async fn submit(&self, request: Request<Streaming<SubmitRequest>>) -> Reply<RunStatus> {
        let coordinator = self.coordinator()?;
        let mut parts = request.into_inner();
        let submission = read_submission(&mut parts).await.map_err(to_status)?;
        let files = read_files(parts, &submission.file_keys).await.map_err(to_status)?;
        let spec = serde_json::from_str(&submission.spec_json)
            .map_err(|error| Status::invalid_argument(format!("the spec is not a JSON object: {error}")))?;
        let code = (submission.code_json.as_deref().map(serde_json::from_str).transpose())
            .map_err(|error| Status::invalid_argument(format!("the hashes of the code are not valid: {error}")))?;
        let defaults = serde_json::from_str(submission.defaults_json.as_deref().unwrap_or("{}"))
            .map_err(|error| Status::invalid_argument(format!("the defaults are not a JSON object: {error}")))?;
        let proto::Submission { resume, allow_changed_code, .. } = submission;
        run_to_completion(async move {
            let started = coordinator
                .start(Submission { spec, files: files.with_code(code), defaults, resume, allow_changed_code })
                .await?;
            Ok(RunStatus { existed: started.existed, ..watch::first_page(&coordinator, &started.id)? })
        })
        .await
    }

    async fn list(&self, _: Request<proto::ListRequest>) -> Reply<proto::ListResponse> {
        let coordinator = self.coordinator()?;
        let state = coordinator.state();
        let mut runs: Vec<_> = state.runs.values().collect();
        runs.sort_by_key(|run| run.stored.record.sequence);
        let runs = runs.into_iter().map(status::summary).collect();
        Ok(Response::new(proto::ListResponse { runs, warnings: state.chores.warning().into_iter().collect() }))
    }

    async fn watch(&self, request: Request<RunRequest>) -> Reply<Self::WatchStream> {
        let coordinator = self.coordinator()?;
        let id = requested_run(&coordinator, request)?;
        let (outbox, replies) = mpsc::channel(1);
        tasks::spawn(async move {
            if let Err(status) = watch::send_statuses(&coordinator, id, &outbox).await {
                outbox.send(Err(status)).await.ok();
            }
        });
        Ok(Response::new(ReceiverStream::new(replies)))
    }

    async fn cancel(&self, request: Request<RunRequest>) -> Reply<RunStatus> {
        let coordinator = self.coordinator()?;
        let id = requested_run(&coordinator, request)?;
        run_to_completion(async move {
            coordinator.cancel(&id).await?;
            watch::first_page(&coordinator, &id)
        })
        .await
    }

    async fn delete(&self, request: Request<RunRequest>) -> Reply<proto::RunSummary> {
        let coordinator = self.coordinator()?;
        let id = requested_run(&coordinator, request)?;
        run_to_completion(async move { coordinator.delete(&id).await }).await
    }

    async fn get_recipe(&self, request: Request<RunRequest>) -> Reply<proto::RecipeResponse> {
        let coordinator = self.coordinator()?;
        let recipe = coordinator.recipe(&requested_run(&coordinator, request)?).map_err(to_status)?;
        let recipe_json = serde_json::to_string(&recipe).map_err(|error| Status::internal(error.to_string()))?;
        Ok(Response::new(proto::RecipeResponse { recipe_json }))
    }

    async fn download(&self, request: Request<RunRequest>) -> Reply<Self::DownloadStream> {
        let coordinator = self.coordinator()?;
        let id = requested_run(&coordinator, request)?;
        let (outbox, replies) = mpsc::channel(STREAM_BUFFER);
        tasks::spawn(async move {
            if let Err(error) = download::send_run(&coordinator, id, &outbox).await {
                outbox.send(Err(to_status(error))).await.ok();
            }
        });
        Ok(Response::new(ReceiverStream::new(replies)))
    }
}

#[tonic::async_trait]
impl Work for Service {
    type JoinStream = ReplyStream<proto::CoordinatorMessage>;

    async fn join(&self, request: Request<Streaming<proto::WorkerMessage>>) -> Reply<Self::JoinStream> {
        let coordinator = self.coordinator()?;
        let (outbox, replies) = mpsc::channel(STREAM_BUFFER);
        connection::accept(coordinator, request.into_inner(), outbox).await?;
        Ok(Response::new(ReceiverStream::new(replies)))
    }

    async fn describe_store(&self, _: Request<proto::DescribeStoreRequest>) -> Reply<proto::StoreIdentity> {
        let coordinator = self.coordinator()?;
        let identity = coordinator.store().identity().await.map_err(to_status)?.clone();
        Ok(Response::new(proto::StoreIdentity { id: identity.id, location: identity.location }))
    }
}

fn requested_run(coordinator: &Coordinator, request: Request<RunRequest>) -> Result<RunId, Status> {
    coordinator.find(&request.into_inner().run).map_err(|error| Status::not_found(error.to_string()))
}

/// Runs a request to its end even if its client leaves, so that no run is left half changed.
async fn run_to_completion<T: Send + 'static>(request: impl Future<Output = Result<T>> + Send + 'static) -> Reply<T> {
    let request: futures::future::BoxFuture<'static, Result<T>> = Box::pin(request);
    let result = tokio::spawn(request).await.map_err(|error| Status::internal(error.to_string()))?;
    result.map(Response::new).map_err(to_status)
}

/// Reads the first message of a submit.
async fn read_submission(parts: &mut Streaming<SubmitRequest>) -> Result<proto::Submission> {
    let Some(Upload::Submission(submission)) = next_part(parts).await? else {
        return Err(Error::input("a submit must begin with a Submission"));
    };
    let texts = [&submission.spec_json, submission.code_json(), submission.defaults_json()];
    if texts.iter().any(|text| text.len() > MAX_SPEC_BYTES) {
        return Err(Error::input(format!("the spec is larger than {} bytes", text::grouped(MAX_SPEC_BYTES as u64))));
    }
    Ok(submission)
}

/// Reads the rest of a submit, which is one file for each of `keys`. The limit on size holds for all of them together.
async fn read_files(mut parts: Streaming<SubmitRequest>, keys: &[String]) -> Result<Files> {
    let mut files = BTreeMap::new();
    let mut remaining_bytes = MAX_INPUT_BYTES;
    for key in keys {
        let blob = read_file(&mut parts, key, remaining_bytes).await?;
        remaining_bytes -= blob.bytes().len();
        files.insert(key.clone(), blob);
    }
    Ok(Files::from_blobs(files))
}

async fn read_file(parts: &mut Streaming<SubmitRequest>, key: &str, max_bytes: usize) -> Result<Blob> {
    let mut assembler = Assembler::with_limit(max_bytes);
    while let Some(Upload::Chunk(chunk)) = next_part(parts).await? {
        if let Some(blob) = assembler.push(chunk)? {
            return Ok(blob);
        }
    }
    Err(Error::input(format!("the upload ended before the file for `{key:.100}` did")))
}

async fn next_part(parts: &mut Streaming<SubmitRequest>) -> Result<Option<Upload>> {
    let request = parts.message().await.map_err(|status| Error::input(status.message()))?;
    Ok(request.and_then(|request| request.part))
}
