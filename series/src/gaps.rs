//! Fills the gaps between readings with zeros, or by linear interpolation.

use rollgrid_common::{Error, Result};

use crate::table::Table;
use crate::time::{HOUR, format_duration, format_time};
use crate::timed_table::Reading;

/// A gap is filled with at most so many spans.
const MAX_SPANS_PER_GAP: i64 = 96;

/// A value that holds from `start` until `end`.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub start: i64,
    pub end: i64,
    pub value: f64,
}

impl Span {
    pub fn length(&self) -> i64 {
        self.end - self.start
    }

    pub fn hours(&self) -> f64 {
        self.length() as f64 / HOUR as f64
    }
}

/// Values over time without a gap, and what it took to get them from the readings.
pub(crate) struct Gapless {
    /// Each starts where the one before ends.
    pub spans: Vec<Span>,
    /// So many steps had no value, and were filled.
    pub missing_steps: i64,
    pub notes: Vec<String>,
}

/// A gap between readings. The longer of two is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Gap {
    length: i64,
    next_row: u32,
}

/// How the gaps of one column are filled.
#[derive(Clone, Copy)]
pub(crate) struct Filling {
    pub is_energy: bool,
    /// A gap up to this length holds zeros. Any other is bridged by a straight line.
    pub longest_zero_gap: i64,
}

/// Fills the gaps between the readings of the column `name`.
pub(crate) fn fill(table: &Table, name: &str, readings: &[Reading], filling: Filling) -> Result<Gapless> {
    let Filling { is_energy, longest_zero_gap } = filling;
    let mut zero_time = 0;
    let mut spans = Vec::<Span>::with_capacity(readings.len());
    let mut missing_steps = 0;
    let mut longest_gap = None;
    for &Reading { interval, value } in readings {
        let span = Span { start: interval.start, end: interval.end, value };
        if let Some(&Span { end, .. }) = spans.last()
            && (1..=longest_zero_gap).contains(&(span.start - end))
        {
            spans.push(Span { start: end, end: span.start, value: 0.0 });
            zero_time += span.start - end;
        }
        if let Some(previous) = spans.last().copied().filter(|previous| previous.end < span.start) {
            let length = span.start - previous.end;
            if length > table.format.max_gap_seconds() {
                return Err(too_long(table, interval.row, previous.end, span.start));
            }
            let steps = (length / previous.length()).max(1);
            spans.extend(interpolate(previous, span, steps.min(MAX_SPANS_PER_GAP), is_energy));
            longest_gap = longest_gap.max(Some(Gap { length, next_row: interval.row }));
            missing_steps += steps;
        }
        spans.push(span);
    }
    let mut notes = Vec::new();
    if zero_time > 0 {
        let length = format_duration(zero_time);
        notes.push(format!(
            "`{name}` has no value for {length} in all, which is read as zero; {} says otherwise",
            table.format.key("fill")
        ));
    }
    if let Some(gap) = longest_gap {
        let length = format_duration(gap.length);
        let line = table.row(gap.next_row).line();
        notes.push(format!(
            "`{name}` has {missing_steps} missing values, filled with straight lines; \
             the longest gap is {length}, before line {line}; if they mean zero, set {}",
            table.format.key("fill")
        ));
    }
    Ok(Gapless { spans, missing_steps, notes })
}

/// Divides the time between two spans into `count` more. An energy is interpolated by its rate, which is a power.
pub(crate) fn interpolate(before: Span, after: Span, count: i64, is_energy: bool) -> impl Iterator<Item = Span> {
    let weight = move |length: i64| if is_energy { length as f64 } else { 1.0 };
    let rate_before = before.value / weight(before.length());
    let rate_after = after.value / weight(after.length());
    let gap_length = after.start - before.end;
    (0..count).map(move |index| {
        let start = before.end + gap_length * index / count;
        let end = before.end + gap_length * (index + 1) / count;
        let rate = rate_before + (rate_after - rate_before) * (index + 1) as f64 / (count + 1) as f64;
        Span { start, end, value: rate * weight(end - start) }
    })
}

/// Makes the error for a gap from `start` until `end` that is too long to fill.
pub(crate) fn too_long(table: &Table, next_row: u32, start: i64, end: i64) -> Error {
    let line = table.row(next_row).line();
    let length = format_duration(end - start);
    let key = table.format.key("max_gap_hours");
    Error::input(format!("line {line} follows a gap of {length} without values, from {}", format_time(start))).help(
        format!(
            "fill it, cut the file there, raise {key} to have it filled with a straight line, or set {} to `zero` if \
             that is what it means",
            table.format.key("fill")
        ),
    )
}
