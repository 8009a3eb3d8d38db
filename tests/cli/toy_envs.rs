//! Toy environments that each expose one kind of fault, on a coordinator and a worker inside this process.

use std::time::Duration;

use rollgrid::{ActionSpace, Environment, Episode, Files, Registry, Result, Spaces, Step};
use rollgrid_common::Slots;
use rollgrid_coordinator::store::{Access, Store};
use rollgrid_coordinator::{Coordinator, OnStoreFault, Security, Server};
use rollgrid_nn::Kernels;
use rollgrid_proto::runs_client::RunsClient;
use rollgrid_proto::{
    Bearer, Connection, Route, RunRequest, RunStatus, State, Submission, SubmitRequest, TrialStatus, submit_request,
};
use rollgrid_worker::{Offer, Worker};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tonic::transport::server::TcpIncoming;

/// What the toy does. Its episode has five steps, and each observation is one of two cues near 10,000.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Task {
    /// The action that matches the cue earns 1.
    #[default]
    Cue,
    /// Action 0 earns 1. Action 1 earns 6 and ends the task: the better choice only if the time limit were an end too.
    Cash,
    NanReward,
    InfiniteObservation,
    Panic,
    Hang,
    Slow,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
struct Toy {
    task: Task,
}

#[derive(Clone, Serialize, Deserialize)]
struct ToyState {
    /// Each bit is the cue of one step, the lowest first.
    cues: u64,
    steps: u32,
}

impl ToyState {
    fn cue(&self) -> u64 {
        (self.cues >> self.steps) & 1
    }
}

impl Environment for Toy {
    const ID: &'static str = "toy";
    type Settings = Self;
    type State = ToyState;

    fn new(settings: Self, _: &Files) -> Result<Self> {
        Ok(settings)
    }

    fn spaces(&self) -> Spaces {
        Spaces::new(1, ActionSpace::Discrete(2))
    }

    fn reset(&self, mut episode: Episode) -> ToyState {
        ToyState { cues: episode.random.bits(), steps: 0 }
    }

    fn observe(&self, state: &ToyState, observation: &mut [f32]) {
        let is_broken = self.task == Task::InfiniteObservation && state.steps == 2;
        observation[0] = if is_broken { f32::INFINITY } else { 1e4 + state.cue() as f32 };
    }

    fn step(&self, state: &mut ToyState, action: &[f32]) -> Step {
        let matches_cue = action[0] as u64 == state.cue();
        state.steps += 1;
        let mut step = Step { reward: f64::from(matches_cue), terminated: false, truncated: state.steps == 5 };
        match self.task {
            Task::Cash => {
                step.terminated = action[0] == 1.0;
                step.reward = if step.terminated { 6.0 } else { 1.0 };
            }
            Task::NanReward if state.steps == 3 => step.reward = f64::NAN,
            Task::Panic => panic!("the toy broke"),
            Task::Hang => std::thread::sleep(Duration::MAX),
            Task::Slow => std::thread::sleep(Duration::from_millis(200)),
            _ => {}
        }
        step
    }
}

/// Starts a coordinator and a worker. The worker has one slot, so that whatever follows a fault shows that the slot survived it.
async fn cluster(folder: &tempfile::TempDir) -> RunsClient<Connection> {
    let route = coordinator(folder).await;
    tokio::spawn(worker(Offer::plain(1, Slots::default())).run(vec![route.clone()]));
    RunsClient::new(route.connect())
}

fn worker(offer: Offer) -> Worker {
    Worker::new(Registry::default().with_env::<Toy>(), Kernels::available()[0], offer).unwrap()
}

async fn coordinator(folder: &tempfile::TempDir) -> Route {
    let registry = Registry::default().with_env::<Toy>();
    let kernels = Kernels::available()[0];
    let store = Store::open(folder.path(), Access::Write).unwrap();
    let coordinator = Coordinator::open(store, registry, kernels, OnStoreFault::Wait).await.unwrap();
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
    let route = Route::new(&incoming.local_addr().unwrap().to_string(), None, Bearer::default()).unwrap();
    tokio::spawn(async move { Server::new(Security::default(), Some(coordinator)).await.serve(incoming).await });
    route
}

/// Trains PPO on one of the toy's tasks, and gives the trial as it ended.
async fn train(client: &mut RunsClient<Connection>, task: &str, mut spec: Value) -> TrialStatus {
    spec["env"] = json!({ "id": "toy", "task": task });
    run(client, spec).await.trials.remove(0)
}

