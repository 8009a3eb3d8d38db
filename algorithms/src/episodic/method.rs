//! The interface between an episodic algorithm's mathematics and the machinery that they all share.

use rollgrid_common::settings::Settings;
use rollgrid_common::{Result, Spaces, Stream};
use rollgrid_envs::{Env, VecEnv};
use rollgrid_nn::Program;

use crate::jobs::TrialSetup;
use crate::learner::{EpochBatch, Learner, LearnerSettings, Loss, UpdatePlan};
use crate::progress::Progress;

/// An algorithm that plays fresh episodes, records a row of numbers at each step, and then learns from the rows.
pub(crate) trait EpisodicMethod: Sized + Send + Sync + 'static {
    const ID: &'static str;
    type Settings: Settings;

    /// Says what it would need to work with `spaces`, if it cannot.
    fn needs(settings: &Self::Settings, spaces: &Spaces) -> Option<&'static str>;

    fn new(settings: Self::Settings, setup: &TrialSetup) -> Result<Self>;

    fn learner(&self) -> &Learner;

    fn learner_settings(&self) -> &LearnerSettings;

    /// Builds the loss by which the policy imitates demonstrations.
    fn imitation_loss(&self) -> Loss;

    fn episodes_per_iteration(&self) -> usize;

    /// Gives the count of numbers that are recorded at each step.
    fn row_width(&self) -> usize;

    fn initial_weights(&self, env: &dyn Env) -> Result<Vec<f32>>;

    /// Gives the environment's design that `weights` stand for. It is empty unless the design is learned.
    fn design(&self, _weights: &[f32]) -> Vec<f64> {
        Vec::new()
    }

    /// Makes the program that maps an observation to the [`StepContext::head`] that training acts on.
    fn head_program(&self) -> Program;

    /// Makes the program that maps an observation to the finished policy's action.
    fn policy_program(&self) -> Program;

    /// Gives the amount of exploration after this many environment steps, in whatever unit [`Self::act`] takes.
    fn exploration(&self, env_steps: u64) -> f64;

    /// Writes the action, on the scale [-1, 1] if it is continuous, and begins the step's row.
    fn act(&self, context: StepContext<'_>, action: &mut [f32], row: &mut [f32]);

    /// Finishes the step's row, while the environment is in the state that the step led to.
    fn record_outcome(&self, _envs: &dyn VecEnv, _env_index: usize, _reward: f64, _row: &mut [f32]) {}

    /// Plans the iteration's learning, given the rows of each episode.
    fn plan_update(&self, weights: &[f32], episodes: Vec<Vec<f32>>, progress: &Progress) -> UpdatePlan<EpochBatch>;

    /// Brings the weights back within any bounds that they have, once the plan has been carried out.
    fn project(&self, _weights: &mut [f32]) {}
}

/// What an action depends on, in one step of one episode.
pub(crate) struct StepContext<'a> {
    pub observation: &'a [f32],
    /// This is the output of [`EpisodicMethod::head_program`] for the observation.
    pub head: &'a [f32],
    pub envs: &'a dyn VecEnv,
    pub env_index: usize,
    pub stream: &'a mut Stream,
    /// This is the iteration's [`EpisodicMethod::exploration`].
    pub exploration: f64,
}
