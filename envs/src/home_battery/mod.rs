//! A home with PV panels and a battery, buying at a varying price (Silva 2018, chapters 3 and 4).

mod battery;
mod data;
mod holdout;
mod ledger;
mod optimum;
mod settings;
mod synthetic;

use rollgrid_common::spec::Files;
use rollgrid_common::{ActionSpace, Metrics, Result, Spaces, Stream, text};
use rollgrid_series::{Row, Table};
use serde::{Deserialize, Serialize};

use crate::{Controller, Environment, Episode, Reading, Split, Step};
use battery::{Battery, Charge};
use data::Data;
use holdout::Holdout;
use ledger::Ledger;
use optimum::{Outlook, Plan};
use settings::{PriceView, Scaling, Settings, Unit};

/// The state of charge, and the hours until full and until empty.
const BATTERY_FEATURES: usize = 3;
const MAX_FORECAST: usize = 168;

pub struct HomeBattery {
    settings: Settings,
    data: Data,
    battery: Battery,
    holdout: Holdout,
    /// Rows in an episode.
    length: usize,
    /// Numbers in a forecast.
    forecast: usize,
}

#[derive(Serialize, Deserialize)]
pub struct State {
    load: usize,
    /// These turn the load and PV series into kWh a step.
    load_scale: f64,
    pv_scale: f64,
    row: usize,
    end: usize,
    charge: Charge,
    ledger: Ledger,
    /// The lowest state of charge after any step, their sum, and the highest.
    socs: [f64; 3],
    /// Decides the errors of the present forecast.
    random: Stream,
}

impl HomeBattery {
    /// `peaks` are the highest load and PV, in kW, where they are to be scaled.
    fn start(&self, load: usize, peaks: [Option<f64>; 2], row: usize, soc: f64, random: Stream) -> State {
        let hours = self.data.step_hours();
        let unscaled = if self.settings.unit == Unit::Kw { hours } else { 1.0 };
        State {
            load,
            load_scale: peaks[0].map_or(unscaled, |peak| self.data.loads[load].1.scale_to(peak) * hours),
            pv_scale: peaks[1].map_or(unscaled, |peak| self.data.pv.scale_to(peak) * hours),
            row,
            end: row + self.length,
            charge: Charge::at_rest(soc),
            ledger: Ledger::default(),
            socs: [1.0, 0.0, 0.0],
            random,
        }
    }

    /// How many contracted powers there are to choose from.
    fn contracts(&self) -> usize {
        if self.settings.scaling == Scaling::Thesis { self.settings.contracted_kva.len() } else { 1 }
    }

    fn contract(&self, index: usize) -> Option<f64> {
        (self.settings.scaling == Scaling::Thesis).then(|| self.settings.contracted_kva[index % self.contracts()])
    }

    fn half_full(&self) -> f64 {
        0.5 * (self.battery.min_soc + self.battery.max_soc)
    }

    /// Load and PV at `row`, in kWh.
    fn energies(&self, state: &State, row: usize) -> (f64, f64) {
        (self.data.loads[state.load].1.values[row] * state.load_scale, self.data.pv.values[row] * state.pv_scale)
    }

    fn outlook(&self, state: &State, row: usize) -> Outlook {
        let (load, pv) = self.energies(state, row);
        Outlook { net: load - pv, price: self.data.price.values[row] }
    }

    fn read_episode(&self, table: &Table, row: Row<'_>, index: usize) -> Result<State> {
        let within = |name: &str, low: f64, high: f64| {
            let Some(column) = table.find(name)? else { return Ok(None) };
            Some(row.number(column)?).filter(|value| (low..=high).contains(value)).map(Some).ok_or_else(|| {
                row.error(column, "is out of range")
                    .help(format!("with this run's data and battery, use {low} to {high}"))
            })
        };
        let names = || self.data.loads.iter().map(|(name, _)| name.as_str());
        let load = match table.column("load") {
            Err(_) if self.data.loads.len() == 1 => 0,
            column => {
                let (column, name) = column.map(|column| (column, row.text(column).to_lowercase()))?;
                let unknown =
                    || row.error(column, "is not a load of this run's data").help(text::suggest(&name, names()));
                names().position(|known| known == name).ok_or_else(unknown)?
            }
        };
        let start_column = table.column("start_row")?;
        let start =
            within("start_row", 0.0, (self.data.rows() - self.length) as f64)?.filter(|start| start.fract() == 0.0);
        let start =
            start.ok_or_else(|| row.error(start_column, "is not a whole number").help("count data rows from 0"))?;
        let contract = within("contracted_kva", 0.0, 1e6)?.or(self.contract(index));
        let peaks = [contract, within("pv_kwp", 0.0, 1e6)?.or(contract.map(pv_kwp))];
        let soc = within("soc", self.battery.min_soc, self.battery.max_soc)?.unwrap_or(self.half_full());
        Ok(self.start(load, peaks, start as usize, soc, Episode::held_out(Split::Evaluation, index as u64).random))
    }
}

