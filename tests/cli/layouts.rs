//! Layouts that would be misread, by a large factor or by some hours, if they were taken for a plain table.

use serde_json::{Value, json};

use crate::data::{Time, hourly_csv};
use crate::support::{Desk, hash, shared};

/// Checks that `data` gives each field of `expected`. A number may be off by rounding.
fn assert_reads(desk: &Desk, line: &str, expected: &Value) {
    let read = desk.json(&format!("data {line}"));
    for (field, value) in expected.as_object().unwrap() {
        let is_close = read[field].as_f64().zip(value.as_f64()).is_some_and(|(a, b)| (a - b).abs() < 1e-6);
        assert!(
            is_close || read[field] == *value,
            "`{field}` should be {value}: {read}\n{:.300}",
            desk.read("file.csv")
        );
    }
}

fn assert_text_reads(text: &str, flags: &str, expected: Value) {
    let desk = Desk::new();
    desk.write("file.csv", text);
    assert_reads(&desk, &format!("file.csv {flags}"), &expected);
}

/// Writes three days of January under `header`. `cells` gives what follows each hour's time.
fn three_days(header: &str, cells: impl Fn(Time) -> String) -> String {
    hourly_csv(header, 72, |time| format!("2024-01-{:02} {:02}:00,{}", time.day, time.hour, cells(time)))
}

#[test]
fn the_synthetic_exports_read_as_their_table_says() {
    let Some(folder) = shared("exports/synthetic") else { return };
    let desk = Desk::new();
    for (line, expected) in [
        ("two_resolutions.csv --column 3", json!({ "kwh": 37.44, "step_seconds": 3600 })),
        ("two_resolutions.csv --column 6", json!({ "kwh": 37.44, "step_seconds": 900 })),
        ("unit_in_register.csv --register import", json!({ "kwh": 37.428, "first": "2024-05-06T00:00:00Z" })),
        ("spaced_unit.csv", json!({ "kwh": 37.425 })),
        ("two_tariffs.csv --column 2 --column 3", json!({ "kwh": 37.425 })),
        ("nem12.csv --register E1", json!({ "kwh": 37.428, "first": "2024-05-05T14:00:00Z" })),
        ("green_button.xml", json!({ "kwh": 37.425, "first": "2024-05-06T00:00:00Z" })),
        ("hour_ranges.csv --column SYS", json!({ "rows": 72, "sum": 6622.5, "unit": "per_mwh" })),
        ("one_day_of_prices.txt --column español", json!({ "sum": 2207.5, "first": "2024-05-06T00:00:00Z" })),
        ("zone_in_header.csv", json!({ "sum": 6622.5, "first": "2024-05-05T22:00:00Z" })),
        ("typical_months.csv", json!({ "rows": 96, "missing": 0, "last": "2001-06-02T23:00:00Z" })),
    ] {
        let file = line.split(' ').next().unwrap();
        desk.copy(&format!("{folder}/{file}"), file);
        assert_reads(&desk, line, &expected);
    }
    for (file, word) in [("negative_pv.csv", "sign"), ("watts_without_unit.csv", "unit"), ("daily_totals.csv", "24 h")]
    {
        desk.copy(&format!("{folder}/{file}"), file);
        assert!(desk.json(&format!("data {file}"))["warnings"].to_string().contains(word), "{file}");
    }
}

#[test]
fn a_unit_is_found_wherever_and_however_it_is_written() {
    for (header, cells, unit) in [
        ("Time,Use in kilowatt hours", "2", json!("kwh")),
        ("Time,Use (Watt-hours)", "2", json!("wh")),
        ("Time,Verbrauch in Kilowattstunden", "2", json!("kwh")),
        ("Time,Use [kW·h]", "2", json!("kwh")),
        ("Time,usekWh", "2", json!("kwh")),
        ("Time,Use (kWh/h)", "2", json!("kw")),
        ("Time,Megawatts", "2", json!("mw")),
        ("Time,Use (kW) hour mean", "2", json!("kw")),
        ("Time,Price per kWh (cents)", "2", json!("cents_per_kwh")),
        ("Time,Use", "2 kW", json!("kw")),
        ("Time,Use", "2Wh", json!("wh")),
        ("Time,Rate", "2 ct/kWh", json!("cents_per_kwh")),
        ("Time,Use,Kind", "2,Import (W)", json!("w")),
        ("Time,Use,Kind", "2,kWh", json!("kwh")),
        ("Time,Use,Status", "2,W", Value::Null),
        ("Time,Use\n,watt hours", "2", json!("wh")),
        ("Timestamp,Use\nTS,W\n,Avg", "2", json!("w")),
        ("All values in MWh\nTime,Use", "2", json!("mwh")),
        ("Contracted power 3.45 kW\nTime,Use", "2", Value::Null),
        ("Size (kW),4\n\nTime,Use", "2", Value::Null),
    ] {
        assert_text_reads(&three_days(header, |_| cells.to_owned()), "", json!({ "unit": unit, "sum": 144 }));
    }
    for (header, watts, kilowatts) in [("Time,Use", "500 W", "1.5 kW"), ("Time,Use,Unit", "500,W", "1.5,kW")] {
        let mixed = three_days(header, |time| [watts, kilowatts][time.hour % 2].to_owned());
        assert_text_reads(&mixed, "", json!({ "kwh": 72 }));
    }
}

