//! Finds what the cells without a value mean, where they are too regular to be faults.
//!
//! A column may have a longer step than its table, or leave its zeros out.

use crate::keywords::mentions;
use crate::localise::Interval;
use crate::settings::{Fill, Stamps};
use crate::spacing::Spacing;
use crate::time::{DAY, HOUR, format_duration};
use crate::timed_table::{Reading, TimedTable};

/// A column that is named with one of these is zero for hours on any day.
const OFTEN_ZERO_WORDS: &str = "pv solar produced production generation export exported injection einspeisung";

/// Lengthens the readings of a column that has a value only in every so many rows. Gives a note if it has.
pub(crate) fn stretch(TimedTable { timeline, .. }: &TimedTable, readings: &mut [Reading]) -> Option<String> {
    if readings.len() == timeline.intervals.len() {
        return None;
    }
    let distances: Vec<i64> = readings.windows(2).map(|pair| pair[1].interval.start - pair[0].interval.start).collect();
    let is_even = distances.len() > 1 && distances.iter().all(|&distance| distance == distances[0] && distance <= DAY);
    let lengths = Spacing::analyse(&distances, if is_even { distances[0] } else { timeline.step }).lengths;
    let is_stretched = |interval: Interval, length: i64| length > interval.length() && length % interval.length() == 0;
    let first = (0..lengths.len()).find(|&index| is_stretched(readings[index].interval, lengths[index]))?;

    // An hour's value may stand in the first of its rows or in the last.
    let step = lengths[first];
    let Interval { start, end, .. } = readings[first].interval;
    let reaches_back = if step <= HOUR && (start % step == 0 || end % step == 0) {
        end % step == 0
    } else {
        timeline.stamps == Stamps::End
    };
    for (index, Reading { interval, .. }) in readings.iter_mut().enumerate() {
        let length = lengths[if reaches_back { index.saturating_sub(1) } else { index.min(lengths.len() - 1) }];
        match is_stretched(*interval, length) {
            true if reaches_back => interval.start = interval.end - length,
            true => interval.end = interval.start + length,
            false => {}
        }
    }
    Some(format!("has values {} apart, so each stands for that long", format_duration(step)))
}

/// Returns the length of the longest gap that stands for zeros, or nothing if gaps are missing values.
///
/// Unless the user says, they are zeros if they recur, the column has hardly any written zeros, and one of these holds:
///
/// - Another column takes turns with it, as export does with import.
/// - Its name says that it must have zeros.
/// - It fades out before them, as PV does.
pub(crate) fn longest_zero_gap(
    timed_table: &TimedTable,
    column: usize,
    readings: &[Reading],
    is_power: bool,
) -> Option<i64> {
    if let Some(fill) = timed_table.table.format.fill {
        return (fill == Fill::Zero).then_some(i64::MAX);
    }
    let gaps: Vec<&[Reading]> =
        readings.windows(2).filter(|pair| pair[0].interval.end < pair[1].interval.start).collect();
    let days = (readings[readings.len() - 1].interval.end - readings[0].interval.start) / DAY;
    let written_zeros = readings.iter().filter(|reading| reading.value == 0.0).count();
    if !is_power || gaps.len() < 2 || written_zeros > 4 * gaps.len() {
        return None;
    }
    // A tariff's column may be blank for a whole weekend, and that of the export for a dark month.
    if 30 * gaps.len() as i64 >= days && takes_turns(timed_table, column) {
        return Some(i64::MAX);
    }
    let is_often_zero = mentions(&timed_table.table.names()[column], OFTEN_ZERO_WORDS);
    if is_often_zero && written_zeros == 0 && 2 * gaps.len() as i64 >= days {
        return Some(DAY);
    }
    let mean_size = |values: Vec<f64>| values.iter().map(|value| value.abs()).sum::<f64>() / values.len() as f64;
    let nights: Vec<_> =
        gaps.into_iter().filter(|pair| pair[1].interval.start - pair[0].interval.end >= 4 * HOUR).collect();
    let at_edges = mean_size(nights.iter().copied().flatten().map(|reading| reading.value).collect());
    let overall = mean_size(readings.iter().map(|reading| reading.value).collect());
    (nights.len() >= 2 && 2 * nights.len() as i64 >= days && at_edges < 0.6 * overall).then_some(DAY)
}

/// Tells whether nearly all of a column's blanks are in rows where a partner has a value. A partner is a column of numbers
/// that is mostly blank where this one is not.
fn takes_turns(TimedTable { table, timeline }: &TimedTable, column: usize) -> bool {
    let has_value = |interval: &Interval, column| {
        table.row(interval.row).optional_number(column).is_ok_and(|value| value.is_some())
    };
    let (filled, blank): (Vec<&Interval>, Vec<&Interval>) =
        timeline.intervals.iter().partition(|interval| has_value(interval, column));
    let is_partner = |&other: &usize| {
        table.is_numeric(other)
            && 2 * filled.iter().filter(|interval| has_value(interval, other)).count() < filled.len()
    };
    let partners: Vec<usize> = table.columns().filter(is_partner).collect();
    let explained = blank.iter().filter(|interval| partners.iter().any(|&other| has_value(interval, other))).count();
    10 * explained > 9 * blank.len()
}

/// Adds a zero at the table's first and last time where the column is blank there, so that no step is lost.
pub(crate) fn pad_with_zeros(TimedTable { timeline, .. }: &TimedTable, readings: &mut Vec<Reading>, longest_gap: i64) {
    let first = timeline.intervals[0];
    let last = timeline.intervals[timeline.intervals.len() - 1];
    if (0..longest_gap).contains(&(last.start - readings[readings.len() - 1].interval.end)) {
        readings.push(Reading { interval: last, value: 0.0 });
    }
    if (0..longest_gap).contains(&(readings[0].interval.start - first.end)) {
        readings.insert(0, Reading { interval: first, value: 0.0 });
    }
}
