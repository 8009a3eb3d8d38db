//! Calls a coordinator on a user's behalf.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use rollgrid_common::spec::Recipe;
use rollgrid_common::{Error, Result, settings};
use rollgrid_coordinator::store::Store;
use rollgrid_proto::download_response::Part as Download;
use rollgrid_proto::runs_client::RunsClient;
use rollgrid_proto::submit_request::Part as Upload;
use rollgrid_proto::{
    self as proto, Assembler, Backoff, Bearer, Connection, Route, RunRequest, RunStatus, RunSummary, to_error,
};
use tonic::{Code, Response, Status, Streaming};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::credentials::{self, TlsFiles};
use crate::spec_file::SpecFile;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7410";
/// How long to wait for a leader where only standbys answer.
const ELECTION: Duration = Duration::from_secs(20);
const LONGEST_WAIT: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Coordinators {
    /// The coordinators' addresses, separated by commas. The leader is found among them.
    #[arg(long = "coordinator", value_name = "URLS", env = "ROLLGRID_COORDINATOR", value_delimiter = ',')]
    #[arg(default_value = DEFAULT_ADDRESS)]
    addresses: Vec<String>,
    /// Holds the token to show [default: ROLLGRID_TOKEN].
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    #[command(flatten)]
    tls: TlsFiles,
}

impl Coordinators {
    pub fn routes(&self) -> Result<Vec<Route>> {
        let token = credentials::secret(self.token_file.as_deref(), "ROLLGRID_TOKEN")?;
        let bearer = token.as_deref().map(Bearer::new).transpose()?.unwrap_or_default();
        let tls = self.tls.for_client()?;
        self.addresses.iter().map(|address| Route::new(address, tls.clone(), bearer.clone())).collect()
    }
}

pub struct Client {
    runs: RunsClient<Connection>,
    routes: Vec<Route>,
}

impl Client {
    pub fn new(route: Route) -> Self {
        Self { runs: runs_client(route.connect()), routes: vec![route] }
    }

    /// Makes a call, and makes it again for as long as only standbys answer. That happens while the leader changes, and
    /// behind a load balancer that picks a coordinator for each request. No health check comes between two tries, since
    /// a balancer that takes turns could send every check to the leader and every call to a standby.
    async fn call<Q: Clone, A>(
        &mut self,
        request: Q,
        send: impl AsyncFn(RunsClient<Connection>, Q) -> Result<Response<A>, Status>,
    ) -> Result<A, Status> {
        let began = Instant::now();
        let mut backoff = Backoff::up_to(LONGEST_WAIT);
        let mut tries = 0;
        loop {
            let status = match send(self.runs.clone(), request.clone()).await {
                Ok(answer) => return Ok(answer.into_inner()),
                Err(status) => status,
            };
            // Once the search has begun, a coordinator that is down is passed over too.
            let is_passed_over = proto::is_from_standby(&status) || (tries > 0 && status.code() == Code::Unavailable);
            if !is_passed_over || began.elapsed() > ELECTION {
                return Err(status);
            }
            tokio::time::sleep(backoff.next_wait()).await;
            self.runs = runs_client(self.routes[tries % self.routes.len()].connect());
            tries += 1;
        }
    }

    /// Finds the leader.
    pub async fn connect(coordinators: &Coordinators) -> Result<Self> {
        let routes = coordinators.routes()?;
        let began = Instant::now();
        let mut backoff = Backoff::up_to(LONGEST_WAIT);
        loop {
            let mut faults = Vec::new();
            let mut is_electing = false;
            for route in &routes {
                let connection = route.connect();
                let service = proto::runs_server::SERVICE_NAME.to_owned();
                let mut health = HealthClient::new(connection.clone());
                let fault =
                    match tokio::time::timeout(proto::CONNECT_TIMEOUT, health.check(HealthCheckRequest { service }))
                        .await
                    {
                        Ok(Ok(answer)) if answer.get_ref().status() == ServingStatus::Serving => {
                            return Ok(Self { runs: runs_client(connection), routes });
                        }
                        Ok(Ok(_)) => {
                            is_electing = true;
                            "it is not the leader".to_owned()
                        }
                        Ok(Err(status)) => proto::describe(&status),
                        Err(_) => "it did not answer".to_owned(),
                    };
                faults.push(format!("{} ({fault})", route.name));
            }
            if !is_electing || began.elapsed() > ELECTION {
                return Err(Error::failure(format!("cannot reach a coordinator at {}", faults.join(" or "))).help(
                    "check --coordinator and the TLS files, or start one with `rollgrid coordinator --state DIR`",
                ));
            }
            tokio::time::sleep(backoff.next_wait()).await;
        }
    }

