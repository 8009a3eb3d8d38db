//! What samplers and schedulers decide.

use std::collections::BTreeSet;

use rollgrid_common::{Purpose, Stream};
use rollgrid_sweep::{Member, Standing};
use serde_json::{Value, json};

use crate::simulation::{Simulation, params, sweep};

/// These are all of the pairs of a sampler and a scheduler that a sweep may have.
const KINDS: [(&str, &str); 9] = [
    ("grid", "none"),
    ("grid", "asha"),
    ("grid", "pbt"),
    ("random", "none"),
    ("random", "asha"),
    ("random", "pbt"),
    ("tpe", "none"),
    ("tpe", "asha"),
    ("tpe", "pbt"),
];

fn settings(sampler: &str, scheduler: &str) -> Value {
    let rate = if sampler == "grid" { json!({ "choice": [0.1, 0.3, 0.5, 0.9] }) } else { json!({ "uniform": [0, 1] }) };
    json!({
        "sampler": sampler, "scheduler": scheduler, "seeds": 3, "configurations": 12, "tpe": { "startup": 2 },
        "pbt": { "rounds": 4 }, "space": { "env.rate": rate },
        "variants": {
            "a": { "space": { "env.size": { "int": [1, 3] } } },
            "b": { "space": { "env.size": { "choice": [4, 5] } } },
        },
    })
}

/// This score depends on all of a trial's settings so far, and now and then fails the trial.
fn noisy_score(member: &Member, seed: u64) -> f64 {
    let mut hash = 0u64;
    for (_, point) in member.course.iter().filter(|(from, _)| *from <= member.stage()) {
        for value in point.params.values() {
            hash = hash.wrapping_mul(31).wrapping_add(value.as_f64().unwrap().to_bits());
        }
    }
    let mut stream = Stream::new(seed, Purpose::Action, member.stage() as u64, hash);
    if stream.chance(0.03) { f64::NAN } else { params(member)[0] + stream.uniform(0.0, 0.3) }
}

#[test]
fn neither_the_order_of_results_nor_a_crash_changes_a_sweep() {
    for (sampler, scheduler) in KINDS {
        let sweep = sweep(settings(sampler, scheduler));
        for seed in 1..=10 {
            let expected = Simulation::default().run(&sweep, seed, None, noisy_score);
            assert_eq!(expected.search_members().count(), 36);
            for fault_seed in 0..10 {
                let with_faults = Simulation::default().run(&sweep, seed, Some(fault_seed), noisy_score);
                assert_eq!(with_faults, expected, "{sampler} {scheduler} {seed} {fault_seed}");
            }
        }
    }
}

#[test]
fn a_sweep_over_tasks_survives_crashes_and_does_not_depend_on_their_units() {
    for (sampler, scheduler) in KINDS {
        let mut table = settings(sampler, scheduler);
        table["tasks"] = json!({ "large": {}, "small": {} });
        let sweep = sweep(table);
        // A power of two changes no normalised score by rounding.
        let in_units = |unit: f64| {
            move |member: &Member, seed: u64| match member.point().task.as_deref() {
                Some("large") => unit * (1.0 - noisy_score(member, seed + 100).sqrt()),
                _ => noisy_score(member, seed),
            }
        };
        let decisions = |simulation: &Simulation| -> Vec<_> {
            let members = simulation.trials.iter().map(|trial| &trial.member);
            members.map(|member| (member.course.clone(), member.stage(), member.is_pruned)).collect()
        };
        for seed in 1..=4 {
            let expected = Simulation::default().run(&sweep, seed, None, in_units(1.0));
            assert_eq!(expected.search_members().count(), 72);
            let with_faults = Simulation::default().run(&sweep, seed, Some(seed), in_units(1024.0));
            assert_eq!(decisions(&with_faults), decisions(&expected), "{sampler} {scheduler} {seed}");
        }
    }
}

#[test]
fn an_extension_keeps_every_trial_and_adds_the_same_ones_whatever_happens() {
    for (sampler, scheduler) in KINDS {
        let mut table = settings(sampler, scheduler);
        let before = Simulation::default().run(&sweep(table.clone()), 1, None, noisy_score);
        table["seeds"] = 5.into();
        if scheduler != "pbt" {
            table["configurations"] = 16.into();
        }
        let extended = sweep(table);
        let after = before.clone().run(&extended, 1, None, noisy_score);
        assert_eq!(after.trials[..before.trials.len()], before.trials);

        let winner = after.winner().configuration;
        assert_eq!(after.search_members().filter(|member| member.configuration == winner).count(), 5);
        let distinct: BTreeSet<_> = after.trials.iter().map(|trial| (trial.seed, trial.member.configuration)).collect();
        assert_eq!(distinct.len(), after.trials.len());
        for fault_seed in 0..10 {
            let with_faults = before.clone().run(&extended, 1, Some(fault_seed), noisy_score);
            assert_eq!(with_faults, after, "{sampler} {scheduler} {fault_seed}");
        }
    }
}

