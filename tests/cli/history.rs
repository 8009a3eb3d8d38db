//! `env.history` works with every algorithm, and changes nothing where it is 0.

use crate::support::{Desk, hash};

#[test]
fn every_algorithm_sees_a_history() {
    for algorithm in rollgrid::Registry::default().algorithms() {
        let desk = Desk::with(algorithm.id);
        let train = |steps: u32| desk.json(&format!("run tiny.toml --set env.history={steps} --out {steps}"));
        assert_ne!(hash(&train(1)), hash(&train(2)), "{}", algorithm.id);
    }
}

#[test]
fn a_history_of_0_is_none_and_a_huge_one_is_refused() {
    let desk = Desk::new();
    assert_eq!(hash(&desk.json("run tiny.toml")), hash(&desk.json("run tiny.toml --set env.history=0")));
    desk.refused("check tiny.toml --set env.history=-1", &["env.history"]);
    desk.refused("check tiny.toml --set env.history=1025", &["env.history", "1,024"]);
}

#[test]
fn a_baseline_is_imitated_with_a_history_and_not_with_a_memory() {
    let desk = Desk::new();
    let rule = r#"--set env.id=offgrid-microgrid --set algorithm.demonstrations={baseline="rule",rounds=2,episodes=3}"#;
    assert_eq!(desk.json(&format!("run tiny.toml {rule} --set env.history=2"))["state"], "succeeded");
    desk.refused(&format!("check tiny.toml {rule} --set algorithm.memory=2"), &["algorithm.memory", "env.history"]);
}
