//! Reads a table's time axis, starting from the columns with its dates.

use std::cmp::Ordering;

use jiff::tz::TimeZone;
use rollgrid_common::{Error, Result};

use crate::keywords::{TIME_WORDS, mentions};
use crate::settings::Stamps;
use crate::table::{Row, Table};
use crate::time::{DAY, MINUTE, midnight, utc_offset_at};
use crate::time_axis::{END_WORDS, Entry, START_WORDS, TimeAxis, TimePart, read_time_part};
use crate::timestamp::{self, DateOrder, ParsedDate, is_date, may_be_date};
use crate::{stated_zone, times_of_day, typical_months};

/// A spreadsheet gives the first day of 1970 this serial number.
const SERIAL_DATE_OF_1970: f64 = 25_569.0;

/// Finds the columns that tell the time, and reads the wall-clock time of each value.
pub(crate) fn read_time_axis(table: &Table, zone: Option<&TimeZone>) -> Result<TimeAxis> {
    if let Some(start) = &table.format.start {
        return evenly_spaced_axis(table, start, zone);
    }
    let mut axis = match find_date_column(table)? {
        Some(column) => read_date_column(table, column)?,
        None => read_date_parts(table)?,
    };
    if axis.entries.iter().all(|entry| entry.wall_clock % DAY == 0) {
        times_of_day::add_to(&mut axis, table, zone)?;
    }
    apply_header_hints(&mut axis, table);
    stated_zone::read_offset_column(&mut axis, table)?;
    typical_months::merge_years(&mut axis);
    // Any further column of dates, such as one with the end of each interval, holds no values.
    axis.time_columns.extend(table.columns().filter(|&column| is_date(table.typical_row().text(column))));
    Ok(axis)
}

/// Takes from the names of the time columns, and from the titles, whether times start intervals and are in UTC.
fn apply_header_hints(axis: &mut TimeAxis, table: &Table) {
    let names: Vec<&String> = axis.time_columns.iter().map(|&column| &table.names()[column]).collect();
    if names.iter().any(|name| mentions(name, START_WORDS)) {
        axis.stamps.get_or_insert(Stamps::Start);
    } else if names.iter().any(|name| mentions(name, END_WORDS)) {
        axis.stamps.get_or_insert(Stamps::End);
    }
    let is_utc =
        names.iter().any(|name| mentions(name, "utc gmt") && !mentions(name, "bst") && !name.contains(['+', '-']))
            || table.titles_and_footers().concat().iter().any(|cell| cell.contains("PVGIS"));
    if is_utc && axis.entries.iter().all(|entry| entry.utc_offset.is_none()) {
        for entry in &mut axis.entries {
            entry.utc_offset = Some(0);
        }
        axis.notes.push("the times are in UTC, by what the file says of itself".to_owned());
    }
}

/// Makes the axis of a file without times, whose first row is at `start`.
fn evenly_spaced_axis(table: &Table, start: &str, zone: Option<&TimeZone>) -> Result<TimeAxis> {
    let invalid = || {
        Error::input(format!("{} is {start:?}, which is not a time", table.format.key("start")))
            .help("write it like 2024-01-31T00:00")
    };
    let parsed = timestamp::parse(start).ok_or_else(invalid)?;
    let date = parsed.date.filter(|date| date.order.is_some()).ok_or_else(invalid)?;
    let first = date.midnight(DateOrder::Ymd).ok_or_else(invalid)? + parsed.time_of_day.unwrap_or(0);
    let step = i64::from(table.format.every_minutes.unwrap_or(60)) * MINUTE;
    // Rows that are counted know no clock changes, so the first row's offset holds for all.
    let utc_offset = parsed.utc_offset.or(zone.and_then(|zone| utc_offset_at(zone, first)));
    let mut axis = TimeAxis { stamps: Some(Stamps::Start), ..TimeAxis::default() };
    for (count, row) in (0..).zip(table.rows()) {
        axis.entries.push(Entry { row: row.index, column: None, wall_clock: first + count * step, utc_offset });
    }
    Ok(axis)
}

/// Finds the column of dates. It prefers one that changes, and one of starts to one of ends.
fn find_date_column(table: &Table) -> Result<Option<usize>> {
    if let Some(name) = &table.format.time_column {
        return table.chosen_column(name, &table.format.key("time_column")).map(Some);
    }
    let typical = table.typical_row();
    let has_dates = |&column: &usize| {
        let cell = typical.text(column);
        let is_named_for_time = mentions(&table.names()[column], TIME_WORDS);
        is_date(cell) || (is_named_for_time && (may_be_date(cell) || read_serial_time(typical, column).is_some()))
    };
    let is_constant =
        |column| table.rows().len() > 300 && table.sample().all(|row| row.text(column) == typical.text(column));
    let has_ends = |column: usize| mentions(&table.names()[column], END_WORDS);
    Ok(table.columns().filter(has_dates).min_by_key(|&column| (is_constant(column), has_ends(column))))
}

