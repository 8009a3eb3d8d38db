//! Bad input is refused before any work, with its place and a next step.

use crate::support::{Desk, TINY};

#[test]
fn a_fault_in_a_spec_is_shown_at_its_line() {
    let desk = Desk::new();
    let check = |good_text: &str, bad_text: &str, message_parts: [&str; 3]| {
        desk.write("bad.toml", TINY.replace(good_text, bad_text));
        desk.refused("run bad.toml", &message_parts);
    };
    check(
        "envs = 7",
        "evns = 7",
        ["`algorithm.evns` is not a setting", "bad.toml:10: evns = 7", "did you mean `envs`?"],
    );
    check("envs = 7", "envs = 0", ["`algorithm.envs` must be a whole number from 1", "not 0", "bad.toml:10"]);
    check("envs = 7", "gamma = nan", ["`algorithm.gamma`", "finite", "bad.toml:10"]);
    check("envs = 7", "envs = ", ["not valid TOML", "bad.toml:10", "envs ="]);
    check("envs = 7", "gradient_shards = 999", ["`algorithm.gradient_shards`", "in a minibatch", "bad.toml:10"]);
    check("envs = 7", "distribution = \"categorical\"", ["does not fit", "continuous actions", "bad.toml:10"]);
    check(
        "envs = 7",
        "clip = { schedule = \"linear\", start = 1, end = 0 }",
        ["`algorithm.clip.steps` is missing", "stop.steps", "bad.toml:10"],
    );
    check("[9]", "[4096, 4096, 4096]", ["`algorithm.hidden`", "the limit is 50,000,000", "bad.toml:9"]);
    check("\"pendulum\"", "\"Pendulum-v1\"", ["`env.id`", "bad.toml:4", "did you mean `pendulum`?"]);
    check("[stop]", "[stpo]", ["`stpo` is not a setting", "bad.toml:14", "did you mean `stop`?"]);
    check("id = \"ppo\"", "", ["`algorithm.id` is missing", "bad.toml:7", "add it"]);
    assert!(!desk.path("runs").exists());
}

#[test]
fn a_fault_on_the_command_line_is_shown_there() {
    let desk = Desk::new();
    desk.refused("check tiny.toml --set algorithm.gamma=1.5", &["from 0 to 1, not 1.5", "--set algorithm.gamma=1.5"]);
    desk.refused("check tiny.toml --set gamma", &["has no `=`"]);
    desk.refused("check tiny.toml --set name.first=a", &["`name` is not a table"]);
    desk.refused("check nothing.toml", &["cannot read nothing.toml"]);
    desk.refused("evaluate .", &["is not a run folder"]);
    desk.refused("run tiny.toml --out .", &["not an empty folder"]);
    desk.refused("init tiny.toml", &["tiny.toml", "exists"]);
    let (json, _) = desk.expect(2, "check nothing.toml --json");
    assert!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["error"].is_string());
}

#[test]
fn a_folder_takes_only_its_own_spec_or_a_larger_budget() {
    let desk = Desk::new();
    let first = desk.json("run tiny.toml");
    desk.refused(
        "run tiny.toml --set algorithm.epochs=5",
        &["runs/tiny holds another run", "`algorithm.epochs` was 10", "now 5"],
    );
    desk.refused("run tiny.toml --set stop.iterations=5", &["`stop.iterations` was 6"]);
    assert_eq!(desk.json("run tiny.toml --set algorithm.epochs=10"), first);
}

#[test]
fn a_diverging_trial_fails_with_its_cause() {
    let desk = Desk::new();
    let line = "run tiny.toml --json --set algorithm.learning_rate=1000 --set algorithm.activation=relu \
                --set algorithm.hidden=[9,9,9,9,9,9,9,9]";
    let (json, message) = desk.expect(1, line);
    assert!(message.contains("training has diverged"), "{message}");
    let result: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!(result["state"], "failed");
    assert!(result["trials"][0]["return"].is_null());
}

#[test]
fn an_algorithm_that_does_not_fit_is_refused_with_those_that_do() {
    let fitting = "these fit: `ppo`, `dqn`, `rainbow`, `reinforce`, `cma-es`, `es`, `neat`";
    Desk::with("td3").refused("check tiny.toml --set env.id=cartpole", &["needs continuous actions", fitting]);
    Desk::with("dqn").refused("check tiny.toml --set algorithm.levels=", &["`algorithm.levels`", "`td3`"]);
}

#[test]
#[cfg(not(feature = "torch"))]
fn a_device_without_libtorch_is_an_error_that_says_how_to_get_it() {
    let desk = Desk::new();
    desk.refused("run tiny.toml --set algorithm.device=cuda", &["--features torch", "--set algorithm.device=cuda"]);
    desk.refused("worker --device cpu", &["--features torch"]);
    desk.refused("check-device", &["--features torch"]);
    desk.refused("worker --device cuda:first", &["cuda:0"]);
    desk.refused("run tiny.toml --device cuda:0", &["--set algorithm.device=cuda"]);
}

#[test]
fn a_dotted_key_of_endless_names_is_refused() {
    let desk = Desk::new();
    let key = format!("env.{}b", "a.".repeat(40_000));
    desk.refused(&format!("check tiny.toml --set {key}=1"), &["more than 50 names"]);
    desk.write("deep.toml", format!("{}\n[sweep.space]\n\"{key}\" = {{ int = [1, 2] }}", desk.read("tiny.toml")));
    desk.refused("check deep.toml", &["`sweep.space`", "more than 50 names"]);
    let nested = format!("{}1{}", format!("{{{}b=", "a.".repeat(75)).repeat(75), "}".repeat(75));
    desk.refused(&format!("check tiny.toml --set env.x={nested}"), &["more than 100 deep"]);
    desk.write("deep.toml", format!("x = {nested}"));
    desk.refused("check deep.toml", &["more than 100 deep"]);
}
