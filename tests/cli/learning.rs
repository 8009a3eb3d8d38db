//! The examples learn.

use crate::support::{Desk, example};

/// On at least four of five seeds.
fn check(name: &str, least: f64) {
    let desk = Desk::new();
    desk.copy(&example(name), "spec.toml");
    let score = |seed| {
        desk.json(&format!("run spec.toml --out {seed} --set seed={seed}"))["trials"][0]["return"].as_f64().unwrap()
    };
    let scores: Vec<f64> = (1..=5).map(score).collect();
    assert!(scores.iter().filter(|&&score| score >= least).count() >= 4, "{scores:?}");
}

#[test]
fn ppo_balances_the_cartpole() {
    check("cartpole-ppo", 475.0);
}

#[test]
fn ppo_swings_the_pendulum_up() {
    check("pendulum-ppo", -200.0);
}
