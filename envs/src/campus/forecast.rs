//! Forecasts by a regression network, which learns from the training weeks alone.
//!
//! It sees the last day of demand, price, wind and PV, the calendar, the temperature, and what is usual at the
//! hours to be forecast. It gives each series' change.

use rollgrid_common::{Purpose, Stream};
use rollgrid_nn::{Activation, Adam, Graph, Interpreter, Kernels, Layout, Samples};

use super::data::{Data, HOURS_PER_WEEK, Hour, SERIES};
use super::settings::Settings;

/// The network sees so many hours of each series, the present one included.
const LAGS: usize = 24;
const HIDDEN_UNITS: usize = 64;
const EPOCHS: usize = 20;
const BATCH_SIZE: usize = 128;
/// The learning rate falls linearly from this.
const LEARNING_RATE: f64 = 2e-3;

/// The forecasts that are made at every hour.
pub struct Forecasts {
    horizons: Vec<usize>,
    /// These are laid out as [`forecasts`] gives them.
    changes: Vec<f32>,
    /// Each series has its standard deviation here, which is the unit of its changes.
    deviations: [f64; SERIES],
}

impl Forecasts {
    pub fn new(data: &Data, training_hours: usize, settings: &Settings) -> Self {
        let training_values =
            |index: usize| Vec::from_iter(data.hours[..training_hours].iter().map(|hour| hour.series()[index]));
        let deviations = std::array::from_fn(|index| mean_and_variance(&training_values(index)).1.sqrt());
        Self {
            horizons: settings.forecast_hours.clone(),
            changes: forecasts(data, training_hours, settings),
            deviations,
        }
    }

    /// Returns the changes that are forecast at `row`, by horizon and then by series.
    pub fn made_at(&self, row: usize) -> &[f32] {
        let row_width = SERIES * self.horizons.len();
        &self.changes[row * row_width..][..row_width]
    }

    /// Gives the `present` hour at `row` and each one up to the longest horizon, on straight lines between the forecasts.
    pub fn expected_hours(&self, row: usize, present: Hour) -> Vec<Hour> {
        let mut by_horizon: Vec<_> = self.horizons.iter().zip(self.made_at(row).chunks_exact(SERIES)).collect();
        by_horizon.sort_by_key(|&(horizon, _)| horizon);
        let mut hours = vec![present];
        for (&horizon, changes) in by_horizon {
            let from = hours[hours.len() - 1].series();
            let count = horizon + 1 - hours.len();
            for step in 1..=count {
                hours.push(present.with_series(std::array::from_fn(|index| {
                    let to = present.series()[index] + f64::from(changes[index]) * self.deviations[index];
                    from[index] + (to - from[index]) * step as f64 / count as f64
                })));
            }
        }
        hours
    }
}

/// Trains on the first `training_hours`, then forecasts for every hour, each horizon and each series, in that
/// order. A forecast is the series' change, in its standard deviations over the training hours.
fn forecasts(data: &Data, training_hours: usize, settings: &Settings) -> Vec<f32> {
    let horizons = &settings.forecast_hours;
    let Some(&longest_horizon) = horizons.iter().max() else { return Vec::new() };
    let outputs = SERIES * horizons.len();
    let rows = inputs_and_targets(data, training_hours, settings);
    let row_width = rows.len() / data.hours.len();
    let inputs = row_width - outputs;

    let mlp = Layout::default().mlp(inputs, &[HIDDEN_UNITS], outputs, Activation::Relu);
    let graph = Graph::training(mlp.range());
    let forecast = graph.fields(0..inputs).through(&mlp);
    let loss = (forecast - graph.fields(inputs..row_width)).square().sum();
    let kernels = Kernels::available()[0];
    let mut interpreter = Interpreter::new(graph.program(&[forecast], &[loss]), kernels);
    let mut adam = Adam::new(mlp.range(), 1e-8);

    let mut random = Stream::new(0, Purpose::Forecast, 0, 0);
    let mut weights = vec![0.0; mlp.range().end];
    mlp.initialise(&mut weights, 0.1, &mut random);
    let mut gradient = Vec::new();
    let mut training_rows: Vec<u32> = (0..training_hours.saturating_sub(longest_horizon) as u32).collect();
    for epoch in 0..EPOCHS {
        let learning_rate = LEARNING_RATE * (EPOCHS - epoch) as f64 / EPOCHS as f64;
        random.shuffle(&mut training_rows);
        for batch in training_rows.chunks(BATCH_SIZE) {
            let samples = Samples::new(&rows, row_width).choose(batch);
            interpreter.backward(&weights, samples, 1.0 / batch.len() as f32, &mut gradient);
            adam.step(kernels, &mut weights, &gradient, learning_rate);
        }
    }
    interpreter.forward(&weights, Samples::new(&rows, row_width)).to_vec()
}

