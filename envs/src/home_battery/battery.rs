//! The two battery models: the cell circuit of Chen and Rincón-Mora (thesis, section 3.2) and a linear store (4.4.1).
//!
//! The thesis takes Euler steps through the circuit's two RC pairs (eqs. 10 and 11), which diverge at one hour. Here the
//! current is constant over a step and the pairs are integrated exactly. As in the thesis, the circuit's parameters
//! are those at the step's start.

use libm::exp;
use rollgrid_common::{Error, Result};
use serde::{Deserialize, Serialize};

use super::settings::{Model, Settings};

const CELL_AMP_HOURS: f64 = 0.85;
const MIN_VOLTS: f64 = 3.0;
const MAX_VOLTS: f64 = 4.2;
/// The mean of eq. 15 from empty to full.
const MEAN_VOLTS: f64 = 3.685 + 0.2156 / 2.0 - 0.1178 / 3.0 + 0.3201 / 4.0 - 1.031 / 35.0;
const THESIS_CELLS: f64 = 4000.0;
/// Below about 1%, eqs. 18 and 20 give negative capacitances.
const LOWEST_CIRCUIT_SOC: f64 = 0.02;

pub struct Battery {
    model: Model,
    /// The charge of the whole battery, in kAh. The linear model is a battery of 1 V.
    capacity: f64,
    /// In kA.
    max_current: f64,
    power_kw: f64,
    efficiency: f64,
    resistive: bool,
    step_hours: f64,
    pub min_soc: f64,
    pub max_soc: f64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Charge {
    pub soc: f64,
    /// The voltages across the short-term and the long-term RC pair.
    transients: [f64; 2],
}

impl Charge {
    pub fn at_rest(soc: f64) -> Self {
        Self { soc, transients: [0.0; 2] }
    }
}

/// A battery at the start of a step. Its mean terminal voltage over the step is `volts − ohms × current`.
pub struct Ready<'a> {
    battery: &'a Battery,
    charge: Charge,
    volts: f64,
    /// In V/kA, for all cells in parallel.
    ohms: f64,
    /// For each RC pair: its resistance, and the share of its voltage that outlasts the step.
    pairs: [(f64, f64); 2],
}

impl Battery {
    pub fn new(settings: &Settings, step_hours: f64) -> Result<Self> {
        let circuit = settings.battery == Model::Circuit;
        let pick = |for_circuit, for_linear| if circuit { for_circuit } else { for_linear };
        let capacity = match settings.capacity_kwh {
            Some(energy) => energy / pick(MEAN_VOLTS, 1.0),
            None => pick(THESIS_CELLS * CELL_AMP_HOURS / 1000.0, 24.0),
        };
        let power_kw = settings.power_kw.unwrap_or(capacity * pick(MAX_VOLTS / 6.0, 1.0 / 12.0));
        let min_soc = settings.min_soc.unwrap_or(pick(0.1, 0.0));
        let max_soc = settings.max_soc.unwrap_or(pick(0.9, 1.0));
        if min_soc >= max_soc {
            let key = if settings.min_soc.is_some() { "env.min_soc" } else { "env.max_soc" };
            return Err(Error::setting(key, format!("leaves no room between {min_soc} and {max_soc}"))
                .help("keep `min_soc` below `max_soc`"));
        }
        if circuit && min_soc < LOWEST_CIRCUIT_SOC {
            return Err(Error::setting(
                "env.min_soc",
                format!("is below {LOWEST_CIRCUIT_SOC}, where the circuit model ends"),
            )
            .help("raise it, or set `battery = \"linear\"`"));
        }
        Ok(Self {
            model: settings.battery,
            capacity,
            max_current: pick(power_kw / MAX_VOLTS, f64::INFINITY),
            power_kw,
            efficiency: settings.efficiency.unwrap_or(pick(0.93, 1.0)),
            resistive: settings.resistive_losses,
            step_hours,
            min_soc,
            max_soc,
        })
    }

    /// The action that asks for `kwh` in one step, or the nearest one.
    pub fn action_for(&self, kwh: f64) -> f64 {
        (kwh / (self.power_kw * self.step_hours)).clamp(-1.0, 1.0)
    }

    /// The hours until full and until empty at the highest rate (section 4.2.2), which tell a policy the battery's size.
    pub fn hours_left(&self, soc: f64) -> (f64, f64) {
        let hours = self.capacity / self.max_current.min(self.power_kw);
        ((self.max_soc - soc) * hours, (soc - self.min_soc) * hours)
    }

    pub fn ready(&self, charge: Charge) -> Ready<'_> {
        let mut ready = Ready { battery: self, charge, volts: 1.0, ohms: 0.0, pairs: [(0.0, 0.0); 2] };
        if self.model == Model::Linear {
            return ready;
        }
        // Eqs. 15 to 20.
        let s = charge.soc;
        ready.volts = -1.031 * exp(-35.0 * s) + 3.685 + s * (0.2156 + s * (-0.1178 + s * 0.3201));
        if self.resistive {
            let per_cell = CELL_AMP_HOURS / self.capacity;
            ready.ohms = (0.1562 * exp(-24.37 * s) + 0.07446) * per_cell;
            let short = (0.3208 * exp(-29.14 * s) + 0.04669, -752.9 * exp(-13.51 * s) + 703.6);
            let long = (6.603 * exp(-155.2 * s) + 0.04984, -6056.0 * exp(-27.12 * s) + 4475.0);
            for (pair, (ohms, farads)) in [short, long].into_iter().enumerate() {
                let time_constants = self.step_hours * 3600.0 / (ohms * farads);
                let lasting = exp(-time_constants);
                let mean_lasting = (1.0 - lasting) / time_constants;
                ready.volts -= charge.transients[pair] * mean_lasting;
                ready.ohms += ohms * per_cell * (1.0 - mean_lasting);
                ready.pairs[pair] = (ohms * per_cell, lasting);
            }
        }
        ready
    }
}

