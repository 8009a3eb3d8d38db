//! What samplers and schedulers decide.

use std::collections::BTreeSet;

use rollgrid_common::{Purpose, Stream};
use rollgrid_sweep::{Member, Standing};
use serde_json::{Value, json};

use crate::world::{World, numbers, sweep};

const KINDS: [(&str, &str); 8] = [
    ("grid", "none"),
    ("grid", "asha"),
    ("grid", "pbt"),
    ("random", "none"),
    ("random", "asha"),
    ("random", "pbt"),
    ("tpe", "none"),
    ("tpe", "asha"),
];

fn settings(sampler: &str, scheduler: &str) -> Value {
    let rate = if sampler == "grid" { json!({ "choice": [0.1, 0.3, 0.5, 0.9] }) } else { json!({ "uniform": [0, 1] }) };
    json!({
        "sampler": sampler, "scheduler": scheduler, "seeds": 3, "configurations": 12, "tpe": { "startup": 2 },
        "pbt": { "rounds": 4 }, "space": { "env.rate": rate },
        "variants": { "a": { "space": { "env.size": { "int": [1, 3] } } }, "b": { "space": { "env.size": { "choice": [4, 5] } } } },
    })
}

/// It depends on the whole course, and fails now and then.
fn noisy(member: &Member, seed: u64) -> f64 {
    let past = member.course.iter().filter(|(from, _)| *from <= member.stage());
    let key = past
        .flat_map(|(_, point)| point.params.values())
        .fold(0u64, |key, value| key.wrapping_mul(31).wrapping_add(value.as_f64().unwrap().to_bits()));
    let mut stream = Stream::new(seed, Purpose::Action, member.stage() as u64, key);
    if stream.chance(0.03) { f64::NAN } else { numbers(member)[0] + stream.uniform(0.0, 0.3) }
}

#[test]
fn neither_the_order_of_results_nor_a_crash_changes_a_sweep() {
    for (sampler, scheduler) in KINDS {
        let sweep = sweep(settings(sampler, scheduler));
        for seed in 1..=10 {
            let calm = World::default().run(&sweep, seed, None, noisy);
            assert_eq!(calm.0.iter().filter(|trial| !trial.1.is_confirmation).count(), 36);
            for chaos in 0..10 {
                assert_eq!(
                    World::default().run(&sweep, seed, Some(chaos), noisy),
                    calm,
                    "{sampler} {scheduler} {seed} {chaos}"
                );
            }
        }
    }
}

#[test]
fn an_extension_keeps_every_trial_and_adds_the_same_ones_whatever_happens() {
    for (sampler, scheduler) in KINDS {
        let mut table = settings(sampler, scheduler);
        let before = World::default().run(&sweep(table.clone()), 1, None, noisy);
        (table["seeds"], table["configurations"]) = (5.into(), if scheduler == "pbt" { 12 } else { 16 }.into());
        let after = before.clone().run(&sweep(table.clone()), 1, None, noisy);
        assert_eq!(after.0[..before.0.len()], before.0);
        assert_eq!(
            after
                .0
                .iter()
                .filter(|trial| !trial.1.is_confirmation && trial.1.configuration == after.winner().configuration)
                .count(),
            5
        );
        let distinct: BTreeSet<_> = after.0.iter().map(|(seed, member, _)| (*seed, member.configuration)).collect();
        assert_eq!(distinct.len(), after.0.len());
        for chaos in 0..10 {
            assert_eq!(
                before.clone().run(&sweep(table.clone()), 1, Some(chaos), noisy),
                after,
                "{sampler} {scheduler} {chaos}"
            );
        }
    }
}

