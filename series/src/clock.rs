//! The local clock that goes with a series' times, by which tariffs, nights and seasons are told.

use jiff::tz::{Offset, TimeZone, TimeZoneDatabase};

use crate::time::{DAY, HOUR, midnight, to_datetime, to_timestamp};
use crate::timestamp::parse_utc_offset;

/// What is known of the clock on the wall.
#[derive(Clone)]
pub(crate) enum Clock {
    /// The times have no zone, so they are that clock's own.
    Unzoned,
    /// The times are in UTC, and nothing says where they were taken.
    Utc,
    Zone(TimeZone),
    /// These are the file's own offsets, in order of time. There is at least one.
    Offsets(Vec<OffsetChange>),
}

/// From the time `from` on, the clock is `seconds` east of UTC.
#[derive(Clone, Copy)]
pub(crate) struct OffsetChange {
    from: i64,
    seconds: i32,
}

impl Clock {
    /// Gives the clock of a file that is read in `zone`, or else has these wall-clock times with their offsets.
    pub fn of(zone: Option<TimeZone>, times: impl Iterator<Item = (i64, Option<i32>)>) -> Self {
        if let Some(zone) = zone {
            return if zone == TimeZone::UTC || zone.iana_name() == Some("UTC") { Self::Utc } else { Self::Zone(zone) };
        }
        let mut changes = Vec::<OffsetChange>::new();
        for (wall_clock, utc_offset) in times {
            let Some(seconds) = utc_offset else { return Self::Unzoned };
            if changes.last().is_none_or(|last| last.seconds != seconds) {
                changes.push(OffsetChange { from: wall_clock - i64::from(seconds), seconds });
            }
        }
        changes.sort_by_key(|change| change.from);
        if changes.iter().all(|change| change.seconds == 0) { Self::Utc } else { Self::Offsets(changes) }
    }

    /// Takes over what the clock of a later part of the same series knows.
    pub fn extend(&mut self, later: Self) {
        if let (Self::Offsets(changes), Self::Offsets(later_changes)) = (self, later) {
            changes.extend(later_changes);
            changes.sort_by_key(|change| change.from);
        }
    }

    /// Tells whether the times are known in UTC.
    pub fn is_zoned(&self) -> bool {
        !matches!(self, Self::Unzoned)
    }

    /// Tells whether the local time is known.
    pub fn is_local(&self) -> bool {
        !matches!(self, Self::Utc)
    }

    /// Returns what the clock shows at `time`.
    pub fn local_time(&self, time: i64) -> LocalTime {
        let offset = match self {
            Self::Unzoned | Self::Utc => 0,
            Self::Zone(zone) => zone.to_offset(to_timestamp(time)).seconds(),
            Self::Offsets(changes) => {
                changes[changes.partition_point(|change| change.from <= time).saturating_sub(1)].seconds
            }
        };
        LocalTime(time + i64::from(offset))
    }
}

/// What the local clock shows, in seconds from 1970.
#[derive(Clone, Copy)]
pub struct LocalTime(i64);

impl LocalTime {
    /// Returns the hours since midnight.
    pub fn hour(self) -> f64 {
        self.0.rem_euclid(DAY) as f64 / HOUR as f64
    }

    /// Returns the day of the week, from 0 for Monday.
    pub fn weekday(self) -> usize {
        // The first day of 1970 was a Thursday.
        (self.0.div_euclid(DAY) + 3).rem_euclid(7) as usize
    }

    /// Returns the month, from 1 for January.
    pub fn month(self) -> u8 {
        to_datetime(self.0).month() as u8
    }
}

/// The local times of evenly spaced steps.
#[derive(Clone)]
pub struct Calendar {
    pub(crate) clock: Clock,
    pub(crate) start: i64,
    pub(crate) step: i64,
}

impl Calendar {
    /// Makes the calendar of steps that start with a year, on a clock that never changes.
    pub fn from_new_year(step_seconds: u32) -> Self {
        Self { clock: Clock::Unzoned, start: 0, step: step_seconds.into() }
    }

    /// Returns the local time at which a step starts.
    pub fn at(&self, row: usize) -> LocalTime {
        self.clock.local_time(self.start + self.step * row as i64)
    }

    /// Returns the mean of `values` in each hour of the day. A step counts in every hour that it covers.
    pub fn average_day(&self, values: impl Iterator<Item = f64>) -> [f64; 24] {
        let mut sums = [0.0; 24];
        let mut counts = [0.0f64; 24];
        for (row, value) in values.enumerate() {
            let first_hour = self.at(row).hour() as usize;
            for hour in first_hour..first_hour + (self.step / HOUR).max(1) as usize {
                sums[hour % 24] += value;
                counts[hour % 24] += 1.0;
            }
        }
        std::array::from_fn(|hour| sums[hour] / counts[hour].max(1.0))
    }
}

/// Reads an offset, or looks up a zone among those built into this version. The system's are never used, so that all
/// machines agree.
pub(crate) fn find_zone(name: &str) -> Option<TimeZone> {
    let fixed = parse_utc_offset(name).and_then(|seconds| Offset::from_seconds(seconds).ok());
    fixed.map(TimeZone::fixed).or_else(|| TimeZoneDatabase::bundled().get(name).ok())
}

/// Returns the offset that `zone` has outside daylight saving time.
pub(crate) fn standard_offset(zone: &TimeZone) -> Offset {
    let new_year = midnight(2024, 1, 1).unwrap_or(0);
    let in_january = zone.to_offset(to_timestamp(new_year));
    let in_june = zone.to_offset(to_timestamp(new_year + 180 * DAY));
    in_january.min(in_june)
}
