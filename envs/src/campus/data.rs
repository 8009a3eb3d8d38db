//! The campus's hourly demand, generation and prices (section 2.1).

use std::f64::consts::{PI, TAU};

use libm::{cos, exp, sin};
use rollgrid_common::{Error, Purpose, Result, Stream};

use super::grid::PRICES;
use crate::series;
use crate::synthetic::{bump, hourly, weather};
use crate::table::Table;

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
}

/// Eq. 1, for a wind measured at 10 m and a hub at 80 m.
fn turbine(measured: f64) -> f64 {
    let speed = measured * libm::pow(8.0, 1.0 / 7.0);
    let power = 0.5 * 1.225 * PI * 30.0 * 30.0 * 0.4 * speed * speed * speed / 1e6;
    if (3.0..=25.0).contains(&speed) { power.min(1.0) } else { 0.0 }
}

impl Data {
    /// Each row has the demand, the wind speed, the irradiance and the price.
    fn new(rows: &[[f64; 4]], temperatures: Vec<f64>, first: i64) -> Self {
        let brightest = rows.iter().map(|row| row[2]).fold(f64::MIN_POSITIVE, f64::max);
        let hour = |&[demand, wind, sun, price]: &[f64; 4]| Hour {
            demand,
            price: price.clamp(PRICES.0, PRICES.1),
            wind: TURBINES * turbine(wind),
            pv: PV_MW * sun.max(0.0) / brightest,
        };
        Self { hours: rows.iter().map(hour).collect(), temperatures, first }
    }

    pub fn parse(file: &[u8]) -> Result<Self> {
        let table = Table::parse(file)?;
        let rows = table.number_rows(["demand_mw", "wind_speed_ms", "solar_wm2", "price_gbp_mwh"])?;
        let step = series::step_seconds(&table)?;
        if step != 3600 {
            return Err(Error::input(format!("the rows are {step} s apart")).help("resample the data to hours"));
        }
        let temperatures =
            table.find("temperature_c").map_or(Ok(vec![0.0; rows.len()]), |column| table.numbers(column))?;
        Ok(Self::new(&rows, temperatures, series::first_second(&table)?.div_euclid(3600)))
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
        Self::new(&rows, hourly(|row, _, summer| 10.0 + 7.0 * summer - 2.0 * clouds[row]), 0)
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
