//! The campus microgrid of Harrold, Cao and Fan (section 2): three stores, wind and PV, and neighbours to sell to.

mod data;
mod forecast;
mod grid;
mod market;
mod optimum;
#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use rollgrid_common::settings::FileName;
use rollgrid_common::spec::Files;
use rollgrid_common::{ActionSpace, Agent, Error, Metrics, Result, Spaces, Stream};
use rollgrid_series::{Format, Source};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Controller, Environment, Episode, Reading, Split, Step};
use data::{Data, Hour};
use grid::{Exchange, Meter, PRICES, STORES};
use market::{Lot, NEIGHBOURS};
use optimum::{WEEK, WINDOW};

/// The observation starts with the clock, the charges, the four series, the net demand and the day's mean price.
const CLOCK: usize = 4;
const PRESENT: usize = CLOCK + 9;
/// The stores, the aggregator and the neighbours.
const AGENTS: usize = 4 + NEIGHBOURS;
/// In MWh. The paper gives neither.
const MAX_OFFER: f32 = 1.5;
const MAX_BID: f32 = 0.3;
const REWARD_SCALE: f64 = 100.0;

/// Run a campus's lithium-ion battery, flow battery and supercapacitor, as one controller or as an agent for each.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Settings {
    /// A CSV or xlsx file with times, `demand_mw`, `wind_speed_ms`, `solar_wm2`, `price_gbp_mwh` and perhaps
    /// `temperature_c`. Default: a synthetic year.
    data: Option<FileName>,
    /// Where the demand comes from, if not from that column.
    demand: Option<Source>,
    /// Where the wind's speed at 10 m comes from.
    wind: Option<Source>,
    /// Where the irradiance comes from.
    solar: Option<Source>,
    /// Where the price comes from.
    price: Option<Source>,
    /// Where the temperature comes from, which only helps the forecasts.
    temperature: Option<Source>,
    /// How all of the files are written.
    format: Option<Format>,
    /// Whether an aggregator auctions energy to five neighbours, who learn to bid.
    trading: bool,
    /// Whether inverters and transformers lose energy.
    converter_losses: bool,
    /// How many hours ahead each forecast looks.
    #[schemars(length(max = 24), inner(range(min = 1, max = 48)))]
    forecast_hours: Vec<usize>,
    /// The first weeks, on which policies and forecasts are trained. Default: half of the data, up to 100.
    #[schemars(range(min = 2, max = 10_000))]
    training_weeks: Option<usize>,
    /// The weeks after them, played as one episode. Default: the rest, up to 100.
    #[schemars(range(min = 1, max = 10_000))]
    evaluation_weeks: Option<usize>,
    /// The weight in the reward of the paper's penalties for asking too much of a store, and for self-discharge.
    #[schemars(range(min = 0, max = 1000))]
    penalty_weight: f64,
    /// The share of the last day's mean price at which the reward credits what enters a store, and debits what leaves.
    /// It keeps a discount from arguing against storing, and changes no metric but the return.
    #[schemars(range(min = 0, max = 10))]
    stock_value: f64,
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
            training_weeks: None,
            evaluation_weeks: None,
            penalty_weight: 1.0,
            stock_value: 0.0,
        }
    }
}

pub struct Campus {
    settings: Settings,
    data: Data,
    /// The rows at which training and evaluation end.
    ends: (usize, usize),
    /// Trained at first use, so that checking a spec is quick.
    forecasts: OnceLock<Vec<f32>>,
}

#[derive(Serialize, Deserialize)]
pub struct State {
    row: usize,
    end: usize,
    charges: [f64; 3],
    /// What the aggregator announced for this hour.
    offer: Lot,
    /// The neighbours' in this hour.
    demands: [f64; NEIGHBOURS],
    /// Each agent's for the last hour.
    rewards: [f64; AGENTS],
    totals: Totals,
    random: Stream,
}

/// In GBP and MWh.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Totals {
    savings: f64,
    wear: f64,
    aggregator_savings: f64,
    neighbour_savings: f64,
    sold: f64,
    imported: f64,
    lost: f64,
}

impl Campus {
    fn hour(&self, state: &State) -> (usize, Hour) {
        let row = state.row.min(self.data.hours.len() - 1);
        (row, self.data.hours[row])
    }

    fn meter(&self, hour: Hour, storing: f64, sold: f64) -> Meter {
        Meter::new(hour, storing, sold, self.settings.converter_losses)
    }

    /// Eq. 4.
    fn draw_demands(&self, state: &mut State) {
        let demand = self.hour(state).1.demand.max(0.0);
        for own in state.demands.iter_mut().filter(|_| self.settings.trading) {
            *own = (0.05 * demand + 0.01 * state.random.normal()).clamp(0.01 * demand, 0.25 * demand);
        }
    }

