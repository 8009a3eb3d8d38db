//! Tariffs, and series that are put together from several parts, give the bills that can be worked out by hand.

use serde_json::Value;

use crate::home_battery::{Row, TINY, house};
use crate::support::{Desk, hash};

/// Writes a spec with these lines in its `[env]` table, for one episode of the first week of 2024. That week starts on a
/// Monday. In `house.csv` the home takes 1 kW, and its PV gives 3 kW from 10:00 to 14:00.
fn desk_with(env: &str) -> Desk {
    let desk = Desk::new();
    let sunny = |hour: usize| if (10..14).contains(&(hour % 24)) { 3.0 } else { 0.0 };
    desk.write(
        "house.csv",
        house(60, 7, |hour| Row { pv: sunny(hour), price: 0.1 + 0.01 * (hour % 24) as f64, load: 1.0 }),
    );
    let env = format!("id = \"home-battery\"\nhold_out = false\ndata = \"house.csv\"\n{env}");
    desk.write("tiny.toml", desk.read("tiny.toml").replace("id = \"pendulum\"\nmax_steps = 30", &env));
    desk
}

fn bill(desk: &Desk) -> f64 {
    desk.json("run tiny.toml --set stop.iterations=1")["trials"][0]["metrics"]["cost_without_battery"].as_f64().unwrap()
}

#[test]
fn tariffs_give_the_bill_worked_out_by_hand() {
    let flat = "price.constant = 0.3\n";
    // The home imports 1 kWh in each of 20 hours of a day, and exports 2 kWh in each of the other four.
    for (env, expected) in [
        (format!("{flat}price.periods = [{{ hours = [22, 6], value = 0.1 }}]"), 7.0 * (8.0 * 0.1 + 12.0 * 0.3)),
        (format!("{flat}price.periods = [{{ hours = [0.5, 1], value = 0.1 }}]"), 7.0 * (0.5 * 0.1 + 19.5 * 0.3)),
        (
            format!(
                "{flat}price.periods = [{{ days = ['weekend'], value = 0.1 }}, {{ days = ['mon', 'sun'], offset = 1 }}]"
            ),
            20.0 * (5.0 * 0.3 + 2.0 * 0.1 + 2.0),
        ),
        (
            format!("{flat}price.periods = [{{ months = [2], value = 9 }}, {{ months = [1], value = 0.2 }}]"),
            140.0 * 0.2,
        ),
        (
            "price = { constant = 30, unit = 'cents_per_kwh', periods = [{ hours = [0, 1], value = 10 }] }".to_owned(),
            7.0 * (0.1 + 19.0 * 0.3),
        ),
        (format!("{flat}export_price = {{ column = 'price', scale = 0.5 }}"), 42.0 - 7.0 * (0.2 + 0.21 + 0.22 + 0.23)),
        (
            format!("{flat}export_price = {{ constant = 0, periods = [{{ hours = [12, 13], value = 0.5 }}] }}"),
            42.0 - 7.0,
        ),
        // In Lisbon's 09:00 the clocks of Berlin show 10:00, and the home is exporting.
        (
            format!(
                "{flat}format.timezone = 'Europe/Berlin'\nprice.timezone = 'Europe/Lisbon'\nprice.periods = [{{ hours = [9, 10], value = 2 }}]"
            ),
            42.0,
        ),
    ] {
        let found = bill(&desk_with(&env));
        assert!((found - expected).abs() < 1e-9, "{env}: {found} and not {expected}");
    }
    desk_with("price.periods = [{ hours = [1, 2] }]")
        .refused("check tiny.toml", &["env.price.periods", "changes nothing"]);
    desk_with("price.periods = [{ hour = [1, 2], value = 1 }]").refused("check tiny.toml", &["did you mean `hours`"]);
    let in_utc = desk_with("price.periods = [{ hours = [1, 2], value = 1 }]");
    in_utc.write("house.csv", in_utc.read("house.csv").replace(":00,", ":00Z,"));
    in_utc.refused("check tiny.toml", &["local clock", "env.price.timezone"]);
}

