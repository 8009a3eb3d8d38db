//! Adds the time of day to dates that have none, from other columns or from the header of a wide table.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use rollgrid_common::Result;

use crate::keywords::mentions;
use crate::settings::Stamps;
use crate::table::Table;
use crate::time::{DAY, HOUR, MINUTE, format_duration, utc_offset_at};
use crate::time_axis::{END_WORDS, Entry, TimeAxis, TimePart, read_time_part};
use crate::timestamp::parse_time_of_day;

/// Moves each entry of `axis` from its midnight to its time of day. A table with one value a day stays as it is.
pub(crate) fn add_to(axis: &mut TimeAxis, table: &Table, zone: Option<&TimeZone>) -> Result<()> {
    let has_times = |&column: &usize| parse_time_of_day(table.typical_row().text(column)).is_some();
    let has_ends = |&column: &usize| mentions(&table.names()[column], END_WORDS);
    if let Some(column) = table.columns().filter(has_times).min_by_key(has_ends) {
        read_time_column(axis, table, column)
    } else if let Some(column) = axis.claim_column(table, TimePart::Hour) {
        read_hour_column(axis, table, column, zone)
    } else {
        read_wide_table(axis, table, zone);
        Ok(())
    }
}

/// Reads a column of times like `13:00`.
fn read_time_column(axis: &mut TimeAxis, table: &Table, column: usize) -> Result<()> {
    axis.time_columns.push(column);
    for entry in &mut axis.entries {
        let row = table.row(entry.row);
        let parsed = parse_time_of_day(row.text(column))
            .ok_or_else(|| row.error(column, "is not a time of day").help("write it like 13:00"))?;
        entry.wall_clock += parsed.time_of_day.unwrap_or(0);
        entry.utc_offset = parsed.utc_offset;
        if parsed.is_range {
            axis.stamps.get_or_insert(Stamps::Start);
        }
    }
    axis.drop_false_offsets();
    Ok(())
}

/// Reads a column of hours, perhaps beside one of minutes, or a column that numbers the periods of each day.
fn read_hour_column(axis: &mut TimeAxis, table: &Table, column: usize, zone: Option<&TimeZone>) -> Result<()> {
    let hours = table.rows().map(|row| read_time_part(row, column)).collect::<Result<Vec<_>>>()?;
    let minute_column = axis.claim_column(table, TimePart::Minute);
    let has_last_period = table.has_channels() || hours.iter().any(|&hour| hour >= 24);
    let are_periods = minute_column.is_none() && !hours.contains(&0) && has_last_period;
    if are_periods {
        add_periods(axis, &hours, zone);
        return Ok(());
    }
    for (entry, hour) in axis.entries.iter_mut().zip(hours) {
        let minute = minute_column.map_or(Ok(0), |column| read_time_part(table.row(entry.row), column))?;
        entry.wall_clock += hour * HOUR + minute * MINUTE;
    }
    Ok(())
}

/// Moves each entry to the start of its period, numbered from 1. On the day of a clock change, periods go by the clock
/// if the last has its usual number, and otherwise count the time that has passed.
fn add_periods(axis: &mut TimeAxis, periods: &[i64], zone: Option<&TimeZone>) {
    let mut last_period_by_day = BTreeMap::<i64, i64>::new();
    for (entry, &period) in axis.entries.iter().zip(periods) {
        let last = last_period_by_day.entry(entry.wall_clock).or_insert(period);
        *last = period.max(*last);
    }
    // The longest day has 25 hours.
    let highest = last_period_by_day.values().copied().max().unwrap_or(24);
    let periods_per_day = [24, 48, 96].into_iter().find(|count| 24 * highest <= 25 * count).unwrap_or(288);
    for (entry, period) in axis.entries.iter_mut().zip(periods) {
        let day = entry.wall_clock;
        let counts_elapsed_time = last_period_by_day[&day] != periods_per_day;
        entry.utc_offset = zone.filter(|_| counts_elapsed_time).and_then(|zone| utc_offset_at(zone, day));
        entry.wall_clock += (period - 1) * DAY / periods_per_day;
    }
    axis.stamps = Some(Stamps::Start);
    let length = format_duration(DAY / periods_per_day);
    axis.notes.push(format!("the periods of a day are numbered from 1, and last {length}"));
}

/// A column of a wide table whose name is a time of day.
struct TimedColumn {
    column: u16,
    time_of_day: i64,
    is_range: bool,
}

/// A column of a wide table whose name is a number, like `7` or `H7`.
struct NumberedColumn {
    column: u16,
    number: i64,
}

/// Unpivots a wide table, which has a row for each day under names that are times or that number the periods.
fn read_wide_table(axis: &mut TimeAxis, table: &Table, zone: Option<&TimeZone>) {
    let timed = timed_columns(table);
    let numbered = numbered_columns(table);
    let are_consecutive = numbered.windows(2).all(|pair| pair[1].number == pair[0].number + 1);
    let values_per_day = if timed.len() >= 4 {
        unpivot_timed(axis, table, &timed);
        timed.len()
    } else if numbered.len() >= 24 && are_consecutive {
        unpivot_numbered(axis, table, &numbered, zone);
        numbered.len()
    } else {
        return;
    };
    axis.notes.push(format!("each row is a day of {values_per_day} values"));
}

fn timed_columns(table: &Table) -> Vec<TimedColumn> {
    let mut columns = Vec::new();
    for (column, name) in (0..).zip(table.names()) {
        let Some(parsed) = parse_time_of_day(name) else { continue };
        let Some(time_of_day) = parsed.time_of_day else { continue };
        // A midnight that is not the first column ends the day.
        let time_of_day = if time_of_day == 0 && !columns.is_empty() { DAY } else { time_of_day };
        // In a name, what looks like an offset is the end of a range.
        let is_range = parsed.is_range || parsed.utc_offset.is_some();
        columns.push(TimedColumn { column, time_of_day, is_range });
    }
    columns
}

fn numbered_columns(table: &Table) -> Vec<NumberedColumn> {
    let mut columns = Vec::new();
    for (column, name) in (0..).zip(table.names()) {
        let digits = name.trim_start_matches(|c: char| c.is_alphabetic() || " _".contains(c));
        let is_unnamed = name.starts_with("column");
        if !is_unnamed && let Ok(number) = digits.parse::<u8>() {
            columns.push(NumberedColumn { column, number: number.into() });
        }
    }
    columns
}

fn unpivot_timed(axis: &mut TimeAxis, table: &Table, columns: &[TimedColumn]) {
    axis.stamps = columns[0].is_range.then_some(Stamps::Start);
    for day in std::mem::take(&mut axis.entries) {
        for &TimedColumn { column, time_of_day, .. } in columns {
            if !table.row(day.row).text(column.into()).is_empty() {
                axis.entries.push(Entry { column: Some(column), wall_clock: day.wall_clock + time_of_day, ..day });
            }
        }
    }
}

fn unpivot_numbered(axis: &mut TimeAxis, table: &Table, columns: &[NumberedColumn], zone: Option<&TimeZone>) {
    let mut periods = Vec::new();
    for day in std::mem::take(&mut axis.entries) {
        for &NumberedColumn { column, number } in columns {
            if !table.row(day.row).text(column.into()).is_empty() {
                axis.entries.push(Entry { column: Some(column), ..day });
                periods.push(number - columns[0].number + 1);
            }
        }
    }
    add_periods(axis, &periods, zone);
}
