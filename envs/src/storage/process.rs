//! The random demand, renewable supply and prices (thesis, section 5.3.2).

use std::ops::RangeInclusive;

use rollgrid_common::Stream;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const JUMP_CHANCE: f64 = 0.031;

/// The data classes of the thesis's table 5.1, in which prices move ever more wildly.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Class {
    S1,
    S2,
    S3,
    S4,
    S5,
}

/// What one period brings.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Period {
    pub demand: i32,
    pub supply: i32,
    pub buy: i32,
    pub sell: i32,
}

/// Whole numbers with their probabilities.
pub type Odds = Vec<(i32, f64)>;

/// A walk that stays within its range.
pub struct Chain {
    pub range: RangeInclusive<i32>,
    /// From each value, to each.
    pub next: Vec<Odds>,
}

pub struct Process {
    /// For each period.
    pub demands: Vec<Odds>,
    pub supply: Chain,
    pub buy: Chain,
    pub sell: Chain,
}

/// The normal density on the whole numbers within `reach`.
fn pseudonormal(deviation: f64, reach: i32) -> Odds {
    let density = |step: i32| libm::exp(-0.5 * f64::from(step * step) / (deviation * deviation));
    let total: f64 = (-reach..=reach).map(density).sum();
    (-reach..=reach).map(|step| (step, density(step) / total)).collect()
}

/// The odds of `from` plus a step, clamped to `range`, for every value of that range.
fn arrivals(from: i32, steps: &Odds, range: &RangeInclusive<i32>) -> Odds {
    let mut odds: Odds = range.clone().map(|value| (value, 0.0)).collect();
    for (step, chance) in steps {
        odds[((from + step).clamp(*range.start(), *range.end()) - range.start()) as usize].1 += chance;
    }
    odds
}

fn draw(odds: &Odds, random: &mut Stream) -> i32 {
    let mut left = random.uniform(0.0, 1.0);
    let drawn = odds.iter().find(|(_, chance)| {
        left -= chance;
        left < 0.0
    });
    drawn.unwrap_or(&odds[odds.len() - 1]).0
}

impl Chain {
    fn new(range: RangeInclusive<i32>, steps: &Odds) -> Self {
        Self { next: range.clone().map(|from| arrivals(from, steps, &range)).collect(), range }
    }

    pub fn index(&self, value: i32) -> usize {
        (value - self.range.start()) as usize
    }

    /// The first value is uniform.
    fn after(&self, last: Option<i32>, random: &mut Stream) -> i32 {
        match last {
            Some(value) => draw(&self.next[self.index(value)], random),
            None => self.range.start() + random.index(self.next.len()) as i32,
        }
    }
}

impl Process {
    pub fn new(class: Class, horizon: usize) -> Self {
        let supply =
            if class == Class::S5 { pseudonormal(0.5, 5) } else { (-1..=1).map(|step| (step, 1.0 / 3.0)).collect() };
        let mut jumps: Odds =
            pseudonormal(50.0, 40).into_iter().map(|(jump, chance)| (jump, chance * JUMP_CHANCE)).collect();
        jumps.push((0, 1.0 - JUMP_CHANCE));
        let drifts = pseudonormal([0.5, 1.0, 2.5, 5.0, 5.0][class as usize], 8);
        let price: Odds = drifts.iter().flat_map(|a| jumps.iter().map(move |b| (a.0 + b.0, a.1 * b.1))).collect();
        let demand = |period: usize| {
            // Where the sine is zero, its rounding error must not reach the floor.
            let mean = 3.0 + 1e-9 - 4.0 * libm::sin(std::f64::consts::TAU * period as f64 / horizon as f64);
            arrivals(mean.floor() as i32, &pseudonormal(2.0, 2), &(1..=15))
                .into_iter()
                .filter(|odds| odds.1 > 0.0)
                .collect()
        };
        let (buy, sell) = (Chain::new(3..=13, &price), Chain::new(2..=12, &price));
        Self { demands: (1..=horizon).map(demand).collect(), supply: Chain::new(1..=7, &supply), buy, sell }
    }

    pub fn instance(&self, random: &mut Stream) -> Vec<Period> {
        let mut last: Option<Period> = None;
        let next = |demands| {
            let period = Period {
                demand: draw(demands, random),
                supply: self.supply.after(last.map(|last| last.supply), random),
                buy: self.buy.after(last.map(|last| last.buy), random),
                sell: self.sell.after(last.map(|last| last.sell), random),
            };
            *last.insert(period)
        };
        self.demands.iter().map(next).collect()
    }
}
