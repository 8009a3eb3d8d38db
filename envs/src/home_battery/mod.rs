//! A home with PV panels and a battery, buying at a varying price (Silva 2018, chapters 3 and 4).

mod baselines;
mod battery;
mod control;
mod data;
mod flows;
mod holdout;
mod observation;
mod planner;
mod reward;
mod saving;
mod scenario;
mod series;
mod settings;
mod synthetic;

use rollgrid_common::spec::Files;
use rollgrid_common::{ActionSpace, Metrics, Result, Spaces, Stream};
use rollgrid_series::Table;
use serde::{Deserialize, Serialize};

use crate::{Aggregation, Controller, Environment, Episode, Reading, Split, Step};
use battery::{Battery, BatteryState};
use data::Data;
use flows::{Conditions, EnergyFlows};
use holdout::Holdout;
use planner::Planner;
use scenario::{Scenario, Scenarios};
use series::{Series, rows_per_hour};
use settings::{ExportPrice, Forecast, Scaling, Settings, Unit};

const POWER_PANEL: &str = "Power, kW";
const PRICE_PANEL: &str = "Price of a kWh";

/// The environment, with its data.
pub struct HomeBattery {
    settings: Settings,
    data: Data,
    battery: Battery,
    /// Its steps are the hours of a forecast.
    mpc_planner: Planner,
    holdout: Holdout,
    /// An episode has so many steps, each a row of the data.
    episode_length: usize,
    /// The forecast of one series has so many numbers.
    forecast_length: usize,
}

/// One home at the start of a step.
#[derive(Serialize, Deserialize)]
pub struct State {
    /// This is the home's index among the data's loads.
    load: usize,
    /// This factor turns the load series into kWh a step.
    load_scale: f64,
    /// This factor does the same for the PV series.
    pv_scale: f64,
    row: usize,
    /// The episode ends before this row.
    end_row: usize,
    /// The prices come from so many rows later.
    #[serde(default)]
    price_shift: isize,
    battery: BatteryState,
    /// The episode started with this state of charge. Format 1 did not record it.
    #[serde(default)]
    first_soc: Option<f64>,
    /// These are summed over the episode so far.
    flows: EnergyFlows,
    soc_statistics: SocStatistics,
    /// This decides the errors of the present forecast.
    random: Stream,
}

impl State {
    /// Returns the row that has the prices of `row`.
    fn price_row(&self, row: usize) -> usize {
        row.saturating_add_signed(self.price_shift)
    }
}

/// Summarises the state of charge after each step so far.
#[derive(Serialize, Deserialize)]
struct SocStatistics {
    min: f64,
    sum: f64,
    max: f64,
}

impl SocStatistics {
    const EMPTY: Self = Self { min: 1.0, sum: 0.0, max: 0.0 };

    fn record(&mut self, soc: f64) {
        self.min = self.min.min(soc);
        self.sum += soc;
        self.max = self.max.max(soc);
    }
}

