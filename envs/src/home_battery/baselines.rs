//! The controllers that a policy is compared with.

use super::flows::Conditions;
use super::observation::MAX_FORECAST_LENGTH;
use super::planner::{Decision, Planner, Resolution};
use super::series::rows_per_hour;
use super::settings::{Forecast, PriceView};
use super::{HomeBattery, State};
use crate::{Controller, OPTIMUM};

pub const NAMES: [&str; 4] = ["no_battery", "rule", "mpc", OPTIMUM];
const OPTIMUM_RESOLUTION: Resolution = Resolution { levels: 161, powers: 41 };
/// This is coarser, since MPC plans anew at every step.
pub const MPC_RESOLUTION: Resolution = Resolution { levels: 33, powers: 21 };

/// Gives a share of the battery's power for a state.
type PowerRule<'a> = Box<dyn Fn(&State) -> f64 + 'a>;

impl HomeBattery {
    /// Makes a baseline, for the episode that begins in `start`.
    pub(super) fn controller(&self, name: &str, start: &State) -> Option<Controller<'_, State>> {
        let power: PowerRule<'_> = match name {
            "no_battery" => Box::new(|_| 0.0),
            // This is the thesis's empiric agent, which stores a surplus and covers a deficit.
            "rule" => Box::new(|state| self.net_load_power(state)),
            "mpc" => Box::new(|state| self.mpc(state)),
            OPTIMUM => self.optimum(start),
            _ => return None,
        };
        Some(Box::new(move |state, action| {
            action[0] = self.settings.control.action(power(state), self.net_load_power(state)) as f32;
        }))
    }

    /// Plans the whole episode once, knowing all of it.
    fn optimum(&self, start: &State) -> PowerRule<'_> {
        let planner = Planner::new(&self.battery, OPTIMUM_RESOLUTION);
        // These run backwards, so the one at index n is for the last n steps.
        let mut costs_to_go = vec![planner.at_end()];
        for (steps_after, row) in (start.row..start.end_row).rev().enumerate() {
            costs_to_go.push(planner.step_back(&self.conditions(start, row), &costs_to_go[steps_after]));
        }
        Box::new(move |state| {
            planner.best_power(Decision {
                battery: &self.battery,
                state: state.battery,
                conditions: &self.conditions(state, state.row),
                later: &costs_to_go[state.end_row - state.row - 1],
                preferred_power: 0.0,
            })
        })
    }

    /// Model predictive control plans the hours that the policy sees as if their forecasts were true, and takes the first
    /// step. Like the policy, it does not know when the episode ends. Where the plan is indifferent, it follows the rule.
    fn mpc(&self, state: &State) -> f64 {
        let expected = self.expected_conditions(state);
        let planner = &self.mpc_planner;
        let later = expected[1..].iter().rfold(planner.at_end(), |later, hour| planner.step_back(hour, &later));
        planner.best_power(Decision {
            battery: &self.battery,
            state: state.battery,
            conditions: &expected[0],
            later: &later,
            preferred_power: self.net_load_power(state),
        })
    }

    /// Gives the present step and each following hour as the observation shows them. A hidden price counts at its mean.
    fn expected_conditions(&self, state: &State) -> Vec<Conditions> {
        let present = self.conditions(state, state.row);
        let mut net_loads = [0.0; MAX_FORECAST_LENGTH];
        let mut prices = [0.0; MAX_FORECAST_LENGTH];
        let mut export_prices = [present.export_price as f32; MAX_FORECAST_LENGTH];
        self.forecast_net_load(state, &mut net_loads[..self.forecast_length]);
        for (series, forecast) in
            [(Some(&self.data.price), &mut prices), (self.data.export_price.as_ref(), &mut export_prices)]
        {
            match series {
                Some(series) if self.settings.price_view == PriceView::Hidden => forecast.fill(series.mean as f32),
                Some(series) => {
                    series.forecast(Forecast::Exact, state.price_row(state.row), &mut forecast[..self.forecast_length])
                }
                None => {}
            }
        }
        let later_step_hours = self.data.step_hours() * rows_per_hour(self.data.step_seconds) as f64;
        let conditions = |hour: usize| Conditions {
            load: if hour == 0 { present.net_load() } else { f64::from(net_loads[hour]) * later_step_hours },
            pv: 0.0,
            price: prices[hour].into(),
            export_price: export_prices[hour].into(),
            wear_cost: present.wear_cost,
        };
        (0..self.forecast_length).map(conditions).collect()
    }
}
