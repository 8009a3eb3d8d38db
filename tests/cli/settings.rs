//! Every setting takes effect, and the starter spec tells the truth about it.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::{Desk, hash, steps};

/// A setting whose effect no run here can show.
struct Exemption {
    setting: &'static str,
    reason: &'static str,
    /// This test shows the effect instead.
    covered_by: &'static str,
}

const DEVICE: Exemption = Exemption {
    setting: "device",
    reason: "it needs a build with libtorch",
    covered_by: "torch::a_checkpoint_continues_on_the_other_back_end",
};
const EPISODIC_DEVICE: Exemption =
    Exemption { covered_by: "torch::the_episodic_algorithms_learn_through_libtorch", ..DEVICE };
const DEMONSTRATIONS: Exemption = Exemption {
    setting: "demonstrations",
    reason: "it needs an environment with a baseline",
    covered_by: "imitation::every_family_learns_a_baseline_from_its_demonstrations_alone",
};
const CONVOLUTIONS: Exemption = Exemption {
    setting: "convolutions",
    reason: "only an environment in Python has pictures",
    covered_by: "test_pictures.py::test_the_encoder_can_be_set",
};
const EMBEDDING: Exemption = Exemption { setting: "embedding", ..CONVOLUTIONS };
const CHOICES: Exemption = Exemption {
    setting: "choices",
    reason: "only an environment in Python takes choices as scores",
    covered_by: "test_ppo.py::test_choices_may_be_drawn_as_scores",
};

/// Checks that every setting in the spec's `table` can change a result. `base` is a spec with any `--set` flags.
///
/// Each of `changes` must give another result than `base` and than every other change, and together they must cover
/// every setting of the table. A change is one or more `KEY=VALUE` separated by spaces. The last is the setting that
/// it covers, and any before it prepare for that. Keys lie within `table`, unless they start with `env.` or
/// `stop.`.
pub fn check_each_takes_effect(desk: &Desk, base: &str, table: &str, changes: &[&str]) {
    check_results_differ(desk, base, table, changes);
    check_all_are_covered(desk, base, table, changes, &[]);
}

/// Does the same for an algorithm's settings, of which some may be exempt.
fn check_algorithm(algorithm: &str, base: &str, changes: &[&str], exemptions: &[Exemption]) {
    let desk = Desk::with(algorithm);
    let base = format!("tiny.toml {}", set_flags("algorithm", base));
    check_results_differ(&desk, &base, "algorithm", changes);
    check_all_are_covered(&desk, &base, "algorithm", changes, exemptions);
}

fn set_flags(table: &str, change: &str) -> String {
    let flag = |assignment: &str| {
        let is_whole_key = assignment.starts_with("env.") || assignment.starts_with("stop.");
        if is_whole_key { format!(" --set {assignment}") } else { format!(" --set {table}.{assignment}") }
    };
    change.split_whitespace().map(flag).collect()
}

/// Checks only that `base` and each of `changes` give results of their own.
pub fn check_results_differ(desk: &Desk, base: &str, table: &str, changes: &[&str]) {
    let mut change_by_result = BTreeMap::new();
    for (index, change) in std::iter::once("").chain(changes.iter().copied()).enumerate() {
        let folder = format!("{table}{index}");
        let trial = &desk.json(&format!("run {base} --out {folder} {}", set_flags(table, change)))["trials"][0];
        let diagnostics = desk.read(&format!("{folder}/metrics.csv"));
        let result = format!("{} {} {diagnostics}", trial["policy_sha256"], trial["metrics"]);
        assert_eq!(change_by_result.insert(result, change), None, "`{change}` changes nothing");
    }
}

fn check_all_are_covered(desk: &Desk, base: &str, table: &str, changes: &[&str], exemptions: &[Exemption]) {
    let checked = desk.json(&format!("check {base}"));
    let mut uncovered: BTreeSet<&str> =
        checked["spec"][table].as_object().unwrap().keys().map(String::as_str).collect();
    // The id is no setting of the environment or algorithm. It says which one the table is for.
    uncovered.remove("id");
    for change in changes {
        let last_assignment = change.split_whitespace().last().unwrap();
        let setting = last_assignment.split(['=', '.']).next().unwrap();
        uncovered.remove(setting);
    }
    for Exemption { setting, reason, covered_by } in exemptions {
        let is_needed = uncovered.remove(setting);
        assert!(is_needed, "`{setting}` is left to {covered_by} because {reason}, but needs no exemption");
    }
    assert!(uncovered.is_empty(), "no change covers {uncovered:?}");
}

