//! A table together with its timeline, from which a column's values are read with their intervals.

use rollgrid_common::{Error, Result};

use crate::keywords::mentions;
use crate::localise::{Duplicate, Interval};
use crate::settings::{Format, Source};
use crate::table::Table;
use crate::timeline::Timeline;
use crate::unit::Unit;

/// A column that is named with one of these words, and never changes, says which meter or account the file is of.
const IDENTIFIER_WORDS: &str = "id serial number no nr code meter account mprn mpan nmi ean cups pod interval duration";

/// A table whose times have been read. Several series may be taken from one.
pub(crate) struct TimedTable {
    pub table: Table,
    pub timeline: Timeline,
}

/// A value as the file gives it, with its interval.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub interval: Interval,
    pub value: f64,
}

impl TimedTable {
    pub fn read(bytes: &[u8], format: Format) -> Result<Self> {
        let table = Table::read(bytes, format)?;
        let timeline = Timeline::read(&table)?;
        Ok(Self { table, timeline })
    }

    /// Finds the columns that the user names, or else the only one with numbers. In a wide table, which has a row for
    /// each day, any one column stands for all.
    pub fn value_columns(&self, source: &Source) -> Result<Vec<usize>> {
        if let Some(column) = self.timeline.intervals[0].column {
            return Ok(vec![column.into()]);
        }
        let key = source.format.key("column");
        if let Some(names) = &source.column {
            let columns = names.items().iter().map(|name| self.table.chosen_column(name, &key));
            let columns = columns.collect::<Result<Vec<_>>>()?;
            if (1..columns.len()).any(|index| columns[..index].contains(&columns[index])) {
                return Err(Error::input(format!("{key} names one column twice")).help("name each once"));
            }
            return Ok(columns);
        }
        if let Some(name) = source.format.register.as_ref().filter(|_| self.table.has_channels()) {
            return Ok(vec![self.table.chosen_column(name, &source.format.key("register"))?]);
        }
        let candidates: Vec<usize> = self.table.columns().filter(|&column| self.may_hold_values(column)).collect();
        match candidates.len() {
            1 => Ok(candidates),
            0 => Err(self.table.missing_column("of numbers", "check that it is the right file")),
            count => {
                let describe = |&column: &usize| format!("{} `{}`", column + 1, self.table.names()[column]);
                let names = candidates.iter().take(30).map(describe).collect::<Vec<_>>().join(", ");
                Err(Error::input(format!("{count} columns have numbers"))
                    .help(format!("set {key} to the name or the number of one, or of several to add them up: {names}")))
            }
        }
    }

    fn may_hold_values(&self, column: usize) -> bool {
        // A meter's serial number is longer than any reading.
        let cell = self.table.typical_row().text(column);
        let is_serial_number = cell.len() > 9 && cell.bytes().all(|byte| byte.is_ascii_digit());
        let name = &self.table.names()[column];
        let is_identifier = mentions(name, IDENTIFIER_WORDS)
            && Unit::mentioned_in(name, None).is_none()
            && self.table.sample().all(|row| row.text(column) == cell);
        let is_time = self.timeline.time_columns.contains(&column);
        !is_time && self.table.is_numeric(column) && !is_serial_number && !is_identifier
    }

    /// Reads a column in order of time, without its missing values. A time may be repeated only with the same value.
    pub fn readings(&self, column: usize) -> Result<Vec<Reading>> {
        for duplicate in &self.timeline.duplicates {
            let dropped_value = self.value(duplicate.dropped, column)?;
            if dropped_value.is_some() && dropped_value != self.value(duplicate.kept, column)? {
                return Err(self.conflict(duplicate));
            }
        }
        let mut readings = Vec::new();
        for &interval in &self.timeline.intervals {
            if let Some(value) = self.value(interval, column)? {
                readings.push(Reading { interval, value });
            }
        }
        Ok(readings)
    }

    fn value(&self, interval: Interval, column: usize) -> Result<Option<f64>> {
        self.table.row(interval.row).optional_number(interval.column.map_or(column, usize::from))
    }

    /// Makes the error for two different values at one time.
    fn conflict(&self, duplicate: &Duplicate) -> Error {
        let first = self.table.row(duplicate.kept.row).line();
        let second = self.table.row(duplicate.dropped.row).line();
        let zone = self.table.format.key("timezone");
        let register = self.table.format.key("register");
        Error::input(format!("lines {first} and {second} have the same time and different values"))
            .help(format!("remove one; if the clocks went back, check {zone}; for several series, set {register}"))
    }
}
