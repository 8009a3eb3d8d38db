//! All that surrounds the scheduler in one seeded schedule, and the checks on what it does.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rollgrid_common::spec::{Device, Placement};
use rollgrid_common::{AttemptId, Purpose, Stream, TrialId, WorkerId};
use rollgrid_coordinator::scheduler::{
    Action, Event, Fault, Next, Profile, Report, Scheduler, TrialOptions, Work, WorkerClass,
};

use crate::hash_chain::{HashChain, ITERATIONS, JOBS_PER_ITERATION, ROLLOUTS, ROUNDS_PER_ITERATION, run_job};

const LEASE: Duration = Duration::from_secs(10);
const JOB_LENGTH: Duration = Duration::from_millis(150);
/// This is fewer than the losses at which a job is taken to be their cause.
const MAX_FAULTS: usize = 9;

/// Something that happens in the world at a set time.
enum WorldEvent {
    /// The scheduler gets an event, unless the leader has changed since `term`.
    Deliver {
        term: u64,
        event: Event<u64, HashChain>,
    },
    Heartbeat(WorkerId),
    Connect {
        machine: usize,
    },
    /// A write reaches the store, which refuses it unless its term is the present one.
    Write {
        term: u64,
        trial: TrialId,
        checkpoint: HashChain,
    },
    Elect,
    Fault,
}

/// A machine that connects as a new worker whenever it has lost its connection.
#[derive(Clone, Copy)]
struct Machine {
    slots: usize,
    class: WorkerClass,
}

/// A worker's connection.
struct Connection {
    machine: usize,
    /// If this is set, everything that the worker sends is lost, though nobody has noticed yet.
    is_partitioned: bool,
    /// The scheduler must still count each of these attempts as holding a slot.
    attempts: BTreeSet<AttemptId>,
}

/// A simulated cluster with its trials.
pub struct World {
    random: Stream,
    now: Duration,
    /// The events to come, by their time and then by the order in which they were added.
    events: BTreeMap<(Duration, u64), WorldEvent>,
    events_added: u64,
    machines: Vec<Machine>,
    connections: BTreeMap<WorkerId, Connection>,
    trials: BTreeMap<TrialId, TrialOptions>,
    store: BTreeMap<TrialId, HashChain>,
    /// The store refuses every write until this time, and the leader keeps trying.
    outage_until: Duration,
    /// Each of the next writes, this many, is lost with the worker that was making it.
    writes_to_lose: u32,
    /// Each of the next reads, this many, finds a blob missing.
    reads_to_miss: u32,
    /// These checkpoints are on their way to the store.
    saving: BTreeMap<TrialId, HashChain>,
    /// Each live trial's next stint begins here, if it has a checkpoint.
    latest: BTreeMap<TrialId, HashChain>,
    /// The leader is advancing these trials.
    advancing: BTreeSet<TrialId>,
    /// How many leaders have crashed.
    term: u64,
    leader: Option<Scheduler<u64, HashChain>>,
    /// The leader has these spread trials in memory.
    spread: BTreeMap<TrialId, HashChain>,
    /// The leader has yet to retire these trials.
    live: BTreeSet<TrialId>,
}

/// Makes a few plain machines, of which some run code, and one with a device.
fn random_machines(random: &mut Stream) -> Vec<Machine> {
    let mut machines = Vec::new();
    for index in 0..1 + random.index(5) {
        let class = WorkerClass { device: None, runs_code: index == 0 || random.chance(0.5) };
        machines.push(Machine { slots: 1 + random.index(3), class });
    }
    let class = WorkerClass { device: Some(Device::Cuda), runs_code: random.chance(0.5) };
    machines.push(Machine { slots: 1, class });
    machines
}

