//! Runs one assignment at a time, on a compute thread.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rollgrid_algorithms::{Outcome, Progress, Registry, Runner};
use rollgrid_common::spec::{Component, Files, Recipe, WARM_START};
use rollgrid_common::{BlobId, Control, Error, Packet, Result};
use rollgrid_envs::Env;
use rollgrid_nn::Kernels;

/// How many environments and runners a thread keeps built.
const CACHED: usize = 4;

pub(crate) struct Task {
    pub recipe: Recipe,
    pub files: Files,
    /// A job, or the checkpoint that a segment starts from.
    pub input: Option<Packet>,
    /// Present if this is a segment.
    pub length: Option<Duration>,
    /// It ends when the task is dropped.
    pub span: tracing::Span,
}

/// What a task and its watcher share.
#[derive(Default)]
pub(crate) struct Gauge {
    pub control: Control,
    progress: Mutex<Option<Progress>>,
}

impl Gauge {
    /// A segment's progress, if it has made any since the last call.
    pub fn take_progress(&self) -> Option<Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

pub(crate) struct Done {
    pub result: Packet,
    pub segment: Option<Segment>,
}

#[derive(Default)]
pub(crate) struct Segment {
    pub progress: Progress,
    pub rounds: u64,
    pub seconds_by_width: BTreeMap<u32, f64>,
    pub outcome: Option<Outcome>,
}

/// All that an environment is built from: its settings, its files, and `stall_seconds`.
type EnvKey = (Component, BTreeMap<String, BlobId>, f64);

pub(crate) struct Executor {
    registry: Registry,
    kernels: Kernels,
    envs: Recent<EnvKey, Arc<dyn Env>>,
    runners: Recent<Recipe, Box<dyn Runner>>,
}

impl Executor {
    pub fn new(registry: Registry, kernels: Kernels) -> Self {
        Self { registry, kernels, envs: Recent(VecDeque::new()), runners: Recent(VecDeque::new()) }
    }

    /// A panic fails the task, and nothing else.
    pub fn execute(&mut self, task: Task, gauge: &Gauge) -> Result<Done> {
        Error::catch_panic(|| task.span.in_scope(|| self.try_execute(&task, gauge)))
            .inspect_err(|_| self.runners.0.clear())
    }

    fn try_execute(&mut self, task: &Task, gauge: &Gauge) -> Result<Done> {
        let (recipe, spec) = (&task.recipe, &task.recipe.spec);
        let env = self
            .envs
            .get(&(spec.env.clone(), recipe.inputs.clone(), spec.stall_seconds), || {
                self.registry.env(spec, &task.files)
            })?
            .clone();
        let trainer = || self.registry.trainer(spec, env.spaces(), self.kernels);
        let Some(length) = task.length else {
            let job = task.input.as_ref().ok_or_else(|| Error::failure("a job came without its input"))?;
            let runner = self.runners.get(recipe, || Ok(trainer()?.runner()))?;
            return Ok(Done { result: runner.run(job, &*env, &gauge.control)?, segment: None });
        };
        let mut trial = match &task.input {
            Some(checkpoint) => trainer()?.resume(checkpoint)?,
            None => trainer()?.start(&*env, task.files.blobs().get(WARM_START))?,
        };
        let (mut segment, began) = (Segment::default(), Instant::now());
        // A first segment may be asked for the first state alone. Any other trains at least one iteration.
        let (mut due, mut clock) = (task.input.is_none() && length.is_zero(), began);
        while !due && trial.stop_reason().is_none() {
            let (round, now) = (trial.round(&*env, &gauge.control)?, Instant::now());
            segment.rounds += 1;
            *segment.seconds_by_width.entry(round.width as u32).or_default() += (now - clock).as_secs_f64();
            clock = now;
            if round.ended_iteration {
                *gauge.progress.lock().unwrap_or_else(PoisonError::into_inner) = Some(trial.progress().clone());
                due = now - began >= length || gauge.control.is_wrapping_up();
            }
        }
        segment.outcome = Outcome::of(&*trial, recipe, &*env, self.kernels, &gauge.control)?;
        segment.progress = trial.progress().clone();
        Ok(Done { result: trial.checkpoint()?, segment: Some(segment) })
    }
}

/// The values last used, the latest first.
struct Recent<K, V>(VecDeque<(K, V)>);

impl<K: PartialEq + Clone, V> Recent<K, V> {
    fn get(&mut self, key: &K, build: impl FnOnce() -> Result<V>) -> Result<&mut V> {
        let entry = match self.0.iter().position(|(known, _)| known == key).and_then(|index| self.0.remove(index)) {
            Some(entry) => entry,
            None => (key.clone(), build()?),
        };
        self.0.truncate(CACHED - 1);
        self.0.push_front(entry);
        Ok(&mut self.0[0].1)
    }
}
