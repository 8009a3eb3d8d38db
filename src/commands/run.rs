//! `rollgrid run`: a coordinator and its workers in one process, speaking gRPC over pipes in memory.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rollgrid_algorithms::{RecipeMaker, has_demonstrations};
use rollgrid_common::spec::Recipe;
use rollgrid_common::{Error, Result, Slots, text};
use rollgrid_coordinator::store::{Access, Store};
use rollgrid_coordinator::{Coordinator, OnStoreFault, Security, Server};
use rollgrid_proto::{Route, RunStatus, State};
use rollgrid_worker::{Offer, Worker};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::context::Context;
use super::coordinator::listen;
use crate::client::{Client, DEFAULT_ADDRESS};
use crate::devices::{self, DeviceChoice};
use crate::progress::ProgressDisplay;
use crate::run_folder::RunFolder;
use crate::spec_file::SpecFile;
use crate::spec_source::{SpecArguments, SpecSource};
use crate::tracking::{Destination, ReadRun, Tracking};
use crate::{console, credentials, outputs, run_folder, signals, summary};

const PIPE_BYTES: usize = 1 << 20;
/// After an interrupt, trackers get this long for what they still lack.
const TRACKERS_GRACE: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    spec: SpecArguments,
    /// The run folder [default: runs/NAME].
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// How many workers to start [default: one for each core].
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    workers: Option<u32>,
    /// The one GPU to use, as `cuda:N`, where the spec has `algorithm.device = "cuda"` [default: all].
    #[arg(long)]
    device: Option<DeviceChoice>,
    /// Serve the dashboard while training. It asks for ROLLGRID_USER_TOKEN if that is set, as it must be beyond loopback.
    #[arg(long, value_name = "ADDR", num_args = 0..=1, default_missing_value = DEFAULT_ADDRESS)]
    dashboard: Option<String>,
    /// Go on even if the Python environment's code has changed since the run started.
    #[arg(long)]
    allow_changed_code: bool,
    /// Send each trial to `mlflow`, `mlflow=URI`, `wandb` or `wandb=PROJECT` while it trains. It may be given several times.
    #[arg(long, value_name = "TRACKER")]
    track: Vec<Destination>,
}

pub async fn run(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let source = SpecSource::read(arguments.spec)?;
    let path = match arguments.out {
        Some(path) => path,
        None => run_folder::default_path(&source.slug()?),
    };
    let file = SpecFile::check(source, stored_recipe(&path).await?.as_ref(), context).await?;
    choose_device(arguments.device, &file)?;
    let workers = make_workers(arguments.workers.unwrap_or_else(super::context::cores), &file, context)?;
    let store = Store::open(&path, Access::Write)?;
    let earlier = run_folder::only_run(&store, &path).await?;
    if let Some(earlier) = &earlier {
        let warm_starts = store.warm_starts(&earlier.id, &earlier.record.recipe).await;
        let maker = RecipeMaker::new(&context.registry).continuing(Some(&earlier.record.recipe));
        maker
            .check_continues(&file.recipe, &file.files, &warm_starts)
            .map_err(|error| file.source.locate(error.context(format!("{} holds another run", path.display()))))?;
        if !arguments.allow_changed_code {
            file.recipe.check_same_code(&earlier.record.recipe).map_err(|error| error.context(path.display()))?;
        }
    }
    console::notes(file.env.notes());
    console::warnings(&file.env.warnings());
    let stop_request = signals::stop_request()?;

    let coordinator = Coordinator::open(store, context.registry.clone(), context.kernels, OnStoreFault::Stop).await?;
    if let Some(address) = &arguments.dashboard {
        serve_dashboard(address, coordinator.clone()).await?;
    }
    let route = serve_in_memory(coordinator.clone()).await;
    let mut client = Client::new(route.clone());
    let submitted = client.submit(&file, earlier.map(|run| run.id.to_string()), arguments.allow_changed_code).await?;
    let mut workers: JoinSet<_> = workers.into_iter().map(|worker| worker.run(vec![route.clone()])).collect();
    console::report(format_args!("{}: {}", path.display(), what_comes_next(&submitted, &file.recipe, context)));

    let tracking = start_tracking(&arguments.track, &coordinator, &path, context);
    let mut display = ProgressDisplay::new(file.recipe.spec.stop.clone());
    let finished = tokio::select! {
        status = client.wait(&submitted.id, |status| display.show(status)) => Some(status?),
        () = stop_request => None,
        Some(Ok(Err(error))) = workers.join_next() => return Err(error),
    };
    drop(display);
    let is_interrupted = finished.is_none();
    let status = match finished {
        Some(status) => status,
        None => client.cancel(&submitted.id).await?,
    };
    coordinator.collect_garbage().await;
    write_outputs(&coordinator, &path, &status, context).await?;
    let code = summary::print_result(&status, &file, context)?;
    if let Some(tracking) = tracking {
        finish_tracking(tracking, &path, is_interrupted).await;
    }
    if is_interrupted && code != ExitCode::SUCCESS {
        console::report("interrupted; the same command goes on from here");
        return Ok(signals::interrupted());
    }
    Ok(code)
}

fn start_tracking(to: &[Destination], coordinator: &Coordinator, path: &Path, context: &Context) -> Option<Tracking> {
    let store = coordinator.store().clone();
    let path = path.to_owned();
    let runtime = tokio::runtime::Handle::current();
    let read: ReadRun = Box::new(move |_| runtime.block_on(RunFolder::of(store.clone(), &path)));
    (!to.is_empty()).then(|| Tracking::start(to, &context.python, read, false))
}

