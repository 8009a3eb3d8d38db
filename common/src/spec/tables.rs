//! The tables of a spec. The settings of its environment and algorithm are opaque here.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::settings::{self, FileName, Table};
use crate::sweep::{Point, Sweep};
use crate::{Error, Result};

/// The largest spec, in bytes.
pub const MAX_SPEC_BYTES: usize = 1 << 20;
/// The most that a run's input files may hold, in bytes.
pub const MAX_INPUT_BYTES: usize = 1 << 30;
/// The key of the one input that is not a plain file.
pub const WARM_START: &str = "warm_start";

const DEFAULT_STEPS: u64 = 1_000_000;
const MAX_NAME: usize = 100;

/// A run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Spec {
    /// What the run is called. Default: the environment's and the algorithm's ids.
    #[serde(default)]
    pub name: String,
    /// Decides every random number of training.
    #[serde(default = "default_seed")]
    #[schemars(range(max = 9_007_199_254_740_991u64))]
    pub seed: u64,
    /// Whether a trial runs on one core (`packed`), on many (`spread`), or as measured to be faster. It never changes
    /// the result.
    #[serde(default)]
    pub placement: Placement,
    /// On a cluster, runs of a higher priority get slots first, and equal ones share them.
    #[serde(default)]
    #[schemars(range(min = -1000, max = 1000))]
    pub priority: i32,
    /// The folder of another run, whose networks and normalisers this one starts from.
    #[serde(default)]
    pub warm_start: Option<FileName>,
    /// The time between checkpoints. It never changes the result.
    #[serde(default = "default_checkpoint_seconds")]
    #[schemars(range(min = 0, max = 86_400))]
    pub checkpoint_seconds: f64,
    /// A trial fails when one step of its environment or learner takes longer than this.
    #[serde(default = "default_stall_seconds")]
    #[schemars(range(min = 1, max = 86_400))]
    pub stall_seconds: f64,
    /// The `[env]` table names the environment, as in `id = "cartpole"`.
    pub env: Component,
    /// The `[algorithm]` table names the algorithm, as in `id = "ppo"`.
    pub algorithm: Component,
    #[serde(default)]
    pub stop: Stop,
    #[serde(default)]
    pub evaluation: Evaluation,
    #[serde(default)]
    pub sweep: Option<Sweep>,
}

fn default_seed() -> u64 {
    1
}

fn default_checkpoint_seconds() -> f64 {
    5.0
}

fn default_stall_seconds() -> f64 {
    300.0
}

/// Where a trial's jobs run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Placement {
    #[default]
    Auto,
    Packed,
    Spread,
}

/// Where libtorch runs a learner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Device {
    Cpu,
    Cuda,
}

impl std::fmt::Display for Device {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Cpu { "cpu" } else { "cuda" })
    }
}

impl std::str::FromStr for Device {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Self::deserialize(Value::from(name))
            .map_err(|_| Error::input(format!("a device is `cpu` or `cuda`, not {name:?}")))
    }
}

/// An environment or an algorithm, with its settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Component {
    /// `rollgrid init --help` lists the ids.
    pub id: String,
    #[serde(flatten)]
    pub settings: Table,
}

/// Training ends after the first iteration that reaches any of these.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Stop {
    /// Environment steps. Default: 1,000,000, unless `iterations` is set.
    #[schemars(range(min = 1, max = 1e15))]
    pub steps: Option<u64>,
    /// Iterations of the algorithm.
    #[schemars(range(min = 1, max = 1e15))]
    pub iterations: Option<u64>,
    /// The mean return of the last 100 training episodes.
    pub target_return: Option<f64>,
}

impl Stop {
    /// Whether training under `self` goes at least as far as under `earlier`.
    pub(crate) fn covers(&self, earlier: &Self) -> bool {
        fn later<T: PartialOrd>(new: Option<T>, old: Option<T>) -> bool {
            new.is_none_or(|new| old.is_some_and(|old| new >= old))
        }
        later(self.steps, earlier.steps)
            && later(self.iterations, earlier.iterations)
            && later(self.target_return, earlier.target_return)
    }
}

