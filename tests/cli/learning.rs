//! The examples learn.

use crate::support::{Desk, example};

/// Trains the example, here for just one seed; `scripts/scores` gives all five.
fn train(name: &str) -> serde_json::Value {
    let desk = Desk::new();
    desk.copy(&example(name), "spec.toml");
    desk.json("run spec.toml --workers 1")["trials"][0].clone()
}

fn check(env: &str, algorithms: &[&str], least: f64) {
    for algorithm in algorithms {
        let trial = train(&format!("{env}-{algorithm}"));
        assert!(trial["return"].as_f64().unwrap() >= least, "{algorithm}: {trial}");
    }
}

#[test]
fn the_cartpole_is_balanced() {
    check("cartpole", &["ppo", "dqn", "rainbow", "cma-es", "es", "neat"], 475.0);
}

#[test]
fn the_pendulum_is_swung_up() {
    check("pendulum", &["ppo", "td3", "ddpg", "d3pg", "cma-es", "es"], -200.0);
}

#[test]
fn neat_solves_xor() {
    let trial = train("xor-neat");
    assert!(trial["metrics"]["correct"] == 4.0 && trial["stop_reason"] == "fitness_threshold", "{trial}");
}
