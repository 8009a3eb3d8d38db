//! What an action means.
//!
//! The bill has a corner where the battery just meets the net load, and the best action is very often exactly there, or
//! at zero. A network cannot hit such a point, but it can hit a range. So with `modes` each of those has a range.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Says how an action becomes the battery's power.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Control {
    Power,
    Modes,
}

/// A range of actions that all ask for the same power. Between two such ranges, the power rises in a straight line.
#[derive(Clone, Copy)]
struct Mode {
    from: f64,
    to: f64,
    power: f64,
}

/// This is the index of the mode that follows the net load.
const FOLLOW: usize = 2;

/// Gives the modes in rising order. `net_load` is the power that would meet the net load.
fn modes(net_load: f64) -> [Mode; 5] {
    let mode = |from, to, power| Mode { from, to, power };
    let force_charge = mode(-1.0, -0.9, -1.0);
    let only_charge = mode(-0.6, -0.3, net_load.min(0.0));
    let follow = mode(-0.1, 0.1, net_load);
    let only_discharge = mode(0.3, 0.6, net_load.max(0.0));
    let force_discharge = mode(0.9, 1.0, 1.0);
    [force_charge, only_charge, follow, only_discharge, force_discharge]
}

impl Control {
    /// Returns the power that an action asks for. Powers are shares of the battery's, and positive ones discharge.
    pub fn power(self, action: f64, net_load: f64) -> f64 {
        if self == Self::Power {
            return action;
        }
        let modes = modes(net_load);
        let index = modes.partition_point(|mode| mode.to < action).min(modes.len() - 1);
        let mode = modes[index];
        if action >= mode.from || index == 0 {
            return mode.power;
        }
        let below = modes[index - 1];
        below.power + (mode.power - below.power) * (action - below.to) / (mode.from - below.to)
    }

    /// Returns an action that asks for `power`. If a mode does, it is the middle of the one nearest to `follow`.
    pub fn action(self, power: f64, net_load: f64) -> f64 {
        if self == Self::Power {
            return power;
        }
        let modes = modes(net_load);
        let exact =
            (0..modes.len()).filter(|&index| modes[index].power == power).min_by_key(|index| index.abs_diff(FOLLOW));
        if let Some(index) = exact {
            return 0.5 * (modes[index].from + modes[index].to);
        }
        let index = modes.partition_point(|mode| mode.power < power).clamp(1, modes.len() - 1);
        let below = modes[index - 1];
        let above = modes[index];
        below.to + (above.from - below.to) * (power - below.power) / (above.power - below.power)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_power_has_an_action_and_a_higher_action_never_asks_for_less() {
        let grid = || (-20..=20).map(|index| f64::from(index) / 20.0);
        for net_load in grid() {
            assert_eq!(Control::Modes.power(0.0, net_load), net_load);
            assert!(grid().map(|action| Control::Modes.power(action, net_load) + 1e-9 * action).is_sorted());
            for power in grid() {
                let action = Control::Modes.action(power, net_load);
                assert!((Control::Modes.power(action, net_load) - power).abs() < 1e-12, "{power} at {net_load}");
            }
        }
    }
}
