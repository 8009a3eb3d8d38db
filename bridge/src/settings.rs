//! The `[env]` table of `gymnasium`.

use rollgrid_common::settings::{FileName, Table};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The environment's id, and the module that stands for all registered ids and all of Gymnasium's wrappers.
pub const GYMNASIUM: &str = "gymnasium";
/// An episode that reaches the default of `max_steps` is taken for one that would never end.
pub(crate) const DEFAULT_MAX_STEPS: u64 = 100_000;

/// A Gymnasium environment, or a PettingZoo parallel one, which runs in Python.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    /// A registered id, or `module:factory` for a function or class that makes the environment.
    pub name: String,
    /// The keyword arguments that it is made with.
    pub kwargs: Table,
    /// Code and data that travel with the run, as files and folders within the spec's folder. Python then runs in a copy
    /// of them, and a worker of a cluster needs `--allow-code`.
    #[schemars(length(max = 10_000))]
    pub files: Vec<String>,
    /// Classes and functions that the Python package has pickled, which the spec names as `pickled:NAME`. A worker of a
    /// cluster needs `--allow-code`.
    pub pickle: Option<FileName>,
    /// Wrappers to put around it, the innermost first. Each is the name of one of Gymnasium's, or `module:Wrapper`, or a
    /// table with such a `name` and its `kwargs`.
    #[schemars(length(max = 64))]
    pub wrappers: Vec<Wrapper>,
    /// An episode that has not ended by then is cut short. Set it for a task that never ends by itself.
    #[schemars(range(min = 1, max = 10_000_000))]
    pub max_steps: u64,
    /// Whether policies keep to the environment's action masks, if it gives any.
    pub masks: bool,
    /// Whole numbers in a `Box` action become choices if they have at most this many values in all, and the environment
    /// has no masks. A Gaussian policy is slow to settle on one of a few values, since clipping pulls its mean aside.
    #[schemars(range(max = 1024))]
    pub integer_choices: usize,
    /// How far apart its instances are kept: in one Python process (`shared`), in a process each (`process`), or one at
    /// a time on a machine (`exclusive`). `auto` takes the first of those in which they do not disturb each other.
    pub isolation: Isolation,
    /// PettingZoo agents that learn for themselves, and whose rewards do not count in the return.
    pub rivals: Vec<String>,
    /// Whether learners are told when each PettingZoo agent's own episode ends, and not only when the last one's does.
    pub agent_endings: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: "CartPole-v1".to_owned(),
            kwargs: Table::new(),
            files: Vec::new(),
            pickle: None,
            wrappers: Vec::new(),
            max_steps: DEFAULT_MAX_STEPS,
            masks: true,
            integer_choices: 16,
            isolation: Isolation::Auto,
            rivals: Vec::new(),
            agent_endings: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Isolation {
    Auto,
    Shared,
    Process,
    Exclusive,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub(crate) enum Wrapper {
    Named(String),
    WithArguments(WrapperCall),
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct WrapperCall {
    /// It is the name of one of Gymnasium's wrappers, or `module:Wrapper`.
    pub name: String,
    /// It holds the keyword arguments that follow the environment.
    #[serde(default)]
    pub kwargs: Table,
}

impl Wrapper {
    /// Gives the call, with its name in the form `module:Wrapper`.
    pub fn call(&self) -> WrapperCall {
        let mut call = match self {
            Self::Named(name) => WrapperCall { name: name.clone(), kwargs: Table::new() },
            Self::WithArguments(call) => call.clone(),
        };
        if !call.name.contains(':') {
            let (module, class) = call.name.rsplit_once('.').unwrap_or(("gymnasium.wrappers", &call.name));
            call.name = format!("{module}:{class}");
        }
        call
    }
}
