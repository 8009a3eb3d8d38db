//! A run folder: a store that holds one run.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rollgrid_algorithms::Registry;
use rollgrid_common::spec::{Files, Recipe};
use rollgrid_common::{Blob, Error, Packet, Result};
use rollgrid_coordinator::store::{Access, Checkpoint, Store, StoredRun, TrialRecord};
use rollgrid_coordinator::stored_status;
use rollgrid_envs::Env;
use rollgrid_report::Results;

/// An open run folder, with the records of its run.
pub struct RunFolder {
    pub path: PathBuf,
    pub store: Arc<Store>,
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
        Self::of(Arc::new(Store::open(path, Access::Read)?), path).await
    }

    pub async fn of(store: Arc<Store>, path: &Path) -> Result<Self> {
        let run = only_run(&store, path).await?.ok_or_else(|| untrained(path))?;
        Ok(Self { path: path.to_owned(), store, run })
    }

    /// The trial with the `wanted` number; without one, the only trial, or the first seed of a sweep's best configuration.
    pub fn trial(&self, wanted: Option<u32>) -> Result<usize> {
        let count = self.run.trials.len();
        let shown = self.path.display();
        match wanted {
            Some(index) if index as usize >= count => Err(Error::input(format!("{shown} has no trial {index}"))
                .help(format!("it has {count}, numbered from 0; trials.csv lists those of a sweep"))),
            Some(index) => Ok(index as usize),
            None if self.run.record.recipe.spec.sweep.is_none() => Ok(0),
            None => Results::new(&stored_status(&self.run))
                .best()
                .map(|best| best.trials[0].index as usize)
                .ok_or_else(|| {
                    Error::input(format!("no configuration in {shown} has a rank"))
                        .help("let the sweep go on, or name a trial with --trial")
                }),
        }
    }

    pub fn recipe(&self, trial: usize) -> Result<Recipe> {
        let TrialRecord { seed, member, .. } = &self.run.trials[trial];
        self.run.record.recipe.for_trial(member.point(), *seed, member.stage())
    }

    pub async fn files(&self, recipe: &Recipe) -> Result<Files> {
        self.store.files(&self.run.id, recipe).await.map_err(|error| {
            Error::input(format!("the run's data is damaged ({error})"))
                .help("repeat the command that made this folder")
        })
    }

    pub async fn env(&self, recipe: &Recipe, registry: &Registry) -> Result<Arc<dyn Env>> {
        registry.env(&recipe.spec, &self.files(recipe).await?)
    }

    /// The checkpoint that `choose` picks. Another never stands in for it, since that would be another policy.
    pub async fn checkpoint(&self, trial: usize, choose: fn(&TrialRecord) -> Option<&Checkpoint>) -> Result<Packet> {
        let chosen = self.run.trials.get(trial).and_then(choose).ok_or_else(|| untrained(&self.path))?;
        self.store.load(&self.run.trial_id(trial), chosen).await.map_err(damaged)
    }

    pub async fn history(&self, trial: u32) -> Result<Option<rollgrid_algorithms::History>> {
        self.store.history(&self.run.trial_id(trial as usize), &self.run.trials[trial as usize]).await.map_err(damaged)
    }

    pub async fn warm_start(&self, registry: &Registry) -> Result<Blob> {
        let trial = self.trial(None)?;
        let checkpoint = self.checkpoint(trial, TrialRecord::latest).await?;
        registry.algorithm_kind(&self.recipe(trial)?.spec.algorithm.id)?.warm_start(&checkpoint)
    }
}

fn untrained(path: &Path) -> Error {
    Error::input(format!("{} has no checkpoint yet", path.display())).help("train it first")
}

fn damaged(error: Error) -> Error {
    Error::input(format!("the checkpoint is damaged ({error})"))
        .help("repeat the command that made this folder, which goes on from an earlier checkpoint")
}
