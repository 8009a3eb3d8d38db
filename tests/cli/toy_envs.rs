//! Toy environments that each expose one kind of fault, on a coordinator and a worker inside this process.

use std::time::Duration;

use rollgrid::{ActionSpace, Environment, Episode, Files, Registry, Result, Spaces, Step};
use rollgrid_coordinator::store::{Access, Store};
use rollgrid_coordinator::{Coordinator, Security, Server};
use rollgrid_nn::Kernels;
use rollgrid_proto::runs_client::RunsClient;
use rollgrid_proto::{
    Bearer, Connection, Route, RunRequest, RunStatus, State, Submission, SubmitRequest, TrialStatus, submit_request,
};
use rollgrid_worker::Worker;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tonic::transport::server::TcpIncoming;

/// Five steps, each with one of two cues near 10,000.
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

impl Environment for Toy {
    const ID: &'static str = "toy";
    type Settings = Self;
    /// The cues, one bit each, and the steps taken.
    type State = (u64, u32);

    fn new(settings: Self, _: &Files) -> Result<Self> {
        Ok(settings)
    }

    fn spaces(&self) -> Spaces {
        Spaces::new(1, ActionSpace::Discrete(2))
    }

    fn reset(&self, mut episode: Episode) -> (u64, u32) {
        (episode.random.bits(), 0)
    }

    fn observe(&self, &(cues, steps): &(u64, u32), observation: &mut [f32]) {
        let is_broken = self.task == Task::InfiniteObservation && steps == 2;
        observation[0] = if is_broken { f32::INFINITY } else { 1e4 + (cues >> steps & 1) as f32 };
    }

    fn step(&self, (cues, steps): &mut (u64, u32), action: &[f32]) -> Step {
        let mut step = Step {
            reward: f64::from(action[0] as u64 == *cues >> *steps & 1),
            terminated: false,
            truncated: *steps == 4,
        };
        *steps += 1;
        match self.task {
            Task::Cash => (step.reward, step.terminated) = if action[0] == 1.0 { (6.0, true) } else { (1.0, false) },
            Task::NanReward if *steps == 3 => step.reward = f64::NAN,
            Task::Panic => panic!("the toy broke"),
            Task::Hang => std::thread::sleep(Duration::MAX),
            Task::Slow => std::thread::sleep(Duration::from_millis(200)),
            _ => {}
        }
        step
    }
}

/// One worker with one slot, so that whatever follows a fault shows that the slot survived it.
async fn cluster(folder: &tempfile::TempDir) -> RunsClient<Connection> {
    let (registry, kernels) = (Registry::default().with_env::<Toy>(), Kernels::available()[0]);
    let coordinator =
        Coordinator::open(Store::open(folder.path(), Access::Write).unwrap(), registry.clone(), kernels).await.unwrap();
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
    let route = Route::new(&incoming.local_addr().unwrap().to_string(), None, Bearer::default()).unwrap();
    tokio::spawn(async move { Server::new(Security::default(), Some(coordinator)).await.serve(incoming).await });
    tokio::spawn(Worker::new(registry, kernels, 1, None).unwrap().run(vec![route.clone()]));
    RunsClient::new(route.connect())
}

async fn train(client: &mut RunsClient<Connection>, task: &str, mut spec: Value) -> TrialStatus {
    spec["env"] = json!({ "id": "toy", "task": task });
    run(client, spec).await.trials.remove(0)
}

async fn run(client: &mut RunsClient<Connection>, mut spec: Value) -> RunStatus {
    spec["algorithm"]["id"] = "ppo".into();
    let part = submit_request::Part::Submission(Submission { spec_json: spec.to_string(), ..Submission::default() });
    let run = client.submit(tokio_stream::iter([SubmitRequest { part: Some(part) }])).await.unwrap().into_inner().id;
    let (mut statuses, mut last) = (client.watch(RunRequest { run }).await.unwrap().into_inner(), RunStatus::default());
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
async fn a_broken_environment_fails_its_own_trial_and_a_slow_one_does_not() {
    let folder = tempfile::tempdir().unwrap();
    let mut client = cluster(&folder).await;
    let spec = |placement| {
        let (algorithm, stop) = (json!({ "envs": 1, "rollout_steps": 15 }), json!({ "iterations": 1 }));
        json!({ "placement": placement, "stall_seconds": 2, "algorithm": algorithm, "stop": stop, "evaluation": { "episodes": 1 } })
    };
    for placement in ["packed", "spread"] {
        for (task, cause) in [
            ("nan_reward", "environment `toy` gave the reward NaN at step 3"),
            ("infinite_observation", "environment `toy` gave the observation inf at step 2"),
            ("panic", "the toy broke"),
            ("hang", "a step with environment `toy` has not ended after 2s"),
        ] {
            let trial = train(&mut client, task, spec(placement)).await;
            assert!(trial.state() == State::Failed && trial.error().contains(cause), "{trial:?}");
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
        assert!(failed.len() == 1 && failed[0].error().contains("reward NaN"), "{status:?}");
        let last = &results.configurations[2];
        assert_eq!((last.number, last.rank), (failed[0].configuration, None));
        assert_eq!(results.best().unwrap().confirmations[0].state(), State::Succeeded);
    }
}
