//! These tests need the `torch` feature, and run libtorch on the CPU.

use std::process::Command;

use crate::cluster::Cluster;
use crate::support::{Desk, ended, hash, wait_until};

#[test]
fn a_checkpoint_continues_on_the_other_back_end() {
    for algorithm in ["ppo", "sac", "ddpg", "td3", "d3pg", "dqn", "rainbow"] {
        let desk = Desk::with(algorithm);
        desk.json("run tiny.toml --set stop.iterations=3");
        desk.json("run tiny.toml --set stop.iterations=5 --set algorithm.device=cpu");
        let mixed = desk.json("run tiny.toml");
        let native = desk.json("run tiny.toml --out native");
        assert_ne!(hash(&mixed), hash(&native), "{algorithm} did not use libtorch");
        let mixed = mixed["trials"][0]["return"].as_f64().unwrap();
        let native = native["trials"][0]["return"].as_f64().unwrap();
        assert!((mixed / native - 1.0).abs() < 1e-3, "{algorithm}: {mixed} against {native}");
    }
}

#[test]
fn the_episodic_algorithms_learn_through_libtorch() {
    for algorithm in ["apinn", "desga"] {
        let desk = Desk::with(algorithm);
        let libtorch = desk.json("run tiny.toml --set algorithm.device=cpu");
        let native = desk.json("run tiny.toml --out native");
        assert_ne!(hash(&libtorch), hash(&native), "{algorithm} did not use libtorch");
    }
}

#[test]
fn imitation_learns_alike_on_both_back_ends() {
    let rule = r#"--set env.id=offgrid-microgrid --set algorithm.demonstrations={baseline="rule",rounds=2,episodes=3}"#;
    for algorithm in ["ppo", "sac", "dqn"] {
        let desk = Desk::with(algorithm);
        let last_loss = |out: &str, device: &str| {
            desk.json(&format!("run tiny.toml {rule} --set stop.iterations=1 --out {out} {device}"));
            desk.read(&format!("{out}/metrics.csv")).trim_end().rsplit(',').next().unwrap().parse::<f64>().unwrap()
        };
        let ratio = last_loss("libtorch", "--set algorithm.device=cpu") / last_loss("native", "");
        assert!((ratio - 1.0).abs() < 1e-2, "{algorithm}: {ratio}");
    }
}

#[test]
fn a_trial_waits_for_its_device_and_then_gives_the_bits_of_a_local_run() {
    let cluster = Cluster::new();
    let spec = "tiny.toml --set algorithm.device=cpu";
    let _plain = cluster.worker("plain.log");
    assert_eq!(cluster.json(&format!("submit {spec}"))["trials"][0]["waiting_for"], "cpu");
    let _learner = cluster.desk.start("learner.log", &cluster.addressed("worker --device cpu --slots 1"));
    let result =
        wait_until("it ends", || Some(cluster.json("status tiny")).filter(|status| status["state"] == "succeeded"));
    assert_eq!(hash(&result), hash(&cluster.desk.json(&format!("run {spec} --set placement=packed"))));
}

#[test]
fn trials_that_share_a_device_give_the_bits_of_trials_alone() {
    for (algorithm, lag) in [("td3", 0), ("rainbow", 1), ("ppo", 1)] {
        let desk = Desk::with(algorithm);
        let sweep =
            format!("run tiny.toml --set algorithm.device=cpu --set algorithm.policy_lag={lag} --set sweep.seeds=3");
        let hashes = |more: &str| -> Vec<String> {
            let result = desk.json(&format!("{sweep} {more}"));
            let trials = result["trials"].as_array().unwrap().iter();
            trials.map(|trial| trial["policy_sha256"].as_str().unwrap().to_owned()).collect()
        };
        let alone = hashes("--out alone --workers 1 --set placement=packed");
        assert_eq!(hashes("--out shared --workers 3"), alone, "{algorithm}");
        assert_eq!(hashes("--out stored --workers 2 --set checkpoint_seconds=0"), alone, "{algorithm}");
    }
}

#[test]
fn a_device_is_checked_and_timed() {
    let result = Desk::new().json("check-device cpu --widths 16");
    assert!(result["devices"][0]["updates"][0]["milliseconds"].as_f64().unwrap() > 0.0);
}

#[test]
fn cuda_is_linked_and_its_absence_is_an_error() {
    let libraries =
        Command::new("ldd").arg(env!("CARGO_BIN_EXE_rollgrid")).env_remove("LD_LIBRARY_PATH").output().unwrap().stdout;
    let libraries = String::from_utf8(libraries).unwrap();
    assert!(libraries.contains("libtorch_cuda.so => /"), "{libraries}");
    assert!(!libraries.contains("not found"), "{libraries}");
    for line in
        ["run tiny.toml --set algorithm.device=cuda", "worker --device cuda", "worker --device cuda:1", "check-device"]
    {
        let desk = Desk::new();
        let output = desk.command(line).env("CUDA_VISIBLE_DEVICES", "").output().unwrap();
        let (_, message) = ended(output, 2, line);
        assert!(message.contains("libtorch finds none"), "{message}");
    }
}
