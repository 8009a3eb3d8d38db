//! Every setting takes effect, and the starter spec tells the truth about it.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::{Desk, hash, steps};

/// Each of `changes` must give another result than `base` and than every other, and together they must name every
/// setting of `table` that `base` does not. A change may set what it needs before the setting that it is about.
pub fn check_each_takes_effect(desk: &Desk, base: &str, table: &str, changes: &[&str]) {
    let run = |number: usize, change: &str| {
        let sets: String = change.split_whitespace().map(|set| format!(" --set {table}.{set}")).collect();
        let trial = &desk.json(&format!("run {base} --out {table}{number}{sets}"))["trials"][0];
        format!("{} {}", trial["policy_sha256"], trial["metrics"])
    };
    let mut seen = BTreeMap::from([(run(0, ""), "nothing")]);
    for (number, &change) in (1..).zip(changes) {
        assert_eq!(seen.insert(run(number, change), change), None, "`{change}` changes nothing");
    }
    let changed: BTreeSet<_> =
        changes.iter().filter_map(|change| change.split_whitespace().last()?.split('=').next()).collect();
    let spec = desk.json(&format!("check {base}"));
    let untested = spec["spec"][table]
        .as_object()
        .unwrap()
        .keys()
        .filter(|name| *name != "id" && !changed.contains(name.as_str()));
    assert_eq!(untested.collect::<Vec<_>>(), Vec::<&String>::new());
}

#[test]
fn every_ppo_setting_takes_effect() {
    let changes = [
        "hidden=[8]",
        "activation=relu",
        "distribution=beta",
        "initial_std=0.3",
        "envs=6",
        "rollout_steps=20",
        "epochs=3",
        "minibatch=30",
        "gradient_shards=2",
        "learning_rate=0.002",
        r#"learning_rate={schedule="linear",start=0.002,end=0.0001,steps=800}"#,
        r#"learning_rate={schedule="exponential",start=0.002,end=0.0001,steps=800}"#,
        "gamma=0.9",
        "gae_lambda=0.5",
        "clip=0.001",
        "value_clip=0.001",
        "value_weight=2",
        "entropy_weight=0.1",
        "max_grad_norm=0.01",
        "normalize_observations=false",
        "normalize_rewards=false",
        "normalize_advantages=false",
    ];
    check_each_takes_effect(&Desk::new(), "tiny.toml", "algorithm", &changes);
}

#[test]
fn every_classic_environment_setting_takes_effect() {
    check_each_takes_effect(&Desk::new(), "tiny.toml", "env", &["max_steps=9", "gravity=3"]);
    check_each_takes_effect(&Desk::new(), "tiny.toml --set env.id=cartpole", "env", &["max_steps=9"]);
}

#[test]
fn training_ends_at_the_first_limit_reached() {
    let desk = Desk::new();
    assert_eq!(steps(&desk.json("run tiny.toml --out a --set stop.steps=148")), 2 * 147);
    // The hundredth episode ends in the 22nd iteration.
    assert_eq!(
        steps(&desk.json("run tiny.toml --out b --set stop.iterations=99 --set stop.target_return=-1e6")),
        22 * 147
    );
}

#[test]
fn the_starter_spec_shows_the_real_defaults() {
    for env in ["cartpole", "pendulum", "home-battery"] {
        let desk = Desk::new();
        desk.expect(0, &format!("init --env {env}"));
        let starter = desk.read("rollgrid.toml");
        let lines = starter.lines().map(|line| {
            line.strip_prefix('#').filter(|rest| !rest.starts_with(' ') && !rest.ends_with('=')).unwrap_or(line)
        });
        desk.write("all.toml", lines.collect::<Vec<_>>().join("\n"));
        assert!(desk.read("all.toml").contains("\nepochs = 4\n"));
        assert_eq!(desk.json("check all.toml"), desk.json("check rollgrid.toml"));
    }
}

#[test]
fn a_warm_start_begins_with_the_other_runs_policy() {
    let desk = Desk::new();
    let sets = "--set algorithm.normalize_observations=false";
    let donor = desk.json(&format!("run tiny.toml --out donor {sets}"));
    let warm = format!("tiny.toml --set warm_start=donor --set seed=2 {sets}");
    assert_eq!(hash(&desk.json(&format!("run {warm} --out still --set algorithm.learning_rate=0"))), hash(&donor));
    assert_ne!(hash(&desk.json(&format!("run {warm} --out moved"))), hash(&donor));
    desk.refused(&format!("check {warm} --set algorithm.hidden=[8]"), &["other networks", "--set warm_start=donor"]);
    desk.refused(&format!("check {warm} --set env.id=cartpole"), &["observations of size 3", "observations of size 4"]);
}
