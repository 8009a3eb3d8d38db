//! The campus's hourly demand, generation and prices (section 2.1).

use std::f64::consts::{PI, TAU};

use libm::{cos, exp, sin};
use rollgrid_common::spec::Files;
use rollgrid_common::{Purpose, Result, Stream};
use rollgrid_series::{Calendar, Presence, SeriesRequest, Unit, align};

use super::settings::Settings;
use super::tariff::{MAX_PRICE, MIN_PRICE};
use crate::Reading;
use crate::synthetic::{self, autocorrelated_noise, hourly};

pub const HOURS_PER_WEEK: usize = 168;
/// [`Hour::series`] has so many numbers.
pub const SERIES: usize = 4;
/// This is the index of the price among them.
pub const PRICE: usize = 1;
/// [`Data::calendar_features`] has so many numbers.
pub const CALENDAR_FEATURES: usize = 4;

const PV_PEAK_MW: f64 = 5.0;
const TURBINES: f64 = 2.0;
const TURBINE_RATED_MW: f64 = 1.0;
const ROTOR_RADIUS: f64 = 30.0;
const POWER_COEFFICIENT: f64 = 0.4;
const AIR_DENSITY: f64 = 1.225;
/// A turbine runs between these speeds of the wind at its hub, in m/s.
const CUT_IN_SPEED: f64 = 3.0;
const CUT_OUT_SPEED: f64 = 25.0;

/// One hour of the campus. Powers are in MW, the price is in GBP a MWh, and the temperature is in °C.
#[derive(Clone, Copy)]
pub struct Hour {
    pub demand: f64,
    pub price: f64,
    pub wind: f64,
    pub pv: f64,
    /// This is zero if the data has no temperatures.
    pub temperature: f64,
}

impl Hour {
    /// Returns the series that a policy observes and that are forecast.
    pub fn series(self) -> [f64; SERIES] {
        [self.demand, self.price, self.wind, self.pv]
    }

    /// Returns the demand that generation leaves.
    pub fn net_demand(self) -> f64 {
        self.demand - self.wind - self.pv
    }

    /// Gives the hour with these values of [`Hour::series`], brought within their ranges.
    pub fn with_series(self, [demand, price, wind, pv]: [f64; SERIES]) -> Self {
        Self { demand, price: price.clamp(MIN_PRICE, MAX_PRICE), wind: wind.max(0.0), pv: pv.max(0.0), ..self }
    }

    pub fn readings(self) -> Vec<Reading> {
        vec![
            Reading { panel: "Power, MW", line: Some("demand"), value: self.demand },
            Reading { panel: "Power, MW", line: Some("PV"), value: self.pv },
            Reading { panel: "Power, MW", line: Some("wind"), value: self.wind },
            Reading { panel: "Price of a MWh", line: Some("price"), value: self.price },
        ]
    }
}

/// One hour as a file gives it, before the weather is turned into power.
struct Measurement {
    demand: f64,
    wind_speed: f64,
    irradiance: f64,
    price: f64,
    temperature: f64,
}

/// All the hours that episodes are taken from.
pub struct Data {
    pub hours: Vec<Hour>,
    /// The first row is so many hours from 1970.
    first_hour: i64,
    calendar: Calendar,
    pub notes: Vec<String>,
}

/// Returns one turbine's power by eq. 1, for a wind that is measured at 10 m and a hub at 80 m.
fn turbine_power(measured_speed: f64) -> f64 {
    let speed = measured_speed * libm::pow(8.0, 1.0 / 7.0);
    let watts = 0.5 * AIR_DENSITY * PI * ROTOR_RADIUS * ROTOR_RADIUS * POWER_COEFFICIENT * speed * speed * speed;
    if (CUT_IN_SPEED..=CUT_OUT_SPEED).contains(&speed) { (watts / 1e6).min(TURBINE_RATED_MW) } else { 0.0 }
}

/// Lists the series that are read from the user's files.
fn requests(settings: &Settings) -> [SeriesRequest<'_>; 5] {
    let required = |key, source, column, unit| SeriesRequest { key, source, column, unit, presence: Presence::One };
    let optional =
        |key, source, column, unit| SeriesRequest { key, source, column, unit, presence: Presence::Optional };
    [
        required("demand", settings.demand.as_ref(), "demand_mw", Unit::Mw),
        required("wind", settings.wind.as_ref(), "wind_speed_ms", Unit::MPerS),
        required("solar", settings.solar.as_ref(), "solar_wm2", Unit::WPerM2),
        required("price", settings.price.as_ref(), "price_gbp_mwh", Unit::PerMwh),
        optional("temperature", settings.temperature.as_ref(), "temperature_c", Unit::Celsius),
    ]
}

