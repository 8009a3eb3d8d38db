//! The lowest bill for one episode with everything known, by dynamic programming over the state of charge.
//!
//! The backward pass takes the battery as at rest and interpolates between levels. The controller then steers the real
//! battery by those values, so the bill reported is one that can be reached.

use super::battery::{Battery, Charge};
use super::ledger::bill;

const LEVELS: usize = 161;
/// Evenly spaced actions. The one that exactly meets the net load is tried too, since the bill has its corner there.
const ACTIONS: usize = 41;

/// What a step has in store.
pub struct Outlook {
    /// Load less PV, in kWh.
    pub net: f64,
    pub price: f64,
}

pub struct Plan<'a> {
    battery: &'a Battery,
    export_price: f64,
    outlooks: Vec<Outlook>,
    /// For each step and level, the lowest bill from there to the end.
    remaining: Vec<[f32; LEVELS]>,
}

fn actions() -> impl Iterator<Item = f64> {
    (0..ACTIONS).map(|k| 2.0 * k as f64 / (ACTIONS - 1) as f64 - 1.0)
}

fn interpolate(values: &[f32; LEVELS], level: f64) -> f64 {
    let below = (level as usize).min(LEVELS - 2);
    let (low, high) = (f64::from(values[below]), f64::from(values[below + 1]));
    low + (high - low) * (level - below as f64)
}

impl<'a> Plan<'a> {
    pub fn new(battery: &'a Battery, export_price: f64, outlooks: Vec<Outlook>) -> Self {
        let mut plan = Self { battery, export_price, remaining: vec![[0.0; LEVELS]; outlooks.len() + 1], outlooks };
        // For each level: the kWh and the next level of each action, in rising order of kWh.
        let moves: Vec<Vec<(f64, f64)>> = (0..LEVELS)
            .map(|level| {
                let soc = battery.min_soc + (battery.max_soc - battery.min_soc) * level as f64 / (LEVELS - 1) as f64;
                let ready = battery.ready(Charge::at_rest(soc));
                actions().map(|action| ready.exchange(action)).map(|(kwh, next)| (kwh, plan.level(next))).collect()
            })
            .collect();
        for step in (0..plan.outlooks.len()).rev() {
            let net = plan.outlooks[step].net;
            plan.remaining[step] = std::array::from_fn(|level| {
                let moves = &moves[level];
                let above = moves.partition_point(|&(kwh, _)| kwh <= net);
                let exact = (1..ACTIONS).contains(&above).then(|| {
                    let (low, high) = (moves[above - 1], moves[above]);
                    (net, low.1 + (high.1 - low.1) * (net - low.0) / (high.0 - low.0))
                });
                let totals = moves.iter().copied().chain(exact).map(|(kwh, next)| plan.total(step, kwh, next));
                totals.fold(f64::INFINITY, |best, total| if total < best { total } else { best }) as f32
            });
        }
        plan
    }

    /// The best action at `step`. Among equally good ones it is the gentlest.
    pub fn action(&self, step: usize, charge: Charge) -> f64 {
        let ready = self.battery.ready(charge);
        let score = |action: f64| {
            let (kwh, next) = ready.exchange(action);
            self.total(step, kwh, self.level(next)) + 1e-7 * action.abs()
        };
        let candidates = actions().chain([self.battery.action_for(self.outlooks[step].net)]);
        candidates.map(|action| (score(action), action)).min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0.0, |best| best.1)
    }

    fn level(&self, charge: Charge) -> f64 {
        (charge.soc - self.battery.min_soc) / (self.battery.max_soc - self.battery.min_soc) * (LEVELS - 1) as f64
    }

    /// The bill from `step` on, if the battery gives `kwh` now and arrives at `next`.
    fn total(&self, step: usize, kwh: f64, next: f64) -> f64 {
        let outlook = &self.outlooks[step];
        bill(outlook.net - kwh, outlook.price, self.export_price) + interpolate(&self.remaining[step + 1], next)
    }
}
