//! The campus microgrid of Harrold, Cao and Fan (section 2): three stores, wind and PV, and neighbours to sell to.

mod agents;
mod data;
mod forecast;
mod grid;
mod market;
mod planner;
mod settings;
mod stores;
mod tariff;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::OnceLock;

use rollgrid_common::spec::Files;
use rollgrid_common::{Error, Metrics, Result, Spaces, Stream};
use serde::{Deserialize, Serialize};

use crate::{Controller, Environment, Episode, OPTIMUM, Reading, Split, Step};
use data::{Data, HOURS_PER_WEEK, Hour, PRICE, SERIES};
use forecast::Forecasts;
use grid::{Flows, Meter};
use market::{Lot, NEIGHBOURS};
use planner::OptimalController;
use settings::Settings;
use stores::{CAPACITY, Charges, Dispatch, FLOW_BATTERY, LITHIUM_ION, STORE_COUNT, STORES, SUPERCAPACITOR};
use tariff::{MAX_PRICE, MIN_PRICE};

/// A reward of 1 is so many GBP.
const REWARD_SCALE: f64 = 100.0;

/// The environment, with its data.
pub struct Campus {
    settings: Settings,
    data: Data,
    /// The data starts with so many rows for training.
    training_hours: usize,
    /// These rows follow them. Without `hold_out`, they are the last of them instead.
    validation_rows: Range<usize>,
    evaluation_rows: Range<usize>,
    /// The forecaster is trained at first use, so that checking a spec is quick.
    forecasts: OnceLock<Forecasts>,
}

/// The campus at the start of an hour.
#[derive(Serialize, Deserialize)]
pub struct State {
    row: usize,
    /// The episode ends before this row.
    end_row: usize,
    /// The episode's prices are so many times the data's, if they are not the same.
    #[serde(default)]
    price_factor: Option<f64>,
    charges: Charges,
    /// The aggregator announced this for the present hour.
    offer: Lot,
    neighbour_demands: [f64; NEIGHBOURS],
    last_rewards: AgentRewards,
    totals: Totals,
    random: Stream,
}

impl State {
    /// Gives an hour of the data at this episode's level of prices.
    fn priced(&self, hour: Hour) -> Hour {
        self.price_factor
            .map_or(hour, |factor| Hour { price: (factor * hour.price).clamp(MIN_PRICE, MAX_PRICE), ..hour })
    }
}

/// What each agent earned in one hour, in GBP.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct AgentRewards {
    stores: [f64; STORE_COUNT],
    aggregator: f64,
    neighbours: [f64; NEIGHBOURS],
}

/// The sums over the episode so far, in GBP and MWh.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Totals {
    savings: f64,
    wear_cost: f64,
    aggregator_savings: f64,
    neighbour_savings: f64,
    sold: f64,
    imported: f64,
    converter_loss: f64,
}

impl Campus {
    /// Returns the present row or, once the data has run out, the last one.
    fn row(&self, state: &State) -> usize {
        state.row.min(self.data.hours.len() - 1)
    }

    fn hour(&self, state: &State) -> Hour {
        state.priced(self.data.hours[self.row(state)])
    }

    fn daily_mean_price(&self, state: &State) -> f64 {
        self.data.daily_mean_price(self.row(state)) * state.price_factor.unwrap_or(1.0)
    }

    fn meter(&self, hour: Hour, flows: Flows) -> Meter {
        Meter::new(hour, flows, self.settings.converter_losses)
    }

    fn forecasts(&self) -> &Forecasts {
        self.forecasts.get_or_init(|| Forecasts::new(&self.data, self.training_hours, &self.settings))
    }

    /// Draws the neighbours' demands for the present hour, by eq. 4.
    fn draw_neighbour_demands(&self, state: &mut State) {
        if !self.settings.trading {
            return;
        }
        let campus_demand = self.hour(state).demand.max(0.0);
        for demand in &mut state.neighbour_demands {
            let drawn = 0.05 * campus_demand + 0.01 * state.random.normal();
            *demand = drawn.clamp(0.01 * campus_demand, 0.25 * campus_demand);
        }
    }

    /// Auctions the standing offer, and replaces it with the action's. It returns what each neighbour won.
    fn trade(&self, state: &mut State, action: &[f32]) -> [Lot; NEIGHBOURS] {
        if !self.settings.trading {
            return [Lot::default(); NEIGHBOURS];
        }
        let won = market::auction(state.offer, agents::bids(action));
        state.offer = agents::offer(action);
        won
    }

    /// Returns what the reward charges each store for: its wear and its penalties, less the value of what it stored.
    fn store_costs(&self, state: &State, dispatches: &[Dispatch; STORE_COUNT]) -> [f64; STORE_COUNT] {
        let value_per_mwh = self.settings.stock_value * self.daily_mean_price(state);
        std::array::from_fn(|store| {
            let Dispatch { wear_cost, penalty, next_charge, .. } = dispatches[store];
            wear_cost + self.settings.penalty_weight * penalty - value_per_mwh * (next_charge - state.charges[store])
        })
    }

