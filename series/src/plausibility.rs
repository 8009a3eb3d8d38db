//! Says whether a series can be what it is taken for. A wrong unit, sign, column or zone usually shows here.

use rollgrid_common::{Error, text};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::clock::Calendar;
use crate::keywords::mentions;
use crate::series::{Series, Summary};
use crate::settings::Format;
use crate::time::{DAY, HOUR, format_duration};
use crate::unit::{Quantity, Unit};

const HOURS_PER_YEAR: f64 = 8766.0;
/// Values that are further apart say nothing of when in the day a battery should act.
const MAX_STEP: i64 = 6 * HOUR;
/// Hardly any home uses or yields more kWh in a year than this, or fewer than the next.
const MAX_YEARLY_KWH: f64 = 100_000.0;
const MIN_YEARLY_KWH: f64 = 100.0;
/// In the major currencies, a kWh's mean price lies between these.
const MAX_PRICE: f64 = 3.0;
const MIN_PRICE: f64 = 0.003;
const PV_WORDS: &str = "pv solar produced production generation yield ertrag erzeugung opwek";
const METER_WORDS: &str = "import imported export exported offtake injection bezug einspeisung";
const LOAD_WORDS: &str = "load usage use used consumed consumption verbrauch verbruik consumo consommation";

/// What a series is taken for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Load,
    Pv,
    Meter,
    Price,
}

/// What is doubtful about some series.
#[derive(Default)]
pub struct Findings {
    /// Each of these would make any result meaningless.
    pub errors: Vec<Error>,
    pub warnings: Vec<String>,
}

/// A series on evenly spaced steps.
pub(crate) struct Profile<'a> {
    /// Messages call it this.
    pub label: &'a str,
    /// These are in kW, or are prices of a kWh.
    pub values: &'a [f64],
    pub calendar: &'a Calendar,
    /// The values in its file are so many seconds apart.
    pub file_step: i64,
    pub format: &'a Format,
}

impl Role {
    /// Guesses from a column's name and unit.
    pub fn guess(summary: &Summary) -> Option<Self> {
        let name = summary.column.as_deref().unwrap_or_default();
        match summary.unit.map(Unit::quantity) {
            Some(Quantity::Price) => Some(Self::Price),
            None if mentions(name, "price preis prix precio tariff") => Some(Self::Price),
            Some(Quantity::Power) | None => {
                let roles = [(Self::Pv, PV_WORDS), (Self::Meter, METER_WORDS), (Self::Load, LOAD_WORDS)];
                roles.into_iter().find(|(_, words)| mentions(name, words)).map(|(role, _)| role)
            }
            _ => None,
        }
    }
}

impl Series {
    /// Checks the series by itself, hour by hour. Without a unit, it is taken to be in kWh or per kWh.
    pub fn check(&self, role: Role, format: &Format) -> Findings {
        let summary = self.summary();
        let extent = self.extent();
        let hours = ((extent.end - extent.start) / HOUR).clamp(1, 100_000) as usize;
        let mut values = self.resample(extent.start, HOUR, hours).unwrap_or_default();
        let wanted = if role == Role::Price { Unit::PerKwh } else { Unit::Kwh };
        match summary.unit {
            Some(unit) => values.iter_mut().for_each(|value| *value = unit.convert(*value, wanted, 1.0)),
            // Without a unit the values have been averaged, where energies would have been added up.
            None if role != Role::Price && !self.is_energy => {
                values.iter_mut().for_each(|value| *value *= HOUR as f64 / summary.step_seconds as f64)
            }
            None => {}
        }
        let calendar = Calendar { clock: self.clock.clone(), start: extent.start, step: HOUR };
        let mut findings = Findings::default();
        let file_step = summary.step_seconds;
        findings.add(role, &Profile { label: "the series", values: &values, calendar: &calendar, file_step, format });
        findings
    }
}

