//! Requests about runs: start, continue, cancel, delete, and stop for a shutdown.

use rollgrid_common::settings::Table;
use rollgrid_common::spec::Files;
use rollgrid_common::{Error, Result, RunId, text};
use rollgrid_proto::RunSummary;

use crate::driver::Coordinator;
use crate::state::Run;
use crate::store::{RunRecord, StoredRun, TrialRecord, inputs_folder};

impl Coordinator {
    /// Starts the run that `spec` and `files` make, or continues it, or continues the run `resume` under them.
    pub(crate) async fn start(&self, spec: Table, files: Files, resume: Option<String>) -> Result<RunId> {
        let this = self.clone();
        let checked = tokio::task::spawn_blocking(move || {
            let spec = this.0.registry.resolve(&spec)?;
            Ok::<_, Error>((this.0.registry.recipe(spec, &files, this.0.kernels, false)?.0, files))
        });
        let (mut recipe, files) = checked.await.map_err(|error| Error::failure(error.to_string()))??;

        let _turn = self.0.turn.lock().await;
        let id = match resume {
            Some(run) => self.find(&run)?,
            None => recipe.run_id(),
        };
        self.finish_deleting().await?;
        let earlier = self
            .state()
            .runs
            .get(&id)
            .map(|run| (run.stored.record.recipe.clone(), run.is_active() && !run.steering.is_halted));
        let mut trials =
            if recipe.spec.sweep.is_some() { Vec::new() } else { vec![TrialRecord::new(recipe.spec.seed)] };
        let mut changed: Vec<usize> = (0..trials.len()).collect();
        if let Some((earlier, is_running)) = earlier {
            recipe.check_continues(&earlier)?;
            recipe.defaults.extend(earlier.defaults.clone());
            if is_running && recipe == earlier {
                return Ok(id);
            }
            self.halt(&id).await;
            (trials, changed) = (self.state().runs[&id].stored.trials.clone(), Vec::new());
            let has_grown = recipe.spec.stop != earlier.spec.stop;
            // What a sweep has given up on stays so, since later decisions rest on it.
            for (index, trial) in trials.iter_mut().enumerate().filter(|(_, trial)| !trial.member.is_pruned) {
                changed.extend((trial.failure.take().is_some() || has_grown).then_some(index));
                trial.checkpoints.iter_mut().filter(|_| has_grown).for_each(|checkpoint| checkpoint.outcome = None);
            }
        }
        let sequence = self.state().runs.values().map(|run| run.stored.record.sequence + 1).max().unwrap_or(0);
        let stored = StoredRun {
            id: id.clone(),
            record: RunRecord { sequence, recipe, cancelled: false, is_deleted: false },
            trials,
        };
        let written = async {
            for blob in files.blobs().values() {
                self.0.store.put_blob(&inputs_folder(&id), blob).await?;
            }
            let trials = changed.iter().map(|&index| stored.trials[index].encode(&stored.trial_id(index)));
            self.0.store.put_records(trials.chain([stored.record.encode(&id)]).collect()).await
        };
        if let Err(error) = written.await {
            // The run was halted above for a change that has not happened.
            let unchanged = self.state().runs.get(&id).map(|run| run.stored.clone());
            if let Some(run) = unchanged {
                self.schedule(run, false).await;
            }
            return Err(error);
        }
        tracing::info!("run {id} was submitted");
        self.schedule(stored, true).await;
        self.wait_while(&id, |run| run.steering.is_busy).await;
        Ok(id)
    }

