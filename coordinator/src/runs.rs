//! The life of runs: taking them up from the store, and requests to start, continue, cancel and delete them.

use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use rollgrid_algorithms::{RecipeMaker, Registry, UsersCode};
use rollgrid_blobs::inputs_folder;
use rollgrid_common::settings::Table;
use rollgrid_common::spec::{Files, Recipe};
use rollgrid_common::{Blob, Error, Result, RunId, text};
use rollgrid_nn::Kernels;
use rollgrid_proto::RunSummary;

use crate::coordinator::{Coordinator, OnStoreFault};
use crate::patience::{Patience, persist};
use crate::state::Run;
use crate::store::{Entries, RunRecord, Store, StoredRun, TrialRecord};
use crate::{driver, janitor, status};

/// A request waits this long for work that goes on without it: a run's removal, or the storing of a sweep's first trials.
const BACKGROUND_WAIT: Duration = Duration::from_secs(5);
/// How many finished trials have their checkpoints checked at a time.
const TRIALS_AT_ONCE: usize = 8;

/// What came of a [`Submission`].
pub(crate) struct Started {
    pub id: RunId,
    /// Whether the run was there before.
    pub existed: bool,
}

/// What was found wrong with the checkpoints of a run's finished trials.
#[derive(Default)]
struct Damage {
    warnings: Vec<String>,
    /// This is present if a trial has no whole checkpoint left.
    error: Option<String>,
}

/// A request to start a run, or to continue one.
pub(crate) struct Submission {
    pub spec: Table,
    pub files: Files,
    /// The defaults in the client's own recipe.
    pub defaults: Table,
    /// The run to continue. Without one, it is the run that the spec and the files make, if that exists.
    pub resume: Option<String>,
    pub allow_changed_code: bool,
}

