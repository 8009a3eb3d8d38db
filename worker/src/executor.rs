//! Runs one assignment at a time, on a compute thread.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rollgrid_algorithms::{Outcome, Registry, Runner, Trial};
use rollgrid_blobs::{Inventory, NewCheckpoint};
use rollgrid_common::spec::{Files, Recipe};
use rollgrid_common::{Control, Error, Packet, Result};
use rollgrid_envs::{Env, NoEnv};
use rollgrid_nn::Kernels;

use crate::learners::Learners;
use crate::shelf::{Lane, Shelf};
use crate::task::{LiveTrial, SegmentOutput, SegmentSummary, Start, Task, TaskMonitor, TaskOutput, Work};

/// How many runners a thread keeps built.
const CACHE_CAPACITY: usize = 4;

/// The state of one compute thread, which is what it keeps built from one task to the next.
pub(crate) struct Executor {
    registry: Registry,
    kernels: Kernels,
    shelf: Arc<Shelf>,
    learners: Arc<Learners>,
    runners: LruCache<Recipe, Box<dyn Runner>>,
}

impl Executor {
    pub fn new(registry: Registry, kernels: Kernels, shelf: Arc<Shelf>, learners: Arc<Learners>) -> Self {
        Self { registry, kernels, shelf, learners, runners: LruCache::new() }
    }

    /// Runs a task to its end. A panic fails the task, and nothing else.
    pub fn execute(&mut self, task: Task, monitor: &TaskMonitor) -> Result<TaskOutput> {
        let result = Error::catch_panic(|| self.run(task, monitor));
        if result.is_err() {
            // A runner that was interrupted may have left its buffers in any state.
            self.runners.clear();
        }
        result
    }

    fn run(&mut self, task: Task, monitor: &TaskMonitor) -> Result<TaskOutput> {
        let Task { trial: id, recipe, files, work, span } = task;
        let _entered = span.enter();
        let shelf = self.shelf.clone();
        let borrow_env =
            |index| shelf.lend(&recipe, Lane { trial: id.clone(), index }, || self.registry.env(&recipe.spec, &files));
        match work {
            Work::LearnerJob { job, spaces } if recipe.spec.device().is_some() => {
                let mut runner = match self.learners.take(&id, &recipe) {
                    Some(runner) => runner,
                    None => self.registry.trainer(&recipe.spec, spaces.clone(), self.kernels)?.runner(),
                };
                let output = runner.run(&job, &NoEnv(spaces), &monitor.control)?;
                self.learners.keep(id, recipe, runner);
                Ok(TaskOutput::Job(output))
            }
            Work::LearnerJob { job, spaces } => self.run_job(&recipe, &job, &NoEnv(spaces), &monitor.control),
            Work::Job { job, index } => {
                let loan = borrow_env(index)?;
                self.run_job(&recipe, &job, loan.env(), &monitor.control)
            }
            Work::Segment { start, length, generation } => {
                let loan = borrow_env(0)?;
                // A first segment may be asked for the first state alone. Any other trains at least one iteration.
                let wants_only_first_state = matches!(start, Start::New) && length.is_zero();
                let (mut trial, inventory) = self.open_trial(start, &recipe, &files, loan.env())?;
                let length = Some(length).filter(|_| !wants_only_first_state);
                let summary = self.run_segment(&mut *trial, &recipe, length, loan.env(), monitor)?;
                if summary.outcome.is_some() {
                    shelf.release(|trial| *trial == id);
                }
                end_segment(trial, &inventory, generation, summary, recipe)
            }
        }
    }

    fn run_job(&mut self, recipe: &Recipe, job: &Packet, env: &dyn Env, control: &Control) -> Result<TaskOutput> {
        let build = || Ok(self.registry.trainer(&recipe.spec, env.spaces(), self.kernels)?.runner());
        self.runners.get_or_build(recipe, build)?.run(job, env, control).map(TaskOutput::Job)
    }

