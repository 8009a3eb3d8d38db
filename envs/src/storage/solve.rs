//! The best that can be done, by backward induction: knowing an instance, or knowing only the process.

use super::process::{Chain, Period, Process};
use super::{ACTIONS, LEVELS, Trade};

/// For each level, the profit still to come.
type Values = [f64; LEVELS];

/// The best action at `level`, with its profit from here on.
fn choose(period: Period, level: i32, later: &Values) -> (usize, f64) {
    let total = |action| {
        let trade = Trade::new(period, level, action);
        (action, trade.profit + later[trade.level as usize])
    };
    (0..ACTIONS).map(total).fold((0, f64::NEG_INFINITY), |best, next| if next.1 > best.1 { next } else { best })
}

/// The values after each period's decision, for one instance.
pub struct Hindsight(Vec<Values>);

impl Hindsight {
    pub fn new(periods: &[Period]) -> Self {
        let mut values = vec![[0.0; LEVELS]; periods.len()];
        for time in (1..periods.len()).rev() {
            values[time - 1] = std::array::from_fn(|level| choose(periods[time], level as i32, &values[time]).1);
        }
        Self(values)
    }

    pub fn best(&self, time: usize, period: Period, level: i32) -> (usize, f64) {
        choose(period, level, &self.0[time])
    }
}

/// The expected values after each period's decision, for each supply, buying price and selling price.
pub struct Foresight(Vec<Vec<Values>>);

fn place(process: &Process, period: Period) -> usize {
    let row = process.supply.index(period.supply) * process.buy.next.len() + process.buy.index(period.buy);
    row * process.sell.next.len() + process.sell.index(period.sell)
}

fn mix<'a>(parts: impl Iterator<Item = (f64, &'a Values)>) -> Values {
    parts
        .fold([0.0; LEVELS], |sums, (chance, values)| std::array::from_fn(|level| sums[level] + chance * values[level]))
}

/// Takes the expectation over one chain, whose neighbouring values lie `stride` apart.
fn expect(values: &[Values], chain: &Chain, stride: usize) -> Vec<Values> {
    let over = |at: usize| {
        let own = at / stride % chain.next.len();
        mix(chain.next[own]
            .iter()
            .enumerate()
            .map(|(to, &(_, chance))| (chance, &values[at - own * stride + to * stride])))
    };
    (0..values.len()).map(over).collect()
}

impl Foresight {
    pub fn new(process: &Process) -> Self {
        let Process { demands, supply, buy, sell } = process;
        let prices = buy.range.clone().flat_map(|buy| sell.range.clone().map(move |sell| (buy, sell)));
        let cases = supply
            .range
            .clone()
            .flat_map(|supply| prices.clone().map(move |(buy, sell)| Period { demand: 0, supply, buy, sell }));
        let mut values = vec![vec![[0.0; LEVELS]; cases.clone().count()]; demands.len()];
        for time in (1..demands.len()).rev() {
            let before = cases.clone().zip(&values[time]).map(|(case, later)| {
                let best = |demand, level| choose(Period { demand, ..case }, level as i32, later).1;
                std::array::from_fn(|level| {
                    demands[time].iter().map(|&(demand, chance)| chance * best(demand, level)).sum()
                })
            });
            let chains = [(sell, 1), (buy, sell.next.len()), (supply, sell.next.len() * buy.next.len())];
            values[time - 1] = chains
                .into_iter()
                .fold(before.collect(), |values: Vec<_>, (chain, stride)| expect(&values, chain, stride));
        }
        Self(values)
    }

    pub fn action(&self, process: &Process, time: usize, period: Period, level: i32) -> usize {
        choose(period, level, &self.0[time][place(process, period)]).0
    }
}