#[test]
fn a_column_may_have_a_longer_step_than_its_table() {
    for minute_with_value in [0, 45] {
        let quarters = |Time { day, hour, .. }| {
            let hourly = |minute| if minute == minute_with_value { "4" } else { "" };
            [0, 15, 30, 45]
                .map(|minute| format!("2024-01-{day:02} {hour:02}:{minute:02},{},1", hourly(minute)))
                .join("\n")
        };
        let expected = json!({ "kwh": 288, "step_seconds": 3600, "first": "2024-01-01T00:00:00Z" });
        assert_text_reads(&hourly_csv("Time,Hourly (kWh),Quarter (kWh)", 72, quarters), "--column Hourly", expected);
    }
}

#[test]
fn a_few_hours_at_a_longer_step_are_no_gaps() {
    let rows = |Time { row, day, hour }| match row {
        20..25 => format!("2024-01-{day:02} {hour:02}:00,4"),
        _ => [0, 15, 30, 45].map(|minute| format!("2024-01-{day:02} {hour:02}:{minute:02},1")).join("\n"),
    };
    assert_text_reads(&hourly_csv("Time,kWh", 72, rows), "", json!({ "kwh": 288, "missing": 0 }));
}

#[test]
fn blank_cells_are_zeros_only_where_they_recur_as_zeros_do() {
    let pv = three_days("Time,Roof (kWh)", |time| {
        ["", "0.1", "2", "3", "2", "0.1", ""][time.hour.clamp(9, 15) - 9].to_owned()
    });
    assert_text_reads(&pv, "", json!({ "kwh": 21.6, "first": "2024-01-01T00:00:00Z", "last": "2024-01-03T23:00:00Z" }));
    let by_turns =
        three_days("Time,In (kWh),Out (kWh)", |time| if time.hour % 12 < 10 { "1," } else { ",5" }.to_owned());
    assert_text_reads(&by_turns, "--column In", json!({ "kwh": 60 }));
    assert_text_reads(&by_turns, "--column Out", json!({ "kwh": 60 }));
    assert_text_reads(&by_turns, "--column In --fill line", json!({ "kwh": 70 }));
    let with_faults = three_days("Time,Use (kWh)", |time| if time.hour == 5 { "" } else { "1" }.to_owned());
    assert_text_reads(&with_faults, "", json!({ "kwh": 72, "missing": 3 }));
    assert_text_reads(&with_faults, "--fill zero", json!({ "kwh": 69 }));
    assert_text_reads(&with_faults.replace("Use", "Export"), "", json!({ "kwh": 69 }));
}

#[test]
fn a_zone_is_found_wherever_it_is_stated() {
    for (header, cells, first) in [
        ("Time (UTC+2),Use", "1", "2023-12-31T22"),
        ("Time (Europe/Helsinki),Use", "1", "2023-12-31T22"),
        ("mtu (cet/cest),use", "1", "2023-12-31T23"),
        ("time_cet,use", "1", "2023-12-31T23"),
        ("Time (Eastern Standard Time),Use", "1", "2024-01-01T05"),
        ("Zeit (MEZ/MESZ),Use", "1", "2023-12-31T23"),
        ("Time (Pacific Time),Use", "1", "2024-01-01T08"),
        ("Time zone,America/Denver\n\nTime,Use", "1", "2024-01-01T07"),
        ("Time,Use,Zone", "1,EST", "2024-01-01T05"),
        ("Time,Use,TZ", "1,Asia/Tokyo", "2023-12-31T15"),
        ("Time,Price EST", "1", "2024-01-01T00"),
    ] {
        assert_text_reads(&three_days(header, |_| cells.to_owned()), "", json!({ "first": format!("{first}:00:00Z") }));
    }
    let london = "Time (GMT/BST),Use\n2024-07-01 00:00,1\n2024-07-01 01:00,1\n";
    assert_text_reads(london, "", json!({ "first": "2024-06-30T23:00:00Z" }));
    assert_text_reads(london, "--timezone Europe/Berlin", json!({ "first": "2024-06-30T22:00:00Z" }));
    // This file has the hour that the clocks skipped, so it stays on standard time.
    let standard = "Time (CET),Use\n2024-03-31 01:00,1\n2024-03-31 02:00,1\n2024-03-31 03:00,1\n";
    assert_text_reads(standard, "", json!({ "last": "2024-03-31T02:00:00Z" }));
}

