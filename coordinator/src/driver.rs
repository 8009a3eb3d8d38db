//! Carries out the scheduler's actions, and feeds their results back as events.
//!
//! One lock guards all that is in memory. It is never held across I/O or arithmetic: those run as tasks.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rollgrid_algorithms::{Asked, Head, Outcome, Progress, Registry, Trial};
use rollgrid_common::spec::Recipe;
use rollgrid_common::{AttemptId, Blob, BlobId, Error, Packet, Result, RunId, TrialId, WorkerId};
use rollgrid_nn::Kernels;
use tokio::sync::{mpsc, watch};
use tracing::{Instrument, Span};

use crate::link::{Assignment, Order};
use crate::metrics::Counters;
use crate::scheduler::{self, Action, Next, Reached, Stage, Work};
use crate::store::{Checkpoint, Store, StoredRun, TrialRecord};
use crate::trace::Trace;

const TICK: Duration = Duration::from_millis(250);

pub(crate) type Scheduler = scheduler::Scheduler<Packet, Unsaved>;
pub(crate) type Event = scheduler::Event<Packet, Unsaved>;

/// A handle on a running coordinator.
#[derive(Clone)]
pub struct Coordinator(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub store: Store,
    pub registry: Registry,
    pub kernels: Kernels,
    /// Held while a request changes a run, so that such requests take turns.
    pub turn: tokio::sync::Mutex<()>,
    /// Touched whenever a run's status may have changed.
    pub changed: watch::Sender<()>,
    pub counters: Counters,
    began: Instant,
    state: Mutex<State>,
}

pub(crate) struct State {
    pub scheduler: Scheduler,
    pub runs: BTreeMap<RunId, Run>,
    pub links: BTreeMap<WorkerId, Link>,
    pub workers_joined: u64,
}

pub(crate) struct Run {
    pub stored: StoredRun,
    /// The trials that the scheduler has, or whose end is still being written.
    pub live: BTreeMap<u32, Live>,
    pub warnings: Vec<String>,
}

#[derive(Default)]
pub(crate) struct Live {
    /// Beyond its latest checkpoint; present from its first stint on.
    pub progress: Option<Progress>,
    /// The trial itself, between the rounds of a spread stint.
    spread: Option<Box<dyn Trial>>,
    trace: Option<Trace>,
}

pub(crate) struct Link {
    pub orders: mpsc::UnboundedSender<Order>,
    /// The trial of each unreported attempt, and the job if it is not a segment.
    pub attempts: BTreeMap<AttemptId, (TrialId, Option<Packet>)>,
}

/// A checkpoint on its way to the store.
pub(crate) struct Unsaved {
    pub blobs: Vec<BlobId>,
    /// At least those that the checkpoint before it lacks.
    pub fresh: Vec<Blob>,
    pub progress: Progress,
    pub outcome: Option<Outcome>,
}

impl State {
    pub fn live(&mut self, trial: &TrialId) -> Option<&mut Live> {
        self.runs.get_mut(&trial.run)?.live.get_mut(&trial.index)
    }

    /// The scheduler names only trials that exist, and runs are never removed.
    fn record(&mut self, trial: &TrialId) -> &mut TrialRecord {
        &mut self.runs.get_mut(&trial.run).expect("a scheduled run exists").stored.trials[trial.index as usize]
    }

    fn recipe(&self, trial: &TrialId) -> Recipe {
        self.runs[&trial.run].stored.record.recipe.clone()
    }

    /// Marks the trial as running, and starts its stint's trace if that has not been done.
    fn begin(&mut self, trial: &TrialId, is_spread: bool) -> Option<&mut Live> {
        let progress = self.record(trial).latest().map(|latest| latest.progress.clone()).unwrap_or_default();
        let live = self.live(trial)?;
        live.trace.get_or_insert_with(|| Trace::begin(trial, progress.steps, is_spread));
        live.progress.get_or_insert(progress);
        Some(live)
    }

    fn order(&self, worker: WorkerId, order: Order) {
        // A link that has closed is about to report that its worker left.
        self.links.get(&worker).map(|link| link.orders.send(order));
    }
}

