//! Turns the clock's times into intervals of UTC, in order.

use jiff::civil::Weekday;
use jiff::tz::{AmbiguousOffset, TimeZone};
use rollgrid_common::{Error, Result};

use crate::axis::{Axis, Entry};
use crate::settings::Stamps;
use crate::table::Table;
use crate::{DAY, HOUR, MINUTE, calendar, duration, instant, number, register};

/// So many equal distances in a row are a step of the file's, and not gaps.
const RUN: usize = 12;

/// One value's place in the table, and its interval in seconds from 1970.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub row: u32,
    pub column: Option<u16>,
    pub start: i64,
    pub end: i64,
}

/// Each slot that another has the time of, after that other.
type Repeats = Vec<(Slot, Slot)>;

pub(crate) struct Timeline {
    pub slots: Vec<Slot>,
    pub repeats: Repeats,
    /// The usual length of a slot.
    pub step: i64,
    pub stamps: Stamps,
    /// Whether the times are known in UTC, and not only on the file's own clock.
    pub is_zoned: bool,
    pub lacks_year: bool,
    /// Those that tell the time.
    pub columns: Vec<usize>,
    /// For a lone time off the grid. Only a running total can do with one.
    pub stray: Option<Error>,
    pub notes: Vec<String>,
}

/// Whether clocks in Europe, North America or Australia might change about then.
pub(crate) fn may_be_clock_change(clock: i64) -> bool {
    let time = calendar(clock);
    let is_in_season = matches!((time.month(), time.day()), (3, 8..=14 | 25..) | (4 | 10 | 11, ..=7) | (10, 25..));
    is_in_season && time.weekday() == Weekday::Sunday && time.hour() <= 4
}

/// The median distance between neighbours that differ, and the share of all distances that equal it.
fn usual_distance(times: impl Iterator<Item = i64> + Clone) -> Option<(i64, f64)> {
    let mut distances: Vec<i64> = times.clone().zip(times.skip(1)).map(|(a, b)| (b - a).abs()).collect();
    distances.retain(|&distance| distance > 0);
    let middle = distances.len().checked_sub(1)? / 2;
    let median = *distances.select_nth_unstable(middle).1;
    Some((median, distances.iter().filter(|&&distance| distance == median).count() as f64 / distances.len() as f64))
}

fn too_short() -> Error {
    Error::input("the file has only one time").help("give at least two rows, at different times")
}

impl Timeline {
    pub fn read(table: &Table, register: Option<&str>) -> Result<Self> {
        let mut zone = table.format.zone()?;
        let mut axis = Axis::read(table, zone.as_ref())?;
        register::select(table, &mut axis, register)?;
        let Axis { mut entries, columns, stamps, lacks_year, mut notes } = axis;
        if lacks_year {
            zone = zone.map(standard_time);
            notes.push("there is no year, so the series stands for any, on standard time".to_owned());
        }
        if entries.windows(2).map(|pair| (pair[1].clock - pair[0].clock).signum()).sum::<i64>() < 0 {
            entries.reverse();
            notes.push("the newest row comes first".to_owned());
        }
        let step = settle_jitter(&mut entries).ok_or_else(too_short)?;
        let stamps = table.format.stamps.or(stamps).unwrap_or_else(|| {
            let (first, last) = (entries[0].clock.rem_euclid(DAY), entries[entries.len() - 1].clock % DAY);
            if first == step && last == 0 { Stamps::End } else { Stamps::Start }
        });
        if stamps == Stamps::End && table.format.stamps.is_none() {
            notes.push(format!("each time is the end of its interval; {} says otherwise", table.format.key("stamps")));
        }
        let is_zoned = zone.is_some() || entries.iter().all(|entry| entry.offset.is_some());
        let clock = Clock { table, columns: &columns, zone: zone.as_ref(), is_zoned };
        // At a clock change, some files write an end on the clock of its start, and some on its own.
        let tries = if stamps == Stamps::End { vec![step, 0] } else { vec![0] };
        let tries = tries.into_iter().map(|lead| clock.resolve(&entries, lead, step));
        let (slots, repeats) =
            tries.min_by_key(|tried| tried.as_ref().map_or(usize::MAX, |it| it.1.len())).ok_or_else(too_short)??;
        let mut timeline = Self { slots, repeats, step, stamps, is_zoned, lacks_year, columns, stray: None, notes };
        timeline.measure(table)?;
        Ok(timeline)
    }

