//! Reads a typical meteorological year, in which each month is taken from another year.

use crate::time::{DAY, midnight, to_datetime};
use crate::time_axis::{Entry, TimeAxis};

/// Times that are further apart than this are of different years.
const MIN_JUMP: i64 = 300 * DAY;

/// Moves all entries into one year, if they run through the calendar without a break, and jump only between years.
pub(crate) fn merge_years(axis: &mut TimeAxis) {
    let distance = |earlier: &Entry, later: &Entry| later.wall_clock - earlier.wall_clock;
    if !axis.entries.windows(2).any(|pair| distance(&pair[0], &pair[1]).abs() > MIN_JUMP) {
        return;
    }
    let is_within_leap_day = |entry: &Entry| {
        let time = to_datetime(entry.wall_clock);
        time.month() == 2 && time.day() == 29 && entry.wall_clock % DAY > 0
    };
    let year = if axis.entries.iter().any(is_within_leap_day) { 2000 } else { 2001 };
    let mut moved = Vec::<Entry>::with_capacity(axis.entries.len());
    for run in axis.entries.chunk_by(|earlier, later| (0..=DAY).contains(&distance(earlier, later))) {
        let first = to_datetime(run[0].wall_clock);
        let Some(day) = midnight(year, first.month().into(), first.day().into()) else { return };
        let start = day + run[0].wall_clock.rem_euclid(DAY);
        if moved.last().is_some_and(|last| first.day() != 1 || !(1..=DAY).contains(&(start - last.wall_clock))) {
            return;
        }
        moved.extend(run.iter().map(|entry| Entry { wall_clock: start + distance(&run[0], entry), ..*entry }));
    }
    axis.entries = moved;
    axis.lacks_year = true;
    axis.notes.push("the months are from different years, and are read as one typical year".to_owned());
}