    /// Gives the trial that a segment begins with, and the blobs that the store has of it.
    fn open_trial(
        &self,
        start: Start,
        recipe: &Recipe,
        files: &Files,
        env: &dyn Env,
    ) -> Result<(Box<dyn Trial>, Inventory)> {
        let trainer = || self.registry.trainer(&recipe.spec, env.spaces(), self.kernels);
        Ok(match start {
            Start::New => (trainer()?.start(env, files)?, Inventory::default()),
            Start::Cold { checkpoint, inventory } => (trainer()?.resume(&checkpoint)?, inventory),
            Start::Warm(live) => (live.trial, live.inventory),
        })
    }

    /// Trains until an iteration ends after `length`, if there is one, and evaluates the trial if its training is over.
    fn run_segment(
        &self,
        trial: &mut dyn Trial,
        recipe: &Recipe,
        length: Option<Duration>,
        env: &dyn Env,
        monitor: &TaskMonitor,
    ) -> Result<SegmentSummary> {
        let mut summary = SegmentSummary::default();
        let began = Instant::now();
        let mut round_began = began;
        let mut is_checkpoint_due = length.is_none();
        while !is_checkpoint_due && trial.stop_reason().is_none() {
            let round = trial.round(env, &monitor.control)?;
            let now = Instant::now();
            summary.rounds += 1;
            *summary.seconds_by_parallelism.entry(round.parallelism as u32).or_default() +=
                (now - round_began).as_secs_f64();
            round_began = now;
            if round.ended_iteration {
                monitor.set_progress(trial.progress().clone());
                is_checkpoint_due = Some(now - began) >= length || monitor.control.is_wrapping_up();
            }
        }
        while !trial.get_ready_for_checkpoint() {
            trial.round(env, &monitor.control)?;
        }
        // An evaluation that may be slow, or fail, is left to the next segment, so that the training is stored first.
        if summary.rounds == 0 || !env.capacity().may_never_end {
            summary.outcome = Outcome::of(trial, recipe, env, self.kernels, &monitor.control)?;
        }
        summary.is_trained = trial.stop_reason().is_some();
        summary.progress = trial.progress().clone();
        Ok(summary)
    }
}

/// Makes checkpoint number `generation`. `previous` lists the blobs of the one before.
fn end_segment(
    trial: Box<dyn Trial>,
    previous: &Inventory,
    generation: u64,
    summary: SegmentSummary,
    recipe: Recipe,
) -> Result<TaskOutput> {
    let packet = trial.checkpoint()?;
    let checkpoint_bytes = packet.blobs().map(|blob| blob.bytes().len()).sum();
    let NewCheckpoint { pointer, inventory, new_blobs } = NewCheckpoint::new(&packet, previous, generation);
    let live = summary.outcome.is_none().then_some(LiveTrial { trial, inventory, checkpoint_bytes });
    Ok(TaskOutput::Segment(Box::new(SegmentOutput { pointer, new_blobs, generation, summary, recipe, live })))
}

/// Keeps the few values that were used last.
struct LruCache<K, V> {
    /// The latest comes first.
    entries: VecDeque<CacheEntry<K, V>>,
}

struct CacheEntry<K, V> {
    key: K,
    value: V,
}

impl<K: PartialEq + Clone, V> LruCache<K, V> {
    fn new() -> Self {
        Self { entries: VecDeque::new() }
    }

    fn get_or_build(&mut self, key: &K, build: impl FnOnce() -> Result<V>) -> Result<&mut V> {
        let position = self.entries.iter().position(|entry| entry.key == *key);
        let entry = match position.and_then(|index| self.entries.remove(index)) {
            Some(entry) => entry,
            None => CacheEntry { key: key.clone(), value: build()? },
        };
        self.entries.truncate(CACHE_CAPACITY - 1);
        self.entries.push_front(entry);
        Ok(&mut self.entries[0].value)
    }

    fn clear(&mut self) {
        self.entries.clear();
    }
}
