//! The `[env]` table of `home-battery`.

use rollgrid_common::settings::FileName;
use rollgrid_series::{Format, Source};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::control::Control;

/// Charge and discharge a home battery beside PV panels and a varying price, to cut the bill (Silva 2018).
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Settings {
    /// A CSV or xlsx file with times and the columns `pv`, `price` (per kWh), and one or more whose names start with
    /// `load`. Default: a synthetic year.
    pub data: Option<FileName>,
    /// Where the load comes from, if not from those columns.
    pub load: Option<Source>,
    /// In place of `load`: what the meter took from the grid. The load is then this plus the PV, less `grid_export`.
    pub grid_import: Option<Source>,
    /// With `grid_import`: what the meter sent to the grid.
    pub grid_export: Option<Source>,
    /// Where the PV's yield comes from.
    pub pv: Option<Source>,
    /// Where the price comes from.
    pub price: Option<Source>,
    /// How all of the files are written.
    pub format: Option<Format>,
    /// Whether to refuse series that cannot be a home's, and to warn of those that hardly can.
    pub check_data: bool,
    /// The time from one decision to the next. Default: the load's step.
    #[schemars(range(min = 1, max = 1440))]
    pub step_minutes: Option<u32>,
    /// Whether loads and PV are energy in each step (`kwh`) or mean power (`kw`), unless their file says.
    pub unit: Unit,
    /// `none` takes loads and PV as they are. `thesis` divides each by its maximum, then multiplies the load by one of
    /// `contracted_kva` and PV by 1, 2 or 3 kW.
    pub scaling: Scaling,
    /// The contracted powers that `scaling = "thesis"` draws from.
    #[schemars(length(min = 1, max = 100), inner(range(min = 0.001, max = 1e6)))]
    pub contracted_kva: Vec<f64>,
    /// Whether to keep some weeks and loads out of training, to score the policy on.
    pub hold_out: bool,
    /// Whether a training episode takes its prices from other days than its load and PV. A policy then cannot tell the
    /// day by its prices, and learn by heart what followed.
    pub mix_days: bool,
    /// The length of an episode.
    #[schemars(range(min = 1, max = 8784))]
    pub episode_hours: u32,
    /// How far the policy sees load, PV and price, the present step included.
    #[schemars(range(min = 1, max = 168))]
    pub forecast_hours: u32,
    /// What is known of the coming load and PV: their `exact` values, which no real controller has, or only what the
    /// `past` suggests, which is each hour's mean over the last seven days.
    pub forecast: Forecast,
    /// The relative standard deviation of the load and PV forecasts at their far end. The present step is exact.
    #[schemars(range(min = 0, max = 10))]
    pub forecast_error: f64,
    /// How the policy sees prices: `relative` to the forecast's own mean and spread, `absolute` as in the thesis, or
    /// `hidden`.
    pub price_view: PriceView,
    /// What a kWh sent to the grid earns, or where that comes from, with the keys of `[env.load]`.
    pub export_price: ExportPrice,

    /// What an action asks for: a share of the battery's `power`, or one of the `modes` that inverters have.
    pub control: Control,
    /// `circuit` models each cell's voltage and resistances; `linear` is a plain store of energy.
    pub battery: BatteryModel,
    /// The energy from 0% to 100% charge. Default: 12.93 (4,000 cells) for `circuit`, 24 for `linear`.
    #[schemars(range(min = 0.001, max = 1e6))]
    pub capacity_kwh: Option<f64>,
    /// What an action of ±1 asks for. Default: a charge of about six hours (2.38 kW) for `circuit`, twelve for `linear`.
    #[schemars(range(min = 0.001, max = 1e6))]
    pub power_kw: Option<f64>,
    /// The inverter's efficiency each way. Default: 0.93 for `circuit`, 1 for `linear`.
    #[schemars(range(min = 0.1, max = 1))]
    pub efficiency: Option<f64>,
    /// The lowest state of charge. Default: 0.1 for `circuit`, which needs at least 0.02, and 0 for `linear`.
    #[schemars(range(min = 0, max = 1))]
    pub min_soc: Option<f64>,
    /// The highest state of charge. Default: 0.9 for `circuit`, 1 for `linear`.
    #[schemars(range(min = 0, max = 1))]
    pub max_soc: Option<f64>,
    /// Whether the `circuit` battery has its resistances.
    pub resistive_losses: bool,
    /// What the battery's wear costs, for each kWh that it delivers.
    #[schemars(range(min = 0, max = 1e6))]
    pub wear_cost: f64,
    /// What buying the battery costs, whatever its size. With this or the next, there is a `payback_years`.
    #[schemars(range(min = 0, max = 1e12))]
    pub purchase_cost: f64,
    /// What each kWh of its capacity adds to that.
    #[schemars(range(min = 0, max = 1e9))]
    pub purchase_cost_per_kwh: f64,

    /// `saving` is the bill without a battery, less the bill with it and the wear. The other two are the thesis's.
    pub reward: Reward,
    /// Divides every reward.
    #[schemars(range(min = 1e-6, max = 1e6))]
    pub reward_scale: f64,
    /// For `self_consumption`: the weight of the energy exchanged with the grid.
    #[schemars(range(min = 0, max = 1e6))]
    pub sc_weight: f64,
    /// For `self_consumption` and `cost`: the weight of the bill.
    #[schemars(range(min = 0, max = 1e6))]
    pub cost_weight: f64,
    /// For `cost`: each exported kWh counts as a cost of 0.008 times this.
    #[schemars(range(min = 0, max = 1e6))]
    pub pv_weight: f64,
    /// For `self_consumption` and `cost`: the weight of each step but the last, which gives the whole episode's reward.
    #[schemars(range(min = 0, max = 1e6))]
    pub step_weight: f64,
    /// Whether the last step alone is rewarded, for the whole episode.
    pub only_final_reward: bool,
    /// For `self_consumption`: whether it counts kWh and money, or else shares of them.
    pub absolute_reward: bool,
}

