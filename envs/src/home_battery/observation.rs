//! What the policy sees: the battery, then the forecast of the net load, then those of the prices (section 3.4.2).

use super::settings::{Forecast, PriceView};
use super::{HomeBattery, State};

/// The observation starts with the state of charge, and the hours until full and until empty.
const BATTERY_FEATURES: usize = 3;
/// Relative prices are followed by so many numbers that tell their level.
const PRICE_LEVEL_FEATURES: usize = 2;
/// The settings allow no longer forecast than this.
pub const MAX_FORECAST_LENGTH: usize = 168;

impl HomeBattery {
    pub(super) fn observation_size(&self) -> usize {
        let export_features = if self.data.export_price.is_some() { self.forecast_length } else { 0 };
        let price_features = match self.settings.price_view {
            PriceView::Relative => self.forecast_length + PRICE_LEVEL_FEATURES + export_features,
            PriceView::Absolute => self.forecast_length + export_features,
            PriceView::Hidden => 0,
        };
        BATTERY_FEATURES + self.forecast_length + price_features
    }

    #[inline]
    pub(super) fn write_observation(&self, state: &State, observation: &mut [f32]) {
        let (battery_features, forecasts) = observation.split_at_mut(BATTERY_FEATURES);
        let (net_load, price_features) = forecasts.split_at_mut(self.forecast_length);
        battery_features.copy_from_slice(&self.battery_features(state.battery.soc));
        self.forecast_net_load(state, net_load);
        if self.settings.price_view == PriceView::Hidden {
            return;
        }
        let is_relative = self.settings.price_view == PriceView::Relative;
        let (prices, rest) = price_features.split_at_mut(self.forecast_length);
        let (price_level, export_prices) = rest.split_at_mut(if is_relative { PRICE_LEVEL_FEATURES } else { 0 });
        // Markets publish their prices a day ahead, so these need no guessing.
        self.data.price.forecast(Forecast::Exact, state.price_row(state.row), prices);
        if let Some(series) = &self.data.export_price {
            series.forecast(Forecast::Exact, state.price_row(state.row), export_prices);
        }
        if is_relative {
            price_level.copy_from_slice(&normalise_prices(prices, export_prices));
        }
    }

    /// The hours until full and until empty are those at the highest rate (section 4.2.2). They tell a policy the
    /// battery's size.
    fn battery_features(&self, soc: f64) -> [f32; BATTERY_FEATURES] {
        let full_charge_hours = self.battery.full_charge_hours();
        let hours_to_full = (self.battery.max_soc - soc) * full_charge_hours;
        let hours_to_empty = (soc - self.battery.min_soc) * full_charge_hours;
        [soc as f32, hours_to_full as f32, hours_to_empty as f32]
    }

    /// Writes the forecast of the load less the PV, in kW.
    pub(super) fn forecast_net_load(&self, state: &State, forecast: &mut [f32]) {
        let pv = &mut [0.0; MAX_FORECAST_LENGTH][..self.forecast_length];
        self.data.loads[state.load].series.forecast(self.settings.forecast, state.row, forecast);
        self.data.pv.forecast(self.settings.forecast, state.row, pv);
        if self.settings.forecast_error > 0.0 {
            // The error grows as that of a random walk does.
            let mut random = state.random.clone();
            for hour in 1..self.forecast_length {
                let deviation = self.settings.forecast_error * (hour as f64 / (self.forecast_length - 1) as f64).sqrt();
                forecast[hour] *= (1.0 + deviation * random.normal()).max(0.0) as f32;
                pv[hour] *= (1.0 + deviation * random.normal()).max(0.0) as f32;
            }
        }
        let load_to_kw = (state.load_scale / self.data.step_hours()) as f32;
        let pv_to_kw = (state.pv_scale / self.data.step_hours()) as f32;
        for (load, pv) in forecast.iter_mut().zip(pv) {
            *load = *load * load_to_kw - *pv * pv_to_kw;
        }
    }
}

/// Normalises a price forecast, so that days of like shape look alike at any level of prices.
///
/// The first price becomes its distance from the mean, and the others their distance from the first, all in units of
/// the mean absolute deviation. The features that it returns keep what this takes away. Export prices become shares of
/// the prices' size.
fn normalise_prices(prices: &mut [f32], export_prices: &mut [f32]) -> [f32; PRICE_LEVEL_FEATURES] {
    let mean = prices.iter().sum::<f32>() / prices.len() as f32;
    let deviation = prices.iter().map(|price| (price - mean).abs()).sum::<f32>() / prices.len() as f32;
    let magnitude = mean.abs() + deviation;
    // A flat tariff has no deviation but its rounding errors, which must not be magnified.
    let factor = 1.0 / (deviation + 0.01 * magnitude).max(1e-12);
    let first = prices[0];
    for price in prices.iter_mut() {
        *price = (*price - first) * factor;
    }
    prices[0] = (first - mean) * factor;
    let largest_export_price = export_prices.iter().fold(0.0, |largest, price| price.abs().max(largest));
    for price in export_prices {
        // The second bound keeps the shares modest when imports are nearly free.
        *price /= magnitude.max(0.2 * largest_export_price).max(1e-12);
    }
    [mean / magnitude.max(1e-12), magnitude]
}
