//! The baselines of the storage, design and campus papers match reference values, and their examples learn.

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

/// What an independent implementation's baselines score in one case, in percent of the optimum. Each is a mean of 600
/// instances, which leaves `naive` and `no_battery` a standard error of up to 0.8, and `best_policy` one of 0.2.
struct StorageReference {
    class: &'static str,
    horizon: u32,
    naive: f64,
    no_battery: f64,
    best_policy: f64,
}

const STORAGE_REFERENCES: [StorageReference; 10] = [
    StorageReference { class: "S1", horizon: 10, naive: 69.9, no_battery: 94.8, best_policy: 97.3 },
    StorageReference { class: "S1", horizon: 25, naive: 66.6, no_battery: 92.4, best_policy: 96.4 },
    StorageReference { class: "S2", horizon: 10, naive: 67.4, no_battery: 91.9, best_policy: 95.7 },
    StorageReference { class: "S2", horizon: 25, naive: 65.9, no_battery: 89.8, best_policy: 95.3 },
    StorageReference { class: "S3", horizon: 10, naive: 62.2, no_battery: 86.6, best_policy: 94.1 },
    StorageReference { class: "S3", horizon: 25, naive: 61.5, no_battery: 84.3, best_policy: 95.0 },
    StorageReference { class: "S4", horizon: 10, naive: 58.4, no_battery: 83.1, best_policy: 94.2 },
    StorageReference { class: "S4", horizon: 25, naive: 57.9, no_battery: 81.0, best_policy: 95.8 },
    StorageReference { class: "S5", horizon: 10, naive: 57.5, no_battery: 82.3, best_policy: 94.0 },
    StorageReference { class: "S5", horizon: 25, naive: 56.7, no_battery: 79.9, best_policy: 95.6 },
];

#[test]
fn the_storage_baselines_match_an_independent_implementation() {
    for StorageReference { class, horizon, naive, no_battery, best_policy } in STORAGE_REFERENCES {
        let case = format!("--set env.class={class} --set env.horizon={horizon} --set evaluation.episodes=3000");
        let scores = train("storage-apinn", &format!("{case} --set stop.iterations=1 --set algorithm.episodes=1"));
        let baselines = &scores["baselines"];
        let optimality = |baseline: &str| number(&baselines[baseline]["optimality"]);
        println!("{class} {horizon}: {:.1?}", ["naive", "no_battery", "best_policy"].map(optimality));
        assert!((optimality("naive") - naive).abs() <= 2.4, "{case}: {baselines}");
        assert!((optimality("no_battery") - no_battery).abs() <= 2.0, "{case}: {baselines}");
        assert!((optimality("best_policy") - best_policy).abs() <= 0.6, "{case}: {baselines}");
        assert!((number(&baselines["optimum"]["worst_case"]) - 100.0).abs() < 1e-9);
        assert!(number(&baselines["naive"]["worst_case"]) < optimality("naive") - 10.0);
        assert!(number(&baselines["naive"]["best_case"]) > optimality("naive") + 10.0);
    }
}

#[test]
fn apinn_comes_close_to_the_best_policy() {
    let scores = train("storage-apinn", "--set env.class=S5 --set env.horizon=10");
    let best = number(&scores["baselines"]["best_policy"]["optimality"]);
    assert!(number(&scores["policy"]["optimality"]) > best - 2.0, "{scores}");
}

#[test]
fn desga_finds_the_springs_design() {
    let policy = &train("spring-desga", "")["policy"];
    assert!(number(&policy["return"]) >= 98.0, "{policy}");
    assert!((number(&policy["omega"]) - 0.5).abs() <= 0.05, "{policy}");
    assert!((number(&policy["zeta"]) - 0.5).abs() <= 0.05, "{policy}");
}

#[test]
fn desga_runs_the_microgrid_nearly_as_well_as_the_rule_at_its_best() {
    // Without a warm-up, this seed's random design ends with no battery, at a return of −690.
    let scores = train("microgrid-desga", "--set env.pv=168 --set algorithm.design=from_random --set seed=3");
    assert!((number(&scores["baselines"]["rule"]["return"]) - 104.0).abs() < 0.2, "{scores}");
    assert!(number(&scores["policy"]["return"]) >= 100.0, "{scores}");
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
        assert!((omega("fixed") - 1.2).abs() < 1e-9, "{algorithm}");
        assert!((omega("from_env") - 0.5).abs() < 0.1, "{algorithm}");
    }
}

#[test]
fn the_campus_baselines_match_an_independent_implementation() {
    const UNTRAINED: &str = "--set stop.steps=1 --set algorithm.demonstrations= --set env.forecast_hours=[1]";
    let Some(data) = shared("data/campus.csv") else { return };
    let sets = format!("--set env.data={data} --set env.converter_losses=false {UNTRAINED}");
    let found = &train("campus-matd3", &sets)["baselines"];
    let ratio = |name: &str, metric: &str, theirs: f64| number(&found[name][metric]) / theirs;
    println!("{found}");
    assert!((ratio("rule", "savings", 26_798.0) - 1.0).abs() < 1e-3);
    assert!((ratio("rule", "adjusted_savings", 20_651.0) - 1.0).abs() < 1e-3);
    // The reference takes the wear in four straight pieces, which overstate it.
    assert!((1.0..1.04).contains(&ratio("optimum", "adjusted_savings", 72_400.0)));
}