    pub async fn submit(
        &mut self,
        file: &SpecFile,
        resume: Option<String>,
        allow_changed_code: bool,
    ) -> Result<RunStatus> {
        let spec_json = serde_json::Value::from(settings::to_table(&file.recipe.spec)).to_string();
        let code_json = file.recipe.code.as_ref().map(|code| serde_json::json!(code).to_string());
        let files = file.files.blobs();
        let submission = Upload::Submission(proto::Submission {
            spec_json,
            file_keys: files.keys().cloned().collect(),
            resume,
            code_json,
            allow_changed_code,
            defaults_json: Some(serde_json::json!(file.recipe.defaults).to_string()),
        });
        let parts = [submission].into_iter().chain(files.values().flat_map(proto::chunks).map(Upload::Chunk));
        let parts: Vec<_> = parts.map(|part| proto::SubmitRequest { part: Some(part) }).collect();
        let status = self
            .call(parts, async |mut runs, parts| runs.submit(tokio_stream::iter(parts)).await)
            .await
            .map_err(to_error)?;
        self.whole(status).await
    }

    /// Gives a run's recipe, unless the coordinator is of a version that cannot tell.
    pub async fn recipe(&mut self, run: &str) -> Result<Option<Recipe>> {
        let answer = match self.call(about(run), async |mut runs, request| runs.get_recipe(request).await).await {
            Err(status) if status.code() == Code::Unimplemented => return Ok(None),
            answer => answer.map_err(to_error)?,
        };
        serde_json::from_str(&answer.recipe_json).map(Some).map_err(|error| {
            Error::input(format!("cannot read the recipe of {run}: {error}")).help("use the coordinator's version")
        })
    }

    /// Gives `status`, or a later one if it lacks some of its trials.
    async fn whole(&mut self, status: RunStatus) -> Result<RunStatus> {
        if status.more {
            Ok(RunStatus { existed: status.existed, ..self.status(&status.id).await? })
        } else {
            Ok(status)
        }
    }

    pub async fn list(&mut self) -> Result<proto::ListResponse> {
        self.call(proto::ListRequest {}, async |mut runs, request| runs.list(request).await).await.map_err(to_error)
    }

    async fn watch(&mut self, run: &str) -> Result<Streaming<RunStatus>> {
        self.call(about(run), async |mut runs, request| runs.watch(request).await).await.map_err(to_error)
    }

    pub async fn status(&mut self, run: &str) -> Result<RunStatus> {
        let mut status = RunStatus::default();
        update(&mut status, &mut self.watch(run).await?).await.map(|()| status)
    }

    /// Shows each status to `see`, and gives the last.
    pub async fn wait(&mut self, run: &str, mut see: impl FnMut(&RunStatus)) -> Result<RunStatus> {
        let mut statuses = self.watch(run).await?;
        let mut status = RunStatus::default();
        loop {
            update(&mut status, &mut statuses).await?;
            see(&status);
            if status.state().has_ended() {
                return Ok(status);
            }
        }
    }

    pub async fn cancel(&mut self, run: &str) -> Result<RunStatus> {
        let status =
            self.call(about(run), async |mut runs, request| runs.cancel(request).await).await.map_err(to_error)?;
        self.whole(status).await
    }

    pub async fn delete(&mut self, run: &str) -> Result<RunSummary> {
        self.call(about(run), async |mut runs, request| runs.delete(request).await).await.map_err(to_error)
    }

    /// The records are written last and together, so a broken download leaves the store as it was.
    pub async fn download(&mut self, run: &str, store: &Store) -> Result<()> {
        let mut parts =
            self.call(about(run), async |mut runs, request| runs.download(request).await).await.map_err(to_error)?;
        let mut assembler = Assembler::default();
        let mut blob = None;
        let mut records = Vec::new();
        while let Some(response) = parts.message().await.map_err(to_error)? {
            match (response.part, blob.take()) {
                (Some(Download::Chunk(chunk)), None) => blob = assembler.push(chunk)?,
                (Some(Download::BlobFolder(folder)), Some(blob)) => store.blobs().put(&folder, &[blob], 0).await?,
                (Some(Download::Record(record)), None) => records.push((record.key, record.value.into())),
                _ => return Err(Error::failure("the coordinator sent the parts of a download out of order")),
            }
        }
        store.put_records(records).await
    }
}

fn runs_client(connection: Connection) -> RunsClient<Connection> {
    RunsClient::new(connection).max_decoding_message_size(proto::MAX_MESSAGE_BYTES)
}

fn about(run: &str) -> RunRequest {
    RunRequest { run: run.to_owned() }
}

async fn update(status: &mut RunStatus, statuses: &mut Streaming<RunStatus>) -> Result<()> {
    loop {
        let next =
            statuses.message().await.and_then(|next| next.ok_or_else(|| tonic::Status::unavailable("it hung up")));
        status.update(next.map_err(to_error)?);
        if !status.more {
            return Ok(());
        }
    }
}
