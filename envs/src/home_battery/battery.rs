//! The two battery models: the cell circuit of Chen and Rincón-Mora (thesis, section 3.2) and a linear store (4.4.1).
//!
//! The thesis takes Euler steps through the circuit's two RC pairs (eqs. 10 and 11), which diverge at one hour. Here
//! the current is constant over a step and the pairs are integrated exactly. As in the thesis, the circuit's parameters
//! are those at the step's start.

use libm::exp;
use rollgrid_common::{Error, Result};
use serde::{Deserialize, Serialize};

use super::settings::{BatteryModel, Settings};

const CELL_AMP_HOURS: f64 = 0.85;
const MIN_VOLTS: f64 = 3.0;
const MAX_VOLTS: f64 = 4.2;
/// This is the mean of eq. 15 from empty to full.
const MEAN_VOLTS: f64 = 3.685 + 0.2156 / 2.0 - 0.1178 / 3.0 + 0.3201 / 4.0 - 1.031 / 35.0;
const THESIS_CELLS: f64 = 4000.0;
/// Below about 1%, eqs. 18 and 20 give negative capacitances.
const LOWEST_CIRCUIT_SOC: f64 = 0.02;

/// A battery with its inverter. The linear model is treated as a circuit of 1 V without resistance.
pub struct Battery {
    model: BatteryModel,
    /// This is the charge of the whole battery, in kAh.
    capacity: f64,
    /// This is in kA.
    max_current: f64,
    power_kw: f64,
    efficiency: f64,
    has_resistance: bool,
    step_hours: f64,
    pub min_soc: f64,
    pub max_soc: f64,
}

/// All of a battery that changes from step to step.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct BatteryState {
    /// The state of charge runs from 0 to 1.
    pub soc: f64,
    /// These are the voltages across the short-term and the long-term RC pair.
    rc_volts: [f64; 2],
}

impl BatteryState {
    pub fn at_rest(soc: f64) -> Self {
        Self { soc, rc_volts: [0.0; 2] }
    }
}

/// A battery's Thévenin equivalent for one step. Its mean terminal voltage over the step is `volts − ohms × current`.
pub struct EquivalentCircuit<'a> {
    battery: &'a Battery,
    state: BatteryState,
    volts: f64,
    /// This is in V/kA, for all cells in parallel.
    ohms: f64,
    rc_pairs: [RcPair; 2],
}

/// A resistor and a capacitor in parallel, as they act over one step.
#[derive(Clone, Copy, Default)]
struct RcPair {
    /// This is in V/kA, for all cells in parallel.
    ohms: f64,
    /// This share of its voltage outlasts the step.
    decay: f64,
}

/// The components of one RC pair in a single cell.
struct CellRcPair {
    ohms: f64,
    farads: f64,
}

/// What a battery does in one step.
pub struct Dispatch {
    /// The house gets so many kWh from it. This is negative when it charges.
    pub discharged_kwh: f64,
    pub next: BatteryState,
}

/// What a model has where the settings say nothing.
struct ModelDefaults {
    mean_volts: f64,
    capacity: f64,
    kw_per_capacity: f64,
    efficiency: f64,
    min_soc: f64,
    max_soc: f64,
}

const CIRCUIT_DEFAULTS: ModelDefaults = ModelDefaults {
    mean_volts: MEAN_VOLTS,
    capacity: THESIS_CELLS * CELL_AMP_HOURS / 1000.0,
    kw_per_capacity: MAX_VOLTS / 6.0,
    efficiency: 0.93,
    min_soc: 0.1,
    max_soc: 0.9,
};
const LINEAR_DEFAULTS: ModelDefaults = ModelDefaults {
    mean_volts: 1.0,
    capacity: 24.0,
    kw_per_capacity: 1.0 / 12.0,
    efficiency: 1.0,
    min_soc: 0.0,
    max_soc: 1.0,
};

impl Battery {
    pub fn new(settings: &Settings, step_hours: f64) -> Result<Self> {
        let is_circuit = settings.battery == BatteryModel::Circuit;
        let defaults = if is_circuit { CIRCUIT_DEFAULTS } else { LINEAR_DEFAULTS };
        let capacity = settings.capacity_kwh.map_or(defaults.capacity, |kwh| kwh / defaults.mean_volts);
        let power_kw = settings.power_kw.unwrap_or(capacity * defaults.kw_per_capacity);
        let min_soc = settings.min_soc.unwrap_or(defaults.min_soc);
        let max_soc = settings.max_soc.unwrap_or(defaults.max_soc);
        if min_soc >= max_soc {
            let key = if settings.min_soc.is_some() { "env.min_soc" } else { "env.max_soc" };
            return Err(Error::setting(key, format!("leaves no room between {min_soc} and {max_soc}"))
                .help("keep `min_soc` below `max_soc`"));
        }
        if is_circuit && min_soc < LOWEST_CIRCUIT_SOC {
            let fault = format!("is below {LOWEST_CIRCUIT_SOC}, where the circuit model ends");
            return Err(Error::setting("env.min_soc", fault).help("raise it, or set `battery = \"linear\"`"));
        }
        Ok(Self {
            model: settings.battery,
            capacity,
            max_current: if is_circuit { power_kw / MAX_VOLTS } else { f64::INFINITY },
            power_kw,
            efficiency: settings.efficiency.unwrap_or(defaults.efficiency),
            has_resistance: settings.resistive_losses,
            step_hours,
            min_soc,
            max_soc,
        })
    }