impl Coordinator {
    /// Takes up every unfinished run in `store`.
    pub async fn open(store: Store, registry: Registry, kernels: Kernels) -> Result<Self> {
        let stored = store.runs().await?;
        let (runs, links) = Default::default();
        let state =
            Mutex::new(State { scheduler: Scheduler::new(rollgrid_proto::LEASE), runs, links, workers_joined: 0 });
        let (turn, changed, counters) = Default::default();
        let this =
            Self(Arc::new(Shared { store, registry, kernels, turn, changed, counters, began: Instant::now(), state }));
        for run in stored {
            this.schedule(run, false).await;
        }
        let alive = Arc::downgrade(&this.0);
        tokio::spawn(async move {
            while alive.upgrade().map(|shared| Self(shared).handle(Event::Tick)).is_some() {
                tokio::time::sleep(TICK).await;
            }
        });
        Ok(this)
    }

    pub fn store(&self) -> &Store {
        &self.0.store
    }

    /// Whether another coordinator may be leading by now. If so, this one is of no more use.
    pub fn is_deposed(&self) -> bool {
        self.0.store.tenure.has_ended()
    }

    pub async fn deposed(&self) {
        self.0.store.tenure.ended().await;
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn handle(&self, event: Event) {
        self.apply(&mut self.state(), event);
    }

    pub(crate) fn apply(&self, state: &mut State, event: Event) {
        if self.is_deposed() {
            return;
        }
        for action in state.scheduler.handle(event, self.0.began.elapsed()) {
            match action {
                Action::Assign { worker, attempt, trial, work } => self.assign(state, worker, attempt, trial, work),
                Action::Abort { worker, attempt } => state.order(worker, Order::Abort(attempt)),
                Action::WrapUp { worker, attempt } => state.order(worker, Order::WrapUp(attempt)),
                Action::Dismiss { worker } => {
                    state.links.remove(&worker);
                }
                Action::Advance { trial, outputs, width, wrap_up } => {
                    self.advance(state, trial, outputs, width, wrap_up)
                }
                Action::Save { trial, checkpoint, seconds } => {
                    let span = state
                        .live(&trial)
                        .and_then(|live| live.trace.take())
                        .map_or_else(Span::none, Trace::checkpoint);
                    tokio::spawn(
                        self.clone().save(state.record(&trial).clone(), trial, checkpoint, seconds).instrument(span),
                    );
                }
                Action::Retire { trial, failure } => {
                    tokio::spawn(self.clone().retire(state.record(&trial).clone(), trial, failure));
                }
            }
        }
    }

    fn assign(&self, state: &mut State, worker: WorkerId, attempt: AttemptId, trial: TrialId, work: Work<Packet>) {
        let is_segment = matches!(work, Work::Segment(_));
        let trace = state
            .begin(&trial, !is_segment)
            .and_then(|live| Some(live.trace.as_mut()?.context(is_segment)))
            .unwrap_or_default();
        let checkpoint = state.record(&trial).latest().map(|latest| latest.blobs.clone()).unwrap_or_default();
        let job = if let Work::Job(job) = &work { Some(job.clone()) } else { None };
        state.links.get_mut(&worker).map(|link| link.attempts.insert(attempt, (trial.clone(), job)));
        state.order(
            worker,
            Order::Assign(Box::new(Assignment {
                attempt,
                recipe: state.recipe(&trial),
                trial,
                checkpoint,
                work,
                trace,
            })),
        );
    }

    fn advance(&self, state: &mut State, id: TrialId, outputs: Option<Vec<Packet>>, width: usize, wrap_up: bool) {
        let this = self.clone();
        let Some(live) = state.begin(&id, true) else { return };
        if let Some((trial, outputs)) = live.spread.take().zip(outputs) {
            let span = live.trace.as_ref().map_or_else(Span::none, |trace| trace.aggregate(outputs.len()));
            tokio::task::spawn_blocking(move || {
                span.in_scope(|| this.step(id, || Ok(trial), Some(outputs), width, wrap_up))
            });
            return;
        }
        let (recipe, latest) = (state.recipe(&id), state.record(&id).latest().cloned());
        tokio::spawn(async move {
            let latest = latest.ok_or_else(|| Error::failure("a spread trial has no checkpoint to start from"));
            let checkpoint = async { this.0.store.load(&id, &latest?).await.map_err(unreadable) }.await;
            tokio::task::spawn_blocking(move || {
                let resume = || {
                    let checkpoint = checkpoint?;
                    this.0
                        .registry
                        .trainer(&recipe.spec, Head::of(&checkpoint)?.spaces, this.0.kernels)?
                        .resume(&checkpoint)
                };
                this.step(id, resume, None, width, wrap_up);
            });
        });
    }

    /// The arithmetic of [`Action::Advance`].
    fn step(
        &self,
        id: TrialId,
        trial: impl FnOnce() -> Result<Box<dyn Trial>>,
        outputs: Option<Vec<Packet>>,
        width: usize,
        wrap_up: bool,
    ) {
        let stepped = Error::catch_panic(|| {
            let mut trial = trial()?;
            let ended_iteration = outputs.map(|outputs| trial.tell(&outputs)).transpose()?;
            let progress = trial.progress().clone();
            let is_trained = trial.stop_reason().is_some();
            let is_due = is_trained || (wrap_up && ended_iteration == Some(true));
            if !is_due {
                let Asked { jobs, is_learning } = trial.ask(width)?;
                return Ok((Next::Jobs { jobs, is_learning }, progress, Some(trial)));
            }
            let fresh: Vec<Blob> = trial.checkpoint()?.blobs().cloned().collect();
            let checkpoint = Unsaved {
                blobs: fresh.iter().map(Blob::id).collect(),
                fresh,
                progress: progress.clone(),
                outcome: None,
            };
            let stage = if is_trained { Stage::Trained } else { Stage::Training };
            let reached = Reached { checkpoint, steps: progress.steps, stage };
            Ok((Next::Checkpoint(reached), progress, None))
        });
        let mut state = self.state();
        let next = stepped.map_err(|error| error.to_string()).map(|(next, progress, trial)| {
            if let Some(live) = state.live(&id) {
                let has_iterated =
                    live.progress.as_ref().is_some_and(|before| before.iterations != progress.iterations);
                live.trace.iter_mut().filter(|_| has_iterated).for_each(Trace::end_iteration);
                (live.progress, live.spread) = (Some(progress), trial);
            }
            next
        });
        self.apply(&mut state, Event::Advanced { trial: id, next });
        self.0.changed.send_replace(());
    }

    async fn save(self, record: TrialRecord, trial: TrialId, unsaved: Unsaved, seconds: f64) {
        let Unsaved { blobs, fresh, progress, outcome } = unsaved;
        let train_seconds = record.latest().map_or(0.0, |latest| latest.train_seconds) + seconds;
        let checkpoint = Checkpoint { blobs, progress: progress.clone(), train_seconds, outcome };
        let steps = progress.steps.saturating_sub(record.latest().map_or(0, |latest| latest.progress.steps));
        let saved = self.0.store.save(&trial, record, checkpoint, &fresh).await;
        if saved.is_ok() {
            self.0.counters.steps.inc_by(steps);
            self.0.counters.checkpoints.inc();
        }
        let mut state = self.state();
        let result = saved.map(|record| *state.record(&trial) = record).map_err(|error| error.to_string());
        state.live(&trial).map(|live| live.progress.replace(progress));
        self.apply(&mut state, Event::Saved { trial, result });
        self.0.changed.send_replace(());
    }

    async fn retire(self, mut record: TrialRecord, trial: TrialId, failure: Option<String>) {
        if let Some(cause) = failure.filter(|_| !self.is_deposed()) {
            tracing::warn!("trial {trial} failed: {cause}");
            record.failure = Some(cause);
            // Unrecorded, the failure is forgotten at a restart, and the trial is simply tried again.
            if let Err(error) = self.0.store.put_records(vec![record.encode(&trial)]).await {
                tracing::warn!("{error}");
            }
        } else if record.outcome().is_some() {
            tracing::info!("trial {trial} succeeded");
        }
        let mut state = self.state();
        *state.record(&trial) = record;
        state.runs.get_mut(&trial.run).map(|run| run.live.remove(&trial.index));
        self.0.changed.send_replace(());
    }
}

/// The error for a blob that was damaged while its run went on.
pub(crate) fn unreadable(error: Error) -> Error {
    error.context("cannot read a stored blob").help("run or submit the spec again, which goes on from what is whole")
}
