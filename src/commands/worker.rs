//! `rollgrid worker`.

use std::process::ExitCode;
use std::time::Duration;

use rollgrid_common::{Result, Slots};
use rollgrid_worker::{Offer, Worker};

use super::context::Context;
use crate::client::Coordinators;
use crate::devices::{self, DeviceChoice};
use crate::signals;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    coordinators: Coordinators,
    /// How many jobs to run at once [default: one for each core within the CPU quota, but 1 to 4 for each GPU].
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=4096))]
    slots: Option<u32>,
    /// Offer `cpu`, `cuda` (all GPUs) or `cuda:N` to learners, through libtorch. Such a worker takes other jobs only while no plain one is there.
    #[arg(long)]
    device: Option<DeviceChoice>,
    /// A Python module whose environments specs may use; `gymnasium` stands for all registered ids. May be repeated.
    #[arg(long, value_name = "MODULE", env = "ROLLGRID_PYTHON_MODULES", value_delimiter = ',')]
    pub python_module: Vec<String>,
    /// Run the files that come with a run in `env.files`, and any module. Whoever can submit can then run any code here.
    #[arg(long)]
    pub allow_code: bool,
    /// The coordinators' store, to read and write checkpoints in directly [default: go through the leader].
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// How long to go on after SIGTERM, to hand in the work in progress.
    #[arg(long, value_name = "SECONDS", default_value_t = 25)]
    drain_seconds: u32,
}

pub async fn worker(arguments: Arguments, context: Context) -> Result<ExitCode> {
    rollgrid_nn::choose_gpu(arguments.device.and_then(|device| device.gpu));
    let device = arguments.device.map(|device| device.kind);
    let cores = super::context::cores();
    let slots = arguments.slots.unwrap_or_else(|| devices::slots_for(device, cores));
    let routes = arguments.coordinators.routes()?;
    // More threads than cores would only wait for each other.
    let plain = Offer::plain(slots, Slots::new(slots.min(cores) as usize));
    let offer = Offer { device, allows_code: arguments.allow_code, store: arguments.store, ..plain };
    let worker = Worker::new(context.registry, context.kernels, offer)?;
    let stop_request = signals::stop_request()?;
    let drain = worker.drain_handle();
    let give_up = async {
        stop_request.await;
        tracing::info!("draining");
        drain();
        tokio::time::sleep(Duration::from_secs(arguments.drain_seconds.into())).await;
    };
    tokio::select! {
        ended = worker.run(routes) => ended?,
        () = give_up => tracing::warn!("leaving unfinished work to other workers"),
    }
    Ok(ExitCode::SUCCESS)
}