impl Coordinator {
    /// Starts a coordinator that takes up every unfinished run in `store`. It reads only the records: a checkpoint is
    /// read when its trial gets a slot. The future is boxed, so that its code is compiled once and not into each caller.
    pub fn open(
        store: Store,
        registry: Registry,
        kernels: Kernels,
        on_store_fault: OnStoreFault,
    ) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let runs = store.runs().await?;
            let coordinator = Self::new(store, registry, kernels, on_store_fault);
            for run in runs {
                if run.record.is_deleted {
                    coordinator.state().chores.deleted_runs.insert(run.id);
                } else {
                    coordinator.schedule(run, Damage::default());
                }
            }
            driver::start_clock(&coordinator);
            janitor::start(&coordinator);
            Ok(coordinator)
        })
    }

    pub(crate) async fn start(&self, submission: Submission) -> Result<Started> {
        let Submission { spec, files, defaults, resume, allow_changed_code } = submission;
        let resumed = resume.map(|run| self.find(&run)).transpose()?;
        let resumed_recipe = resumed.as_ref().map(|id| self.recipe(id)).transpose()?;
        let this = self.clone();
        let checked = tokio::task::spawn_blocking(move || {
            let maker = RecipeMaker::new(this.registry()).continuing(resumed_recipe.as_ref());
            Ok::<_, Error>((
                maker.make(&spec, &files, this.kernels(), UsersCode::Skip { clients_defaults: &defaults })?.recipe,
                files,
            ))
        });
        let (mut recipe, files) = checked.await.map_err(|error| Error::failure(error.to_string()))??;

        let _requests = self.lock_requests().await;
        let id = match resumed {
            // It may have been deleted in the meantime.
            Some(id) => self.find(&id)?,
            None => self.run_id_of(&recipe),
        };
        janitor::free_id(self, &id).await?;
        let mut is_running = false;
        let mut earlier = None;
        if let Some(run) = self.state().runs.get(&id) {
            // Starting afresh stores the inputs again.
            is_running = run.is_active() && !run.is_suspended && run.unreadable_inputs.is_empty();
            earlier = Some(run.stored.record.recipe.clone());
        }
        let existed = earlier.is_some();
        let mut trials = Vec::new();
        let mut changed_trials = Vec::new();
        if let Some(earlier) = earlier {
            let warm_starts = self.store().warm_starts(&id, &earlier).await;
            RecipeMaker::new(self.registry()).continuing(Some(&earlier)).check_continues(
                &recipe,
                &files,
                &warm_starts,
            )?;
            if !allow_changed_code {
                recipe.check_same_code(&earlier)?;
            }
            recipe.keep_defaults_of(&earlier);
            if is_running && recipe == earlier {
                return Ok(Started { id, existed });
            }
            self.suspend(&id).await;
            trials = self.state().runs[&id].stored.trials.clone();
            changed_trials = reopen_trials(&mut trials, recipe.spec.stop != earlier.spec.stop);
        } else if recipe.spec.sweep.is_none() {
            trials.push(TrialRecord::new(recipe.spec.seed));
            changed_trials.push(0);
        }
        let sequence = self.state().runs.values().map(|run| run.stored.record.sequence + 1).max().unwrap_or(0);
        let record = RunRecord { sequence, recipe, cancelled: false, is_deleted: false };
        let mut stored = StoredRun { id: id.clone(), record, trials };
        if let Err(error) = self.store_submission(&stored, &changed_trials, &files).await {
            // The run was suspended above for a change that has not happened.
            let unchanged = self.state().runs.get(&id).map(|run| run.stored.clone());
            if let Some(run) = unchanged {
                self.schedule(run, Damage::default());
            }
            return Err(error);
        }
        tracing::info!("run {id} was submitted");
        let damage = self.recover_finished_trials(&mut stored).await;
        self.schedule(stored, damage);
        tokio::time::timeout(BACKGROUND_WAIT, self.wait_while(&id, |run| run.is_storing_steps)).await.ok();
        Ok(Started { id, existed })
    }

    /// The hashes of its code are part of a run's id, unless it was stored without any.
    fn run_id_of(&self, recipe: &Recipe) -> RunId {
        let without_code = Recipe { code: None, ..recipe.clone() }.run_id();
        let is_stored_so = self.recipe(&without_code).is_ok_and(|stored| stored.code.is_none());
        if is_stored_so { without_code } else { recipe.run_id() }
    }

    pub(crate) fn recipe(&self, id: &RunId) -> Result<Recipe> {
        Ok(self.state().run(id)?.stored.record.recipe.clone())
    }

    /// Writes a run's files, then the records of its changed trials, and its own record last.
    async fn store_submission(&self, run: &StoredRun, changed_trials: &[usize], files: &Files) -> Result<()> {
        let folder = inputs_folder(&run.id);
        let inputs: Vec<Blob> = files.blobs().values().cloned().collect();
        persist(self, &run.id, Patience::Brief, || self.store().blobs().put(&folder, &inputs, 0)).await?;
        let mut records = Vec::new();
        for &index in changed_trials {
            records.push(run.trials[index].encode(&run.trial_id(index)));
        }
        records.push(run.record.encode(&run.id));
        self.put_records(&run.id, records).await
    }

    async fn put_records(&self, run: &RunId, records: Entries) -> Result<()> {
        persist(self, run, Patience::Brief, || Box::pin(self.store().put_records(records.clone()))).await
    }

    /// Gives the scheduler every trial with work left.
    fn schedule(&self, stored: StoredRun, damage: Damage) {
        let id = stored.id.clone();
        for warning in &damage.warnings {
            tracing::warn!("run {id}: {warning}");
        }
        let mut state = self.state();
        let mut run = Run::new(stored, damage.warnings, state.next_revision());
        run.is_users_code = self.registry().env_kind(&run.recipe.spec.env.id).is_ok_and(|kind| kind.is_users_code);
        match self.on_store_fault() {
            OnStoreFault::Wait => run.warnings.extend(damage.error),
            OnStoreFault::Stop => run.error = run.error.or(damage.error),
        }
        state.runs.insert(id.clone(), run);
        driver::reconcile(self, &mut state, &id);
    }

    /// Takes each finished trial back to its latest whole checkpoint, so that what was lost is trained again. An
    /// unfinished trial's checkpoint is checked when it is read.
    async fn recover_finished_trials(&self, run: &mut StoredRun) -> Damage {
        let trial_ids: Vec<_> = (0..run.trials.len()).map(|index| run.trial_id(index)).collect();
        let mut checks = Vec::new();
        for (trial, record) in trial_ids.iter().zip(&mut run.trials) {
            if record.outcome().is_some() && !record.member.is_pruned {
                checks.push(self.store().recover(trial, record).boxed());
            }
        }
        let mut checks = futures::stream::iter(checks).buffer_unordered(TRIALS_AT_ONCE).boxed();
        let mut damage = Damage::default();
        while let Some(checked) = checks.next().await {
            match checked {
                Ok(warnings) => damage.warnings.extend(warnings),
                Err(error) => {
                    damage.error = Some(error.to_string());
                    break;
                }
            }
        }
        damage
    }

    /// Cancels a run if it is active, and returns once its trials have checkpointed and stopped.
    pub(crate) async fn cancel(&self, id: &RunId) -> Result<()> {
        let _requests = self.lock_requests().await;
        let active = self.state().runs.get(id).filter(|run| run.is_active()).map(|run| run.stored.record.clone());
        let Some(record) = active else { return Ok(()) };
        self.replace_record(id, RunRecord { cancelled: true, ..record }).await?;
        tracing::info!("run {id} was cancelled");
        self.suspend(id).await;
        Ok(())
    }

    /// Deletes a run that has ended. If its blobs cannot be removed just now, the summary says why.
    pub(crate) async fn delete(&self, id: &RunId) -> Result<RunSummary> {
        let summary = self.mark_deleted(id).await?;
        let (coordinator, run) = (self.clone(), id.clone());
        let removal = tokio::spawn(async move { janitor::remove_now(&coordinator, &run).await });
        let cleanup_error = match tokio::time::timeout(BACKGROUND_WAIT, removal).await {
            Ok(Ok(removed)) => removed.err().map(|error| error.to_string()),
            _ => Some("the store has not finished deleting it".to_owned()),
        };
        Ok(RunSummary { cleanup_error, ..summary })
    }

    /// Marks a run's record, so that this or any later leader removes the run.
    async fn mark_deleted(&self, id: &RunId) -> Result<RunSummary> {
        let _requests = self.lock_requests().await;
        let summary;
        let record;
        {
            let state = self.state();
            let run = state.run(id)?;
            summary = status::summary(run);
            record = run.stored.record.clone();
        }
        if !summary.state().has_ended() {
            let error = Error::input(format!("the run {id} has not ended"));
            return Err(error.help(format!("first `rollgrid cancel {id}`")));
        }
        self.replace_record(id, RunRecord { cancelled: true, is_deleted: true, ..record }).await?;
        let mut state = self.state();
        state.runs.remove(id);
        state.chores.deleted_runs.insert(id.clone());
        Ok(summary)
    }

    /// Replaces a run's record in the store, and then in memory.
    async fn replace_record(&self, id: &RunId, record: RunRecord) -> Result<()> {
        self.put_records(id, vec![record.encode(id)]).await?;
        if let Some(run) = self.state().runs.get_mut(id) {
            run.stored.record = record;
        }
        Ok(())
    }

    /// Checkpoints every trial and stops it. The next coordinator on this store goes on with them.
    pub async fn shut_down(&self) {
        let _requests = self.lock_requests().await;
        let runs: Vec<RunId> = self.state().runs.keys().cloned().collect();
        futures::future::join_all(runs.iter().map(|run| self.suspend(run))).await;
        self.collect_garbage().await;
    }

    /// Returns once a run's trials have checkpointed and stopped. The run's own record does not change.
    async fn suspend(&self, id: &RunId) {
        driver::begin_suspending(self, &mut self.state(), id);
        self.wait_while(id, Run::is_active).await;
    }

    /// Waits until `condition` no longer holds of a run, the run is gone, or this coordinator is deposed.
    async fn wait_while(&self, id: &RunId, condition: fn(&Run) -> bool) {
        let mut changes = self.subscribe();
        while self.state().runs.get(id).is_some_and(condition) {
            tokio::select! {
                _ = changes.changed() => {}
                () = self.deposed() => return,
            }
        }
    }

    /// Finds the run with this id, or else the latest with this name.
    pub(crate) fn find(&self, id_or_name: &str) -> Result<RunId> {
        let state = self.state();
        let runs = || state.runs.values().map(|run| &run.stored);
        let by_id = state.runs.get(id_or_name).map(|run| &run.stored);
        let by_name = runs().filter(|run| run.record.recipe.spec.name == id_or_name);
        if let Some(run) = by_id.or_else(|| by_name.max_by_key(|run| run.record.sequence)) {
            return Ok(run.id.clone());
        }
        let help = match state.runs.len() {
            1..=20 => text::suggest(id_or_name, runs().map(|run| &*run.id)),
            _ => "`rollgrid status` lists the runs".to_owned(),
        };
        Err(Error::input(format!("there is no run {id_or_name:?}")).help(help))
    }
}

/// Lets the trials of a run that is submitted again go on: failed ones are retried, and with a larger budget finished
/// ones train further. Returns the indices of the records that have changed.
fn reopen_trials(trials: &mut [TrialRecord], has_larger_budget: bool) -> Vec<usize> {
    let mut changed = Vec::new();
    for (index, trial) in trials.iter_mut().enumerate() {
        // What a sweep has given up on stays so, since later decisions rest on it.
        if trial.member.is_pruned {
            continue;
        }
        if trial.failure.is_some() || has_larger_budget {
            changed.push(index);
        }
        trial.failure = None;
        if has_larger_budget {
            for checkpoint in &mut trial.checkpoints {
                checkpoint.outcome = None;
            }
        }
    }
    changed
}
