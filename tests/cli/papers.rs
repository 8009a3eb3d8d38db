//! The storage, design and campus papers: their baselines against reference values, and their examples.

use serde_json::Value;

use crate::settings::check_each_takes_effect;
use crate::support::{Desk, example, hash, shared};

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Trains an example, and gives what `evaluate` says of it.
fn train(name: &str, sets: &str) -> Value {
    let desk = Desk::new();
    desk.copy(&example(name), "spec.toml");
    desk.json(&format!("run spec.toml --workers 1 --out out {sets}"));
    desk.json("evaluate out")
}

#[test]
fn the_storage_baselines_match_an_independent_implementation() {
    // Naive, an unused battery and the best policy, in percent of the optimum, over 600 instances. That leaves the first two
    // a standard error of up to 0.8, and the last one of 0.2.
    let table = [
        ("S1", [[69.9, 94.8, 97.3], [66.6, 92.4, 96.4]]),
        ("S2", [[67.4, 91.9, 95.7], [65.9, 89.8, 95.3]]),
        ("S3", [[62.2, 86.6, 94.1], [61.5, 84.3, 95.0]]),
        ("S4", [[58.4, 83.1, 94.2], [57.9, 81.0, 95.8]]),
        ("S5", [[57.5, 82.3, 94.0], [56.7, 79.9, 95.6]]),
    ];
    for (class, rows) in table {
        for (horizon, row) in [10, 25].into_iter().zip(rows) {
            let case = format!("--set env.class={class} --set env.horizon={horizon} --set evaluation.episodes=3000");
            let found = &train("storage-apinn", &format!("{case} --set stop.iterations=1 --set algorithm.episodes=1"))
                ["baselines"];
            let ours = ["naive", "no_battery", "best_policy"].map(|name| number(&found[name]["optimality"]));
            println!("{class} {horizon}: {ours:.1?}");
            assert!((0..3).all(|k| (ours[k] - row[k]).abs() <= [2.4, 2.0, 0.6][k]), "{class} {horizon}: {ours:?}");
            assert!((number(&found["optimum"]["worst_case"]) - 100.0).abs() < 1e-9);
            assert!(
                number(&found["naive"]["worst_case"]) < ours[0] - 10.0
                    && number(&found["naive"]["best_case"]) > ours[0] + 10.0
            );
        }
    }
}

#[test]
fn apinn_comes_close_to_the_best_policy() {
    let scores = train("storage-apinn", "--set env.class=S5 --set env.horizon=10");
    assert!(
        number(&scores["policy"]["optimality"]) > number(&scores["baselines"]["best_policy"]["optimality"]) - 2.0,
        "{scores}"
    );
}

#[test]
fn desga_finds_the_springs_design() {
    let policy = &train("spring-desga", "")["policy"];
    assert!(
        number(&policy["return"]) >= 98.0
            && ["omega", "zeta"].iter().all(|name| (number(&policy[name]) - 0.5).abs() <= 0.05),
        "{policy}"
    );
}

#[test]
fn desga_runs_the_microgrid_nearly_as_well_as_the_rule_at_its_best() {
    let scores = train("microgrid-desga", "--set env.pv=168");
    assert!(
        (number(&scores["baselines"]["rule"]["return"]) - 104.0).abs() < 0.2
            && number(&scores["policy"]["return"]) >= 100.0,
        "{scores}"
    );
}

#[test]
fn evolution_searches_a_design_too() {
    for algorithm in ["es", "cma-es"] {
        let desk = Desk::with(algorithm);
        let spring =
            "--set env.id=mass-spring-damper --set env.max_steps=5 --set env.omega=1.2 --set stop.iterations=150";
        let omega = |design: &str| {
            let result = desk.json(&format!("run tiny.toml {spring} --set algorithm.design={design} --out {design}"));
            assert_eq!(desk.json(&format!("evaluate {design}"))["policy"], result["trials"][0]["metrics"]);
            number(&result["trials"][0]["metrics"]["omega"])
        };
        assert!((omega("fixed") - 1.2).abs() < 1e-9 && (omega("from_env") - 0.5).abs() < 0.1, "{algorithm}");
    }
}

