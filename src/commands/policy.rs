//! Finds the policy that `evaluate` or `export` is asked for.

use std::path::PathBuf;

use rollgrid_algorithms::{CheckpointHeader, Policy};
use rollgrid_common::spec::Recipe;
use rollgrid_common::{Result, text};
use rollgrid_coordinator::store::TrialRecord;
use rollgrid_coordinator::stored_status;

use crate::run_folder::RunFolder;
use crate::{console, summary};

#[derive(clap::Args)]
pub struct PolicyArguments {
    /// A run folder.
    dir: PathBuf,
    /// Take the checkpoint with the highest training return, not the latest. Which that is depends on timing.
    #[arg(long)]
    best: bool,
    /// One trial of a sweep [default: the first seed of its best configuration].
    #[arg(long, value_name = "N")]
    trial: Option<u32>,
}

/// A policy, with the run that it came from.
pub struct Chosen {
    pub folder: RunFolder,
    pub recipe: Recipe,
    pub policy: Policy,
    /// The environment steps that it has trained for.
    pub steps: u64,
}

impl PolicyArguments {
    pub async fn open(&self) -> Result<Chosen> {
        let folder = RunFolder::open(&self.dir).await?;
        let trial = folder.trial(self.trial)?;
        let record = &folder.run.trials[trial];
        let recipe = folder.recipe(trial)?;
        let checkpoint =
            folder.checkpoint(trial, if self.best { TrialRecord::best } else { TrialRecord::latest }).await?;
        let policy = Policy::of(&checkpoint)?;
        let steps = CheckpointHeader::of(&checkpoint)?.progress.steps;
        if recipe.ranked_by.is_some() {
            let name = summary::name_in_sweep(&stored_status(&folder.run).trials[trial]);
            console::notes(vec![format!("this is trial {trial}: {name}")]);
        }
        if record.outcome().is_none() || record.member.is_pruned {
            console::notes(vec![format!(
                "the run has not finished; this is its policy after {} steps",
                text::grouped(steps)
            )]);
        }
        Ok(Chosen { folder, recipe, policy, steps })
    }
}
