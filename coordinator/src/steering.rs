//! Keeps a run supplied with trials: it stores what a sweep's planner decides, and lets waiting trials in.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rollgrid_common::{Error, Result, RunId, TrialId};
use rollgrid_sweep::{Member, Planner, Standing, Step, Trials};

use crate::driver::{Coordinator, Event, unreadable};
use crate::scheduler::Plan;
use crate::state::{Live, Run, State};
use crate::store::{Checkpoint, StoredRun, TrialRecord, trial_folder};

#[derive(Default)]
pub(crate) struct Steering {
    pub planner: Option<Planner>,
    /// Trials with work to do that the scheduler has yet to be given.
    pub waiting: VecDeque<u32>,
    /// Whether the planner's latest steps have yet to be stored, and whether that is under way.
    has_steps: bool,
    pub is_busy: bool,
    pub is_halted: bool,
    /// Whether nothing at all is left to do.
    pub is_complete: bool,
    pub failures: u32,
    /// Why the run stopped early.
    pub error: Option<String>,
}

/// A record to store, with the checkpoint of another trial that it now points at.
struct Change {
    trial: TrialId,
    record: TrialRecord,
    source: Option<(TrialId, Checkpoint)>,
}

impl Steering {
    pub fn new(run: &StoredRun) -> Self {
        let spec = &run.record.recipe.spec;
        let planner = spec.sweep.as_ref().map(|sweep| Planner::new(sweep, spec.seed)).transpose();
        let mut this = Self {
            error: planner.as_ref().err().map(Error::to_string),
            planner: planner.unwrap_or_default(),
            waiting: (0..).zip(&run.trials).filter(|(_, record)| record.has_work()).map(|(index, _)| index).collect(),
            failures: run.trials.iter().filter(|record| record.failure.is_some()).count() as u32,
            ..Self::default()
        };
        this.check_failures(run);
        this.is_halted = run.record.cancelled || this.error.is_some();
        this
    }

    fn check_failures(&mut self, run: &StoredRun) {
        let limit = run.record.recipe.spec.sweep.as_ref().and_then(|sweep| sweep.max_failures);
        if let Some(limit) = limit.filter(|&limit| self.failures > limit) {
            let error = Error::failure(format!("the sweep stopped, since more than {limit} of its trials failed"));
            self.error.get_or_insert(
                error.help("mend the cause, or raise `sweep.max_failures`, and repeat the command").to_string(),
            );
        }
    }
}

struct Seen<'a>(&'a [TrialRecord], &'a BTreeMap<u32, Live>);

impl Trials for Seen<'_> {
    fn count(&self) -> u32 {
        self.0.len() as u32
    }

    fn seed(&self, trial: u32) -> u64 {
        self.0[trial as usize].seed
    }

    fn member(&self, trial: u32) -> &Member {
        &self.0[trial as usize].member
    }

    /// A live trial's record may still be written by its own task, so nothing is decided on it.
    fn standing(&self, trial: u32) -> Standing {
        let record = &self.0[trial as usize];
        match record.outcome().and_then(|outcome| outcome.validation) {
            _ if self.1.contains_key(&trial) => Standing::Pending,
            _ if record.failure.is_some() => Standing::Failed,
            score => score.map_or(Standing::Pending, Standing::Scored),
        }
    }
}

impl Run {
    /// Asks the planner for its next steps, and notes whether the run is complete.
    pub(crate) fn plan(&mut self) -> Vec<Step> {
        let steering = &mut self.steering;
        if steering.has_steps {
            return Vec::new();
        }
        let seen = Seen(&self.stored.trials, &self.live);
        let steps = steering.planner.as_mut().map(|planner| planner.next(&seen)).unwrap_or_default();
        steering.has_steps = !steps.is_empty();
        steering.is_complete = steps.is_empty()
            && self.live.is_empty()
            && steering.waiting.is_empty()
            && !self.stored.trials.iter().any(TrialRecord::has_work);
        steps
    }

