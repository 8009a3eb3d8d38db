//! Finds the lowest bill and wear over some steps, by dynamic programming over the state of charge.
//!
//! The backward pass takes the battery as at rest and interpolates between levels. A controller then steers the real
//! battery by those values, so the bill reported is one that can be reached.

use super::battery::{Battery, BatteryState, EquivalentCircuit};
use super::flows::Conditions;

/// How finely a plan is made.
#[derive(Clone, Copy)]
pub struct Resolution {
    /// The state of charge is divided into so many evenly spaced levels.
    pub levels: usize,
    /// So many evenly spaced powers are tried. So is the one that just meets the net load, where the bill has its corner.
    pub powers: usize,
}

/// For each level, this is the lowest cost from some step to the end of the plan.
pub type CostToGo = Vec<f32>;

/// Plans the steps of one battery.
pub struct Planner {
    resolution: Resolution,
    /// Each level has the transition of each power here, in rising order of the energy discharged.
    transitions: Vec<Vec<Transition>>,
}

/// What a power does to the battery in one step.
#[derive(Clone, Copy)]
struct Transition {
    discharged_kwh: f64,
    /// This may lie between two levels.
    next_level: f64,
}

impl Transition {
    /// Returns the cost of this step and of all that follow it.
    #[inline]
    fn total_cost(self, conditions: &Conditions, later: &[f32]) -> f64 {
        let bill = conditions.bill(conditions.net_load() - self.discharged_kwh);
        bill + conditions.wear(self.discharged_kwh) + interpolate(later, self.next_level)
    }
}

impl Resolution {
    fn power_grid(self) -> impl Iterator<Item = f64> {
        (0..self.powers).map(move |index| 2.0 * index as f64 / (self.powers - 1) as f64 - 1.0)
    }

    fn transition(self, battery: &Battery, circuit: &EquivalentCircuit<'_>, power: f64) -> Transition {
        let dispatch = circuit.dispatch(power);
        let usable_share = (dispatch.next.soc - battery.min_soc) / (battery.max_soc - battery.min_soc);
        Transition { discharged_kwh: dispatch.discharged_kwh, next_level: usable_share * (self.levels - 1) as f64 }
    }
}

/// One step that is to be decided.
pub struct Decision<'a> {
    /// Its step may be shorter than those of the plan.
    pub battery: &'a Battery,
    pub state: BatteryState,
    pub conditions: &'a Conditions,
    /// This holds from the end of the step.
    pub later: &'a [f32],
    /// Among equally good powers, the nearest to this one is taken.
    pub preferred_power: f64,
}

impl Planner {
    pub fn new(battery: &Battery, resolution: Resolution) -> Self {
        let transitions_from = |level: usize| {
            let soc =
                battery.min_soc + (battery.max_soc - battery.min_soc) * level as f64 / (resolution.levels - 1) as f64;
            let circuit = battery.equivalent_circuit(BatteryState::at_rest(soc));
            resolution.power_grid().map(|power| resolution.transition(battery, &circuit, power)).collect()
        };
        Self { resolution, transitions: (0..resolution.levels).map(transitions_from).collect() }
    }

    /// Gives the costs at the end of a plan, where stored energy is worth nothing.
    pub fn at_end(&self) -> CostToGo {
        vec![0.0; self.resolution.levels]
    }

    /// Gives the costs from one step earlier, by the Bellman minimum at each level.
    pub fn step_back(&self, conditions: &Conditions, later: &[f32]) -> CostToGo {
        let lowest_cost = |transitions: &Vec<Transition>| {
            let candidates = transitions.iter().copied().chain(meeting_net_load(transitions, conditions.net_load()));
            let costs = candidates.map(|transition| transition.total_cost(conditions, later));
            costs.fold(f64::INFINITY, |lowest, cost| if cost < lowest { cost } else { lowest }) as f32
        };
        self.transitions.iter().map(lowest_cost).collect()
    }

    /// Returns the best share of the battery's power for one step.
    pub fn best_power(&self, decision: Decision<'_>) -> f64 {
        let Decision { battery, state, conditions, later, preferred_power } = decision;
        let circuit = battery.equivalent_circuit(state);
        let mut best_power = 0.0;
        let mut best_cost = f64::INFINITY;
        for power in self.resolution.power_grid().chain([battery.power_for(conditions.net_load())]) {
            let transition = self.resolution.transition(battery, &circuit, power);
            let cost = transition.total_cost(conditions, later) + 1e-7 * (power - preferred_power).abs();
            if cost.total_cmp(&best_cost).is_lt() {
                best_power = power;
                best_cost = cost;
            }
        }
        best_power
    }
}

/// Interpolates the transition that discharges exactly `net_load`, if the battery can do that.
fn meeting_net_load(transitions: &[Transition], net_load: f64) -> Option<Transition> {
    let above = transitions.partition_point(|transition| transition.discharged_kwh <= net_load);
    let low = transitions[above.checked_sub(1)?];
    let high = transitions.get(above)?;
    let level_change = (high.next_level - low.next_level) * (net_load - low.discharged_kwh)
        / (high.discharged_kwh - low.discharged_kwh);
    Some(Transition { discharged_kwh: net_load, next_level: low.next_level + level_change })
}

#[inline]
fn interpolate(costs: &[f32], level: f64) -> f64 {
    let below = (level as u32).min(costs.len() as u32 - 2);
    let low = f64::from(costs[below as usize]);
    let high = f64::from(costs[below as usize + 1]);
    low + (high - low) * (level - f64::from(below))
}
