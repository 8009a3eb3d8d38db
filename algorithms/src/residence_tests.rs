//! A learner that stays on libtorch's device gives the bits of one that is sent whole each time, and moves far less.

use std::sync::Arc;

use rollgrid_common::spec::Files;
use rollgrid_common::{Control, Packet, Purpose, Stream};
use rollgrid_envs::Env;
use rollgrid_nn::{Kernels, Transfers};
use serde_json::{Value, json};

use crate::spot::Spot;
use crate::{RecipeMaker, Registry, Runner, Trainer, Trial};

/// A spread trial, and a worker with the device.
struct Cluster {
    env: Arc<dyn Env>,
    on_device: Box<dyn Trainer>,
    trial: Box<dyn Trial>,
    worker: Box<dyn Runner>,
    /// This counts the bytes of the learner's jobs and of their outputs.
    learner_bytes: usize,
}

impl Cluster {
    /// A trial that does not know of the device sends its whole learner with every job. DDPG is given pictures.
    fn new(algorithm: &Value, trial_knows_device: bool) -> Self {
        let registry = Registry::default().with_env::<Spot>();
        let env = match algorithm["id"].as_str() {
            Some("rainbow") => json!({ "id": "cartpole", "max_steps": 50 }),
            Some("ddpg") => json!({ "id": "spot" }),
            _ => json!({ "id": "pendulum", "max_steps": 50 }),
        };
        let spec = json!({ "env": env, "algorithm": algorithm });
        let mut spec = RecipeMaker::new(&registry).resolve(spec.as_object().unwrap()).unwrap();
        let env = registry.env(&spec, &Files::default()).unwrap();
        let native = registry.trainer(&spec, env.spaces(), Kernels::available()[0]).unwrap();
        spec.algorithm.settings["device"] = "cpu".into();
        let on_device = registry.trainer(&spec, env.spaces(), Kernels::available()[0]).unwrap();
        let trial = if trial_knows_device { &on_device } else { &native }.start(&*env, &Files::default()).unwrap();
        Self { worker: on_device.runner(), env, on_device, trial, learner_bytes: 0 }
    }

    /// Says whether the trial is now between iterations.
    fn round(&mut self) -> bool {
        let asked = self.trial.ask(1).unwrap();
        let run = |job| self.worker.run(job, &*self.env, &Control::default()).unwrap();
        let outputs: Vec<Packet> = asked.jobs.iter().map(run).collect();
        let first = outputs.len() - asked.learner_jobs;
        let learner_blobs = asked.jobs[first..].iter().chain(&outputs[first..]).flat_map(Packet::blobs);
        self.learner_bytes += learner_blobs.map(|blob| blob.bytes().len()).sum::<usize>();
        self.trial.tell(&outputs).unwrap()
    }

    fn iterate(&mut self) {
        while !self.round() {}
    }

    fn lose_worker(&mut self) {
        self.worker = self.on_device.runner();
    }

    fn checkpoint(&mut self) -> Packet {
        while !self.trial.get_ready_for_checkpoint() {
            self.round();
        }
        self.trial.checkpoint().unwrap()
    }
}

#[test]
fn torch_gives_the_same_checkpoint_however_often_its_worker_is_lost() {
    let mut chance = Stream::new(0, Purpose::Action, 0, 0);
    // One replay buffer wraps every few iterations, and another more than once in each.
    let off_policy = |id: &str, replay_capacity: usize| {
        json!({ "id": id, "hidden": [8], "envs": 3, "rollout_steps": 30, "warmup_steps": 200, "minibatch": 16,
                "updates_per_step": 0.03, "replay_capacity": replay_capacity, "averaging": 0.5 })
    };
    let ppo = json!({ "id": "ppo", "hidden": [8], "envs": 2, "rollout_steps": 16, "epochs": 2 });
    for mut algorithm in
        [off_policy("td3", 250), off_policy("sac", 40), off_policy("rainbow", 700), off_policy("ddpg", 600), ppo]
    {
        for policy_lag in [0, 1] {
            algorithm["policy_lag"] = policy_lag.into();
            let mut plain = Cluster::new(&algorithm, false);
            let mut resident = Cluster::new(&algorithm, true);
            for _ in 0..25 {
                plain.iterate();
                resident.iterate();
                if chance.chance(0.25) {
                    resident.lose_worker();
                }
                if chance.chance(0.2) {
                    assert_eq!(resident.checkpoint().root.id(), plain.checkpoint().root.id(), "{algorithm}");
                }
            }
            assert_eq!(resident.checkpoint().root.id(), plain.checkpoint().root.id(), "{algorithm}");
        }
    }
}

/// Gives what crosses to and from the device in a steady iteration, and the bytes that cross the network.
fn traffic(algorithm: &Value) -> (Transfers, usize) {
    let mut cluster = Cluster::new(algorithm, true);
    cluster.iterate();
    cluster.iterate();
    rollgrid_nn::transfers();
    cluster.learner_bytes = 0;
    cluster.iterate();
    (rollgrid_nn::transfers(), cluster.learner_bytes)
}

#[test]
fn torch_makes_no_transfer_for_a_minibatch() {
    let off_policy = |id: &str| json!({ "id": id, "envs": 1, "rollout_steps": 8, "warmup_steps": 0, "minibatch": 8 });
    for (mut algorithm, key) in [
        (json!({ "id": "ppo", "envs": 2, "rollout_steps": 8 }), "epochs"),
        (off_policy("td3"), "updates_per_step"),
        (off_policy("sac"), "updates_per_step"),
        (off_policy("d3pg"), "updates_per_step"),
        (off_policy("rainbow"), "updates_per_step"),
    ] {
        let [few, many] = [1, 4].map(|count| {
            algorithm[key] = count.into();
            traffic(&algorithm).0
        });
        assert!(few.uploads > 0 && few.downloads > 0);
        assert_eq!((many.uploads, many.downloads), (few.uploads, few.downloads), "{algorithm}");
    }
}

#[test]
fn torch_is_sent_only_new_transitions_and_gives_back_only_the_actor() {
    let td3 = json!({ "id": "td3", "hidden": [256, 256], "envs": 1, "rollout_steps": 8, "warmup_steps": 0 });
    let actor_bytes = 4 * ((3 + 1) * 256 + (256 + 1) * 256 + 256 + 1);
    let (transfers, network_bytes) = traffic(&td3);
    assert!((actor_bytes..actor_bytes + 100).contains(&(transfers.downloaded_bytes as usize)), "{transfers:?}");
    assert!(transfers.uploaded_bytes < 10_000, "{transfers:?}");
    assert!((actor_bytes..actor_bytes + 1000).contains(&network_bytes), "{network_bytes}");
}
