//! `rollgrid export`.

use std::path::PathBuf;
use std::process::ExitCode;

use rollgrid_common::{Error, Result};
use rollgrid_envs::{Episode, Split};
use serde_json::json;

use super::{Context, PolicyArguments};
use crate::outputs;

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

pub async fn export(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let chosen = arguments.policy.open().await?;
    let is_named = arguments.out.as_ref().is_some_and(|path| path.extension().is_some_and(|it| it == "safetensors"));
    let model = chosen.policy.export()?;
    let (name, bytes) = match arguments.format.unwrap_or(if is_named { Format::Safetensors } else { Format::Onnx }) {
        Format::Onnx => ("policy.onnx", model.into_onnx()),
        Format::Safetensors => ("policy.safetensors", model.into_safetensors()?),
    };
    let path = arguments.out.unwrap_or_else(|| chosen.folder.path.join(name));
    outputs::write(&path, bytes)?;
    if let Some(path) = &arguments.examples {
        let env = chosen.folder.env(&chosen.recipe, &context.registry).await?;
        let start = env.start(Episode::held_out(Split::Evaluation, 0))?;
        outputs::write(
            path,
            to_csv(&Error::catch_panic(|| chosen.policy.demonstrate(&*env, &start, context.kernels))?),
        )?;
    }
    let json =
        json!({ "path": path.to_string_lossy(), "steps": chosen.steps, "policy_sha256": chosen.policy.sha256()? });
    context.finish(json, format!("wrote {}", path.display()))
}

fn to_csv(steps: &[[Vec<f32>; 2]]) -> String {
    let parts = ["observation", "action"].into_iter().zip(steps.first().into_iter().flatten());
    let header = parts.flat_map(|(name, values)| (0..values.len()).map(move |place| format!("{name}_{place}")));
    let rows = steps.iter().map(|step| step.iter().flatten().map(f32::to_string).collect());
    [header.collect()].into_iter().chain(rows).map(|cells: Vec<String>| cells.join(",") + "\n").collect()
}