    /// The time that the file gives for a slot.
    pub fn written(&self, slot: Slot) -> i64 {
        if self.stamps == Stamps::End { slot.end } else { slot.start }
    }

    /// Gives each slot its length: the step in force there, or where there is no step, the time to its neighbour.
    fn measure(&mut self, table: &Table) -> Result<()> {
        let distances: Vec<i64> = self.slots.windows(2).map(|pair| pair[1].start - pair[0].start).collect();
        self.step = usual_distance(self.slots.iter().map(|slot| slot.start)).ok_or_else(too_short)?.0;
        let runs = || distances.chunk_by(|a, b| a == b);
        let is_step = |run: &[i64]| run.len() >= RUN && run[0] <= DAY;
        let mut step = runs().find(|run| is_step(run)).map_or(self.step, |run| run[0]);
        let (mut lengths, mut strays, mut changed) = (Vec::with_capacity(self.slots.len()), Vec::new(), None);
        for run in runs() {
            if is_step(run) && run[0] != step {
                changed.get_or_insert((step, run[0], self.slots[lengths.len()].row));
                step = run[0];
            }
            let is_odd_day = step == DAY && (run[0] - DAY).abs() == HOUR;
            if run[0] % step != 0 && step % run[0] != 0 && !is_odd_day {
                strays.extend((1..=run.len()).map(|count| (lengths.len() + count, step)));
            }
            lengths.extend(run.iter().map(|&distance| if is_odd_day { distance } else { distance.min(step) }));
        }
        if strays.len() > 4 {
            let hold =
                |&distance: &i64| if distance <= table.format.max_gap().max(self.step) { distance } else { self.step };
            lengths = distances.iter().map(hold).collect();
            self.repeats.clear();
            self.notes.push("the times are irregular, so each value holds until the next".to_owned());
        } else if let Some(&(slot, step)) = strays.first() {
            let fault = format!(
                "comes {} after the row before, where most are {} apart",
                duration(distances[slot - 1]),
                duration(step)
            );
            let row = table.row(self.slots[slot].row);
            self.stray =
                Some(row.error(self.columns.first().copied().unwrap_or(0), fault).help("mend or remove that line"));
        } else if let Some((from, to, row)) = changed {
            let line = table.row(row).line();
            self.notes.push(format!("the step changes from {} to {} at line {line}", duration(from), duration(to)));
        }
        for (index, slot) in self.slots.iter_mut().enumerate() {
            match self.stamps {
                Stamps::Start => slot.end += lengths[index.min(lengths.len() - 1)],
                Stamps::End => slot.start -= lengths[index.saturating_sub(1)],
            }
        }
        Ok(())
    }
}

/// Rounds the times to whole minutes if that shows a step, which it gives.
fn settle_jitter(entries: &mut [Entry]) -> Option<i64> {
    let round = |entry: &Entry| (entry.clock + MINUTE / 2).div_euclid(MINUTE) * MINUTE;
    let (step, _) = usual_distance(entries.iter().map(|entry| entry.clock))?;
    match usual_distance(entries.iter().map(round)) {
        Some((rounded, share)) if step >= 4 * MINUTE && share > 0.8 => {
            entries.iter_mut().for_each(|entry| entry.clock = round(entry));
            Some(rounded)
        }
        _ => Some(step),
    }
}

fn standard_time(zone: TimeZone) -> TimeZone {
    let new_year = crate::midnight(2024, 1, 1).unwrap_or(0);
    TimeZone::fixed(zone.to_offset(instant(new_year)).min(zone.to_offset(instant(new_year + 180 * DAY))))
}

