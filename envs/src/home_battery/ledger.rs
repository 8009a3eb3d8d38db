//! Where each kWh went (thesis, section 4.3), and the rewards built on that (3.3.1).
//!
//! PV serves the load first, then the battery, then the grid. The thesis swaps the two branches of its PV-to-load
//! formula, divides its first ratio by that flow instead of by PV, and adds the cost in two places where it must lower
//! the reward; all three are corrected here.

use rollgrid_common::Metrics;
use serde::{Deserialize, Serialize};

use super::settings::{Reward, Settings};

/// The lowest price in the thesis's data, in EUR/kWh. Prices can now be negative, so it is not taken from the user's.
const EXPORT_PENALTY: f64 = 0.008;
/// The thesis's e⁻⁹, which keeps a cost ratio finite.
const TINY: f64 = 1.234e-4;

/// The energy (kWh) and money of one step, or their sums over several.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Ledger {
    load: f64,
    pv: f64,
    /// Through the battery, in either direction.
    battery: f64,
    pv_to_load: f64,
    pv_to_battery: f64,
    grid_to_load: f64,
    grid_to_battery: f64,
    battery_to_grid: f64,
    cost: f64,
    cost_without_battery: f64,
}

/// What `from_grid` kWh cost; a negative amount is an export.
#[inline]
pub fn bill(from_grid: f64, price: f64, export_price: f64) -> f64 {
    from_grid * if from_grid > 0.0 { price } else { export_price }
}

impl Ledger {
    /// One step, in which the battery gave `discharged` kWh to the house (or took them, if negative).
    pub fn step(load: f64, pv: f64, discharged: f64, price: f64, export_price: f64) -> Self {
        let (lack, surplus) = ((load - pv).max(0.0), (pv - load).max(0.0));
        let (given, taken) = (discharged.max(0.0), (-discharged).max(0.0));
        Self {
            load,
            pv,
            battery: given + taken,
            pv_to_load: pv.min(load),
            pv_to_battery: taken.min(surplus),
            grid_to_load: (lack - given).max(0.0),
            grid_to_battery: (taken - surplus).max(0.0),
            battery_to_grid: (given - lack).max(0.0),
            cost: bill(load - pv - discharged, price, export_price),
            cost_without_battery: bill(load - pv, price, export_price),
        }
    }

    pub fn add(&mut self, step: &Self) {
        self.load += step.load;
        self.pv += step.pv;
        self.battery += step.battery;
        self.pv_to_load += step.pv_to_load;
        self.pv_to_battery += step.pv_to_battery;
        self.grid_to_load += step.grid_to_load;
        self.grid_to_battery += step.grid_to_battery;
        self.battery_to_grid += step.battery_to_grid;
        self.cost += step.cost;
        self.cost_without_battery += step.cost_without_battery;
    }

    fn pv_to_grid(&self) -> f64 {
        self.pv - self.pv_to_load - self.pv_to_battery
    }

    fn exported(&self) -> f64 {
        self.pv_to_grid() + self.battery_to_grid
    }

    /// For PV, the load and the battery: the energy exchanged with the grid, and all of its energy.
    fn exchanges(&self) -> [(f64, f64); 3] {
        [
            (self.pv_to_grid(), self.pv),
            (self.grid_to_load, self.load),
            (self.grid_to_battery + self.battery_to_grid, self.battery),
        ]
    }

    pub fn metrics(&self) -> Metrics {
        let shares = ["self_consumption_pv", "self_consumption_load", "self_consumption_battery"].into_iter();
        let shares = shares.zip(self.exchanges()).filter(|(_, (_, all))| *all > 1e-9);
        let shares = shares.map(|(name, (with_grid, all))| (name, 1.0 - with_grid / all));
        let sums = [
            ("cost", self.cost),
            ("cost_without_battery", self.cost_without_battery),
            ("imported_kwh", self.grid_to_load + self.grid_to_battery),
            ("exported_kwh", self.exported()),
            ("pv_to_load_kwh", self.pv_to_load),
            ("pv_to_battery_kwh", self.pv_to_battery),
            ("grid_to_load_kwh", self.grid_to_load),
            ("grid_to_battery_kwh", self.grid_to_battery),
            ("battery_to_grid_kwh", self.battery_to_grid),
        ];
        sums.into_iter().chain(shares).map(|(name, value)| (name.to_owned(), value)).collect()
    }

