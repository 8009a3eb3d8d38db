//! One column's values over time, without gaps, and their resampling to another step.

use std::ops::Range;

use jiff::Timestamp;
use rollgrid_common::{Error, Result};

use crate::clock::Clock;
use crate::gaps::{self, Filling, Span};
use crate::settings::{Source, Stamps};
use crate::time::{DAY, midnight, to_datetime, to_timestamp};
use crate::timed_table::{Reading, TimedTable};
use crate::unit::{Quantity, Unit};
use crate::unit_detection::detect_unit;
use crate::{blanks, running_total};

/// A time series that has a value for every moment from its start to its end.
pub struct Series {
    /// Each starts where the one before ends.
    pub(crate) spans: Vec<Span>,
    pub(crate) clock: Clock,
    /// This names the zone that the file states, if its times are read in that.
    pub(crate) stated_zone: Option<String>,
    /// The series stands for the same dates of any year.
    pub(crate) is_typical_year: bool,
    /// The values add up over time, rather than average.
    pub(crate) is_energy: bool,
    pub(crate) summary: Summary,
}

/// Tells how a series was read.
pub struct Summary {
    /// This is the column's name. A wide table, which has a row for each day, has none.
    pub column: Option<String>,
    pub unit: Option<Unit>,
    /// The file has so many values.
    pub rows: usize,
    /// So many steps had no value, and were filled.
    pub missing: i64,
    pub step_seconds: i64,
    /// This is the start of the first value's interval, or the time of a running total's first reading.
    pub first: Timestamp,
    /// This is the same for the last value.
    pub last: Timestamp,
    /// This sums the values in the file, or the rises of a running total.
    pub sum: f64,
    /// This sums the numbers as they are written, even those of a running total.
    pub written_sum: f64,
    pub notes: Vec<String>,
}

/// What the numbers of a column stand for.
struct ValueKind {
    /// This is none if neither the user nor the file says, and nothing else implies one.
    unit: Option<Unit>,
    is_running_total: bool,
    is_energy: bool,
}

impl ValueKind {
    fn infer(readings: &[Reading], source: &Source, stated_unit: Option<Unit>, default_unit: Option<Unit>) -> Self {
        let may_be_total = match stated_unit {
            Some(unit) => unit.is_energy(),
            None => default_unit.is_none_or(|unit| unit.quantity() == Quantity::Power),
        };
        let is_running_total =
            source.running_total.unwrap_or_else(|| may_be_total && running_total::is_likely(readings));
        let unit = match stated_unit {
            None if is_running_total => default_unit.map(|unit| if unit == Unit::Mw { Unit::Mwh } else { Unit::Kwh }),
            _ => stated_unit,
        };
        let is_energy = is_running_total || unit.or(default_unit).is_some_and(Unit::is_energy);
        Self { unit, is_running_total, is_energy }
    }
}

impl Series {
    /// Reads one series by itself. Its `scale`, `offset` and `periods` are not applied.
    pub fn read(bytes: &[u8], source: &Source) -> Result<Self> {
        let timed_table = TimedTable::read(bytes, source.format.clone())?;
        let mut series = Self::from_columns(&timed_table, &timed_table.value_columns(source)?, source, None)?;
        if source.format.stamps.is_none() && timed_table.timeline.stamps == Stamps::Start {
            let key = source.format.key("stamps");
            series.summary.notes.push(format!("each time is taken to start its interval; {key} says otherwise"));
        }
        if !series.clock.is_zoned() {
            let key = source.format.key("timezone");
            series.summary.notes.push(format!("the times have no zone, and are shown as UTC; {key} gives them one"));
        }
        Ok(series)
    }

    /// Reads the sum of one or more columns. Values are taken to be in `default_unit`, unless the user or the file says
    /// otherwise.
    pub(crate) fn from_columns(
        timed_table: &TimedTable,
        columns: &[usize],
        source: &Source,
        default_unit: Option<Unit>,
    ) -> Result<Self> {
        let terms = columns.iter().map(|&column| Self::from_column(timed_table, column, source, default_unit));
        Self::sum(terms.collect::<Result<_>>()?, &source.format)
    }

