//! Tests of `home-battery` on users' files, on cases that can be worked out on paper, and on the reference weeks.

use serde_json::Value;

use crate::settings::check_each_takes_effect;
use crate::support::{Desk, example, hash, shared};

pub const TINY: &str = "tiny.toml --set env.id=home-battery --set env.max_steps=";

/// The values in one row of a house's data file.
pub struct Row {
    pub pv: f64,
    pub price: f64,
    pub load: f64,
}

/// Writes a house's data for the first `days` of January 2024. `row_at` gives the values of the row at an index.
pub fn house(step_minutes: usize, days: usize, row_at: impl Fn(usize) -> Row) -> String {
    let mut csv = "timestamp,pv,price,load\n".to_owned();
    for index in 0..days * 1440 / step_minutes {
        let Row { pv, price, load } = row_at(index);
        let minutes = index * step_minutes;
        let timestamp = format!("2024-01-{:02}T{:02}:{:02}", 1 + minutes / 1440, minutes / 60 % 24, minutes % 60);
        csv += &format!("{timestamp},{pv},{price},{load}\n");
    }
    csv
}

/// Writes just over three weeks, in which PV, price and load each repeat with a period of their own.
fn varied_house() -> String {
    house(30, 22, |index| Row {
        pv: (index % 48 / 16 % 2) as f64,
        price: 0.1 + 0.01 * (index % 13) as f64,
        load: 0.1 * (index % 7) as f64,
    })
}

fn baseline_cost(scores: &Value, baseline: &str) -> f64 {
    scores["baselines"][baseline]["cost"].as_f64().unwrap()
}

#[test]
fn baselines_match_a_calculation_by_hand_at_any_step_and_in_either_unit() {
    // A steady 1 kW costs 0.1 until noon and 0.5 after. A lossless 4 kWh battery starts half full. The rule empties it
    // in the morning; MPC and the optimum fill it then, and empty it in the afternoon.
    for (minutes, unit, load, control) in
        [(60, "kwh", 1.0, "power"), (15, "kwh", 0.25, "modes"), (15, "kw", 1.0, "power"), (120, "kw", 1.0, "modes")]
    {
        let desk = Desk::new();
        let price_at = |index: usize| if index * minutes < 720 { 0.1 } else { 0.5 };
        desk.write("house.csv", house(minutes, 1, |index| Row { pv: 0.0, price: price_at(index), load }));
        desk.json(&format!(
            "run {TINY} --set env.data=house.csv --set env.unit={unit} --set env.hold_out=false --set env.episode_hours=24 \
             --set env.battery=linear --set env.capacity_kwh=4 --set env.power_kw=2 --set env.control={control}"
        ));
        let scores = desk.json("evaluate runs/tiny");
        for (baseline, expected) in [("no_battery", 7.2), ("rule", 7.0), ("mpc", 5.4), ("optimum", 5.4)] {
            let cost = baseline_cost(&scores, baseline);
            assert!((cost - expected).abs() < 1e-3, "{baseline}: {cost}");
        }
    }
}

#[test]
fn at_a_flat_price_and_without_pv_no_controller_saves_anything() {
    for (index, sets) in ["", "--set env.battery=linear", "--set env.wear_cost=0.05"].into_iter().enumerate() {
        let desk = Desk::new();
        desk.write("house.csv", house(60, 22, |_| Row { pv: 0.0, price: 0.2, load: 0.5 }));
        desk.json(&format!("run {TINY} --set env.data=house.csv {sets}"));
        let scores = desk.json("evaluate runs/tiny");
        assert!(baseline_cost(&scores, "no_battery") - baseline_cost(&scores, "rule") > 0.9, "{index}");
        for (name, metrics) in scores["baselines"].as_object().unwrap() {
            assert!(metrics["saving"].as_f64().unwrap().abs() < 0.02, "{name} {sets}: {metrics}");
        }
        assert!(scores["policy"]["saving"].as_f64().unwrap() < 0.02, "{sets}");
    }
}

