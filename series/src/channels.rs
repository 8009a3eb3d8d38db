//! Collects the values of a meter's channels, such as import and export, into a table with a column for each.

use std::collections::BTreeMap;

use rollgrid_common::{Error, Result};

use crate::cells::Cells;
use crate::time::{format_time, to_datetime};

/// Values by channel and time.
#[derive(Default)]
pub(crate) struct Channels {
    names: Vec<String>,
    /// The keys are the starts of the intervals.
    rows: BTreeMap<i64, ChannelRow>,
}

struct ChannelRow {
    /// The file first gives this time on this line.
    line: usize,
    values: Vec<Option<f64>>,
}

impl Channels {
    /// Returns the index of the channel with this name, which is added if it is new.
    pub fn channel(&mut self, name: String) -> usize {
        self.names.iter().position(|known| *known == name).unwrap_or_else(|| {
            self.names.push(name);
            self.names.len() - 1
        })
    }

    pub fn add(&mut self, channel: usize, start: i64, value: f64, line: usize) -> Result<()> {
        let row = self.rows.entry(start).or_insert(ChannelRow { line, values: Vec::new() });
        row.values.resize(row.values.len().max(channel + 1), None);
        if row.values[channel].replace(value).is_some_and(|earlier| earlier != value) {
            let fault = format!("line {line}: `{}` has a second value for {}", self.names[channel], format_time(start));
            return Err(Error::input(fault).help("download one meter's readings, at one resolution"));
        }
        Ok(())
    }

    /// Takes a value out again.
    pub fn remove(&mut self, channel: usize, start: i64) {
        if let Some(value) = self.rows.get_mut(&start).and_then(|row| row.values.get_mut(channel)) {
            *value = None;
        }
    }

    /// Makes the table. `utc_offset` is that of the times, as ISO 8601 writes it.
    pub fn into_cells(self, utc_offset: &str) -> Result<Cells> {
        if self.rows.is_empty() {
            return Err(
                Error::input("the file has no readings of electricity").help("download the meter's interval data")
            );
        }
        let mut cells = Cells::of_channels();
        cells.is_comma_separated = true;
        cells.push("start");
        self.names.iter().for_each(|name| cells.push(name));
        cells.end_row(1)?;
        for (start, ChannelRow { line, values }) in self.rows {
            cells.push(&format!("{}{utc_offset}", to_datetime(start)));
            for value in values {
                cells.push(&value.map(|value| value.to_string()).unwrap_or_default());
            }
            cells.end_row(line)?;
        }
        Ok(cells)
    }
}
