//! `rollgrid check`.

use std::process::ExitCode;

use rollgrid_common::Result;
use serde_json::json;

use super::Context;
use crate::console;
pub use crate::spec_file::SpecArguments as Arguments;
use crate::spec_file::SpecFile;

pub async fn check(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let SpecFile { spec, env, .. } = SpecFile::load(arguments, context).await?;
    console::notes(env.notes());
    let text = format!("{} is valid: `{}` on `{}`, with {}", spec.name, spec.algorithm.id, spec.env.id, env.spaces());
    context.finish(json!({ "name": spec.name, "spec": spec }), text)
}
