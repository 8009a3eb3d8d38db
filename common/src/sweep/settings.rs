//! The keys of the `[sweep]` table, with their defaults and ranges. Their doc comments are the users' reference.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::settings::Table;

/// With this table, a run tries many configurations, each on several seeds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Sweep {
    /// How many seeds each configuration has, counting up from `seed`, or a list of them.
    pub seeds: Seeds,
    /// How configurations are chosen.
    pub sampler: Sampler,
    /// How many configurations to try. Default: the whole grid, or 20.
    #[schemars(range(min = 1, max = 200_000))]
    pub configurations: Option<u32>,
    /// Whether poor configurations are stopped early (`asha`) or replaced by good ones (`pbt`).
    pub scheduler: Scheduler,
    /// What configurations are ranked by: a metric of the validation episodes.
    pub metric: String,
    /// Whether more of the metric is better, or less.
    pub goal: Goal,
    /// Several metrics of the validation episodes to trade off, as in `[{ metric = "cost", goal = "min" }, …]`. The
    /// results then have a Pareto front, and the first takes the place of `metric` and `goal`.
    #[schemars(length(min = 2, max = 6))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub objectives: Option<Vec<Objective>>,
    /// Further metrics of the evaluation episodes, for the leaderboard to show.
    #[schemars(length(max = 10))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub show: Option<Vec<String>>,
    /// How a configuration's seeds are summed up for ranking: by their interquartile mean or their mean.
    pub statistic: Statistic,
    /// How many fresh seeds score the winner again. Default: as many as `seeds`, up to 20.
    #[schemars(range(max = 1000))]
    pub confirmation_seeds: Option<u32>,
    /// The most trials in progress at once. It never changes the result. Default: no limit.
    #[schemars(range(min = 1))]
    pub max_running: Option<u32>,
    /// The sweep stops once more trials than this have failed. Default: no limit.
    pub max_failures: Option<u32>,
    /// Dotted keys, each with its `choice`, `uniform`, `log_uniform`, `int` or `log_int`, and any `step` or `when`.
    pub space: Table,
    /// Named alternatives, such as whole algorithms, each with its own settings and space.
    pub variants: BTreeMap<String, Variant>,
    /// Named environments, on all of which each configuration trains. It is ranked by its normalised scores.
    pub tasks: BTreeMap<String, Task>,
    pub tpe: Tpe,
    pub asha: Asha,
    pub pbt: Pbt,
}

impl Default for Sweep {
    fn default() -> Self {
        Self {
            seeds: Seeds::Count(1),
            sampler: Sampler::Grid,
            configurations: None,
            scheduler: Scheduler::None,
            metric: "return".to_owned(),
            goal: Goal::Max,
            objectives: None,
            show: None,
            statistic: Statistic::Iqm,
            confirmation_seeds: None,
            max_running: None,
            max_failures: None,
            space: Table::new(),
            variants: BTreeMap::new(),
            tasks: BTreeMap::new(),
            tpe: Tpe::default(),
            asha: Asha::default(),
            pbt: Pbt::default(),
        }
    }
}

/// The seeds of each configuration are given as a count, or listed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Seeds {
    Count(#[schemars(range(min = 1, max = 100_000))] u32),
    List(#[schemars(length(min = 1, max = 100_000), inner(range(max = 9_007_199_254_740_991u64)))] Vec<u64>),
}

/// A sampler chooses the settings of each new configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Sampler {
    Grid,
    Random,
    Tpe,
}

/// A sweep's scheduler decides, after each stage, which configurations train on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scheduler {
    None,
    Asha,
    Pbt,
}

/// The goal says in which direction the sweep's metric is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    Max,
    Min,
}

/// A statistic turns the scores of a configuration's seeds into one. `Iqm` is the interquartile mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Statistic {
    Iqm,
    Mean,
}

/// Its tables are laid over the spec's. One that names another `id` takes that table's place, and so does `stop`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Variant {
    pub env: Table,
    pub algorithm: Table,
    pub stop: Table,
    /// Adds to the sweep's own.
    pub space: Table,
}

/// Its tables are laid over the spec's as a variant's are, and before those.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Task {
    pub env: Table,
    pub stop: Table,
    /// The scores that count as 0 and as 1. Default: the worst and the best among the trials that are compared.
    #[schemars(length(min = 2, max = 2))]
    pub score_range: Option<Vec<f64>>,
}

/// One of several metrics that a sweep trades off.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Objective {
    /// A metric of the validation episodes.
    pub metric: String,
    /// Whether more of it is better (`max`), or less (`min`).
    pub goal: Goal,
}

/// The tree-structured Parzen estimator.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Tpe {
    /// How many configurations of each variant are drawn at random first.
    #[schemars(range(min = 1, max = 200_000))]
    pub startup: u32,
    /// How many configurations may be under way at once. Each learns from all but the latest this many.
    #[schemars(range(min = 1, max = 200_000))]
    pub parallel: u32,
}

impl Default for Tpe {
    fn default() -> Self {
        Self { startup: 10, parallel: 4 }
    }
}

/// Asynchronous successive halving.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Asha {
    /// How many budgets there are, the whole one included.
    #[schemars(range(min = 2, max = 20))]
    pub rungs: u32,
    /// One in this many configurations goes on to the next budget, which is this many times as large.
    #[schemars(range(min = 2, max = 100))]
    pub reduction: u32,
}

impl Default for Asha {
    fn default() -> Self {
        Self { rungs: 3, reduction: 3 }
    }
}

/// Population-based training.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Pbt {
    /// How many equal parts the budget is cut into.
    #[schemars(range(min = 2, max = 200))]
    pub rounds: u32,
    /// After each round, this share of the configurations, the worst, go on from the same share of the best.
    #[schemars(range(max = 0.5), extend("exclusiveMinimum" = 0))]
    pub replaced: f64,
}

impl Default for Pbt {
    fn default() -> Self {
        Self { rounds: 10, replaced: 0.25 }
    }
}

impl Goal {
    /// Gives `value` the sign under which higher is better. Doing so twice gives the value back.
    pub fn orient(self, value: f64) -> f64 {
        if self == Self::Max { value } else { -value }
    }
}
