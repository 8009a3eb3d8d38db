//! `rollgrid coordinator`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use rollgrid_common::{Error, Result};
use rollgrid_coordinator::store::{Access, Store};
use rollgrid_coordinator::{Coordinator, Security, Server};
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;

use super::Context;
use crate::client::DEFAULT_ADDRESS;
use crate::credentials::ServerCredentials;
use crate::signals;

/// Within Kubernetes' default grace period, even if the store is away.
const SHUTDOWN: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("records").required(true).args(["state", "etcd"]))]
pub struct Arguments {
    /// The address to listen on, for workers, clients and the dashboard.
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// Also serve `/metrics` and gRPC health here, without TLS.
    #[arg(long, value_name = "ADDR")]
    monitor: Option<String>,
    /// The folder that keeps the runs and their checkpoints, for a single coordinator.
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    #[command(flatten)]
    cluster: Cluster,
    #[command(flatten)]
    credentials: ServerCredentials,
    /// Listen beyond this machine without tokens or mutual TLS, so that anyone who can connect may do anything.
    #[arg(long)]
    insecure: bool,
}

#[derive(clap::Args)]
struct Cluster {
    /// The members of an etcd cluster, separated by commas. It keeps the records, and elects one coordinator to lead.
    #[arg(long, value_name = "URLS", value_delimiter = ',', requires = "store")]
    etcd: Vec<String>,
    /// Where all coordinators keep data and checkpoints: a shared folder, or an s3://, gs:// or az:// address.
    #[arg(long, value_name = "URL", conflicts_with = "state")]
    store: Option<String>,
    /// The start of this cluster's keys.
    #[arg(long, value_name = "PREFIX", default_value = "/rollgrid")]
    etcd_prefix: String,
    /// The etcd user, whose password is in ROLLGRID_ETCD_PASSWORD.
    #[arg(long, value_name = "NAME", conflicts_with = "state")]
    etcd_user: Option<String>,
    /// The authority of etcd's certificates.
    #[arg(long, value_name = "FILE", conflicts_with = "state")]
    etcd_ca: Option<PathBuf>,
    /// A certificate to show to etcd.
    #[arg(long, value_name = "FILE", requires = "etcd_key", conflicts_with = "state")]
    etcd_cert: Option<PathBuf>,
    /// Its private key.
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
}

pub async fn coordinator(arguments: Arguments, context: Context) -> Result<ExitCode> {
    let security = Security { is_open: arguments.insecure, ..arguments.credentials.load()? };
    let may_expose = arguments.insecure || security.checks_callers();
    // Each worker is a connection, and the usual limit on open files is 1,024.
    rlimit::increase_nofile_limit(u64::MAX).ok();
    let server = Server::new(security, None).await;
    let main = listen(&arguments.listen, may_expose, "listening").await?;
    let monitor = match &arguments.monitor {
        Some(address) => Some(listen(address, may_expose, "monitoring").await?),
        None => None,
    };
    let monitor = async {
        let Some(monitor) = monitor else { return std::future::pending().await };
        server.serve_monitoring(monitor).await
    };
    let stop_request = signals::stop_request()?;
    let lead = async {
        let Some(state) = &arguments.state else {
            return arguments.cluster.take_turns(&server, &context, stop_request).await;
        };
        let coordinator =
            Coordinator::open(Store::open(state, Access::Write)?, context.registry.clone(), context.kernels).await?;
        lead(&server, coordinator, stop_request).await;
        Ok(())
    };
    tokio::select! {
        ended = server.serve(main) => ended?,
        ended = monitor => ended?,
        ended = lead => ended?,
    }
    Ok(ExitCode::SUCCESS)
}

pub async fn listen(address: &str, may_expose: bool, doing: &str) -> Result<TcpIncoming> {
    let unusable = |error| {
        Error::input(format!("cannot listen on {address}: {error}"))
            .help(format!("give a free address, like {DEFAULT_ADDRESS}"))
    };
    let addresses: Vec<SocketAddr> = tokio::net::lookup_host(address).await.map_err(unusable)?.collect();
    if !may_expose && !addresses.iter().all(|address| address.ip().is_loopback()) {
        return Err(Error::input(format!("{address} can be reached from other machines, and nothing would check who connects"))
            .help("set ROLLGRID_USER_TOKEN and ROLLGRID_WORKER_TOKEN, use mutual TLS, or pass --insecure on a network that you trust"));
    }
    let listener = TcpListener::bind(&addresses[..]).await.map_err(unusable)?;
    tracing::info!("{doing} on {}", listener.local_addr().map_err(unusable)?);
    Ok(TcpIncoming::from(listener).with_nodelay(Some(true)))
}

/// Leads until deposed, or until asked to stop; says whether it was asked.
async fn lead(server: &Server, coordinator: Coordinator, stop_request: impl Future<Output = ()>) -> bool {
    server.lead(Some(coordinator.clone())).await;
    tracing::info!("leading");
    let is_stopping = tokio::select! { () = coordinator.deposed() => false, () = stop_request => true };
    server.lead(None).await;
    if is_stopping {
        tracing::info!("checkpointing and stopping");
        tokio::select! { () = coordinator.shut_down() => {}, () = coordinator.deposed() => {}, () = tokio::time::sleep(SHUTDOWN) => {} }
    }
    is_stopping
}

impl Cluster {
    #[cfg(feature = "etcd")]
    async fn take_turns(
        &self,
        server: &Server,
        context: &Context,
        stop_request: impl Future<Output = ()>,
    ) -> Result<()> {
        use rollgrid_coordinator::store::{Blobs, Etcd};

        use crate::credentials::{client_tls, secret};

        let password = || {
            secret(None, "ROLLGRID_ETCD_PASSWORD")?
                .ok_or_else(|| Error::input("--etcd-user has no password").help("set ROLLGRID_ETCD_PASSWORD"))
        };
        let user = self.etcd_user.clone().map(|name| password().map(|password| (name, password))).transpose()?;
        let tls = client_tls(self.etcd_ca.as_deref(), self.etcd_cert.as_deref().zip(self.etcd_key.as_deref()))?;
        let etcd = Etcd::new(self.etcd.clone(), &self.etcd_prefix, tls, user)?;
        let (blobs, mut stop_request) =
            (Blobs::at(self.store.as_deref().unwrap_or_default()).await?, std::pin::pin!(stop_request));
        loop {
            tracing::info!("standing by");
            let term = tokio::select! { term = etcd.campaign() => term?, () = &mut stop_request => return Ok(()) };
            let opening = Coordinator::open(
                Store::for_term(term.clone(), blobs.clone()),
                context.registry.clone(),
                context.kernels,
            );
            let is_stopping = match tokio::select! { opened = opening => Some(opened), () = &mut stop_request => None }
            {
                Some(Ok(coordinator)) => Ok(lead(server, coordinator, &mut stop_request).await),
                Some(Err(error)) if error.kind() == rollgrid_common::ErrorKind::Input => Err(error),
                opened => Ok(opened.is_none()),
            };
            term.resign().await;
            if is_stopping? {
                return Ok(());
            }
            tracing::warn!("no longer leading");
        }
    }

    #[cfg(not(feature = "etcd"))]
    async fn take_turns(&self, _: &Server, _: &Context, _: impl Future<Output = ()>) -> Result<()> {
        Err(Error::input("this rollgrid was built without etcd")
            .help("install protoc and build with `--features etcd`, or use --state"))
    }
}