impl Ready<'_> {
    /// Follows `action` as far as the limits allow. Gives the kWh delivered to the house, negative when charging.
    pub fn exchange(&self, action: f64) -> (f64, Charge) {
        let (battery, soc) = (self.battery, self.charge.soc);
        let conversion = if action > 0.0 { battery.efficiency } else { 1.0 / battery.efficiency };
        let power = action * battery.power_kw / conversion;
        // The smaller root of eq. 22. Where there is none, the voltage limit below binds.
        let root = (self.volts * self.volts - 4.0 * self.ohms * power).max(0.0).sqrt();
        let wanted = 2.0 * power / (self.volts + root);
        // Eqs. 23 to 25.
        let per_soc = battery.capacity / battery.step_hours;
        let mut most = battery.max_current.min((soc - battery.min_soc) * per_soc);
        let mut least = (-battery.max_current).max((soc - battery.max_soc) * per_soc);
        if self.ohms > 0.0 {
            most = most.min((self.volts - MIN_VOLTS) / self.ohms);
            least = least.max((self.volts - MAX_VOLTS) / self.ohms);
        }
        let current = wanted.clamp(least.min(0.0), most.max(0.0));
        let transients = [0, 1].map(|pair| {
            let (ohms, lasting) = self.pairs[pair];
            self.charge.transients[pair] * lasting + current * ohms * (1.0 - lasting)
        });
        let kwh = current * (self.volts - self.ohms * current) * conversion * battery.step_hours;
        (kwh, Charge { soc: (soc - current / per_soc).clamp(battery.min_soc, battery.max_soc), transients })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rollgrid_series::Table;

    fn battery(settings: Settings, step_hours: f64) -> Battery {
        Battery::new(&settings, step_hours).unwrap()
    }

    #[test]
    fn all_rows_of_the_thesis_table_7_match() {
        let table = Table::parse(include_bytes!("../../tests/battery-table7.csv")).unwrap();
        let rows = table.number_rows(["action", "soc", "energy_kwh", "soc_next"]).unwrap();
        assert_eq!(rows.len(), 56);
        // The table was computed without any resistive drop.
        for (resistive_losses, kwh_error, soc_error) in [(false, 0.001, 0.0001), (true, 0.02, 0.001)] {
            let battery = battery(Settings { resistive_losses, ..Settings::default() }, 1.0);
            for &[action, soc, expected_kwh, expected_soc] in &rows {
                let (kwh, next) = battery.ready(Charge::at_rest(soc)).exchange(action);
                assert!((kwh - expected_kwh).abs() <= kwh_error, "{action} at {soc} gave {kwh} kWh");
                assert!((next.soc - expected_soc).abs() <= soc_error, "{action} at {soc} led to {}", next.soc);
            }
        }
    }

    #[test]
    fn the_exact_step_agrees_with_many_small_euler_steps() {
        let battery = battery(Settings::default(), 1.0 / 60.0);
        let (kwh, next) = battery.ready(Charge { soc: 0.8, transients: [0.004, -0.006] }).exchange(1.0);
        let (amps, mut pairs, mut joules) = (0.85 / 6.0, [0.004, -0.006], 0.0);
        for _ in 0..60_000 {
            joules += amps * (3.94598 - amps * 0.07446 - pairs[0] - pairs[1]) * 0.001;
            pairs[0] += (amps - pairs[0] / 0.04669) / 703.585 * 0.001;
            pairs[1] += (amps - pairs[1] / 0.04984) / 4475.0 * 0.001;
        }
        assert!((kwh / (joules * 4000.0 * 0.93 / 3.6e6) - 1.0).abs() < 1e-6);
        assert!((next.transients[0] - pairs[0]).abs() < 1e-6 && (next.transients[1] - pairs[1]).abs() < 1e-6);
    }

    #[test]
    fn a_battery_of_any_size_holds_its_capacity() {
        for model in [Model::Circuit, Model::Linear] {
            let sizes =
                Settings { capacity_kwh: Some(5.0), power_kw: Some(1.0), efficiency: Some(1.0), ..Settings::default() };
            let limits = Settings { min_soc: Some(0.02), max_soc: Some(1.0), resistive_losses: false, ..sizes };
            let battery = battery(Settings { battery: model, ..limits }, 0.1);
            let (mut charge, mut total) = (Charge::at_rest(1.0), 0.0);
            for step in 0..200 {
                let (kwh, next) = battery.ready(charge).exchange(0.5);
                assert!(step > 50 || (kwh - 0.05).abs() < 1e-12);
                (charge, total) = (next, total + kwh);
            }
            assert!((total / (0.98 * 5.0) - 1.0).abs() < 0.01, "{total}");
        }
    }
}