/// The PV that goes with a contracted power (section 3.4.4).
fn pv_kwp(contracted_kva: f64) -> f64 {
    match contracted_kva {
        ..5.75 => 1.0,
        ..=6.9 => 2.0,
        _ => 3.0,
    }
}

/// Restates a price forecast, which two free places follow, so that days of like shape look alike at any price level.
/// Over their mean distance from their mean, the first price becomes its distance from that mean and the others their
/// distance from the first. The free places get the mean's share of mean plus distance, and that sum.
fn relate(prices: &mut [f32]) {
    let (prices, level) = prices.split_at_mut(prices.len() - 2);
    let mean = prices.iter().sum::<f32>() / prices.len() as f32;
    let spread = prices.iter().map(|price| (price - mean).abs()).sum::<f32>() / prices.len() as f32;
    let size = mean.abs() + spread;
    // A flat tariff has no spread but its rounding errors.
    let (first, factor) = (prices[0], 1.0 / (spread + 0.01 * size).max(1e-12));
    prices.iter_mut().for_each(|price| *price = (*price - first) * factor);
    prices[0] = (first - mean) * factor;
    level.copy_from_slice(&[mean / size.max(1e-12), size]);
}

impl Environment for HomeBattery {
    const ID: &'static str = "home-battery";
    type Settings = Settings;
    type State = State;

    fn new(settings: Settings, files: &Files) -> Result<Self> {
        let data = Data::read(&settings, files)?.unwrap_or_else(synthetic::year);
        let (length, lookahead) = (data.rows_in(settings.episode_hours), data.rows_in(settings.forecast_hours));
        Ok(Self {
            battery: Battery::new(&settings, data.step_hours())?,
            holdout: Holdout::new(&data, settings.hold_out, length, lookahead)?,
            forecast: lookahead.min(settings.forecast_hours as usize),
            length,
            data,
            settings,
        })
    }

    fn spaces(&self) -> Spaces {
        let prices = match self.settings.price_view {
            PriceView::Relative => self.forecast + 2,
            PriceView::Absolute => self.forecast,
            PriceView::Hidden => 0,
        };
        Spaces::new(BATTERY_FEATURES + self.forecast + prices, ActionSpace::Continuous(vec![(-1.0, 1.0)]))
    }

    fn reset(&self, mut episode: Episode) -> State {
        let part = self.holdout.part(episode.split);
        let (load, start, contract, soc) = if episode.split == Split::Training {
            let random = &mut episode.random;
            let soc = random.uniform(self.battery.min_soc, self.battery.max_soc);
            (random.index(part.loads.len()), random.index(part.starts.len()), random.index(self.contracts()), soc)
        } else {
            // Every load meets every start. The contracts take turns, and move on with each repeat of the set.
            let (round, start) =
                (episode.index as usize / part.starts.len(), episode.index as usize % part.starts.len());
            let (repeat, load) = (round / part.loads.len(), round % part.loads.len());
            (load, start, repeat + load + start, self.half_full())
        };
        let contract = self.contract(contract);
        self.start(part.loads.start + load, [contract, contract.map(pv_kwp)], part.starts[start], soc, episode.random)
    }