    fn changes(&self, steps: Vec<Step>) -> Vec<Change> {
        let (run, mut count) = (&self.stored, self.stored.trials.len());
        let change = |step| match step {
            Step::Create { seed, member } => {
                count += 1;
                Change {
                    trial: run.trial_id(count - 1),
                    record: TrialRecord { member, ..TrialRecord::new(seed) },
                    source: None,
                }
            }
            Step::Update { trial, member, donor } => {
                let mut record = run.trials[trial as usize].clone();
                let from = donor.unwrap_or(trial) as usize;
                let start = run.trials[from].latest().map(|latest| Checkpoint { outcome: None, ..latest.clone() });
                if member.stage() > record.member.stage() {
                    // Earlier checkpoints may be of other settings, so none is kept to fall back on.
                    record.checkpoints = start.iter().cloned().collect();
                }
                let source = donor.and(start).map(|start| (run.trial_id(from), start));
                Change { trial: run.trial_id(trial as usize), record: TrialRecord { member, ..record }, source }
            }
        };
        steps.into_iter().map(change).collect()
    }
}

impl Coordinator {
    /// Does whatever a change in the run calls for.
    pub(crate) fn steer(&self, state: &mut State, id: &RunId) {
        let Some(run) = state.runs.get_mut(id) else { return };
        run.steering.check_failures(&run.stored);
        if run.steering.error.is_some() && !run.steering.is_halted {
            self.begin_halt(state, id);
        }
        let Some(run) = state.runs.get_mut(id) else { return };
        let (steps, mut events) = (run.plan(), Vec::new());
        if !run.steering.is_halted {
            if !steps.is_empty() {
                run.steering.is_busy = true;
                tokio::spawn(self.clone().carry_out(id.clone(), run.changes(steps)));
            }
            let spec = &run.recipe.spec;
            let limit =
                spec.sweep.as_ref().and_then(|sweep| sweep.max_running).map_or(usize::MAX, |most| most as usize);
            while run.live.len() < limit
                && let Some(index) = run.steering.waiting.pop_front()
            {
                let record = &run.stored.trials[index as usize];
                let plan = Plan {
                    placement: spec.placement,
                    priority: spec.priority,
                    device: run.recipe.device_at(record.member.point()),
                    interval: Duration::from_secs_f64(spec.checkpoint_seconds),
                };
                let steps = record.latest().map(|latest| latest.progress.steps);
                events.push(Event::Enqueued { trial: run.stored.trial_id(index as usize), plan, steps });
                run.live.insert(index, Live::default());
            }
        }
        events.into_iter().for_each(|event| self.apply(state, event));
        self.0.changed.send_replace(());
    }

    pub(crate) fn begin_halt(&self, state: &mut State, id: &RunId) {
        state.runs.get_mut(id).into_iter().for_each(|run| run.steering.is_halted = true);
        self.apply(state, Event::Halted { run: id.clone() });
    }

    async fn carry_out(self, id: RunId, changes: Vec<Change>) {
        let store = &self.0.store;
        let stored = async {
            for Change { trial, source, .. } in &changes {
                let Some((donor, checkpoint)) = source else { continue };
                for blob in store.load(donor, checkpoint).await.map_err(unreadable)?.blobs() {
                    store.put_blob(&trial_folder(trial), blob).await?;
                }
            }
            store.put_records(changes.iter().map(|change| change.record.encode(&change.trial)).collect()).await
        };
        let stored: Result<()> = stored.await;
        let mut state = self.state();
        let revision = state.next_revision();
        let Some(run) = state.runs.get_mut(&id) else { return };
        (run.steering.is_busy, run.steering.has_steps) = (false, stored.is_err());
        match stored {
            Err(error) => run.steering.error = Some(error.to_string()),
            Ok(()) => {
                for Change { trial: TrialId { index, .. }, record, .. } in changes {
                    let has_work = record.has_work();
                    if index as usize == run.stored.trials.len() {
                        run.stored.trials.push(record);
                        run.revisions.push(revision);
                        run.steering.waiting.push_back(index);
                    } else {
                        (run.stored.trials[index as usize], run.revisions[index as usize]) = (record, revision);
                        has_work.then(|| run.steering.waiting.push_front(index));
                    }
                }
            }
        }
        self.steer(&mut state, &id);
    }
}
