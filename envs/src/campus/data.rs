//! The campus's hourly demand, generation and prices (section 2.1).

use std::f64::consts::{PI, TAU};

use libm::{cos, exp, sin};
use rollgrid_common::spec::Files;
use rollgrid_common::{Purpose, Result, Stream};
use rollgrid_series::{Aligned, Need, Presence, Unit, align};

use super::Settings;
use super::grid::PRICES;
use crate::synthetic::{bump, hourly, weather};

const PV_MW: f64 = 5.0;
const TURBINES: f64 = 2.0;

/// In MW, and GBP a MWh.
#[derive(Clone, Copy)]
pub struct Hour {
    pub demand: f64,
    pub price: f64,
    pub wind: f64,
    pub pv: f64,
}

pub struct Data {
    pub hours: Vec<Hour>,
    /// Zeros, where the file has none.
    pub temperatures: Vec<f64>,
    /// The hours from 1970 to the first.
    first: i64,
    pub notes: Vec<String>,
}

/// Eq. 1, for a wind measured at 10 m and a hub at 80 m.
fn turbine(measured: f64) -> f64 {
    let speed = measured * libm::pow(8.0, 1.0 / 7.0);
    let power = 0.5 * 1.225 * PI * 30.0 * 30.0 * 0.4 * speed * speed * speed / 1e6;
    if (3.0..=25.0).contains(&speed) { power.min(1.0) } else { 0.0 }
}

impl Data {
    /// Each row has the demand, the wind speed, the irradiance and the price.
    fn new(rows: &[[f64; 4]], temperatures: Vec<f64>, first: i64, notes: Vec<String>) -> Self {
        let brightest = rows.iter().map(|row| row[2]).fold(f64::MIN_POSITIVE, f64::max);
        let hour = |&[demand, wind, sun, price]: &[f64; 4]| Hour {
            demand,
            price: price.clamp(PRICES.0, PRICES.1),
            wind: TURBINES * turbine(wind),
            pv: PV_MW * sun.max(0.0) / brightest,
        };
        Self { hours: rows.iter().map(hour).collect(), temperatures, first, notes }
    }

    /// That which the settings name, or else the synthetic year.
    pub fn read(settings: &Settings, files: &Files) -> Result<Self> {
        let needs = [
            ("demand", &settings.demand, "demand_mw", Unit::Mw),
            ("wind", &settings.wind, "wind_speed_ms", Unit::MPerS),
            ("solar", &settings.solar, "solar_wm2", Unit::WPerM2),
            ("price", &settings.price, "price_gbp_mwh", Unit::PerMwh),
            ("temperature", &settings.temperature, "temperature_c", Unit::Celsius),
        ];
        let needs = needs.map(|(key, source, column, unit)| {
            let presence = if unit == Unit::Celsius { Presence::Optional } else { Presence::One };
            Need { key, source: source.as_ref(), column, unit, presence }
        });
        if settings.data.is_none() && needs.iter().all(|need| need.source.is_none()) {
            return Ok(Self::synthetic());
        }
        let Aligned { start, columns, notes, .. } =
            align(files, settings.data.as_ref(), settings.format.as_ref(), needs, Some(3600))?;
        let [series @ .., temperatures] =
            columns.map(|mut found| found.pop().map(|(_, values)| values).unwrap_or_default());
        let rows: Vec<_> = (0..series[0].len()).map(|row| series.each_ref().map(|values| values[row])).collect();
        let temperatures = if temperatures.is_empty() { vec![0.0; rows.len()] } else { temperatures };
        Ok(Self::new(&rows, temperatures, start.div_euclid(3600), notes))
    }

    /// A synthetic year: plausible shapes, fitted to no real campus or market.
    pub fn synthetic() -> Self {
        let series = |index, memory| weather(&mut Stream::new(0, Purpose::SyntheticData, 1, index), memory);
        let (clouds, gusts, crowd, market) = (series(0, 0.97), series(1, 0.97), series(2, 0.9), series(3, 0.8));
        let rows = hourly(|row, hour, summer| {
            let day = bump(hour, 13.0, 4.0) * if row / 24 % 7 < 5 { 1.0 } else { 0.3 };
            let sun = (0.25 * summer + 0.1 - 0.6 * cos(TAU * (hour + 0.5) / 24.0)).max(0.0)
                * (0.6 - 0.25 * clouds[row]).clamp(0.1, 1.0);
            let peaks = 12.0 * bump(hour, 7.5, 1.8) + 18.0 * bump(hour, 18.5, 2.2);
            let price = 34.0 + peaks - 12.0 * sun - 5.0 * gusts[row] + 4.0 * market[row];
            [2.1 - 0.15 * summer + 1.2 * day + 0.08 * crowd[row], 4.2 * exp(0.45 * gusts[row]), 1000.0 * sun, price]
        });
        Self::new(
            &rows,
            hourly(|row, _, summer| 10.0 + 7.0 * summer - 2.0 * clouds[row]),
            0,
            vec![crate::synthetic::NOTE.to_owned()],
        )
    }

    /// The mean of the 24 hours up to `row`.
    pub fn day_price(&self, row: usize) -> f64 {
        let day = &self.hours[row.saturating_sub(23)..=row];
        day.iter().map(|hour| hour.price).sum::<f64>() / day.len() as f64
    }

    /// The hour of the day and of the week, each as a point on a circle.
    pub fn clock(&self, row: usize) -> [f32; 4] {
        let [day, week] =
            [24, 168].map(|period| TAU * (self.first + row as i64).rem_euclid(period) as f64 / period as f64);
        [sin(day), cos(day), sin(week), cos(week)].map(|value| value as f32)
    }
}

impl Hour {
    pub fn values(self) -> [f64; 4] {
        [self.demand, self.price, self.wind, self.pv]
    }

    /// The demand that generation leaves.
    pub fn net(self) -> f64 {
        self.demand - self.wind - self.pv
    }
}