#[test]
fn the_campus_mpc_lies_between_the_rule_and_the_optimum() {
    let desk = Desk::with("matd3");
    desk.json(
        "run tiny.toml --set env.training_weeks=20 --set env.forecast_hours=[1,3,6,12] --set evaluation.episodes=1",
    );
    let baselines = &desk.json("evaluate runs/tiny")["baselines"];
    let savings = ["rule", "mpc", "optimum"].map(|name| number(&baselines[name]["adjusted_savings"]));
    assert!(savings.is_sorted() && savings[1] > 0.7 * savings[2], "{savings:?}");
}

#[test]
fn the_campus_learns_nothing_from_its_validation_weeks() {
    let desk = Desk::with("matd3");
    let policy_if_the_second_week_costs = |price: u32, out: &str| {
        // An episode's last observation is of the hour that follows it.
        let price_at = |hour: usize| if (169..336).contains(&hour) { price } else { 40 };
        let row = |hour: usize| {
            format!("2024-01-{:02}T{:02}:00,2,5,{},{}\n", 1 + hour / 24, hour % 24, hour % 24, price_at(hour))
        };
        let rows: String = (0..504).map(row).collect();
        desk.write("campus.csv", format!("timestamp,demand_mw,wind_speed_ms,solar_wm2,price_gbp_mwh\n{rows}"));
        hash(&desk.json(&format!("run tiny.toml --set env.data=campus.csv --set stop.iterations=12 --out {out}")))
            .to_owned()
    };
    assert_eq!(policy_if_the_second_week_costs(40, "a"), policy_if_the_second_week_costs(90, "b"));
    assert_ne!(
        policy_if_the_second_week_costs(90, "c --set env.hold_out=false"),
        policy_if_the_second_week_costs(40, "d --set env.hold_out=false")
    );
}

#[test]
fn online_learning_is_reported_apart_and_leaves_the_policy_alone() {
    let desk = Desk::with("matd3");
    let frozen = desk.json("run tiny.toml --out frozen --set algorithm.online=false");
    let online = desk.json("run tiny.toml --out online --set algorithm.online=true");
    let frozen_metrics = &frozen["trials"][0]["metrics"];
    let online_metrics = &online["trials"][0]["metrics"];
    assert_eq!(hash(&frozen), hash(&online));
    assert_eq!(frozen_metrics["savings"], online_metrics["savings"]);
    assert_eq!(frozen_metrics["online_savings"], Value::Null);
    assert_eq!(online_metrics["online_length"], 168.0);
    assert_ne!(online_metrics["online_savings"], online_metrics["savings"]);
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
fn every_storage_setting_takes_effect() {
    let changes = ["class=S1", "horizon=4", "value_inputs=thesis"];
    check_each_takes_effect(&Desk::with("apinn"), "tiny.toml", "env", &changes);
}

#[test]
fn every_spring_setting_takes_effect() {
    let changes = ["omega=1", "zeta=1", "phi=[1,1,1]", "max_steps=9"];
    check_each_takes_effect(&Desk::with("desga"), "tiny.toml --set algorithm.design=fixed", "env", &changes);
}

#[test]
fn every_offgrid_setting_takes_effect() {
    let changes = [
        "battery=9",
        "pv=9",
        "max_steps=9",
        "efficiency=0.5",
        "battery_price=1",
        "pv_price=1",
        "interest=0.07",
        "years=2",
        "shed_penalty=10",
        "curtail_penalty=0",
        "noise=1",
        "noise_is_variance=true",
        "random_start=true",
        "yearly_costs=false",
    ];
    check_each_takes_effect(&Desk::new(), "tiny.toml --set env.id=offgrid-microgrid", "env", &changes);
}

#[test]
fn every_campus_setting_takes_effect() {
    let desk = Desk::with("matd3");
    let row = |hour: usize| format!("2024-01-{:02}T{:02}:00,2,5,{},40\n", 1 + hour / 24, hour % 24, hour % 24);
    let three_weeks: String = (0..504).map(row).collect();
    desk.write("campus.csv", format!("timestamp,demand_mw,wind_speed_ms,solar_wm2,price_gbp_mwh\n{three_weeks}"));
    let changes = [
        "data=campus.csv",
        "trading=true",
        "converter_losses=false",
        "forecast_hours=[]",
        "forecast_history_weeks=0",
        "hold_out=false",
        "price_variation=2",
        "training_weeks=3",
        "evaluation_weeks=2",
        "penalty_weight=0",
        "stock_value=1",
        "data=campus.csv demand.scale=2",
        "data=campus.csv wind.scale=2",
        "data=campus.csv solar.offset=9",
        "data=campus.csv price.scale=2",
        r#"data=campus.csv temperature={column="solar",unit="celsius"}"#,
        "data=campus.csv format.timezone=+05:00",
    ];
    check_each_takes_effect(&desk, "tiny.toml", "env", &changes);
    desk.refused("check tiny.toml --set env.data=campus.csv --set env.evaluation_weeks=2", &["3 whole weeks"]);
}
