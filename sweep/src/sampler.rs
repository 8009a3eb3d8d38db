//! Chooses each new configuration's settings. No two configurations get the same.

use std::collections::{BTreeMap, BTreeSet};

use rollgrid_common::sweep::{Point, Sampler as SamplerKind, Scheduler, Space, Sweep};
use rollgrid_common::{Purpose, Result, Stream};

use crate::performance::{Ending, Performance, performances};
use crate::tpe::{self, Observation};

/// This many random draws are enough to find the last unused point of any space that a sweep may fill.
const MAX_DRAWS: usize = 10_000_000;

/// A sampler chooses points by grid search, random search or TPE, and remembers which have been used.
pub(crate) struct Sampler {
    /// Each variant has its own space.
    pub spaces: Vec<Space>,
    sweep: Sweep,
    seed: u64,
    /// This holds the [`key`] of every configuration's point.
    used: BTreeSet<String>,
    /// Each space has the configurations that lie in it here.
    sampled: Vec<Vec<Sampled>>,
    /// Each space has its own order for a grid search.
    grid_orders: Vec<GridOrder>,
}

/// This says where a configuration lies in its space, with each setting as a share of the way through its domain.
#[derive(Clone)]
struct Sampled {
    configuration: usize,
    shares: Vec<Option<f64>>,
}

/// This walks a grid in order, or by a Fisher–Yates shuffle that is carried out only as far as it is needed.
struct GridOrder {
    position: u64,
    shuffle: Option<Stream>,
    /// This has the grid index at each later position that a swap has touched. Any other position holds its own.
    swapped: BTreeMap<u64, u64>,
}

impl GridOrder {
    /// Gives the next index into a grid of `size` points, until each has been given once.
    fn next(&mut self, size: u64) -> Option<u64> {
        let position = self.position;
        if position >= size {
            return None;
        }
        self.position += 1;
        let other_position = match &mut self.shuffle {
            Some(stream) => position + stream.index((size - position) as usize) as u64,
            None => position,
        };
        let index = self.swapped.remove(&position).unwrap_or(position);
        if other_position == position {
            return Some(index);
        }
        let other_index = self.swapped.insert(other_position, index).unwrap_or(other_position);
        Some(other_index)
    }
}

/// Gives a text that two points share only if they are the same.
fn key(point: &Point) -> String {
    let values: String = point.params.iter().map(|(key, value)| format!(" {key}={value}")).collect();
    format!("{:?}{values}", point.variant)
}

impl Sampler {
    pub fn new(sweep: &Sweep, seed: u64) -> Result<Self> {
        // In order, a part of a grid would be a corner of it, and ASHA would promote all of a rising slope.
        let is_shuffled = sweep.scheduler != Scheduler::None || sweep.configurations.is_some();
        let spaces = sweep.spaces()?;
        let grid_order = |space_index| GridOrder {
            position: 0,
            shuffle: is_shuffled.then(|| Stream::new(seed, Purpose::GridOrder, 0, space_index)),
            swapped: BTreeMap::new(),
        };
        let grid_orders = (0..spaces.len() as u64).map(grid_order).collect();
        let sampled = vec![Vec::new(); spaces.len()];
        Ok(Self { spaces, sweep: sweep.clone(), seed, used: BTreeSet::new(), sampled, grid_orders })
    }

    /// Remembers that a configuration has these settings.
    pub fn record(&mut self, configuration: usize, point: &Point) {
        let Some(space_index) = self.spaces.iter().position(|space| space.variant == point.variant) else { return };
        let shares = self.spaces[space_index].shares_of(point);
        self.sampled[space_index].push(Sampled { configuration, shares });
        self.used.insert(key(point));
    }

    /// Gives the index of the space to sample next, unless all are used up. Variants take turns, so that each is tuned
    /// as hard as the others.
    fn next_space(&self) -> Option<usize> {
        let has_room =
            |&index: &usize| self.spaces[index].size().is_none_or(|size| size > self.sampled[index].len() as u64);
        (0..self.spaces.len()).filter(has_room).min_by_key(|&index| self.sampled[index].len())
    }

    /// Says how many configurations, from the first on, must have ended before the one with this number is sampled.
    pub fn results_needed(&self, configuration: usize) -> usize {
        let tpe = &self.sweep.tpe;
        let is_past_startup = self.next_space().is_some_and(|index| self.sampled[index].len() >= tpe.startup as usize);
        match self.sweep.sampler {
            // A population starts together, and TPE guides only its exploration.
            _ if self.sweep.scheduler == Scheduler::Pbt => 0,
            SamplerKind::Tpe if is_past_startup => (configuration + 1).saturating_sub(tpe.parallel as usize),
            _ => 0,
        }
    }

    /// Chooses an unused point, if one is left. `endings` are the [results needed](Self::results_needed).
    pub fn sample(&mut self, configuration: usize, endings: &[Ending]) -> Option<Point> {
        let space_index = self.next_space()?;
        let space = &self.spaces[space_index];
        let is_unused = |point: &Point| !self.used.contains(&key(point));
        if self.sweep.sampler == SamplerKind::Grid {
            let order = &mut self.grid_orders[space_index];
            return std::iter::from_fn(|| order.next(space.size()?)).map(|index| space.nth(index)).find(is_unused);
        }
        let mut stream = Stream::new(self.seed, Purpose::Configuration, configuration as u64, 0);
        // Random search and TPE's startup need no results. TPE also falls back on random points if its own are used.
        let suggested = if endings.is_empty() {
            Vec::new()
        } else {
            let performances = performances(&self.sweep, endings, &mut stream);
            tpe::suggest(space, &self.observations(space_index, &performances), &mut stream)
        };
        let random = (0..MAX_DRAWS).map(|_| space.point(|domain| domain.at(stream.uniform(0.0, 1.0))));
        suggested.into_iter().chain(random).find(is_unused)
    }

    /// Pairs the configurations of one space with their results. Those still under way count as the worst, so that
    /// they are not crowded; this is the "constant liar" strategy.
    fn observations(&self, space_index: usize, performances: &[Performance]) -> Vec<Observation<'_>> {
        let observations = self.sampled[space_index].iter().map(|sampled| Observation {
            shares: &sampled.shares,
            performance: performances.get(sampled.configuration).copied().unwrap_or(Performance::WORST),
        });
        observations.collect()
    }
}
