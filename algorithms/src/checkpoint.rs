//! What is stored of a trial: its checkpoints, and the extract of one that another trial starts from.

use std::collections::VecDeque;

use rollgrid_common::{Blob, Metrics, Packet, Result, Spaces, StoredStruct};
use serde::{Deserialize, Serialize};

use crate::algorithm::{Algorithm, IterationSummary};
use crate::format1;
use crate::history::History;
use crate::imitation;
use crate::policy::Policy;
use crate::progress::{Progress, RECENT_EPISODES};

/// All that a trial needs to go on. Its header and its policy can be read without knowing the algorithm.
#[derive(Serialize)]
pub(crate) struct Checkpoint<'a, S> {
    pub header: &'a CheckpointHeader,
    pub policy: Policy,
    pub state: &'a S,
    /// This is present while the header `is_imitating`.
    pub imitation: Option<&'a imitation::State>,
}

/// The part of a trial's state that is the same for every algorithm.
#[derive(Clone, Serialize, Deserialize)]
pub struct CheckpointHeader {
    pub spaces: Spaces,
    pub progress: Progress,
    /// The returns of the latest training episodes, oldest first.
    recent_returns: VecDeque<f64>,
    pub history: History,
    /// Why the algorithm itself ended training.
    pub(crate) stop_reason: Option<String>,
    /// Whether rounds of imitation are left before the first iteration.
    #[serde(default)]
    pub(crate) is_imitating: bool,
    /// The mean loss in the latest round of imitation, if there was one.
    #[serde(default)]
    pub(crate) imitation_loss: Option<f64>,
}

impl CheckpointHeader {
    pub(crate) fn new(spaces: Spaces) -> Self {
        Self {
            spaces,
            progress: Progress::default(),
            recent_returns: VecDeque::new(),
            history: History::default(),
            stop_reason: None,
            is_imitating: false,
            imitation_loss: None,
        }
    }

    pub fn of(checkpoint: &Packet) -> Result<Self> {
        open_checkpoint(checkpoint, None)?.field("header")
    }

    /// Counts an iteration that has ended. `info` has the means of the environment's own figures in it.
    pub(crate) fn record(&mut self, iteration: &IterationSummary, info: &Metrics) {
        let recent = &mut self.recent_returns;
        recent.extend(&iteration.returns);
        recent.drain(..recent.len().saturating_sub(RECENT_EPISODES));
        self.progress.steps += iteration.steps;
        self.progress.iterations += 1;
        self.progress.train_return = (!recent.is_empty()).then(|| recent.iter().sum::<f64>() / recent.len() as f64);
        self.stop_reason = iteration.stop_reason.map(str::to_owned);
        let mut diagnostics = iteration.diagnostics.clone();
        diagnostics.extend(self.imitation_loss.map(|loss| ("imitation_loss", loss)));
        self.history.record(&self.progress, &diagnostics, info);
    }

    /// Gives the mean training return, once it covers its full number of episodes.
    pub(crate) fn settled_return(&self) -> Option<f64> {
        self.progress.train_return.filter(|_| self.recent_returns.len() == RECENT_EPISODES)
    }
}

impl Policy {
    pub fn of(checkpoint: &Packet) -> Result<Self> {
        open_checkpoint(checkpoint, None)?.field("policy")
    }
}

pub(crate) fn read_state<A: Algorithm>(checkpoint: &Packet) -> Result<A::State> {
    open_checkpoint(checkpoint, Some(A::ID))?.field("state")
}

/// Reads the state of the imitation, from a checkpoint whose header `is_imitating`.
pub(crate) fn read_imitation(checkpoint: &Packet) -> Result<Option<imitation::State>> {
    open_checkpoint(checkpoint, None)?.field("imitation")
}

fn open_checkpoint<'a>(checkpoint: &'a Packet, algorithm: Option<&str>) -> Result<StoredStruct<'a>> {
    checkpoint.open(|| format1::checkpoint(algorithm))
}

/// What a trial takes from the one that its `warm_start` names. It is one of the trial's input files.
#[derive(Serialize)]
#[serde(bound = "")]
pub(crate) struct WarmStartFile<A: Algorithm> {
    /// The `algorithm.id` of the trial that it came from.
    pub algorithm: String,
    pub spaces: Spaces,
    pub networks: A::WarmStart,
}

/// Gives the `algorithm.id` of the trial that a warm-start file came from.
pub(crate) fn warm_start_algorithm(blob: &Blob) -> Result<String> {
    Packet::of_root(blob.clone()).open(|| format1::warm_start(None))?.field("algorithm")
}

impl<A: Algorithm> WarmStartFile<A> {
    /// Makes the file from a checkpoint of the algorithm `id`.
    pub fn extract(id: &str, checkpoint: &Packet) -> Result<Blob> {
        let spaces = CheckpointHeader::of(checkpoint)?.spaces;
        let networks = A::into_warm_start(read_state::<A>(checkpoint)?);
        Self { algorithm: id.to_owned(), spaces, networks }.to_blob()
    }

    /// `check` is shown the algorithm and the spaces first, since the networks of another algorithm cannot be read.
    pub fn read(blob: &Blob, check: &dyn Fn(&str, &Spaces) -> Result<()>) -> Result<Self> {
        let packet = Packet::of_root(blob.clone());
        let stored = packet.open(|| format1::warm_start(Some(A::ID)))?;
        let algorithm: String = stored.field("algorithm")?;
        let spaces = stored.field("spaces")?;
        check(&algorithm, &spaces)?;
        Ok(Self { algorithm, spaces, networks: stored.field("networks")? })
    }

    /// Writes the file again in today's format, so that it can be compared with one made today.
    pub fn reformat(blob: &Blob) -> Result<Blob> {
        Self::read(blob, &|_, _| Ok(()))?.to_blob()
    }

    fn to_blob(&self) -> Result<Blob> {
        Ok(Packet::store(self)?.root)
    }
}