#[test]
fn every_ppo_setting_takes_effect() {
    let changes = [
        "hidden=[8]",
        "activation=relu",
        "memory=3",
        "memory=3 sequence_steps=2",
        "distribution=beta",
        "initial_std=0.3",
        "envs=6",
        "rollout_steps=20",
        "epochs=3",
        "minibatch=30",
        "gradient_shards=2",
        "policy_lag=1",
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
        "averaging=1",
        "normalize_observations=false",
        "normalize_rewards=false",
        "normalize_advantages=false",
    ];
    // Only an environment with several agents can have a learner for each.
    let team =
        "env.id=campus-microgrid env.max_steps= env.training_weeks=2 env.evaluation_weeks=1 env.forecast_hours=[1]";
    let team_changes =
        ["", "per_agent=true", "per_agent=true central_critic=true", "per_agent=true share_weights=false"]
            .map(|change| format!("{team} {change}"));
    let changes: Vec<&str> = changes.into_iter().chain(team_changes.iter().map(String::as_str)).collect();
    check_algorithm("ppo", "", &changes, &[DEVICE, CONVOLUTIONS, EMBEDDING, DEMONSTRATIONS, CHOICES]);
}

/// These changes cover the settings that all off-policy algorithms have.
const OFF_POLICY: &[&str] = &[
    "hidden=[8]",
    "activation=tanh",
    "envs=6",
    "rollout_steps=20",
    "warmup_steps=100",
    "updates_per_step=0.1",
    "minibatch=9",
    "replay_capacity=99",
    "learning_rate=0.01",
    "gamma=0.5",
    "max_grad_norm=0.001",
    "v_min=-1",
    "v_max=1",
    "overflow=false",
    "atoms=1",
    "atoms=1 normalize_rewards=false",
    "atoms=1 normalize_rewards=false critic_loss=huber",
    "averaging=1",
    "atoms=7",
    "n_step=2",
    "normalize_observations=false",
    "normalize_rewards=false",
    "gradient_shards=2",
    "policy_lag=1",
    "online=true",
    // Only an environment with several agents can have a learner for each.
    "env.id=campus-microgrid env.max_steps= env.training_weeks=2 env.evaluation_weeks=1 env.forecast_hours=[1]",
    "env.id=campus-microgrid env.max_steps= env.training_weeks=2 env.evaluation_weeks=1 env.forecast_hours=[1] per_agent=true",
];

#[test]
fn every_actor_critic_setting_takes_effect() {
    let own = [
        "actor_learning_rate=0.01",
        "tau=0.5",
        "exploration=gaussian",
        "exploration=gaussian noise=0.5",
        "exploration=ou",
        "exploration=ou ou_theta=0.5",
        "critics=3",
        "policy_delay=3",
        "target_noise=0.1",
        "target_noise_clip=0.1",
        "saturation_penalty=1",
        "noisy_std=0.1",
        "layer_norm=true",
    ];
    check_algorithm(
        "td3",
        "atoms=5 exploration=noisy",
        &[OFF_POLICY, &own].concat(),
        &[DEVICE, CONVOLUTIONS, EMBEDDING, DEMONSTRATIONS],
    );
}

#[test]
fn every_sac_setting_takes_effect() {
    let own = [
        "tau=0.5",
        "critics=3",
        "policy_delay=2",
        "temperature=0.5",
        "learn_temperature=false",
        "target_entropy=0.69",
        "pink_noise=0",
        "layer_norm=false",
    ];
    check_algorithm("sac", "atoms=5", &[OFF_POLICY, &own].concat(), &[DEVICE, CONVOLUTIONS, EMBEDDING, DEMONSTRATIONS]);
}

#[test]
fn every_q_learning_setting_takes_effect() {
    let own = [
        "levels=4",
        "epsilon=0.5",
        "target_update=2",
        "double=false",
        "dueling=false",
        "noisy=false",
        "priority_exponent=0",
        "priority_correction=1",
        "noisy_std=0.1",
        "layer_norm=true",
        "max_hold=9",
    ];
    check_algorithm("rainbow", "", &[OFF_POLICY, &own].concat(), &[DEVICE, CONVOLUTIONS, EMBEDDING, DEMONSTRATIONS]);
}

/// These changes cover the settings that APINN and DESGA both have.
const EPISODIC: &[&str] = &["hidden=[8]", "activation=relu", "episodes=5", "learning_rate=0.1", "gradient_shards=2"];

#[test]
fn every_apinn_setting_takes_effect() {
    let own = ["epsilon=0.5", "trace=1", "epochs=1", "minibatch=9"];
    check_algorithm("apinn", "", &[EPISODIC, &own].concat(), &[EPISODIC_DEVICE, DEMONSTRATIONS]);
}

#[test]
fn every_desga_setting_takes_effect() {
    let own = ["design=from_env", "design_rate=0.1", "warmup_iterations=3", "noise=0.5", "reward_to_go=false"];
    check_algorithm(
        "desga",
        "env.id=offgrid-microgrid",
        &[EPISODIC, &own].concat(),
        &[EPISODIC_DEVICE, DEMONSTRATIONS],
    );
}

