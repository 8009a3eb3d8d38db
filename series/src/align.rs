//! Gathers an environment's series from their files, and brings them to one step, one span of time and its own units.

use std::collections::BTreeSet;

use rollgrid_common::settings::FileName;
use rollgrid_common::spec::Files;
use rollgrid_common::{Error, Result};

use crate::clock::{Calendar, Clock};
use crate::number::MAX_MAGNITUDE;
use crate::periods;
use crate::plausibility::{Findings, Profile, Role};
use crate::request::{FileSetting, Input, ResolvedRequest, SeriesRequest};
use crate::series::Series;
use crate::settings::Format;
use crate::time::{HOUR, format_duration, format_time};
use crate::time_grid::TimeGrid;
use crate::timed_table::TimedTable;
use crate::unit::Unit;

/// Several series with a value for each of the same steps.
pub struct Aligned {
    /// The first step starts so many seconds from 1970.
    pub start: i64,
    pub step_seconds: u32,
    pub calendar: Calendar,
    pub notes: Vec<String>,
    columns: Vec<Column>,
}

/// One of the series in [`Aligned`].
pub struct Column {
    /// It answers the request with this key.
    key: &'static str,
    /// This is in lower case.
    pub name: String,
    pub values: Vec<f64>,
    unit: Unit,
    /// Messages call it this.
    label: String,
    /// The values in its file are so many seconds apart. A constant has no file.
    file_step: Option<i64>,
    format: Format,
}

impl Aligned {
    /// Adds to `findings` what is doubtful about the columns that answer the request with this key.
    pub fn check(&self, key: &str, role: Role, findings: &mut Findings) {
        let step_hours = f64::from(self.step_seconds) / HOUR as f64;
        let wanted = if role == Role::Price { Unit::PerKwh } else { Unit::Kw };
        for Column { values, unit, label, file_step, format, .. } in
            self.columns.iter().filter(|column| column.key == key)
        {
            let values: Vec<f64> = values.iter().map(|&value| unit.convert(value, wanted, step_hours)).collect();
            let file_step = file_step.unwrap_or(0);
            findings.add(role, &Profile { label, values: &values, calendar: &self.calendar, file_step, format });
        }
    }

    /// Adds a column under `key`: the sum of the columns of the requests `terms`, less that of `subtracted`.
    pub fn derive(&mut self, key: &'static str, terms: &[&str], subtracted: &str) {
        let Some(first) = self.columns.iter().find(|column| terms.contains(&column.key)) else { return };
        let mut values = vec![0.0; first.values.len()];
        for column in self.columns.iter().filter(|column| terms.contains(&column.key) || column.key == subtracted) {
            let sign = if column.key == subtracted { -1.0 } else { 1.0 };
            values.iter_mut().zip(&column.values).for_each(|(sum, value)| *sum += sign * value);
        }
        let label = format!("the {key}, as {} − {subtracted},", terms.join(" + "));
        let format = first.format.clone();
        self.columns.push(Column { key, name: key.to_owned(), values, label, format, ..*first });
    }

    /// Takes out all the columns that answer the request with this key, in the file's order.
    pub fn take_columns(&mut self, key: &str) -> Vec<Column> {
        self.columns.extract_if(.., |column| column.key == key).collect()
    }

    /// Takes out the values for a request of one column. They are empty if it was optional and is absent.
    pub fn take_values(&mut self, key: &str) -> Vec<f64> {
        self.take_columns(key).pop().map(|column| column.values).unwrap_or_default()
    }
}

