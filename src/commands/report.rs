//! `rollgrid report`: writes a run's results as one HTML page.

use std::path::PathBuf;
use std::process::ExitCode;

use rollgrid_common::Result;
use rollgrid_coordinator::stored_status;
use rollgrid_report::Results;
use serde_json::json;

use super::context::Context;
use crate::run_folder::RunFolder;
use crate::{output_file, outputs};

#[derive(clap::Args)]
pub struct Arguments {
    /// A run folder.
    dir: PathBuf,
    /// The page to write [default: DIR/report.html].
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Also write TensorBoard events for every trial, however many there are.
    #[arg(long)]
    tensorboard: bool,
}

pub async fn report(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let folder = RunFolder::open(&arguments.dir).await?;
    let status = stored_status(&folder.run);
    let path = arguments.out.unwrap_or_else(|| arguments.dir.join(outputs::REPORT));
    let results = Results::new(&status);
    output_file::write(&path, outputs::render_report(&folder, &results, context).await?)?;
    if arguments.tensorboard {
        outputs::write_events(&folder, &results, usize::MAX).await?;
    }
    context.finish(json!({ "path": path.to_string_lossy() }), format!("wrote {}", path.display()))
}
