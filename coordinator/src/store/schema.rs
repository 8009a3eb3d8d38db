//! The records, their keys, and the folders of their blobs. A record is a JSON object with a `format` number.

use std::collections::BTreeMap;
use std::ops::Range;

use rollgrid_algorithms::{Outcome, Progress};
use rollgrid_common::spec::Recipe;
use rollgrid_common::{BlobId, Error, Result, RunId, TrialId};
use rollgrid_sweep::Member;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

/// Under `run/<run id>`.
#[derive(Clone, Serialize, Deserialize)]
pub struct RunRecord {
    /// Orders the runs of a store by when they were last submitted.
    pub sequence: u64,
    pub recipe: Recipe,
    pub cancelled: bool,
    /// Whether its removal has begun, which any later leader finishes.
    pub is_deleted: bool,
}

/// Under `trial/<run id>/<index>`.
#[derive(Clone, Serialize, Deserialize)]
pub struct TrialRecord {
    pub seed: u64,
    /// Oldest first.
    pub checkpoints: Vec<Checkpoint>,
    pub failure: Option<String>,
    /// Its place in its sweep. A lone trial has the default.
    pub member: Member,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The root, then its parts.
    pub blobs: Vec<BlobId>,
    pub progress: Progress,
    pub train_seconds: f64,
    /// Present if training ended here.
    pub outcome: Option<Outcome>,
}

/// All records of one run.
#[derive(Clone)]
pub struct StoredRun {
    pub id: RunId,
    pub record: RunRecord,
    pub trials: Vec<TrialRecord>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    record: T,
}

/// The ranges of keys that a run has, each with its end left out. Its own record is last.
pub(super) fn key_ranges(run: &RunId) -> [Range<String>; 2] {
    [format!("trial/{run}/")..format!("trial/{run}0"), format!("run/{run}")..format!("run/{run}\0")]
}

pub(crate) fn inputs_folder(run: &RunId) -> String {
    format!("{run}/inputs")
}

pub(crate) fn trial_folder(trial: &TrialId) -> String {
    format!("{}/{}", trial.run, trial.index)
}

impl RunRecord {
    pub(crate) fn encode(&self, id: &RunId) -> (String, Vec<u8>) {
        (format!("run/{id}"), encode(self))
    }
}

impl TrialRecord {
    pub(crate) fn new(seed: u64) -> Self {
        Self { seed, checkpoints: Vec::new(), failure: None, member: Member::default() }
    }

    pub fn latest(&self) -> Option<&Checkpoint> {
        self.checkpoints.last()
    }

    /// The kept checkpoint with the highest training return; of equals, the latest.
    pub fn best(&self) -> Option<&Checkpoint> {
        let score = |checkpoint: &Checkpoint| checkpoint.progress.train_return.unwrap_or(f64::NEG_INFINITY);
        self.checkpoints.iter().max_by(|a, b| score(a).total_cmp(&score(b)))
    }

    /// Keeps the best checkpoint and the `latest` ones, and says whether there were others.
    pub(crate) fn keep_only(&mut self, latest: usize) -> bool {
        let (best, count, mut index) = (self.best().map(|best| best.progress.steps), self.checkpoints.len(), 0);
        self.checkpoints.retain(|checkpoint| {
            index += 1;
            index + latest > count || Some(checkpoint.progress.steps) == best
        });
        self.checkpoints.len() < count
    }

    /// Whether it has training or evaluation left in its present stage.
    pub(crate) fn has_work(&self) -> bool {
        self.failure.is_none() && !self.member.is_pruned && self.outcome().is_none()
    }

    pub fn outcome(&self) -> Option<&Outcome> {
        self.latest()?.outcome.as_ref()
    }

    pub(crate) fn encode(&self, id: &TrialId) -> (String, Vec<u8>) {
        (format!("trial/{}/{:08}", id.run, id.index), encode(self))
    }
}

impl StoredRun {
    pub fn trial_id(&self, index: usize) -> TrialId {
        TrialId { run: self.id.clone(), index: index as u32 }
    }

    pub(crate) fn encode(&self) -> Vec<(String, Vec<u8>)> {
        let trials = self.trials.iter().enumerate().map(|(index, trial)| trial.encode(&self.trial_id(index)));
        trials.chain([self.record.encode(&self.id)]).collect()
    }
}

fn encode(record: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(&Versioned { format: FORMAT, record }).expect("records have only text for keys")
}

fn decode<T: DeserializeOwned>(key: &str, value: &[u8]) -> Result<T> {
    #[derive(Deserialize)]
    struct Anything {}

    let damaged =
        |error| Error::input(format!("the record {key} is damaged: {error}")).help("restore the store from a copy");
    match serde_json::from_slice::<Versioned<Anything>>(value).map_err(damaged)?.format {
        FORMAT => Ok(serde_json::from_slice::<Versioned<T>>(value).map_err(damaged)?.record),
        format => Err(Error::input(format!("the record {key} has format {format}, and this rollgrid reads {FORMAT}"))
            .help("upgrade rollgrid")),
    }
}

/// Groups records, given in the order of their keys, into runs, oldest first.
pub(super) fn assemble(records: Vec<(String, Vec<u8>)>) -> Result<Vec<StoredRun>> {
    let mut runs = BTreeMap::new();
    for (key, value) in &records {
        match key.split('/').collect::<Vec<_>>()[..] {
            ["run", id] => {
                drop(runs.insert(id, StoredRun { id: id.into(), record: decode(key, value)?, trials: Vec::new() }))
            }
            ["trial", id, _] => {
                if let Some(run) = runs.get_mut(id) {
                    run.trials.push(decode(key, value)?);
                }
            }
            _ => {}
        }
    }
    let mut runs: Vec<_> = runs.into_values().collect();
    runs.sort_by_key(|run| run.record.sequence);
    Ok(runs)
}
