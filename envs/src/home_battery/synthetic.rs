//! A synthetic year for when the user has no data: plausible shapes, fitted to no real home or market.

use std::f64::consts::TAU;

use libm::{cos, exp};
use rollgrid_common::{Purpose, Stream};

use super::data::{Data, Series};
use crate::synthetic::{bump, hourly, weather};

const HOMES: u64 = 10;
const PV_KWP: f64 = 3.0;

pub fn year() -> Data {
    let stream = |index| Stream::new(0, Purpose::SyntheticData, 0, index);
    let (clouds, wind) = (weather(&mut stream(0), 0.97), weather(&mut stream(1), 0.98));
    let sun = hourly(|row, hour, summer| {
        let height = 0.25 * summer + 0.1 - 0.6 * cos(TAU * (hour + 0.5) / 24.0);
        height.max(0.0) * (0.7 - 0.25 * clouds[row]).clamp(0.1, 1.0)
    });
    let mut market = stream(2);
    let price = hourly(|row, hour, summer| {
        let peaks = 0.035 * bump(hour, 7.5, 1.5) + 0.06 * bump(hour, 19.0, 2.0);
        0.085 - 0.01 * summer + peaks - 0.11 * sun[row] - 0.025 * wind[row] + 0.006 * market.normal()
    });
    let loads = (1..=HOMES).map(|home| {
        let mut random = stream(2 + home);
        let (base, morning, evening) = (random.uniform(0.2, 0.6), random.uniform(6.0, 8.5), random.uniform(17.5, 20.5));
        let presence = weather(&mut random, 0.85);
        let load = hourly(|row, hour, summer| {
            let habit = base + 0.6 * bump(hour, morning, 1.2) + 1.3 * bump(hour, evening, 2.2);
            habit * (1.0 - 0.2 * summer) * exp(0.3 * presence[row])
        });
        (format!("load_{home:02}"), Series::new(load, 3600))
    });
    let pv = Series::new(sun.iter().map(|sun| PV_KWP * sun).collect(), 3600);
    Data {
        notes: vec![crate::synthetic::NOTE.to_owned()],
        step_seconds: 3600,
        pv,
        price: Series::new(price, 3600),
        loads: loads.collect(),
    }
}
