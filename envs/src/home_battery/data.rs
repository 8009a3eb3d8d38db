//! The load, PV and price series of one or more homes.

use rollgrid_common::spec::Files;
use rollgrid_common::{Error, Result};
use rollgrid_series::{Aligned, Calendar, Column, Findings, Presence, Role, SeriesRequest, Unit, align};

use super::series::Series;
use super::settings::{self, Settings};

/// All the rows that episodes are taken from. The homes share one PV series and their prices.
pub struct Data {
    pub step_seconds: u32,
    pub calendar: Calendar,
    pub pv: Series,
    pub price: Series,
    /// There is none if the export price never changes.
    pub export_price: Option<Series>,
    pub loads: Vec<Load>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

/// The consumption of one home.
pub struct Load {
    /// This is its column's name, in lower case.
    pub name: String,
    pub series: Series,
}

/// Lists the series that are read from the user's files. The first one sets the step.
fn requests(settings: &Settings) -> Result<Vec<SeriesRequest<'_>>> {
    let unit = if settings.unit == settings::Unit::Kw { Unit::Kw } else { Unit::Kwh };
    let request = |key, source, unit| SeriesRequest { key, source, column: key, unit, presence: Presence::One };
    let mut requests = match (&settings.load, &settings.grid_import, &settings.grid_export) {
        (load, None, None) => {
            vec![SeriesRequest { presence: Presence::Several, ..request("load", load.as_ref(), unit) }]
        }
        (None, Some(import), Some(export)) => {
            vec![request("grid_import", Some(import), unit), request("grid_export", Some(export), unit)]
        }
        (Some(_), ..) => {
            return Err(Error::setting("env.load", "cannot be given together with `grid_import` or `grid_export`")
                .help("keep either the load, or the two that it follows from"));
        }
        (None, import, _) => {
            let missing = if import.is_none() { "env.grid_import" } else { "env.grid_export" };
            return Err(Error::setting(missing, "is missing, and the load follows only from both directions")
                .help("give it too, as `{ constant = 0 }` if nothing ever flows that way"));
        }
    };
    requests.push(request("pv", settings.pv.as_ref(), unit));
    requests.push(request("price", settings.price.as_ref(), Unit::PerKwh));
    requests.extend(settings.export_source().map(|source| request("export_price", Some(source), Unit::PerKwh)));
    Ok(requests)
}

/// Refuses series that cannot be a home's, and gives warnings of those that hardly can.
fn check(aligned: &Aligned) -> Result<Vec<String>> {
    let mut findings = Findings::default();
    for (key, role) in [
        ("load", Role::Load),
        ("grid_import", Role::Meter),
        ("grid_export", Role::Meter),
        ("pv", Role::Pv),
        ("price", Role::Price),
        ("export_price", Role::Price),
    ] {
        aligned.check(key, role, &mut findings);
    }
    findings.errors.into_iter().next().map_or(Ok(findings.warnings), Err)
}

impl Data {
    /// Reads the data that the settings name, if they name any.
    pub fn read(settings: &Settings, files: &Files) -> Result<Option<Self>> {
        if let Some(minutes) = settings.step_minutes.filter(|minutes| 1440 % minutes != 0 || !settings.has_data()) {
            return Err(Error::setting("env.step_minutes", format!("cannot be {minutes}"))
                .help("it must divide a day, and needs data of your own"));
        }
        if !settings.has_data() {
            return Ok(None);
        }
        let requested_step = settings.step_minutes.map(|minutes| 60 * minutes);
        let mut aligned =
            align(files, settings.data.as_ref(), settings.format.as_ref(), &requests(settings)?, requested_step)?;
        if settings.grid_import.is_some() {
            aligned.derive("load", &["grid_import", "pv"], "grid_export");
        }
        let warnings = if settings.check_data { check(&aligned)? } else { Vec::new() };
        let step_seconds = aligned.step_seconds;
        let series = |values| Series::new(values, step_seconds);
        let load = |Column { name, values, .. }| Load { name, series: series(values) };
        Ok(Some(Self {
            step_seconds,
            pv: series(aligned.take_values("pv")),
            price: series(aligned.take_values("price")),
            export_price: settings.export_source().map(|_| series(aligned.take_values("export_price"))),
            loads: aligned.take_columns("load").into_iter().map(load).collect(),
            calendar: aligned.calendar,
            notes: aligned.notes,
            warnings,
        }))
    }

    pub fn rows(&self) -> usize {
        self.pv.values.len()
    }

    pub fn step_hours(&self) -> f64 {
        f64::from(self.step_seconds) / 3600.0
    }

    /// Returns how many hours all the rows cover.
    pub fn hours(&self) -> f64 {
        self.rows() as f64 * self.step_hours()
    }

    /// Counts the rows that it takes to cover `hours`.
    pub fn rows_in(&self, hours: u32) -> usize {
        (hours * 3600).div_ceil(self.step_seconds) as usize
    }
}
