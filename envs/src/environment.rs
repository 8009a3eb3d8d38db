//! The trait that an environment implements.

use rollgrid_common::settings::Settings;
use rollgrid_common::spec::Files;
use rollgrid_common::{Error, Metrics, Purpose, Result, Spaces, Stream};
use rollgrid_nn::Kernels;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// What an episode is played for. An environment with data keeps these apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Split {
    /// Learning.
    Training,
    /// Choosing between policies or settings.
    Validation,
    /// The final score.
    Evaluation,
}

/// Says which episode to start.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Episode {
    /// What the episode is played for.
    pub split: Split,
    /// Its number within the split.
    pub index: u64,
    /// Its only source of randomness. Keep it in the state if steps are random too.
    pub random: Stream,
}

impl Episode {
    /// The `index`th training episode of one of a trial's environments.
    #[doc(hidden)]
    pub fn training(seed: u64, env_index: u64, index: u64) -> Self {
        Self { split: Split::Training, index, random: Stream::new(seed, Purpose::TrainingEpisode, index, env_index) }
    }

    /// A validation or evaluation episode. These ignore the seed, so that all trials are scored on the same ones.
    #[doc(hidden)]
    pub fn held_out(split: Split, index: u64) -> Self {
        let purpose = if split == Split::Evaluation { Purpose::EvaluationEpisode } else { Purpose::ValidationEpisode };
        Self { split, index, random: Stream::new(0, purpose, index, 0) }
    }
}

/// The outcome of one step.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Step {
    /// Must be finite.
    pub reward: f64,
    /// The task itself ended: nothing more can be earned.
    pub terminated: bool,
    /// A time limit ended the episode: learners still count on what would have followed.
    pub truncated: bool,
}

impl Step {
    /// Whether the episode is over, for either reason.
    pub fn is_last(&self) -> bool {
        self.terminated || self.truncated
    }
}

/// How the values that a metric takes in many episodes become one figure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aggregation {
    /// The figure is their mean.
    Mean,
    /// The figure is the lowest of them.
    Min,
    /// The figure is the highest of them.
    Max,
    /// The figure is their standard deviation.
    Deviation,
}

/// One number of a dispatch plot.
#[derive(Clone, Debug)]
pub struct Reading {
    /// The title of its panel, with the unit.
    pub panel: &'static str,
    /// The name of its line. One without a name depends on the controller, and is drawn for each.
    pub line: Option<&'static str>,
    pub value: f64,
}

/// Writes a baseline's action for a state.
pub type Controller<'a, S> = Box<dyn FnMut(&S, &mut [f32]) + 'a>;

/// A task to learn.
///
/// For a run to give the same bits everywhere, each method must depend on its arguments and on `self` alone, and take
/// `sin`, `exp` and the like from the `libm` crate: the standard library's differ between systems.
pub trait Environment: Sized + Send + Sync + 'static {
    /// The value of `env.id` that selects it.
    const ID: &'static str;
    /// The other keys of the `[env]` table. The struct's doc comment describes the environment.
    type Settings: Settings;
    /// All that changes during an episode. It is saved in checkpoints and moves between workers.
    type State: Serialize + DeserializeOwned + Send;

    /// Checks the settings and reads the files that they name.
    fn new(settings: Self::Settings, files: &Files) -> Result<Self>;

    /// The shapes of observations and actions.
    fn spaces(&self) -> Spaces;

    /// Starts an episode.
    fn reset(&self, episode: Episode) -> Self::State;

    /// Writes every number of the observation. It is also called on the state that ends an episode.
    fn observe(&self, state: &Self::State, observation: &mut [f32]);

    /// Takes an action, which is within the action space.
    fn step(&self, state: &mut Self::State, action: &[f32]) -> Step;

    /// Does what [`Environment::step`] does to each of `states`, if vectors can do that faster. Says whether it did.
    #[doc(hidden)]
    fn step_together(
        &self,
        _states: &mut [impl AsMut<Self::State>],
        _actions: &[f32],
        _steps: &mut [Step],
        _: Kernels,
    ) -> bool {
        false
    }

    /// Writes each agent's reward for the step that led to `state`, if there are [`Spaces::with_agents`].
    fn agent_rewards(&self, _state: &Self::State, _rewards: &mut [f64]) {}

    /// The same with other values of its design. Its starting states must fit every design.
    #[doc(hidden)]
    fn redesign(&self, _design: &[f64]) -> Option<Self> {
        None
    }

    /// Writes derivatives by each design parameter, with actions and disturbances held fixed: those of each number of
    /// the observation, and those of the last step's reward and of its disturbance's log-density. Either may be empty.
    #[doc(hidden)]
    fn design_partials(&self, _state: &Self::State, _observation: &mut [f32], _step: &mut [f32]) {}

    /// Figures of a finished episode, beside its return. One that is undefined for this episode is left out.
    fn metrics(&self, _state: &Self::State) -> Metrics {
        Metrics::new()
    }

    /// Declares how one of [`Environment::metrics`] is aggregated over episodes.
    ///
    /// An environment that declares nothing gets the mean of each, but the lowest `worst_case` and the highest
    /// `best_case`. Released environments rely on those two names.
    fn aggregation(&self, metric: &str) -> Aggregation {
        match metric {
            "worst_case" => Aggregation::Min,
            "best_case" => Aggregation::Max,
            _ => Aggregation::Mean,
        }
    }

    /// Adds the figures that follow from the metrics of all episodes together, once those have been aggregated.
    #[doc(hidden)]
    fn summarise(&self, _metrics: &mut Metrics) {}

    /// The metric by which a policy wins or loses against a baseline. More of it is better.
    #[doc(hidden)]
    fn merit(&self) -> &'static str {
        "return"
    }

    /// What a report plots of the data: the readings for each hour of an average day.
    #[doc(hidden)]
    fn average_day(&self) -> Vec<Vec<Reading>> {
        Vec::new()
    }

    /// What a report plots of the state before each step.
    #[doc(hidden)]
    fn readings(&self, _state: &Self::State) -> Vec<Reading> {
        Vec::new()
    }

    /// What the user should know about this instance, such as where its data came from.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    /// What is doubtful about this instance's data.
    #[doc(hidden)]
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// How many episodes make up a validation or evaluation set.
    fn held_out_episodes(&self, _split: Split) -> usize {
        100
    }

    /// Reads the starting states in a file given to `rollgrid evaluate --episodes`.
    fn read_episodes(&self, _file: &[u8]) -> Result<Vec<Self::State>> {
        Err(Error::input(format!("`{}` does not read episodes from a file", Self::ID)).help("leave out --episodes"))
    }

    /// The names of the controllers that a policy is compared with, and may imitate.
    ///
    /// A run warns if its policy loses to one of them. Only one that is called `optimum` is taken to know the future, and
    /// so is left out of that.
    fn baselines(&self) -> Vec<&'static str> {
        Vec::new()
    }

    /// One of [`Environment::baselines`], for the episode that begins in `start`.
    fn baseline(&self, _name: &str, _start: &Self::State) -> Option<Controller<'_, Self::State>> {
        None
    }
}
