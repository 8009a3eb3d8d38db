//! Tests of sweeps, from the spec to the winner.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::support::{Desk, Process, TINY, hash, wait_until};

const GRID: &str = r#"seeds = 3
[sweep.space]
"algorithm.learning_rate" = { choice = [1e-4, 1e-3, 1e-2] }
env.gravity = { choice = [2, 5, 10] }
"#;

const RANGES: &str = r#"seeds = 2
configurations = 8
sampler = "random"
tpe.startup = 2
pbt.rounds = 3
[sweep.space]
"algorithm.learning_rate" = { log_uniform = [1e-4, 1e-1] }
"algorithm.epochs" = { int = [1, 3] }
"#;

/// Makes a working folder in which `sweep.toml` is the tiny spec with this `[sweep]` table.
fn desk_with(sweep: &str) -> Desk {
    let desk = Desk::new();
    desk.write("sweep.toml", format!("{TINY}\n[sweep]\n{sweep}"));
    desk
}

fn trials(result: &Value) -> &Vec<Value> {
    result["trials"].as_array().unwrap()
}

fn count_in_state(result: &Value, state: &str) -> usize {
    trials(result).iter().filter(|trial| trial["state"] == state).count()
}

fn distinct_hashes(result: &Value) -> BTreeSet<&str> {
    trials(result).iter().map(|trial| trial["policy_sha256"].as_str().unwrap()).collect()
}

/// Removes training times and ids from a result, which leaves all that must not depend on the cluster.
fn reproducible(value: &Value) -> Value {
    match value {
        Value::Object(fields) => {
            let kept = fields.iter().filter(|(name, _)| !["train_seconds", "id"].contains(&name.as_str()));
            kept.map(|(name, inner)| (name.clone(), reproducible(inner))).collect()
        }
        Value::Array(items) => items.iter().map(reproducible).collect(),
        _ => value.clone(),
    }
}

fn start_workers(cluster: &Cluster) -> Vec<Process> {
    (0..4).map(|index| cluster.worker(&format!("worker{index}.log"))).collect()
}

#[test]
fn a_grid_gives_each_trial_the_bits_of_a_lone_run_and_a_winner_that_is_ready_to_run() {
    let desk = desk_with(GRID);
    let result = desk.json("run sweep.toml --out all");
    assert_eq!(distinct_hashes(&result).len(), 27);
    let trial = &trials(&result)[16];
    assert_eq!(trial["params"], json!({ "algorithm.learning_rate": 1e-2, "env.gravity": 5 }));
    assert_eq!(trial["seed"], 2);
    let lone = desk.json("run tiny.toml --set algorithm.learning_rate=1e-2 --set env.gravity=5 --set seed=2");
    assert_eq!(hash(&lone), trial["policy_sha256"]);
    assert_eq!(lone["trials"][0]["metrics"], trial["metrics"]);
    assert_eq!(desk.json("evaluate all --trial 16 --validation")["policy"]["return"], trial["validation"]);

    let configurations = result["configurations"].as_array().unwrap();
    let scores = configurations.iter().map(|configuration| configuration["validation"]["iqm"].as_f64().unwrap());
    assert!(scores.is_sorted_by(|a, b| a >= b));
    let best = &result["best"];
    assert_eq!(best["against_next"]["is_clear"], false);
    let fresh = &best["confirmation"]["trials"][2];
    assert_eq!(fresh["params"], best["params"]);
    assert_eq!(fresh["seed"], 1_000_003);
    assert_eq!(hash(&desk.json("run all/best.toml --set seed=1000003")), fresh["policy_sha256"]);
    assert_eq!(hash(&desk.json("run all/best.toml --out first")), desk.json("evaluate all")["policy_sha256"]);
    assert_eq!(desk.read("all/trials.csv").lines().count(), 28);
    assert_eq!(desk.read("all/configurations.csv").lines().count(), 10);
    let (status, _) = desk.expect(0, "status all");
    assert!(status.contains("cannot be told from"));
}

