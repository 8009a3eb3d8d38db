//! Every setting takes effect, and the starter spec tells the truth about it.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::{Desk, hash, steps};

/// Each of `changes` must give another result than `base` and than every other, and together they must name every
/// setting of `table`, but for a few that have tests of their own. A change may set what it needs before the setting that it is about.
pub fn check_each_takes_effect(desk: &Desk, base: &str, table: &str, changes: &[&str]) {
    let run = |number: usize, change: &str| {
        let sets: String = change.split_whitespace().map(|set| format!(" --set {table}.{set}")).collect();
        let trial = &desk.json(&format!("run {base} --out {table}{number}{sets}"))["trials"][0];
        format!(
            "{} {} {}",
            trial["policy_sha256"],
            trial["metrics"],
            desk.read(&format!("{table}{number}/metrics.csv"))
        )
    };
    let mut seen = BTreeMap::from([(run(0, ""), "nothing")]);
    for (number, &change) in (1..).zip(changes) {
        assert_eq!(seen.insert(run(number, change), change), None, "`{change}` changes nothing");
    }
    let changed: BTreeSet<_> =
        changes.iter().filter_map(|change| change.split_whitespace().last()?.split(['=', '.']).next()).collect();
    let spec = desk.json(&format!("check {base}"));
    let untested = spec["spec"][table].as_object().unwrap().keys().filter(|name| {
        !["id", "device", "restarts", "fitness_criterion", "design", "per_agent", "online"].contains(&name.as_str())
            && !changed.contains(name.as_str())
    });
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

const REPLAY: &str = "hidden=[8] activation=tanh envs=6 rollout_steps=20 warmup_steps=100 updates_per_step=0.1 minibatch=9 \
    replay_capacity=99 learning_rate=0.01 gamma=0.5 max_grad_norm=0.001 v_min=-1 v_max=1 noisy_std=0.1 atoms=7 n_step=2 \
    normalize_observations=false normalize_rewards=false gradient_shards=2";
const EVOLUTION: &str = "episodes=2 validation_episodes=2 normalize_observations=false population=12";

/// Changes are separated by spaces, and the parts of one by `+`.
fn check_algorithm(algorithm: &str, base: &str, changes: &str) {
    let changes: Vec<String> = changes.split_whitespace().map(|change| change.replace('+', " ")).collect();
    let base: String = base.split_whitespace().map(|set| format!(" --set algorithm.{set}")).collect();
    check_each_takes_effect(
        &Desk::with(algorithm),
        &format!("tiny.toml{base}"),
        "algorithm",
        &changes.iter().map(String::as_str).collect::<Vec<_>>(),
    );
}

#[test]
fn every_off_policy_setting_takes_effect() {
    let own = "actor_learning_rate=0.01 tau=0.5 exploration=gaussian exploration=gaussian+noise=0.5 exploration=ou \
               exploration=ou+ou_theta=0.5 critics=3 policy_delay=3 target_noise=0.1 target_noise_clip=0.1 saturation_penalty=1";
    check_algorithm("td3", "atoms=5 exploration=noisy", &format!("{REPLAY} {own}"));
    let own = "levels=4 epsilon=0.5 target_update=2 double=false dueling=false noisy=false priority_exponent=0 priority_correction=1";
    check_algorithm("rainbow", "", &format!("{REPLAY} {own}"));
}

#[test]
fn every_episodic_setting_takes_effect() {
    let shared = "hidden=[8] activation=relu episodes=5 learning_rate=0.1 gradient_shards=2";
    check_algorithm("apinn", "", &format!("{shared} epsilon=0.5 trace=1 epochs=1 minibatch=9"));
    let own = "design=from_env design_rate=0.1 noise=0.5 reward_to_go=false";
    let changes = format!("{shared} {own}");
    check_each_takes_effect(
        &Desk::with("desga"),
        "tiny.toml --set env.id=offgrid-microgrid",
        "algorithm",
        &Vec::from_iter(changes.split(' ')),
    );
}

#[test]
fn every_evolution_setting_takes_effect() {
    let network = format!("{EVOLUTION} hidden=[8] activation=tanh sigma=0.2 weight_decay=500");
    check_algorithm("es", "", &format!("{network} learning_rate=0.01 annealing=0.9"));
    check_algorithm("cma-es", "", &format!("{network} covariance=diagonal active=false"));
    let attribute = |name| {
        [
            "init_mean=2",
            "init_stddev=3",
            "mutate_rate=0.3",
            "mutate_power=2",
            "replace_rate=0.3",
            "min_value=0.9",
            "max_value=0.1",
        ]
        .map(|change| format!("{name}_{change}"))
        .join(" ")
    };
    let own = r#"num_hidden=1 initial_connection=full_direct connection_fraction=0.9 feed_forward=false conn_add_prob=0.9
        conn_delete_prob=0.9 node_add_prob=0.9 node_delete_prob=0.9 enabled_default=false enabled_mutate_rate=0.5
        activation_default=tanh activation_mutate_rate=0.5 activation_mutate_rate=0.5+activation_options=["relu"]
        aggregation_default=max aggregation_mutate_rate=0.5 aggregation_mutate_rate=0.5+aggregation_options=["min"]
        compatibility_threshold=1 compatibility_disjoint_coefficient=3 compatibility_weight_coefficient=2 max_stagnation=1
        max_stagnation=1+species_fitness_func=min max_stagnation=1+species_elitism=0 elitism=0 survival_threshold=0.9
        max_stagnation=1+species_elitism=0+compatibility_threshold=99+reset_on_extinction=false
        fitness_threshold=-1e6 fitness_threshold=-1e6+elitism=3+no_fitness_termination=true"#;
    let base = "response_mutate_rate=0.1 response_mutate_power=0.1 compatibility_threshold=1.5";
    check_algorithm(
        "neat",
        base,
        &format!("{EVOLUTION} {own} {}", ["weight", "bias", "response"].map(attribute).join(" ")),
    );
}

#[test]
fn a_search_that_is_stuck_restarts_and_then_ends_with_its_reason() {
    let desk = Desk::with("cma-es");
    // An episode of one step always has the same return.
    let flat = "run tiny.toml --set env.id=cartpole --set env.max_steps=1 --set stop.iterations=9999 --set algorithm.restarts=1";
    let trial = &desk.json(flat)["trials"][0];
    assert_eq!(trial["stop_reason"], "tol_fun");
    // Each search waits 10 + 30 × 65 weights / population generations.
    assert_eq!(trial["steps"], 3 * (14 * 150 + 28 * 80));
}

#[test]
fn neats_threshold_goes_by_its_criterion() {
    // Of the first genomes for XOR, some reach 2.5 and some do not.
    for (criterion, reason) in [("max", "fitness_threshold"), ("min", "iterations")] {
        let sets = format!("--set algorithm.fitness_threshold=2.5 --set algorithm.fitness_criterion={criterion}");
        let result = Desk::with("neat")
            .json(&format!("run tiny.toml --set env.id=xor --set env.max_steps= --set stop.iterations=1 {sets}"));
        assert_eq!(result["trials"][0]["stop_reason"], reason);
    }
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
    let algorithms = [
        ("cartpole", "rainbow"),
        ("pendulum", "td3"),
        ("home-battery", "ppo"),
        ("xor", "neat"),
        ("xor", "es"),
        ("xor", "cma-es"),
    ];
    for (env, algorithm) in algorithms {
        let desk = Desk::new();
        desk.expect(0, &format!("init --env {env} --algorithm {algorithm}"));
        let starter = desk.read("rollgrid.toml");
        let lines = starter.lines().map(|line| {
            line.strip_prefix('#').filter(|rest| !rest.starts_with(' ') && !rest.ends_with('=')).unwrap_or(line)
        });
        let all = lines.collect::<Vec<_>>().join("\n");
        let (plain, sweep) = all.split_once("[sweep]").unwrap();
        assert!(plain.contains("\nnormalize_observations = true\n"));
        desk.write("plain.toml", plain);
        assert_eq!(desk.json("check plain.toml"), desk.json("check rollgrid.toml"));
        desk.write("all.toml", format!("{plain}[sweep]{sweep}"));
        desk.write("bare.toml", format!("{plain}[sweep]"));
        assert_eq!(desk.json("check all.toml"), desk.json("check bare.toml"));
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

#[test]
fn every_algorithm_starts_warm_from_its_own_kind() {
    for algorithm in rollgrid::Registry::default().algorithms() {
        let desk = Desk::with(algorithm.id);
        desk.json("run tiny.toml --out donor");
        desk.json("run tiny.toml --out warm --set warm_start=donor");
        assert_ne!(desk.read("warm/metrics.csv"), desk.read("donor/metrics.csv"), "{}", algorithm.id);
    }
}
