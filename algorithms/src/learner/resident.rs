//! A learner that stays on its device. Only new samples go to it, and only the weights that act come back.
//!
//! The trial keeps the last whole state that it has seen, and a journal of the updates since. A worker that does not
//! hold the expected state says so. It is then sent both, and makes the updates again, so that nothing is lost with it.

use std::hash::{BuildHasher, RandomState};

use rollgrid_common::{Control, Error, Result, Shared};
use rollgrid_nn::{DeviceLearner, UpdateLog};
use serde::{Deserialize, Serialize};

use super::{Batch, LearnerState, UpdatePlan};
use crate::jobs::unexpected_output;

/// Once the journal has this many numbers, the whole state is fetched, as it is for a checkpoint, and it starts afresh.
const MAX_JOURNAL_NUMBERS: usize = 1 << 25;

/// Names a state of a device's learner. One name never stands for two states.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Version {
    /// Each copy of a trial in memory draws its own. It affects no result.
    lineage: u64,
    updates: u64,
}

/// A learner's state, of which the latest form may be on a device. It is stored as the plain state.
#[derive(Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub(crate) struct ResidentState<B: Batch> {
    /// This lacks the updates in the journal, if there are any.
    pub whole: LearnerState,
    #[serde(skip)]
    residence: Option<Residence<B>>,
}

/// What a trial knows of the learner on the device.
struct Residence<B: Batch> {
    /// This is the state after all of the journal.
    version: Version,
    /// The first of these can start on an empty device.
    journal: Vec<UpdatePlan<B::Delivery>>,
    journal_numbers: usize,
    /// These are the latest weights that act, unless `whole` has them.
    acting_weights: Option<Shared<Vec<f32>>>,
    /// This is the job that is under way, as it would be for the worker that holds the learner.
    request: Option<Request<B::Delivery>>,
    /// This is set once a worker has said that it does not hold the learner.
    is_lost: bool,
}

/// A job for a learner on a device.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Request<D> {
    start: Start,
    plans: Vec<UpdatePlan<D>>,
    becomes: Version,
    wanted: Wanted,
}

/// What the plans of a request start from.
#[derive(Clone, Serialize, Deserialize)]
enum Start {
    Sent(LearnerState),
    Held(Version),
}

/// What is to come back.
#[derive(Clone, Copy, Serialize, Deserialize)]
enum Wanted {
    /// These are the first weights.
    ActingWeights(usize),
    Whole {
        weight_count: usize,
    },
}

/// The result of a [`Request`]. A log is that of its last plan.
#[derive(Serialize, Deserialize)]
pub(crate) enum Answer {
    /// The worker does not hold the state that the request starts from.
    Missing,
    ActingWeights {
        weights: Shared<Vec<f32>>,
        log: UpdateLog,
    },
    Whole {
        state: LearnerState,
        log: UpdateLog,
    },
}

impl<B: Batch> ResidentState<B> {
    pub fn new(whole: LearnerState) -> Self {
        Self { whole, residence: None }
    }

    /// Gives the latest weights. Only those that act are sure to be among them.
    pub fn acting_weights(&self) -> &Shared<Vec<f32>> {
        let from_device = self.residence.as_ref().and_then(|residence| residence.acting_weights.as_ref());
        from_device.unwrap_or(&self.whole.weights)
    }

    /// Says whether `whole` is up to date.
    pub fn is_whole(&self) -> bool {
        self.residence.as_ref().is_none_or(|residence| residence.journal.is_empty())
    }

    /// Makes the next round fetch the whole state, unless that is up to date.
    pub fn fetch_whole(&mut self) {
        let wanted = self.wanting_whole();
        if let Some(residence) = self.residence.as_mut().filter(|residence| !residence.journal.is_empty()) {
            let version = residence.version;
            residence.request =
                Some(Request { start: Start::Held(version), plans: Vec::new(), becomes: version, wanted });
        }
    }

    fn wanting_whole(&self) -> Wanted {
        Wanted::Whole { weight_count: self.whole.weights.len() }
    }