#[test]
fn a_steady_configuration_beats_one_with_a_lucky_seed() {
    let score = |member: &Member, seed: u64| match (numbers(member)[0] == 1.0, seed) {
        (true, _) => 100.0,
        (false, 2) => 5000.0,
        (false, _) => 10.0,
    };
    for (scheduler, seeds) in [("none", 3), ("none", 5), ("asha", 3), ("asha", 5)] {
        for choices in [[0, 1], [1, 0]] {
            let table = json!({ "scheduler": scheduler, "seeds": seeds, "space": { "env.x": { "choice": choices } } });
            let world = World::default().run(&sweep(table), 1, None, score);
            assert_eq!(numbers(world.winner()), [1.0]);
            // The first to reach a rung has nothing to lose to.
            let lucky = world.0.iter().find(|trial| numbers(&trial.1) == [0.0]).unwrap();
            assert_eq!(lucky.1.is_pruned, scheduler == "asha" && lucky.1.configuration == 1);
        }
    }
}

#[test]
fn a_configuration_with_a_failed_seed_never_wins() {
    let score =
        |member: &Member, seed: u64| if (numbers(member)[0], seed) == (3.0, 2) { f64::NAN } else { numbers(member)[0] };
    for (goal, best) in [("max", 2.0), ("min", 1.0)] {
        let world = World::default().run(
            &sweep(json!({ "seeds": 4, "goal": goal, "space": { "env.x": { "int": [1, 3] } } })),
            1,
            None,
            score,
        );
        assert_eq!(numbers(world.winner()), [best]);
        assert_eq!(world.0.iter().filter(|trial| trial.2 == Standing::Failed).count(), 1);
    }
}

#[test]
fn no_sampler_tries_a_configuration_twice() {
    for sampler in ["grid", "random", "tpe"] {
        let space = json!({ "env.x": { "int": [1, 5] }, "env.y": { "choice": [1, 2, 3] } });
        let table = json!({ "sampler": sampler, "configurations": 99, "confirmation_seeds": 0, "space": space });
        let world = World::default().run(&sweep(table), 1, None, |member, _| numbers(member)[0]);
        let distinct: BTreeSet<_> = world.0.iter().map(|trial| format!("{:?}", numbers(&trial.1))).collect();
        assert_eq!((distinct.len(), world.0.len()), (15, 15));
    }
}

#[test]
fn a_population_follows_an_optimum_that_moves() {
    // Each round gains by how near its rate is to one that falls from 0.9 to 0.2. No fixed rate gains more than -3.7.
    let score = |member: &Member, _| {
        let rate = |round| {
            member.course.iter().rfind(|(from, _)| *from <= round).unwrap().1.params["env.rate"].as_f64().unwrap()
        };
        (0..=member.stage()).map(|round| -(rate(round) - (0.9 - 0.7 * round as f64 / 19.0)).abs()).sum()
    };
    let space = json!({ "env.rate": { "uniform": [0, 1] } });
    let table = json!({ "sampler": "random", "scheduler": "pbt", "configurations": 16, "pbt": { "rounds": 20 }, "space": space });
    for seed in 1..=5 {
        let world = World::default().run(&sweep(table.clone()), seed, None, score);
        assert!(score(world.winner(), 0) > -2.0, "{}", score(world.winner(), 0));
    }
}

#[test]
fn halving_finds_the_top_tenth_with_a_third_of_the_budget() {
    let space = json!({ "env.x": { "int": [0, 9] }, "env.y": { "int": [0, 9] } });
    let sweep = sweep(json!({ "scheduler": "asha", "seeds": 3, "space": space }));
    let quality = |member: &Member| 10.0 * numbers(member)[1] + numbers(member)[0];
    let score = |member: &Member, seed: u64| {
        quality(member)
            + 10.0 * Stream::new(seed, Purpose::Action, member.stage() as u64, quality(member) as u64).normal()
    };
    let tries = (1..=20).map(|seed| World::default().run(&sweep, 10 * seed, None, score));
    let good = tries.filter(|world| {
        let used: u64 = world.0.iter().map(|trial| sweep.budget(900, trial.1.stage())).sum();
        quality(world.winner()) >= 90.0 && 3 * used <= 300 * 900
    });
    assert!(good.count() >= 17);
}