    /// The rule stores a surplus and covers a deficit, first by the supercapacitor and last by the flow battery. It
    /// offers nothing for sale.
    fn rule(&self, state: &State, action: &mut [f32]) {
        let mut surplus = -self.hour(state).net_demand();
        for store in [SUPERCAPACITOR, LITHIUM_ION, FLOW_BATTERY] {
            let power = STORES[store].dispatch(state.charges[store], surplus.clamp(-1.0, 1.0)).power;
            action[store] = power as f32;
            surplus -= power;
        }
    }
}

impl Environment for Campus {
    const ID: &'static str = "campus-microgrid";
    type Settings = Settings;
    type State = State;

    fn new(settings: Settings, files: &Files) -> Result<Self> {
        let data = Data::read(&settings, files)?;
        let weeks = data.hours.len() / HOURS_PER_WEEK;
        let training_weeks = settings.training_weeks.unwrap_or((weeks / 2).clamp(2, 100));
        let evaluation_weeks = settings.evaluation_weeks.unwrap_or(weeks.saturating_sub(training_weeks).clamp(1, 100));
        let needed_weeks = training_weeks + evaluation_weeks;
        if needed_weeks > weeks {
            let fault = format!("has {weeks} whole weeks, and training and evaluation take {needed_weeks}");
            return Err(Error::setting("env.data", fault)
                .help("give more data, or lower `env.training_weeks` or `env.evaluation_weeks`"));
        }
        let evaluation_rows = training_weeks * HOURS_PER_WEEK..needed_weeks * HOURS_PER_WEEK;
        let validation_rows = (training_weeks - training_weeks.div_ceil(5)) * HOURS_PER_WEEK..evaluation_rows.start;
        let training_hours = if settings.hold_out { validation_rows.start } else { validation_rows.end };
        Ok(Self { settings, data, training_hours, validation_rows, evaluation_rows, forecasts: OnceLock::new() })
    }

    fn spaces(&self) -> Spaces {
        agents::spaces(&self.settings)
    }

    /// Training is a week from any hour and any charges.
    fn reset(&self, Episode { split, mut random, .. }: Episode) -> State {
        let mut charges = Charges::default();
        let rows = match split {
            Split::Training => {
                charges.fill_with(|| random.uniform(0.0, CAPACITY));
                let start = random.index((self.training_hours - HOURS_PER_WEEK).max(1));
                start..start + HOURS_PER_WEEK
            }
            Split::Validation => self.validation_rows.clone(),
            Split::Evaluation => self.evaluation_rows.clone(),
        };
        let variation = self.settings.price_variation;
        let is_varied = split == Split::Training && variation > 1.0;
        let mut state = State {
            price_factor: is_varied.then(|| libm::pow(variation, random.uniform(-1.0, 1.0))),
            row: rows.start,
            end_row: rows.end,
            charges,
            offer: Lot::default(),
            neighbour_demands: [0.0; NEIGHBOURS],
            last_rewards: AgentRewards::default(),
            totals: Totals::default(),
            random,
        };
        self.draw_neighbour_demands(&mut state);
        state
    }

    /// Without trading, the observation ends before the market's features.
    fn observe(&self, state: &State, observation: &mut [f32]) {
        let row = self.row(state);
        let hour = self.hour(state);
        let derived = [hour.net_demand(), self.daily_mean_price(state)];
        let present = state.charges.into_iter().chain(hour.series()).chain(derived);
        let market = [state.offer.volume, state.offer.price].into_iter().chain(state.neighbour_demands);
        let price_factor = state.price_factor.unwrap_or(1.0) as f32;
        let priced_change =
            |(index, &change): (usize, &f32)| if index % SERIES == PRICE { change * price_factor } else { change };
        let features = self
            .data
            .calendar_features(row)
            .into_iter()
            .chain(present.map(|value| value as f32))
            .chain(self.forecasts().made_at(row).iter().enumerate().map(priced_change))
            .chain(market.map(|value| value as f32));
        for (output, feature) in observation.iter_mut().zip(features) {
            *output = feature;
        }
    }

