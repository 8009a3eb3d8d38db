//! One column's values over time, without gaps.

use jiff::Timestamp;
use rollgrid_common::{Error, Result, text};

use crate::settings::Stamps;
use crate::table::Table;
use crate::timeline::{Slot, Timeline};
use crate::unit::Quantity;
use crate::{Format, Source, Unit, calendar, duration, instant, midnight, totals};

/// A gap is filled with a ramp of at most so many levels.
const RAMP: i64 = 96;

/// A value from `start` until `end`, in seconds from 1970.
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
}

/// A table with its times read.
pub(crate) struct Sheet {
    pub table: Table,
    pub timeline: Timeline,
}

impl Sheet {
    pub fn read(bytes: &[u8], format: Format) -> Result<Self> {
        let table = Table::read(bytes, format)?;
        Ok(Self { timeline: Timeline::read(&table, table.format.register.as_deref())?, table })
    }

    /// The columns that may hold a series. Of a table with a row for each day, any one stands for all.
    pub fn value_columns(&self) -> Vec<usize> {
        if let Some(column) = self.timeline.slots[0].column {
            return vec![column.into()];
        }
        // A meter's number is longer than any reading.
        let is_id = |column| {
            let cell = self.table.typical().text(column);
            cell.len() > 9 && cell.bytes().all(|byte| byte.is_ascii_digit())
        };
        let fits = |&column: &usize| {
            !self.timeline.columns.contains(&column) && self.table.is_numeric(column) && !is_id(column)
        };
        (0..self.table.names().len()).filter(fits).collect()
    }

    /// The column that the user names, or else the only one with numbers.
    pub fn column(&self, source: &Source) -> Result<usize> {
        let (columns, key) = (self.value_columns(), source.format.key("column"));
        match (&source.column, &columns[..]) {
            (Some(name), _) if self.timeline.slots[0].column.is_none() => {
                self.table.choose(name)?.ok_or_else(|| self.table.missing(&format!("`{name}`"), &format!("mend {key}")))
            }
            (_, [only]) => Ok(*only),
            (_, []) => Err(self.table.missing("of numbers", "check that it is the right file")),
            _ => {
                let names = text::list(columns.iter().take(30).map(|&column| self.table.names()[column].as_str()));
                Err(Error::input(format!("{} columns have numbers", columns.len()))
                    .help(format!("set {key} to one of {names}")))
            }
        }
    }
}

pub struct Series {
    /// Each starts where the one before ends.
    spans: Vec<Span>,
    pub(crate) is_zoned: bool,
    pub(crate) is_typical: bool,
    /// Whether values add up over time.
    is_energy: bool,
    pub(crate) summary: Summary,
}

/// How a series was read.
pub struct Summary {
    /// None, if each row is a day.
    pub column: Option<String>,
    pub unit: Option<Unit>,
    /// The values in the file.
    pub rows: usize,
    /// The steps without one, which were filled.
    pub missing: i64,
    pub step_seconds: i64,
    /// The start of the first value's interval, or the time of a running total's first reading.
    pub first: Timestamp,
    pub last: Timestamp,
    /// Of the values in the file, or of the rises of a running total.
    pub sum: f64,
    /// Of the numbers as they are written.
    pub written_sum: f64,
    pub notes: Vec<String>,
}

pub(crate) fn long_gap(table: &Table, row: u32, start: i64, end: i64) -> Error {
    let (line, from) = (table.row(row).line(), calendar(start).strftime("%F %R"));
    Error::input(format!("line {line} follows a gap of {} without values, from {from}", duration(end - start))).help(
        format!(
            "fill it, cut the file there, or raise {} to have it filled with a straight line",
            table.format.key("max_gap_hours")
        ),
    )
}

