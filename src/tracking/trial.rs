//! Describes one trial to a tracker's Python.

use std::path::Path;

use rollgrid_algorithms::Policy;
use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::ENV_PICKLE;
use rollgrid_common::sweep::Scheduler;
use rollgrid_common::{BlobId, Result};
use rollgrid_coordinator::store::TrialRecord;
use rollgrid_proto::{State, TrialStatus};
use serde_json::{Value, json};

use crate::run_folder::RunFolder;
use crate::{output_file, outputs};

/// Gives all that is stored of the trial. If it has succeeded, its policy is written into `scratch`.
pub async fn describe(folder: &RunFolder, trial: &TrialStatus, scratch: &Path) -> Result<Value> {
    let index = trial.index as usize;
    let spec = &folder.run.record.recipe.spec;
    let history = folder.history(trial.index).await?.unwrap_or_default();
    let rows: Vec<Value> = history.rows().iter().map(|row| json!([row.steps, row.values])).collect();

    let mut metrics: Table =
        trial.metrics.iter().map(|(name, &value)| (format!("evaluation/{name}"), value.into())).collect();
    if let Some((sweep, &score)) = spec.sweep.as_ref().zip(trial.validation.last())
        && [State::Succeeded, State::Pruned].contains(&trial.state())
    {
        metrics.insert(format!("validation/{}", sweep.metric), score.into());
        metrics.extend(trial.objectives.iter().map(|(name, &value)| (format!("validation/{name}"), value.into())));
    }

    let mut policy_path = None;
    if trial.state() == State::Succeeded {
        let policy = Policy::of(&folder.checkpoint(index, TrialRecord::latest).await?)?;
        let path = scratch.join("policy.onnx");
        output_file::write(&path, policy.export()?.into_onnx())?;
        policy_path = Some(path.to_string_lossy().into_owned());
    }

    let mut tags = json!({ "run": folder.run.id.to_string(), "trial": trial.index });
    let mut name = spec.name.clone();
    if spec.sweep.is_some() {
        name += &format!("/{}", outputs::trial_path(trial));
        tags["configuration"] = trial.configuration.into();
        tags["variant"] = trial.variant.clone().into();
        tags["task"] = trial.task.clone().into();
        tags["is_confirmation"] = trial.is_confirmation.into();
    }
    Ok(json!({
        "id": identity(folder, trial),
        "name": name,
        "tags": tags,
        "params": params(folder, index)?,
        // A store does not say which trials are running, so those that have begun and not ended count as such.
        "state": if trial.state().has_ended() { trial.state() } else { State::Running }.name(),
        "error": trial.error,
        "steps": trial.progress.unwrap_or_default().steps,
        "columns": history.names(),
        "rows": rows,
        "metrics": metrics,
        "policy": policy_path,
        "policy_sha256": trial.policy_sha256,
    }))
}

/// A trial keeps this through every resume, and has it in any copy of its run.
fn identity(folder: &RunFolder, trial: &TrialStatus) -> String {
    // Two copies of a sweep may have been extended in different ways. Only under PBT do a trial's settings change.
    let sweep = folder.run.record.recipe.spec.sweep.as_ref();
    let is_pbt = sweep.is_some_and(|sweep| sweep.scheduler == Scheduler::Pbt);
    let settings = (!is_pbt).then_some((&trial.variant, &trial.params_json));
    let parts = json!([folder.run.id.to_string(), trial.index, trial.seed, trial.task, settings]);
    format!("{:.24}", BlobId::of(parts.to_string().as_bytes()).to_string())
}

/// Lists the settings that decide the trial's result by their dotted keys, with its whole budget.
fn params(folder: &RunFolder, trial: usize) -> Result<Table> {
    let TrialRecord { seed, member, .. } = &folder.run.trials[trial];
    let recipe = folder.run.record.recipe.for_trial(member.point(), *seed, usize::MAX)?;
    let mut params = settings::flatten(&settings::to_table(&recipe.spec));
    let is_carried_out =
        |key: &str| ["name", "placement", "priority", "checkpoint_seconds", "stall_seconds"].contains(&key);
    params.retain(|key, _| !is_carried_out(key) && key != ENV_PICKLE);
    Ok(params)
}
