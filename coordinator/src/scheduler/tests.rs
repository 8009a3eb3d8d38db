//! The scheduler on a virtual clock. A job is a number, and so is a checkpoint.

use std::time::Duration;

use rollgrid_common::spec::{Device, Placement};
use rollgrid_common::{AttemptId, TrialId, WorkerId};

use super::messages::{
    Action, Event, Fault, Next, Profile, Report, StintResult, TrainingStatus, TrialOptions, WorkerClass,
};
use super::state_machine::{MAX_LOSSES, Scheduler};

type Actions = Vec<Action<u32, u32>>;

/// A scheduler with its clock. Each method sends it an event and returns the actions, other than releases.
struct Harness {
    scheduler: Scheduler<u32, u32>,
    now: Duration,
}

/// What a test needs of an [`Action::Assign`] in order to answer it.
struct Assignment {
    worker: WorkerId,
    attempt: AttemptId,
    trial: TrialId,
}

fn trial(run: &str, index: u32) -> TrialId {
    TrialId { run: run.into(), index }
}

fn options(placement: Placement) -> TrialOptions {
    TrialOptions {
        placement,
        priority: 0,
        device: None,
        checkpoint_interval: Duration::from_secs(4),
        ships_code: false,
        replays_when_moved: false,
    }
}

fn with_device(device: Device) -> WorkerClass {
    WorkerClass { device: Some(device), runs_code: false }
}

fn assignments(actions: Actions) -> Vec<Assignment> {
    let assignment = |action| match action {
        Action::Assign { worker, attempt, trial, .. } => Some(Assignment { worker, attempt, trial }),
        _ => None,
    };
    actions.into_iter().filter_map(assignment).collect()
}

fn first_assignment(actions: Actions) -> Assignment {
    assignments(actions).remove(0)
}

impl Harness {
    fn new() -> Self {
        Self { scheduler: Scheduler::new(Duration::from_secs(10)), now: Duration::ZERO }
    }

    fn send(&mut self, event: Event<u32, u32>) -> Actions {
        let mut actions = self.scheduler.handle(event, self.now);
        actions.retain(|action| !matches!(action, Action::Release { .. }));
        actions
    }

    fn join(&mut self, worker: u64, slots: usize) -> Actions {
        self.send(Event::Joined { worker: WorkerId(worker), slots, class: WorkerClass::default() })
    }

    fn enqueue(&mut self, trial: TrialId, placement: Placement) -> Actions {
        self.send(Event::Enqueued { trial, options: options(placement), steps: Some(0) })
    }

    fn enqueue_run(&mut self, run: &str, trials: u32, placement: Placement) {
        for index in 0..trials {
            self.enqueue(trial(run, index), placement);
        }
    }

    /// Lets time pass, in which only the workers in `alive` send heartbeats.
    fn wait(&mut self, seconds: u64, alive: &[u64]) -> Actions {
        self.now += Duration::from_secs(seconds);
        for &worker in alive {
            self.send(Event::Heartbeat { worker: WorkerId(worker) });
        }
        self.send(Event::Tick)
    }

    fn begin_round(&mut self, trial: TrialId, jobs: Vec<u32>, is_learning: bool) -> Actions {
        let learner_jobs = if is_learning { jobs.len() } else { 0 };
        self.send(Event::Advanced { trial, next: Ok(Next::Jobs { jobs, learner_jobs, max_parallelism: 16 }) })
    }

    fn report(&mut self, assignment: &Assignment, report: Result<Report<u32, u32>, String>) -> Actions {
        self.send(Event::Reported { worker: assignment.worker, attempt: assignment.attempt, report })
    }

    fn end_job(&mut self, assignment: &Assignment, output: u32) -> Actions {
        self.report(assignment, Ok(Report::Output(output)))
    }

    fn end_segment(&mut self, assignment: &Assignment, steps: u64, status: TrainingStatus) -> Actions {
        let result = StintResult { checkpoint: 0, steps, status };
        self.report(assignment, Ok(Report::Segment { result, profile: Profile::default() }))
    }

    fn saved(&mut self, trial: TrialId) -> Actions {
        self.send(Event::Saved { trial, is_stored: true })
    }
}

