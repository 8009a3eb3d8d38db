//! Says which series an environment needs, and reads each from its table.

use rollgrid_common::settings::FileName;
use rollgrid_common::{Error, Result};

use crate::series::{Series, Summary};
use crate::settings::{Format, OneOrMany, Source};
use crate::table::Table;
use crate::time::HOUR;
use crate::timed_table::TimedTable;
use crate::unit::{Quantity, Unit};

/// A series that an environment asks for.
pub struct SeriesRequest<'a> {
    /// This key of `[env]` holds its source.
    pub key: &'static str,
    pub source: Option<&'a Source>,
    /// This column is read, unless the source names another.
    pub column: &'static str,
    /// The values are wanted in this unit, and are taken to be in it unless the file or the source says otherwise.
    pub unit: Unit,
    pub presence: Presence,
}

/// Says how many columns may answer a request.
#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    /// There must be exactly one.
    One,
    /// Every column whose name starts with the requested one is read, and there must be at least one.
    Several,
    /// There may be none, unless the user gave the series a source.
    Optional,
}

/// A request, with all that the user said of its source.
pub(crate) struct ResolvedRequest<'a> {
    pub request: &'a SeriesRequest<'a>,
    /// Its format has been completed from the one that all files share.
    pub source: Source,
}

/// A series as it was read, before resampling.
pub(crate) struct Input<'a> {
    pub resolved: &'a ResolvedRequest<'a>,
    /// This names its file, or its files.
    pub file: String,
    pub series: Series,
}

/// A file to read, with the dotted key of the setting that names it.
pub(crate) struct FileSetting<'a> {
    pub key: String,
    pub name: &'a FileName,
}

impl<'a> ResolvedRequest<'a> {
    pub fn new(request: &'a SeriesRequest<'a>, shared_format: &Format) -> Self {
        let mut source = request.source.cloned().unwrap_or_default();
        source.format = Format { spec_table: Some(format!("env.{}", request.key)), ..source.format }.or(shared_format);
        Self { request, source }
    }

    /// Returns the dotted key of the series in the spec.
    pub fn spec_key(&self) -> String {
        format!("env.{}", self.request.key)
    }

    fn is_required(&self) -> bool {
        self.request.presence != Presence::Optional || self.request.source.is_some()
    }

    /// Chooses the series' own files, or else `shared_file`. A constant has none, and an optional series may have none.
    pub fn files(&'a self, shared_file: Option<&'a FileName>) -> Result<Vec<FileSetting<'a>>> {
        let key = self.spec_key();
        match (&self.source.file, self.source.constant, shared_file) {
            (Some(_), Some(_), _) => Err(Error::setting(&key, "has a `file` and a `constant`").help("keep one")),
            (Some(OneOrMany::One(name)), None, _) => Ok(vec![FileSetting { key: format!("{key}.file"), name }]),
            (Some(OneOrMany::Many(names)), None, _) => Ok((0..)
                .zip(names)
                .map(|(index, name)| FileSetting { key: format!("{key}.file.{index}"), name })
                .collect()),
            (None, None, Some(name)) => Ok(vec![FileSetting { key: "env.data".to_owned(), name }]),
            (None, None, None) if self.is_required() => Err(Error::setting(&key, "has no source")
                .help(format!("set `{key}.file`, or `{key}.constant` to its value outside any `periods`"))),
            _ => Ok(Vec::new()),
        }
    }

    /// Tells whether the series comes from the shared file, and has no format of its own to read that with.
    pub fn uses_shared_table(&self, shared_format: &Format) -> bool {
        let format = Format { spec_table: shared_format.spec_table.clone(), ..self.source.format.clone() };
        self.source.file.is_none() && format == *shared_format
    }

    /// Reads each series that answers the request. Only columns that are found by their default name can be several.
    pub fn read(&self, timed_table: &TimedTable) -> Result<Vec<Series>> {
        let has_own_file = self.source.file.is_some();
        let columns =
            if self.source.column.is_some() { Vec::new() } else { self.columns_of_default_name(&timed_table.table)? };
        if self.source.column.is_some() || (columns.is_empty() && has_own_file) {
            return Ok(vec![self.read_sum(timed_table, &timed_table.value_columns(&self.source)?)?]);
        }
        if columns.is_empty() && self.is_required() {
            let what = if self.request.presence == Presence::Several { "whose name starts with " } else { "" };
            let next_step = format!("add one, or set `{0}.column`, `{0}.file` or `{0}.constant`", self.spec_key());
            return Err(timed_table.table.missing_column(&format!("{what}`{}`", self.request.column), &next_step));
        }
        columns.into_iter().map(|column| self.read_sum(timed_table, &[column])).collect()
    }

    fn columns_of_default_name(&self, table: &Table) -> Result<Vec<usize>> {
        if self.request.presence != Presence::Several {
            return Ok(Vec::from_iter(table.find_column(self.request.column)?));
        }
        let mut columns = Vec::new();
        for (column, name) in table.names().iter().enumerate() {
            if name.to_lowercase().starts_with(self.request.column) {
                // Looking a name up refuses one that two columns have.
                table.find_column(name)?;
                columns.push(column);
            }
        }
        Ok(columns)
    }

    /// Reads the sum of some columns, and refuses it if its unit is of another quantity than was asked for.
    fn read_sum(&self, timed_table: &TimedTable, columns: &[usize]) -> Result<Series> {
        let series = Series::from_columns(timed_table, columns, &self.source, Some(self.request.unit))?;
        if let Some(unit) = series.summary().unit.filter(|unit| unit.quantity() != self.request.unit.quantity()) {
            let name = &timed_table.table.names()[columns[0]];
            let format = &self.source.format;
            return Err(Error::input(format!("`{name}` is in {unit}, which is no `{}`", self.request.key))
                .help(format!("choose another with {}, or mend {}", format.key("column"), format.key("unit"))));
        }
        Ok(series)
    }

    /// Brings the value of one step from `unit` into the requested one, then applies the source's scale and offset.
    pub fn convert(&self, value: f64, unit: Option<Unit>, step_seconds: i64) -> f64 {
        let wanted = self.request.unit;
        let converted = unit.unwrap_or(wanted).convert(value, wanted, step_seconds as f64 / HOUR as f64);
        converted * self.source.scale.unwrap_or(1.0) + self.source.offset.unwrap_or(0.0)
    }

    /// Says which unit was found or assumed, unless nothing hangs on that.
    pub fn unit_note(&self, summary: &Summary) -> Option<String> {
        let SeriesRequest { key, unit: wanted, .. } = *self.request;
        let power_differs_from_energy = summary.step_seconds != HOUR && wanted.quantity() == Quantity::Power;
        match summary.unit {
            Some(unit) if self.source.unit.is_none() && unit != wanted => Some(format!("`{key}` is in {unit}")),
            None if self.source.file.is_some() || power_differs_from_energy => {
                let unit_key = self.source.format.key("unit");
                Some(format!("`{key}` has no unit, and is read as {wanted}; {unit_key} says otherwise"))
            }
            _ => None,
        }
    }
}