#[test]
fn the_campus_baselines_match_an_independent_implementation() {
    let Some(data) = shared("data/campus.csv") else { return };
    let sets = format!("--set env.data={data} --set env.converter_losses=false --set stop.steps=1");
    let found = &train("campus-matd3", &sets)["baselines"];
    let ratio = |name: &str, metric: &str, theirs: f64| number(&found[name][metric]) / theirs;
    println!("{found}");
    assert!(
        (ratio("rule", "savings", 26_798.0) - 1.0).abs() < 1e-3
            && (ratio("rule", "adjusted_savings", 20_651.0) - 1.0).abs() < 1e-3
    );
    // The reference takes the wear in four straight pieces, which overstate it.
    assert!((1.0..1.04).contains(&ratio("optimum", "adjusted_savings", 72_400.0)));
}

#[test]
fn online_learning_is_reported_apart_and_leaves_the_policy_alone() {
    let desk = Desk::with("matd3");
    let [frozen, online] =
        [false, true].map(|online| desk.json(&format!("run tiny.toml --out {online} --set algorithm.online={online}")));
    let [before, after] = [&frozen, &online].map(|result| &result["trials"][0]["metrics"]);
    assert_eq!(
        (hash(&frozen), &before["savings"], &before["online_savings"]),
        (hash(&online), &after["savings"], &Value::Null)
    );
    assert!(after["online_length"] == 168.0 && after["online_savings"] != after["savings"]);
}

#[test]
fn an_algorithm_that_does_not_fit_is_refused_with_those_that_do() {
    let check = "check tiny.toml --set env.id=campus-microgrid --set env.max_steps= --set env.trading=true";
    Desk::new().refused(check, &["without rival agents", "`td3`", "`matd3`"]);
    for (algorithm, need) in
        [("matd3", "several agents"), ("apinn", "what each action would bring"), ("desga", "a design to learn")]
    {
        let desk = Desk::new();
        desk.write("spec.toml", format!("env.id = \"pendulum\"\nalgorithm.id = \"{algorithm}\""));
        desk.refused("check spec.toml", &[need, "`ppo`", "`reinforce`"]);
    }
}

#[test]
fn every_setting_of_these_environments_takes_effect() {
    check_each_takes_effect(
        &Desk::with("apinn"),
        "tiny.toml",
        "env",
        &["class=S1", "horizon=4", "value_inputs=thesis"],
    );
    let spring = ["omega=1", "zeta=1", "phi=[1,1,1]", "max_steps=9"];
    check_each_takes_effect(&Desk::with("desga"), "tiny.toml --set algorithm.design=fixed", "env", &spring);
    let offgrid = "battery=9 pv=9 max_steps=9 efficiency=0.5 battery_price=1 pv_price=1 interest=0.07 years=2 shed_penalty=10 \
                   curtail_penalty=0 noise=1 noise_is_variance=true random_start=true yearly_costs=false";
    check_each_takes_effect(
        &Desk::new(),
        "tiny.toml --set env.id=offgrid-microgrid",
        "env",
        &Vec::from_iter(offgrid.split_whitespace()),
    );

    let desk = Desk::with("matd3");
    let row = |hour: usize| format!("2024-01-{:02}T{:02}:00,2,5,{},40\n", 1 + hour / 24, hour % 24, hour % 24);
    desk.write(
        "campus.csv",
        "timestamp,demand_mw,wind_speed_ms,solar_wm2,price_gbp_mwh\n".to_owned()
            + &(0..504).map(row).collect::<String>(),
    );
    let campus = "data=campus.csv trading=true converter_losses=false forecast_hours=[] training_weeks=3 evaluation_weeks=2 penalty_weight=0 stock_value=1";
    let sources = [
        "demand.scale=2",
        "wind.scale=2",
        "solar.offset=9",
        "price.scale=2",
        r#"temperature={column="solar",unit="celsius"}"#,
        "format.timezone=+05:00",
    ];
    let sources = sources.map(|source| format!("data=campus.csv {source}"));
    let changes = campus.split_whitespace().chain(sources.iter().map(String::as_str));
    check_each_takes_effect(&desk, "tiny.toml", "env", &Vec::from_iter(changes));
    desk.refused("check tiny.toml --set env.data=campus.csv --set env.evaluation_weeks=2", &["3 whole weeks"]);
}