#[test]
fn every_sampler_and_scheduler_gives_the_same_trials_through_kills_and_a_restart() {
    for (sweep, sampler, scheduler) in [
        (GRID, "grid", "asha"),
        (RANGES, "random", "pbt"),
        (RANGES, "tpe", "none"),
        (RANGES, "tpe", "asha"),
        (RANGES, "tpe", "pbt"),
    ] {
        let mut cluster = Cluster::new();
        cluster.desk.write("sweep.toml", format!("checkpoint_seconds = 0.02\n{TINY}\n[sweep]\n{sweep}"));
        let spec = format!(
            "sweep.toml --set sweep.sampler={sampler} --set sweep.scheduler={scheduler} --set stop.iterations=90"
        );
        let alone = cluster.desk.json(&format!("run {spec} --workers 1 --set checkpoint_seconds=5"));
        assert_eq!(count_in_state(&alone, "pruned") > 0, scheduler == "asha");

        cluster.json(&format!("submit {spec} --set sweep.max_running=5"));
        let mut done = 0;
        for round in 0..2 {
            let workers = start_workers(&cluster);
            done = wait_until("the sweep gets further", || {
                let status = cluster.json("status tiny");
                assert!(count_in_state(&status, "running") <= 5);
                let steps: u64 = trials(&status).iter().map(|trial| trial["steps"].as_u64().unwrap()).sum();
                (steps > done || status["state"] == "succeeded").then_some(steps)
            });
            drop(workers);
            if round == 0 {
                assert_ne!(cluster.json("status tiny")["state"], "succeeded", "it ended too soon to be disturbed");
                cluster.restart_coordinator();
            }
        }
        let _workers = start_workers(&cluster);
        assert_eq!(reproducible(&cluster.json("status tiny --watch")), reproducible(&alone), "{sampler} {scheduler}");
        assert_eq!(reproducible(&cluster.json("download tiny --out copy")), reproducible(&alone));
    }
}

#[test]
fn a_trial_that_is_paused_at_rungs_ends_as_if_it_never_was() {
    let desk = desk_with(GRID);
    let all = desk.json("run sweep.toml --out all --set stop.iterations=9");
    let halved = desk.json("run sweep.toml --set stop.iterations=9 --set sweep.scheduler=asha --set placement=spread");
    for trial in trials(&halved) {
        let twin = trials(&all)
            .iter()
            .find(|twin| twin["params"] == trial["params"] && twin["seed"] == trial["seed"])
            .unwrap();
        if trial["state"] == "succeeded" {
            assert_eq!(trial["policy_sha256"], twin["policy_sha256"]);
        } else {
            assert_eq!(trial["state"], "pruned");
            assert!([1, 3].contains(&trial["iterations"].as_u64().unwrap()));
        }
    }
}

#[test]
fn a_population_member_has_the_bits_that_its_settings_round_by_round_give_on_its_seed() {
    // A fresh seed trains with the settings that the winner had in each round. So does a seed that is added to the sweep
    // later, and if the two seeds are the same, so are their policies.
    let desk = desk_with(RANGES);
    let line = "run sweep.toml --set sweep.scheduler=pbt --set sweep.pbt.replaced=0.5";
    let first = desk.json(&format!("{line} --set sweep.seeds=[1]"));
    let extended = desk.json(&format!("{line} --set sweep.seeds=[1,1000001]"));
    let best = &first["best"];
    let fresh = &best["confirmation"]["trials"][0];
    let twin = trials(&extended)
        .iter()
        .find(|trial| trial["configuration"] == best["configuration"] && trial["seed"] == 1_000_001);
    assert_eq!(twin.unwrap()["policy_sha256"], fresh["policy_sha256"]);
    // Where nothing can be perturbed, a replaced configuration ends as a copy of the one that replaced it.
    desk.write(
        "copies.toml",
        format!("{TINY}\n[sweep]\nscheduler = \"pbt\"\npbt.rounds = 2\nspace.algorithm.epochs.int = [1, 2]"),
    );
    let copies = desk.json("run copies.toml --out copies");
    assert_eq!(trials(&copies)[0]["policy_sha256"], trials(&copies)[1]["policy_sha256"]);
    assert_eq!(hash(&copies), hash(&desk.json("run copies/best.toml")));
}

