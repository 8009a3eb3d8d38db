//! `rollgrid track`: sends a run in a folder or on a cluster to trackers.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use rollgrid_common::Result;
use rollgrid_coordinator::store::{Access, Store};
use serde_json::json;
use tokio::runtime::Handle;

use super::context::Context;
use crate::client::{Client, Coordinators};
use crate::run_folder::RunFolder;
use crate::tracking::{Destination, ReadRun, Tracking};

#[derive(clap::Args)]
pub struct Arguments {
    /// The path of a run folder, or the id or name of a run on a cluster.
    run: String,
    /// `mlflow`, `mlflow=URI`, `wandb` or `wandb=PROJECT`. It may be given several times.
    #[arg(long, value_name = "TRACKER", required = true)]
    to: Vec<Destination>,
    /// Keep sending a run on a cluster until it ends.
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    coordinators: Coordinators,
}

pub async fn track(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let Arguments { run, to, watch, coordinators } = arguments;
    let runtime = Handle::current();
    let is_folder = Path::new(&run).is_dir();
    let read: ReadRun = if is_folder {
        Box::new(move |_| runtime.block_on(RunFolder::open(Path::new(&run))))
    } else {
        let id = Client::connect(&coordinators).await?.status(&run).await?.id;
        Box::new(move |scratch| runtime.block_on(download(&coordinators, &id, &scratch.join("run"))))
    };
    let results = Tracking::start(&to, &context.python, read, true).finish(is_folder || !watch).await;
    let counts = results.into_iter().collect::<Result<Vec<_>>>()?;
    let trials = counts.into_iter().min().unwrap_or_default();
    let names: Vec<String> = to.iter().map(Destination::to_string).collect();
    let noun = if trials == 1 { "trial" } else { "trials" };
    context.finish(json!({ "trials": trials }), format!("{trials} {noun} up to date in {}", names.join(" and ")))
}

async fn download(coordinators: &Coordinators, id: &str, path: &Path) -> Result<RunFolder> {
    let store = Store::open(path, Access::Write)?;
    Client::connect(coordinators).await?.download(id, &store).await?;
    RunFolder::of(Arc::new(store), path).await
}
