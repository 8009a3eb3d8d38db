//! Accounts for where each kWh went, and what it cost (thesis, section 4.3).
//!
//! PV serves the load first, then the battery, then the grid. The thesis swaps the two branches of its PV-to-load
//! formula, which is corrected here.

use rollgrid_common::Metrics;
use serde::{Deserialize, Serialize};

/// What one step brings, whatever the battery does. Energies are in kWh, and prices are for one kWh.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub load: f64,
    pub pv: f64,
    pub price: f64,
    pub export_price: f64,
    /// This is for each kWh that the battery delivers.
    pub wear_cost: f64,
}

impl Conditions {
    #[inline]
    pub fn net_load(&self) -> f64 {
        self.load - self.pv
    }

    /// Returns what it costs to take `imported` kWh from the grid. A negative amount is an export.
    #[inline]
    pub fn bill(&self, imported: f64) -> f64 {
        imported * if imported > 0.0 { self.price } else { self.export_price }
    }

    /// Returns what the battery's wear costs while it gives `discharged_kwh`, or takes them if negative.
    #[inline]
    pub fn wear(&self, discharged_kwh: f64) -> f64 {
        if discharged_kwh > 0.0 { self.wear_cost * discharged_kwh } else { 0.0 }
    }
}

/// The energy (kWh) and money of one step, or their sums over several.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct EnergyFlows {
    load: f64,
    pv: f64,
    /// This counts both what enters the battery and what leaves it.
    battery_throughput: f64,
    pv_to_load: f64,
    pv_to_battery: f64,
    grid_to_load: f64,
    grid_to_battery: f64,
    battery_to_grid: f64,
    pub cost: f64,
    pub cost_without_battery: f64,
    #[serde(default)]
    pub wear: f64,
}

/// How much of the energy of the PV, the load or the battery was exchanged with the grid.
pub struct GridExchange {
    pub with_grid: f64,
    total: f64,
}

impl GridExchange {
    /// Returns the grid's share, unless there was no energy to speak of.
    pub fn share(&self) -> Option<f64> {
        (self.total > 1e-9).then(|| self.with_grid / self.total)
    }
}

impl EnergyFlows {
    /// Accounts for one step, in which the battery gave `discharged_kwh` to the house, or took them if negative.
    pub fn of_step(conditions: Conditions, discharged_kwh: f64) -> Self {
        let Conditions { load, pv, .. } = conditions;
        let deficit = (load - pv).max(0.0);
        let surplus = (pv - load).max(0.0);
        let discharged = discharged_kwh.max(0.0);
        let charged = (-discharged_kwh).max(0.0);
        Self {
            load,
            pv,
            battery_throughput: discharged + charged,
            pv_to_load: pv.min(load),
            pv_to_battery: charged.min(surplus),
            grid_to_load: (deficit - discharged).max(0.0),
            grid_to_battery: (charged - surplus).max(0.0),
            battery_to_grid: (discharged - deficit).max(0.0),
            cost: conditions.bill(conditions.net_load() - discharged_kwh),
            cost_without_battery: conditions.bill(conditions.net_load()),
            wear: conditions.wear(discharged_kwh),
        }
    }

    pub fn add(&mut self, step: &Self) {
        self.load += step.load;
        self.pv += step.pv;
        self.battery_throughput += step.battery_throughput;
        self.pv_to_load += step.pv_to_load;
        self.pv_to_battery += step.pv_to_battery;
        self.grid_to_load += step.grid_to_load;
        self.grid_to_battery += step.grid_to_battery;
        self.battery_to_grid += step.battery_to_grid;
        self.cost += step.cost;
        self.cost_without_battery += step.cost_without_battery;
        self.wear += step.wear;
    }

    pub fn cost_with_wear(&self) -> f64 {
        self.cost + self.wear
    }

    fn pv_to_grid(&self) -> f64 {
        self.pv - self.pv_to_load - self.pv_to_battery
    }

    pub fn exported(&self) -> f64 {
        self.pv_to_grid() + self.battery_to_grid
    }

    pub fn pv_exchange(&self) -> GridExchange {
        GridExchange { with_grid: self.pv_to_grid(), total: self.pv }
    }

    pub fn load_exchange(&self) -> GridExchange {
        GridExchange { with_grid: self.grid_to_load, total: self.load }
    }

    pub fn battery_exchange(&self) -> GridExchange {
        GridExchange { with_grid: self.grid_to_battery + self.battery_to_grid, total: self.battery_throughput }
    }

    pub fn metrics(&self) -> Metrics {
        let mut metrics = Metrics::from([
            ("cost".to_owned(), self.cost),
            ("cost_without_battery".to_owned(), self.cost_without_battery),
            ("imported_kwh".to_owned(), self.grid_to_load + self.grid_to_battery),
            ("exported_kwh".to_owned(), self.exported()),
            ("pv_to_load_kwh".to_owned(), self.pv_to_load),
            ("pv_to_battery_kwh".to_owned(), self.pv_to_battery),
            ("grid_to_load_kwh".to_owned(), self.grid_to_load),
            ("grid_to_battery_kwh".to_owned(), self.grid_to_battery),
            ("battery_to_grid_kwh".to_owned(), self.battery_to_grid),
        ]);
        for (name, exchange) in [
            ("self_consumption_pv", self.pv_exchange()),
            ("self_consumption_load", self.load_exchange()),
            ("self_consumption_battery", self.battery_exchange()),
        ] {
            if let Some(grid_share) = exchange.share() {
                metrics.insert(name.to_owned(), 1.0 - grid_share);
            }
        }
        metrics
    }
}

#[cfg(test)]
mod tests {
    use rollgrid_common::{Purpose, Stream};

    use super::*;

    #[test]
    fn energy_balances_at_the_meter() {
        let mut random = Stream::new(0, Purpose::Action, 0, 0);
        for _ in 0..2000 {
            let load = random.uniform(0.0, 3.0);
            let pv = random.uniform(0.0, 3.0);
            let discharged = random.uniform(-2.0, 2.0);
            let conditions = Conditions { load, pv, price: -0.2, export_price: 0.05, wear_cost: 0.0 };
            let metrics = EnergyFlows::of_step(conditions, discharged).metrics();
            let imported = metrics["imported_kwh"];
            let exported = metrics["exported_kwh"];
            assert!((imported - exported - (load - pv - discharged)).abs() < 1e-12);
            assert!(imported.min(exported).abs() < 1e-12);
            assert!((metrics["cost"] - (-0.2 * imported - 0.05 * exported)).abs() < 1e-12);
        }
    }
}