    /// The self-consumption reward of these flows. A relative one divides its three shares by `parts`.
    fn self_consumption(&self, settings: &Settings, parts: f64) -> f64 {
        let exchanges = self.exchanges().into_iter();
        let (energy, cost) = if settings.absolute_reward {
            (exchanges.map(|(with_grid, _)| with_grid).sum(), self.cost)
        } else {
            let shares = exchanges.map(|(with_grid, all)| if all > 1e-9 { with_grid / all } else { 0.0 });
            (shares.sum::<f64>() / parts, self.cost / (self.cost_without_battery.abs() + TINY))
        };
        -settings.sc_weight * energy - settings.cost_weight * cost
    }

    fn cost_with_exports(&self, settings: &Settings) -> f64 {
        self.cost + self.exported() * EXPORT_PENALTY * settings.pv_weight
    }
}

/// The reward of `step`. `episode` is given on the last step only, and includes that step.
pub fn reward(settings: &Settings, step: &Ledger, episode: Option<&Ledger>) -> f64 {
    let reward = match (settings.reward, episode) {
        (_, None) if settings.only_final_reward => 0.0,
        (Reward::Saving, Some(episode)) if settings.only_final_reward => episode.cost_without_battery - episode.cost,
        (Reward::Saving, _) => step.cost_without_battery - step.cost,
        (Reward::SelfConsumption, None) => {
            step.self_consumption(settings, 1.0) * settings.step_weight
                / if settings.absolute_reward { 1.0 } else { 2.0 }
        }
        (Reward::SelfConsumption, Some(episode)) => episode.self_consumption(settings, 3.0),
        (Reward::Cost, None) => -step.cost_with_exports(settings) * settings.step_weight,
        (Reward::Cost, Some(episode)) => -episode.cost_with_exports(settings) * settings.cost_weight,
    };
    reward / settings.reward_scale
}

#[cfg(test)]
mod tests {
    use rollgrid_common::{Purpose, Stream};

    use super::*;

    #[test]
    fn energy_balances_at_the_meter() {
        let mut stream = Stream::new(0, Purpose::Action, 0, 0);
        for _ in 0..2000 {
            let (load, pv, discharged) =
                (stream.uniform(0.0, 3.0), stream.uniform(0.0, 3.0), stream.uniform(-2.0, 2.0));
            let metrics = Ledger::step(load, pv, discharged, -0.2, 0.05).metrics();
            let (imported, exported) = (metrics["imported_kwh"], metrics["exported_kwh"]);
            assert!((imported - exported - (load - pv - discharged)).abs() < 1e-12);
            assert!(imported.min(exported).abs() < 1e-12);
            assert!((metrics["cost"] - (-0.2 * imported - 0.05 * exported)).abs() < 1e-12);
        }
    }

    #[test]
    fn rewards_match_a_calculation_by_hand() {
        // Of 3 kWh of PV, 1 serves the load and 2 join 0.5 from the grid in the battery. Then the battery covers 1 of a
        // lack of 3. Then it exports 1, beside 1 of 2 from PV.
        let steps = [(1.0, 3.0, -2.5, 0.2), (4.0, 1.0, 1.0, 0.5), (1.0, 2.0, 1.0, 0.1)];
        let steps = steps.map(|(load, pv, discharged, price)| Ledger::step(load, pv, discharged, price, 0.0));
        let mut episode = Ledger::default();
        steps.iter().for_each(|step| episode.add(step));
        let weights =
            || Settings { sc_weight: 2.0, cost_weight: 3.0, pv_weight: 5.0, step_weight: 0.5, ..Settings::default() };
        let relative = Settings { reward: Reward::SelfConsumption, absolute_reward: false, ..weights() };
        for (settings, second, last) in [
            (Settings { reward_scale: 10.0, ..weights() }, 0.05, 0.0),
            (Settings { only_final_reward: true, ..weights() }, 0.0, 1.5 - 1.1),
            (Settings { reward: Reward::Cost, ..weights() }, -0.5, -3.0 * (1.1 + 2.0 * 0.04)),
            (Settings { reward: Reward::SelfConsumption, ..weights() }, -0.5 * (4.0 + 3.0), -2.0 * 4.5 - 3.3),
            (relative, -0.25 * (2.0 * 0.5 + 3.0 / 1.5), -2.0 * (1.0 / 6.0 + 2.0 / 6.0 + 1.5 / 4.5) / 3.0 - 3.3 / 1.5),
        ] {
            assert!((reward(&settings, &steps[1], None) - second).abs() < 1e-3);
            assert!((reward(&settings, &steps[2], Some(&episode)) - last).abs() < 1e-3);
        }
    }
}