/// Reads a column whose cells have a date, and perhaps a time of day with it.
fn read_date_column(table: &Table, column: usize) -> Result<TimeAxis> {
    let mut axis = TimeAxis { time_columns: vec![column], ..TimeAxis::default() };
    let unlike_the_others = |row: Row<'_>| {
        row.error(column, "is not a date like the others")
            .help("mend or remove that line; any file may write its times like 2024-01-31 13:00")
    };
    let is_serial = timestamp::parse(table.typical_row().text(column)).is_none();
    if is_serial {
        for row in table.rows() {
            axis.entries.push(read_serial_time(row, column).ok_or_else(|| unlike_the_others(row))?);
        }
    } else {
        let order = detect_date_order(table, column, &mut axis.notes)?;
        for row in table.rows() {
            let parsed = timestamp::parse(row.text(column)).ok_or_else(|| unlike_the_others(row))?;
            let day = parsed.date.and_then(|date| date.midnight(order)).ok_or_else(|| unlike_the_others(row))?;
            let wall_clock = day + parsed.time_of_day.unwrap_or(0);
            axis.entries.push(Entry { row: row.index, column: None, wall_clock, utc_offset: parsed.utc_offset });
            if parsed.is_range {
                axis.stamps = Some(Stamps::Start);
            }
        }
    }
    axis.drop_false_offsets();
    Ok(axis)
}

/// Reads a time that is written as a spreadsheet's serial date, or as seconds or milliseconds from 1970 in UTC.
fn read_serial_time(row: Row<'_>, column: usize) -> Option<Entry> {
    let entry = |wall_clock, utc_offset| Some(Entry { row: row.index, column: None, wall_clock, utc_offset });
    match row.text(column).replace(',', ".").parse::<f64>().ok()? {
        days @ 3e4..7e4 => entry(((days - SERIAL_DATE_OF_1970) * DAY as f64).round() as i64, None),
        seconds @ 4e8..4e9 => entry(seconds as i64, Some(0)),
        milliseconds @ 4e11..4e12 => entry(milliseconds as i64 / 1000, Some(0)),
        _ => None,
    }
}

/// Chooses the order under which more of the dates exist, or else the one that keeps them far closer together.
fn detect_date_order(table: &Table, column: usize, notes: &mut Vec<String>) -> Result<DateOrder> {
    if let Some(order) = table.format.date_order {
        return Ok(order);
    }
    let read_date = |row: Row<'_>| timestamp::parse(row.text(column))?.date;
    if table.sample().filter_map(read_date).all(|date| date.order.is_some()) {
        return Ok(DateOrder::Ymd);
    }
    let mut dates: Vec<ParsedDate> = table.rows().filter_map(read_date).collect();
    dates.dedup();
    let existing_days = |order| dates.iter().filter_map(|date| date.midnight(order)).collect::<Vec<_>>();
    let day_first = existing_days(DateOrder::Dmy);
    let month_first = existing_days(DateOrder::Mdy);
    let span = |days: &[i64]| days.iter().max().unwrap_or(&0) - days.iter().min().unwrap_or(&0);
    let order = match day_first.len().cmp(&month_first.len()) {
        Ordering::Greater => DateOrder::Dmy,
        Ordering::Less => DateOrder::Mdy,
        Ordering::Equal if day_first == month_first => DateOrder::Dmy,
        Ordering::Equal if 2 * span(&day_first) < span(&month_first) => DateOrder::Dmy,
        Ordering::Equal if 2 * span(&month_first) < span(&day_first) => DateOrder::Mdy,
        Ordering::Equal => {
            let error = table.typical_row().error(column, "may have its day or its month first");
            return Err(error.help(format!("set {} to `dmy` or `mdy`", table.format.key("date_order"))));
        }
    };
    notes.push(format!("dates have their {} first", if order == DateOrder::Dmy { "day" } else { "month" }));
    Ok(order)
}

/// Reads dates whose parts have columns of their own. Without a year, they are put in one that has all of their days.
fn read_date_parts(table: &Table) -> Result<TimeAxis> {
    let mut axis = TimeAxis::default();
    let no_dates = || {
        let column_key = table.format.key("time_column");
        let start_key = table.format.key("start");
        table.missing_column("of dates", &format!("name it in {column_key}, or give the first row's in {start_key}"))
    };
    let month_column = axis.claim_column(table, TimePart::Month).ok_or_else(no_dates)?;
    let day_column = axis.claim_column(table, TimePart::Day).ok_or_else(no_dates)?;
    let year_column = axis.claim_column(table, TimePart::Year);
    let is_leap_day = |row| read_time_part(row, month_column) == Ok(2) && read_time_part(row, day_column) == Ok(29);
    let default_year = if table.rows().any(is_leap_day) { 2000 } else { 2001 };
    for row in table.rows() {
        let year = year_column.map_or(Ok(default_year), |column| read_time_part(row, column))?;
        let month = read_time_part(row, month_column)?;
        let day = read_time_part(row, day_column)?;
        let wall_clock = midnight(year, month, day).ok_or_else(|| {
            row.error(day_column, "is not a day of that month and year").help("mend or remove that line")
        })?;
        axis.entries.push(Entry { row: row.index, column: None, wall_clock, utc_offset: None });
    }
    axis.lacks_year = year_column.is_none();
    Ok(axis)
}
