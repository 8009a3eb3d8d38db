//! The stores, the converters and the meter (sections 2.1.3, 2.1.4 and 2.4.3), with energy conserved.

use super::data::Hour;

/// In GBP a MWh: what exports earn, and the most that imports cost.
pub const PRICES: (f64, f64) = (16.0, 144.0);
/// Of each store, in MWh. Each takes or gives at most 1 MW.
pub const CAPACITY: f64 = 2.0;
/// The ratings, in MW, that inverters of 1, 2 and 5 MW can add up to.
const INVERTERS: [f64; 7] = [1.0, 2.0, 3.0, 5.0, 6.0, 7.0, 8.0];

/// A row of table 1.
pub struct Store {
    pub name: &'static str,
    /// The share of its charge that is left after an hour.
    pub kept: f64,
    round_trip: f64,
    cycle_cost: f64,
}

pub const STORES: [Store; 3] = [
    Store { name: "Lithium-ion battery, MWh", kept: 0.9999, round_trip: 0.95, cycle_cost: 40.0 },
    Store { name: "Flow battery, MWh", kept: 1.0, round_trip: 0.8, cycle_cost: 40.0 },
    Store { name: "Supercapacitor, MWh", kept: 0.99, round_trip: 0.95, cycle_cost: 6.0 },
];

/// One store's hour.
#[derive(Clone, Copy, Default)]
pub struct Exchange {
    /// Taken from the DC line, or given to it if negative.
    pub power: f64,
    pub charge: f64,
    pub wear: f64,
    /// Eqs. 8 and 9, which shape the reward and cost nothing.
    pub penalty: f64,
}

impl Store {
    pub fn one_way(&self) -> f64 {
        self.round_trip.sqrt()
    }

    /// Eq. 3 is this times the square of the change in charge.
    pub fn wear_factor(&self) -> f64 {
        0.5 * self.cycle_cost / (CAPACITY * CAPACITY)
    }

    /// The MWh stored for each one of `power`.
    pub fn gain(&self, power: f64) -> f64 {
        if power > 0.0 { self.one_way() } else { 1.0 / self.one_way() }
    }

    pub fn exchange(&self, before: f64, asked: f64) -> Exchange {
        let (left, gain) = (before * self.kept, self.gain(asked));
        let wanted = left + asked * gain;
        let charge = wanted.clamp(0.0, CAPACITY);
        let penalty = PRICES.1 * ((wanted - charge) * (wanted - charge) + charge / CAPACITY * (1.0 - self.kept));
        Exchange {
            power: (charge - left) / gain,
            charge,
            wear: self.wear_factor() * (charge - before) * (charge - before),
            penalty,
        }
    }
}

/// What a converter loses while `drawn` MW are taken from it, or fed into it if negative: half a percent of its rating,
/// and two percent more at full load, growing with the square. Its efficiency is never under 10%.
fn loss(drawn: f64, rating: f64) -> f64 {
    (0.005 * rating + 0.02 * drawn * drawn / rating).min(if drawn > 0.0 { 9.0 * drawn } else { -0.9 * drawn })
}

/// One hour at the grid's meter.
#[derive(Clone, Copy)]
pub struct Meter {
    /// Negative for an export.
    pub imported: f64,
    pub lost: f64,
    pub bill: f64,
}

impl Meter {
    /// While the stores take `storing` MW and the neighbours `sold`.
    pub fn new(hour: Hour, storing: f64, sold: f64, has_losses: bool) -> Self {
        let (direct, mut lost) = (storing - hour.pv, 0.0);
        if has_losses {
            let fitting = INVERTERS.into_iter().filter(|&rating| rating >= direct.abs().min(8.0));
            lost = fitting.map(|rating| loss(direct, rating)).fold(f64::INFINITY, f64::min)
                + loss(-hour.wind, 2.0)
                + loss(sold, 2.0);
            lost += loss(hour.net() + storing + sold + lost, 5.0);
        }
        let imported = hour.net() + storing + sold + lost;
        Self { imported, lost, bill: imported * if imported > 0.0 { hour.price } else { PRICES.0 } }
    }
}
