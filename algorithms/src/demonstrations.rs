//! The `[algorithm.demonstrations]` table.

use rollgrid_common::settings::FileName;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// This is the table's dotted key.
pub(crate) const DEMONSTRATIONS: &str = "algorithm.demonstrations";

/// The policy first imitates a baseline or recorded actions, and then learns from rewards as usual.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Demonstrations {
    /// The environment's baseline to imitate, such as `mpc`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline: Option<String>,
    /// In place of a baseline: a CSV file with a row for each step, and the columns `observation_0`, `observation_1`, …
    /// and `action_0`, ….
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<FileName>,
    /// The baseline plays in the first round. In each later one the policy plays, and is told what the baseline would do.
    #[schemars(range(min = 1, max = 1000))]
    pub rounds: u64,
    /// How many episodes are played in each round.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub episodes: usize,
    /// Each round's passes over all steps so far, or over the file.
    #[schemars(range(min = 1, max = 1000))]
    pub epochs: usize,
    /// The most samples in one step of Adam.
    #[schemars(range(min = 1, max = 100_000_000))]
    pub minibatch: usize,
    /// Adam's first step size, which falls to zero by the end of the last round.
    #[schemars(range(min = 0, max = 10))]
    pub learning_rate: f64,
    /// For so many steps after that, an actor stays as it is while its critic learns what it is worth.
    #[schemars(range(min = 0, max = 1e15))]
    pub critic_steps: u64,
}

impl Default for Demonstrations {
    fn default() -> Self {
        Self {
            baseline: None,
            file: None,
            rounds: 5,
            episodes: 100,
            epochs: 10,
            minibatch: 128,
            learning_rate: 2e-3,
            critic_steps: 20_000,
        }
    }
}
