//! The examples learn.

use crate::support::{Desk, example};

/// Trains an example on one seed, and gives its trial. `scripts/scores` trains five.
fn train(name: &str) -> serde_json::Value {
    let desk = Desk::new();
    desk.copy(&example(name), "spec.toml");
    desk.json("run spec.toml --workers 1")["trials"][0].clone()
}

fn check_examples_reach(env: &str, algorithms: &[&str], min_return: f64) {
    for algorithm in algorithms {
        let trial = train(&format!("{env}-{algorithm}"));
        assert!(trial["return"].as_f64().unwrap() >= min_return, "{algorithm}: {trial}");
    }
}

#[test]
fn the_cartpole_is_balanced() {
    check_examples_reach("cartpole", &["ppo", "dqn", "rainbow", "cma-es", "es", "neat"], 475.0);
}

#[test]
fn the_pendulum_is_swung_up() {
    check_examples_reach("pendulum", &["ppo", "sac", "td3", "ddpg", "d3pg", "cma-es", "es"], -200.0);
}

#[test]
fn neat_solves_xor() {
    let trial = train("xor-neat");
    assert_eq!(trial["metrics"]["correct"], 4.0, "{trial}");
    assert_eq!(trial["stop_reason"], "fitness_threshold", "{trial}");
}