impl Series {
    /// Reads one series by itself. Its `scale` and `offset` are not applied.
    pub fn read(bytes: &[u8], source: &Source) -> Result<Self> {
        let sheet = Sheet::read(bytes, source.format.clone())?;
        let mut series = Self::of(&sheet, sheet.column(source)?, source, None)?;
        if source.format.stamps.is_none() && sheet.timeline.stamps == Stamps::Start {
            let key = source.format.key("stamps");
            series.summary.notes.push(format!("each time is taken to start its interval; {key} says otherwise"));
        }
        if !series.is_zoned {
            let key = source.format.key("timezone");
            series.summary.notes.push(format!("the times have no zone, and are shown as UTC; {key} gives them one"));
        }
        Ok(series)
    }

    /// `usual` is the unit to assume.
    pub(crate) fn of(sheet: &Sheet, column: usize, source: &Source, usual: Option<Unit>) -> Result<Self> {
        let Sheet { table, timeline } = sheet;
        let (readings, name) = (readings(sheet, column)?, &table.names()[column]);
        let [(first, _), .., (last, _)] = readings[..] else {
            return Err(
                Error::input(format!("column `{name}` has fewer than two values")).help("choose another column")
            );
        };
        let mut notes = [&table.notes[..], &timeline.notes].concat();
        let repeats = timeline.repeats.len();
        notes.extend((repeats > 0).then(|| format!("{repeats} rows that repeat others are left out")));
        let unit = source.unit.or_else(|| Unit::detect(table, column, first.row, usual.map(Unit::quantity)));
        let may_be_total = unit.map_or(usual.is_none_or(|it| it.quantity() == Quantity::Power), Unit::is_energy);
        let is_total = source.running_total.unwrap_or_else(|| may_be_total && totals::looks_like_total(&readings));
        let unit = unit.or(usual.filter(|_| is_total).map(|it| if it == Unit::Mw { Unit::Mwh } else { Unit::Kwh }));
        let written_sum = readings.iter().map(|(_, value)| value).sum();
        let is_energy = is_total || unit.or(usual).is_some_and(Unit::is_energy);
        let (spans, sum, missing) = if is_total {
            if let Some(unit) = unit.filter(|unit| !unit.is_energy()) {
                return Err(Error::input(format!("a running total cannot be in {unit}"))
                    .help(format!("set {} to an energy", source.format.key("unit"))));
            }
            let key = source.format.key("running_total");
            notes.extend(
                source.running_total.is_none().then(|| format!("`{name}` is a running total; {key} says otherwise")),
            );
            let spans = totals::differences(sheet, &readings, &mut notes)?;
            let sum = spans.iter().map(|span| span.value).sum();
            (spans, sum, 0)
        } else {
            timeline.stray.clone().map_or(Ok(()), Err)?;
            let (spans, missing) = fill(sheet, &readings, is_energy, &mut notes, name)?;
            (spans, written_sum, missing)
        };
        let time = |slot: Slot| instant(if is_total { timeline.written(slot) } else { slot.start });
        let summary = Summary {
            column: first.column.is_none().then(|| name.clone()),
            unit,
            rows: readings.len(),
            missing,
            step_seconds: timeline.step,
            first: time(first),
            last: time(last),
            sum,
            written_sum,
            notes,
        };
        let is_typical = source.typical_year.unwrap_or(timeline.lacks_year);
        Ok(Self { spans, is_zoned: timeline.is_zoned, is_typical, is_energy, summary })
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The time that it covers.
    pub(crate) fn extent(&self) -> (i64, i64) {
        self.spans.first().zip(self.spans.last()).map_or((0, 0), |(first, last)| (first.start, last.end))
    }

    /// The sum of an energy, or the mean of anything else, in each of `count` steps from `start`.
    pub fn resample(&self, start: i64, step: i64, count: usize) -> Result<Vec<f64>> {
        let mut cursor = 0;
        let read = |index: i64| {
            let time = start + index * step;
            let from = if self.is_typical { self.same_date(time, step) } else { Some(time) };
            from.and_then(|from| self.over(from, from + step, &mut cursor)).ok_or_else(|| {
                Error::input(format!("it has no value for {}", calendar(time).strftime("%-d %B, %R")))
                    .help("give it every date that the other series have")
            })
        };
        (0..count as i64).map(read).collect()
    }

    /// The same date and time in a year of the series: that in which it covers the most of the step.
    fn same_date(&self, time: i64, step: i64) -> Option<i64> {
        let (date, (start, end)) = (calendar(time), self.extent());
        let moved = (calendar(start).year()..=calendar(end).year()).rev().filter_map(|year| {
            let day = |day: i8| midnight(year.into(), date.month().into(), day.into());
            Some(day(date.day()).or_else(|| day(28))? + time.rem_euclid(crate::DAY))
        });
        moved.max_by_key(|&from| (from + step).min(end) - from.max(start))
    }

    /// A part that the series does not cover is taken to be like the rest.
    fn over(&self, from: i64, to: i64, cursor: &mut usize) -> Option<f64> {
        if !self.spans.get(*cursor).is_some_and(|span| (span.start..span.end).contains(&from)) {
            *cursor = self.spans.partition_point(|span| span.end <= from);
        }
        let (mut total, mut covered) = (0.0, 0);
        for span in self.spans[*cursor..].iter().take_while(|span| span.start < to) {
            let overlap = span.end.min(to) - span.start.max(from);
            total += span.value * (overlap as f64 / if self.is_energy { span.length() } else { to - from } as f64);
            covered += overlap;
            *cursor += usize::from(span.end <= to);
        }
        (covered > 0).then(|| total * ((to - from) as f64 / covered as f64))
    }
}

/// The slots that have a value. A time may be repeated only with the same one.
fn readings(Sheet { table, timeline }: &Sheet, column: usize) -> Result<Vec<(Slot, f64)>> {
    let value = |slot: &Slot| table.row(slot.row).value(slot.column.map_or(column, usize::from));
    for (kept, repeat) in &timeline.repeats {
        if value(repeat)?.is_some() && value(repeat)? != value(kept)? {
            let [first, second] = [kept, repeat].map(|slot| table.row(slot.row).line());
            let [zone, register] = ["timezone", "register"].map(|name| table.format.key(name));
            return Err(Error::input(format!("lines {first} and {second} have the same time and different values"))
                .help(format!(
                    "remove one; if the clocks went back, check {zone}; for several series, set {register}"
                )));
        }
    }
    let readings = timeline.slots.iter().filter_map(|slot| Some(value(slot).transpose()?.map(|value| (*slot, value))));
    readings.collect()
}

/// Joins the readings by straight lines, and counts the steps that those fill.
fn fill(
    sheet: &Sheet,
    readings: &[(Slot, f64)],
    is_energy: bool,
    notes: &mut Vec<String>,
    name: &str,
) -> Result<(Vec<Span>, i64)> {
    let (mut spans, mut gaps, mut missing) = (Vec::<Span>::with_capacity(readings.len()), Vec::new(), 0);
    let weight = |length: i64| if is_energy { length as f64 } else { 1.0 };
    for &(Slot { row, start, end, .. }, value) in readings {
        if let Some(before) = spans.last().copied().filter(|before| before.end < start) {
            let length = start - before.end;
            if length > sheet.table.format.max_gap() {
                return Err(long_gap(&sheet.table, row, before.end, start));
            }
            let steps = (length / before.length()).max(1);
            let (levels, from, to) =
                (steps.min(RAMP), before.value / weight(before.length()), value / weight(end - start));
            spans.extend((0..levels).map(|level| {
                let [start, end] = [level, level + 1].map(|level| before.end + length * level / levels);
                let rate = from + (to - from) * (level + 1) as f64 / (levels + 1) as f64;
                Span { start, end, value: rate * weight(end - start) }
            }));
            gaps.push((length, row));
            missing += steps;
        }
        spans.push(Span { start, end, value });
    }
    if let Some(&(length, row)) = gaps.iter().max() {
        let (longest, line) = (duration(length), sheet.table.row(row).line());
        notes.push(format!(
            "`{name}` has {missing} missing values, filled with straight lines; the longest gap is {longest}, before line {line}"
        ));
    }
    Ok((spans, missing))
}