/// How the trained policy is scored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Evaluation {
    /// How many episodes. Default: the environment's held-out set, or 100 where it has none.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub episodes: Option<u32>,
}

impl Spec {
    /// Checks all but the settings of the environment and the algorithm, and fills in defaults.
    pub fn parse(table: &Table) -> Result<Self> {
        let mut table = table.clone();
        Self::add_implied_tables(&mut table);
        let mut spec: Self = settings::parse("", &table)?;
        if spec.name.is_empty() {
            spec.name = format!("{}-{}", spec.env.id, if spec.sweep.is_some() { "sweep" } else { &spec.algorithm.id });
        } else if spec.name.chars().count() > MAX_NAME || spec.name.chars().any(char::is_control) {
            return Err(Error::setting("name", format!("must be one line of at most {MAX_NAME} characters")));
        }
        if let Some(sweep) = &mut spec.sweep {
            sweep.normalise()?;
        } else if spec.stop.iterations.is_none() {
            spec.stop.steps.get_or_insert(DEFAULT_STEPS);
        }
        Ok(spec)
    }

    /// Gives a spec the `algorithm` that it may leave out if each variant brings one, and the `env` likewise for tasks.
    pub fn add_implied_tables(table: &mut Table) {
        for (group, part) in [("variants", "algorithm"), ("tasks", "env")] {
            let members = table.get("sweep").and_then(|sweep| sweep[group].as_object());
            let ids: Option<Vec<_>> = members.and_then(|all| all.values().map(|one| one[part].get("id")).collect());
            if let Some(id) = ids.and_then(|ids| ids.first().copied().cloned()) {
                table.entry(part).or_insert(serde_json::json!({ "id": id }));
            }
        }
    }

    /// The device that the learner's jobs need. Every algorithm that can use one calls its setting `device`.
    pub fn device(&self) -> Option<Device> {
        Device::deserialize(self.algorithm.settings.get("device")?).ok()
    }

    /// The name, made safe for use in a path.
    pub fn slug(&self) -> String {
        let words = self.name.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| !word.is_empty());
        Some(words.collect::<Vec<_>>().join("-")).filter(|slug| !slug.is_empty()).unwrap_or_else(|| "run".to_owned())
    }

    /// The tables of a plain spec that has one configuration of this sweep.
    pub fn at(&self, point: &Point) -> Result<Table> {
        let Self { name, seed, placement, priority, warm_start, checkpoint_seconds, stall_seconds, .. } = self;
        let mut all = serde_json::json!({
            "name": name, "seed": seed, "placement": placement, "priority": priority, "warm_start": warm_start,
            "checkpoint_seconds": checkpoint_seconds, "stall_seconds": stall_seconds,
            "env": self.env, "algorithm": self.algorithm, "stop": self.stop, "evaluation": self.evaluation,
        });
        for overlay in self.sweep.iter().flat_map(|sweep| sweep.overlays(point)) {
            let part = overlay.part;
            let is_another = overlay.table.get("id").map_or(part == "stop", |id| *id != all[part]["id"]);
            if is_another && !overlay.table.is_empty() {
                all[part] = Table::new().into();
            }
            overlay.table.iter().for_each(|(name, value)| all[part][name] = value.clone());
        }
        for (key, value) in &point.params {
            let mut place = &mut all;
            for name in key.split('.') {
                if !place.is_object() && !place.is_null() {
                    return Err(Error::setting(key, "cannot be swept, since what holds it is not a table")
                        .help("give the spec the whole table, such as a schedule, and sweep a key within it"));
                }
                place = &mut place[name];
            }
            *place = value.clone();
        }
        Ok(settings::to_table(&all))
    }
}