impl HomeBattery {
    fn scenarios(&self) -> Scenarios<'_> {
        Scenarios {
            settings: &self.settings,
            data: &self.data,
            battery: &self.battery,
            episode_length: self.episode_length,
        }
    }

    fn initial_state(&self, scenario: Scenario, random: Stream) -> State {
        State {
            load: scenario.load,
            load_scale: self.kwh_scale(&self.data.loads[scenario.load].series, scenario.contracted_kva),
            pv_scale: self.kwh_scale(&self.data.pv, scenario.pv_kwp),
            row: scenario.start_row,
            end_row: scenario.start_row + self.episode_length,
            price_shift: scenario.price_shift,
            battery: BatteryState::at_rest(scenario.soc),
            first_soc: Some(scenario.soc),
            flows: EnergyFlows::default(),
            soc_statistics: SocStatistics::EMPTY,
            random,
        }
    }

    /// Returns the factor that turns a series into kWh a step, and makes it peak at `peak_kw` if that is given.
    fn kwh_scale(&self, series: &Series, peak_kw: Option<f64>) -> f64 {
        match peak_kw {
            Some(peak_kw) => series.scale_to(peak_kw) * self.data.step_hours(),
            None if self.settings.unit == Unit::Kw => self.data.step_hours(),
            None => 1.0,
        }
    }

    /// Returns what the step at `row` brings for the home of `state`.
    fn conditions(&self, state: &State, row: usize) -> Conditions {
        let export_price = match (&self.settings.export_price, &self.data.export_price) {
            (ExportPrice::Fixed(price), _) => *price,
            (_, series) => series.as_ref().map_or(0.0, |series| series.values[state.price_row(row)]),
        };
        Conditions {
            load: self.data.loads[state.load].series.values[row] * state.load_scale,
            pv: self.data.pv.values[row] * state.pv_scale,
            price: self.data.price.values[state.price_row(row)],
            export_price,
            wear_cost: self.settings.wear_cost,
        }
    }

    /// Returns the share of the battery's power that would meet the present net load, or the nearest one.
    fn net_load_power(&self, state: &State) -> f64 {
        self.battery.power_for(self.conditions(state, state.row).net_load())
    }

    fn forecast_note(&self) -> String {
        let hours = self.settings.forecast_hours;
        let known = match self.settings.forecast {
            Forecast::Past => "by their means over the last seven days",
            Forecast::Exact if self.settings.forecast_error > 0.0 => "from their true values with noise",
            Forecast::Exact => {
                "exactly, which flatters them; `env.forecast = \"past\"` is what a real controller can do"
            }
        };
        format!("the policy and `mpc` forecast {hours} hours of load and PV {known}")
    }
}

impl Environment for HomeBattery {
    const ID: &'static str = "home-battery";
    type Settings = Settings;
    type State = State;

    fn new(settings: Settings, files: &Files) -> Result<Self> {
        let data = Data::read(&settings, files)?.unwrap_or_else(synthetic::year);
        let episode_length = data.rows_in(settings.episode_hours);
        let lookahead = data.rows_in(settings.forecast_hours);
        let hourly_battery = Battery::new(&settings, data.step_hours() * rows_per_hour(data.step_seconds) as f64)?;
        Ok(Self {
            battery: Battery::new(&settings, data.step_hours())?,
            mpc_planner: Planner::new(&hourly_battery, baselines::MPC_RESOLUTION),
            holdout: Holdout::new(&data, settings.hold_out, episode_length, lookahead)?,
            forecast_length: lookahead.min(settings.forecast_hours as usize),
            episode_length,
            data,
            settings,
        })
    }

    fn spaces(&self) -> Spaces {
        Spaces::new(self.observation_size(), ActionSpace::Continuous(vec![(-1.0, 1.0)]))
    }

    fn reset(&self, mut episode: Episode) -> State {
        let subset = self.holdout.subset(episode.split);
        let scenario = if episode.split == Split::Training {
            self.scenarios().draw(subset, &mut episode.random)
        } else {
            self.scenarios().held_out(subset, episode.index as usize)
        };
        self.initial_state(scenario, episode.random)
    }

    fn observe(&self, state: &State, observation: &mut [f32]) {
        self.write_observation(state, observation);
    }

    fn step(&self, state: &mut State, action: &[f32]) -> Step {
        let conditions = self.conditions(state, state.row);
        let power = self.settings.control.power(action[0].into(), self.battery.power_for(conditions.net_load()));
        let dispatch = self.battery.equivalent_circuit(state.battery).dispatch(power);
        let flows = EnergyFlows::of_step(conditions, dispatch.discharged_kwh);
        state.flows.add(&flows);
        state.battery = dispatch.next;
        state.soc_statistics.record(dispatch.next.soc);
        state.row += 1;
        if self.settings.forecast_error > 0.0 {
            state.random = state.random.split();
        }
        let truncated = state.row == state.end_row;
        let reward = if truncated {
            reward::final_reward(&self.settings, &flows, &state.flows)
        } else {
            reward::step_reward(&self.settings, &flows)
        };
        Step { reward, terminated: false, truncated }
    }

