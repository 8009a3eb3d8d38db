//! Gives each value of a table its interval in UTC, and infers the step between them.

use jiff::tz::TimeZone;
use rollgrid_common::{Error, Result};

use crate::clock::{Clock, standard_offset};
use crate::dates::read_time_axis;
use crate::localise::{Duplicate, Interval, Localised, Localiser};
use crate::register;
use crate::settings::Stamps;
use crate::spacing::{OffGrid, Spacing};
use crate::stated_zone::{self, StatedZone};
use crate::table::Table;
use crate::time::{DAY, MINUTE, format_duration};
use crate::time_axis::{Entry, TimeAxis, is_newest_first};

/// A file with more times off the grid than this is irregular, and not merely damaged.
const MAX_OFF_GRID: usize = 4;

/// The intervals of a table's values.
pub(crate) struct Timeline {
    /// These are in order, and there are at least two.
    pub intervals: Vec<Interval>,
    pub duplicates: Vec<Duplicate>,
    /// This is the usual length of an interval.
    pub step: i64,
    pub stamps: Stamps,
    pub clock: Clock,
    /// This names the zone that the file states, if its times are read in that.
    pub stated_zone: Option<String>,
    pub lacks_year: bool,
    pub time_columns: Vec<usize>,
    /// This reports a lone time off the grid, which only a running total can do with.
    pub off_grid_error: Option<Error>,
    pub notes: Vec<String>,
}

impl Timeline {
    pub fn read(table: &Table) -> Result<Self> {
        let stated = stated_zone::find(table)?.filter(|_| table.format.start.is_none());
        let Some(StatedZone { name, zone }) = stated else { return Self::read_in(table, table.format.zone()?) };
        // A file that says `CET` may follow the clocks, or stay on standard time. Only their change can tell.
        let standard = standard_offset(&zone);
        let (mut timeline, name) = match Self::read_in(table, Some(zone)) {
            Ok(timeline) => (timeline, name),
            Err(error) => {
                (Self::read_in(table, Some(TimeZone::fixed(standard))).map_err(|_| error)?, standard.to_string())
            }
        };
        timeline.notes.push(format!("the times are in {name}, by what the file says of itself"));
        timeline.stated_zone = Some(name).filter(|_| timeline.clock.is_local());
        Ok(timeline)
    }

    /// Reads the times that have no offset in `zone`.
    fn read_in(table: &Table, mut zone: Option<TimeZone>) -> Result<Self> {
        let mut axis = read_time_axis(table, zone.as_ref())?;
        register::select(table, &mut axis)?;
        let TimeAxis { mut entries, time_columns, stamps, lacks_year, mut notes } = axis;
        if lacks_year {
            zone = zone.map(|zone| TimeZone::fixed(standard_offset(&zone)));
            notes.push("there is no year, so the series stands for any, on standard time".to_owned());
        }
        if is_newest_first(&entries) {
            entries.reverse();
            notes.push("the newest row comes first".to_owned());
        }
        let step = remove_jitter(&mut entries).ok_or_else(too_short)?;
        let stamps = table.format.stamps.or(stamps).unwrap_or_else(|| infer_stamps(&entries, step));
        if stamps == Stamps::End && table.format.stamps.is_none() {
            notes.push(format!("each time is the end of its interval; {} says otherwise", table.format.key("stamps")));
        }

        let localiser = Localiser { table, time_columns: &time_columns, entries: &entries, step, zone: zone.as_ref() };
        let Localised { intervals, duplicates } = localise(&localiser, stamps)?;
        let step = median_step(intervals.iter().map(|interval| interval.start)).ok_or_else(too_short)?.seconds;
        let mut timeline = Self {
            intervals,
            duplicates,
            step,
            stamps,
            clock: Clock::of(zone, entries.iter().map(|entry| (entry.wall_clock, entry.utc_offset))),
            stated_zone: None,
            lacks_year,
            time_columns,
            off_grid_error: None,
            notes,
        };
        timeline.set_lengths(table);
        Ok(timeline)
    }

    /// Returns the time that the file gives for an interval, which is its start or its end.
    pub fn stamp(&self, interval: Interval) -> i64 {
        if self.stamps == Stamps::End { interval.end } else { interval.start }
    }

