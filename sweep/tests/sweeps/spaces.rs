//! Steps, logarithmic integers, conditions and several objectives.

use std::collections::BTreeSet;

use rollgrid_sweep::statistics::Comparison;
use rollgrid_sweep::{Member, pareto_front};
use serde_json::{Value, json};

use crate::simulation::{Simulation, params, sweep};

/// Gives the settings of each configuration of a sweep, in their order.
fn tried(mut table: Value, seed: u64, score: impl Fn(&Member, u64) -> f64) -> Vec<Member> {
    table["confirmation_seeds"] = 0.into();
    Simulation::default().run(&sweep(table), seed, None, score).search_members().cloned().collect()
}

fn grid_of(domain: Value) -> Value {
    let members = tried(json!({ "space": { "env.x": domain } }), 1, |_, _| 0.0);
    members.iter().map(|member| member.point().params["env.x"].clone()).collect()
}

#[test]
fn steps_give_the_numbers_that_a_person_would_write() {
    assert_eq!(grid_of(json!({ "uniform": [-0.3, 0.3], "step": 0.1 })), json!([-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3]));
    assert_eq!(grid_of(json!({ "uniform": [1e-5, 3e-5], "step": 1e-5 })), json!([1e-5, 2e-5, 3e-5]));
    assert_eq!(grid_of(json!({ "int": [-3, 10], "step": 4 })), json!([-3, 1, 5, 9]));
}

#[test]
fn logarithmic_integers_are_as_likely_as_the_logarithms_that_round_to_them() {
    let space = json!({ "env.x": { "log_int": [1, 1000] }, "env.y": { "uniform": [0, 1] } });
    let members = tried(json!({ "sampler": "random", "configurations": 4000, "space": space }), 1, |_, _| 0.0);
    assert!(members.iter().all(|member| member.point().params["env.x"].is_u64()));
    for bound in [1.0, 3.0, 30.0, 300.0, 1000.0] {
        let share = members.iter().filter(|member| params(member)[0] <= bound).count() as f64 / 4000.0;
        let expected = ((bound + 0.5) / 0.5f64).ln() / 2001f64.ln();
        assert!((share - expected).abs() < 0.025, "{bound}: {share} and {expected}");
    }
}

#[test]
fn every_sampler_finds_each_point_of_a_conditional_space_once() {
    let space = json!({
        "env.kind": { "choice": ["a", "b", "c"] },
        "env.deep": { "choice": [true, false], "when": { "env": { "kind": "a" } } },
        "env.depth": { "int": [1, 2], "when": { "env.deep": true } },
        "env": { "rate": [{ "choice": [1], "when": { "env.kind": "a" } }, { "choice": [2, 3], "when": { "env.kind": ["b"] } }] },
    });
    let expected = [
        json!({ "env.deep": true, "env.depth": 1, "env.kind": "a", "env.rate": 1 }),
        json!({ "env.deep": true, "env.depth": 2, "env.kind": "a", "env.rate": 1 }),
        json!({ "env.deep": false, "env.kind": "a", "env.rate": 1 }),
        json!({ "env.kind": "b", "env.rate": 2 }),
        json!({ "env.kind": "b", "env.rate": 3 }),
        json!({ "env.kind": "c" }),
    ];
    for sampler in ["grid", "random", "tpe"] {
        let table = json!({ "sampler": sampler, "tpe": { "startup": 1, "parallel": 1 }, "space": space });
        let members = tried(table, 1, |member, _| member.point().params.len() as f64);
        let found: BTreeSet<_> = members.iter().map(|member| json!(member.point().params).to_string()).collect();
        assert_eq!(found, expected.iter().map(Value::to_string).collect(), "{sampler}");
        assert_eq!(members.len(), expected.len());
    }
}

#[test]
fn tpe_finds_the_better_branch_and_the_optimum_within_it() {
    let within = |kind: u32| json!({ "uniform": [0, 1], "when": { "env.kind": kind } });
    let space =
        json!({ "env.kind": { "choice": [0, 1, 2] }, "env.x": within(0), "env.y": within(1), "env.z": within(1) });
    let score = |member: &Member, _| match params(member)[..] {
        [_, y, z] => -(y - 0.3).hypot(z - 0.8),
        _ => -0.5,
    };
    let mean_best = |sampler: &str| {
        let table = json!({ "sampler": sampler, "configurations": 60, "space": space });
        let best = |seed| tried(table.clone(), seed, score).iter().map(|it| score(it, 0)).fold(f64::MIN, f64::max);
        (1..=30).map(best).sum::<f64>() / 30.0
    };
    assert!(mean_best("tpe") > 0.6 * mean_best("random"), "{} and {}", mean_best("tpe"), mean_best("random"));
}

/// This is ZDT1 (Zitzler et al. 2000) in four dimensions, whose front has the hypervolume 2/3 below the point (1, 1).
#[test]
fn tpe_covers_more_of_a_known_front_than_random_search() {
    let second = |member: &Member, _| {
        let x = params(member);
        let g = 1.0 + 3.0 * x[1..].iter().sum::<f64>();
        g * (1.0 - (x[0] / g).sqrt())
    };
    let space: Value = (0..4).map(|index| (format!("env.x{index}"), json!({ "uniform": [0, 1] }))).collect();
    let objectives = json!([{ "metric": "second", "goal": "min" }, { "metric": "first", "goal": "min" }]);
    let hypervolume = |sampler: &str, seed: u64| {
        let table = json!({ "sampler": sampler, "configurations": 200, "objectives": objectives, "space": space });
        let points: Vec<_> = tried(table, seed, second).iter().map(|it| vec![-params(it)[0], -second(it, 0)]).collect();
        let front = pareto_front(&points);
        let height_at = |first: f64| {
            let reached = front.iter().map(|&index| &points[index]).filter(|point| -point[0] <= first);
            reached.map(|point| 1.0 + point[1]).fold(0.0, f64::max)
        };
        (0..1000).map(|index| height_at(f64::from(index) / 1000.0)).sum::<f64>() / 1000.0
    };
    let mean = |sampler| (1..=5).map(|seed| hypervolume(sampler, seed)).sum::<f64>() / 5.0;
    assert!(mean("tpe") > 0.3 && mean("tpe") > 2.0 * mean("random"), "{} and {}", mean("tpe"), mean("random"));
}

#[test]
fn scores_are_compared_only_within_their_task() {
    let comparison = Comparison::by_task(&[[&[3.0, 4.0], &[1.0, 2.0]], [&[300.0, 400.0], &[100.0, 200.0]]]);
    assert_eq!(comparison.probability.value, 1.0);
    // Each task has six ways to choose the first's two ranks, and two of the 36 pairs of those are as extreme.
    assert!((comparison.p_value - 2.0 / 36.0).abs() < 0.007, "{}", comparison.p_value);
}
