//! The command line's arguments, and its exit codes.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use rollgrid_algorithms::Registry;
use rollgrid_bridge::{Host, Modules};
use rollgrid_common::{Error, ErrorKind, Result};
use rollgrid_nn::Kernels;

use crate::commands::context::Context;
use crate::commands::{
    check, check_device, coordinator, data, evaluate, export, init, remote, report, run, schema, track, worker,
};
use crate::telemetry::{LogFormat, Telemetry};
use crate::{console, interpreter};

/// Trains control policies, on one machine or a cluster, with the same bits on both.
#[derive(Parser)]
#[command(
    name = "rollgrid",
    version,
    after_help = "Exit codes: 0 done, 1 a trial failed, 2 bad input, 130 interrupted."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Write one JSON object to standard output, and nothing else.
    #[arg(long, global = true)]
    json: bool,
    /// How coordinators and workers log to standard error.
    #[arg(long, global = true, value_name = "FORMAT", env = "ROLLGRID_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// The Python that runs `gymnasium` environments and trackers [default: the one that pip installed rollgrid in, or
    /// else python3].
    #[arg(long, global = true, value_name = "PROGRAM", env = "ROLLGRID_PYTHON")]
    python: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Train here, on all cores. The same command resumes.
    Run(run::Arguments),
    /// Score a run's policy beside the baselines.
    Evaluate(evaluate::Arguments),
    /// Write a run's results as one HTML page.
    Report(report::Arguments),
    /// Write a run's policy as ONNX or safetensors.
    Export(export::Arguments),
    /// Send a run's results to MLflow or Weights & Biases.
    Track(track::Arguments),
    /// Show how a time-series file is read.
    Data(data::Arguments),
    /// Write a starter spec, with every setting explained.
    Init(init::Arguments),
    /// Check a spec and its data, without training.
    Check(check::Arguments),
    /// Check that a GPU learns correctly, and time it.
    CheckDevice(check_device::Arguments),
    /// Serve a cluster.
    Coordinator(Box<coordinator::Arguments>),
    /// Join a cluster.
    Worker(worker::Arguments),
    /// Send a run to a cluster.
    Submit(remote::SubmitArguments),
    /// Show a run on a cluster, or in a folder.
    Status(remote::StatusArguments),
    /// Checkpoint a run and stop it. Submitting it again resumes it.
    Cancel(remote::Target),
    /// Copy a run from a cluster into a run folder.
    Download(remote::DownloadArguments),
    /// Remove a run that has ended from a cluster, with its data and its checkpoints.
    Delete(remote::Target),
    /// Print the JSON Schema of specs.
    Schema(schema::Arguments),
    /// Print a script that completes commands in a shell.
    Completions { shell: clap_complete::Shell },
}

impl Command {
    /// A spec given here is the user's own. One that reaches a server may be anyone's.
    fn python_host(&self, program: PathBuf) -> Arc<Host> {
        match self {
            Self::Worker(arguments) => {
                let listed = arguments.python_module.clone();
                let modules = if arguments.allow_code { Modules::AnyWithFiles(listed) } else { Modules::Only(listed) };
                Host::new(program, modules, |line| tracing::warn!("{line}"))
            }
            Self::Coordinator(_) => Host::new(program, Modules::Only(Vec::new()), |_| {}),
            _ => {
                let may_differ = matches!(self, Self::Evaluate(_) | Self::Export(_));
                let host = Host::new(program, Modules::Any { may_differ }, |line| console::report(line));
                if matches!(self, Self::Evaluate(arguments) if arguments.video.is_some()) {
                    host.enable_rendering();
                }
                host
            }
        }
    }
}

/// Runs the command line, offering what is in `registry`.
pub fn main(registry: Registry) -> ExitCode {
    let ids = init::ids(&registry.clone().with_kind(rollgrid_bridge::kind(Host::new(
        PathBuf::new(),
        Modules::Only(Vec::new()),
        |_| {},
    ))));
    let matches = Cli::command().mut_subcommand("init", |command| command.after_help(ids)).get_matches();
    let Cli { command, json, log_format, python } =
        Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let python = python.unwrap_or_else(interpreter::default);
    let host = command.python_host(python.clone());
    let result = execute(command, registry.with_kind(rollgrid_bridge::kind(host.clone())), python, json, log_format);
    host.shut_down();
    result.unwrap_or_else(|error| {
        console::report(format_args!("error: {error}"));
        if json {
            console::print_json(&serde_json::json!({ "error": error.to_string() })).ok();
        }
        ExitCode::from(if error.kind() == ErrorKind::Input { 2 } else { 1 })
    })
}

fn execute(
    command: Command,
    registry: Registry,
    python: PathBuf,
    json: bool,
    log_format: LogFormat,
) -> Result<ExitCode> {
    let context = Context { registry, kernels: Kernels::detect()?, python, json };
    // Only a coordinator has much to do on these threads; elsewhere they would just take turns with the compute threads.
    let threads = if matches!(command, Command::Coordinator(_)) { crate::commands::context::cores() } else { 1 };
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads as usize).enable_all().build();
    let runtime = runtime.map_err(|error| Error::failure(format!("cannot start: {error}")))?;
    // Another provider may have been installed by a program that embeds rollgrid, and will do as well.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster than aws-lc")]
    rustls::crypto::ring::default_provider().install_default().ok();
    let service = match command {
        Command::Coordinator(_) => Some(("rollgrid-coordinator", Some(log_format))),
        Command::Worker(_) => Some(("rollgrid-worker", Some(log_format))),
        Command::Run(_) => Some(("rollgrid", None)),
        _ => None,
    };
    let telemetry =
        runtime.block_on(async { service.map(|(name, format)| Telemetry::start(name, format)).transpose() })?;
    let result = runtime.block_on(async {
        match command {
            Command::Run(arguments) => run::run(arguments, &context).await,
            Command::Evaluate(arguments) => evaluate::evaluate(arguments, &context).await,
            Command::Report(arguments) => report::report(arguments, &context).await,
            Command::Export(arguments) => export::export(arguments, &context).await,
            Command::Track(arguments) => track::track(arguments, &context).await,
            Command::Data(arguments) => data::data(arguments, &context),
            Command::Schema(arguments) => schema::schema(arguments, &context),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "rollgrid", &mut script);
                let script = String::from_utf8_lossy(&script);
                context.finish(serde_json::json!({ "script": script }), script.trim_end())
            }
            Command::Init(arguments) => init::init(arguments, &context),
            Command::Check(arguments) => check::check(arguments, &context).await,
            Command::CheckDevice(arguments) => check_device::check_device(arguments, &context),
            Command::Coordinator(arguments) => coordinator::coordinator(*arguments, context).await,
            Command::Worker(arguments) => worker::worker(arguments, context).await,
            Command::Submit(arguments) => remote::submit(arguments, &context).await,
            Command::Status(arguments) => remote::status(arguments, &context).await,
            Command::Cancel(target) => remote::cancel(target, &context).await,
            Command::Delete(target) => remote::delete(target, &context).await,
            Command::Download(arguments) => remote::download(arguments, &context).await,
        }
    });
    drop(telemetry);
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}
