//! Runs every gradient algorithm's jobs on the native back end and on libtorch, whose gradients are autograd's.

use rollgrid_common::spec::Files;
use rollgrid_common::{Control, Packet, settings};
use rollgrid_nn::{Kernels, UpdateLog};
use serde_json::{Value, json};

use crate::algorithm::Algorithm;
use crate::jobs::TrialSetup;
use crate::learner::{Output, Phase};
use crate::spot::Spot;
use crate::{Progress, Registry, episodic, off_policy, on_policy};

const ITERATIONS: u64 = 6;
const TOLERANCE: f32 = 1e-4;

/// Compares whole updates, which one shard gives, and then bare gradients, which two shards give.
fn compare<A: Algorithm<Output = Phase<C, Output>>, C>(env_id: &str, mut algorithm: Value) {
    for shards in [1, 2] {
        algorithm["gradient_shards"] = shards.into();
        compare_while_training::<A, C>(env_id, &algorithm);
    }
}

/// Trains natively, and gives each job to both back ends.
fn compare_while_training<A: Algorithm<Output = Phase<C, Output>>, C>(env_id: &str, algorithm: &Value) {
    let registry = Registry::default().with_env::<Spot>();
    let spec = json!({ "env": { "id": env_id }, "algorithm": algorithm });
    let spec = crate::RecipeMaker::new(&registry).resolve(spec.as_object().unwrap()).unwrap();
    let env = registry.env(&spec, &Files::default()).unwrap();
    let build = |device: Value| {
        let mut table = spec.algorithm.settings.clone();
        table["device"] = device;
        let setup = TrialSetup { seed: 1, spaces: env.spaces(), kernels: Kernels::available()[0] };
        A::new(settings::parse("algorithm", &table).unwrap(), setup).unwrap()
    };
    let native = build(Value::Null);
    let torch = build("cpu".into());

    let mut state = native.start(&*env).unwrap();
    let mut progress = Progress::default();
    let mut comparisons = 0;
    while progress.iterations < ITERATIONS {
        let mut outputs = Vec::new();
        for job in native.ask(&state, &progress, 1).jobs {
            let job = Packet::encode(&job).unwrap();
            let run = |on: &A| on.run(job.decode().unwrap(), &*env, &mut on.scratch(), &Control::default()).unwrap();
            let native_output = run(&native);
            if let (Phase::Learn(ours), Phase::Learn(theirs)) = (&native_output, &run(&torch)) {
                assert_agree(ours, theirs, algorithm);
                comparisons += 1;
            }
            outputs.push(native_output);
        }
        if let Some(summary) = native.tell(&mut state, &progress, outputs).unwrap() {
            progress.steps += summary.steps;
            progress.iterations += 1;
        }
    }
    assert!(comparisons >= ITERATIONS);
}

fn assert_agree(native: &Output, torch: &Output, algorithm: &Value) {
    let assert_close = |name: &str, native: &[f32], torch: &[f32], tolerance: f32| {
        assert_eq!(native.len(), torch.len(), "{name} differ in number in {algorithm}");
        let difference = native.iter().zip(torch).map(|(a, b)| (a - b).abs()).max_by(f32::total_cmp).unwrap_or(0.0);
        assert!(difference <= tolerance, "{name} differ by {difference:e} in {algorithm}");
    };
    match (native, torch) {
        (Output::Update { state: native, log: native_log }, Output::Update { state: torch, log: torch_log }) => {
            assert_close("weights", &native.weights, &torch.weights, TOLERANCE);
            assert_close("errors", &native_log.outputs, &torch_log.outputs, TOLERANCE);
            assert_close("diagnostics", &leading_means(native_log), &leading_means(torch_log), TOLERANCE);
        }
        (Output::Gradient(native), Output::Gradient(torch)) => {
            let largest = torch.partials.iter().fold(0.0f32, |largest, partial| largest.max(partial.abs()));
            assert!(largest > 0.0);
            assert_close("gradients", &native.partials, &torch.partials, TOLERANCE * largest);
            assert_close("totals", &native.totals, &torch.totals, TOLERANCE);
        }
        _ => panic!("the outputs are of different kinds"),
    }
}