#[test]
fn outputs_are_told_in_job_order_whatever_happens_to_the_workers() {
    let mut harness = Harness::new();
    for worker in 1..=3 {
        harness.join(worker, 1);
    }
    let actions = harness.enqueue(trial("a", 0), Placement::Spread);
    assert!(matches!(actions[..], [Action::Advance { outputs: None, parallelism: 3, .. }]));
    let jobs = assignments(harness.begin_round(trial("a", 0), vec![0, 1, 2], false));
    assert!(harness.end_job(&jobs[2], 12).is_empty());
    assert!(harness.end_job(&jobs[2], 99).is_empty());
    let retry = first_assignment(harness.send(Event::Left { worker: jobs[0].worker }));
    assert!(harness.end_job(&jobs[0], 99).is_empty());
    assert!(harness.end_job(&jobs[1], 11).is_empty());
    let actions = harness.end_job(&retry, 10);
    assert!(matches!(&actions[..], [Action::Advance { outputs: Some(outputs), .. }] if outputs == &[10, 11, 12]));
}

#[test]
fn a_slow_worker_keeps_its_job_and_a_silent_one_loses_it() {
    let mut harness = Harness::new();
    harness.join(1, 1);
    harness.enqueue(trial("a", 0), Placement::Packed);
    harness.join(2, 1);
    assert!(harness.wait(100, &[1, 2]).is_empty());
    let actions = harness.wait(11, &[2]);
    assert!(matches!(
        actions[..],
        [Action::Disconnect { worker: WorkerId(1) }, Action::Assign { worker: WorkerId(2), .. }]
    ));
}

#[test]
fn a_straggler_is_raced_and_the_loser_aborted() {
    let mut harness = Harness::new();
    harness.join(1, 1);
    let first = first_assignment(harness.enqueue(trial("a", 0), Placement::Packed));
    harness.wait(4, &[1]);
    let slow = first_assignment(harness.end_segment(&first, 100, TrainingStatus::Training));
    harness.saved(trial("a", 0));
    harness.join(2, 1);
    assert!(harness.wait(5, &[1, 2]).is_empty());
    let backup = first_assignment(harness.wait(2, &[1, 2]));
    let actions = harness.end_segment(&backup, 200, TrainingStatus::Training);
    assert!(matches!(actions[..], [Action::Abort { attempt, .. }, Action::Save { .. }, _] if attempt == slow.attempt));
    assert!(harness.report(&slow, Err("aborted".to_owned())).is_empty());
}

#[test]
fn a_small_run_gets_its_share_beside_a_large_one() {
    let mut harness = Harness::new();
    harness.enqueue_run("large", 100, Placement::Auto);
    let running = assignments(harness.join(1, 4));
    harness.enqueue_run("small", 3, Placement::Auto);
    let mut slots_of_small_run = 0;
    for assignment in &running {
        let next = first_assignment(harness.end_segment(assignment, 1, TrainingStatus::Evaluated));
        slots_of_small_run += usize::from(&*next.trial.run == "small");
    }
    assert_eq!(slots_of_small_run, 2);
}

#[test]
fn a_spread_trial_keeps_a_slot_between_its_rounds() {
    let mut harness = Harness::new();
    harness.enqueue(trial("a", 0), Placement::Spread);
    harness.enqueue_run("b", 9, Placement::Packed);
    assert_eq!(assignments(harness.join(1, 3)).len(), 2);
    assert_eq!(assignments(harness.begin_round(trial("a", 0), vec![0], false)).len(), 1);
}

#[test]
fn a_suspended_trial_checkpoints_if_it_can_do_so_in_time() {
    let mut harness = Harness::new();
    harness.enqueue_run("a", 3, Placement::Packed);
    let running = assignments(harness.join(1, 2));
    let actions = harness.send(Event::Suspended { run: "a".into() });
    assert!(matches!(actions[..], [Action::WrapUp { .. }, Action::WrapUp { .. }, Action::Retire { fault: None, .. }]));
    assert!(matches!(harness.end_segment(&running[0], 5, TrainingStatus::Training)[..], [Action::Save { .. }]));
    assert!(matches!(harness.saved(trial("a", 0))[..], [Action::Retire { fault: None, .. }]));
    assert!(matches!(harness.wait(3, &[1])[..], [Action::Abort { .. }, Action::Retire { fault: None, .. }]));
}

