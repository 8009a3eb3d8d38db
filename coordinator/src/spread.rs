//! The coordinator's own share of a spread trial: it tells the trial the outputs of one round, and asks for the next.
//!
//! All of this is arithmetic, which runs on a blocking thread and never under the state's lock.

use rollgrid_algorithms::{CheckpointHeader, EncodedJobs, Progress, Registry};
use rollgrid_blobs::{Inventory, NewCheckpoint};
use rollgrid_common::spec::Recipe;
use rollgrid_common::{Packet, Result};
use rollgrid_nn::Kernels;

use crate::scheduler::{Next, StintResult, TrainingStatus};
use crate::state::{NewBlobs, PendingCheckpoint, SpreadTrial};

/// What the scheduler asks of a spread trial.
pub(crate) struct AdvanceRequest {
    /// The outputs of the last round, in job order. The first round of a stint has none.
    pub outputs: Option<Vec<Packet>>,
    /// How many jobs could run at once.
    pub parallelism: usize,
    /// If this is set, the stint ends as soon as an iteration does.
    pub wrap_up: bool,
    /// The number of the checkpoint that the stint is to end with.
    pub generation: u64,
}

/// A spread trial after it has been advanced.
pub(crate) struct Advanced {
    pub next: Next<Packet, PendingCheckpoint>,
    pub progress: Progress,
    pub spread: SpreadTrial,
}

/// Rebuilds a trial from its checkpoint, which needs no environment.
pub(crate) fn resume(
    registry: &Registry,
    kernels: Kernels,
    recipe: &Recipe,
    checkpoint: &Packet,
    inventory: Inventory,
) -> Result<SpreadTrial> {
    let spaces = CheckpointHeader::of(checkpoint)?.spaces;
    let encoded_spaces = Packet::encode(&spaces)?.root;
    let trial = registry.trainer(&recipe.spec, spaces, kernels)?.resume(checkpoint)?;
    Ok(SpreadTrial { trial, inventory, spaces: encoded_spaces })
}

/// Tells the trial the outputs, and then asks it for jobs, or for a checkpoint if its stint is over.
pub(crate) fn advance(mut spread: SpreadTrial, request: AdvanceRequest) -> Result<Advanced> {
    let AdvanceRequest { outputs, parallelism, wrap_up, generation } = request;
    let trial = &mut spread.trial;
    let ended_iteration = match outputs {
        Some(outputs) => trial.tell(&outputs)?,
        None => false,
    };
    let progress = trial.progress().clone();
    let is_trained = trial.stop_reason().is_some();
    let ends_stint = is_trained || (wrap_up && ended_iteration);
    if !(ends_stint && trial.get_ready_for_checkpoint()) {
        let EncodedJobs { jobs, learner_jobs, max_parallelism } = trial.ask(parallelism)?;
        return Ok(Advanced { next: Next::Jobs { jobs, learner_jobs, max_parallelism }, progress, spread });
    }
    let NewCheckpoint { pointer, inventory, new_blobs } =
        NewCheckpoint::new(&trial.checkpoint()?, &spread.inventory, generation);
    spread.inventory = inventory;
    let new_blobs = NewBlobs::Here(new_blobs);
    let checkpoint = PendingCheckpoint { pointer, generation, new_blobs, progress: progress.clone(), outcome: None };
    let status = if is_trained { TrainingStatus::Trained } else { TrainingStatus::Training };
    let result = StintResult { checkpoint, steps: progress.steps, status };
    Ok(Advanced { next: Next::Checkpoint(result), progress, spread })
}