/// Gives the mean of the first loss, and of the diagnostic that follows it.
fn leading_means(log: &UpdateLog) -> Vec<f32> {
    let means = log.means(0).expect("every plan has a step on the first loss");
    means.totals.into_iter().chain([means.gradient_norm]).take(2).map(|mean| mean as f32).collect()
}

#[test]
fn ppo_agrees() {
    for (env_id, distribution) in [("cartpole", "categorical"), ("pendulum", "gaussian"), ("pendulum", "beta")] {
        let settings = json!({
            "id": "ppo",
            "distribution": distribution,
            "envs": 4,
            "rollout_steps": 30,
            "epochs": 2,
            "entropy_weight": 0.01,
            "value_clip": 0.05,
            "clip": 0.02,
        });
        compare::<on_policy::Ppo, _>(env_id, settings);
    }
}

#[test]
fn memories_and_pictures_agree() {
    let ppo = json!({ "id": "ppo", "envs": 3, "rollout_steps": 30, "epochs": 1, "memory": 5, "sequence_steps": 7 });
    compare::<on_policy::Ppo, _>("pendulum", ppo.clone());
    compare::<on_policy::Ppo, _>("spot", ppo);
    let layers = json!([{ "filters": 3, "size": 2, "stride": 2 }, { "filters": 4, "size": 2, "stride": 1 }]);
    let small = json!({ "hidden": [8], "envs": 4, "convolutions": layers, "embedding": 8 });
    compare::<off_policy::Sac, _>("spot", off_policy_settings("sac", small.clone()));
    let mut rainbow = off_policy_settings("rainbow", small);
    rainbow["levels"] = 4.into();
    compare::<off_policy::Dqn, _>("spot", rainbow);
}

/// Completes an off-policy algorithm's settings. With two updates an iteration, a delayed actor has one too.
fn off_policy_settings(id: &str, mut settings: Value) -> Value {
    settings["id"] = id.into();
    settings["warmup_steps"] = 0.into();
    settings["updates_per_step"] = (2.0 / 128.0).into();
    settings
}

#[test]
fn actor_critics_agree() {
    for (id, exploration) in [("ddpg", "ou"), ("td3", "gaussian"), ("d3pg", "noisy")] {
        compare::<off_policy::Ddpg, _>("pendulum", off_policy_settings(id, json!({ "exploration": exploration })));
    }
}

#[test]
fn soft_actor_critics_agree() {
    let small = off_policy_settings("sac", json!({ "hidden": [32, 32], "envs": 4, "rollout_steps": 32 }));
    compare::<off_policy::Sac, _>("pendulum", small.clone());
    compare::<off_policy::Sac, _>("campus-microgrid", off_policy::per_agent(small));
}

#[test]
fn q_learners_agree() {
    let dqn = off_policy_settings("dqn", json!({ "target_update": 3 }));
    compare::<off_policy::Dqn, _>("cartpole", dqn);
    let rainbow = off_policy_settings("rainbow", json!({ "target_update": 3, "levels": 5 }));
    compare::<off_policy::Dqn, _>("pendulum", rainbow);
}

#[test]
fn several_agents_agree() {
    compare::<off_policy::Ddpg, _>("campus-microgrid", off_policy_settings("matd3", json!({})));
    compare::<off_policy::Dqn, _>("campus-microgrid", off_policy_settings("marainbow", json!({})));
}

#[test]
fn episodic_learners_agree() {
    compare::<episodic::Apinn, _>("single-node-storage", json!({ "id": "apinn", "episodes": 20, "epochs": 1 }));
    compare::<episodic::Desga, _>("mass-spring-damper", json!({ "id": "desga", "episodes": 4, "design": "from_env" }));
}
