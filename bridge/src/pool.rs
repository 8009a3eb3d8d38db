//! The instances of one environment in a Python process, which is started again when it is lost.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rollgrid_common::{Error, Result};
use serde_json::json;

use crate::description::Description;
use crate::process::{Fault, Process, Request};
use crate::{Host, Modules, Settings};

/// So many instances may always wait in the middle of an episode.
const LEAST_PARKED: usize = 64;

/// An instance in a known state.
pub(crate) struct Parked {
    pub instance: u32,
    /// Of all that led there.
    pub digest: u64,
    pub observation: Vec<f32>,
}

pub(crate) struct Pool {
    host: Arc<Host>,
    greeting: String,
    patience: Duration,
    pub description: Description,
    process: Option<Process>,
    /// Counts the processes that have gone, and their instances with them.
    pub generation: u64,
    made: u32,
    free: Vec<u32>,
    /// The oldest first. One whose trial has moved to another worker is never asked for again.
    parked: VecDeque<Parked>,
    room: usize,
}

fn launch(host: &Host, greeting: &str, patience: Duration) -> Result<(Process, Description), Fault> {
    let mut process = Process::start(host, patience).map_err(Fault::Failed)?;
    let description = serde_json::from_slice(process.ask(Request::Describe, &[greeting.as_bytes()])?);
    let unusable = |error| Fault::Failed(Error::failure(format!("its spaces cannot be used: {error}")));
    Ok((process, description.map_err(unusable)?))
}

impl Pool {
    pub fn new(host: Arc<Host>, settings: &Settings, patience: Duration) -> Result<Self> {
        let greeting = match &host.modules {
            Modules::Any(folder) => {
                json!({ "settings": settings, "folder": folder.as_ref().map(|it| it.to_string_lossy()) })
            }
            Modules::Only(modules) => json!({ "settings": settings, "modules": modules }),
        };
        let greeting = greeting.to_string();
        let (process, description) = match launch(&host, &greeting, patience) {
            Err(Fault::Died(_)) => launch(&host, &greeting, patience)?,
            launched => launched?,
        };
        let (process, free, parked) = (Some(process), Vec::new(), VecDeque::new());
        Ok(Self {
            host,
            greeting,
            patience,
            description,
            process,
            generation: 0,
            made: 0,
            free,
            parked,
            room: LEAST_PARKED,
        })
    }

    /// After a fault, the caller must [`Pool::stop`].
    pub fn ask(&mut self, request: Request, instances: &[u32], inputs: &[u8]) -> Result<&[u8], Fault> {
        let process = match self.process.take() {
            Some(process) => process,
            None => match launch(&self.host, &self.greeting, self.patience)? {
                (process, description) if description == self.description => process,
                _ => return Err(Fault::Failed(Error::failure("its spaces differ from one start to the next"))),
            },
        };
        let count = (instances.len() as u32).to_ne_bytes();
        self.process.insert(process).ask(request, &[&count, bytemuck::cast_slice(instances), inputs])
    }

    pub fn stop(&mut self) {
        (self.process, self.made) = (None, 0);
        self.generation += 1;
        self.free.clear();
        self.parked.clear();
    }

    /// An instance in no particular state. Python makes it at its first reset.
    pub fn take(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.made += 1;
            self.made - 1
        })
    }

    pub fn give(&mut self, instance: u32) {
        self.free.push(instance);
    }

    pub fn unpark(&mut self, digest: u64) -> Option<Parked> {
        self.parked.iter().position(|parked| parked.digest == digest).and_then(|place| self.parked.remove(place))
    }

    pub fn park(&mut self, batch: Vec<Parked>) {
        self.room = self.room.max(2 * batch.len());
        self.parked.extend(batch);
        let stale = self.parked.drain(..self.parked.len().saturating_sub(self.room));
        self.free.extend(stale.map(|parked| parked.instance));
    }
}
