//! All that a coordinator has in memory.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rollgrid_algorithms::{Progress, Trial};
use rollgrid_common::spec::{Device, Recipe};
use rollgrid_common::sweep::Point;
use rollgrid_common::{AttemptId, Error, Packet, Result, RunId, TrialId, WorkerId};
use tokio::sync::mpsc;

use crate::driver::Scheduler;
use crate::link::Order;
use crate::steering::Steering;
use crate::store::{StoredRun, TrialRecord};
use crate::trace::Trace;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
const SAMPLES: usize = 300;

pub(crate) struct State {
    pub scheduler: Scheduler,
    pub runs: BTreeMap<RunId, Run>,
    pub links: BTreeMap<WorkerId, Link>,
    pub workers_joined: u64,
    pub throughput: Throughput,
    /// Counts changes to trials, so that a watcher can be sent only those that it has not seen.
    pub revision: u64,
}

pub(crate) struct Run {
    pub stored: StoredRun,
    /// The stored one, for sharing.
    pub recipe: Arc<Recipe>,
    /// The trials that the scheduler has, or whose end is still being written.
    pub live: BTreeMap<u32, Live>,
    /// For each trial, that of its latest change.
    pub revisions: Vec<u64>,
    pub steering: Steering,
    pub warnings: Vec<String>,
}

#[derive(Default)]
pub(crate) struct Live {
    /// Present from its first stint on. A sweep has many trials that are only queued.
    pub begun: Option<Box<Begun>>,
}

pub(crate) struct Begun {
    /// Beyond its latest checkpoint.
    pub progress: Progress,
    pub recipe: Arc<TrialRecipe>,
    /// The trial itself, between the rounds of a spread stint.
    pub spread: Option<Box<dyn Trial>>,
    pub trace: Option<Trace>,
}

/// It is built when first needed, which is never under the lock.
pub(crate) struct TrialRecipe {
    parts: (Arc<Recipe>, Point, u64, usize),
    built: OnceLock<Result<Recipe>>,
}

pub(crate) struct Link {
    pub name: String,
    pub slots: u32,
    pub device: Option<Device>,
    pub orders: mpsc::UnboundedSender<Order>,
    /// The trial of each unreported attempt, and the job if it is not a segment.
    pub attempts: BTreeMap<AttemptId, (TrialId, Option<Packet>)>,
}

/// The steps of all trials so far, and what they stood at lately.
#[derive(Default)]
pub(crate) struct Throughput {
    steps: u64,
    samples: VecDeque<(Duration, u64)>,
}

impl Throughput {
    pub fn sample(&mut self, now: Duration) {
        if self.samples.back().is_none_or(|&(then, _)| now >= then + SAMPLE_INTERVAL) {
            self.samples.push_back((now, self.steps));
            self.samples.drain(..self.samples.len().saturating_sub(SAMPLES));
        }
    }

    /// How many seconds ago, and the steps a second then. The latest is last.
    pub fn rates(&self) -> impl DoubleEndedIterator<Item = (f64, f64)> {
        (1..self.samples.len()).map(|index| {
            let ((before, fewer), (then, more)) = (self.samples[index - 1], self.samples[index]);
            let ago = self.samples[self.samples.len() - 1].0 - then;
            (ago.as_secs_f64(), (more - fewer) as f64 / (then - before).as_secs_f64())
        })
    }
}

impl TrialRecipe {
    pub fn get(&self) -> Result<&Recipe> {
        let (run, point, seed, stage) = &self.parts;
        self.built.get_or_init(|| run.for_trial(point, *seed, *stage)).as_ref().map_err(Error::clone)
    }
}

impl Run {
    pub fn new(stored: StoredRun, warnings: Vec<String>, revision: u64) -> Self {
        let (recipe, steering) = (Arc::new(stored.record.recipe.clone()), Steering::new(&stored));
        Self {
            revisions: vec![revision; stored.trials.len()],
            stored,
            recipe,
            live: BTreeMap::new(),
            steering,
            warnings,
        }
    }
}

impl State {
    pub fn new(scheduler: Scheduler) -> Self {
        let (runs, links, throughput) = Default::default();
        Self { scheduler, runs, links, workers_joined: 0, throughput, revision: 0 }
    }

    pub fn next_revision(&mut self) -> u64 {
        self.revision += 1;
        self.revision
    }

    /// For a reader that has let go of the lock since it found the run.
    pub fn run(&self, id: &RunId) -> Result<&Run> {
        self.runs.get(id).ok_or_else(|| deleted(id))
    }

    pub fn trial(&self, trial: &TrialId) -> Result<&TrialRecord> {
        self.run(&trial.run)?.stored.trials.get(trial.index as usize).ok_or_else(|| deleted(&trial.run))
    }

    /// The trial's run, for a change to that trial. The scheduler names no trial of a run that has ended.
    pub fn touch(&mut self, trial: &TrialId) -> &mut Run {
        let revision = self.next_revision();
        let run = self.runs.get_mut(&trial.run).expect("a scheduled run exists");
        run.revisions[trial.index as usize] = revision;
        run
    }

    pub fn record(&mut self, trial: &TrialId) -> &mut TrialRecord {
        &mut self.touch(trial).stored.trials[trial.index as usize]
    }

    pub fn begun(&mut self, trial: &TrialId) -> Option<&mut Begun> {
        self.touch(trial).live.get_mut(&trial.index)?.begun.as_deref_mut()
    }

    /// Marks the trial as running, and starts its stint's trace if that has not been done.
    pub fn begin(&mut self, trial: &TrialId, is_spread: bool) -> Option<&mut Begun> {
        let Run { stored, live, recipe, .. } = self.touch(trial);
        let record = &stored.trials[trial.index as usize];
        let saved = record.latest().map(|latest| latest.progress.clone()).unwrap_or_default();
        let steps = saved.steps;
        let begun = live.get_mut(&trial.index)?.begun.get_or_insert_with(|| {
            let parts = (recipe.clone(), record.member.point().clone(), record.seed, record.member.stage());
            let recipe = Arc::new(TrialRecipe { parts, built: OnceLock::new() });
            Box::new(Begun { progress: saved, recipe, spread: None, trace: None })
        });
        begun.trace.get_or_insert_with(|| Trace::begin(trial, steps, is_spread));
        Some(begun)
    }

    pub fn progressed(&mut self, trial: &TrialId, progress: Progress) {
        let steps = progress.steps;
        let before = self.begun(trial).map_or(steps, |begun| std::mem::replace(&mut begun.progress, progress).steps);
        self.throughput.steps += steps.saturating_sub(before);
    }

    pub fn order(&self, worker: WorkerId, order: Order) {
        // A link that has closed is about to report that its worker left.
        self.links.get(&worker).map(|link| link.orders.send(order));
    }
}

fn deleted(run: &RunId) -> Error {
    Error::input(format!("the run {run} has been deleted")).help("`rollgrid status` lists the runs")
}