/// Reads each requested series from its own file, or else from `shared_file`, and resamples all to the time that they
/// have in common. The step is that of the first series, unless one is given.
pub fn align(
    files: &Files,
    shared_file: Option<&FileName>,
    shared_format: Option<&Format>,
    requests: &[SeriesRequest<'_>],
    step_seconds: Option<u32>,
) -> Result<Aligned> {
    let spec_table = Some("env.format".to_owned());
    let shared_format = Format { spec_table, is_zone_shared: true, ..shared_format.cloned().unwrap_or_default() };
    let resolved: Vec<_> = requests.iter().map(|request| ResolvedRequest::new(request, &shared_format)).collect();
    let inputs = read_inputs(files, shared_file, &shared_format, &resolved)?;
    if let Some(zone) = zone_for_unzoned(&inputs).filter(|_| shared_format.timezone.is_none()) {
        let note = format!("times without a zone are taken to be in {zone} too; `env.format.timezone` says otherwise");
        let format = Format { timezone: Some(zone), ..shared_format };
        let mut aligned = align(files, shared_file, Some(&format), requests, step_seconds)?;
        aligned.notes.push(note);
        return Ok(aligned);
    }
    check_zones(&inputs)?;
    let grid = TimeGrid::common_to(&inputs, step_seconds)?;
    let local_clock = inputs.iter().map(|input| &input.series.clock).find(|clock| clock.is_local());
    let calendar = Calendar { clock: local_clock.cloned().unwrap_or(Clock::Utc), start: grid.start, step: grid.step };

    let mut columns = Vec::new();
    for input in &inputs {
        let mut column = input.resample(&grid)?;
        apply_periods(input.resolved, &calendar, &mut column.values)?;
        columns.push(column);
    }
    for resolved in &resolved {
        if let Some(constant) = resolved.source.constant {
            let mut values = vec![resolved.convert(constant, resolved.source.unit, grid.step); grid.count];
            apply_periods(resolved, &calendar, &mut values)?;
            let SeriesRequest { key, column, unit, .. } = *resolved.request;
            let label = format!("`{}`", resolved.spec_key());
            let format = resolved.source.format.clone();
            columns.push(Column { key, name: column.to_owned(), values, unit, label, file_step: None, format });
        }
    }
    let notes = collect_notes(&inputs, &grid);
    Ok(Aligned { start: grid.start, step_seconds: grid.step as u32, calendar, notes, columns })
}

/// Reads all the series that come from files. The shared file is parsed once for all that read it in the same way.
fn read_inputs<'a>(
    files: &Files,
    shared_file: Option<&'a FileName>,
    shared_format: &Format,
    requests: &'a [ResolvedRequest<'a>],
) -> Result<Vec<Input<'a>>> {
    let mut inputs = Vec::new();
    let mut shared_table = None;
    for resolved in requests {
        let settings = resolved.files(shared_file)?;
        let file = match &settings[..] {
            [] => continue,
            [only] => only.name.to_string(),
            [first, others @ ..] => format!("{} and {} more", first.name, others.len()),
        };
        // Each series that answers the request has a part in each file.
        let mut parts_by_series = Vec::<Vec<Series>>::new();
        for FileSetting { key, name } in settings {
            let parts = files.read(&key, name, |bytes| {
                if !resolved.uses_shared_table(shared_format) {
                    return resolved.read(&TimedTable::read(bytes, resolved.source.format.clone())?);
                }
                match &shared_table {
                    Some(table) => resolved.read(table),
                    None => resolved.read(shared_table.insert(TimedTable::read(bytes, shared_format.clone())?)),
                }
            })?;
            if parts_by_series.is_empty() {
                parts_by_series.resize_with(parts.len(), Vec::new);
            } else if parts.len() != parts_by_series.len() {
                let error = Error::input(format!("{name} has other columns than the files before it"));
                return Err(error.help(format!("choose one with {}", resolved.source.format.key("column"))));
            }
            parts_by_series.iter_mut().zip(parts).for_each(|(earlier, part)| earlier.push(part));
        }
        for parts in parts_by_series {
            let series = Series::of_files(parts, &resolved.source)
                .map_err(|error| error.context(format!("`{}`", resolved.spec_key())))?;
            inputs.push(Input { resolved, file: file.clone(), series });
        }
    }
    Ok(inputs)
}

