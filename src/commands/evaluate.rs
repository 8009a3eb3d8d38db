//! `rollgrid evaluate`.

use std::path::PathBuf;
use std::process::ExitCode;

use rollgrid_algorithms::{Head, Policy, held_out, score_policy};
use rollgrid_common::spec::MAX_INPUT_BYTES;
use rollgrid_common::{Control, Error, Result, text};
use rollgrid_coordinator::store::TrialRecord;
use rollgrid_envs::Split;

use super::Context;
use crate::run_folder::RunFolder;
use crate::summary::Scores;
use crate::{console, spec_file};

#[derive(clap::Args)]
pub struct Arguments {
    /// A run folder.
    dir: PathBuf,
    /// A CSV file with a row for each episode to play, in place of the evaluation episodes.
    #[arg(long, value_name = "FILE")]
    episodes: Option<PathBuf>,
    /// Play the validation episodes. Use these to choose between settings, so that the evaluation stays honest.
    #[arg(long, conflicts_with = "episodes")]
    validation: bool,
    /// Score the checkpoint with the highest training return, not the latest. Which that is depends on timing.
    #[arg(long)]
    best: bool,
}

pub async fn evaluate(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let folder = RunFolder::open(&arguments.dir).await?;
    let (checkpoint, recipe) = (
        folder.checkpoint(if arguments.best { TrialRecord::best } else { TrialRecord::latest }).await?,
        &folder.run.record.recipe,
    );
    let files = folder.store.files(&folder.run.id, recipe).await.map_err(|error| {
        Error::input(format!("the run's data is damaged ({error})")).help("repeat the command that made this folder")
    })?;
    let env = context.registry.env(&recipe.spec, &files)?;
    console::notes(env.notes());
    let (policy, steps) = (Policy::of(&checkpoint)?, Head::of(&checkpoint)?.progress.steps);
    if folder.run.trials[0].outcome().is_none() {
        console::notes(vec![format!(
            "the run has not finished; this is its policy after {} steps",
            text::grouped(steps)
        )]);
    }
    let starts = match &arguments.episodes {
        Some(path) => env
            .read_episodes(&spec_file::read(path, MAX_INPUT_BYTES)?)
            .map_err(|error| error.context(path.display()))?,
        None => {
            held_out(&recipe.spec, &*env, if arguments.validation { Split::Validation } else { Split::Evaluation })?
        }
    };
    let metrics = Error::catch_panic(|| score_policy(&policy, &*env, &starts, context.kernels, &Control::default()))?;
    let scores = Scores::new(metrics, &*env, &starts)?;
    let mut json = scores.to_json();
    (json["steps"], json["policy_sha256"]) = (steps.into(), policy.sha256()?.into());
    context.finish(json, scores.to_text())
}