impl Findings {
    /// Adds what is doubtful about one series.
    pub(crate) fn add(&mut self, role: Role, profile: &Profile<'_>) {
        let Profile { label, values, file_step, format, .. } = *profile;
        let mean = values.iter().sum::<f64>() / values.len().max(1) as f64;
        if role == Role::Price {
            return self.warnings.extend(price_warning(profile));
        }
        if file_step > MAX_STEP {
            let fault = format!(
                "{label} has one value for every {}, and such totals cannot drive a battery's hourly decisions",
                format_duration(file_step)
            );
            return self
                .errors
                .push(Error::input(fault).help("download the values of each hour or quarter of an hour"));
        }
        if mean < 0.0 {
            let error = Error::input(format!("{label} is mostly negative, so its file seems to have the other sign"));
            return self.errors.push(error.help("give the series `scale = -1` in the spec"));
        }
        let yearly_kwh = mean * HOURS_PER_YEAR;
        let is_too_little = yearly_kwh > 0.0 && yearly_kwh < MIN_YEARLY_KWH && role != Role::Meter;
        if yearly_kwh > MAX_YEARLY_KWH || is_too_little {
            self.warnings.push(format!(
                "{label} comes to {} kWh a year, which is far too {} for a home; check its unit, and set {} if it is wrong",
                if is_too_little { text::rounded(yearly_kwh) } else { text::grouped(yearly_kwh as u64) },
                if is_too_little { "little" } else { "much" },
                format.key("unit")
            ));
        }
        match role {
            Role::Pv => self.warnings.extend(night_warning(profile)),
            Role::Load => self.warnings.extend(load_warnings(profile)),
            _ => {}
        }
    }
}

fn price_warning(Profile { label, values, format, .. }: &Profile<'_>) -> Option<String> {
    let size = values.iter().map(|price| price.abs()).sum::<f64>() / values.len().max(1) as f64;
    let is_doubtful = size > MAX_PRICE || (size > 0.0 && size < MIN_PRICE);
    is_doubtful.then(|| {
        format!(
            "{label} is about {} for a kWh, which few currencies would explain; check its unit, and set {} to `per_mwh`, \
             `cents_per_kwh` or `per_kwh`",
            text::rounded(size),
            format.key("unit")
        )
    })
}

/// Looks at the four hours around 01:00. Where the local time is not known, it takes the darkest four.
fn night_warning(Profile { label, values, calendar, format, .. }: &Profile<'_>) -> Option<String> {
    let day = calendar.average_day(values.iter().copied());
    let power_from = |first_hour: usize| (first_hour..first_hour + 4).map(|hour| day[hour % 24]).sum::<f64>() / 4.0;
    let night_power =
        if calendar.clock.is_local() { power_from(23) } else { (0..24).map(power_from).fold(f64::MAX, f64::min) };
    let peak_power = day.into_iter().fold(0.0, f64::max);
    (peak_power > 0.0 && night_power > 0.05 * peak_power).then(|| {
        format!(
            "{label} yields {:.0}% of its daily peak at night; check that it is the right column, and {}",
            100.0 * night_power / peak_power,
            format.key("timezone")
        )
    })
}

fn load_warnings(Profile { label, values, calendar, .. }: &Profile<'_>) -> Vec<String> {
    let mut warnings = Vec::new();
    let negative_share = values.iter().filter(|&&power| power < -1e-3).count() as f64 / values.len().max(1) as f64;
    if negative_share > 0.02 {
        warnings.push(format!(
            "{label} is negative {:.0}% of the time, so the PV may have been subtracted from it already, or have other times",
            100.0 * negative_share
        ));
    }
    let days = values.chunks_exact((DAY / calendar.step).max(1) as usize);
    let day_count = days.len();
    let empty_days = days.filter(|day| day.iter().all(|&power| power == 0.0)).count();
    if 50 * empty_days > day_count {
        warnings
            .push(format!("{label} is zero all day on {empty_days} of {day_count} days, which may be missing data"));
    }
    warnings
}