#[test]
fn a_job_that_keeps_killing_workers_fails_its_trial() {
    let mut harness = Harness::new();
    harness.enqueue(trial("a", 0), Placement::Packed);
    for worker in 1..=u64::from(MAX_LOSSES) {
        assert_eq!(assignments(harness.join(worker, 1)).len(), 1);
        let actions = harness.send(Event::Left { worker: WorkerId(worker) });
        let has_failed = matches!(actions[..], [Action::Retire { fault: Some(Fault::Failed(_)), .. }]);
        assert_eq!(has_failed, worker == u64::from(MAX_LOSSES));
    }
    assert!(harness.join(99, 1).is_empty());
}

#[test]
fn a_learner_waits_for_its_device_and_rollouts_stay_off_it() {
    let mut harness = Harness::new();
    harness.join(1, 1);
    harness.send(Event::Joined { worker: WorkerId(2), slots: 1, class: with_device(Device::Cpu) });
    let options =
        TrialOptions { device: Some(Device::Cuda), checkpoint_interval: Duration::ZERO, ..options(Placement::Auto) };
    assert!(harness.send(Event::Enqueued { trial: trial("a", 0), options, steps: Some(0) }).is_empty());
    assert_eq!(harness.scheduler.missing_device(&trial("a", 0)), Some(Device::Cuda));
    harness.send(Event::Joined { worker: WorkerId(3), slots: 4, class: with_device(Device::Cuda) });
    assert_eq!(harness.scheduler.missing_device(&trial("a", 0)), None);
    for is_learning in [false, true] {
        let mut running = assignments(harness.begin_round(trial("a", 0), vec![0, 1], is_learning));
        let mut workers = Vec::new();
        while !running.is_empty() {
            let assignment = running.remove(0);
            workers.push(assignment.worker);
            running.extend(assignments(harness.end_job(&assignment, 0)));
        }
        let expected = if is_learning { WorkerId(3) } else { WorkerId(1) };
        assert_eq!(workers, [expected; 2]);
    }
}

#[test]
fn a_higher_priority_keeps_its_slot_across_checkpoints() {
    let mut harness = Harness::new();
    harness.enqueue(trial("low", 0), Placement::Packed);
    let options = TrialOptions { priority: 1, checkpoint_interval: Duration::ZERO, ..options(Placement::Packed) };
    harness.send(Event::Enqueued { trial: trial("high", 0), options, steps: None });
    let first = first_assignment(harness.join(1, 1));
    let second = first_assignment(harness.end_segment(&first, 1, TrainingStatus::Training));
    assert!(harness.end_segment(&second, 2, TrainingStatus::Training).is_empty());
    let third = first_assignment(harness.saved(trial("high", 0)));
    let fourth = first_assignment(harness.end_segment(&third, 3, TrainingStatus::Evaluated));
    assert_eq!([second.trial, third.trial, fourth.trial], [trial("high", 0), trial("high", 0), trial("low", 0)]);
}

#[test]
fn a_draining_worker_hands_in_its_work_and_gets_no_more() {
    let mut harness = Harness::new();
    harness.join(1, 2);
    let running = first_assignment(harness.enqueue(trial("a", 0), Placement::Packed));
    assert!(matches!(harness.send(Event::Draining { worker: WorkerId(1) })[..], [Action::WrapUp { .. }]));
    assert!(harness.enqueue(trial("a", 1), Placement::Packed).is_empty());
    let actions = harness.end_segment(&running, 1, TrainingStatus::Training);
    assert!(matches!(actions[..], [Action::Save { .. }, Action::Dismiss { .. }]));
}

#[test]
fn a_bystander_is_parted_from_the_job_that_kills_their_workers() {
    const KILLER: u32 = 0;
    const BYSTANDER: u32 = 1;
    let mut harness = Harness::new();
    harness.enqueue_run("a", 2, Placement::Packed);
    let mut failed = Vec::new();
    for worker in 1..30 {
        let mut running = assignments(harness.join(worker, 2));
        if let [alone] = &running[..]
            && alone.trial.index == BYSTANDER
        {
            running = assignments(harness.end_segment(alone, 1, TrainingStatus::Evaluated));
        }
        if running.is_empty() {
            continue;
        }
        for action in harness.send(Event::Left { worker: WorkerId(worker) }) {
            if let Action::Retire { trial, .. } = action {
                failed.push(trial.index);
            }
        }
        if !failed.is_empty() {
            break;
        }
    }
    assert_eq!(failed, [KILLER]);
}

