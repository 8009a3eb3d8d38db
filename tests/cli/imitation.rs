//! A policy can start from a baseline's demonstrations, or from a user's.

use serde_json::Value;

use crate::same_bits::check_same_bits;
use crate::settings::check_results_differ;
use crate::support::{Desk, hash, wait_until};

/// The rule of this environment is linear in the observation, and far better than an untrained policy.
const MICROGRID: &str = "--set env.id=offgrid-microgrid --set env.max_steps=48";
const RULE: &str = r#"--set algorithm.demonstrations={baseline="rule",rounds=2,episodes=3,epochs=2,critic_steps=300}"#;

fn mean_return(scores: &Value) -> f64 {
    scores["return"].as_f64().unwrap()
}

/// Trains a spec for one iteration in which rewards teach nothing, and gives what `evaluate` says of it.
fn imitate(env: &str, algorithm: &str, demonstrations: &str, desk: &Desk) -> Value {
    let spec = format!(
        "env = {{ {env} }}\nstop.iterations = 1\nevaluation.episodes = 20\n\
         [algorithm]\n{algorithm}\nhidden = [32]\nlearning_rate = 0\ndemonstrations = {{ {demonstrations} }}"
    );
    desk.write("spec.toml", spec);
    desk.json("run spec.toml --out out");
    desk.json("evaluate out")
}

#[test]
fn every_family_learns_a_baseline_from_its_demonstrations_alone() {
    let battery = r#"id = "home-battery", control = "modes", forecast_hours = 2, episode_hours = 48"#;
    for algorithm in [
        r#"id = "ppo""#,
        "id = \"ppo\"\ndistribution = \"beta\"",
        r#"id = "sac""#,
        r#"id = "td3""#,
        "id = \"dqn\"\nlevels = 9",
        "id = \"rainbow\"\nlevels = 9\natoms = 5",
        r#"id = "reinforce""#,
    ] {
        // An untrained policy follows the rule here, so leaving the battery idle has to be learned.
        let scores = imitate(battery, algorithm, r#"baseline = "no_battery", rounds = 2, episodes = 40"#, &Desk::new());
        let rule = mean_return(&scores["baselines"]["rule"]);
        assert!(mean_return(&scores["policy"]).abs() < 0.1 * rule, "{algorithm}: {scores}");
    }
    for algorithm in ["apinn", "ppo", "dqn"] {
        let storage = r#"id = "single-node-storage", horizon = 10"#;
        let demonstrations = r#"baseline = "best_policy", rounds = 3, episodes = 300"#;
        let scores = imitate(storage, &format!("id = {algorithm:?}"), demonstrations, &Desk::new());
        let idle = mean_return(&scores["baselines"]["no_battery"]);
        let best = mean_return(&scores["baselines"]["best_policy"]);
        assert!(mean_return(&scores["policy"]) > 0.5 * (idle + best), "{algorithm}: {scores}");
    }
}

/// Writes the steps of a controller that balances CartPole, on a grid of states.
fn cartpole_demonstrations() -> String {
    let mut csv = "observation_0,observation_1,observation_2,observation_3,action\n".to_owned();
    for index in 0..7usize.pow(4) {
        let part = |digit: u32, size: f64| size * ((index / 7usize.pow(digit) % 7) as f64 - 3.0) / 3.0;
        let [position, speed, angle, turning] = [part(0, 1.0), part(1, 1.0), part(2, 0.1), part(3, 0.5)];
        let pushes_right = 0.031 * position + 0.107 * speed + 3.3 * angle + turning > 0.0;
        csv += &format!("{position:.4},{speed:.4},{angle:.4},{turning:.4},{}\n", u8::from(pushes_right));
    }
    csv
}

#[test]
fn a_users_file_is_cloned_and_its_faults_are_named() {
    let desk = Desk::new();
    let good = cartpole_demonstrations();
    desk.write("expert.csv", &good);
    let scores = imitate(r#"id = "cartpole""#, r#"id = "ppo""#, r#"file = "expert.csv""#, &desk);
    assert!(mean_return(&scores["policy"]) > 450.0, "{scores}");
    for (file, part) in [
        (good.replace("observation_3", "turning"), "no column `observation_3`"),
        (good.replace("action", "observation_4"), "an observation has 4 numbers"),
        (good.replacen(",0\n", ",2\n", 1), "line 2, column `action`"),
    ] {
        desk.write("expert.csv", file);
        desk.refused("check spec.toml", &["expert.csv", part]);
    }
    desk.refused("check spec.toml --set algorithm.demonstrations.baseline=rule", &["either"]);
    desk.refused(&format!("check tiny.toml {RULE}"), &["no baselines"]);
    desk.refused(&format!("check tiny.toml {MICROGRID} {}", RULE.replace("rule", "rules")), &["did you mean `rule`"]);
}

#[test]
fn a_baseline_with_actions_of_its_own_cannot_be_imitated() {
    let (_, message) = Desk::with("apinn").expect(1, "run tiny.toml --set algorithm.demonstrations.baseline=naive");
    assert!(message.contains("an action that no policy has"), "{message}");
}

#[test]
fn imitation_gives_the_same_bits() {
    check_same_bits("ppo", &format!("{MICROGRID} {RULE} --set algorithm.gradient_shards=2"));
    check_same_bits("sac", &format!("{MICROGRID} {RULE}"));
}

#[test]
fn a_run_that_is_interrupted_between_rounds_goes_on_to_the_same_policy() {
    let desk = Desk::new();
    let run = format!("run tiny.toml {MICROGRID} {RULE} --set algorithm.demonstrations.rounds=60");
    let unbroken = desk.json(&format!("{run} --out unbroken"));
    let process = desk.start("log", &format!("{run} --out broken --set checkpoint_seconds=0 --set placement=packed"));
    wait_until("a round is stored", || (desk.checkpoint_files("broken").len() > 6).then_some(()));
    drop(process);
    assert_eq!(hash(&desk.json(&format!("{run} --out broken"))), hash(&unbroken));
}

#[test]
fn every_setting_takes_effect() {
    let changes = ["rounds=3", "episodes=2", "epochs=1", "minibatch=9", "learning_rate=0.1", "critic_steps=0"];
    let base = format!("tiny.toml {MICROGRID} {RULE}");
    for algorithm in ["ppo", "td3"] {
        check_results_differ(&Desk::with(algorithm), &base, "algorithm.demonstrations", &changes);
    }
}

#[test]
fn an_actor_stays_as_it_is_while_its_critic_catches_up() {
    for algorithm in ["ppo", "td3"] {
        let desk = Desk::with(algorithm);
        let held = "--set algorithm.demonstrations.critic_steps=1e6";
        let run = |iterations| {
            desk.json(&format!("run tiny.toml {MICROGRID} {RULE} {held} --set stop.iterations={iterations}"))
        };
        assert_eq!(hash(&run(1)), hash(&run(6)), "{algorithm}");
    }
}
