//! Sends trials to MLflow and to Weights & Biases, through their own Python clients.
//!
//! Only what a run has stored is sent, and each tracker's Python leaves out what the tracker has already. So any pass
//! may be repeated, and one that fails costs only time. All of it runs on a thread and in processes of its own.

mod process;
mod trial;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use rollgrid_common::{Error, Result};
use rollgrid_coordinator::stored_status;
use rollgrid_proto::{RunStatus, State};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

pub use self::process::Destination;
use self::process::TrackerProcess;
use crate::console;
use crate::run_folder::RunFolder;

/// Passes are at least this far apart.
const MIN_PAUSE: Duration = Duration::from_secs(3);
/// A pause is this many times as long as it took to read the run, so that a large one is read seldom.
const PAUSE_FACTOR: u32 = 10;

/// Reads a run as it is stored now. It may use the scratch folder that it is given.
pub type ReadRun = Box<dyn FnMut(&Path) -> Result<RunFolder> + Send>;

/// One tracker, with what it has been sent.
struct Tracker {
    destination: Destination,
    process: Option<TrackerProcess>,
    /// This has the steps and the state with which each trial was last sent.
    sent: BTreeMap<u32, (u64, State)>,
    /// This is why the latest pass failed, if it did.
    fault: Option<Error>,
}

impl Tracker {
    /// Sends each trial that has changed. One that cannot be read, as when its checkpoint has just been replaced, holds
    /// up no other. The result says whether there was such a one.
    fn send(&mut self, folder: &RunFolder, status: &RunStatus, scratch: &Path, job: &Job) -> Result<Option<Error>> {
        let mut process = match self.process.take() {
            Some(process) => process,
            None => TrackerProcess::start(&self.destination, &job.python, &status.name)?,
        };
        let mut unreadable = None;
        for trial in &status.trials {
            let progress = (trial.progress.unwrap_or_default().steps, trial.state());
            let has_begun = progress.0 > 0 || trial.error.is_some();
            if !has_begun || self.sent.get(&trial.index) == Some(&progress) {
                continue;
            }
            match job.runtime.block_on(trial::describe(folder, trial, scratch)) {
                Ok(description) => {
                    process.ask(&description)?;
                    self.sent.insert(trial.index, progress);
                }
                Err(error) => unreadable = Some(error),
            }
        }
        self.process = Some(process);
        Ok(unreadable)
    }

    /// Lets the tracker's client send what it has held back, and gives the count of trials that the tracker has.
    fn close(self) -> Result<usize> {
        let closed = self.process.map_or(Ok(()), TrackerProcess::close);
        let result = self.fault.map_or(closed, Err).map(|()| self.sent.len());
        result.map_err(|error| error.context(format!("cannot send to {}", self.destination)))
    }
}

/// What the thread needs for its passes.
struct Job {
    python: PathBuf,
    runtime: Handle,
    /// This closes when the next pass is to be the last.
    stop: mpsc::Receiver<()>,
    /// Without this, a run that has ended gets further passes too, since it may be about to be resumed.
    stops_at_end: bool,
}

impl Job {
    fn waits_in_vain(&self, pause: Duration) -> bool {
        self.stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
    }

    fn run(&self, mut trackers: Vec<Tracker>, mut read: ReadRun) -> Vec<Result<usize>> {
        loop {
            let mut is_last = !self.waits_in_vain(Duration::ZERO);
            let began = Instant::now();
            let scratch = tempfile::tempdir().map_err(|error| Error::failure(format!("cannot make a folder: {error}")));
            let run = scratch.and_then(|scratch| Ok((read(scratch.path())?, scratch)));
            let pause = MIN_PAUSE.max(PAUSE_FACTOR * began.elapsed());
            match run {
                Ok((folder, scratch)) => {
                    let status = stored_status(&folder.run);
                    is_last |= self.stops_at_end && status.state().has_ended();
                    for tracker in &mut trackers {
                        self.pass(tracker, &folder, &status, scratch.path(), is_last);
                    }
                }
                Err(error) if is_last => return vec![Err(error)],
                Err(_) => {}
            }
            // Trackers that have only just failed are not waited for a second time.
            let are_down = trackers.iter().all(|tracker| tracker.process.is_none() && tracker.fault.is_some());
            if is_last || (are_down && !self.waits_in_vain(Duration::ZERO)) {
                return trackers.into_iter().map(Tracker::close).collect();
            }
            self.waits_in_vain(pause);
        }
    }

    fn pass(&self, tracker: &mut Tracker, folder: &RunFolder, status: &RunStatus, scratch: &Path, is_last: bool) {
        let was_well = tracker.fault.is_none();
        match tracker.send(folder, status, scratch, self) {
            Ok(unreadable) => tracker.fault = unreadable,
            Err(error) => {
                if was_well && !is_last {
                    let name = &tracker.destination;
                    console::warnings(&[format!("cannot send to {name} just now, and will try again: {error}")]);
                }
                tracker.fault = Some(error);
            }
        }
    }
}

/// Sends a run to its trackers again and again, in the background.
pub struct Tracking {
    stop: mpsc::Sender<()>,
    results: oneshot::Receiver<Vec<Result<usize>>>,
}

impl Tracking {
    /// With `stops_at_end`, the pass that finds the run ended is the last.
    pub fn start(destinations: &[Destination], python: &Path, read: ReadRun, stops_at_end: bool) -> Self {
        let tracker = |destination: &Destination| Tracker {
            destination: destination.clone(),
            process: None,
            sent: BTreeMap::new(),
            fault: None,
        };
        let trackers = destinations.iter().map(tracker).collect();
        let (stop, stop_receiver) = mpsc::channel();
        let (result_sender, results) = oneshot::channel();
        let job = Job { python: python.to_owned(), runtime: Handle::current(), stop: stop_receiver, stops_at_end };
        std::thread::spawn(move || result_sender.send(job.run(trackers, read)).ok());
        Self { stop, results }
    }

    /// Waits for the last pass, and gives the count of trials that each tracker has, or why it lacks some. With
    /// `at_once`, the next pass is the last.
    pub async fn finish(self, at_once: bool) -> Vec<Result<usize>> {
        let _open = Some(self.stop).filter(|_| !at_once);
        self.results.await.unwrap_or_else(|_| vec![Err(Error::failure("the trackers' thread has stopped"))])
    }
}