impl Data {
    fn new(measurements: &[Measurement], first_hour: i64, calendar: Calendar, notes: Vec<String>) -> Self {
        let max_irradiance = measurements.iter().map(|hour| hour.irradiance).fold(f64::MIN_POSITIVE, f64::max);
        let convert = |measured: &Measurement| Hour {
            demand: measured.demand,
            price: measured.price.clamp(MIN_PRICE, MAX_PRICE),
            wind: TURBINES * turbine_power(measured.wind_speed),
            pv: PV_PEAK_MW * measured.irradiance.max(0.0) / max_irradiance,
            temperature: measured.temperature,
        };
        Self { hours: measurements.iter().map(convert).collect(), first_hour, calendar, notes }
    }

    /// Reads the data that the settings name, or else makes the synthetic year.
    pub fn read(settings: &Settings, files: &Files) -> Result<Self> {
        let requests = requests(settings);
        if settings.data.is_none() && requests.iter().all(|request| request.source.is_none()) {
            return Ok(Self::synthetic());
        }
        let mut aligned = align(files, settings.data.as_ref(), settings.format.as_ref(), &requests, Some(3600))?;
        let demand = aligned.take_values("demand");
        let wind_speed = aligned.take_values("wind");
        let irradiance = aligned.take_values("solar");
        let price = aligned.take_values("price");
        let temperature = aligned.take_values("temperature");
        let measurement = |row: usize| Measurement {
            demand: demand[row],
            wind_speed: wind_speed[row],
            irradiance: irradiance[row],
            price: price[row],
            temperature: temperature.get(row).copied().unwrap_or(0.0),
        };
        let measurements: Vec<_> = (0..demand.len()).map(measurement).collect();
        Ok(Self::new(&measurements, aligned.start.div_euclid(3600), aligned.calendar, aligned.notes))
    }

    /// Makes a synthetic year. Its shapes are plausible, and fitted to no real campus or market.
    pub fn synthetic() -> Self {
        let noise = |index, correlation| {
            autocorrelated_noise(&mut Stream::new(0, Purpose::SyntheticData, 1, index), correlation)
        };
        let clouds = noise(0, 0.97);
        let wind = noise(1, 0.97);
        let occupancy = noise(2, 0.9);
        let market = noise(3, 0.8);
        let measurements = hourly(|time| {
            let row = time.row;
            let is_weekday = row / 24 % 7 < 5;
            let activity = time.daily_peak(13.0, 4.0) * if is_weekday { 1.0 } else { 0.3 };
            let sunshine = time.clear_sky() * (0.6 - 0.25 * clouds[row]).clamp(0.1, 1.0);
            let price_peaks = 12.0 * time.daily_peak(7.5, 1.8) + 18.0 * time.daily_peak(18.5, 2.2);
            Measurement {
                demand: 2.1 - 0.15 * time.season + 1.2 * activity + 0.08 * occupancy[row],
                wind_speed: 4.2 * exp(0.45 * wind[row]),
                irradiance: 1000.0 * sunshine,
                price: 34.0 + price_peaks - 12.0 * sunshine - 5.0 * wind[row] + 4.0 * market[row],
                temperature: 10.0 + 7.0 * time.season - 2.0 * clouds[row],
            }
        });
        Self::new(&measurements, 0, Calendar::from_new_year(3600), vec![synthetic::NOTE.to_owned()])
    }

    /// Returns the mean of each series in each hour of the day.
    pub fn average_day(&self) -> [Hour; 24] {
        let day_of = |index: usize| self.calendar.average_day(self.hours.iter().map(|hour| hour.series()[index]));
        let days: [_; SERIES] = std::array::from_fn(day_of);
        std::array::from_fn(|hour| self.hours[0].with_series(days.map(|day| day[hour])))
    }

    /// Returns the mean price of the 24 hours up to `row`.
    pub fn daily_mean_price(&self, row: usize) -> f64 {
        let day = &self.hours[row.saturating_sub(23)..=row];
        day.iter().map(|hour| hour.price).sum::<f64>() / day.len() as f64
    }

    /// Encodes the hour of the day and the hour of the week, each as a sine and a cosine.
    pub fn calendar_features(&self, row: usize) -> [f32; CALENDAR_FEATURES] {
        let phase = |period: i64| TAU * (self.first_hour + row as i64).rem_euclid(period) as f64 / period as f64;
        let day = phase(24);
        let week = phase(HOURS_PER_WEEK as i64);
        [sin(day), cos(day), sin(week), cos(week)].map(|value| value as f32)
    }
}