#[test]
fn wear_that_costs_more_than_the_price_keeps_the_planners_from_using_the_battery() {
    let desk = desk_with("wear_cost = 0.4\nbattery = 'linear'\ncapacity_kwh = 4\npower_kw = 2");
    bill(&desk);
    let baselines = &desk.json("evaluate runs/tiny")["baselines"];
    let wear = |name: &str| baselines[name]["wear"].as_f64().unwrap();
    // The rule delivers its first 2 kWh, and then the 4 that it stores on each day.
    assert!((wear("rule") - 0.4 * (2.0 + 7.0 * 4.0)).abs() < 1e-6);
    assert_eq!([wear("mpc"), wear("optimum")], [0.0, 0.0]);
}

/// Writes some hours of the week as a meter with two tariffs and an export register sees them.
fn meter(hours: std::ops::Range<usize>) -> String {
    let line = |hour: usize| {
        let registers = match hour % 24 {
            0..10 => "1000,0,0",
            10..14 => "0,0,2000",
            _ => "0,1000,0",
        };
        format!("2024-01-{:02} {:02}:00,{registers}\n", 1 + hour / 24, hour % 24)
    };
    format!("Time,Low (Wh),High (Wh),Export (Wh)\n{}", hours.map(line).collect::<String>())
}

#[test]
fn a_load_follows_from_a_meters_registers_in_several_files() {
    let whole = desk_with("");
    let desk = desk_with(
        "grid_import = { file = 'meter/*.csv', column = ['Low', 'High'] }\ngrid_export = { file = ['meter/b.csv', 'meter/a.csv'], column = 'Export' }",
    );
    // Downloads often overlap.
    desk.write("meter/a.csv", meter(0..100));
    desk.write("meter/b.csv", meter(96..168));
    assert_eq!(hash(&desk.json("run tiny.toml")), hash(&whole.json("run tiny.toml")));
    let joined = desk.json("data meter/a.csv meter/b.csv --column Low --column High");
    assert_eq!([&joined["rows"], &joined["kwh"]].map(Value::as_f64), [Some(168.0), Some(140.0)]);
    assert_eq!(desk.json("data meter/a.csv meter/a.csv --column Export --sum-files true")["kwh"], 64.0);

    desk.json("run tiny.toml --set sweep.seeds=1 --out sweep");
    desk.json("check sweep/best.toml");
    desk.write("meter/b.csv", meter(96..168).replacen("1000", "999", 1));
    desk.refused("check tiny.toml", &["different values for 2024-01-05 00:00", "env.grid_import.sum_files"]);
    desk.write("meter/b.csv", meter(120..168));
    desk.refused("check tiny.toml", &["a gap of 20 h between two of its files"]);
    desk.refused("check tiny.toml --set env.grid_import.file=none/*.csv", &["no file has such a name"]);
    desk.refused("check tiny.toml --set env.grid_export=", &["env.grid_export", "both directions"]);
}

#[test]
fn series_that_cannot_be_a_homes_are_refused_or_warned_of() {
    for (env, warning) in [
        ("", ""),
        ("load.scale = 1000", "`env.load` (house.csv) comes to 8,766,000 kWh a year"),
        ("load.unit = 'wh'", "far too little for a home; check its unit, and set `env.load.unit`"),
        ("load.offset = -0.9\nload.periods = [{ hours = [10, 14], offset = -0.2 }]", "negative 17% of the time"),
        ("load.periods = [{ days = ['tue'], value = 0 }]", "zero all day on 1 of 7 days"),
        ("pv.column = 'load'", "100% of its daily peak at night"),
        ("price.scale = 1000", "`env.price` (house.csv) is about 215 for a kWh"),
        ("price.unit = 'per_mwh'", "which few currencies would explain"),
    ] {
        let warnings = desk_with(env).json("check tiny.toml")["warnings"].to_string();
        assert!(warnings.contains(warning) && (warnings == "[]") == warning.is_empty(), "{env}: {warnings}");
    }
    desk_with("pv.scale = -1").refused("check tiny.toml", &["`env.pv`", "sign", "scale = -1"]);
    let desk = Desk::new();
    desk.write("days.csv", house(1440, 30, |_| Row { pv: 0.0, price: 0.2, load: 10.0 }));
    desk.refused(&format!("check {TINY} --set env.data=days.csv"), &["one value for every 24 h"]);
}
