//! Files are read as people download and save them, both by `data` and by an environment.

use serde_json::{Value, json};

use crate::support::{Desk, hash, shared};

/// An hour of January 2024, with the index of its row.
#[derive(Clone, Copy)]
pub struct Time {
    pub row: usize,
    pub day: usize,
    pub hour: usize,
}

/// Writes a file of `count` hours from the start of January 2024. `line` gives the text for each.
pub fn hourly_csv(header: &str, count: usize, line: impl Fn(Time) -> String) -> String {
    let lines = (0..count).map(|row| line(Time { row, day: 1 + row / 24, hour: row % 24 }) + "\n");
    format!("{header}\n{}", lines.collect::<String>())
}

/// A real download from a meter, a market or a PV model, with what `data` must find in it.
struct Export {
    /// The file's name starts with this.
    source: &'static str,
    flags: &'static str,
    step_seconds: f64,
    /// These are the starts of the first and the last interval in UTC. The table has the times only as they are written.
    first: &'static str,
    last: &'static str,
}

const EXPORTS: [Export; 9] = [
    Export {
        source: "smard",
        flags: "--column Deutschland --timezone Europe/Berlin",
        step_seconds: 3600.0,
        first: "2024-10-20T22:00",
        last: "2024-11-03T22:00",
    },
    Export {
        source: "pvgis",
        flags: "--column Gb(i)",
        step_seconds: 3600.0,
        first: "2016-01-01T00:10",
        last: "2016-01-01T13:10",
    },
    Export {
        source: "pvwatts",
        flags: "--column AC --timezone America/Denver",
        step_seconds: 3600.0,
        first: "2001-01-01T07:00",
        last: "2001-02-01T06:00",
    },
    Export {
        source: "spain",
        flags: "--timezone Europe/Madrid",
        step_seconds: 3600.0,
        first: "2020-02-17T23:00",
        last: "2020-03-18T22:00",
    },
    Export { source: "enedis", flags: "", step_seconds: 1800.0, first: "2023-10-21T22:00", last: "2023-11-04T22:30" },
    Export {
        source: "fluvius",
        flags: "--register Offtake --timezone Europe/Brussels",
        step_seconds: 900.0,
        first: "2023-10-28T22:00",
        last: "2023-10-30T22:45",
    },
    Export {
        source: "edistribuzione",
        flags: "--timezone Europe/Rome",
        step_seconds: 900.0,
        first: "2024-08-31T22:00",
        last: "2024-09-30T21:45",
    },
    Export {
        source: "home_assistant",
        flags: "",
        step_seconds: 3600.0,
        first: "2024-03-20T06:00",
        last: "2024-04-05T21:00",
    },
    Export {
        source: "eredes",
        flags: "--column registado --timezone Europe/Lisbon",
        step_seconds: 900.0,
        first: "2024-10-23T23:00",
        last: "2024-10-30T23:45",
    },
];

#[test]
fn real_exports_read_as_their_table_says() {
    let Some(folder) = shared("exports") else { return };
    let table = std::fs::read_to_string(format!("{folder}/expected.tsv")).unwrap();
    let lines: Vec<Vec<&str>> = table.lines().map(|line| line.split('\t').collect()).collect();
    let (header, rows) = lines.split_first().unwrap();
    assert_eq!(rows.len(), EXPORTS.len());
    for Export { source, flags, step_seconds, first, last } in EXPORTS {
        let row = rows.iter().find(|row| row[0].starts_with(source)).unwrap();
        let file = row[0];
        let cell = |name: &str| {
            let column = header.iter().position(|&heading| heading == name).unwrap();
            row[column].parse::<f64>().unwrap()
        };
        let desk = Desk::new();
        desk.copy(&format!("{folder}/{file}"), file);
        let read = desk.json(&format!("data {file} {flags}"));
        let assert_close = |field: &str, expected: f64| {
            assert!((read[field].as_f64().unwrap() - expected).abs() < 1e-6, "{field} of {source}: {read}");
        };
        assert_close("rows", cell("numeric_values"));
        assert_close("missing", cell("missing_values"));
        assert_close("written_sum", cell("value_sum"));
        // Home Assistant's file is a running total, whose sum is that of its rises.
        assert_close("sum", if source == "home_assistant" { 76.781 } else { cell("value_sum") });
        assert_close("step_seconds", step_seconds);
        assert_eq!(read["first"], format!("{first}:00Z"));
        assert_eq!(read["last"], format!("{last}:00Z"));
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_the_setting_that_settles_it() {
    let autumn = "time,kwh\n2024-10-27 01:00,1\n2024-10-27 02:00,2\n2024-10-27 02:00,3\n2024-10-27 03:00,4\n";
    let registers = hourly_csv("time,kind,kwh", 30, |Time { day, hour, .. }| {
        format!("2024-01-{day:02} {hour}:00,in,1\n2024-01-{day:02} {hour}:00,out,2")
    });
    let gap = hourly_csv("time,kwh", 30, |Time { row, day, hour }| {
        format!("2024-01-{day:02} {hour}:00,{}", if (9..14).contains(&row) { "" } else { "1" })
    });
    let marked = hourly_csv("time,kwh", 9, |Time { row, hour, .. }| {
        format!("2024-01-01 {hour}:00,{}", if row == 4 { "x" } else { "1" })
    });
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
    let quarters =
        |day: usize, hour: usize| [0, 15, 30, 45].map(|minute| format!("{day:02}.01.2024;{hour:02}:{minute:02};2000"));
    desk.write(
        "meter.csv",
        hourly_csv("Datum;Zeit;Leistung (W)", 72, |Time { day, hour, .. }| quarters(day, hour).join("\r\n")),
    );
    let sunny = |hour| if (10..14).contains(&hour) { 0.5 } else { 0.0 };
    desk.write(
        "pv.csv",
        hourly_csv("Month,Day,Hour,Yield (kWh)", 96, |Time { day, hour, .. }| {
            format!("1,{day},{hour},{}", sunny(hour))
        }),
    );
    let price = |hour| if (11..23).contains(&hour) { 300 } else { 100 };
    desk.write(
        "price.csv",
        hourly_csv("time,EUR/MWh", 48, |Time { day, hour, .. }| {
            format!("2024-01-{day:02}T{hour:02}:00Z,{}", price(hour))
        }),
    );
    let env = r#"id = "home-battery"
        hold_out = false
        episode_hours = 24
        format.timezone = "Europe/Berlin"
        load.file = "meter.csv"
        pv = { file = "pv.csv", scale = 3 }
        price = { file = "price.csv", offset = 0.1 }"#;
    desk.write("tiny.toml", desk.read("tiny.toml").replace("id = \"pendulum\"\nmax_steps = 30", env));
    let (_, notes) = desk.expect(0, "check tiny.toml");
    for note in ["`load` is in W", "a price per MWh", "in steps of 15 min"] {
        assert!(notes.contains(note), "{notes}");
    }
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