/// A tracker that fails changes nothing about the run's result, and so only gets a warning.
async fn finish_tracking(tracking: Tracking, path: &Path, is_interrupted: bool) {
    let patience = if is_interrupted { TRACKERS_GRACE } else { Duration::MAX };
    let results = tokio::time::timeout(patience, tracking.finish(true)).await;
    let results = results.unwrap_or_else(|_| vec![Err(Error::failure("a tracker has not had all of the run yet"))]);
    for error in results.into_iter().filter_map(Result::err) {
        console::warnings(&[format!(
            "{error}\n`rollgrid track {} --to TRACKER` sends what is missing",
            path.display()
        )]);
    }
}

/// Gives the recipe of the run in `path`, if there is one. It makes no folder, since the spec may yet be refused.
async fn stored_recipe(path: &Path) -> Result<Option<Recipe>> {
    if !Store::exists(path) {
        return Ok(None);
    }
    let store = Store::open(path, Access::Write)?;
    Ok(run_folder::only_run(&store, path).await?.map(|run| run.record.recipe))
}

/// The spec says whether a device is used, since that changes results. The flag only says which.
fn choose_device(choice: Option<DeviceChoice>, file: &SpecFile) -> Result<()> {
    let Some(DeviceChoice { kind, gpu }) = choice else { return Ok(()) };
    if !file.devices()?.contains(&kind) {
        return Err(Error::input(format!("`--device` names a `{kind}` device, and the spec does not learn on one"))
            .help(format!("add `--set algorithm.device={kind}`")));
    }
    rollgrid_nn::choose_gpu(gpu);
    Ok(())
}

/// Makes `count` plain workers of one slot each, and one more for each device that the spec needs.
fn make_workers(count: u32, file: &SpecFile, context: &Context) -> Result<Vec<Worker>> {
    let process_slots = Slots::new(count.min(super::context::cores()) as usize);
    let offers = (0..count).map(|_| None).chain(file.devices()?.into_iter().map(Some)).map(|device| {
        let slots = if device.is_some() { devices::slots_for(device, count) } else { 1 };
        Offer { device, allows_code: true, ..Offer::plain(slots, process_slots.clone()) }
    });
    let workers = offers.map(|offer| Worker::new(context.registry.clone(), context.kernels, offer));
    workers.collect::<Result<_>>().map_err(|error| file.source.locate(error.about("algorithm.device")))
}

fn what_comes_next(submitted: &RunStatus, recipe: &Recipe, context: &Context) -> String {
    let steps: u64 = submitted.trials.iter().flat_map(|trial| trial.progress).map(|progress| progress.steps).sum();
    let imitates = has_demonstrations(&recipe.spec);
    match steps {
        _ if submitted.state().has_ended() => "nothing is left to train".to_owned(),
        0 if imitates => {
            format!("training with {} kernels; imitation comes first, and counts no steps", context.kernels.name())
        }
        0 => format!("training with {} kernels", context.kernels.name()),
        _ => format!("resuming from {} steps", text::grouped(steps)),
    }
}

/// A failure to write them is an error only if the run succeeded, so that it never hides why a run failed.
async fn write_outputs(coordinator: &Coordinator, path: &Path, status: &RunStatus, context: &Context) -> Result<()> {
    let written = match RunFolder::of(coordinator.store().clone(), path).await {
        Ok(folder) => outputs::write_all(&folder, status, context).await,
        Err(error) => Err(error),
    };
    match written {
        Err(error) if status.state() == State::Succeeded => return Err(error),
        _ if status.sweep.is_none() => {}
        Ok(()) => console::report(format_args!("wrote {}", path.join(outputs::REPORT).display())),
        Err(error) => console::report(format_args!("warning: {error}")),
    }
    Ok(())
}

async fn serve_dashboard(address: &str, coordinator: Coordinator) -> Result<()> {
    let token = credentials::token(&None, "user")?;
    let help = "give a free address on this machine, like 127.0.0.1:7411; any other needs ROLLGRID_USER_TOKEN";
    let connections = listen(address, token.is_some(), "showing").await.map_err(|error| error.help(help))?;
    connections.local_addr().iter().for_each(|address| console::report(format_args!("dashboard: http://{address}/")));
    let server =
        Server::new(Security { tokens: token.map(|token| (token, token)), ..Security::default() }, Some(coordinator))
            .await;
    tokio::spawn(async move { server.serve_dashboard(connections).await });
    Ok(())
}

/// No port is opened, so nothing else on the machine can join or submit.
async fn serve_in_memory(coordinator: Coordinator) -> Route {
    let (arrive, arrivals) = mpsc::unbounded_channel();
    let server = Server::new(Security::default(), Some(coordinator)).await;
    tokio::spawn(async move { server.serve(UnboundedReceiverStream::new(arrivals)).await });
    let connector = tower::service_fn(move |_| {
        let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
        std::future::ready(
            arrive
                .send(Ok(theirs))
                .map(|()| TokioIo::new(ours))
                .map_err(|_| std::io::Error::other("the coordinator stopped")),
        )
    });
    Route::custom("the coordinator", move |endpoint| endpoint.connect_with_connector_lazy(connector.clone()))
}
