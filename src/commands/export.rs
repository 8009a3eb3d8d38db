//! `rollgrid export`: writes a run's policy as a model that other programs can run.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use rollgrid_algorithms::DemonstratedStep;
use rollgrid_common::{Error, Result};
use rollgrid_envs::{Episode, Split};
use serde_json::json;

use super::context::Context;
use super::policy::PolicyArguments;
use crate::output_file;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArguments,
    /// The file to write [default: DIR/policy.FORMAT].
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// [default: safetensors if --out ends so, and otherwise onnx]
    #[arg(long)]
    format: Option<Format>,
    /// Also write the observations and actions of one episode as CSV, to test a deployment against.
    #[arg(long, value_name = "FILE")]
    examples: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Onnx,
    Safetensors,
}

impl Format {
    /// Chooses the format when `--format` does not.
    fn for_path(path: Option<&Path>) -> Self {
        match path.and_then(Path::extension) {
            Some(extension) if extension == "safetensors" => Self::Safetensors,
            _ => Self::Onnx,
        }
    }
}

pub async fn export(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let chosen = arguments.policy.open().await?;
    let format = arguments.format.unwrap_or(Format::for_path(arguments.out.as_deref()));
    let model = chosen.policy.export()?;
    let (default_name, bytes) = match format {
        Format::Onnx => ("policy.onnx", model.into_onnx()),
        Format::Safetensors => ("policy.safetensors", model.into_safetensors()?),
    };
    let path = arguments.out.unwrap_or_else(|| chosen.folder.path.join(default_name));
    output_file::write(&path, bytes)?;
    if let Some(path) = &arguments.examples {
        let env = chosen.folder.env(&chosen.recipe, &context.registry).await?;
        let start = env.start(Episode::held_out(Split::Evaluation, 0))?;
        let steps = Error::catch_panic(|| chosen.policy.demonstrate(&*env, &start, context.kernels))?;
        output_file::write(path, examples_csv(&steps))?;
    }
    let json =
        json!({ "path": path.to_string_lossy(), "steps": chosen.steps, "policy_sha256": chosen.policy.sha256()? });
    context.finish(json, format!("wrote {}", path.display()))
}

/// Writes a row for each step of an episode, with its observation, any mask, and then its action.
fn examples_csv(steps: &[DemonstratedStep]) -> String {
    let mut header = Vec::new();
    if let Some(step) = steps.first() {
        for (name, values) in [("observation", &step.observation), ("mask", &step.mask), ("action", &step.action)] {
            header.extend((0..values.len()).map(|index| format!("{name}_{index}")));
        }
    }
    let mut csv = header.join(",") + "\n";
    for step in steps {
        let cells: Vec<String> =
            step.observation.iter().chain(&step.mask).chain(&step.action).map(f32::to_string).collect();
        csv += &cells.join(",");
        csv.push('\n');
    }
    csv
}
