//! `rollgrid evaluate`.

use std::path::PathBuf;
use std::process::ExitCode;

use rollgrid_algorithms::{held_out, score_policy};
use rollgrid_common::spec::MAX_INPUT_BYTES;
use rollgrid_common::{Control, Error, Result};
use rollgrid_envs::Split;

use super::context::Context;
use super::policy::{Chosen, PolicyArguments};
use crate::scores::Scores;
use crate::{console, input};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArguments,
    /// A CSV file with a row for each episode to play, in place of the evaluation episodes.
    #[arg(long, value_name = "FILE")]
    episodes: Option<PathBuf>,
    /// Play the validation episodes. Use these to choose between settings, so that the evaluation stays honest.
    #[arg(long, conflicts_with = "episodes")]
    validation: bool,
}

pub async fn evaluate(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let Chosen { folder, recipe, policy, steps } = arguments.policy.open().await?;
    let env = folder.env(&recipe, &context.registry).await?;
    console::notes(env.notes());
    console::warnings(&env.warnings());
    let starts = match &arguments.episodes {
        Some(path) => {
            env.read_episodes(&input::read(path, MAX_INPUT_BYTES)?).map_err(|error| error.context(path.display()))?
        }
        None => {
            held_out(&recipe.spec, &*env, if arguments.validation { Split::Validation } else { Split::Evaluation })?
        }
    };
    let metrics = Error::catch_panic(|| score_policy(&policy, &*env, &starts, context.kernels, &Control::default()))?;
    let scores = Scores::new(metrics, &*env, &starts)?;
    let mut json = scores.to_json();
    json["steps"] = steps.into();
    json["policy_sha256"] = policy.sha256()?.into();
    let defeat = Vec::from_iter(scores.defeat());
    json["notes"] = env.notes().into();
    json["warnings"] = [env.warnings(), defeat.clone()].concat().into();
    let code = context.finish(json, scores.to_text());
    console::warnings(&defeat);
    code
}
