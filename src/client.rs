//! Calls a coordinator on a user's behalf.

use rollgrid_common::{Error, Result, settings};
use rollgrid_coordinator::store::Store;
use rollgrid_proto::download_response::Part as Download;
use rollgrid_proto::runs_client::RunsClient;
use rollgrid_proto::submit_request::Part as Upload;
use rollgrid_proto::{self as proto, Assembler, RunRequest, RunStatus, RunSummary, to_error};
use tonic::Streaming;
use tonic::transport::Channel;

use crate::spec_file::SpecFile;

#[derive(clap::Args)]
pub struct Coordinators {
    /// The coordinator's address. Of several, separated by commas, the first that answers is used.
    #[arg(long = "coordinator", value_name = "URLS", env = "ROLLGRID_COORDINATOR", value_delimiter = ',')]
    #[arg(default_value = crate::commands::serve::DEFAULT_ADDRESS)]
    pub addresses: Vec<String>,
}

#[derive(Clone)]
pub struct Client(RunsClient<Channel>);

impl Client {
    pub fn new(channel: Channel) -> Self {
        Self(RunsClient::new(channel).max_decoding_message_size(proto::MAX_MESSAGE_BYTES))
    }

    pub async fn connect(coordinators: &Coordinators) -> Result<Self> {
        let mut faults = Vec::new();
        for address in &coordinators.addresses {
            match proto::endpoint(address)?.connect().await {
                Ok(channel) => return Ok(Self::new(channel)),
                Err(error) => faults.push(format!("{address} ({})", proto::describe(&error))),
            }
        }
        Err(Error::failure(format!("cannot reach a coordinator at {}", faults.join(" or ")))
            .help("check --coordinator, or start one with `rollgrid coordinator --state DIR`"))
    }

    pub async fn submit(&mut self, file: &SpecFile, resume: Option<String>) -> Result<RunStatus> {
        let (spec_json, files) =
            (serde_json::Value::from(settings::to_table(&file.spec)).to_string(), file.files.blobs());
        let submission =
            Upload::Submission(proto::Submission { spec_json, file_keys: files.keys().cloned().collect(), resume });
        let parts = [submission].into_iter().chain(files.values().flat_map(proto::chunks).map(Upload::Chunk));
        let parts: Vec<_> = parts.map(|part| proto::SubmitRequest { part: Some(part) }).collect();
        Ok(self.0.submit(tokio_stream::iter(parts)).await.map_err(to_error)?.into_inner())
    }

    pub async fn list(&mut self) -> Result<Vec<RunSummary>> {
        Ok(self.0.list(proto::ListRequest {}).await.map_err(to_error)?.into_inner().runs)
    }

    async fn watch(&mut self, run: &str) -> Result<Streaming<RunStatus>> {
        Ok(self.0.watch(RunRequest { run: run.to_owned() }).await.map_err(to_error)?.into_inner())
    }

    pub async fn status(&mut self, run: &str) -> Result<RunStatus> {
        next(&mut self.watch(run).await?).await
    }

    /// Shows each status to `see`, and gives the last.
    pub async fn wait(&mut self, run: &str, mut see: impl FnMut(&RunStatus)) -> Result<RunStatus> {
        let mut statuses = self.watch(run).await?;
        loop {
            let status = next(&mut statuses).await?;
            see(&status);
            if status.state().has_ended() {
                return Ok(status);
            }
        }
    }

    pub async fn cancel(&mut self, run: &str) -> Result<RunStatus> {
        Ok(self.0.cancel(RunRequest { run: run.to_owned() }).await.map_err(to_error)?.into_inner())
    }

    /// The records are written last and together, so a broken download leaves the store as it was.
    pub async fn download(&mut self, run: &str, store: &Store) -> Result<()> {
        let mut parts = self.0.download(RunRequest { run: run.to_owned() }).await.map_err(to_error)?.into_inner();
        let (mut assembler, mut blob, mut records) = (Assembler::default(), None, Vec::new());
        while let Some(response) = parts.message().await.map_err(to_error)? {
            match (response.part, blob.take()) {
                (Some(Download::Chunk(chunk)), None) => blob = assembler.push(chunk)?,
                (Some(Download::BlobFolder(folder)), Some(blob)) => store.put_blob(&folder, &blob).await?,
                (Some(Download::Record(record)), None) => records.push((record.key, record.value.into())),
                _ => return Err(Error::failure("the coordinator sent the parts of a download out of order")),
            }
        }
        store.put_records(records).await
    }
}

async fn next(statuses: &mut Streaming<RunStatus>) -> Result<RunStatus> {
    statuses
        .message()
        .await
        .and_then(|status| status.ok_or_else(|| tonic::Status::unavailable("it hung up")))
        .map_err(to_error)
}
