//! Turns wall-clock times into UTC, across the changes to and from daylight saving time.

use jiff::tz::{AmbiguousOffset, TimeZone};
use rollgrid_common::{Error, Result};

use crate::number::is_number;
use crate::table::Table;
use crate::time::{DAY, HOUR, format_time, may_be_clock_change, to_datetime};
use crate::time_axis::Entry;

/// One value's place in the table, and the time from `start` until `end` that it is for.
#[derive(Clone, Copy)]
pub(crate) struct Interval {
    pub row: u32,
    /// Only a wide table, which has a row for each day, ties a time to one column.
    pub column: Option<u16>,
    pub start: i64,
    pub end: i64,
}

impl Interval {
    pub fn length(&self) -> i64 {
        self.end - self.start
    }
}

/// Two values at the same time, of which the first in the file is kept.
pub(crate) struct Duplicate {
    pub kept: Interval,
    pub dropped: Interval,
}

/// A table's times in UTC.
pub(crate) struct Localised {
    /// These are in order, each at a time of its own. They have no length yet.
    pub intervals: Vec<Interval>,
    pub duplicates: Vec<Duplicate>,
}

/// Finds the offset from UTC of each entry. Where neither the file nor the user gives a zone, the offset is zero.
pub(crate) struct Localiser<'a> {
    pub table: &'a Table,
    pub time_columns: &'a [usize],
    /// These run from the oldest to the newest.
    pub entries: &'a [Entry],
    /// Most entries are so many seconds apart.
    pub step: i64,
    pub zone: Option<&'a TimeZone>,
}

impl Localiser<'_> {
    /// Converts each time with the offset that was in force `look_back` seconds before it.
    pub fn localise(&self, look_back: i64) -> Result<Localised> {
        let mut intervals = Vec::with_capacity(self.entries.len());
        let mut repeated_hour = RepeatedHour { latest: i64::MIN, has_gone_back: false };
        for (index, entry) in self.entries.iter().enumerate() {
            let wall_clock = entry.wall_clock - look_back;
            let utc_offset = match (entry.utc_offset, self.zone) {
                (Some(utc_offset), _) => utc_offset,
                (None, None) => {
                    self.check_needs_no_zone(index)?;
                    0
                }
                (None, Some(zone)) => match zone.to_ambiguous_timestamp(to_datetime(wall_clock)).offset() {
                    AmbiguousOffset::Unambiguous { offset } => offset.seconds(),
                    AmbiguousOffset::Fold { before, after } => {
                        let is_second_pass = repeated_hour.advance_to(wall_clock);
                        if is_second_pass { after.seconds() } else { before.seconds() }
                    }
                    AmbiguousOffset::Gap { .. } if self.is_placeholder(entry) => continue,
                    AmbiguousOffset::Gap { before, .. } => {
                        let key = self.table.format.key("timezone");
                        return Err(self.error(entry, "is a time that the clocks skipped").help(format!(
                            "check {key}; for a file on standard time all year, give an offset such as {before}"
                        )));
                    }
                },
            };
            let time = entry.wall_clock - i64::from(utc_offset);
            intervals.push(Interval { row: entry.row, column: entry.column, start: time, end: time });
        }
        Ok(sort_and_deduplicate(intervals))
    }

    /// Checks that an entry can do without a zone. A clock change would shift all that follows it by an hour.
    fn check_needs_no_zone(&self, index: usize) -> Result<()> {
        let entry = &self.entries[index];
        let previous = index.saturating_sub(1);
        let key = || self.table.format.key("timezone");
        if self.entries[previous..].iter().take(3).any(|neighbour| neighbour.utc_offset.is_some()) {
            return Err(self.error(entry, "has no offset, as other times do").help(format!("set {}", key())));
        }
        let distance = entry.wall_clock - self.entries[previous].wall_clock;
        let jumps = index > 0 && self.step <= HOUR && (distance <= 0 || distance == self.step + HOUR);
        if jumps && may_be_clock_change(entry.wall_clock) {
            return Err(self.error(entry, "looks like a clock change, and the time zone is not known").help(format!(
                "set {} to the file's zone, such as Europe/Berlin, or to UTC if its clock never changes",
                key()
            )));
        }
        Ok(())
    }

    /// Tells whether an entry has only zeros and missing values, and so merely holds the place of a skipped time.
    fn is_placeholder(&self, entry: &Entry) -> bool {
        let row = self.table.row(entry.row);
        let is_blank = |column| {
            !is_number(row.text(column)) || row.optional_number(column).is_ok_and(|value| value.unwrap_or(0.0) == 0.0)
        };
        match entry.column {
            Some(column) => is_blank(column.into()),
            None => self.table.columns().filter(|column| !self.time_columns.contains(column)).all(is_blank),
        }
    }

    fn error(&self, entry: &Entry, fault: &str) -> Error {
        let line = self.table.row(entry.row).line();
        Error::input(format!("line {line}: {} {fault}", format_time(entry.wall_clock)))
    }
}

/// Follows the times through the hour that comes twice when the clocks go back.
struct RepeatedHour {
    /// This is the latest wall-clock time so far within that hour.
    latest: i64,
    has_gone_back: bool,
}

impl RepeatedHour {
    /// Takes the next time within such an hour, and tells whether it belongs to the second pass.
    fn advance_to(&mut self, wall_clock: i64) -> bool {
        let is_another_change = wall_clock.abs_diff(self.latest) > DAY as u64;
        if is_another_change {
            self.latest = wall_clock - 1;
            self.has_gone_back = false;
        }
        self.has_gone_back |= wall_clock < self.latest;
        let is_second_pass = self.has_gone_back || wall_clock == self.latest;
        self.latest = self.latest.max(wall_clock);
        is_second_pass
    }
}

fn sort_and_deduplicate(mut intervals: Vec<Interval>) -> Localised {
    intervals.sort_by_key(|interval| interval.start);
    let mut duplicates = Vec::new();
    intervals.dedup_by(|next, kept| {
        let is_duplicate = next.start == kept.start;
        if is_duplicate {
            duplicates.push(Duplicate { kept: *kept, dropped: *next });
        }
        is_duplicate
    });
    Localised { intervals, duplicates }
}