    /// Gives each interval its length: the step in force there or, in an irregular file, the time to its neighbour.
    fn set_lengths(&mut self, table: &Table) {
        let distances: Vec<i64> = self.intervals.windows(2).map(|pair| pair[1].start - pair[0].start).collect();
        let Spacing { mut lengths, off_grid, first_change } = Spacing::analyse(&distances, self.step);
        if off_grid.len() > MAX_OFF_GRID {
            let longest = table.format.max_gap_seconds().max(self.step);
            lengths =
                distances.iter().map(|&distance| if distance <= longest { distance } else { self.step }).collect();
            self.duplicates.clear();
            self.notes.push("the times are irregular, so each value holds until the next".to_owned());
        } else if let Some(&OffGrid { index, step }) = off_grid.first() {
            let distance = format_duration(distances[index - 1]);
            let fault =
                format!("comes {distance} after the row before, where most are {} apart", format_duration(step));
            let row = table.row(self.intervals[index].row);
            let column = self.time_columns.first().copied().unwrap_or(0);
            self.off_grid_error = Some(row.error(column, fault).help("mend or remove that line"));
        } else if let Some(change) = first_change {
            let from = format_duration(change.from);
            let to = format_duration(change.to);
            let line = table.row(self.intervals[change.index].row).line();
            self.notes.push(format!("the step changes from {from} to {to} at line {line}"));
        }
        for (index, interval) in self.intervals.iter_mut().enumerate() {
            match self.stamps {
                Stamps::Start => interval.end += lengths[index.min(lengths.len() - 1)],
                Stamps::End => interval.start -= lengths[index.saturating_sub(1)],
            }
        }
    }
}

fn too_short() -> Error {
    Error::input("the file has only one time").help("give at least two rows, at different times")
}

/// Times are taken to end their intervals if they run from one step after a midnight up to a midnight.
fn infer_stamps(entries: &[Entry], step: i64) -> Stamps {
    let first = entries[0].wall_clock.rem_euclid(DAY);
    let last = entries[entries.len() - 1].wall_clock % DAY;
    if first == step && last == 0 { Stamps::End } else { Stamps::Start }
}

/// At a clock change, some files write an interval's end on the clock of its start, and some on its own. Where times
/// are ends, both are tried, and the one that leaves fewer duplicates is taken.
fn localise(localiser: &Localiser<'_>, stamps: Stamps) -> Result<Localised> {
    let on_own_clock = localiser.localise(0);
    if stamps == Stamps::Start {
        return on_own_clock;
    }
    let on_clock_of_start = localiser.localise(localiser.step);
    let faults = |result: &Result<Localised>| result.as_ref().map_or(usize::MAX, |times| times.duplicates.len());
    if faults(&on_own_clock) < faults(&on_clock_of_start) { on_own_clock } else { on_clock_of_start }
}

/// The median distance between neighbouring times that differ.
struct MedianStep {
    seconds: i64,
    /// This share of those distances equals the median.
    share: f64,
}

fn median_step(times: impl Iterator<Item = i64> + Clone) -> Option<MedianStep> {
    let mut distances: Vec<i64> = times.clone().zip(times.skip(1)).map(|(time, next)| (next - time).abs()).collect();
    distances.retain(|&distance| distance > 0);
    let middle = distances.len().checked_sub(1)? / 2;
    let (_, &mut seconds, _) = distances.select_nth_unstable(middle);
    let equal_count = distances.iter().filter(|&&distance| distance == seconds).count();
    Some(MedianStep { seconds, share: equal_count as f64 / distances.len() as f64 })
}

/// Rounds the times to whole minutes if that makes them regular, and returns their step.
fn remove_jitter(entries: &mut [Entry]) -> Option<i64> {
    let round = |entry: &Entry| (entry.wall_clock + MINUTE / 2).div_euclid(MINUTE) * MINUTE;
    let step = median_step(entries.iter().map(|entry| entry.wall_clock))?;
    match median_step(entries.iter().map(round)) {
        Some(rounded_step) if step.seconds >= 4 * MINUTE && rounded_step.share > 0.8 => {
            for entry in entries {
                entry.wall_clock = round(entry);
            }
            Some(rounded_step.seconds)
        }
        _ => Some(step.seconds),
    }
}