/// A pattern that repeats after `period` hours, and is judged by its last `count` repeats.
struct Season {
    period: usize,
    count: usize,
}

impl Season {
    /// Returns the mean of the latest values, up to `row`, that lie whole periods before the hour `horizon` after it.
    fn usual_value(&self, values: &[f32], row: usize, horizon: usize) -> f32 {
        let nearest = horizon.div_ceil(self.period).max(1);
        let earlier = |repeat: usize| values[(row + horizon).saturating_sub(repeat * self.period)];
        (nearest..nearest + self.count).map(earlier).sum::<f32>() / self.count as f32
    }
}

/// Makes a row for each hour: the network's inputs and then its targets. Targets after the training hours are 0.
fn inputs_and_targets(data: &Data, training_hours: usize, settings: &Settings) -> Vec<f32> {
    let horizons = &settings.forecast_hours;
    let weeks = settings.forecast_history_weeks;
    let seasons = [Season { period: 24, count: 7 }, Season { period: HOURS_PER_WEEK, count: weeks }];
    let seasons = if weeks > 0 { &seasons[..] } else { &[] };
    let series: [_; SERIES] = std::array::from_fn(|index| standardised_series(data, index, training_hours));
    let temperatures = standardised(data.hours.iter().map(|hour| hour.temperature).collect(), training_hours);
    let mut rows = Vec::new();
    for (row, &temperature) in temperatures.iter().enumerate() {
        for values in &series {
            rows.extend((0..LAGS).map(|lag| values[row.saturating_sub(lag)]));
        }
        rows.extend(data.calendar_features(row));
        rows.push(temperature);
        for season in seasons {
            for &horizon in [0].iter().chain(horizons) {
                rows.extend(series.iter().map(|values| season.usual_value(values, row, horizon) - values[row]));
            }
        }
        for &horizon in horizons {
            for values in &series {
                rows.push(if row + horizon < training_hours { values[row + horizon] - values[row] } else { 0.0 });
            }
        }
    }
    rows
}

fn standardised_series(data: &Data, index: usize, training_hours: usize) -> Vec<f32> {
    standardised(data.hours.iter().map(|hour| hour.series()[index]).collect(), training_hours)
}

/// Standardises all values by the mean and the variance of the training hours. A constant series becomes zeros.
fn standardised(values: Vec<f64>, training_hours: usize) -> Vec<f32> {
    let (mean, variance) = mean_and_variance(&values[..training_hours]);
    let factor = if variance > 1e-12 { 1.0 / variance.sqrt() } else { 0.0 };
    values.into_iter().map(|value| ((value - mean) * factor) as f32).collect()
}

fn mean_and_variance(values: &[f64]) -> (f64, f64) {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let variance = values.iter().map(|value| (value - mean) * (value - mean)).sum::<f64>() / values.len() as f64;
    (mean, variance)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRAINING_HOURS: usize = 26 * 168;
    const HORIZON: usize = 6;

    #[test]
    fn later_weeks_are_forecast_better_than_by_no_change_and_teach_nothing() {
        let mut data = Data::synthetic();
        let settings = Settings { forecast_hours: vec![HORIZON], ..Settings::default() };
        let predicted = forecasts(&data, TRAINING_HOURS, &settings);
        for (index, name) in [(0, "demand"), (1, "price"), (3, "PV")] {
            let values = standardised_series(&data, index, TRAINING_HOURS);
            let mut error = 0.0;
            let mut persistence_error = 0.0;
            for row in TRAINING_HOURS..values.len() - HORIZON {
                let change = values[row + HORIZON] - values[row];
                error += (change - predicted[SERIES * row + index]).powi(2);
                persistence_error += change.powi(2);
            }
            assert!(error < 0.6 * persistence_error, "{name}: {error} against {persistence_error}");
        }
        for hour in &mut data.hours[TRAINING_HOURS..] {
            hour.price += 50.0;
        }
        let with_other_prices = forecasts(&data, TRAINING_HOURS, &settings);
        assert_eq!(with_other_prices[..SERIES * TRAINING_HOURS], predicted[..SERIES * TRAINING_HOURS]);
    }
}
