//! Files as people download and save them, through `data` and into an environment.

use serde_json::{Value, json};

use crate::support::{Desk, hash, shared};

/// Hourly rows of January 2024.
fn hours(header: &str, count: usize, row: impl Fn(usize, usize, usize) -> String) -> String {
    let rows = (0..count).map(|index| row(index, 1 + index / 24, index % 24) + "\n");
    format!("{header}\n{}", rows.collect::<String>())
}

#[test]
fn real_exports_read_as_their_table_says() {
    let Some(folder) = shared("exports") else { return };
    // The table has the times as they are written. These are the starts of their intervals in UTC, worked out by hand.
    let cases = [
        ("smard", "--column Deutschland --timezone Europe/Berlin", 3600, "2024-10-20T22:00", "2024-11-03T22:00"),
        ("pvgis", "--column Gb(i)", 3600, "2016-01-01T00:10", "2016-01-01T13:10"),
        ("pvwatts", "--column AC --timezone America/Denver", 3600, "2001-01-01T07:00", "2001-02-01T06:00"),
        ("spain", "--timezone Europe/Madrid", 3600, "2020-02-17T23:00", "2020-03-18T22:00"),
        ("enedis", "", 1800, "2023-10-21T22:00", "2023-11-04T22:30"),
        ("fluvius", "--register Offtake --timezone Europe/Brussels", 900, "2023-10-28T22:00", "2023-10-30T22:45"),
        ("edistribuzione", "--timezone Europe/Rome", 900, "2024-08-31T22:00", "2024-09-30T21:45"),
        ("home_assistant", "", 3600, "2024-03-20T06:00", "2024-04-05T21:00"),
        ("eredes", "--column registado --timezone Europe/Lisbon", 900, "2024-10-23T23:00", "2024-10-30T23:45"),
    ];
    let table = std::fs::read_to_string(format!("{folder}/expected.tsv")).unwrap();
    let rows: Vec<Vec<&str>> = table.lines().map(|line| line.split('\t').collect()).collect();
    assert_eq!(rows.len(), 1 + cases.len());
    for (start, flags, step, first, last) in cases {
        let row = rows.iter().find(|row| row[0].starts_with(start)).unwrap();
        let cell = |name| row[rows[0].iter().position(|&found| found == name).unwrap()].parse::<f64>().unwrap();
        let desk = Desk::new();
        desk.copy(&format!("{folder}/{}", row[0]), row[0]);
        let read = desk.json(&format!("data {} {flags}", row[0]));
        let sum = if start == "home_assistant" { 76.781 } else { cell("value_sum") };
        let expected = [cell("numeric_values"), cell("missing_values"), cell("value_sum"), sum, step.into()];
        let found = ["rows", "missing", "written_sum", "sum", "step_seconds"].map(|name| read[name].as_f64().unwrap());
        assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-6), "{start}: {read}");
        assert_eq!([&read["first"], &read["last"]], [&json!(format!("{first}:00Z")), &json!(format!("{last}:00Z"))]);
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_the_setting_that_settles_it() {
    let autumn = "time,kwh\n2024-10-27 01:00,1\n2024-10-27 02:00,2\n2024-10-27 02:00,3\n2024-10-27 03:00,4\n";
    let registers = hours("time,kind,kwh", 30, |_, day, hour| {
        format!("2024-01-{day:02} {hour}:00,in,1\n2024-01-{day:02} {hour}:00,out,2")
    });
    let gap = hours("time,kwh", 30, |row, day, hour| {
        format!("2024-01-{day:02} {hour}:00,{}", if (9..14).contains(&row) { "" } else { "1" })
    });
    let marked =
        hours("time,kwh", 9, |row, _, hour| format!("2024-01-01 {hour}:00,{}", if row == 4 { "x" } else { "1" }));
    for (file, flag, value, sum) in [
        ("time,kwh\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n", "--date-order", "dmy", 3.0),
        ("time;wh\n2024-01-01 00:00;1.234\n2024-01-01 01:00;2.000\n", "--decimal", "comma", 3234.0),
        ("time,a,b\n2024-01-01 00:00,1,2\n2024-01-01 01:00,3,4\n", "--column", "b", 6.0),
        ("kwh\n1\n2\n3\n", "--start", "2024-01-01", 6.0),
        (autumn, "--timezone", "Europe/Berlin", 10.0),
        (&registers, "--register", "out", 60.0),
        (&gap, "--max-gap-hours", "5", 25.0),
        (&marked, "--missing-mark", "x", 8.0),
    ] {
        let desk = Desk::new();
        desk.write("file.csv", file);
        desk.refused("data file.csv", &["file.csv", flag]);
        assert_eq!(desk.json(&format!("data file.csv {flag} {value}"))["sum"], sum, "{flag}");
    }
}