    fn metrics(&self, state: &State) -> Metrics {
        let mut metrics = state.flows.metrics();
        metrics.insert("soc_min".to_owned(), state.soc_statistics.min);
        metrics.insert("soc_mean".to_owned(), state.soc_statistics.sum / self.episode_length as f64);
        metrics.insert("soc_max".to_owned(), state.soc_statistics.max);
        self.add_saving(state, &mut metrics);
        metrics
    }

    fn aggregation(&self, metric: &str) -> Aggregation {
        saving::aggregation(metric)
    }

    fn summarise(&self, metrics: &mut Metrics) {
        self.add_yearly_saving(metrics);
    }

    fn merit(&self) -> &'static str {
        saving::SAVING
    }

    /// It shows the series as they were read, before any rescaling. Of several loads, it shows the mean.
    fn average_day(&self) -> Vec<Vec<Reading>> {
        let Data { calendar, loads, pv, price, export_price, .. } = &self.data;
        let day_of = |series: &Series| calendar.average_day(series.values.iter().copied());
        let mean_load = |row| loads.iter().map(|load| load.series.values[row]).sum::<f64>() / loads.len() as f64;
        let to_kw = self.kwh_scale(pv, None) / self.data.step_hours();
        let mut lines = vec![
            (
                POWER_PANEL,
                "load",
                calendar.average_day((0..self.data.rows()).map(mean_load)).map(|value| value * to_kw),
            ),
            (POWER_PANEL, "PV", day_of(pv).map(|value| value * to_kw)),
            (PRICE_PANEL, "price", day_of(price)),
        ];
        lines.extend(export_price.as_ref().map(|series| (PRICE_PANEL, "export price", day_of(series))));
        let readings = |hour: usize| {
            lines.iter().map(move |&(panel, line, day)| Reading { panel, line: Some(line), value: day[hour] })
        };
        (0..24).map(|hour| readings(hour).collect()).collect()
    }

    fn readings(&self, state: &State) -> Vec<Reading> {
        let Conditions { load, pv, price, .. } = self.conditions(state, state.row);
        let step_hours = self.data.step_hours();
        vec![
            Reading { panel: POWER_PANEL, line: Some("load"), value: load / step_hours },
            Reading { panel: POWER_PANEL, line: Some("PV"), value: pv / step_hours },
            Reading { panel: PRICE_PANEL, line: Some("price"), value: price },
            Reading { panel: "State of charge", line: None, value: state.battery.soc },
        ]
    }

    fn notes(&self) -> Vec<String> {
        let mut notes = self.data.notes.clone();
        if self.settings.has_data() && self.settings.scaling == Scaling::Thesis {
            notes.push(
                "loads and PV are rescaled as in the thesis; `env.scaling = \"none\"` keeps their values".to_owned(),
            );
        }
        if !self.settings.hold_out {
            notes.push("nothing is held out, so the policy is scored on data that it trained on".to_owned());
        }
        notes.push(self.forecast_note());
        notes.extend(self.seasons_note());
        notes
    }

    fn warnings(&self) -> Vec<String> {
        self.data.warnings.clone()
    }

    fn held_out_episodes(&self, split: Split) -> usize {
        let subset = self.holdout.subset(split);
        subset.loads.len() * subset.start_rows.len()
    }

    fn read_episodes(&self, file: &[u8]) -> Result<Vec<State>> {
        let table = Table::parse(file)?;
        let mut states = Vec::new();
        for (index, row) in table.rows().enumerate() {
            let scenario = self.scenarios().read(&table, row, index)?;
            let random = Episode::held_out(Split::Evaluation, index as u64).random;
            states.push(self.initial_state(scenario, random));
        }
        Ok(states)
    }

    fn baselines(&self) -> Vec<&'static str> {
        baselines::NAMES.to_vec()
    }

    fn baseline(&self, name: &str, start: &State) -> Option<Controller<'_, State>> {
        self.controller(name, start)
    }
}