    /// Returns the state of charge halfway between its limits.
    pub fn middle_soc(&self) -> f64 {
        0.5 * (self.min_soc + self.max_soc)
    }

    /// Returns the energy from 0% to 100% charge.
    pub fn capacity_kwh(&self) -> f64 {
        self.capacity * if self.model == BatteryModel::Circuit { MEAN_VOLTS } else { 1.0 }
    }

    /// Returns what a slow discharge from `soc` down to 0% would deliver to the house. It integrates eq. 15.
    pub fn deliverable_kwh(&self, soc: f64) -> f64 {
        let volt_integral = match self.model {
            BatteryModel::Linear => soc,
            BatteryModel::Circuit => {
                let polynomial = soc * (3.685 + soc * (0.2156 / 2.0 + soc * (-0.1178 / 3.0 + soc * 0.3201 / 4.0)));
                polynomial + 1.031 / 35.0 * (exp(-35.0 * soc) - 1.0)
            }
        };
        self.capacity * volt_integral * self.efficiency
    }

    /// Returns the share of its power that gives `kwh` in one step, or the nearest one.
    pub fn power_for(&self, kwh: f64) -> f64 {
        (kwh / (self.power_kw * self.step_hours)).clamp(-1.0, 1.0)
    }

    /// Returns the hours from 0% to 100% at the highest rate.
    pub fn full_charge_hours(&self) -> f64 {
        self.capacity / self.max_current.min(self.power_kw)
    }

    /// Reduces the battery in this state to a voltage behind a resistance, by eqs. 15 to 20.
    pub fn equivalent_circuit(&self, state: BatteryState) -> EquivalentCircuit<'_> {
        let mut circuit =
            EquivalentCircuit { battery: self, state, volts: 1.0, ohms: 0.0, rc_pairs: Default::default() };
        if self.model == BatteryModel::Linear {
            return circuit;
        }
        let soc = state.soc;
        circuit.volts = -1.031 * exp(-35.0 * soc) + 3.685 + soc * (0.2156 + soc * (-0.1178 + soc * 0.3201));
        if !self.has_resistance {
            return circuit;
        }
        let parallel_factor = CELL_AMP_HOURS / self.capacity;
        circuit.ohms = (0.1562 * exp(-24.37 * soc) + 0.07446) * parallel_factor;
        let short_term =
            CellRcPair { ohms: 0.3208 * exp(-29.14 * soc) + 0.04669, farads: -752.9 * exp(-13.51 * soc) + 703.6 };
        let long_term =
            CellRcPair { ohms: 6.603 * exp(-155.2 * soc) + 0.04984, farads: -6056.0 * exp(-27.12 * soc) + 4475.0 };
        for (index, cell_pair) in [short_term, long_term].into_iter().enumerate() {
            let time_constants = self.step_hours * 3600.0 / (cell_pair.ohms * cell_pair.farads);
            let pair = RcPair { ohms: cell_pair.ohms * parallel_factor, decay: exp(-time_constants) };
            let mean_decay = (1.0 - pair.decay) / time_constants;
            circuit.volts -= state.rc_volts[index] * mean_decay;
            circuit.ohms += pair.ohms * (1.0 - mean_decay);
            circuit.rc_pairs[index] = pair;
        }
        circuit
    }
}

