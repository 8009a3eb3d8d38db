//! Starts Python processes for one environment, and sees that they have the code that its run recorded.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rollgrid_common::spec::{Code, ENV_FILES, ENV_PICKLE, Files};
use rollgrid_common::{Blob, Error, Result};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::host::{Host, Modules};
use crate::process::{Fault, Process, Request};
use crate::settings::Settings;
use crate::shipped::ShippedFiles;

/// The share of `stall_seconds` that Python may take, so that its traceback is in before the worker gives up.
const PATIENCE: f64 = 0.75;

pub(crate) struct Launcher {
    pub host: Arc<Host>,
    pub settings: Settings,
    /// What the run recorded of its code. A run of format 1 recorded nothing.
    code: Option<Code>,
    /// This is present if the run has `env.files`.
    shipped: Option<Arc<ShippedFiles>>,
    /// This is present if the run has `env.pickle`.
    pickle: Option<Blob>,
    /// How long one answer may take.
    pub patience: Duration,
}

impl Launcher {
    pub fn new(host: Arc<Host>, settings: Settings, files: &Files, stall_seconds: f64) -> Result<Self> {
        let shipped = match files.blobs().get(ENV_FILES) {
            _ if settings.files.is_empty() => None,
            Some(archive) => Some(host.copies.unpack(archive)?),
            None => return Err(Error::setting(ENV_FILES, "names files that were not uploaded")),
        };
        let pickle = files.blobs().get(ENV_PICKLE).filter(|_| settings.pickle.is_some()).cloned();
        let patience = Duration::from_secs_f64(PATIENCE * stall_seconds);
        Ok(Self { host, settings, code: files.code().cloned(), shipped, pickle, patience })
    }

    /// The folder that Python runs in. A worker of a cluster never opens one that a run names.
    fn folder(&self) -> Option<&str> {
        if let Some(shipped) = &self.shipped {
            return shipped.folder().to_str();
        }
        let folder = self.code.as_ref()?.folder.as_str();
        (matches!(self.host.modules, Modules::Any { .. }) && Path::new(folder).is_dir()).then_some(folder)
    }

    /// Describes the settings and the files that Python is started with. Launchers with the same behave alike.
    pub fn subject(&self) -> String {
        let archive = self.shipped.as_ref().map(|shipped| shipped.archive);
        let folder = self.folder().filter(|_| archive.is_none());
        json!([self.settings, archive, folder, self.pickle.as_ref().map(Blob::id)]).to_string()
    }

    /// Starts a process, which then loads the user's code. `description` is what an earlier process said of the spaces.
    /// [`Launcher::finish_loading`] must come next; between the two, others can start.
    pub fn begin_loading(&self, description: Option<&Value>) -> Result<Process, Fault> {
        let mut settings = json!(self.settings);
        settings["wrappers"] = self.settings.wrappers.iter().map(|wrapper| json!(wrapper.call())).collect();
        let modules = match &self.host.modules {
            Modules::Any { .. } => &[][..],
            Modules::AnyWithFiles(modules) | Modules::Only(modules) => modules,
        };
        let only_these = matches!(self.host.modules, Modules::Only(_));
        let files: Vec<_> = self.code.iter().flat_map(|code| code.files.keys()).collect();
        let request = json!({
            "settings": settings, "folder": self.folder(), "modules": modules, "only_these": only_these, "files": files,
            "description": description, "renders": self.host.renders.load(Ordering::SeqCst),
        });
        let mut process = self.host.start_python().map_err(Fault::Failed)?;
        // The JSON has no line break, so any pickle can follow it on the next line.
        let pickle = self.pickle.as_ref().map_or(&[][..], |pickle| pickle.bytes());
        process.send(Request::Load, &[request.to_string().as_bytes(), b"\n", pickle])?;
        Ok(process)
    }

    pub fn finish_loading(&self, process: &mut Process) -> Result<(), Fault> {
        let found = parse(process.receive(self.patience)?)?;
        self.check_code(&found).map_err(Fault::Failed)
    }

    pub fn launch(&self, description: Option<&Value>) -> Result<Process, Fault> {
        let mut process = self.begin_loading(description)?;
        self.finish_loading(&mut process).map(|()| process)
    }

    /// Makes a request that has no arguments.
    pub fn ask<T: DeserializeOwned>(&self, process: &mut Process, request: Request) -> Result<T, Fault> {
        process.send(request, &[b"{}"])?;
        parse(process.receive(self.patience)?)
    }

    pub fn has_code(&self, found: &Code) -> bool {
        self.code.as_ref().is_none_or(|recorded| recorded.changed_file(found).is_none())
    }

    /// Refuses code that differs from the run's, and warns of other versions of Python and Gymnasium.
    pub fn check_code(&self, found: &Code) -> Result<()> {
        let Some(recorded) = &self.code else { return Ok(()) };
        if let Some(difference) = recorded.other_versions(found) {
            self.host.warn_once(format!("{difference}, so the same-bits promise is off"));
        }
        let Some(file) = recorded.changed_file(found) else { return Ok(()) };
        let cause = format!("{file} here is not the file that the run was started with");
        match self.host.modules {
            Modules::Any { may_differ: true } => {
                self.host.warn_once(format!("{cause}, so the policy plays another environment than it learned"));
                Ok(())
            }
            Modules::Any { .. } => {
                Err(Error::failure(cause).help("undo the edit, or repeat the command to see how to go on"))
            }
            Modules::AnyWithFiles(_) | Modules::Only(_) => {
                Err(Error::failure(format!("this worker's {cause}").replace(" here ", " "))
                    .help("list it in `env.files`, or give every worker the same copy, and submit again"))
            }
        }
    }
}

pub(crate) fn parse<T: DeserializeOwned>(answer: &[u8]) -> Result<T, Fault> {
    serde_json::from_slice(answer)
        .map_err(|error| Fault::Failed(Error::failure(format!("what Python says of it cannot be used: {error}"))))
}