impl Settings {
    /// Tells whether the user gave any data of their own.
    pub fn has_data(&self) -> bool {
        let sources = [&self.load, &self.grid_import, &self.grid_export, &self.pv, &self.price];
        self.data.is_some() || sources.iter().any(|source| source.is_some()) || self.export_source().is_some()
    }

    /// Gives the export price's source, if it is a series.
    pub fn export_source(&self) -> Option<&Source> {
        match &self.export_price {
            ExportPrice::Fixed(_) => None,
            ExportPrice::Series(source) => Some(source),
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            data: None,
            load: None,
            grid_import: None,
            grid_export: None,
            pv: None,
            price: None,
            format: None,
            check_data: true,
            step_minutes: None,
            unit: Unit::Kwh,
            scaling: Scaling::None,
            contracted_kva: vec![3.45, 4.6, 5.75, 6.9, 10.35],
            hold_out: true,
            mix_days: false,
            episode_hours: 168,
            forecast_hours: 24,
            forecast: Forecast::Exact,
            forecast_error: 0.0,
            price_view: PriceView::Relative,
            export_price: ExportPrice::Fixed(0.0),
            control: Control::Power,
            battery: BatteryModel::Circuit,
            capacity_kwh: None,
            power_kw: None,
            efficiency: None,
            min_soc: None,
            max_soc: None,
            resistive_losses: true,
            wear_cost: 0.0,
            purchase_cost: 0.0,
            purchase_cost_per_kwh: 0.0,
            reward: Reward::Saving,
            reward_scale: 1.0,
            sc_weight: 1.0,
            cost_weight: 1.0,
            pv_weight: 0.0,
            step_weight: 0.3,
            only_final_reward: false,
            absolute_reward: true,
        }
    }
}

/// The price of exports, for all times or as a series.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum ExportPrice {
    Fixed(#[schemars(range(min = -1e6, max = 1e6))] f64),
    Series(Box<Source>),
}

/// Says what the forecasts of load and PV are made from.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Forecast {
    Exact,
    Past,
}

/// Says whether loads and PV are energies or powers.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    Kwh,
    Kw,
}

/// Says whether loads and PV are rescaled.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scaling {
    None,
    Thesis,
}

/// Chooses the model of the battery.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum BatteryModel {
    Circuit,
    Linear,
}

/// Chooses the reward function.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reward {
    Saving,
    SelfConsumption,
    Cost,
}

/// Says how the observation shows prices.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PriceView {
    Relative,
    Absolute,
    Hidden,
}