#[test]
fn a_finished_sweep_is_extended_without_redoing_a_trial() {
    let desk = desk_with(GRID);
    let before = desk.json("run sweep.toml --set sweep.seeds=2");
    let more = "run sweep.toml --set sweep.space.\"env.gravity\".choice=[2,5,7,10]";
    let after = desk.json(more);
    // Even the training times are the same.
    assert_eq!(trials(&after)[..18], trials(&before)[..]);
    assert_eq!(trials(&after).len(), 36);
    let unbroken = desk.json(&format!("{more} --out unbroken"));
    assert_eq!(distinct_hashes(&after), distinct_hashes(&unbroken));
    assert_eq!(after["best"]["params"], unbroken["best"]["params"]);
    desk.refused("run sweep.toml", &["env.gravity", "[2,5,7,10]"]);
    desk.refused(&format!("{more} --set sweep.seeds=2"), &["sweep.seeds"]);
    desk.refused(&format!("{more} --set sweep.statistic=mean"), &["sweep.statistic"]);
}

#[test]
fn variants_have_their_own_algorithms_budgets_and_data() {
    let desk = Desk::new();
    let four_weeks = |load: f64| {
        let row =
            |hour: usize| format!("2024-01-{:02} {:02}:00,0,0.{},{load}\n", 1 + hour / 24, hour % 24, 1 + hour % 5);
        "timestamp,pv,price,load\n".to_owned() + &(0..24 * 28).map(row).collect::<String>()
    };
    desk.write("specs/small.csv", four_weeks(1.0));
    desk.write("specs/large.csv", four_weeks(9.0));
    let spec = r#"env = { id = "home-battery", scaling = "none" }
        stop.iterations = 2
        [sweep]
        metric = "cost"
        goal = "min"
        space."env.data".choice = ["large.csv", "small.csv"]
        [sweep.variants.gradient]
        algorithm = { id = "ppo", envs = 2 }
        space."algorithm.epochs".choice = [1, 2]
        [sweep.variants.evolution]
        algorithm = { id = "es", population = 4, episodes = 1 }
        stop.iterations = 3"#;
    desk.write("specs/both.toml", spec);
    let result = desk.json("run specs/both.toml --out both");
    let seen: Vec<_> = trials(&result)
        .iter()
        .map(|trial| (trial["variant"].as_str().unwrap(), trial["iterations"].as_u64().unwrap()))
        .collect();
    assert_eq!(
        seen,
        [("evolution", 3), ("gradient", 2), ("evolution", 3), ("gradient", 2), ("gradient", 2), ("gradient", 2)]
    );
    assert_eq!(result["best"]["params"]["env.data"], "small.csv");
    std::fs::remove_dir_all(desk.path("specs")).unwrap();
    assert_eq!(hash(&desk.json("run both/best.toml")), desk.json("evaluate both")["policy_sha256"]);
    assert!(desk.read("both/report.html").contains("State of charge"));
}

#[test]
fn too_many_failures_stop_a_sweep_until_the_limit_is_raised() {
    let desk = desk_with("seeds = 4\nmax_running = 1\nspace.algorithm.gradient_shards.choice = [1, 60]");
    let run = |limit: u32| -> (Value, String) {
        let (output, log) = desk.expect(1, &format!("run sweep.toml --json --set sweep.max_failures={limit}"));
        (serde_json::from_str(&output).unwrap(), log)
    };
    let (stopped, log) = run(1);
    assert_eq!(count_in_state(&stopped, "succeeded"), 4);
    assert_eq!(count_in_state(&stopped, "failed"), 2);
    assert_eq!(count_in_state(&stopped, "cancelled"), 2);
    assert!(log.contains("raise `sweep.max_failures`"), "{log}");
    let (ended, _) = run(4);
    assert_eq!(count_in_state(&ended, "failed"), 4);
    assert_eq!(ended["error"], Value::Null);
    assert_eq!(ended["configurations"][1]["rank"], Value::Null);
    let report = desk.read("runs/tiny/report.html");
    assert!(report.contains("4</b>"));
    assert!(report.contains("gradient_shards"));
}