#[test]
fn the_yearly_saving_weighs_the_seasons_alike_and_gives_the_payback() {
    let desk = Desk::new();
    desk.json(&format!("run {TINY} --set evaluation.episodes=13 --set env.purchase_cost=500 --set env.purchase_cost_per_kwh=100 --set env.capacity_kwh=10"));
    let mpc = &desk.json("evaluate runs/tiny")["baselines"]["mpc"];
    let metric = |name: &str| mpc[name].as_f64().unwrap();
    let seasons = ["dec_feb", "mar_may", "jun_aug", "sep_nov"].map(|months| metric(&format!("saving_{months}")));
    assert!((metric("saving_per_year") - seasons.iter().sum::<f64>() / 4.0 * 365.25 / 7.0).abs() < 1e-9);
    assert!((metric("payback_years") * metric("saving_per_year") - 1500.0).abs() < 1e-6);
    assert!(metric("saving_min") < metric("saving") && metric("saving") < metric("saving_max"));
    assert!((0.01..metric("saving_max") - metric("saving_min")).contains(&metric("saving_std")));
}

#[test]
fn a_policy_that_loses_to_a_baseline_is_named_by_run_and_in_the_report() {
    const DEFEAT: &str = "loses to a baseline that could be deployed";
    let desk = Desk::new();
    let (_, messages) = desk.expect(0, &format!("run {TINY}"));
    assert!(messages.contains(DEFEAT) && messages.contains("`mpc` gets"), "{messages}");
    assert!(messages.contains("exactly, which flatters them") && !messages.contains("`optimum` gets"), "{messages}");
    assert!(desk.json(&format!("run {TINY}"))["warnings"].to_string().contains(DEFEAT));

    let sizes = r#"--set sweep.space={"env.capacity_kwh"={choice=[4,8]}} --set sweep.show=["saving_per_year"]"#;
    let (table, messages) = desk.expect(0, &format!("run {TINY} {sizes} --set env.forecast=past --out sweep"));
    assert!(table.contains("saving_per_year") && messages.contains(DEFEAT), "{table}{messages}");
    let report = desk.read("sweep/report.html");
    for part in [DEFEAT, "over the last seven days", "An average day", "In a year", "December to February"] {
        assert!(report.contains(part), "{part}");
    }
    desk.refused(
        &format!("check {TINY} {}", sizes.replace("per_year", "per_yaer")),
        &["sweep.show", "saving_per_year"],
    );
}

#[test]
fn every_setting_takes_effect() {
    let desk = Desk::new();
    desk.write("house.csv", varied_house());
    let changes = [
        "data=house.csv",
        "data=house.csv unit=kw",
        "data=house.csv load.scale=2",
        "data=house.csv pv.constant=0.3",
        "data=house.csv price.offset=0.1",
        "data=house.csv step_minutes=60",
        "data=house.csv step_minutes=60 format.stamps=end",
        "scaling=thesis",
        "scaling=thesis contracted_kva=[2]",
        "hold_out=false",
        "episode_hours=30",
        "forecast_hours=5",
        "mix_days=true",
        "forecast=past",
        "forecast_error=0.1",
        "control=modes",
        "wear_cost=0.05",
        "control=modes purchase_cost=100",
        "control=modes purchase_cost_per_kwh=100",
        "data=house.csv grid_export.constant=0 grid_import.column=load",
        "data=house.csv grid_import.column=load grid_export.constant=0.1",
        r#"data=house.csv export_price={column="price"}"#,
        "data=house.csv pv.scale=-1 check_data=false",
        "price_view=absolute",
        "price_view=hidden",
        "export_price=0.02",
        "battery=linear",
        "capacity_kwh=5",
        "power_kw=1",
        "efficiency=0.8",
        "min_soc=0.2",
        "max_soc=0.8",
        "resistive_losses=false",
        "reward_scale=7",
        "only_final_reward=true",
        "reward=cost",
        "reward=cost cost_weight=2",
        "reward=cost pv_weight=2",
        "reward=cost step_weight=2",
        "reward=self_consumption",
        "reward=self_consumption sc_weight=2",
        "reward=self_consumption absolute_reward=false",
    ];
    check_each_takes_effect(&desk, TINY, "env", &changes);
}

