//! The trait that an algorithm implements.

use rollgrid_common::settings::Settings;
use rollgrid_common::spec::WARM_START;
use rollgrid_common::{Control, Error, Metrics, Result, Spaces};
use rollgrid_envs::Env;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::imitation::{Imitation, Student};
use crate::jobs::{Jobs, TrialSetup};
use crate::policy::Policy;
use crate::progress::Progress;

/// A value that can be stored and sent.
pub(crate) trait Data: Serialize + DeserializeOwned + Send + 'static {}

impl<T: Serialize + DeserializeOwned + Send + 'static> Data for T {}

/// What one iteration did.
pub(crate) struct IterationSummary {
    pub steps: u64,
    /// The returns of the training episodes that ended.
    pub returns: Vec<f64>,
    /// Every iteration must give the same names, in the same order.
    pub diagnostics: Vec<(&'static str, f64)>,
    /// Why training ends here, whatever its budget.
    pub stop_reason: Option<&'static str>,
}

/// A way of learning, as rounds of jobs. `Self` holds what never changes; `State` holds all that does.
/// A state is saved only between iterations.
pub(crate) trait Algorithm: Sized + Send + Sync + 'static {
    const ID: &'static str;
    type Settings: Settings;
    type State: Data;
    type Job: Data;
    type Output: Data;
    /// Working memory that outlives a job. It must not affect any result.
    type Scratch: Send;
    /// What a warm start takes from another trial.
    type WarmStart: Data;

    /// Says what it would need to work with `spaces`, if it cannot.
    fn needs(_settings: &Self::Settings, spaces: &Spaces) -> Option<&'static str> {
        needs_no_rivals(spaces)
    }

    fn new(settings: Self::Settings, setup: TrialSetup) -> Result<Self>;

    fn scratch(&self) -> Self::Scratch;

    /// Gives the state before the first iteration.
    fn start(&self, env: &dyn Env) -> Result<Self::State>;

    /// Completes a state that has been read from a checkpoint, which may be that of an earlier version.
    fn restore(&self, _state: &mut Self::State) {}

    fn into_warm_start(state: Self::State) -> Self::WarmStart;

    /// Makes a new state continue from `warm_start`, or says why it cannot.
    fn apply_warm_start(&self, state: &mut Self::State, warm_start: Self::WarmStart) -> Result<()>;

    /// Gives the imitation that comes before the first iteration, if the settings ask for one.
    fn imitation(&self) -> Option<&Imitation> {
        None
    }

    /// Gives what that imitation trains. Only an algorithm that can imitate has this.
    fn student<'a>(&self, _state: &'a mut Self::State) -> Option<Student<'a>> {
        None
    }

    /// Plans what must be planned before the next [`Algorithm::ask`]. A second call changes nothing.
    fn prepare(&self, _state: &mut Self::State, _progress: &Progress) {}

    /// Says whether some of the state is only on a device, so that it cannot be saved.
    fn is_on_device(&self, _state: &Self::State) -> bool {
        false
    }

    /// Makes the next rounds fetch that part. It may be called only between iterations.
    fn fetch_from_device(&self, _state: &mut Self::State) {}

    /// Gives the next jobs. `parallelism` is how many could run at once, and must not affect what they add up to.
    fn ask(&self, state: &Self::State, progress: &Progress, parallelism: usize) -> Jobs<Self::Job>;

    /// Runs a job. The output must depend on the job alone.
    fn run(
        &self,
        job: Self::Job,
        env: &dyn Env,
        scratch: &mut Self::Scratch,
        control: &Control,
    ) -> Result<Self::Output>;

    /// Takes the outputs, in job order. Gives an [`IterationSummary`] when they end one, where a checkpoint may follow.
    fn tell(
        &self,
        state: &mut Self::State,
        progress: &Progress,
        outputs: Vec<Self::Output>,
    ) -> Result<Option<IterationSummary>>;

    /// Gives the policy that would be delivered if training ended now.
    fn policy(&self, state: &Self::State) -> Policy;

    /// Plays `count` evaluation episodes while learning goes on, if the settings ask for that, and gives their metrics.
    fn learn_online(
        &self,
        _state: &Self::State,
        _: &Progress,
        _: &dyn Env,
        _count: usize,
        _: &Control,
    ) -> Result<Vec<Metrics>> {
        Ok(Vec::new())
    }
}

/// One policy for all would make the rivals play for the team.
pub(crate) fn needs_no_rivals(spaces: &Spaces) -> Option<&'static str> {
    spaces.agents.iter().any(|agent| agent.is_rival).then_some("an environment without rival agents")
}

/// The error for a warm start whose networks have another shape.
pub(crate) fn mismatched_networks() -> Error {
    Error::setting(WARM_START, "is a run with other networks")
        .help("give this run the same settings for their shape, such as `hidden`")
}
