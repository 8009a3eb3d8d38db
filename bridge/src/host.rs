//! How this process runs Python, and what its Python environments share.

use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use rollgrid_common::spec::{ENV_FILES, ENV_PICKLE};
use rollgrid_common::{Error, Result, settings, text};

use crate::findings::Findings;
use crate::process::{Process, ProcessGroups};
use crate::settings::{GYMNASIUM, Settings};
use crate::shipped::Copies;
use crate::sync::locked;

/// How many environments' findings are remembered.
const REMEMBERED: usize = 256;

/// How this process runs Python.
pub struct Host {
    /// This is the interpreter.
    program: PathBuf,
    /// This is set if environments are made so that they can render.
    pub(crate) renders: AtomicBool,
    pub(crate) modules: Modules,
    /// Shows Python's output, and warnings.
    pub(crate) say: fn(&str),
    said: Mutex<BTreeSet<String>>,
    groups: ProcessGroups,
    pub(crate) copies: Copies,
    /// An environment is probed once, however many slots build it. The latest findings come first.
    pub(crate) findings: Mutex<VecDeque<Arc<Findings>>>,
}

/// What a spec may load.
pub enum Modules {
    /// Anything may be loaded, since the spec is the user's own, and it runs in the folder that its run records.
    Any {
        /// Whether code that differs from what its run recorded is only warned of, as befits a trained policy.
        may_differ: bool,
    },
    /// Anything may be loaded, and so may the files that come with a run. No folder that a run names is opened. The
    /// listed modules are loaded first, since they may register ids.
    AnyWithFiles(Vec<String>),
    /// These may be loaded, and what lies within them.
    Only(Vec<String>),
}

impl Host {
    pub fn new(program: PathBuf, modules: Modules, say: fn(&str)) -> Arc<Self> {
        Arc::new(Self {
            program,
            renders: AtomicBool::new(false),
            modules,
            say,
            said: Mutex::default(),
            groups: ProcessGroups::default(),
            copies: Copies::default(),
            findings: Mutex::default(),
        })
    }

    /// Makes every environment from now on with `render_mode = "rgb_array"`.
    pub fn enable_rendering(&self) {
        self.renders.store(true, Ordering::SeqCst);
    }

    /// Lets every Python close its environments, and waits for that. No further one starts.
    pub fn shut_down(&self) {
        self.groups.end_all();
        self.copies.remove_all();
    }

    pub(crate) fn start_python(&self) -> Result<Process> {
        Process::start(&self.program, &self.groups, self.say)
    }

    pub(crate) fn is_shutting_down(&self) -> bool {
        self.groups.are_ending()
    }

    /// Refuses settings that name a module which this process may not load.
    pub(crate) fn permit(&self, settings: &Settings) -> Result<()> {
        let sent_code = [(ENV_FILES, !settings.files.is_empty()), (ENV_PICKLE, settings.pickle.is_some())];
        if let Some((key, _)) = sent_code.iter().find(|(_, is_sent)| *is_sent)
            && matches!(self.modules, Modules::Only(_))
        {
            let error = Error::setting(key, "sends code, which this worker may not run");
            return Err(error.help("start workers with `--allow-code`"));
        }
        self.permit_name("env.name", &settings.name)?;
        settings.wrappers.iter().try_for_each(|wrapper| self.permit_name("env.wrappers", &wrapper.call().name))
    }

    fn permit_name(&self, key: &str, name: &str) -> Result<()> {
        let Modules::Only(allowed) = &self.modules else { return Ok(()) };
        let module = name.rsplit_once(':').map_or(GYMNASIUM, |(module, _)| module);
        // Gymnasium's wrappers are open to all, but for those that write files where the spec says.
        let is_plain_wrapper = key == "env.wrappers" && module == "gymnasium.wrappers" && !name.contains("RecordVideo");
        if is_plain_wrapper || allowed.iter().any(|outer| settings::contains(outer, module)) {
            return Ok(());
        }
        let has = if allowed.is_empty() { "none".to_owned() } else { text::list(allowed.iter().map(String::as_str)) };
        Err(Error::setting(key, format!("needs the Python module `{module}`, and this worker may load {has}"))
            .help(format!("start every worker with `--python-module {module}`, or send the module in `env.files`")))
    }

    pub(crate) fn warn_once(&self, warning: String) {
        if locked(&self.said).insert(warning.clone()) {
            (self.say)(&format!("warning: {warning}"));
        }
    }

    pub(crate) fn remember(&self, findings: Arc<Findings>) {
        let mut remembered = locked(&self.findings);
        remembered.truncate(REMEMBERED - 1);
        remembered.push_front(findings);
    }
}
