//! The environment `gymnasium`: a user's Gymnasium or PettingZoo environment, in a Python child process.
//!
//! A Python object cannot be saved, so a copy's state is its *trail*: its seed and its actions so far. A process that
//! still has the copy goes on with it, and any other replays the trail. `python/rollgrid/_bridge.py` is the other side.

mod copies;
mod description;
mod pool;
mod process;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use rollgrid_common::settings::{self, Table};
use rollgrid_common::{Error, Result, text};
use rollgrid_envs::EnvKind;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The share of `stall_seconds` that Python may take, so that its traceback is in before the worker gives up.
const PATIENCE: f64 = 0.75;
/// The module that stands for all registered ids.
const GYMNASIUM: &str = "gymnasium";

/// A Gymnasium environment, or a PettingZoo parallel one, which runs in Python.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
struct Settings {
    /// A registered id, or `module:factory` for a function or class that makes the environment.
    name: String,
    /// The keyword arguments that it is made with.
    kwargs: Table,
    /// An episode that has not ended by then is cut short.
    #[schemars(range(min = 1, max = 10_000_000))]
    max_steps: u64,
    /// PettingZoo agents that learn for themselves, and whose rewards do not count in the return.
    rivals: Vec<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { name: "CartPole-v1".to_owned(), kwargs: Table::new(), max_steps: 100_000, rivals: Vec::new() }
    }
}

/// How this process runs Python.
pub struct Host {
    /// Default: `python3`.
    program: Option<PathBuf>,
    modules: Modules,
    /// Shows Python's output, and warnings.
    say: fn(&str),
    said: Mutex<BTreeSet<String>>,
}

/// What a spec may load.
pub enum Modules {
    /// Anything, since the spec is the user's own. This folder is searched first.
    Any(Option<PathBuf>),
    /// These and what lies within them.
    Only(Vec<String>),
}

impl Host {
    pub fn new(program: Option<PathBuf>, modules: Modules, say: fn(&str)) -> Self {
        Self { program, modules, say, said: Mutex::default() }
    }

    pub fn kind(self) -> EnvKind {
        let host = Arc::new(self);
        EnvKind {
            id: GYMNASIUM,
            schema: settings::schema::<Settings>,
            resolve: |table| Ok(settings::to_table(&settings::parse::<Settings>("env", table)?)),
            is_users_code: true,
            build: Arc::new(move |spec, _| {
                let settings: Settings = settings::parse("env", &spec.env.settings)?;
                host.permit(&settings.name)?;
                let patience = std::time::Duration::from_secs_f64(PATIENCE * spec.stall_seconds);
                Ok(Arc::new(copies::Bridged::new(host.clone(), settings, patience)?))
            }),
        }
    }

    fn permit(&self, name: &str) -> Result<()> {
        let Modules::Only(allowed) = &self.modules else { return Ok(()) };
        let module = name.split_once(':').map_or(GYMNASIUM, |(module, _)| module);
        if allowed.iter().any(|outer| settings::contains(outer, module)) {
            return Ok(());
        }
        let has = if allowed.is_empty() { "none".to_owned() } else { text::list(allowed.iter().map(String::as_str)) };
        Err(Error::setting("env.name", format!("needs the Python module `{module}`, and this worker may load {has}"))
            .help(format!("start every worker with `--python-module {module}`")))
    }

    fn say_once(&self, message: String) {
        if self.said.lock().unwrap_or_else(PoisonError::into_inner).insert(message.clone()) {
            (self.say)(&message);
        }
    }
}