impl EquivalentCircuit<'_> {
    /// Runs at this share of the battery's power, as far as the limits allow. A positive share discharges.
    pub fn dispatch(&self, share: f64) -> Dispatch {
        let battery = self.battery;
        let soc = self.state.soc;
        let inverter_factor = if share > 0.0 { battery.efficiency } else { 1.0 / battery.efficiency };
        let power = share * battery.power_kw / inverter_factor;
        // The current is the smaller root of eq. 22. Where there is none, the voltage limit below binds.
        let discriminant = self.volts * self.volts - 4.0 * self.ohms * power;
        let requested_current = 2.0 * power / (self.volts + discriminant.max(0.0).sqrt());

        // Eqs. 23 to 25 limit the current by its rating, by the state of charge and by the voltage.
        let current_per_soc = battery.capacity / battery.step_hours;
        let mut max_current = battery.max_current.min((soc - battery.min_soc) * current_per_soc);
        let mut min_current = (-battery.max_current).max((soc - battery.max_soc) * current_per_soc);
        if self.ohms > 0.0 {
            max_current = max_current.min((self.volts - MIN_VOLTS) / self.ohms);
            min_current = min_current.max((self.volts - MAX_VOLTS) / self.ohms);
        }
        let current = requested_current.clamp(min_current.min(0.0), max_current.max(0.0));

        let rc_volts = std::array::from_fn(|index| {
            let RcPair { ohms, decay } = self.rc_pairs[index];
            self.state.rc_volts[index] * decay + current * ohms * (1.0 - decay)
        });
        let next_soc = (soc - current / current_per_soc).clamp(battery.min_soc, battery.max_soc);
        let terminal_volts = self.volts - self.ohms * current;
        Dispatch {
            discharged_kwh: current * terminal_volts * inverter_factor * battery.step_hours,
            next: BatteryState { soc: next_soc, rc_volts },
        }
    }
}

#[cfg(test)]
mod tests {
    use rollgrid_series::Table;

    use super::*;

    fn check_table_7(resistive_losses: bool, kwh_tolerance: f64, soc_tolerance: f64) {
        let table = Table::parse(include_bytes!("../../tests/battery-table7.csv")).unwrap();
        let rows = table.number_rows(["action", "soc", "energy_kwh", "soc_next"]).unwrap();
        assert_eq!(rows.len(), 56);
        let battery = Battery::new(&Settings { resistive_losses, ..Settings::default() }, 1.0).unwrap();
        for [action, soc, expected_kwh, expected_soc] in rows {
            let Dispatch { discharged_kwh, next } =
                battery.equivalent_circuit(BatteryState::at_rest(soc)).dispatch(action);
            assert!(
                (discharged_kwh - expected_kwh).abs() <= kwh_tolerance,
                "{action} at {soc} gave {discharged_kwh} kWh"
            );
            assert!((next.soc - expected_soc).abs() <= soc_tolerance, "{action} at {soc} led to {}", next.soc);
        }
    }

    #[test]
    fn all_rows_of_the_thesis_table_7_match() {
        // The table was computed without any resistive drop.
        check_table_7(false, 0.001, 0.0001);
        check_table_7(true, 0.02, 0.001);
    }

    #[test]
    fn the_exact_step_agrees_with_many_small_euler_steps() {
        let battery = Battery::new(&Settings::default(), 1.0 / 60.0).unwrap();
        let start = BatteryState { soc: 0.8, rc_volts: [0.004, -0.006] };
        let Dispatch { discharged_kwh, next } = battery.equivalent_circuit(start).dispatch(1.0);

        let amps = 0.85 / 6.0;
        let [mut short_term, mut long_term] = start.rc_volts;
        let mut joules = 0.0;
        for _ in 0..60_000 {
            joules += amps * (3.94598 - amps * 0.07446 - short_term - long_term) * 0.001;
            short_term += (amps - short_term / 0.04669) / 703.585 * 0.001;
            long_term += (amps - long_term / 0.04984) / 4475.0 * 0.001;
        }
        assert!((discharged_kwh / (joules * 4000.0 * 0.93 / 3.6e6) - 1.0).abs() < 1e-6);
        assert!((next.rc_volts[0] - short_term).abs() < 1e-6);
        assert!((next.rc_volts[1] - long_term).abs() < 1e-6);
    }

    #[test]
    fn a_battery_of_any_size_holds_its_capacity() {
        for model in [BatteryModel::Circuit, BatteryModel::Linear] {
            let settings = Settings {
                battery: model,
                capacity_kwh: Some(5.0),
                power_kw: Some(1.0),
                efficiency: Some(1.0),
                min_soc: Some(0.02),
                max_soc: Some(1.0),
                resistive_losses: false,
                ..Settings::default()
            };
            let battery = Battery::new(&settings, 0.1).unwrap();
            let mut state = BatteryState::at_rest(1.0);
            let mut total_kwh = 0.0;
            for step in 0..200 {
                let dispatch = battery.equivalent_circuit(state).dispatch(0.5);
                assert!(step > 50 || (dispatch.discharged_kwh - 0.05).abs() < 1e-12);
                state = dispatch.next;
                total_kwh += dispatch.discharged_kwh;
            }
            assert!((total_kwh / (0.98 * 5.0) - 1.0).abs() < 0.01, "{total_kwh}");
        }
    }
}