#[test]
fn data_lies_beside_its_spec_and_is_kept_with_the_run() {
    let desk = Desk::new();
    desk.write("home/house.csv", varied_house());
    desk.write(
        "home/spec.toml",
        desk.read("tiny.toml").replace("max_steps = 30", "data = \"house.csv\"").replace("pendulum", "home-battery"),
    );
    let result = desk.json("run home/spec.toml");
    desk.write(
        "saved.csv",
        format!("\u{feff}{}", varied_house().replace(',', ";").replace('.', ",").replace('\n', "\r\n")),
    );
    assert_eq!(hash(&desk.json("run home/spec.toml --set env.data=saved.csv --out saved")), hash(&result));
    std::fs::remove_dir_all(desk.path("home")).unwrap();
    assert_eq!(desk.json("evaluate runs/tiny")["policy"], result["trials"][0]["metrics"]);
    let (_, notes) = desk.expect(0, &format!("check {TINY}"));
    assert!(notes.contains("synthetic"));
}

#[test]
fn faults_in_data_and_episode_files_are_named() {
    let desk = Desk::new();
    let good = varied_house();
    for (file, parts) in [
        (good.replace("price", "tariff"), ["house.csv: there is no column `price`", "`tariff`"]),
        (good.replace("load", "demand"), ["house.csv: there is no column", "starts with `load`"]),
        (good.replacen("T01:00,0", "T01:00,inf", 1), ["house.csv: line 4, column `pv`", "\"inf\""]),
        (good.replacen("T01:00", "T01:10", 1), ["house.csv: line 4, column `timestamp`", "30 min apart"]),
        (house(60, 10, |_| Row { pv: 1.0, price: 1.0, load: 1.0 }), ["too few to hold out", "hold_out = false"]),
    ] {
        desk.write("house.csv", file);
        desk.refused(&format!("run {TINY} --set env.data=house.csv"), &parts);
    }
    desk.json(&format!("run {TINY}"));
    for (row, part) in
        [("load_11,0,0.5", "is not a load"), ("load_01,8600,0.5", "0 to 8592"), ("load_01,0,50", "0.1 to 0.9")]
    {
        desk.write("weeks.csv", format!("load,start_row,soc\n{row}"));
        desk.refused("evaluate runs/tiny --episodes weeks.csv", &["weeks.csv: line 2", part]);
    }
}

#[test]
fn a_short_form_of_the_example_and_its_baselines_meet_the_reference_weeks() {
    let Some(data) = shared("data/households.csv") else { return };
    let Some(weeks) = shared("reference/home-battery-weeks.csv") else { return };
    let desk = Desk::new();
    desk.copy(&data, "households.csv");
    desk.copy(&weeks, "weeks.csv");
    desk.copy(&example("home-battery"), "spec.toml");
    let short = "--set stop.steps=1 --set algorithm.demonstrations.episodes=60 --set algorithm.hidden=[64,64]";
    desk.json(&format!("run spec.toml --set env.data=households.csv {short}"));
    let scores = desk.json("evaluate runs/home-battery --episodes weeks.csv");
    let table = desk.read("weeks.csv");
    for (baseline, column) in [("no_battery", 5), ("rule", 6), ("optimum", 7)] {
        let weekly_costs =
            table.lines().skip(1).map(|line| line.split(',').nth(column).unwrap().parse::<f64>().unwrap());
        let reference = weekly_costs.sum::<f64>() / 65.0;
        assert!((baseline_cost(&scores, baseline) / reference - 1.0).abs() < 0.01, "{baseline}: {scores}");
    }
    // An independent implementation of MPC pays 7.50.
    assert!((7.35..7.51).contains(&baseline_cost(&scores, "mpc")), "{scores}");
    assert!(scores["policy"]["cost"].as_f64().unwrap() <= 7.65, "{scores}");
    assert_eq!(desk.json("evaluate runs/home-battery"), scores, "the held-out weeks are the reference weeks");
}