/// Makes a few runs of a few trials each.
fn random_trials(random: &mut Stream) -> BTreeMap<TrialId, TrialOptions> {
    let mut trials = BTreeMap::new();
    for run in 0..1 + random.index(3) {
        let placement = [Placement::Auto, Placement::Packed, Placement::Spread][random.index(3)];
        let device = random.chance(0.2).then_some(Device::Cuda);
        let checkpoint_interval = Duration::from_millis(random.index(3000) as u64);
        let priority = random.index(2) as i32;
        let ships_code = random.chance(0.2);
        let replays_when_moved = ships_code || random.chance(0.2);
        let options = TrialOptions { placement, priority, device, checkpoint_interval, ships_code, replays_when_moved };
        for index in 0..1 + random.index(5) as u32 {
            trials.insert(TrialId { run: run.to_string().into(), index }, options);
        }
    }
    trials
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = Stream::new(seed, Purpose::Action, 0, 0);
        let machines = random_machines(&mut random);
        let trials = random_trials(&mut random);
        let mut world = Self {
            random,
            now: Duration::ZERO,
            events: BTreeMap::new(),
            events_added: 0,
            machines,
            connections: BTreeMap::new(),
            trials,
            store: BTreeMap::new(),
            outage_until: Duration::ZERO,
            writes_to_lose: 0,
            reads_to_miss: 0,
            saving: BTreeMap::new(),
            latest: BTreeMap::new(),
            advancing: BTreeSet::new(),
            term: 0,
            leader: None,
            spread: BTreeMap::new(),
            live: BTreeSet::new(),
        };
        world.after(Duration::ZERO, WorldEvent::Elect);
        for machine in 0..world.machines.len() {
            world.within(1.0, WorldEvent::Connect { machine });
        }
        for _ in 0..world.random.index(MAX_FAULTS + 1) {
            world.within(20.0, WorldEvent::Fault);
        }
        world
    }

    /// Runs until no trial is left, and checks that each has ended as an undisturbed one would.
    pub fn run(&mut self) {
        while self.leader.is_none() || !self.live.is_empty() {
            let ((time, _), event) = self.events.pop_first().unwrap();
            assert!(time < Duration::from_secs(3600), "stuck: {:?}", self.live);
            self.now = time;
            self.process(event);
        }
        for trial in self.trials.keys() {
            let expected = HashChain::new(trial).train(ITERATIONS);
            assert_eq!(self.store.get(trial), Some(&expected), "{trial} was lost or changed");
        }
    }

    fn after(&mut self, delay: Duration, event: WorldEvent) {
        self.events_added += 1;
        self.events.insert((self.now + delay, self.events_added), event);
    }

    /// Adds an event at a random time within the next `seconds`.
    fn within(&mut self, seconds: f64, event: WorldEvent) {
        let delay = Duration::from_secs_f64(self.random.uniform(0.0, seconds));
        self.after(delay, event);
    }

    /// Addresses an event to the present leader.
    fn for_leader(&self, event: Event<u64, HashChain>) -> WorldEvent {
        WorldEvent::Deliver { term: self.term, event }
    }

    /// Draws a bound on a latency, in seconds. Most things take milliseconds, and some take longer than a lease.
    fn max_latency(&mut self) -> f64 {
        if self.random.chance(0.01) { 15.0 } else { 0.02 }
    }

    fn process(&mut self, event: WorldEvent) {
        match event {
            WorldEvent::Deliver { term, .. } | WorldEvent::Write { term, .. } if term != self.term => {}
            WorldEvent::Deliver { event, .. } => self.deliver(event),
            WorldEvent::Heartbeat(worker) => {
                if self.connections.get(&worker).is_some_and(|connection| !connection.is_partitioned) {
                    self.deliver(Event::Heartbeat { worker });
                    self.after(Duration::from_secs(2), WorldEvent::Heartbeat(worker));
                }
            }
            WorldEvent::Connect { .. } if self.leader.is_none() => self.within(2.0, event),
            WorldEvent::Connect { machine } => self.connect(machine),
            WorldEvent::Write { .. } if self.now < self.outage_until => self.within(2.0, event),
            WorldEvent::Write { trial, .. } if self.writes_to_lose > 0 => {
                self.writes_to_lose -= 1;
                self.deliver(Event::Saved { trial, is_stored: false });
            }
            WorldEvent::Write { trial, checkpoint, .. } => {
                if let Some(before) = self.store.insert(trial.clone(), checkpoint) {
                    assert!(!before.is_evaluated && before.rounds <= checkpoint.rounds, "{trial} was doubled");
                }
                self.within(0.02, self.for_leader(Event::Saved { trial, is_stored: true }));
            }
            WorldEvent::Elect => {
                self.leader = Some(Scheduler::new(LEASE));
                for trial in self.trials.clone().into_keys() {
                    self.enqueue(trial);
                }
                self.deliver(Event::Tick);
            }
            WorldEvent::Fault => self.inject_fault(),
        }
    }

    fn connect(&mut self, machine: usize) {
        let worker = WorkerId(self.events_added);
        let Machine { slots, class } = self.machines[machine];
        self.after(Duration::ZERO, WorldEvent::Heartbeat(worker));
        self.connections.insert(worker, Connection { machine, is_partitioned: false, attempts: BTreeSet::new() });
        self.deliver(Event::Joined { worker, slots, class });
    }

    fn disconnect(&mut self, worker: WorkerId) {
        let connection = self.connections.remove(&worker).expect("only a connected worker is disconnected");
        self.within(5.0, WorldEvent::Connect { machine: connection.machine });
    }

    /// Gives the scheduler a trial, from its stored checkpoint, unless it has finished.
    fn enqueue(&mut self, trial: TrialId) {
        let stored = self.store.get(&trial);
        if stored.is_some_and(|checkpoint| checkpoint.is_evaluated) {
            return;
        }
        let steps = stored.map(|checkpoint| checkpoint.rounds);
        self.latest.extend(stored.map(|&checkpoint| (trial.clone(), checkpoint)));
        self.live.insert(trial.clone());
        self.deliver(Event::Enqueued { options: self.trials[&trial], steps, trial });
    }

    /// Makes a worker crash, be partitioned or drain, or suspends a run, or makes the store fail or the leader crash.
    fn inject_fault(&mut self) {
        let chosen = self.random.index(self.connections.len().max(1));
        let Some(&worker) = self.connections.keys().nth(chosen) else { return };
        match self.random.index(8) {
            0 => {
                self.disconnect(worker);
                self.deliver(Event::Left { worker });
            }
            1 => self.connections.get_mut(&worker).unwrap().is_partitioned = true,
            2 => self.deliver(Event::Draining { worker }),
            3 => {
                let chosen = self.random.index(self.trials.len());
                let run = self.trials.keys().nth(chosen).unwrap().run.clone();
                self.deliver(Event::Suspended { run });
            }
            4 => self.outage_until = self.now + Duration::from_secs(self.random.index(40) as u64),
            5 => self.writes_to_lose += 3,
            6 => self.reads_to_miss += 3,
            _ => self.crash_leader(),
        }
    }

    fn crash_leader(&mut self) {
        self.leader = None;
        self.term += 1;
        self.spread.clear();
        self.saving.clear();
        self.latest.clear();
        self.advancing.clear();
        self.live.clear();
        let workers: Vec<WorkerId> = self.connections.keys().copied().collect();
        for worker in workers {
            self.disconnect(worker);
        }
        self.within(8.0, WorldEvent::Elect);
    }

    /// Gives the scheduler an event. Reports of connections that have ended are delivered too, and must do no harm.
    fn deliver(&mut self, event: Event<u64, HashChain>) {
        match &event {
            Event::Tick => self.after(Duration::from_millis(250), self.for_leader(Event::Tick)),
            Event::Saved { trial, .. } => drop(self.saving.remove(trial)),
            Event::Advanced { trial, .. } => drop(self.advancing.remove(trial)),
            Event::Reported { worker, attempt, .. } => {
                if let Some(connection) = self.connections.get_mut(worker) {
                    if connection.is_partitioned {
                        return;
                    }
                    connection.attempts.remove(attempt);
                }
            }
            _ => {}
        }
        let mut retired = Vec::new();
        for action in self.leader.as_mut().unwrap().handle(event, self.now) {
            retired.extend(self.carry_out(action));
        }
        // A suspended run is submitted again as soon as its trials have stopped, and an interrupted trial goes on.
        for trial in retired {
            self.enqueue(trial);
        }
    }

    /// Carries out an action, and returns the trial if the action retires one.
    fn carry_out(&mut self, action: Action<u64, HashChain>) -> Option<TrialId> {
        let max_latency = self.max_latency();
        match action {
            Action::Assign { worker, attempt, trial, work } => self.assign(worker, attempt, &trial, work),
            // These are only hints, which a worker may be too late to follow.
            Action::Abort { .. } | Action::WrapUp { .. } | Action::Release { .. } => {}
            Action::Disconnect { worker } | Action::Dismiss { worker } => self.disconnect(worker),
            Action::Advance { trial, outputs, wrap_up, .. } => {
                assert!(self.advancing.insert(trial.clone()), "{trial} is advanced twice at once");
                let is_unreadable = outputs.is_none() && self.misses_read();
                let next =
                    if is_unreadable { Err(Fault::Interrupted) } else { Ok(self.advance(&trial, outputs, wrap_up)) };
                self.within(max_latency, self.for_leader(Event::Advanced { trial, next }));
            }
            Action::Save { trial, checkpoint, .. } => {
                assert!(self.saving.insert(trial.clone(), checkpoint).is_none(), "{trial} is saved twice at once");
                self.latest.insert(trial.clone(), checkpoint);
                self.within(max_latency, WorldEvent::Write { term: self.term, trial, checkpoint });
            }
            Action::Retire { trial, fault } => {
                assert!(!matches!(fault, Some(Fault::Failed(_))), "{trial} failed: {fault:?}");
                let is_busy = self.saving.contains_key(&trial) || self.advancing.contains(&trial);
                assert!(!is_busy, "{trial} was retired with an action outstanding");
                self.latest.remove(&trial);
                let was_live = self.live.remove(&trial);
                assert!(was_live, "{trial} was retired twice");
                return Some(trial);
            }
        }
        None
    }

    fn misses_read(&mut self) -> bool {
        let is_missed = self.reads_to_miss > 0;
        self.reads_to_miss -= u32::from(is_missed);
        is_missed
    }

    fn advance(&mut self, trial: &TrialId, outputs: Option<Vec<u64>>, wrap_up: bool) -> Next<u64, HashChain> {
        let mut chain = if outputs.is_some() { self.spread[trial] } else { self.latest[trial] };
        if let Some(outputs) = outputs {
            chain.tell(&outputs);
        }
        self.spread.insert(trial.clone(), chain);
        if chain.is_trained() || (wrap_up && !chain.is_learning()) {
            Next::Checkpoint(chain.into_stint_result())
        } else {
            Next::Jobs {
                jobs: chain.ask(),
                learner_jobs: chain.is_learning().into(),
                max_parallelism: ROLLOUTS as usize,
            }
        }
    }

    /// Checks that the worker can take the attempt, runs it, and has it reported later, sometimes twice.
    fn assign(&mut self, worker: WorkerId, attempt: AttemptId, trial: &TrialId, work: Work<u64>) {
        let connection = self.connections.get_mut(&worker).expect("work goes to a connected worker");
        let machine = self.machines[connection.machine];
        let is_new = connection.attempts.insert(attempt);
        assert!(is_new && connection.attempts.len() <= machine.slots, "{worker:?} is overbooked");
        let needs_env = !matches!(work, Work::Job { is_learning: true, .. });
        assert!(machine.class.runs_code || !(needs_env && self.trials[trial].ships_code), "{worker:?} runs no code");
        if matches!(work, Work::Segment(_)) && self.misses_read() {
            self.after(Duration::ZERO, self.for_leader(Event::Interrupted { trial: trial.clone() }));
        }
        let duration;
        let report = match work {
            Work::Job { job, .. } => {
                let needed = self.trials[trial].device.filter(|_| self.spread[trial].is_learning());
                assert!(needed.is_none() || needed == machine.class.device, "{worker:?} lacks the device");
                duration = JOB_LENGTH;
                Report::Output(run_job(job))
            }
            Work::Segment(length) => {
                let start = self.latest.get(trial).copied();
                let iteration_length = JOBS_PER_ITERATION * JOB_LENGTH;
                let min_iterations = u64::from(start.is_some());
                let iterations = (length.div_duration_f64(iteration_length).ceil() as u64).max(min_iterations);
                duration = iterations as u32 * iteration_length;
                let result = start.unwrap_or(HashChain::new(trial)).train(iterations).into_stint_result();
                let seconds_by_parallelism = [(ROLLOUTS as u32, length.as_secs_f64())].into();
                let profile = Profile { rounds: ROUNDS_PER_ITERATION * iterations, seconds_by_parallelism };
                Report::Segment { result, profile }
            }
        };
        let deliveries = if self.random.chance(0.05) { 2 } else { 1 };
        for _ in 0..deliveries {
            let max_latency = self.max_latency();
            let latency = Duration::from_secs_f64(self.random.uniform(0.0, max_latency));
            let reported = Event::Reported { worker, attempt, report: Ok(report.clone()) };
            self.after(duration + latency, self.for_leader(reported));
        }
    }
}