    /// The battery, then load less PV in kW for each hour of the forecast, then the prices (section 3.4.2).
    fn observe(&self, state: &State, observation: &mut [f32]) {
        let (battery, forecasts) = observation.split_at_mut(BATTERY_FEATURES);
        let (to_full, to_empty) = self.battery.hours_left(state.charge.soc);
        battery.copy_from_slice(&[state.charge.soc as f32, to_full as f32, to_empty as f32]);
        let (net, prices) = forecasts.split_at_mut(self.forecast);
        let pv = &mut [0.0; MAX_FORECAST][..self.forecast];
        self.data.loads[state.load].1.forecast(state.row, net);
        self.data.pv.forecast(state.row, pv);
        if self.settings.forecast_error > 0.0 {
            // The error grows as that of a random walk does.
            let mut random = state.random.clone();
            for hour in 1..self.forecast {
                let deviation = self.settings.forecast_error * (hour as f64 / (self.forecast - 1) as f64).sqrt();
                net[hour] *= (1.0 + deviation * random.normal()).max(0.0) as f32;
                pv[hour] *= (1.0 + deviation * random.normal()).max(0.0) as f32;
            }
        }
        let [load_scale, pv_scale] =
            [state.load_scale, state.pv_scale].map(|scale| (scale / self.data.step_hours()) as f32);
        net.iter_mut().zip(pv).for_each(|(net, pv)| *net = *net * load_scale - *pv * pv_scale);
        if self.settings.price_view != PriceView::Hidden {
            self.data.price.forecast(state.row, &mut prices[..self.forecast]);
        }
        if self.settings.price_view == PriceView::Relative {
            relate(prices);
        }
    }

    fn step(&self, state: &mut State, action: &[f32]) -> Step {
        let (discharged, charge) = self.battery.ready(state.charge).exchange(action[0].into());
        let (load, pv) = self.energies(state, state.row);
        let step = Ledger::step(load, pv, discharged, self.data.price.values[state.row], self.settings.export_price);
        state.ledger.add(&step);
        state.charge = charge;
        state.socs = [state.socs[0].min(charge.soc), state.socs[1] + charge.soc, state.socs[2].max(charge.soc)];
        state.row += 1;
        if self.settings.forecast_error > 0.0 {
            state.random = state.random.split();
        }
        let truncated = state.row == state.end;
        let reward = ledger::reward(&self.settings, &step, truncated.then_some(&state.ledger));
        Step { reward, terminated: false, truncated }
    }

    fn metrics(&self, state: &State) -> Metrics {
        let mut metrics = state.ledger.metrics();
        let socs =
            [("soc_min", state.socs[0]), ("soc_mean", state.socs[1] / self.length as f64), ("soc_max", state.socs[2])];
        metrics.extend(socs.map(|(name, value)| (name.to_owned(), value)));
        metrics
    }

    fn readings(&self, state: &State) -> Vec<Reading> {
        let ((load, pv), hours) = (self.energies(state, state.row), self.data.step_hours());
        vec![
            Reading { panel: "Power, kW", line: Some("load"), value: load / hours },
            Reading { panel: "Power, kW", line: Some("PV"), value: pv / hours },
            Reading { panel: "Price of a kWh", line: Some("price"), value: self.data.price.values[state.row] },
            Reading { panel: "State of charge", line: None, value: state.charge.soc },
        ]
    }

    fn notes(&self) -> Vec<String> {
        let (settings, mut notes) = (&self.settings, self.data.notes.clone());
        if settings.has_data() && settings.scaling == Scaling::Thesis {
            notes.push(
                "loads and PV are rescaled as in the thesis; `env.scaling = \"none\"` keeps their values".to_owned(),
            );
        }
        if !settings.hold_out {
            notes.push("nothing is held out, so the policy is scored on data that it trained on".to_owned());
        }
        notes
    }

    fn held_out_episodes(&self, split: Split) -> usize {
        let part = self.holdout.part(split);
        part.loads.len() * part.starts.len()
    }

    fn read_episodes(&self, file: &[u8]) -> Result<Vec<State>> {
        let table = Table::parse(file)?;
        table.rows().enumerate().map(|(index, row)| self.read_episode(&table, row, index)).collect()
    }

    fn baselines(&self) -> Vec<&'static str> {
        vec!["no_battery", "rule", "optimum"]
    }

    fn baseline(&self, name: &str, start: &State) -> Option<Controller<'_, State>> {
        Some(match name {
            "no_battery" => Box::new(|_, action| action[0] = 0.0),
            // The thesis's empiric agent: store what is over, and cover what is lacking.
            "rule" => {
                Box::new(|state, action| action[0] = self.battery.action_for(self.outlook(state, state.row).net) as f32)
            }
            "optimum" => {
                let first = start.row;
                let outlooks = (first..start.end).map(|row| self.outlook(start, row)).collect();
                let plan = Plan::new(&self.battery, self.settings.export_price, outlooks);
                Box::new(move |state, action| action[0] = plan.action(state.row - first, state.charge) as f32)
            }
            _ => return None,
        })
    }
}