    /// Gives the scheduler every trial with work left, from its latest whole checkpoint. To `check_finished` is to
    /// read the checkpoints of finished trials too, and train again what was lost of them.
    pub(crate) async fn schedule(&self, mut stored: StoredRun, check_finished: bool) {
        let mut warnings = Vec::new();
        for index in 0..stored.trials.len() {
            let (trial, record) = (stored.trial_id(index), &mut stored.trials[index]);
            let is_wanted =
                record.has_work() || (check_finished && record.failure.is_none() && !record.member.is_pruned);
            if is_wanted && !stored.record.cancelled {
                match self.0.store.recover(&trial, record).await {
                    Ok((_, found)) => warnings.extend(found),
                    Err(error) => record.failure = Some(error.to_string()),
                }
            }
        }
        let mut state = self.state();
        // Damage found when the store was opened has been passed over already, but its user has yet to hear of it.
        warnings.extend(state.runs.remove(&stored.id).into_iter().flat_map(|run| run.warnings));
        warnings.sort();
        warnings.dedup();
        warnings.iter().for_each(|warning| tracing::warn!("run {}: {warning}", stored.id));
        let (id, revision) = (stored.id.clone(), state.next_revision());
        state.runs.insert(id.clone(), Run::new(stored, warnings, revision));
        self.steer(&mut state, &id);
    }

    /// Returns once the run's trials have checkpointed and stopped.
    pub(crate) async fn stop(&self, id: &RunId) -> Result<()> {
        let _turn = self.0.turn.lock().await;
        let running = self.state().runs.get(id).filter(|run| run.is_active()).map(|run| run.stored.record.clone());
        let Some(record) = running.map(|record| RunRecord { cancelled: true, ..record }) else { return Ok(()) };
        self.0.store.put_records(vec![record.encode(id)]).await?;
        self.state().runs.entry(id.clone()).and_modify(|run| run.stored.record = record);
        tracing::info!("run {id} was cancelled");
        self.halt(id).await;
        Ok(())
    }

    pub(crate) async fn delete(&self, id: &RunId) -> Result<RunSummary> {
        let _turn = self.0.turn.lock().await;
        let (summary, record) = self.state().run(id).map(|run| (run.summary(), run.stored.record.clone()))?;
        if !summary.state().has_ended() {
            return Err(
                Error::input(format!("the run {id} has not ended")).help(format!("first `rollgrid cancel {id}`"))
            );
        }
        let record = RunRecord { cancelled: true, is_deleted: true, ..record };
        self.0.store.put_records(vec![record.encode(id)]).await?;
        self.state().runs.entry(id.clone()).and_modify(|run| run.stored.record = record);
        self.finish_deleting().await.map(|()| summary)
    }

    pub(crate) async fn finish_deleting(&self) -> Result<()> {
        let doomed = |run: &Run| run.stored.record.is_deleted.then(|| run.stored.id.clone());
        let doomed: Vec<RunId> = self.state().runs.values().filter_map(doomed).collect();
        for id in doomed {
            self.0.store.remove(&id).await?;
            self.state().runs.remove(&id);
            tracing::info!("run {id} was deleted");
        }
        Ok(())
    }

    /// Checkpoints every trial and stops it. The next coordinator on this store goes on with them.
    pub async fn shut_down(&self) {
        let _turn = self.0.turn.lock().await;
        let runs: Vec<RunId> = self.state().runs.keys().cloned().collect();
        futures::future::join_all(runs.iter().map(|run| self.halt(run))).await;
    }

    async fn halt(&self, id: &RunId) {
        self.begin_halt(&mut self.state(), id);
        self.wait_while(id, Run::is_active).await;
    }

    async fn wait_while(&self, id: &RunId, holds: fn(&Run) -> bool) {
        let mut changes = self.0.changed.subscribe();
        while self.state().runs.get(id).is_some_and(holds) {
            tokio::select! { _ = changes.changed() => {}, () = self.deposed() => return }
        }
    }

    /// The run with this id, or the latest with this name.
    pub(crate) fn find(&self, wanted: &str) -> Result<RunId> {
        let state = self.state();
        let runs = || state.runs.values().map(|run| &run.stored);
        let named = runs().filter(|run| run.record.recipe.spec.name == wanted).max_by_key(|run| run.record.sequence);
        let found = state.runs.get(wanted).map(|run| &run.stored).or(named);
        found.map(|run| run.id.clone()).ok_or_else(|| {
            let help = match runs().len() {
                1..=20 => text::suggest(wanted, runs().map(|run| &*run.id)),
                _ => "`rollgrid status` lists the runs".to_owned(),
            };
            Error::input(format!("there is no run {wanted:?}")).help(help)
        })
    }
}