#[test]
fn the_other_settings_of_a_format_take_effect() {
    let desk = Desk::new();
    desk.write(
        "two.csv",
        b"made,for,z\xB3ote\n2024-01-01 00:00,2024-02-01 00:00,1\n2024-01-01 01:00,2024-02-01 01:00,3\n",
    );
    desk.write("bare.csv", "kwh\n1\n2\n3\n");
    desk.write("split.csv", "time,Use K Wh\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n");
    for (line, field, expected) in [
        ("split.csv", "unit", json!("kwh")),
        ("two.csv --time-column for", "first", json!("2024-02-01T00:00:00Z")),
        ("two.csv --stamps end", "first", json!("2023-12-31T23:00:00Z")),
        ("two.csv --encoding windows-1250", "column", json!("złote")),
        ("two.csv --running-total true", "sum", json!(2.0)),
        ("two.csv --unit wh", "unit", json!("wh")),
        ("bare.csv --start 2024-01-01 --every-minutes 5", "last", json!("2024-01-01T00:10:00Z")),
    ] {
        assert_eq!(desk.json(&format!("data {line}"))[field], expected, "{line}");
    }
}

#[test]
fn a_file_past_the_limit_is_refused_unread() {
    let desk = Desk::new();
    std::fs::File::create(desk.path("huge.csv")).unwrap().set_len((1 << 30) + 1).unwrap();
    desk.refused("data huge.csv", &["larger than 1,073,741,824 bytes"]);
}

#[test]
fn files_of_different_steps_units_and_zones_give_the_bill_worked_out_by_hand() {
    let desk = Desk::new();
    // In Berlin, the home takes 2 kW. Its PV gives 1.5 kW from 10:00 to 14:00. A MWh costs 100 until noon, then 300.
    let quarters = |day, hour| [0, 15, 30, 45].map(|minute| format!("{day:02}.01.2024;{hour:02}:{minute:02};2000"));
    desk.write("meter.csv", hours("Datum;Zeit;Leistung (W)", 72, |_, day, hour| quarters(day, hour).join("\r\n")));
    let sunny = |hour| if (10..14).contains(&hour) { 0.5 } else { 0.0 };
    desk.write(
        "pv.csv",
        hours("Month,Day,Hour,Yield (kWh)", 96, |_, day, hour| format!("1,{day},{hour},{}", sunny(hour))),
    );
    let price = |hour| if (11..23).contains(&hour) { 300 } else { 100 };
    desk.write(
        "price.csv",
        hours("time,EUR/MWh", 48, |_, day, hour| format!("2024-01-{day:02}T{hour:02}:00Z,{}", price(hour))),
    );
    let env = r#"id = "home-battery"
        hold_out = false
        episode_hours = 24
        format.timezone = "Europe/Berlin"
        load.file = "meter.csv"
        pv = { file = "pv.csv", scale = 3 }
        price = { file = "price.csv", offset = 0.1 }"#;
    desk.write("tiny.toml", desk.read("tiny.toml").replace("id = \"pendulum\"\nmax_steps = 30", env));
    let notes = desk.expect(0, "check tiny.toml").1;
    assert!(
        ["`load` is in W", "a price per MWh", "in steps of 15 min"].iter().all(|note| notes.contains(note)),
        "{notes}"
    );
    let bill = |sets: &str| {
        let result: Value = desk.json(&format!("run tiny.toml --out {} {sets}", sets.len()));
        result["trials"][0]["metrics"]["cost_without_battery"].as_f64().unwrap()
    };
    assert!((bill("") - 21.0 * (0.2 + 0.4)).abs() < 1e-6);
    assert!((bill("--set env.step_minutes=60") - 21.0 * (0.2 + 0.4)).abs() < 1e-6);
    assert!((bill("--set env.price={constant=0.5}") - 42.0 * 0.5).abs() < 1e-6);
    desk.refused("check tiny.toml --set env.format=", &["timezone", "price.csv"]);
    desk.write("price.csv", desk.read("price.csv").replace("2024", "2022"));
    desk.refused("check tiny.toml", &["no step has all series", "typical_year"]);
    desk.json("check tiny.toml --set env.price.typical_year=true --set env.pv={constant=0} --set env.load.file=price.csv --set env.load.unit=kw");
}

#[test]
fn a_spec_saved_by_windows_gives_the_same_policy() {
    let desk = Desk::new();
    let text = format!("# Größe\n{}", desk.read("tiny.toml")).replace('\n', "\r\n");
    let clean = desk.json("run tiny.toml");
    for (name, bytes) in [
        ("marked", format!("\u{feff}{text}").into_bytes()),
        ("wide", format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("latin", text.chars().map(|latin| latin as u8).collect()),
    ] {
        desk.write("saved.toml", bytes);
        assert_eq!(hash(&desk.json(&format!("run saved.toml --out {name}"))), hash(&clean));
    }
}
