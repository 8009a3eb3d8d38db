//! A synthetic year for when the user has no data. Its shapes are plausible, and fitted to no real home or market.

use libm::exp;
use rollgrid_common::{Purpose, Stream};
use rollgrid_series::Calendar;

use super::data::{Data, Load};
use super::series::Series;
use crate::synthetic::{NOTE, autocorrelated_noise, hourly};

const HOMES: u64 = 10;
const PV_KWP: f64 = 3.0;
const STEP_SECONDS: u32 = 3600;

fn stream(index: u64) -> Stream {
    Stream::new(0, Purpose::SyntheticData, 0, index)
}

/// Makes the year, which is always the same.
pub fn year() -> Data {
    let clouds = autocorrelated_noise(&mut stream(0), 0.97);
    let wind = autocorrelated_noise(&mut stream(1), 0.98);
    let sunshine = hourly(|time| time.clear_sky() * (0.7 - 0.25 * clouds[time.row]).clamp(0.1, 1.0));
    let mut market = stream(2);
    let price = hourly(|time| {
        let peaks = 0.035 * time.daily_peak(7.5, 1.5) + 0.06 * time.daily_peak(19.0, 2.0);
        0.085 - 0.01 * time.season + peaks - 0.11 * sunshine[time.row] - 0.025 * wind[time.row]
            + 0.006 * market.normal()
    });
    Data {
        step_seconds: STEP_SECONDS,
        calendar: Calendar::from_new_year(STEP_SECONDS),
        pv: Series::new(sunshine.iter().map(|sunshine| PV_KWP * sunshine).collect(), STEP_SECONDS),
        price: Series::new(price, STEP_SECONDS),
        export_price: None,
        loads: (1..=HOMES).map(load).collect(),
        notes: vec![NOTE.to_owned()],
        warnings: Vec::new(),
    }
}

/// Makes the load of one home, which has its own base load and its own times for a morning and an evening peak.
fn load(home: u64) -> Load {
    let mut random = stream(2 + home);
    let base = random.uniform(0.2, 0.6);
    let morning = random.uniform(6.0, 8.5);
    let evening = random.uniform(17.5, 20.5);
    let occupancy = autocorrelated_noise(&mut random, 0.85);
    let values = hourly(|time| {
        let daily_profile = base + 0.6 * time.daily_peak(morning, 1.2) + 1.3 * time.daily_peak(evening, 2.2);
        daily_profile * (1.0 - 0.2 * time.season) * exp(0.3 * occupancy[time.row])
    });
    Load { name: format!("load_{home:02}"), series: Series::new(values, STEP_SECONDS) }
}