/// Gives the zone that a file states of its local times, if another file has local times without a zone.
fn zone_for_unzoned(inputs: &[Input<'_>]) -> Option<String> {
    let has_unzoned = inputs.iter().any(|input| !input.series.clock.is_zoned());
    inputs.iter().find_map(|input| input.series.stated_zone.clone()).filter(|_| has_unzoned)
}

/// Applies a source's periods, by the clock of its own zone if it has one, and otherwise by that of the data.
fn apply_periods(resolved: &ResolvedRequest<'_>, calendar: &Calendar, values: &mut [f64]) -> Result<()> {
    let source = &resolved.source;
    let Some(periods) = &source.periods else { return Ok(()) };
    let key = format!("{}.periods", resolved.spec_key());
    periods.iter().try_for_each(|period| period.check(&key))?;
    let clock = match source.format.zone()? {
        Some(zone) if calendar.clock.is_zoned() => Clock::Zone(zone),
        _ if calendar.clock.is_local() => calendar.clock.clone(),
        _ => {
            return Err(Error::setting(&key, "go by the local clock, and the data has its times in UTC")
                .help(format!("set {} to a zone such as Europe/Berlin", source.format.key("timezone"))));
        }
    };
    let convert = |value| resolved.convert(value, source.unit, calendar.step);
    periods::apply(periods, &Calendar { clock, ..*calendar }, convert, values);
    Ok(())
}

/// Times without a zone can be set beside each other, but not beside those with one.
fn check_zones(inputs: &[Input<'_>]) -> Result<()> {
    let Some(unzoned) = inputs.iter().find(|input| !input.series.clock.is_zoned()) else { return Ok(()) };
    let Some(zoned) = inputs.iter().find(|input| input.series.clock.is_zoned()) else { return Ok(()) };
    let key = format!("{}.timezone", unzoned.resolved.spec_key());
    let fault = format!("is needed to set {} beside {}, whose times have a zone", unzoned.file, zoned.file);
    Err(Error::setting(&key, fault)
        .help("give it, or `env.format.timezone` for all files, a zone such as Europe/Berlin"))
}

impl Input<'_> {
    /// Resamples the series, and converts it as its request and its source ask.
    fn resample(&self, grid: &TimeGrid) -> Result<Column> {
        let request = self.resolved.request;
        let summary = self.series.summary();
        let mut values =
            self.series.resample(grid.start, grid.step, grid.count).map_err(|error| error.context(&self.file))?;
        for value in &mut values {
            *value = self.resolved.convert(*value, summary.unit, grid.step);
        }
        if values.iter().any(|value| value.abs() > MAX_MAGNITUDE) {
            let key = self.resolved.spec_key();
            return Err(Error::setting(&key, "has values beyond 10¹²").help("check its unit and scale"));
        }
        let name = summary.column.as_deref().unwrap_or(request.column).to_lowercase();
        let column = if name == request.key { String::new() } else { format!(", column `{name}`") };
        Ok(Column {
            key: request.key,
            name,
            values,
            unit: request.unit,
            label: format!("`{}` ({}{column})", self.resolved.spec_key(), self.file),
            file_step: Some(summary.step_seconds),
            format: self.resolved.source.format.clone(),
        })
    }
}

/// Gathers the notes of all series, each once, and adds one if any series was cut or resampled.
fn collect_notes(inputs: &[Input<'_>], grid: &TimeGrid) -> Vec<String> {
    let mut notes = Vec::new();
    for Input { resolved, file, series } in inputs {
        let unit_note = resolved.unit_note(series.summary());
        for note in series.summary().notes.iter().chain(&unit_note) {
            notes.push(format!("{file}: {note}"));
        }
    }
    let is_on_grid =
        |series: &Series| series.extent() == (grid.start..grid.end()) && series.summary().step_seconds == grid.step;
    if !inputs.iter().all(|input| is_on_grid(&input.series)) {
        let from = format_time(grid.start);
        let to = format_time(grid.end());
        let zone = if inputs[0].series.clock.is_zoned() { " UTC" } else { "" };
        notes
            .push(format!("the series are used from {from} to {to}{zone}, in steps of {}", format_duration(grid.step)));
    }
    let mut seen = BTreeSet::new();
    notes.retain(|note| seen.insert(note.clone()));
    notes
}
