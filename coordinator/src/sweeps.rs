//! Keeps a run supplied with trials.
//!
//! A sweep's planner gives steps, each step becomes a change to a trial's record, and a change counts only once it has
//! been stored. Trials then wait here until `sweep.max_running` lets them through to the scheduler.

use std::collections::BTreeMap;
use std::time::Duration;

use rollgrid_blobs::{Inventory, NewCheckpoint, trial_folder};
use rollgrid_common::{Result, TrialId};
use rollgrid_sweep::{Member, Standing, Step, Trials};

use crate::scheduler::TrialOptions;
use crate::state::{Event, LiveTrial, Run};
use crate::store::{Checkpoint, Store, StoredRun, TrialRecord};

/// The new record of one trial.
#[derive(Clone)]
pub(crate) struct TrialChange {
    trial: TrialId,
    record: TrialRecord,
    /// This is present if the record now names a checkpoint of another trial, whose blobs must be copied first.
    donor: Option<Donor>,
}

/// A trial from whose checkpoint another goes on, as in population-based training.
#[derive(Clone)]
struct Donor {
    trial: TrialId,
    checkpoint: Checkpoint,
}

/// A run's trials as its planner sees them.
struct PlannerView<'a> {
    records: &'a [TrialRecord],
    live: &'a BTreeMap<u32, LiveTrial>,
}

impl Trials for PlannerView<'_> {
    fn count(&self) -> u32 {
        self.records.len() as u32
    }

    fn seed(&self, trial: u32) -> u64 {
        self.records[trial as usize].seed
    }

    fn member(&self, trial: u32) -> &Member {
        &self.records[trial as usize].member
    }

    fn standing(&self, trial: u32) -> Standing {
        // A live trial's record may still be written by its own task, so nothing is decided on it.
        if self.live.contains_key(&trial) {
            return Standing::Pending;
        }
        let record = &self.records[trial as usize];
        if record.failure.is_some() {
            return Standing::Failed;
        }
        let score = record.outcome().and_then(|outcome| outcome.validation);
        score.map_or(Standing::Pending, Standing::Scored)
    }

    fn objective(&self, trial: u32, metric: &str) -> Option<f64> {
        self.records[trial as usize].outcome()?.objectives.get(metric).copied()
    }
}

/// Asks the planner for its next steps, and notes whether the run is complete.
pub(crate) fn plan(run: &mut Run) -> Vec<Step> {
    if run.has_unstored_steps {
        return Vec::new();
    }
    let steps = match &mut run.planner {
        Some(planner) => planner.next(&PlannerView { records: &run.stored.trials, live: &run.live }),
        None => Vec::new(),
    };
    run.has_unstored_steps = !steps.is_empty();
    run.is_complete = steps.is_empty()
        && run.live.is_empty()
        && run.waiting.is_empty()
        && !run.stored.trials.iter().any(TrialRecord::has_work);
    steps
}

/// Works out the records to which the planner's steps lead.
pub(crate) fn changes_for(run: &StoredRun, steps: Vec<Step>) -> Vec<TrialChange> {
    let mut next_index = run.trials.len();
    let mut changes = Vec::with_capacity(steps.len());
    for step in steps {
        match step {
            Step::Create { seed, member } => {
                let record = TrialRecord { member, ..TrialRecord::new(seed) };
                changes.push(TrialChange { trial: run.trial_id(next_index), record, donor: None });
                next_index += 1;
            }
            Step::Update { trial, member, donor } => changes.push(update_trial(run, trial, member, donor)),
        }
    }
    changes
}

/// Gives a trial a new place in its sweep. If that is in a later stage, it trains on from the latest checkpoint of
/// `donor`, or else from its own.
fn update_trial(run: &StoredRun, trial: u32, member: Member, donor: Option<u32>) -> TrialChange {
    let source = donor.unwrap_or(trial) as usize;
    let start = run.trials[source].latest().map(|latest| Checkpoint { outcome: None, ..latest.clone() });
    let mut record = run.trials[trial as usize].clone();
    if member.stage() > record.member.stage() {
        // Earlier checkpoints may be of other settings, so none is kept to fall back on.
        record.checkpoints = start.iter().cloned().collect();
    }
    record.member = member;
    let donor = donor.and(start).map(|checkpoint| Donor { trial: run.trial_id(source), checkpoint });
    TrialChange { trial: run.trial_id(trial as usize), record, donor }
}

/// Copies the donors' checkpoints, and only then writes the records that name the copies. Returns the changes as stored.
pub(crate) async fn store_changes(store: &Store, mut changes: Vec<TrialChange>) -> Result<Vec<TrialChange>> {
    for TrialChange { trial, record, donor } in &mut changes {
        let Some(donor) = donor else { continue };
        let packet = store.load(&donor.trial, &donor.checkpoint).await?;
        record.generation += 1;
        let copy = NewCheckpoint::new(&packet, &Inventory::default(), record.generation);
        store.blobs().put(&trial_folder(trial), &copy.new_blobs, record.generation).await?;
        record.checkpoints = vec![Checkpoint { pointer: copy.pointer, ..donor.checkpoint.clone() }];
    }
    let records = changes.iter().map(|change| change.record.encode(&change.trial)).collect();
    store.put_records(records).await?;
    Ok(changes)
}

/// Makes changes that have been stored in memory too. A promoted trial waits ahead of the new ones.
pub(crate) fn apply_changes(run: &mut Run, changes: Vec<TrialChange>, revision: u64) {
    run.has_unstored_steps = false;
    for TrialChange { trial, record, .. } in changes {
        let index = trial.index as usize;
        if index == run.stored.trials.len() {
            run.waiting.push_back(trial.index);
            run.stored.trials.push(record);
            run.revisions.push(revision);
        } else {
            if record.has_work() {
                run.waiting.push_front(trial.index);
            }
            run.stored.trials[index] = record;
            run.revisions[index] = revision;
        }
    }
}

/// Makes waiting trials live, as many as may run at once, and returns the events that tell the scheduler of them.
pub(crate) fn admit_waiting(run: &mut Run) -> Vec<Event> {
    let spec = &run.recipe.spec;
    let max_running = spec.sweep.as_ref().and_then(|sweep| sweep.max_running).map_or(usize::MAX, |max| max as usize);
    let mut events = Vec::new();
    while run.live.len() < max_running
        && let Some(index) = run.waiting.pop_front()
    {
        let record = &run.stored.trials[index as usize];
        let options = TrialOptions {
            placement: spec.placement,
            priority: spec.priority,
            device: run.recipe.device_at(record.member.point()),
            checkpoint_interval: Duration::from_secs_f64(spec.checkpoint_seconds),
            ships_code: run.recipe.ships_code(),
            replays_when_moved: run.is_users_code,
        };
        let steps = record.latest().map(|latest| latest.progress.steps);
        events.push(Event::Enqueued { trial: run.stored.trial_id(index as usize), options, steps });
        run.live.insert(index, LiveTrial::default());
    }
    events
}
