//! `rollgrid run`: a coordinator and its workers in one process, speaking gRPC over pipes in memory.

use std::path::PathBuf;
use std::process::ExitCode;

use hyper_util::rt::TokioIo;
use rollgrid_common::{Result, text};
use rollgrid_coordinator::store::{Access, Store};
use rollgrid_coordinator::{Coordinator, Security, Server};
use rollgrid_proto::{Route, State};
use rollgrid_worker::Worker;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::Context;
use super::coordinator::listen;
use crate::client::{Client, DEFAULT_ADDRESS};
use crate::progress::Meter;
use crate::run_folder::RunFolder;
use crate::spec_file::{SpecArguments, SpecFile};
use crate::{console, credentials, outputs, run_folder, signals, summary};

const PIPE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub spec: SpecArguments,
    /// The run folder [default: runs/NAME].
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// How many workers to start [default: one for each core].
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    workers: Option<u32>,
    /// Serve the dashboard while training. It asks for ROLLGRID_USER_TOKEN if that is set, as it must be beyond loopback.
    #[arg(long, value_name = "ADDR", num_args = 0..=1, default_missing_value = DEFAULT_ADDRESS)]
    dashboard: Option<String>,
}

pub async fn run(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let file = SpecFile::load(arguments.spec, context).await?;
    let devices =
        (0..arguments.workers.unwrap_or_else(super::cores)).map(|_| None).chain(file.devices()?.into_iter().map(Some));
    let workers = devices
        .map(|device| Worker::new(context.registry.clone(), context.kernels, 1, device))
        .collect::<Result<Vec<_>>>();
    let workers = workers.map_err(|error| file.source.locate(error.about("algorithm.device")))?;
    let path = arguments.out.unwrap_or_else(|| run_folder::default_path(&file.recipe.spec.slug()));
    let store = Store::open(&path, Access::Write)?;
    let earlier = run_folder::only_run(&store, &path).await?;
    if let Some(earlier) = &earlier {
        let continues = file.recipe.check_continues(&earlier.record.recipe);
        continues
            .map_err(|error| file.source.locate(error.context(format!("{} holds another run", path.display()))))?;
    }
    console::notes(file.env.notes());
    let stop_request = signals::stop_request()?;

    let coordinator = Coordinator::open(store, context.registry.clone(), context.kernels).await?;
    if let Some(address) = &arguments.dashboard {
        serve_dashboard(address, coordinator.clone()).await?;
    }
    let route = serve_in_memory(coordinator.clone()).await;
    let mut client = Client::new(route.connect());
    let submitted = client.submit(&file, earlier.map(|run| run.id.to_string())).await?;
    for worker in workers {
        tokio::spawn(worker.run(vec![route.clone()]));
    }
    let steps: u64 = submitted.trials.iter().flat_map(|trial| trial.progress).map(|progress| progress.steps).sum();
    let doing = match steps {
        _ if submitted.state().has_ended() => "nothing is left to train".to_owned(),
        0 => format!("training with {} kernels", context.kernels.name()),
        _ => format!("resuming from {} steps", text::grouped(steps)),
    };
    console::report(format_args!("{}: {doing}", path.display()));

    let mut meter = Meter::new(file.recipe.spec.stop.clone());
    let finished = tokio::select! {
        status = client.wait(&submitted.id, |status| meter.show(status)) => Some(status?),
        () = stop_request => None,
    };
    drop(meter);
    let is_interrupted = finished.is_none();
    let status = match finished {
        Some(status) => status,
        None => client.cancel(&submitted.id).await?,
    };
    let write =
        async { outputs::write_all(&RunFolder::of(coordinator.store().clone(), &path).await?, &status, context).await };
    match write.await {
        Err(error) if status.state() == State::Succeeded => return Err(error),
        Ok(()) if status.sweep.is_some() => {
            console::report(format_args!("wrote {}", path.join(outputs::REPORT).display()))
        }
        Err(error) if status.sweep.is_some() => console::report(format_args!("warning: {error}")),
        _ => {}
    }
    let code = summary::close(&status, &file, context.json)?;
    if is_interrupted && code != ExitCode::SUCCESS {
        console::report("interrupted; the same command goes on from here");
        return Ok(signals::interrupted());
    }
    Ok(code)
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
    let ((arrive, arrivals), server) =
        (mpsc::unbounded_channel(), Server::new(Security::default(), Some(coordinator)).await);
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