    fn from_column(
        timed_table: &TimedTable,
        column: usize,
        source: &Source,
        default_unit: Option<Unit>,
    ) -> Result<Self> {
        let TimedTable { table, timeline } = timed_table;
        let name = &table.names()[column];
        let mut readings = timed_table.readings(column)?;
        if readings.len() < 2 {
            let fault = format!("column `{name}` has fewer than two values");
            return Err(Error::input(fault).help("choose another column"));
        }
        let stretch_note = blanks::stretch(timed_table, &mut readings);
        let written_sum = readings.iter().map(|reading| reading.value).sum();
        let detected_unit = detect_unit(table, column, &mut readings, default_unit.map(Unit::quantity))?;
        let stated_unit = source.unit.or(detected_unit);
        let ValueKind { unit, is_running_total, is_energy } =
            ValueKind::infer(&readings, source, stated_unit, default_unit);

        let mut notes = [&table.notes[..], &timeline.notes].concat();
        if !timeline.duplicates.is_empty() {
            notes.push(format!("{} rows that repeat others are left out", timeline.duplicates.len()));
        }
        let step_seconds = if stretch_note.is_some() { median_length(&readings) } else { timeline.step };
        notes.extend(stretch_note.map(|note| format!("`{name}` {note}")));
        let rows = readings.len();
        let gapless = if is_running_total {
            check_unit_of_total(unit, source)?;
            if source.running_total.is_none() {
                let key = source.format.key("running_total");
                notes.push(format!("`{name}` is a running total; {key} says otherwise"));
            }
            running_total::differences(timed_table, &readings)?
        } else if let Some(error) = &timeline.off_grid_error {
            return Err(error.clone());
        } else {
            let is_power = unit
                .or(default_unit)
                .is_none_or(|unit| [Quantity::Power, Quantity::Irradiance].contains(&unit.quantity()));
            let longest_zero_gap = blanks::longest_zero_gap(timed_table, column, &readings, is_power).unwrap_or(0);
            blanks::pad_with_zeros(timed_table, &mut readings, longest_zero_gap);
            gaps::fill(table, name, &readings, Filling { is_energy, longest_zero_gap })?
        };
        notes.extend(gapless.notes);

        let first = readings[0];
        let last = readings[readings.len() - 1];
        let sum = if is_running_total {
            gapless.spans.iter().map(|span| span.value).sum()
        } else {
            readings.iter().map(|reading| reading.value).sum()
        };
        let time_of =
            |Reading { interval, .. }| if is_running_total { timeline.stamp(interval) } else { interval.start };
        let summary = Summary {
            column: first.interval.column.is_none().then(|| name.clone()),
            unit,
            rows,
            missing: gapless.missing_steps,
            step_seconds,
            first: to_timestamp(time_of(first)),
            last: to_timestamp(time_of(last)),
            sum,
            written_sum,
            notes,
        };
        let is_typical_year = source.typical_year.unwrap_or(timeline.lacks_year);
        Ok(Self {
            spans: gapless.spans,
            clock: timeline.clock.clone(),
            stated_zone: timeline.stated_zone.clone(),
            is_typical_year,
            is_energy,
            summary,
        })
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Returns the energy of the whole series, gaps included, if its unit is one of power or energy.
    pub fn kwh(&self) -> Option<f64> {
        let unit = self.summary.unit.filter(|unit| unit.quantity() == Quantity::Power)?;
        Some(self.spans.iter().map(|span| unit.convert(span.value, Unit::Kwh, span.hours())).sum())
    }

    /// Returns the time that the series covers.
    pub(crate) fn extent(&self) -> Range<i64> {
        self.spans.first().zip(self.spans.last()).map_or(0..0, |(first, last)| first.start..last.end)
    }

    /// Returns the sum of an energy, or the mean of anything else, in each of `count` steps from `start`.
    pub fn resample(&self, start: i64, step: i64, count: usize) -> Result<Vec<f64>> {
        let mut values = Vec::new();
        let mut cursor = 0;
        for index in 0..count as i64 {
            let time = start + index * step;
            let no_value = || {
                Error::input(format!("it has no value for {}", to_datetime(time).strftime("%-d %B, %R")))
                    .help("give it every date that the other series have")
            };
            let from = if self.is_typical_year { self.in_own_year(time, step).ok_or_else(no_value)? } else { time };
            values.push(self.aggregate(from, from + step, &mut cursor).ok_or_else(no_value)?);
        }
        Ok(values)
    }

    /// Moves `time` to the same date in a year of the series: that in which the series covers the most of the step.
    /// In a year without a leap day, the 28th stands in for it.
    fn in_own_year(&self, time: i64, step: i64) -> Option<i64> {
        let date = to_datetime(time);
        let Range { start, end } = self.extent();
        let years = to_datetime(start).year()..=to_datetime(end).year();
        let candidates = years.rev().filter_map(|year| {
            let start_of = |day: i8| midnight(year.into(), date.month().into(), day.into());
            Some(start_of(date.day()).or_else(|| start_of(28))? + time.rem_euclid(DAY))
        });
        candidates.max_by_key(|&from| (from + step).min(end) - from.max(start))
    }

    /// Sums or averages the series from `from` until `to`. A part that it does not cover is taken to be like the rest.
    /// `cursor` remembers the span at which the last call ended, so that consecutive steps need no search.
    pub(crate) fn aggregate(&self, from: i64, to: i64, cursor: &mut usize) -> Option<f64> {
        if !self.spans.get(*cursor).is_some_and(|span| (span.start..span.end).contains(&from)) {
            *cursor = self.spans.partition_point(|span| span.end <= from);
        }
        let mut total = 0.0;
        let mut covered = 0;
        for span in self.spans[*cursor..].iter().take_while(|span| span.start < to) {
            let overlap = span.end.min(to) - span.start.max(from);
            let whole = if self.is_energy { span.length() } else { to - from };
            total += span.value * (overlap as f64 / whole as f64);
            covered += overlap;
            *cursor += usize::from(span.end <= to);
        }
        (covered > 0).then(|| total * ((to - from) as f64 / covered as f64))
    }
}

fn median_length(readings: &[Reading]) -> i64 {
    let mut lengths: Vec<i64> = readings.iter().map(|reading| reading.interval.length()).collect();
    *lengths.select_nth_unstable(readings.len() / 2).1
}

fn check_unit_of_total(unit: Option<Unit>, source: &Source) -> Result<()> {
    match unit {
        Some(unit) if !unit.is_energy() => Err(Error::input(format!("a running total cannot be in {unit}"))
            .help(format!("set {} to an energy", source.format.key("unit")))),
        _ => Ok(()),
    }
}