    /// It stores what is over and covers what is lacking: first by the supercapacitor, and last by the flow battery.
    fn rule(&self, state: &State, action: &mut [f32]) {
        let mut over = -self.hour(state).1.net();
        for k in [2, 0, 1] {
            let power = STORES[k].exchange(state.charges[k], over.clamp(-1.0, 1.0)).power;
            (action[k], over) = (power as f32, over - power);
        }
    }

    fn optimum(&self) -> Controller<'_, State> {
        let mut plan = Vec::new().into_iter().take(0);
        Box::new(move |state, action| {
            if plan.len() == 0 {
                let hours = self.data.hours[state.row..state.end.min(state.row + WINDOW)].iter();
                let hours: Vec<_> = hours.map(|&hour| (self.meter(hour, 0.0, 0.0).imported, hour.price)).collect();
                plan = optimum::plan(&hours, state.charges).unwrap_or(vec![[0.0; 3]; WEEK]).into_iter().take(WEEK);
            }
            for ((store, action), (charge, target)) in
                STORES.iter().zip(action).zip(state.charges.iter().zip(plan.next().unwrap_or_default()))
            {
                let change = target - charge * store.kept;
                // The solver's dust would wake an inverter.
                *action = if change.abs() < 1e-4 { 0.0 } else { (change / store.gain(change)).clamp(-1.0, 1.0) as f32 };
            }
        })
    }
}

impl Environment for Campus {
    const ID: &'static str = "campus-microgrid";
    type Settings = Settings;
    type State = State;

    fn new(settings: Settings, files: &Files) -> Result<Self> {
        let data = Data::read(&settings, files)?;
        let weeks = data.hours.len() / WEEK;
        let training = settings.training_weeks.unwrap_or((weeks / 2).clamp(2, 100));
        let all = training + settings.evaluation_weeks.unwrap_or(weeks.saturating_sub(training).clamp(1, 100));
        if all > weeks {
            return Err(Error::setting(
                "env.data",
                format!("has {weeks} whole weeks, and training and evaluation take {all}"),
            )
            .help("give more data, or lower `env.training_weeks` or `env.evaluation_weeks`"));
        }
        Ok(Self { settings, data, ends: (training * WEEK, all * WEEK), forecasts: OnceLock::new() })
    }

    /// With trading, the standing offer follows the forecasts, and then each neighbour's demand, which only it sees.
    fn spaces(&self) -> Spaces {
        let (mut own, mut bounds) = (PRESENT + 4 * self.settings.forecast_hours.len(), vec![(-1.0, 1.0); 3]);
        let (neighbours, prices) =
            (if self.settings.trading { NEIGHBOURS } else { 0 }, (PRICES.0 as f32, PRICES.1 as f32));
        if self.settings.trading {
            own += 2;
            bounds.extend([(0.0, MAX_OFFER), prices].into_iter().chain([(0.0, MAX_BID), prices].repeat(NEIGHBOURS)));
        }
        let team = [0..1, 1..2, 2..3].into_iter().chain(self.settings.trading.then_some(3..5));
        let team = team.map(|action| Agent { observation: (0..own).collect(), action, is_rival: false });
        let rivals = (0..neighbours).map(|k| Agent {
            observation: (0..CLOCK).chain([own - 2, own - 1, own + k]).collect(),
            action: 5 + 2 * k..7 + 2 * k,
            is_rival: true,
        });
        Spaces::new(own + neighbours, ActionSpace::Continuous(bounds)).with_agents(team.chain(rivals).collect())
    }

    /// Training is a week from any hour and any charges. Validation is the last fifth of the training weeks.
    fn reset(&self, Episode { split, mut random, .. }: Episode) -> State {
        let (known, mut charges) = (self.ends.0, [0.0; 3]);
        let (row, end) = match split {
            Split::Training => {
                charges.fill_with(|| random.uniform(0.0, grid::CAPACITY));
                let row = random.index(known - WEEK);
                (row, row + WEEK)
            }
            Split::Validation => (known - WEEK * (known / WEEK).div_ceil(5), known),
            Split::Evaluation => self.ends,
        };
        let (offer, demands, rewards, totals) = Default::default();
        let mut state = State { row, end, charges, offer, demands, rewards, totals, random };
        self.draw_demands(&mut state);
        state
    }

    fn observe(&self, state: &State, observation: &mut [f32]) {
        let ((row, hour), horizons) = (self.hour(state), &self.settings.forecast_hours);
        let (width, forecasts) =
            (4 * horizons.len(), self.forecasts.get_or_init(|| forecast::forecasts(&self.data, self.ends.0, horizons)));
        let present = state
            .charges
            .into_iter()
            .chain(hour.values())
            .chain([hour.net(), self.data.day_price(row)])
            .map(|value| value as f32);
        let market = [state.offer.volume, state.offer.price].into_iter().chain(state.demands).map(|value| value as f32);
        let all =
            self.data.clock(row).into_iter().chain(present).chain(forecasts[row * width..][..width].iter().copied());
        observation.iter_mut().zip(all.chain(market)).for_each(|(to, value)| *to = value);
    }

