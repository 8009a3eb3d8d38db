//! Environments as algorithms see them: without their types, and many at a time.

use std::ops::Range;

use rollgrid_common::spec::Code;
use rollgrid_common::{Error, Metrics, Result, Spaces};
use serde::Serialize;

use crate::environment::{Aggregation, Episode, Reading, Split, Step};
use crate::snapshot::EnvSnapshot;

/// The metric that is 1 for an episode that `env.max_steps` cut short, where that is not the task's own limit.
pub const CUT_BY_MAX_STEPS: &str = "cut_by_max_steps";
/// The name of a baseline that knows the future, so that nobody could deploy it.
pub const OPTIMUM: &str = "optimum";

/// Takes an environment's index, its observation and a baseline's action, and may change the last two.
pub type Decide<'a> = dyn FnMut(usize, &mut [f32], &mut [f32]) -> Result<()> + 'a;

/// How many episodes of an environment can be played at once, and where.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// How many episodes to play side by side where any number would do, as in evaluation.
    pub batch: usize,
    /// Whether only one episode can be open, so that a [`VecEnv`] of several must replay each at every step.
    pub is_one_at_a_time: bool,
    /// Whether an episode can move between workers without loss, which a spread trial needs.
    pub is_movable: bool,
    /// Whether nothing is known of the length of its episodes.
    pub may_never_end: bool,
}

impl Default for Capacity {
    fn default() -> Self {
        Self { batch: 128, is_one_at_a_time: false, is_movable: true, may_never_end: false }
    }
}

/// What playing an environment for a moment has shown, as `rollgrid check` reports it.
#[derive(Clone, Debug, Serialize)]
pub struct Survey {
    pub observation_space: String,
    pub action_space: String,
    pub agents: usize,
    pub has_masks: bool,
    pub steps_per_second: f64,
    /// Whether a seed and actions always give the same episode.
    pub repeats: bool,
    /// Whether instances in one process disturb each other, if that could be tested.
    pub interferes: Option<bool>,
    /// How far apart the instances of a Python environment are kept.
    pub isolation: Option<String>,
}

/// A picture of an environment, for people to look at.
#[derive(Clone, Default)]
pub struct Frame {
    pub width: u32,
    pub height: u32,
    /// A video shows this many frames a second.
    pub per_second: f64,
    /// This has red, green and blue for each pixel, row by row.
    pub pixels: Vec<u8>,
}

/// An [`Environment`](crate::Environment) without its type. It holds no episode; a [`VecEnv`] does.
pub trait Env: Send + Sync {
    fn spaces(&self) -> Spaces;

    /// Refuses an environment on which training would give a wrong result. A stored policy may still be scored on it.
    fn check_trainable(&self) -> Result<()> {
        Ok(())
    }

    fn capacity(&self) -> Capacity {
        Capacity::default()
    }

    /// Gives the hashes of the user's code that it runs, if it runs any.
    fn code(&self) -> Option<Code> {
        None
    }

    /// Gives what was found when it was built, if it was played then.
    fn survey(&self) -> Option<Survey> {
        None
    }

    /// Gives the numbers in the `info` of each training episode that has ended since the last call, if it has any.
    fn take_training_infos(&self) -> Vec<Metrics> {
        Vec::new()
    }

    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    fn average_day(&self) -> Vec<Vec<Reading>> {
        Vec::new()
    }

    fn merit(&self) -> &'static str {
        "return"
    }

    fn summarise(&self, _metrics: &mut Metrics) {}

    fn baselines(&self) -> Vec<&'static str> {
        Vec::new()
    }

    fn aggregation(&self, _metric: &str) -> Aggregation {
        Aggregation::Mean
    }

    fn held_out_episodes(&self, _split: Split) -> usize {
        100
    }

    fn read_episodes(&self, _file: &[u8]) -> Result<Vec<EnvSnapshot>> {
        Err(Error::input("this environment does not read episodes from a file").help("leave out --episodes"))
    }

    /// Gives the state at the start of an episode.
    fn start(&self, episode: Episode) -> Result<EnvSnapshot>;

    /// Makes one environment for each snapshot, in the state that it holds.
    fn restore(&self, snapshots: &[EnvSnapshot]) -> Result<Box<dyn VecEnv>>;
}

/// Environments that step together. Observations and actions have one row for each.
pub trait VecEnv: Send {
    fn observe(&self, envs: Range<usize>, observations: &mut [f32]) -> Result<()>;

    /// Steps every environment whose episode is not over. The others leave their place in `steps` as it is.
    fn step(&mut self, actions: &[f32], steps: &mut [Step]) -> Result<()>;

    fn reset(&mut self, env_index: usize, episode: Episode) -> Result<()>;

    /// Gives all of the environments another design. An empty one changes nothing.
    fn redesign(&mut self, _design: &[f64]) -> Result<()> {
        Ok(())
    }

    /// Writes what [`Environment::design_partials`](crate::Environment::design_partials) does.
    fn design_partials(&self, _env_index: usize, _observation: &mut [f32], _step: &mut [f32]) {}

    /// Writes each agent's reward for the last step.
    fn agent_rewards(&self, env_index: usize, rewards: &mut [f64]) -> Result<()>;

    /// Lets a baseline finish every episode.
    fn play_baseline(&mut self, baseline: &str) -> Result<()> {
        Err(Error::failure(format!("there is no baseline `{baseline}`")))
    }

    /// Does the same, but shows `decide` each observation and the baseline's action, which it may replace.
    fn consult_baseline(&mut self, baseline: &str, _decide: &mut Decide<'_>) -> Result<()> {
        Err(Error::failure(format!("there is no baseline `{baseline}`")))
    }

    /// Gives the sum of the episode's rewards so far.
    fn episode_return(&self, env_index: usize) -> f64;

    /// Gives the number of the episode's steps so far.
    fn episode_length(&self, env_index: usize) -> u64;

    /// Says whether a finished episode was cut at a limit that nobody chose, and so would probably never have ended.
    fn is_runaway(&self, _env_index: usize) -> bool {
        false
    }

    /// Gives the figures of a finished episode, `return` and `length` among them.
    fn metrics(&self, env_index: usize) -> Metrics;

    fn save(&self, env_index: usize) -> Result<EnvSnapshot>;

    /// Draws the first environment as it is now.
    fn render(&mut self) -> Result<Frame> {
        Err(Error::input("only a `gymnasium` environment can render, and this one is built in")
            .help("leave out --video; for an energy environment, `rollgrid report` plots what the policy does"))
    }

    /// Gives the first environment's readings before each step since the last call. None are kept before the first.
    fn readings(&mut self) -> Vec<Vec<Reading>> {
        Vec::new()
    }
}