    /// Makes the next round carry out `plan`, after which the first `acting_size` weights come back.
    pub(super) fn request_update(&mut self, plan: &UpdatePlan<B>, acting_size: usize) {
        let wanting_whole = self.wanting_whole();
        let plan_with = |batch| UpdatePlan { batch, ops: plan.ops.clone() };
        let start = match &self.residence {
            Some(residence) => Start::Held(residence.version),
            None => Start::Sent(self.whole.clone()),
        };
        let sent = plan_with(if self.residence.is_some() { plan.batch.news() } else { plan.batch.everything() });

        let residence = self.residence.get_or_insert_with(Residence::new);
        residence.version.updates += 1;
        residence.journal_numbers += plan.batch.new_numbers() + plan.numbers_in_ops();
        let is_first = residence.journal.is_empty();
        residence.journal.push(if is_first { plan_with(plan.batch.everything()) } else { sent.clone() });
        let is_journal_full = residence.journal_numbers > MAX_JOURNAL_NUMBERS;
        let wanted = if is_journal_full { wanting_whole } else { Wanted::ActingWeights(acting_size) };
        residence.request = Some(Request { start, plans: vec![sent], becomes: residence.version, wanted });
    }

    pub(super) fn has_request(&self) -> bool {
        self.residence.as_ref().is_some_and(|residence| residence.request.is_some())
    }

    /// Gives the request that is waiting for its answer, if there is one.
    pub(super) fn request(&self) -> Option<Request<B::Delivery>> {
        let residence = self.residence.as_ref()?;
        let request = residence.request.as_ref()?;
        if !residence.is_lost {
            return Some(request.clone());
        }
        // The whole state comes back, so that no update is made a third time if this worker is lost too.
        let start = Start::Sent(self.whole.clone());
        Some(Request {
            start,
            plans: residence.journal.clone(),
            becomes: request.becomes,
            wanted: self.wanting_whole(),
        })
    }

    /// Takes the answer to the request, and gives its log. If there is none, the request must be made again.
    pub(super) fn take_answer(&mut self, answer: Answer) -> Result<Option<UpdateLog>> {
        let residence = self.residence.as_mut().ok_or_else(unexpected_output)?;
        match answer {
            Answer::Missing if residence.is_lost => Err(unexpected_output()),
            Answer::Missing => {
                residence.is_lost = true;
                Ok(None)
            }
            Answer::ActingWeights { weights, log } => {
                residence.acting_weights = Some(weights);
                residence.request = None;
                Ok(Some(log))
            }
            Answer::Whole { state, log } => {
                self.whole = state;
                *residence = Residence { version: residence.version, ..Residence::new() };
                Ok(Some(log))
            }
        }
    }
}

impl<B: Batch> Residence<B> {
    fn new() -> Self {
        let version = Version { lineage: RandomState::new().hash_one(()), updates: 0 };
        Self { version, journal: Vec::new(), journal_numbers: 0, acting_weights: None, request: None, is_lost: false }
    }
}

/// What a worker has of a learner, beside what is on its device.
pub(super) struct Held<B: Batch> {
    version: Version,
    kept: B::Kept,
}

/// Carries out `request` on `device`. `held` names the state that the device has, before and after.
pub(super) fn answer<B: Batch>(
    request: Request<B::Delivery>,
    device: Option<&mut dyn DeviceLearner>,
    held: &mut Option<Held<B>>,
    control: &Control,
) -> Result<Answer> {
    let device = device.ok_or_else(|| Error::failure("a job for a device was given to a learner without one"))?;
    // If an update fails halfway, the device has no state that could be named.
    let mut kept = match (request.start, held.take()) {
        (Start::Sent(state), _) => {
            device.load(&state.weights, &state.optimisers);
            B::Kept::default()
        }
        (Start::Held(expected), Some(Held { version, kept })) if version == expected => kept,
        (Start::Held(_), _) => return Ok(Answer::Missing),
    };
    let mut log = UpdateLog::default();
    for plan in &request.plans {
        log = B::update_on(device, &mut kept, &plan.batch, &plan.ops, control)?;
    }
    *held = Some(Held { version: request.becomes, kept });
    Ok(match request.wanted {
        Wanted::ActingWeights(count) => Answer::ActingWeights { weights: Shared::new(device.weights(0..count)), log },
        Wanted::Whole { weight_count } => {
            let weights = Shared::new(device.weights(0..weight_count));
            Answer::Whole { state: LearnerState { weights, optimisers: device.optimisers() }, log }
        }
    })
}
