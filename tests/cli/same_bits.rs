//! The same spec gives the same bits, whatever the workers, the placement and the kernels, and however it is resumed.

use rollgrid_nn::Kernels;

use crate::support::{Desk, ended, hash};

/// Trains the tiny spec of `algorithm`, with the `--set` flags in `sets`, in every way that must not change its result.
pub fn check_same_bits(algorithm: &str, sets: &str) {
    let desk = Desk::with(algorithm);
    let command = |out: &str, more: &str| format!("run tiny.toml --out {out} {sets} {more}");
    let expected = desk.json(&command("first", "--workers 1 --set placement=packed"));
    let assert_same = |out: &str, result: serde_json::Value| {
        assert_eq!(hash(&result), hash(&expected), "{out}");
        assert_eq!(result["trials"][0]["metrics"], expected["trials"][0]["metrics"], "{out}");
        assert_eq!(desk.read(&format!("{out}/metrics.csv")), desk.read("first/metrics.csv"), "{out}");
    };
    for (workers, placement) in [(1, "spread"), (2, "spread"), (5, "spread"), (2, "auto"), (5, "packed")] {
        let out = format!("{placement}{workers}");
        assert_same(&out, desk.json(&command(&out, &format!("--workers {workers} --set placement={placement}"))));
    }
    for kernels in Kernels::available().into_iter().map(Kernels::name) {
        let output = desk.command(&command(kernels, "--json")).env("ROLLGRID_KERNELS", kernels).output().unwrap();
        let (result, log) = ended(output, 0, kernels);
        assert!(log.contains(&format!("{kernels} kernels")));
        assert_same(kernels, serde_json::from_str(&result).unwrap());
    }
    let half = desk.json(&command("resumed", "--set stop.iterations=3 --set placement=spread"));
    assert_eq!(half["trials"][0]["iterations"], 3);
    assert_same("resumed", desk.json(&command("resumed", "--set checkpoint_seconds=0")));
    assert_ne!(hash(&desk.json(&command("seed", "--set seed=2"))), hash(&expected));
}

#[test]
fn every_algorithm() {
    for algorithm in rollgrid::Registry::default().algorithms() {
        check_same_bits(algorithm.id, "");
    }
}

#[test]
fn gradient_shards() {
    check_same_bits("ppo", "--set env.id=cartpole --set algorithm.gradient_shards=3 --set algorithm.value_clip=0.2");
    check_same_bits("td3", "--set algorithm.gradient_shards=3 --set algorithm.exploration=noisy");
    check_same_bits("desga", "--set algorithm.gradient_shards=3");
    check_same_bits("rainbow", "--set algorithm.gradient_shards=2 --set env.id=cartpole");
}

#[test]
fn a_memory() {
    check_same_bits("ppo", "--set algorithm.memory=5 --set algorithm.sequence_steps=8 --set env.id=cartpole");
    check_same_bits("mappo", "--set algorithm.memory=3 --set algorithm.gradient_shards=2 --set algorithm.policy_lag=1");
    check_same_bits("es", "--set algorithm.memory=3");
}

#[test]
fn a_history() {
    check_same_bits("td3", "--set env.history=3");
    check_same_bits("ppo", "--set env.history=2 --set env.id=cartpole");
}

#[test]
fn a_policy_lag() {
    check_same_bits("ppo", "--set algorithm.policy_lag=1");
    check_same_bits("sac", "--set algorithm.policy_lag=1 --set algorithm.online=true");
    check_same_bits("rainbow", "--set algorithm.policy_lag=1 --set algorithm.gradient_shards=2");
}

#[test]
fn a_learner_that_is_wide_enough_to_borrow_idle_slots() {
    let desk = Desk::with("sac");
    let wide = "--set algorithm.hidden=[128,128] --set algorithm.minibatch=200 --set algorithm.updates_per_step=0.1";
    let train = |workers: u32| desk.json(&format!("run tiny.toml {wide} --workers {workers} --out {workers}"));
    assert_eq!(hash(&train(1)), hash(&train(3)));
}

#[test]
fn other_kinds_of_state() {
    check_same_bits("ppo", r#"--set algorithm.learning_rate={schedule="linear",start=0.01,end=0.001,steps=800}"#);
    let battery =
        "--set env.id=home-battery --set env.max_steps= --set env.episode_hours=12 --set env.forecast_error=0.2";
    check_same_bits("ppo", &format!("{battery} --set algorithm.distribution=beta --set algorithm.entropy_weight=0.01"));
    check_same_bits(
        "td3",
        "--set env.id=campus-microgrid --set env.max_steps= --set env.trading=true --set env.forecast_hours=[1] --set env.training_weeks=2 --set env.evaluation_weeks=1 --set algorithm.online=true --set algorithm.exploration=noisy",
    );
    check_same_bits(
        "sac",
        "--set algorithm.averaging=1 --set algorithm.pink_noise=0.5 --set algorithm.gradient_shards=2",
    );
    let ars = "--set algorithm.update=ars --set algorithm.update_normalizer=true --set algorithm.horizon_growth=0.01";
    let restarting = "--set algorithm.episode_growth=0.5 --set algorithm.patience=1";
    check_same_bits("es", &format!("{ars} {restarting} --set env.id=cartpole --set env.max_steps=200"));
    check_same_bits("ddpg", "--set algorithm.exploration=ou");
    check_same_bits("cma-es", "--set algorithm.covariance=diagonal");
    check_same_bits("neat", "--set algorithm.feed_forward=false --set env.id=cartpole");
}
