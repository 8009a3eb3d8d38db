//! Defaults fit the task, are shown, and stay with the run that began with them.

use serde_json::Value;

use crate::support::{Desk, hash};

fn bare(env: &str, algorithm: &str) -> Desk {
    let desk = Desk::new();
    let spec = format!("env.id = {env:?}\nalgorithm.id = {algorithm:?}\nstop.steps = 2000\nevaluation.episodes = 3\n");
    desk.write("bare.toml", spec);
    desk
}

fn chosen(desk: &Desk, sets: &str) -> Value {
    desk.json(&format!("check bare.toml {sets}"))["spec"]["algorithm"].take()
}

#[test]
fn check_shows_defaults_that_follow_the_task_and_yield_to_the_spec() {
    let desk = bare("cartpole", "ppo");
    assert_eq!(chosen(&desk, "")["entropy_weight"], 0.01);
    assert_eq!(chosen(&desk, "--set env.id=pendulum")["entropy_weight"], 0.0);
    assert_eq!(chosen(&desk, "--set algorithm.entropy_weight=0.5")["entropy_weight"], 0.5);
    let (text, _) = desk.expect(0, "check bare.toml");
    assert!(text.lines().any(|line| line.split_whitespace().eq(["entropy_weight", "0.01"])), "{text}");

    assert_eq!(chosen(&desk, "--set algorithm.id=es")["update"], "ars");
    assert_eq!(chosen(&desk, "--set algorithm.id=es --set stop.iterations=9")["update"], "adam");
}

#[test]
fn a_bare_run_whose_budget_is_raised_equals_an_unbroken_one() {
    for (env, algorithm) in [("cartpole", "ppo"), ("cartpole", "dqn"), ("pendulum", "sac"), ("cartpole", "es")] {
        let desk = bare(env, algorithm);
        let steps = if algorithm == "es" { [20_000, 60_000] } else { [2048, 2300] };
        let run = |out: &str, steps: u64| desk.json(&format!("run bare.toml --out {out} --set stop.steps={steps}"));
        let short = run("raised", steps[0]);
        let raised = run("raised", steps[1]);
        assert_ne!(raised["trials"][0]["steps"], short["trials"][0]["steps"]);
        assert_eq!(hash(&raised), hash(&run("unbroken", steps[1])), "{algorithm}");
        assert_eq!(desk.read("raised/metrics.csv"), desk.read("unbroken/metrics.csv"), "{algorithm}");
    }
}

#[test]
fn a_run_keeps_its_tailored_defaults_when_its_budget_changes_kind() {
    let desk = bare("cartpole", "es");
    desk.json("run bare.toml --out run --set stop.iterations=1");
    let longer = desk.json("run bare.toml --out run --set stop.steps=40000");
    let unbroken = desk.json("run bare.toml --out unbroken --set stop.steps=40000 --set stop.iterations=99");
    assert_eq!(hash(&longer), hash(&unbroken));
}

#[test]
fn each_variant_of_a_sweep_has_the_defaults_of_its_own_task() {
    let desk = bare("cartpole", "ppo");
    let variants = "sweep.confirmation_seeds = 0\nsweep.variants = { a.env.id = 'cartpole', b.env.id = 'pendulum' }\n";
    desk.write("sweep.toml", desk.read("bare.toml") + variants);
    let sweep = desk.json("run sweep.toml --out sweep");
    for (trial, env) in sweep["trials"].as_array().unwrap().iter().zip(["cartpole", "pendulum"]) {
        assert_eq!(trial["policy_sha256"], hash(&desk.json(&format!("run bare.toml --out {env} --set env.id={env}"))));
    }
    assert_eq!(sweep["trials"][0]["policy_sha256"], hash(&desk.json("run sweep/best.toml --out best")));
}

#[test]
fn a_warm_start_brings_the_defaults_that_shaped_its_networks() {
    let desk = bare("cartpole", "dqn");
    let original = "--set algorithm.hidden=[64,64] --set algorithm.layer_norm=false --set algorithm.dueling=false";
    desk.json(&format!("run bare.toml --out donor {original}"));
    assert_eq!(chosen(&desk, "")["layer_norm"], true);
    assert_eq!(chosen(&desk, "--set warm_start=donor")["layer_norm"], false);
    desk.json("run bare.toml --out warm --set warm_start=donor");
}

#[test]
fn a_policy_that_is_no_better_than_random_is_reported_with_its_likely_cause() {
    let desk = bare("pendulum", "sac");
    let (result, log) = desk.expect(0, "run bare.toml --json --set stop.steps=500 --set evaluation.episodes=50");
    assert!(log.contains("no better than a random one") && log.contains("`algorithm.warmup_steps`"), "{log}");
    assert!(result.contains("no better than a random one"));

    let flat = "run bare.toml --out flat --set algorithm.id=es --set env.id=cartpole --set env.max_steps=3";
    assert!(desk.expect(0, flat).1.contains("every random episode had the same return"));

    let learned = "run bare.toml --out learned --set algorithm.id=ppo --set env.id=cartpole --set stop.steps=10000";
    assert!(!desk.expect(0, learned).1.contains("random"));
}

#[test]
fn a_benchmark_names_every_setting_that_has_a_default() {
    for name in ["ppo", "td3", "es"] {
        let desk = Desk::new();
        desk.copy(&format!("{}/benches/{name}.toml", env!("CARGO_MANIFEST_DIR")), "bare.toml");
        let given: toml::Table = desk.read("bare.toml").parse().unwrap();
        for (setting, value) in chosen(&desk, "").as_object().unwrap() {
            assert!(value.is_null() || given["algorithm"].get(setting).is_some(), "{name} lacks `{setting}`");
        }
    }
}
