//! `rollgrid submit`, `status`, `cancel`, `download` and `delete`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rollgrid_algorithms::RecipeMaker;
use rollgrid_common::{Error, ErrorKind, Result};
use rollgrid_coordinator::store::{Access, Store};
use rollgrid_coordinator::stored_status;
use rollgrid_proto::{Backoff, ListResponse, RunStatus, RunSummary};
use serde_json::json;

use super::context::Context;
use crate::client::{Client, Coordinators};
use crate::progress::{ProgressDisplay, WatchView};
use crate::run_folder::{self, RunFolder};
use crate::spec_file::SpecFile;
use crate::spec_source::{SpecArguments, SpecSource};
use crate::{console, outputs, summary};

/// How long `--wait` waits for a coordinator to come back.
const PATIENCE: Duration = Duration::from_secs(600);
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct SubmitArguments {
    #[command(flatten)]
    spec: SpecArguments,
    #[command(flatten)]
    coordinators: Coordinators,
    /// Show progress until the run ends. Interrupting the wait leaves the run going.
    #[arg(long)]
    wait: bool,
    /// Continue this run, with the spec's larger budget or further trials, instead of starting another.
    #[arg(long, value_name = "RUN")]
    resume: Option<String>,
    /// Go on even if the Python environment's code has changed since the run started.
    #[arg(long, requires = "resume")]
    allow_changed_code: bool,
}

#[derive(clap::Args)]
pub struct Target {
    /// A run's id, or its name for the latest run of that name.
    run: String,
    #[command(flatten)]
    coordinators: Coordinators,
}

#[derive(clap::Args)]
pub struct StatusArguments {
    /// A run's id or name, or the path of a run folder [default: list the runs, and show the latest].
    run: Option<String>,
    /// Keep showing a run on a cluster until it ends.
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    coordinators: Coordinators,
}