struct Clock<'a> {
    table: &'a Table,
    columns: &'a [usize],
    zone: Option<&'a TimeZone>,
    is_zoned: bool,
}

impl Clock<'_> {
    /// Gives slots of no length in order, and the repeats. Each time has the offset in force `lead` before it.
    fn resolve(&self, entries: &[Entry], lead: i64, step: i64) -> Result<(Vec<Slot>, Repeats)> {
        // In the hour that comes twice: the latest time so far, and whether the clock has gone back from it.
        let (mut slots, mut latest, mut has_gone_back) = (Vec::with_capacity(entries.len()), i64::MIN, false);
        for (index, entry) in entries.iter().enumerate() {
            let clock = entry.clock - lead;
            let offset = match (entry.offset, self.zone) {
                (Some(offset), _) => offset,
                (None, None) => self.check_no_change(entries, index, step).map(|()| 0)?,
                (None, Some(zone)) => match zone.to_ambiguous_timestamp(calendar(clock)).offset() {
                    AmbiguousOffset::Unambiguous { offset } => offset.seconds(),
                    AmbiguousOffset::Fold { before, after } => {
                        if clock.abs_diff(latest) > DAY as u64 {
                            (latest, has_gone_back) = (clock - 1, false);
                        }
                        has_gone_back |= clock < latest;
                        let offset = if has_gone_back || clock == latest { after } else { before };
                        latest = latest.max(clock);
                        offset.seconds()
                    }
                    AmbiguousOffset::Gap { .. } if self.is_blank(entry) => continue,
                    AmbiguousOffset::Gap { before, .. } => {
                        let key = self.table.format.key("timezone");
                        return Err(self.error(entry, "is a time that the clocks skipped").help(format!(
                            "check {key}; for a file on standard time all year, give an offset such as {before}"
                        )));
                    }
                },
            };
            let time = entry.clock - i64::from(offset);
            slots.push(Slot { row: entry.row, column: entry.column, start: time, end: time });
        }
        slots.sort_by_key(|slot| slot.start);
        let mut repeats = Vec::new();
        slots.dedup_by(|slot, kept| (slot.start == kept.start).then(|| repeats.push((*kept, *slot))).is_some());
        Ok((slots, repeats))
    }

    /// Without a zone, a clock change would shift all that follows by an hour.
    fn check_no_change(&self, entries: &[Entry], index: usize, step: i64) -> Result<()> {
        let (entry, key) = (&entries[index], || self.table.format.key("timezone"));
        let before = &entries[index.saturating_sub(1)];
        if !self.is_zoned && entries[index.saturating_sub(1)..].iter().take(3).any(|near| near.offset.is_some()) {
            return Err(self.error(entry, "has no offset, as other times do").help(format!("set {}", key())));
        }
        let distance = entry.clock - before.clock;
        let jumps = index > 0 && step <= HOUR && (distance <= 0 || distance == step + HOUR);
        if jumps && may_be_clock_change(entry.clock) {
            return Err(self.error(entry, "looks like a clock change, and the time zone is not known").help(format!(
                "set {} to the file's zone, such as Europe/Berlin, or to UTC if its clock never changes",
                key()
            )));
        }
        Ok(())
    }

    /// Whether a row only holds the place of a time that never was.
    fn is_blank(&self, entry: &Entry) -> bool {
        let row = self.table.row(entry.row);
        let is_blank =
            |column| !number::is_number(row.text(column)) || row.value(column).is_ok_and(|it| it.unwrap_or(0.0) == 0.0);
        match entry.column {
            Some(column) => is_blank(column.into()),
            None => (0..self.table.names().len()).filter(|column| !self.columns.contains(column)).all(is_blank),
        }
    }

    fn error(&self, entry: &Entry, fault: &str) -> Error {
        let (line, time) = (self.table.row(entry.row).line(), calendar(entry.clock).strftime("%F %R"));
        Error::input(format!("line {line}: {time} {fault}"))
    }
}