#[test]
fn hours_may_be_ranges() {
    let ranges: [fn(usize) -> String; 5] = [
        |hour| format!(";{hour} to {}", hour + 1),
        |hour| format!(";{hour:02}.00 - {:02}.00", hour + 1),
        |hour| format!(";{hour:02}\u{a0}-\u{a0}{:02}", (hour + 1) % 24),
        |hour| format!(";{hour}h-{}h", hour + 1),
        |hour| format!(" {hour:02}-{:02}", hour + 1),
    ];
    for range in ranges {
        let header = if range(0).starts_with(';') { "Date;Hours;Price" } else { "Time;Price" };
        let text = hourly_csv(header, 48, |Time { day, hour, .. }| format!("2024-01-{day:02}{};{hour}", range(hour)));
        assert_text_reads(&text, "", json!({ "sum": 552, "first": "2024-01-01T00:00:00Z", "step_seconds": 3600 }));
    }
}

#[test]
fn nem12_channels_keep_their_own_units_steps_and_nulls() {
    let day = |value: &str, count: usize, quality: &str| {
        format!("300,20240506,{}{quality},,,,\n", format!("{value},").repeat(count))
    };
    let text = format!(
        "100,NEM12,202405100900,A,B\n200,1,E1B1Q1,E1,E1,,1,WH,15,\n{}400,1,2,A,,\n400,3,4,N,,\n\
         200,1,E1B1Q1,B1,B1,,1,KWH,30,\n{}200,1,E1B1Q1,Q1,Q1,,1,KVARH,30,\n{}900\n",
        day("250", 96, "V"),
        day("0.125", 48, "A"),
        day("9", 48, "A")
    );
    assert_text_reads(&text, "--column E1", json!({ "kwh": 24, "missing": 2, "step_seconds": 900 }));
    assert_text_reads(&text, "--register export", json!({ "kwh": 6, "step_seconds": 1800 }));
    let desk = Desk::new();
    desk.write("file.csv", text.replacen("250,", "", 1));
    desk.refused("data file.csv", &["line 3 has 95 values, where a day has 96"]);
}

#[test]
fn green_button_readings_follow_their_links() {
    let link = |rel: &str, href: &str| format!(r#"<link rel="{rel}" href="{href}"/>"#);
    let entry = |links: String, content: String| format!("<entry>{links}<content>{content}</content></entry>\n");
    let mut blocks = String::new();
    let mut types = String::new();
    for (id, unit, direction, power_of_ten) in [(1, 72, 19, 3), (2, 72, 1, -3), (3, 169, 1, 0)] {
        let reading = |hour: u32| {
            let period = format!(
                "<e:timePeriod><e:duration>3600</e:duration><e:start>{}</e:start></e:timePeriod>",
                1_704_067_200 + 3600 * hour
            );
            format!("<e:IntervalReading><e:cost>7</e:cost>{period}<e:value>1500</e:value></e:IntervalReading>")
        };
        let collection = format!("MeterReading/{id}/IntervalBlock");
        blocks += &entry(
            link("related", &collection) + &link("related", &format!("ReadingType/{id}")),
            "<e:MeterReading/>".to_owned(),
        );
        blocks += &entry(
            link("up", &collection),
            format!("<e:IntervalBlock>{}</e:IntervalBlock>", (0..4).map(reading).collect::<String>()),
        );
        let fields = format!(
            "<e:flowDirection>{direction}</e:flowDirection><e:powerOfTenMultiplier>{power_of_ten}</e:powerOfTenMultiplier><e:uom>{unit}</e:uom>"
        );
        types += &entry(link("self", &format!("ReadingType/{id}")), format!("<e:ReadingType>{fields}</e:ReadingType>"));
    }
    let text = format!("<?xml version=\"1.0\"?>\n<feed xmlns:e=\"http://naesb.org/espi\">{blocks}{types}</feed>");
    assert_text_reads(&text, "--column import", json!({ "kwh": 0.006, "first": "2024-01-01T00:00:00Z" }));
    assert_text_reads(&text, "--column export", json!({ "kwh": 6000 }));
    let desk = Desk::new();
    desk.write("file.xml", &text[..text.len() - 7]);
    desk.refused("data file.xml", &["cut short"]);
}

#[test]
fn a_no_break_space_in_a_spec_is_a_space_except_in_a_string() {
    let desk = Desk::new();
    desk.write("pasted.toml", desk.read("tiny.toml").replace(' ', "\u{a0}").replace("\"tiny\"", "\"a\u{a0}b\""));
    let result = desk.json("run pasted.toml");
    assert_eq!(result["name"], "a\u{a0}b");
    assert_eq!(hash(&result), hash(&desk.json("run tiny.toml")));
}