    /// The reward is that of eq. 10. Each of the campus's agents earns its marginal contribution, which is what the
    /// campus would lose if that agent alone were idle.
    fn step(&self, state: &mut State, action: &[f32]) -> Step {
        let hour = self.hour(state);
        let dispatches: [Dispatch; STORE_COUNT] =
            std::array::from_fn(|store| STORES[store].dispatch(state.charges[store], action[store].into()));
        let won = self.trade(state, action);
        let flows = Flows {
            to_stores: dispatches.iter().map(|dispatch| dispatch.power).sum(),
            to_neighbours: won.iter().map(|lot| lot.volume).sum(),
        };
        let meter = self.meter(hour, flows);
        let revenue: f64 = won.iter().map(|lot| lot.volume * lot.price).sum();
        let store_costs = self.store_costs(state, &dispatches);

        let bill_saved_against = |other_flows| self.meter(hour, other_flows).bill - meter.bill;
        let savings = bill_saved_against(Flows::IDLE) + revenue;
        let without_store = |store: usize| Flows { to_stores: flows.to_stores - dispatches[store].power, ..flows };
        let without_sales = Flows { to_neighbours: 0.0, ..flows };
        let rewards = AgentRewards {
            stores: std::array::from_fn(|store| bill_saved_against(without_store(store)) - store_costs[store]),
            aggregator: if flows.to_neighbours > 0.0 { bill_saved_against(without_sales) + revenue } else { 0.0 },
            neighbours: std::array::from_fn(|k| market::neighbour_savings(state.neighbour_demands[k], won[k])),
        };

        let totals = &mut state.totals;
        totals.savings += savings;
        totals.wear_cost += dispatches.iter().map(|dispatch| dispatch.wear_cost).sum::<f64>();
        totals.aggregator_savings += rewards.aggregator;
        totals.neighbour_savings += rewards.neighbours.iter().sum::<f64>();
        totals.sold += flows.to_neighbours;
        totals.imported += meter.imported;
        totals.converter_loss += meter.converter_loss;
        state.last_rewards = rewards;
        state.charges = dispatches.map(|dispatch| dispatch.next_charge);
        state.row += 1;
        self.draw_neighbour_demands(state);
        let reward = (savings - store_costs.iter().sum::<f64>()) / REWARD_SCALE;
        Step { reward, terminated: false, truncated: state.row == state.end_row }
    }

    fn agent_rewards(&self, state: &State, rewards: &mut [f64]) {
        let AgentRewards { stores, aggregator, neighbours } = state.last_rewards;
        let earnings = stores.into_iter().chain([aggregator]).chain(neighbours);
        for (reward, earned) in rewards.iter_mut().zip(earnings) {
            *reward = earned / REWARD_SCALE;
        }
    }

    fn metrics(&self, state: &State) -> Metrics {
        let totals = state.totals;
        let mut metrics = Metrics::from([
            ("savings".to_owned(), totals.savings),
            ("adjusted_savings".to_owned(), totals.savings - totals.wear_cost),
            ("net_import_mwh".to_owned(), totals.imported),
            ("converter_loss_mwh".to_owned(), totals.converter_loss),
        ]);
        if totals.savings > 0.0 {
            metrics.insert("storage_loss".to_owned(), 100.0 * totals.wear_cost / totals.savings);
        }
        if self.settings.trading {
            metrics.insert("aggregator_savings".to_owned(), totals.aggregator_savings);
            metrics.insert("neighbour_savings".to_owned(), totals.neighbour_savings);
            metrics.insert("sold_mwh".to_owned(), totals.sold);
        }
        metrics
    }

    fn readings(&self, state: &State) -> Vec<Reading> {
        let mut readings = self.hour(state).readings();
        for (store, charge) in STORES.iter().zip(state.charges) {
            readings.push(Reading { panel: store.panel, line: None, value: charge });
        }
        readings
    }

    fn notes(&self) -> Vec<String> {
        self.data.notes.clone()
    }

    fn merit(&self) -> &'static str {
        "adjusted_savings"
    }

    fn average_day(&self) -> Vec<Vec<Reading>> {
        self.data.average_day().into_iter().map(Hour::readings).collect()
    }

    fn held_out_episodes(&self, _: Split) -> usize {
        1
    }

    fn baselines(&self) -> Vec<&'static str> {
        if self.settings.trading { vec!["rule", "mpc"] } else { vec!["rule", "mpc", OPTIMUM] }
    }

    fn baseline(&self, name: &str, start: &State) -> Option<Controller<'_, State>> {
        Some(match name {
            "rule" => Box::new(|state, action| self.rule(state, action)),
            "mpc" => Box::new(|state, action| {
                let row = self.row(state);
                let mut expected = self.forecasts().expected_hours(row, self.data.hours[row]);
                expected.iter_mut().for_each(|hour| *hour = state.priced(*hour));
                planner::mpc(&expected, state.charges, self.settings.converter_losses, action);
            }),
            OPTIMUM => {
                let mut controller = OptimalController::new(self.settings.converter_losses);
                let hours: Vec<_> =
                    self.data.hours[start.row..start.end_row].iter().map(|&hour| start.priced(hour)).collect();
                let start_row = start.row;
                Box::new(move |state, action| {
                    controller.act(&hours[state.row - start_row..], state.charges, action);
                })
            }
            _ => return None,
        })
    }
}
