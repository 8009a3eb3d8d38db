//! `rollgrid coordinator` and `rollgrid worker`.

use std::path::PathBuf;
use std::process::ExitCode;

use rollgrid_common::spec::Device;
use rollgrid_common::{Error, Result};
use rollgrid_coordinator::Coordinator;
use rollgrid_coordinator::store::{Access, Store};
use rollgrid_worker::Worker;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;

use super::Context;
use crate::client::Coordinators;
use crate::signals;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7410";

#[derive(clap::Args)]
pub struct CoordinatorArguments {
    /// The address to listen on.
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// The folder that keeps the runs and their checkpoints.
    #[arg(long, value_name = "DIR")]
    state: PathBuf,
    /// Listen beyond this machine, where anyone who can connect may submit, read and cancel runs.
    #[arg(long)]
    insecure: bool,
}

#[derive(clap::Args)]
pub struct WorkerArguments {
    #[command(flatten)]
    coordinators: Coordinators,
    /// How many jobs to run at once [default: one for each core, or one with a GPU].
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=4096))]
    slots: Option<u32>,
    /// Offer `cpu` or `cuda` to learners, through libtorch. Such a worker takes other jobs only while no plain one is there.
    #[arg(long)]
    device: Option<Device>,
}

fn log_to_stderr() {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).log_internal_errors(false).init();
}

pub async fn coordinator(arguments: CoordinatorArguments, context: Context) -> Result<ExitCode> {
    log_to_stderr();
    let listen = &arguments.listen;
    let unusable = |error| {
        Error::input(format!("cannot listen on {listen}: {error}"))
            .help(format!("give a free address, like {DEFAULT_ADDRESS}"))
    };
    let addresses: Vec<_> = tokio::net::lookup_host(listen).await.map_err(unusable)?.collect();
    if !arguments.insecure && !addresses.iter().all(|address| address.ip().is_loopback()) {
        return Err(Error::input(format!(
            "{listen} can be reached from other machines, and nothing would check who connects"
        ))
        .help("listen on 127.0.0.1, or pass --insecure on a network that you trust"));
    }
    let store = Store::open(&arguments.state, Access::Write)?;
    let listener = TcpListener::bind(&addresses[..]).await.map_err(unusable)?;
    let (coordinator, stop_request) =
        (Coordinator::open(store, context.registry, context.kernels).await?, signals::stop_request()?);
    tracing::info!("listening on {}", listener.local_addr().map_err(unusable)?);
    let shut_down = async {
        stop_request.await;
        tracing::info!("checkpointing and stopping");
        coordinator.shut_down().await;
    };
    tokio::select! {
        served = coordinator.serve(TcpIncoming::from(listener).with_nodelay(Some(true))) => served?,
        () = shut_down => {}
    }
    Ok(ExitCode::SUCCESS)
}

pub async fn worker(arguments: WorkerArguments, context: Context) -> Result<ExitCode> {
    log_to_stderr();
    let connect = |address: &String| Ok((address.clone(), rollgrid_proto::endpoint(address)?.connect_lazy()));
    let channels = arguments.coordinators.addresses.iter().map(connect).collect::<Result<_>>()?;
    let slots = arguments.slots.unwrap_or(if arguments.device == Some(Device::Cuda) { 1 } else { super::cores() });
    let worker = Worker::new(context.registry, context.kernels, slots, arguments.device)?;
    tokio::select! {
        refused = worker.run(channels) => refused?,
        () = signals::stop_request()? => {}
    }
    Ok(ExitCode::SUCCESS)
}