/// Submits a spec with PPO as its algorithm, and waits for the run to end.
async fn run(client: &mut RunsClient<Connection>, mut spec: Value) -> RunStatus {
    spec["algorithm"]["id"] = "ppo".into();
    let part = submit_request::Part::Submission(Submission { spec_json: spec.to_string(), ..Submission::default() });
    let run = client.submit(tokio_stream::iter([SubmitRequest { part: Some(part) }])).await.unwrap().into_inner().id;
    let mut statuses = client.watch(RunRequest { run }).await.unwrap().into_inner();
    let mut last = RunStatus::default();
    while let Some(status) = statuses.message().await.unwrap() {
        last.update(status);
    }
    last
}

#[tokio::test]
async fn a_stored_policy_reads_raw_observations_far_from_zero() {
    let folder = tempfile::tempdir().unwrap();
    let trial = train(&mut cluster(&folder).await, "cue", json!({ "stop": { "steps": 30_000 } })).await;
    assert_eq!(trial.metrics["return"], 5.0);
}

#[tokio::test]
async fn a_time_limit_is_not_an_end() {
    // With a discount of 0.9, going on is worth 10. Were the limit an end, it would be worth at most 5.
    let folder = tempfile::tempdir().unwrap();
    let spec = json!({ "algorithm": { "gamma": 0.9 }, "stop": { "steps": 100_000 } });
    assert_eq!(train(&mut cluster(&folder).await, "cash", spec).await.metrics["length"], 5.0);
}

#[tokio::test]
async fn a_worker_whose_process_is_broken_leaves_and_fails_no_trial() {
    let folder = tempfile::tempdir().unwrap();
    let route = coordinator(&folder).await;
    let mut client = RunsClient::new(route.connect());
    let trial = tokio::spawn(async move { train(&mut client, "cue", json!({ "stop": { "iterations": 2 } })).await });

    // This worker fails every task, since it lacks the environment, and its check then blames the process.
    let check_health = || Err(rollgrid::Error::failure("the device is gone"));
    let offer = Offer { check_health, ..Offer::plain(1, Slots::default()) };
    let broken = Worker::new(Registry::default(), Kernels::available()[0], offer).unwrap();
    assert_eq!(broken.run(vec![route.clone()]).await.unwrap_err().to_string(), "the device is gone");

    tokio::spawn(worker(Offer::plain(1, Slots::default())).run(vec![route]));
    assert!(trial.await.unwrap().metrics.contains_key("return"));
}

#[tokio::test]
async fn a_broken_environment_fails_its_own_trial_and_a_slow_one_does_not() {
    let folder = tempfile::tempdir().unwrap();
    let mut client = cluster(&folder).await;
    let spec = |placement| {
        json!({
            "placement": placement,
            "stall_seconds": 2,
            "algorithm": { "envs": 1, "rollout_steps": 15 },
            "stop": { "iterations": 1 },
            "evaluation": { "episodes": 1 },
        })
    };
    for placement in ["packed", "spread"] {
        for (task, cause) in [
            ("nan_reward", "environment `toy` gave the reward NaN at step 3"),
            ("infinite_observation", "environment `toy` gave the observation inf at step 2"),
            ("panic", "the toy broke"),
            ("hang", "a step with environment `toy` has not ended after 2s"),
        ] {
            let trial = train(&mut client, task, spec(placement)).await;
            assert_eq!(trial.state(), State::Failed, "{trial:?}");
            assert!(trial.error().contains(cause), "{trial:?}");
        }
    }
    assert_eq!(train(&mut client, "slow", spec("auto")).await.state(), State::Succeeded);
}

#[tokio::test]
async fn a_nan_in_a_sweep_fails_its_own_trial_and_never_ranks() {
    let folder = tempfile::tempdir().unwrap();
    let mut client = cluster(&folder).await;
    for scheduler in ["none", "asha", "pbt"] {
        let sweep =
            json!({ "scheduler": scheduler, "space": { "env.task": { "choice": ["nan_reward", "cue", "cash"] } } });
        let status =
            run(&mut client, json!({ "env": { "id": "toy" }, "stop": { "iterations": 10 }, "sweep": sweep })).await;
        let results = rollgrid_report::Results::new(&status);
        let failed: Vec<_> = status.trials.iter().filter(|trial| trial.state() == State::Failed).collect();
        assert_eq!(failed.len(), 1, "{status:?}");
        assert!(failed[0].error().contains("reward NaN"), "{status:?}");
        let last = &results.configurations[2];
        assert_eq!(last.number, failed[0].configuration);
        assert_eq!(last.rank, None);
        assert_eq!(results.best().unwrap().confirmations[0].state(), State::Succeeded);
    }
}
