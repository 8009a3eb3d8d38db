//! What synthetic years are made of.

use std::f64::consts::TAU;

use libm::{cos, exp};
use rollgrid_common::Stream;

pub(crate) const NOTE: &str = "the data is a synthetic year; set `env.data` to use measured data";
const DAYS: usize = 365;

/// A value for each hour of the year, from its row, its hour of the day, and the season (−1 in winter, 1 in summer).
pub(crate) fn hourly<T>(mut value: impl FnMut(usize, f64, f64) -> T) -> Vec<T> {
    let summer = |row: usize| -cos(TAU * (row / 24 + 10) as f64 / DAYS as f64);
    (0..DAYS * 24).map(|row| value(row, (row % 24) as f64, summer(row))).collect()
}

/// Standard normal noise that keeps the share `memory` of itself from hour to hour.
pub(crate) fn weather(random: &mut Stream, memory: f64) -> Vec<f64> {
    let mut level = 0.0;
    hourly(|_, _, _| {
        level = memory * level + (1.0 - memory * memory).sqrt() * random.normal();
        level
    })
}

pub(crate) fn bump(hour: f64, centre: f64, width: f64) -> f64 {
    exp(-0.5 * (hour - centre) * (hour - centre) / (width * width))
}