#[test]
fn a_steady_configuration_beats_one_with_a_lucky_seed() {
    let score = |member: &Member, seed: u64| match (params(member)[0] == 1.0, seed) {
        (true, _) => 100.0,
        (false, 2) => 5000.0,
        (false, _) => 10.0,
    };
    for (scheduler, seeds) in [("none", 3), ("none", 5), ("asha", 3), ("asha", 5)] {
        for choices in [[0, 1], [1, 0]] {
            let table = json!({ "scheduler": scheduler, "seeds": seeds, "space": { "env.x": { "choice": choices } } });
            let simulation = Simulation::default().run(&sweep(table), 1, None, score);
            assert_eq!(params(simulation.winner()), [1.0]);
            // The first to reach a rung has nothing to lose to.
            let lucky = simulation.trials.iter().find(|trial| params(&trial.member) == [0.0]).unwrap();
            assert_eq!(lucky.member.is_pruned, scheduler == "asha" && lucky.member.configuration == 1);
        }
    }
}

#[test]
fn a_configuration_with_a_failed_seed_never_wins() {
    let score =
        |member: &Member, seed: u64| if params(member)[0] == 3.0 && seed == 2 { f64::NAN } else { params(member)[0] };
    for (goal, best) in [("max", 2.0), ("min", 1.0)] {
        let table = json!({ "seeds": 4, "goal": goal, "space": { "env.x": { "int": [1, 3] } } });
        let simulation = Simulation::default().run(&sweep(table), 1, None, score);
        assert_eq!(params(simulation.winner()), [best]);
        assert_eq!(simulation.trials.iter().filter(|trial| trial.standing == Standing::Failed).count(), 1);
    }
}

#[test]
fn no_sampler_tries_a_configuration_twice() {
    for sampler in ["grid", "random", "tpe"] {
        let space = json!({ "env.x": { "int": [1, 5] }, "env.y": { "choice": [1, 2, 3] } });
        let table = json!({ "sampler": sampler, "configurations": 99, "confirmation_seeds": 0, "space": space });
        let simulation = Simulation::default().run(&sweep(table), 1, None, |member, _| params(member)[0]);
        let distinct: BTreeSet<_> =
            simulation.trials.iter().map(|trial| format!("{:?}", params(&trial.member))).collect();
        assert_eq!(distinct.len(), 15);
        assert_eq!(simulation.trials.len(), 15);
    }
}

#[test]
fn a_population_follows_an_optimum_that_moves() {
    // Each round gains by how near its rate is to one that falls from 0.9 to 0.2. No fixed rate gains more than -3.7.
    let score = |member: &Member, _| {
        let rate = |round| {
            let (_, point) = member.course.iter().rfind(|(from, _)| *from <= round).unwrap();
            point.params["env.rate"].as_f64().unwrap()
        };
        (0..=member.stage()).map(|round| -(rate(round) - (0.9 - 0.7 * round as f64 / 19.0)).abs()).sum()
    };
    let space = json!({ "env.rate": { "uniform": [0, 1] } });
    for sampler in ["random", "tpe"] {
        let table = json!({
            "sampler": sampler, "scheduler": "pbt", "configurations": 16, "pbt": { "rounds": 20 }, "space": space,
        });
        for seed in 1..=5 {
            let simulation = Simulation::default().run(&sweep(table.clone()), seed, None, score);
            assert!(score(simulation.winner(), 0) > -2.0, "{sampler}: {}", score(simulation.winner(), 0));
        }
    }
}

#[test]
fn halving_finds_the_top_tenth_with_a_third_of_the_budget() {
    let space = json!({ "env.x": { "int": [0, 9] }, "env.y": { "int": [0, 9] } });
    let sweep = sweep(json!({ "scheduler": "asha", "seeds": 3, "space": space }));
    let quality = |member: &Member| 10.0 * params(member)[1] + params(member)[0];
    let score = |member: &Member, seed: u64| {
        let mut stream = Stream::new(seed, Purpose::Action, member.stage() as u64, quality(member) as u64);
        quality(member) + 10.0 * stream.normal()
    };
    let tries = (1..=20).map(|seed| Simulation::default().run(&sweep, 10 * seed, None, score));
    let good = tries.filter(|simulation| {
        let used: u64 = simulation.trials.iter().map(|trial| sweep.budget(900, trial.member.stage())).sum();
        quality(simulation.winner()) >= 90.0 && 3 * used <= 300 * 900
    });
    assert!(good.count() >= 17);
}

#[test]
fn tpe_helps_a_population_that_has_several_settings_to_tune() {
    let score = |member: &Member, _| {
        let loss = |round| {
            let (_, point) = member.course.iter().rfind(|(from, _)| *from <= round).unwrap();
            let optimum = [0.9 - 0.7 * round as f64 / 19.0, 0.3, 0.8, 0.5];
            point.params.values().zip(optimum).map(|(value, best)| (value.as_f64().unwrap() - best).abs()).sum::<f64>()
        };
        -(0..=member.stage()).map(loss).sum::<f64>()
    };
    let space: Value = (0..4).map(|index| (format!("env.x{index}"), json!({ "uniform": [0, 1] }))).collect();
    let [random, tpe] = ["random", "tpe"].map(|sampler| {
        let table = json!({
            "sampler": sampler, "scheduler": "pbt", "configurations": 16, "pbt": { "rounds": 20 }, "space": space,
        });
        let run = |seed| Simulation::default().run(&sweep(table.clone()), seed, None, score);
        (1..=40).map(|seed| score(run(seed).winner(), 0)).sum::<f64>() / 40.0
    });
    println!("the winners' mean scores are {random:.2} with random moves, and {tpe:.2} with TPE");
    assert!(tpe > random);
}
