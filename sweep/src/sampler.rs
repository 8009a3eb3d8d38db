//! Chooses each new configuration's settings. No two configurations get the same.

use std::collections::{BTreeMap, BTreeSet};

use rollgrid_common::sweep::{Point, Sampler as Kind, Scheduler, Space, Sweep};
use rollgrid_common::{Purpose, Result, Stream};

use crate::tpe;

/// Enough to find the last free point of any space that a sweep may fill.
const MAX_DRAWS: usize = 10_000_000;

pub(crate) struct Sampler {
    pub spaces: Vec<Space>,
    sweep: Sweep,
    seed: u64,
    taken: BTreeSet<String>,
    /// For each space, where its configurations lie in it, with their numbers.
    drawn: Vec<Vec<(usize, Vec<f64>)>>,
    orders: Vec<GridOrder>,
}

/// Walks a grid, in order or by a shuffle that is carried out only as far as it is needed.
struct GridOrder {
    next: u64,
    shuffle: Option<Stream>,
    swapped: BTreeMap<u64, u64>,
}

impl GridOrder {
    fn next(&mut self, size: u64) -> Option<u64> {
        let here = Some(self.next).filter(|&next| next < size)?;
        self.next += 1;
        let there = self.shuffle.as_mut().map_or(here, |stream| here + stream.index((size - here) as usize) as u64);
        let displaced = self.swapped.remove(&here).unwrap_or(here);
        Some(if there == here { displaced } else { self.swapped.insert(there, displaced).unwrap_or(there) })
    }
}

fn name(point: &Point) -> String {
    format!("{:?}{}", point.variant, point.params.values().map(|value| format!(" {value}")).collect::<String>())
}

impl Sampler {
    pub fn new(sweep: &Sweep, seed: u64) -> Result<Self> {
        // In order, a part of a grid would be a corner of it, and ASHA would promote all of a rising slope.
        let is_shuffled = sweep.scheduler != Scheduler::None || sweep.configurations.is_some();
        let spaces = sweep.spaces()?;
        let orders = (0..spaces.len() as u64).map(|index| GridOrder {
            next: 0,
            shuffle: is_shuffled.then(|| Stream::new(seed, Purpose::GridOrder, 0, index)),
            swapped: BTreeMap::new(),
        });
        let (orders, drawn) = (orders.collect(), vec![Vec::new(); spaces.len()]);
        Ok(Self { spaces, sweep: sweep.clone(), seed, taken: BTreeSet::new(), drawn, orders })
    }

    /// Notes the settings of a configuration.
    pub fn take(&mut self, number: usize, point: &Point) {
        let Some(index) = self.spaces.iter().position(|space| space.variant == point.variant) else { return };
        let shares = self.spaces[index].domains.values().zip(point.params.values());
        self.drawn[index].push((number, shares.map(|(domain, value)| domain.share_of(value)).collect()));
        self.taken.insert(name(point));
    }

    /// Variants take turns, so that each is tuned as hard as the others.
    fn turn(&self) -> Option<usize> {
        let is_open =
            |&index: &usize| self.spaces[index].size().is_none_or(|size| size > self.drawn[index].len() as u64);
        (0..self.spaces.len()).filter(is_open).min_by_key(|&index| self.drawn[index].len())
    }

    /// How many configurations must have ended before the one with this number can be chosen.
    pub fn needs(&self, number: usize) -> usize {
        let has_started = self.turn().is_some_and(|index| self.drawn[index].len() >= self.sweep.tpe.startup as usize);
        match self.sweep.sampler {
            Kind::Tpe if has_started => (number + 1).saturating_sub(self.sweep.tpe.parallel as usize),
            _ => 0,
        }
    }

    /// `merits` are those of the configurations that it [needs](Self::needs).
    pub fn choose(&mut self, number: usize, merits: &[tpe::Merit]) -> Option<Point> {
        let index = self.turn()?;
        let (space, mut stream) =
            (&self.spaces[index], Stream::new(self.seed, Purpose::Configuration, number as u64, 0));
        let is_new = |point: &Point| !self.taken.contains(&name(point));
        if self.sweep.sampler == Kind::Grid {
            let order = &mut self.orders[index];
            return std::iter::from_fn(|| order.next(space.size()?)).map(|nth| space.nth(nth)).find(is_new);
        }
        // Those still under way count as poor, so that they are not crowded.
        let merit = |number: usize| merits.get(number).copied().unwrap_or((0, f64::NEG_INFINITY));
        let known = self.drawn[index]
            .iter()
            .filter(|_| !merits.is_empty())
            .map(|(number, shares)| (merit(*number), &shares[..]));
        let suggested = tpe::suggest(space, known.collect(), &mut stream);
        let random = (0..MAX_DRAWS).map(|_| space.point(|domain| domain.at(stream.uniform(0.0, 1.0))));
        suggested.into_iter().chain(random).find(is_new)
    }
}