/// These changes cover the settings that all evolutionary algorithms have.
const EVOLUTION: &[&str] = &[
    "episodes=2",
    "validation_episodes=2",
    "episode_growth=0.5",
    "stop.iterations=22",
    "stop.iterations=22 validation_interval=2",
    "normalize_observations=false",
    "update_normalizer=true",
    "population=12",
    // Only where random actions end an episode early is there a horizon.
    "env.id=cartpole env.max_steps=200",
    "env.id=cartpole env.max_steps=200 horizon_growth=0.01",
];
/// These cover the further settings of the two that search the weights of a fixed network.
const FIXED_NETWORK: &[&str] = &[
    "hidden=[8]",
    "activation=tanh",
    "memory=3",
    "sigma=0.2",
    "weight_decay=500",
    "patience=1",
    // Only some environments have a design to search.
    "env.id=mass-spring-damper",
    "env.id=mass-spring-damper design=from_env",
];

#[test]
fn every_es_setting_takes_effect() {
    let own = ["learning_rate=0.01", "annealing=0.9", "update=ars", "update=ars top_share=1"];
    check_algorithm("es", "", &[EVOLUTION, FIXED_NETWORK, &own].concat(), &[]);
}

#[test]
fn every_cma_es_setting_takes_effect() {
    let own = [
        "covariance=diagonal",
        "active=false",
        // Every episode of one step has the same return, so the search stops after 150 generations.
        "env.id=cartpole env.max_steps=1 stop.iterations=160 patience=0",
        "env.id=cartpole env.max_steps=1 stop.iterations=160 patience=0 restarts=0",
    ];
    check_algorithm("cma-es", "", &[EVOLUTION, FIXED_NETWORK, &own].concat(), &[]);
}

#[test]
fn every_neat_setting_takes_effect() {
    let own = [
        "num_hidden=1",
        "initial_connection=full_direct",
        "connection_fraction=0.9",
        "feed_forward=false",
        "conn_add_prob=0.9",
        "conn_delete_prob=0.9",
        "node_add_prob=0.9",
        "node_delete_prob=0.9",
        "enabled_default=false",
        "enabled_mutate_rate=0.5",
        "activation_default=tanh",
        "activation_mutate_rate=0.5",
        r#"activation_mutate_rate=0.5 activation_options=["relu"]"#,
        "aggregation_default=max",
        "aggregation_mutate_rate=0.5",
        r#"aggregation_mutate_rate=0.5 aggregation_options=["min"]"#,
        "compatibility_threshold=1",
        "compatibility_disjoint_coefficient=3",
        "compatibility_weight_coefficient=2",
        "max_stagnation=1",
        "max_stagnation=1 species_fitness_func=min",
        "max_stagnation=1 species_elitism=0",
        "elitism=0",
        "survival_threshold=0.9",
        "max_stagnation=1 species_elitism=0 compatibility_threshold=99 reset_on_extinction=false",
        "fitness_threshold=-1e6",
        "fitness_threshold=-1e6 elitism=3 no_fitness_termination=true",
        // Of the first genomes, the best reaches this threshold and the worst does not.
        "population=24 fitness_threshold=-130",
        "population=24 fitness_threshold=-130 fitness_criterion=min",
    ];
    let mut attribute_changes = Vec::new();
    for attribute in ["weight", "bias", "response"] {
        for change in [
            "init_mean=2",
            "init_stddev=3",
            "mutate_rate=0.3",
            "mutate_power=2",
            "replace_rate=0.3",
            "min_value=0.9",
            "max_value=0.1",
        ] {
            attribute_changes.push(format!("{attribute}_{change}"));
        }
    }
    let mut changes = [EVOLUTION, &own].concat();
    changes.extend(attribute_changes.iter().map(String::as_str));
    let base = "response_mutate_rate=0.1 response_mutate_power=0.1 compatibility_threshold=1.5";
    check_algorithm("neat", base, &changes, &[]);
}

#[test]
fn a_search_that_is_stuck_restarts_and_then_ends_with_its_reason() {
    let desk = Desk::with("cma-es");
    // An episode of one step always has the same return.
    let flat = "run tiny.toml --set env.id=cartpole --set env.max_steps=1 --set stop.iterations=9999 --set algorithm.restarts=1 --set algorithm.patience=0";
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

/// Turns on a setting or a table that the starter spec has commented out. An explanation stays a comment, and so does
/// a setting that has no default.
fn uncomment(line: &str) -> &str {
    match line.strip_prefix('#') {
        Some(rest) if !rest.starts_with(' ') && !rest.ends_with('=') => rest,
        _ => line,
    }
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
        let all = starter.lines().map(uncomment).collect::<Vec<_>>().join("\n");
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
