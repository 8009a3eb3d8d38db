//! `rollgrid check`.

use std::process::ExitCode;

use rollgrid_common::Result;
use serde_json::json;

use super::Context;
use crate::console;
pub use crate::spec_file::SpecArguments as Arguments;
use crate::spec_file::SpecFile;

pub async fn check(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let SpecFile { recipe, env, .. } = SpecFile::load(arguments, context).await?;
    let spec = recipe.spec;
    console::notes(env.notes());
    let about = match &spec.sweep {
        Some(sweep) => {
            let (configurations, seeds) =
                (sweep.configuration_count(&sweep.spaces()?), sweep.seeds(spec.seed).len() as u64);
            format!("a sweep of {configurations} × {seeds} trials (configurations × seeds)")
        }
        None => format!("`{}` on `{}`, with {}", spec.algorithm.id, spec.env.id, env.spaces()),
    };
    context.finish(json!({ "name": spec.name, "spec": spec }), format!("{} is valid: {about}", spec.name))
}
