//! The reward functions: the thesis's two (section 3.3.1), and the saving on the bill.
//!
//! The thesis divides its first ratio by the flow from PV to load instead of by PV, and adds the cost in two places
//! where it must lower the reward. Both are corrected here.

use super::flows::EnergyFlows;
use super::settings::{Reward, Settings};

/// This is the thesis's lowest price, in EUR/kWh. The user's own lowest may be negative, so it is not used.
const EXPORT_PENALTY: f64 = 0.008;
/// This is the thesis's e⁻⁹, which keeps a ratio of costs finite.
const COST_EPSILON: f64 = 1.234e-4;

/// Returns the reward of any step but an episode's last.
pub fn step_reward(settings: &Settings, step: &EnergyFlows) -> f64 {
    let reward = match settings.reward {
        _ if settings.only_final_reward => 0.0,
        Reward::Saving => saving(step),
        Reward::SelfConsumption => {
            let divisor = if settings.absolute_reward { 1.0 } else { 2.0 };
            self_consumption(settings, step, 1.0) * settings.step_weight / divisor
        }
        Reward::Cost => -penalised_cost(settings, step) * settings.step_weight,
    };
    reward / settings.reward_scale
}

/// Returns the reward of an episode's last step. The flows of the `episode` include those of that `step`.
pub fn final_reward(settings: &Settings, step: &EnergyFlows, episode: &EnergyFlows) -> f64 {
    let reward = match settings.reward {
        Reward::Saving if settings.only_final_reward => saving(episode),
        Reward::Saving => saving(step),
        Reward::SelfConsumption => self_consumption(settings, episode, 3.0),
        Reward::Cost => -penalised_cost(settings, episode) * settings.cost_weight,
    };
    reward / settings.reward_scale
}

fn saving(flows: &EnergyFlows) -> f64 {
    flows.cost_without_battery - flows.cost_with_wear()
}

/// Penalises the energy exchanged with the grid, and the cost. A relative reward counts both as shares, and divides
/// the sum of its three shares of energy by `share_divisor`.
fn self_consumption(settings: &Settings, flows: &EnergyFlows, share_divisor: f64) -> f64 {
    let weigh = |energy: f64, cost: f64| -settings.sc_weight * energy - settings.cost_weight * cost;
    let exchanges = [flows.pv_exchange(), flows.load_exchange(), flows.battery_exchange()];
    if settings.absolute_reward {
        weigh(exchanges.iter().map(|exchange| exchange.with_grid).sum(), flows.cost_with_wear())
    } else {
        let grid_shares: f64 = exchanges.iter().map(|exchange| exchange.share().unwrap_or(0.0)).sum();
        weigh(grid_shares / share_divisor, flows.cost_with_wear() / (flows.cost_without_battery.abs() + COST_EPSILON))
    }
}

/// Returns the cost, with a penalty on exports.
fn penalised_cost(settings: &Settings, flows: &EnergyFlows) -> f64 {
    flows.cost_with_wear() + flows.exported() * EXPORT_PENALTY * settings.pv_weight
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::home_battery::flows::Conditions;

    #[test]
    fn rewards_match_a_calculation_by_hand() {
        let conditions = |load, pv, price| Conditions { load, pv, price, export_price: 0.0, wear_cost: 0.0 };
        let steps = [
            // Of 3 kWh of PV, 1 serves the load and 2 join 0.5 from the grid in the battery.
            EnergyFlows::of_step(conditions(1.0, 3.0, 0.2), -2.5),
            // The battery covers 1 of a deficit of 3.
            EnergyFlows::of_step(conditions(4.0, 1.0, 0.5), 1.0),
            // The battery exports 1, beside 1 of 2 from PV.
            EnergyFlows::of_step(conditions(1.0, 2.0, 0.1), 1.0),
        ];
        let mut episode = EnergyFlows::default();
        for step in &steps {
            episode.add(step);
        }
        let check = |settings: Settings, second_reward: f64, last_reward: f64| {
            assert!((step_reward(&settings, &steps[1]) - second_reward).abs() < 1e-3);
            assert!((final_reward(&settings, &steps[2], &episode) - last_reward).abs() < 1e-3);
        };
        let weights =
            || Settings { sc_weight: 2.0, cost_weight: 3.0, pv_weight: 5.0, step_weight: 0.5, ..Settings::default() };
        check(Settings { reward_scale: 10.0, ..weights() }, 0.05, 0.0);
        check(Settings { only_final_reward: true, ..weights() }, 0.0, 1.5 - 1.1);
        check(Settings { reward: Reward::Cost, ..weights() }, -0.5, -3.0 * (1.1 + 2.0 * 0.04));
        check(Settings { reward: Reward::SelfConsumption, ..weights() }, -0.5 * (4.0 + 3.0), -2.0 * 4.5 - 3.3);
        check(
            Settings { reward: Reward::SelfConsumption, absolute_reward: false, ..weights() },
            -0.25 * (2.0 * 0.5 + 3.0 / 1.5),
            -2.0 * (1.0 / 6.0 + 2.0 / 6.0 + 1.5 / 4.5) / 3.0 - 3.3 / 1.5,
        );
    }
}
