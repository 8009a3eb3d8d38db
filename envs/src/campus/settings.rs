//! The `[env]` table of `campus-microgrid`.

use rollgrid_common::settings::FileName;
use rollgrid_series::{Format, Source};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Run a campus's lithium-ion battery, flow battery and supercapacitor, as one controller or as an agent for each.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Settings {
    /// A CSV or xlsx file with times, `demand_mw`, `wind_speed_ms`, `solar_wm2`, `price_gbp_mwh` and perhaps
    /// `temperature_c`. Default: a synthetic year.
    pub data: Option<FileName>,
    /// Where the demand comes from, if not from that column.
    pub demand: Option<Source>,
    /// Where the wind's speed at 10 m comes from.
    pub wind: Option<Source>,
    /// Where the irradiance comes from.
    pub solar: Option<Source>,
    /// Where the price comes from.
    pub price: Option<Source>,
    /// Where the temperature comes from, which only helps the forecasts.
    pub temperature: Option<Source>,
    /// How all of the files are written.
    pub format: Option<Format>,
    /// Whether an aggregator auctions energy to five neighbours, who learn to bid.
    pub trading: bool,
    /// Whether inverters and transformers lose energy.
    pub converter_losses: bool,
    /// How many hours ahead each forecast looks.
    #[schemars(length(max = 24), inner(range(min = 1, max = 48)))]
    pub forecast_hours: Vec<usize>,
    /// The forecasts go by the last day. Unless this is 0, they also go by each hour's mean over the last seven days, and
    /// by its mean on the same weekday of so many weeks.
    #[schemars(range(max = 52))]
    pub forecast_history_weeks: usize,
    /// The first weeks, on which policies and forecasts are trained and validated. Default: half of the data, up to 100.
    #[schemars(range(min = 2, max = 10_000))]
    pub training_weeks: Option<usize>,
    /// Whether the last fifth of those weeks, on which policies are validated, is kept out of training.
    pub hold_out: bool,
    /// Each training episode has its prices multiplied or divided by a random factor of up to this, which prepares a policy
    /// for years with other prices.
    #[schemars(range(min = 1, max = 10))]
    pub price_variation: f64,
    /// The weeks after the training weeks, played as one episode. Default: the rest, up to 100.
    #[schemars(range(min = 1, max = 10_000))]
    pub evaluation_weeks: Option<usize>,
    /// The weight in the reward of the paper's penalties for asking too much of a store, and for self-discharge.
    #[schemars(range(min = 0, max = 1000))]
    pub penalty_weight: f64,
    /// The share of the last day's mean price at which the reward credits what enters a store, and debits what leaves.
    /// It keeps a discount from arguing against storing, and changes no metric but the return.
    #[schemars(range(min = 0, max = 10))]
    pub stock_value: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            data: None,
            demand: None,
            wind: None,
            solar: None,
            price: None,
            temperature: None,
            format: None,
            trading: false,
            converter_losses: true,
            forecast_hours: vec![1, 3, 6, 12],
            forecast_history_weeks: 3,
            training_weeks: None,
            hold_out: true,
            price_variation: 1.0,
            evaluation_weeks: None,
            penalty_weight: 1.0,
            stock_value: 0.0,
        }
    }
}
