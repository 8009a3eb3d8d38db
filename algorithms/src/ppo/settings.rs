//! The `[algorithm]` table of `ppo`.

use rollgrid_nn::Activation;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::coach::CoachSettings;
use crate::schedule::Schedule;

/// Proximal policy optimisation (Schulman et al. 2017), with separate networks for the policy and the value.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    /// The widths of the hidden layers of each network.
    #[schemars(length(max = 16), inner(range(min = 1, max = 4096)))]
    pub hidden: Vec<usize>,
    /// The function after each hidden layer.
    pub activation: Activation,
    /// What actions are drawn from. Default: `categorical` for discrete actions, `gaussian` for continuous ones.
    pub distribution: Option<DistributionName>,
    /// The Gaussian's first standard deviation, in half-widths of the action's range.
    #[schemars(range(min = 1e-6, max = 100))]
    pub initial_std: f64,
    /// Copies of the environment.
    #[schemars(range(min = 1, max = 65_536))]
    pub envs: usize,
    /// Steps of each copy in an iteration.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub rollout_steps: usize,
    /// Passes over an iteration's samples.
    #[schemars(range(min = 1, max = 1000))]
    pub epochs: usize,
    /// The most samples in one step of Adam. Each pass is cut into equal parts no larger than this.
    #[schemars(range(min = 1, max = 100_000_000))]
    pub minibatch: usize,
    /// Adam's step size, or a schedule.
    pub learning_rate: Schedule,
    /// The discount.
    #[schemars(range(min = 0, max = 1))]
    pub gamma: f64,
    /// From 0, advantages that trust the value network, to 1, advantages that trust the rewards.
    #[schemars(range(min = 0, max = 1))]
    pub gae_lambda: f64,
    /// How far an action's probability ratio may leave 1 and still gain, or a schedule.
    pub clip: Schedule,
    /// How far a value may move in an iteration and still gain. Default: no limit.
    #[schemars(extend("exclusiveMinimum" = 0))]
    pub value_clip: Option<f64>,
    /// The weight of the squared value error in the loss.
    #[schemars(range(min = 0, max = 1000))]
    pub value_weight: f64,
    /// The weight of the entropy bonus, or a schedule.
    pub entropy_weight: Schedule,
    /// A longer gradient is shortened to this norm.
    #[schemars(extend("exclusiveMinimum" = 0))]
    pub max_grad_norm: f64,
    /// Whether to standardise observations by their running mean and deviation.
    pub normalize_observations: bool,
    /// Whether to divide rewards by the running size of their discounted sums.
    pub normalize_rewards: bool,
    /// Whether to standardise each iteration's advantages.
    pub normalize_advantages: bool,
    #[serde(flatten)]
    pub coach: CoachSettings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            hidden: vec![64, 64],
            activation: Activation::Tanh,
            distribution: None,
            initial_std: 0.6,
            envs: 16,
            rollout_steps: 128,
            epochs: 4,
            minibatch: 512,
            learning_rate: Schedule::Constant(1e-3),
            gamma: 0.98,
            gae_lambda: 0.95,
            clip: Schedule::Constant(0.2),
            value_clip: None,
            value_weight: 0.5,
            entropy_weight: Schedule::Constant(0.0),
            max_grad_norm: 0.5,
            normalize_observations: true,
            normalize_rewards: true,
            normalize_advantages: true,
            coach: CoachSettings::default(),
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DistributionName {
    Categorical,
    Gaussian,
    Beta,
}
