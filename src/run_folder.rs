//! A run folder: a store that holds one run, and beside it copies of the results that other tools can read.

use std::path::{Path, PathBuf};

use rollgrid_algorithms::{Head, Registry};
use rollgrid_common::{Blob, Error, Packet, Result};
use rollgrid_coordinator::store::{Access, Checkpoint, Store, StoredRun, TrialRecord};
use rollgrid_proto::RunStatus;

use crate::summary;

pub struct RunFolder {
    path: PathBuf,
    pub store: Store,
    pub run: StoredRun,
}

/// Where a run goes unless `--out` says otherwise.
pub fn default_path(slug: &str) -> PathBuf {
    Path::new("runs").join(slug)
}

/// The run in a run folder, if it has one yet.
pub async fn only_run(store: &Store, path: &Path) -> Result<Option<StoredRun>> {
    let mut runs = store.runs().await?;
    if runs.len() > 1 {
        return Err(Error::input(format!("{} is a coordinator's state, with {} runs", path.display(), runs.len()))
            .help("use `rollgrid download` to make a run folder of one"));
    }
    Ok(runs.pop())
}

impl RunFolder {
    pub async fn open(path: &Path) -> Result<Self> {
        let store = Store::open(path, Access::Read)?;
        let run = only_run(&store, path).await?.ok_or_else(|| untrained(path))?;
        Ok(Self { path: path.to_owned(), store, run })
    }

    /// The checkpoint that `choose` picks. Another never stands in for it, since that would be another policy.
    pub async fn checkpoint(&self, choose: fn(&TrialRecord) -> Option<&Checkpoint>) -> Result<Packet> {
        let chosen = self.run.trials.first().and_then(choose).ok_or_else(|| untrained(&self.path))?;
        self.store.load(&self.run.trial_id(0), chosen).await.map_err(|error| {
            Error::input(format!("the checkpoint is damaged ({error})"))
                .help("repeat the command that made this folder, which goes on from an earlier checkpoint")
        })
    }

    pub async fn heritage(&self, registry: &Registry) -> Result<Blob> {
        registry
            .algorithm_kind(&self.run.record.recipe.spec.algorithm.id)?
            .heritage(&self.checkpoint(TrialRecord::latest).await?)
    }
}

fn untrained(path: &Path) -> Error {
    Error::input(format!("{} has no checkpoint yet", path.display())).help("train it first")
}

/// Writes `result.json` and `metrics.csv`. rollgrid itself never reads them.
pub async fn write_results(store: &Store, path: &Path, status: &RunStatus) -> Result<()> {
    write(&path.join("result.json"), format!("{:#}\n", summary::to_json(status)))?;
    let Some(run) = only_run(store, path).await? else { return Ok(()) };
    let Some(latest) = run.trials.first().and_then(|trial| trial.latest()) else { return Ok(()) };
    let history = Head::of(&store.load(&run.trial_id(0), latest).await?)?.history;
    let mut lines = format!("iteration,steps,{}\n", history.names().join(","));
    for row in history.rows() {
        let values = row.values.iter().map(|value| if value.is_finite() { value.to_string() } else { String::new() });
        lines += &format!("{},{},{}\n", row.iteration, row.steps, values.collect::<Vec<_>>().join(","));
    }
    write(&path.join("metrics.csv"), lines)
}

/// A reader finds the old contents or the new, never half.
fn write(path: &Path, contents: String) -> Result<()> {
    let draft = path.with_extension("new");
    std::fs::write(&draft, contents).and_then(|()| std::fs::rename(&draft, path)).map_err(|error| {
        Error::failure(format!("cannot write {}: {error}", path.display())).help("make room, then repeat the command")
    })
}
