//! The part of the `[algorithm]` table that all off-policy methods share.

use rollgrid_common::Spaces;
use rollgrid_nn::Activation;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::encoder::PictureSettings;
use crate::learner::LearnerSettings;
use crate::schedule::Schedule;
use crate::tailoring::{Condition, Tailoring};

/// The settings that all off-policy methods have.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct OffPolicySettings {
    /// The widths of the hidden layers of each network.
    #[schemars(length(max = 16), inner(range(min = 1, max = 4096)))]
    pub hidden: Vec<usize>,
    /// The function after each hidden layer.
    pub activation: Activation,
    #[serde(flatten)]
    pub pictures: PictureSettings,
    /// How many environments are stepped side by side.
    #[schemars(range(min = 1, max = 65_536))]
    pub envs: usize,
    /// Steps of each environment in an iteration.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub rollout_steps: usize,
    /// Steps before learning starts. Their actions are random, unless there are `demonstrations`.
    #[schemars(range(min = 0, max = 1e15))]
    pub warmup_steps: u64,
    /// Updates for each environment step after the warm-up.
    #[schemars(range(min = 0.0001, max = 1000))]
    pub updates_per_step: f64,
    /// Samples in an update.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub minibatch: usize,
    /// How many of the latest transitions are kept.
    #[schemars(range(min = 1, max = 100_000_000))]
    pub replay_capacity: usize,
    /// Adam's step size, or a schedule.
    pub learning_rate: Schedule,
    /// The discount.
    #[schemars(range(min = 0, max = 1))]
    pub gamma: f64,
    /// The most steps that a transition spans.
    #[schemars(range(min = 1, max = 1000))]
    pub n_step: usize,
    /// A longer gradient is shortened to this norm.
    #[schemars(extend("exclusiveMinimum" = 0))]
    pub max_grad_norm: f64,
    /// The loss of a value that is one number. `squared` learns the mean return. `huber` plays down rare large rewards.
    pub critic_loss: CriticLoss,
    /// Whether the networks that give values normalise each hidden layer before its activation.
    pub layer_norm: bool,
    /// With more than 1, a value is a distribution over this many returns, from `v_min` to `v_max`.
    #[schemars(range(min = 1, max = 1001))]
    pub atoms: usize,
    /// With more than one of `atoms`: the lowest return of the distribution, in normalised rewards if those are on.
    #[schemars(range(min = -1e9, max = 1e9))]
    pub v_min: f64,
    /// The highest such return.
    #[schemars(range(min = -1e9, max = 1e9))]
    pub v_max: f64,
    /// With more than one of `atoms`: whether a value also learns what returns beyond those bounds add to its mean.
    pub overflow: bool,
    /// The trained policy has the mean of the weights over about this last share of training. With 0, it has the last.
    #[schemars(range(min = 0, max = 1))]
    pub averaging: f64,
    /// Whether to standardise observations by their running mean and deviation.
    pub normalize_observations: bool,
    /// Whether to divide rewards by the running size of their discounted sums.
    pub normalize_rewards: bool,
    /// Whether each of the environment's agents learns for itself, from its own reward, in place of one controller.
    pub per_agent: bool,
    /// Whether to play the evaluation episodes once more while learning goes on, which gives the `online_` metrics.
    pub online: bool,
    /// With 1, an iteration's rollouts do not wait for what is learned from the rollouts before. A slow simulator and
    /// the learner can then work at the same time.
    #[schemars(range(max = 1))]
    pub policy_lag: u8,
    #[serde(flatten)]
    pub learner: LearnerSettings,
}

/// The losses that a value of one number can be trained with.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CriticLoss {
    Squared,
    Huber,
}

impl Default for OffPolicySettings {
    fn default() -> Self {
        Self {
            hidden: vec![64, 64],
            activation: Activation::Relu,
            pictures: PictureSettings::default(),
            envs: 4,
            rollout_steps: 32,
            warmup_steps: 2000,
            updates_per_step: 0.25,
            minibatch: 128,
            replay_capacity: 200_000,
            learning_rate: Schedule::Constant(1e-3),
            gamma: 0.98,
            n_step: 1,
            max_grad_norm: 10.0,
            critic_loss: CriticLoss::Squared,
            layer_norm: false,
            atoms: 1,
            v_min: -3.0,
            v_max: 3.0,
            overflow: true,
            averaging: 0.0,
            normalize_observations: true,
            normalize_rewards: true,
            per_agent: false,
            online: false,
            policy_lag: 0,
            learner: LearnerSettings::default(),
        }
    }
}

impl OffPolicySettings {
    /// The warm-up has random actions, unless the policy has learned better ones by imitation.
    pub fn acts_at_random(&self, env_steps: u64) -> bool {
        env_steps < self.warmup_steps && self.learner.demonstrations.is_none()
    }

    /// Says what these settings would need to work with `spaces`, if they cannot.
    pub fn needs(&self, spaces: &Spaces) -> Option<&'static str> {
        (self.per_agent && spaces.agents.is_empty()).then_some("an environment with several agents")
    }
}

/// Gives `sac` and `dqn` wider networks for large observations.
pub(crate) fn wider_networks() -> Tailoring {
    Tailoring::new(Condition::ManyFeatures, json!({ "hidden": [256, 256] }))
}

/// A picture costs far more to learn from and to keep than a few numbers do.
pub(crate) fn for_pictures() -> Tailoring {
    let defaults = json!({
        "hidden": [128],
        "envs": 8,
        "rollout_steps": 8,
        "updates_per_step": 0.25,
        "minibatch": 32,
        "replay_capacity": 100_000,
        "learning_rate": 2.5e-4,
    });
    Tailoring::new(Condition::Pictures, defaults)
}

/// Turns an algorithm's defaults into those of its multi-agent form.
pub(crate) fn per_agent(mut defaults: Value) -> Value {
    defaults["per_agent"] = true.into();
    defaults
}
