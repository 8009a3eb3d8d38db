//! The description of a run. The settings of its environment and algorithm are opaque here.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::settings::{self, FileName, Table};
use crate::{Blob, BlobId, Error, Result, RunId};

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
    fn covers(&self, earlier: &Self) -> bool {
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
        let mut spec: Self = settings::parse("", table)?;
        if spec.name.is_empty() {
            spec.name = format!("{}-{}", spec.env.id, spec.algorithm.id);
        } else if spec.name.chars().count() > MAX_NAME || spec.name.chars().any(char::is_control) {
            return Err(Error::setting("name", format!("must be one line of at most {MAX_NAME} characters")));
        }
        if spec.stop.iterations.is_none() {
            spec.stop.steps.get_or_insert(DEFAULT_STEPS);
        }
        Ok(spec)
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
}

/// A spec, with the hashes of the files that it names: all that a result depends on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub spec: Spec,
    /// By the dotted key of the setting that names the file.
    pub inputs: BTreeMap<String, BlobId>,
}

impl Recipe {
    pub fn new(spec: Spec, files: &Files) -> Self {
        Self { spec, inputs: files.0.iter().map(|(key, blob)| (key.clone(), blob.id())).collect() }
    }

    /// Gathers the inputs from wherever `find` keeps blobs.
    pub fn files(&self, find: impl Fn(BlobId) -> Result<Blob>) -> Result<Files> {
        self.inputs.iter().map(|(key, &id)| Ok((key.clone(), find(id)?))).collect::<Result<_>>().map(Files)
    }

    /// The same recipe always makes the same run, so a repeated submit does no harm.
    pub fn run_id(&self) -> RunId {
        let digest = BlobId::of(format!("{:?}", self.flattened()).as_bytes()).to_string();
        format!("{}-{}", self.spec.slug(), &digest[..12]).into()
    }

    /// Refuses to continue a run of `earlier` unless that ends with the bits of an unbroken run of `self`.
    pub fn check_continues(&self, earlier: &Self) -> Result<()> {
        let (new, old) = (self.flattened(), earlier.flattened());
        let may_change = |key: &str| match key {
            "placement" | "priority" | "checkpoint_seconds" | "stall_seconds" => true,
            // The one change that does alter the bits, so that training can move to other hardware.
            "algorithm.device" => true,
            _ => key.starts_with("stop.") && self.spec.stop.covers(&earlier.spec.stop),
        };
        let show = |value: Option<&String>| value.map_or("unset", String::as_str).to_owned();
        let changed = new.keys().chain(old.keys()).find(|&key| new.get(key) != old.get(key) && !may_change(key));
        changed.map_or(Ok(()), |key| {
            let (was, is) = (show(old.get(key)), show(new.get(key)));
            Err(Error::setting(key, format!("was {was} when this run started, and is now {is}"))
                .help("a run continues only with its own spec, or a larger budget: undo the change, or start another run (for `run`, choose another --out)"))
        })
    }

    /// Every setting that has a value, by dotted key. Files stand as their hashes, so they may move.
    fn flattened(&self) -> BTreeMap<String, String> {
        fn add(key: &str, table: &Table, all: &mut BTreeMap<String, String>) {
            for (name, value) in table {
                match value {
                    Value::Object(table) => add(&settings::join(key, name), table, all),
                    Value::Null => {}
                    _ => drop(all.insert(settings::join(key, name), value.to_string())),
                }
            }
        }
        let mut all = BTreeMap::new();
        add("", &settings::to_table(&self.spec), &mut all);
        all.extend(
            self.inputs.iter().map(|(key, id)| (key.clone(), format!("a file with hash {:.16}", id.to_string()))),
        );
        all
    }
}

/// The contents of the files that a spec names.
#[derive(Clone, Debug, Default)]
pub struct Files(BTreeMap<String, Blob>);

impl Files {
    /// Parses the file that the setting `key`, such as `env.data`, names. Errors are given the file's name.
    pub fn read<T>(&self, key: &str, name: &FileName, parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
        let blob = self.0.get(key).ok_or_else(|| Error::setting(key, "names a file that was not uploaded"))?;
        parse(blob.bytes()).map_err(|error| error.context(&name.0))
    }

    #[doc(hidden)]
    pub fn from_blobs(blobs: BTreeMap<String, Blob>) -> Self {
        Self(blobs)
    }

    #[doc(hidden)]
    pub fn blobs(&self) -> &BTreeMap<String, Blob> {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn recipe(mut extra: Value) -> Recipe {
        extra["env"] = json!({"id": "e"});
        extra["algorithm"] = json!({"id": "a"});
        Recipe::new(Spec::parse(extra.as_object().unwrap()).unwrap(), &Files::default())
    }

    #[test]
    fn a_run_continues_only_towards_a_later_stop() {
        let earlier = recipe(json!({"stop": {"steps": 10, "iterations": 5}}));
        for (change, allowed) in [
            (json!({"stop": {"steps": 20, "iterations": 5}}), true),
            (json!({"stop": {"steps": 10}, "placement": "spread"}), true),
            (json!({"stop": {"steps": 20, "iterations": 4}}), false),
            (json!({"stop": {"steps": 10, "iterations": 5, "target_return": 1}}), false),
            (json!({"stop": {"steps": 10, "iterations": 5}, "seed": 2}), false),
        ] {
            assert_eq!(recipe(change.clone()).check_continues(&earlier).is_ok(), allowed, "{change}");
        }
    }

    #[test]
    fn a_file_may_move_but_not_change() {
        let with = |name: &str, contents: &'static str| {
            let mut recipe = recipe(json!({"warm_start": name}));
            recipe.inputs.insert(WARM_START.to_owned(), Blob::new(contents).id());
            recipe
        };
        assert_eq!(with("a", "x").run_id(), with("b", "x").run_id());
        assert_eq!(with("a", "y").check_continues(&with("a", "x")).unwrap_err().key(), Some(WARM_START));
    }

    #[test]
    fn a_name_cannot_leave_its_folder() {
        assert_eq!(recipe(json!({"name": "../<b> c"})).spec.slug(), "b-c");
        assert_eq!(recipe(json!({"name": ".."})).spec.slug(), "run");
    }
}