#[test]
fn more_trials_than_a_message_holds_all_arrive() {
    let desk = desk_with("seeds = 1100");
    let result =
        desk.json("run sweep.toml --set stop.iterations=1 --set algorithm.epochs=1 --set evaluation.episodes=1");
    assert!(trials(&result).iter().zip(1..).all(|(trial, seed)| trial["seed"] == seed));
    assert_eq!(count_in_state(&result, "succeeded"), 1100);
}

#[test]
fn a_bad_sweep_is_refused_at_its_line() {
    for (sweep, parts) in [
        ("[sweep.space]\n\"algorithm.lerning_rate\" = { choice = [1] }", &["did you mean `learning_rate`", ":22:"][..]),
        ("[sweep.space]\nalgorithm.gamma = { choice = [0.5, 2] }", &["`algorithm.gamma` must be", ":22:"]),
        ("space.algorithm.gamma = { uniform = [0, 1] }", &["a grid cannot list"]),
        ("space.algorithm.gamma = { unifrom = [0, 1] }", &["did you mean `uniform`"]),
        ("space.\"algorithm.gamma\" = [0.5, 0.9]", &["choice ="]),
        ("space.algorithm.gamma = { choice = [] }", &["from 1 to 1,000"]),
        ("space.algorithm.gamma = { log_uniform = [0, 1] }", &["above 0"]),
        ("sampler = \"random\"\nspace.algorithm.epochs = { uniform = [1, 9] }", &["whole number"]),
        ("space.seed = { choice = [1, 2] }", &["sweep.seeds"]),
        ("space.algorithm.learning_rate.start = { choice = [1] }", &["is missing"]),
        ("space.algorithm.epochs.x = { choice = [1] }", &["epochs"]),
        ("space.algorithm.id = { choice = [\"ppo\", \"es\"] }", &["`algorithm.envs` is not a setting"]),
        ("seeds = [1, 1]", &["twice"]),
        ("seeds = 9999\nspace.algorithm.epochs = { int = [1, 999] }", &["200,000"]),
        ("metric = \"retrun\"", &["did you mean `return`"]),
        ("space.algorithm.envs.log_int = [1, 9]", &["a grid cannot list"]),
        ("space.algorithm.envs = { int = [1, 9], log = true }", &["`log_int`"]),
        ("space.algorithm.envs = { int = [1, 9], step = 0.5 }", &["a whole `step`"]),
        ("space.algorithm.envs = { int = [1, 9], when.algorithm.id = 'ppo' }", &["`algorithm.id`", "not swept"]),
        ("space.algorithm.envs = { int = [1, 9], when.algorithm.envs = 1 }", &["circle"]),
        ("space.algorithm.envs = [{ int = [1, 2] }, { int = [3, 4] }]", &["two entries"]),
        (
            "space.algorithm.id.choice = ['ppo']\nspace.algorithm.envs = { int = [1, 2], when.algorithm.id = 'pop' }",
            &["\"pop\", which it never is"],
        ),
        ("tasks.a.env.gravty = 1", &["on the task `a`", "`gravity`"]),
        ("tasks.\"../a\" = {}", &["names files"]),
        ("tasks.a.score_range = [1, 0]", &["from the worse"]),
        ("tasks.a = {}\nspace.env.id.choice = ['pendulum']", &["would replace the environment"]),
        ("objectives = [{ metric = 'return', goal = 'max' }, { metric = 'lenght', goal = 'min' }]", &["`length`"]),
        ("[sweep.variants.a]\nalgorithm = { id = \"es\", sigm = 1 }", &["variant `a`", "`sigma`", ":22:"]),
        ("[sweep.variants.a]\nalgoritm = {}", &["did you mean `algorithm`"]),
        ("space.warm_start = { choice = [\"nowhere\"] }", &["nowhere"]),
    ] {
        desk_with(sweep).refused("check sweep.toml", parts);
    }
}