#[derive(clap::Args)]
pub struct DownloadArguments {
    #[command(flatten)]
    target: Target,
    /// The run folder to write [default: runs/ID].
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub async fn submit(arguments: SubmitArguments, context: &Context) -> Result<ExitCode> {
    let source = SpecSource::read(arguments.spec)?;
    let earlier = match &arguments.resume {
        Some(run) => Client::connect(&arguments.coordinators).await?.recipe(run).await?,
        None => None,
    };
    let mut file = SpecFile::check(source, earlier.as_ref(), context).await?;
    console::notes(file.env.notes());
    console::warnings(&file.env.warnings());
    let mut client = Client::connect(&arguments.coordinators).await?;
    let mut resume = arguments.resume;
    if resume.is_none()
        && let Some(earlier_file) = under_earlier_defaults(&file, &mut client, context).await
    {
        resume = Some(file.recipe.spec.name.clone());
        file = earlier_file;
    }
    let submitted = client.submit(&file, resume, arguments.allow_changed_code).await?;
    if submitted.existed {
        let next = if submitted.state().has_ended() { "has nothing left to train" } else { "goes on" };
        console::notes(vec![format!("the run {} exists already, and {next}", submitted.id)]);
    }
    if !arguments.wait {
        return show_with(&submitted, json!({ "existed": submitted.existed }), context);
    }
    console::report(format_args!("submitted {}", submitted.id));
    let mut display = ProgressDisplay::new(file.recipe.spec.stop.clone());
    let status = follow(&arguments.coordinators, &submitted.id, |status| display.show(status)).await?;
    drop(display);
    summary::print_result(&status, &file, context)
}

/// The same spec and data name the same run, even if defaults have changed since it began. If the latest run of the
/// spec's name is such a one, this gives the spec under that run's defaults. A sweep's id holds no defaults.
async fn under_earlier_defaults(file: &SpecFile, client: &mut Client, context: &Context) -> Option<SpecFile> {
    let earlier = client.recipe(&file.recipe.spec.name).await.ok()??;
    if earlier.spec.sweep.is_some() || earlier.defaults == file.recipe.defaults {
        return None;
    }
    let file = SpecFile::check(file.source.clone(), Some(&earlier), context).await.ok()?;
    RecipeMaker::new(&context.registry).continuing(Some(&earlier)).is_same_run(&file.recipe).then_some(file)
}

/// Shows each status to `see` until the run has ended, whichever coordinator leads.
async fn follow(coordinators: &Coordinators, run: &str, mut see: impl FnMut(&RunStatus)) -> Result<RunStatus> {
    // This is when the coordinator was lost, for as long as it stays so.
    let mut lost = None;
    let mut backoff = Backoff::up_to(LONGEST_WAIT);
    loop {
        let see = |status: &RunStatus| {
            lost = None;
            see(status);
        };
        match async { Client::connect(coordinators).await?.wait(run, see).await }.await {
            Err(error)
                if error.kind() == ErrorKind::Failure
                    && lost.is_none_or(|since: Instant| since.elapsed() < PATIENCE) =>
            {
                if lost.is_none() {
                    console::report("lost the coordinator; waiting for it to come back");
                    lost = Some(Instant::now());
                }
                tokio::time::sleep(backoff.next_wait()).await;
            }
            ended => return ended,
        }
    }
}

fn show(status: &RunStatus, context: &Context) -> Result<ExitCode> {
    show_with(status, json!({}), context)
}

/// Shows a status. Its JSON has the fields of `more` too.
fn show_with(status: &RunStatus, more: serde_json::Value, context: &Context) -> Result<ExitCode> {
    console::warnings(&status.warnings);
    summary::report_failures(status);
    let mut json = summary::to_json(status);
    for (name, value) in more.as_object().into_iter().flatten() {
        json[name] = value.clone();
    }
    context.finish(json, summary::to_text(status))
}

pub async fn status(arguments: StatusArguments, context: &Context) -> Result<ExitCode> {
    if let Some(path) = arguments.run.as_deref().map(Path::new).filter(|path| Store::exists(path)) {
        return show(&stored_status(&RunFolder::open(path).await?.run), context);
    }
    let mut client = Client::connect(&arguments.coordinators).await?;
    let ListResponse { runs, warnings } =
        if arguments.run.is_none() { client.list().await? } else { ListResponse::default() };
    let Some(run) = arguments.run.as_ref().or(runs.last().map(|run| &run.id)) else {
        console::warnings(&warnings);
        return context.finish(json!({ "runs": [], "warnings": warnings }), "no run has been submitted");
    };
    let mut latest = client.status(run).await?;
    if arguments.watch {
        let mut view = WatchView::default();
        latest = follow(&arguments.coordinators, &latest.id, |status| view.show(status)).await?;
    }
    if arguments.watch || arguments.run.is_some() {
        return show(&latest, context);
    }
    console::warnings(&latest.warnings);
    let mut json = summary::to_json(&latest);
    json["runs"] = runs.iter().map(summary_json).collect();
    let rows: Vec<_> = runs.iter().map(|run| vec![run.id.clone(), run.state().name(), run.name.clone()]).collect();
    context.finish(json, format!("{}\n\n{}", console::table(&rows, 3), summary::to_text(&latest)))
}

pub async fn cancel(target: Target, context: &Context) -> Result<ExitCode> {
    show(&Client::connect(&target.coordinators).await?.cancel(&target.run).await?, context)
}

pub async fn delete(target: Target, context: &Context) -> Result<ExitCode> {
    let run = Client::connect(&target.coordinators).await?.delete(&target.run).await?;
    if let Some(error) = &run.cleanup_error {
        console::warnings(&[format!(
            "its data is still in the store, and the coordinator keeps trying to remove it: {error}"
        )]);
    }
    let mut json = summary_json(&run);
    json["cleanup_error"] = run.cleanup_error.into();
    context.finish(json, format!("deleted {}", run.id))
}

fn summary_json(run: &RunSummary) -> serde_json::Value {
    json!({ "id": run.id, "name": run.name, "state": run.state().name() })
}

pub async fn download(arguments: DownloadArguments, context: &Context) -> Result<ExitCode> {
    let mut client = Client::connect(&arguments.target.coordinators).await?;
    let id = client.status(&arguments.target.run).await?.id;
    let path = arguments.out.unwrap_or_else(|| run_folder::default_path(&id.replace(['/', '.'], "-")));
    let store = Store::open(&path, Access::Write)?;
    if let Some(other) = run_folder::only_run(&store, &path).await?.filter(|run| *run.id != id) {
        return Err(Error::input(format!("{} holds the run {}", path.display(), other.id)).help("choose another --out"));
    }
    client.download(&id, &store).await?;
    let folder = RunFolder::of(Arc::new(store), &path).await?;
    let status = stored_status(&folder.run);
    outputs::write_all(&folder, &status, context).await?;
    console::report(format_args!("wrote {}", path.display()));
    show(&status, context)
}