    /// Eq. 10. Each of the campus's agents earns what the campus would lose if that agent alone were idle.
    fn step(&self, state: &mut State, action: &[f32]) -> Step {
        let (hour, lot) =
            (self.hour(state).1, |at: usize| Lot { volume: action[at].into(), price: action[at + 1].into() });
        let stores: [Exchange; 3] = std::array::from_fn(|k| STORES[k].exchange(state.charges[k], action[k].into()));
        let mut won = [Lot::default(); NEIGHBOURS];
        if self.settings.trading {
            won = market::auction(std::mem::replace(&mut state.offer, lot(3)), std::array::from_fn(|k| lot(5 + 2 * k)));
        }
        let (storing, sold) =
            (stores.iter().map(|it| it.power).sum::<f64>(), won.iter().map(|it| it.volume).sum::<f64>());
        let (meter, revenue) =
            (self.meter(hour, storing, sold), won.iter().map(|it| it.volume * it.price).sum::<f64>());
        let spared = |storing, sold| self.meter(hour, storing, sold).bill - meter.bill;
        let worth = self.settings.stock_value * self.data.day_price(state.row);
        let burdens: [f64; 3] = std::array::from_fn(|k| {
            let Exchange { wear, penalty, charge, .. } = stores[k];
            wear + self.settings.penalty_weight * penalty - worth * (charge - state.charges[k])
        });
        let (savings, trade) =
            (spared(0.0, 0.0) + revenue, if sold > 0.0 { spared(storing, 0.0) + revenue } else { 0.0 });
        state.rewards = std::array::from_fn(|agent| match agent {
            0..3 => spared(storing - stores[agent].power, sold) - burdens[agent],
            3 => trade,
            _ => market::neighbour_saving(state.demands[agent - 4], won[agent - 4]),
        });
        let totals = &mut state.totals;
        totals.savings += savings;
        totals.wear += stores.iter().map(|it| it.wear).sum::<f64>();
        totals.aggregator_savings += trade;
        totals.neighbour_savings += state.rewards[4..].iter().sum::<f64>();
        totals.sold += sold;
        totals.imported += meter.imported;
        totals.lost += meter.lost;
        (state.charges, state.row) = (stores.map(|it| it.charge), state.row + 1);
        self.draw_demands(state);
        Step {
            reward: (savings - burdens.iter().sum::<f64>()) / REWARD_SCALE,
            terminated: false,
            truncated: state.row == state.end,
        }
    }

    fn agent_rewards(&self, state: &State, rewards: &mut [f64]) {
        rewards.iter_mut().zip(state.rewards).for_each(|(to, reward)| *to = reward / REWARD_SCALE);
    }

    fn metrics(&self, state: &State) -> Metrics {
        let Totals { savings, wear, aggregator_savings, neighbour_savings, sold, imported, lost } = state.totals;
        let mut all = vec![
            ("savings", savings),
            ("adjusted_savings", savings - wear),
            ("net_import_mwh", imported),
            ("converter_loss_mwh", lost),
        ];
        all.extend((savings > 0.0).then(|| ("storage_loss", 100.0 * wear / savings)));
        if self.settings.trading {
            all.extend([
                ("aggregator_savings", aggregator_savings),
                ("neighbour_savings", neighbour_savings),
                ("sold_mwh", sold),
            ]);
        }
        all.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }

    fn readings(&self, state: &State) -> Vec<Reading> {
        let Hour { demand, price, wind, pv } = self.hour(state).1;
        let lines = [
            ("Power, MW", "demand", demand),
            ("Power, MW", "PV", pv),
            ("Power, MW", "wind", wind),
            ("Price of a MWh", "price", price),
        ];
        let lines = lines.map(|(panel, line, value)| Reading { panel, line: Some(line), value });
        let charges =
            STORES.iter().zip(state.charges).map(|(store, value)| Reading { panel: store.name, line: None, value });
        lines.into_iter().chain(charges).collect()
    }

    fn notes(&self) -> Vec<String> {
        self.data.notes.clone()
    }

    fn held_out_episodes(&self, _: Split) -> usize {
        1
    }

    fn baselines(&self) -> Vec<&'static str> {
        if self.settings.trading { vec!["rule"] } else { vec!["rule", "optimum"] }
    }

    /// The rule offers nothing for sale.
    fn baseline(&self, name: &str, _: &State) -> Option<Controller<'_, State>> {
        match name {
            "rule" => Some(Box::new(|state, action| self.rule(state, action))),
            _ => (name == "optimum").then(|| self.optimum()),
        }
    }
}