#[test]
fn a_trial_trains_on_at_its_holder_and_stays_at_most_one_checkpoint_ahead_of_the_store() {
    let mut harness = Harness::new();
    harness.join(1, 1);
    let first = first_assignment(harness.enqueue(trial("a", 0), Placement::Packed));
    harness.join(2, 8);
    let actions = harness.end_segment(&first, 1, TrainingStatus::Training);
    assert!(matches!(actions[..], [Action::Save { .. }, Action::Assign { worker: WorkerId(1), .. }]));
    assert!(harness.end_segment(&first_assignment(actions), 2, TrainingStatus::Training).is_empty());
    let actions = harness.saved(trial("a", 0));
    assert!(matches!(actions[..], [Action::Save { .. }, Action::Assign { worker: WorkerId(1), .. }]));
}

#[test]
fn a_checkpoint_that_is_lost_takes_back_the_stint_after_it_and_fails_nothing() {
    let mut harness = Harness::new();
    harness.join(1, 1);
    let first = first_assignment(harness.enqueue(trial("a", 0), Placement::Packed));
    harness.end_segment(&first, 1, TrainingStatus::Training);
    let actions = harness.send(Event::Saved { trial: trial("a", 0), is_stored: false });
    assert!(matches!(actions[..], [Action::Abort { .. }, Action::Retire { fault: Some(Fault::Interrupted), .. }]));
}

#[test]
fn an_evaluation_and_a_failure_wait_until_the_training_is_stored() {
    let mut harness = Harness::new();
    harness.enqueue_run("a", 2, Placement::Packed);
    let running = assignments(harness.join(1, 2));
    assert!(assignments(harness.end_segment(&running[0], 1, TrainingStatus::Trained)).is_empty());
    assert_eq!(assignments(harness.saved(running[0].trial.clone())).len(), 1);

    let ahead = first_assignment(harness.end_segment(&running[1], 1, TrainingStatus::Training));
    assert!(harness.report(&ahead, Err("NaN".to_owned())).is_empty());
    assert!(matches!(harness.saved(ahead.trial)[..], [Action::Retire { fault: Some(Fault::Failed(_)), .. }]));
}

#[test]
fn rollouts_return_to_their_episodes_unless_that_leaves_a_worker_idle() {
    let mut harness = Harness::new();
    let id = trial("a", 0);
    harness.join(1, 1);
    let options = TrialOptions { replays_when_moved: true, ..options(Placement::Spread) };
    harness.send(Event::Enqueued { trial: id.clone(), options, steps: Some(0) });
    let first = first_assignment(harness.begin_round(id.clone(), vec![0, 1], false));
    let second = first_assignment(harness.end_job(&first, 0));
    harness.end_job(&second, 0);
    harness.join(2, 1);
    harness.join(3, 1);
    for _ in 0..3 {
        let jobs = assignments(harness.begin_round(id.clone(), vec![0, 1], false));
        assert_eq!(jobs.iter().map(|job| job.worker).collect::<Vec<_>>(), [WorkerId(1), WorkerId(2)]);
        for job in &jobs {
            harness.end_job(job, 0);
        }
    }
    assert_eq!(harness.scheduler.load(None).wanted, 16);
}

#[test]
fn a_run_that_ships_code_waits_for_a_worker_that_allows_it_and_holds_up_no_other() {
    let mut harness = Harness::new();
    let options = TrialOptions { ships_code: true, priority: 1, ..options(Placement::Packed) };
    harness.send(Event::Enqueued { trial: trial("code", 0), options, steps: None });
    harness.enqueue(trial("plain", 0), Placement::Packed);
    let running = assignments(harness.join(1, 2));
    assert!(matches!(&running[..], [only] if &*only.trial.run == "plain"));
    let class = WorkerClass { device: None, runs_code: true };
    let assigned = first_assignment(harness.send(Event::Joined { worker: WorkerId(2), slots: 1, class }));
    assert_eq!((assigned.worker, assigned.trial), (WorkerId(2), trial("code", 0)));
}
