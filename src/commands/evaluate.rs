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
    /// One trial of a sweep [default: the first seed of its best configuration].
    #[arg(long, value_name = "N")]
    trial: Option<u32>,
}

pub async fn evaluate(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let folder = RunFolder::open(&arguments.dir).await?;
    let trial = folder.trial(arguments.trial)?;
    let (record, recipe) = (&folder.run.trials[trial], folder.recipe(trial)?);
    let checkpoint =
        folder.checkpoint(trial, if arguments.best { TrialRecord::best } else { TrialRecord::latest }).await?;
    let env = folder.env(&recipe, &context.registry).await?;
    if recipe.ranked_by.is_some() {
        console::notes(vec![format!(
            "this is trial {trial}: seed {} of #{}",
            record.seed, record.member.configuration
        )]);
    }
    console::notes(env.notes());
    let (policy, steps) = (Policy::of(&checkpoint)?, Head::of(&checkpoint)?.progress.steps);
    if record.outcome().is_none() || record.member.is_pruned {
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
