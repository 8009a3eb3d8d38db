//! The tree-structured Parzen estimator (Bergstra et al. 2011), with kernels over all settings at once.
//!
//! Each setting is placed in [0, 1] by its domain. The best tenth of the results, weighted by rank, and the rest each
//! become a mixture of kernels, and candidates drawn from the first are ordered by how much likelier they are under it.

use rollgrid_common::Stream;
use rollgrid_common::sweep::{Domain, Point, Space};

const CANDIDATES: usize = 24;
const NARROWEST: f64 = 0.02;
const MAX_GOOD: usize = 25;
/// Of the others, only this many count, so that a choice takes no longer as a sweep grows.
const MAX_POOR: usize = 1000;

/// The last stage that a configuration was scored in, and that score. More is better, in that order.
pub(crate) type Merit = (usize, f64);

/// One result's bump along one setting.
#[derive(Clone, Copy)]
struct Bump {
    centre: f64,
    width: f64,
    /// Its density at its centre, once it is cut off at 0 and 1.
    peak: f64,
}

struct Mixture<'a> {
    /// For each setting, how many values it has if they are in no order.
    choices: &'a [Option<usize>],
    kernels: Vec<Vec<Bump>>,
    /// Each kernel's number, as often as its weight. One more pick, uniform over the whole space, is implied.
    picks: Vec<usize>,
}

fn normal_cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x / std::f64::consts::SQRT_2)
}

impl<'a> Mixture<'a> {
    /// A bump reaches to the further of its neighbours, so it narrows where results crowd. It stays wider with few
    /// results or many settings, so as not to settle too soon. `weight` is given each result's place in `centres`.
    fn new(choices: &'a [Option<usize>], centres: Vec<&[f64]>, weight: impl Fn(usize) -> usize) -> Self {
        let least = libm::pow((centres.len() + 2) as f64, -1.0 - 1.0 / choices.len() as f64).max(NARROWEST);
        let mut kernels = vec![Vec::new(); centres.len()];
        for setting in 0..choices.len() {
            let mut order: Vec<_> = centres.iter().map(|shares| shares[setting].clamp(0.0, 1.0)).zip(0..).collect();
            order.sort_by(|a, b| a.0.total_cmp(&b.0));
            for (place, &(centre, kernel)) in order.iter().enumerate() {
                let (below, above) = (order[place.saturating_sub(1)].0, order[(place + 1).min(order.len() - 1)].0);
                let width = (centre - below).max(above - centre).max(least);
                let inside = normal_cdf((1.0 - centre) / width) - normal_cdf(-centre / width);
                Vec::push(
                    &mut kernels[kernel],
                    Bump { centre, width, peak: 1.0 / (width * std::f64::consts::TAU.sqrt() * inside) },
                );
            }
        }
        let picks = (0..kernels.len()).flat_map(|kernel| std::iter::repeat_n(kernel, weight(kernel))).collect();
        Self { choices, kernels, picks }
    }

    /// The chance that a kernel takes any of a setting's choices rather than its own.
    fn wander(&self) -> f64 {
        1.0 / (self.kernels.len() + 1) as f64
    }

    fn draw(&self, stream: &mut Stream) -> Vec<f64> {
        let kernel = self.picks.get(stream.index(self.picks.len() + 1)).map(|&kernel| &self.kernels[kernel]);
        let draw = |(setting, choices): (usize, &Option<usize>)| match (kernel.map(|bumps| bumps[setting]), choices) {
            (Some(bump), Some(_)) if !stream.chance(self.wander()) => bump.centre,
            (Some(bump), None) => loop {
                let share = bump.centre + bump.width * stream.normal();
                if (0.0..=1.0).contains(&share) {
                    break share;
                }
            },
            _ => stream.uniform(0.0, 1.0),
        };
        self.choices.iter().enumerate().map(draw).collect()
    }

    fn density(&self, at: &[f64]) -> f64 {
        let factor = |((&x, bump), choices): ((&f64, &Bump), &Option<usize>)| match *choices {
            Some(count) => {
                let is_same = (x * count as f64) as usize == (bump.centre * count as f64) as usize;
                self.wander() + if is_same { (1.0 - self.wander()) * count as f64 } else { 0.0 }
            }
            None => {
                let distance = (x - bump.centre) / bump.width;
                bump.peak * libm::exp(-0.5 * distance * distance)
            }
        };
        let kernels =
            self.kernels.iter().map(|bumps| at.iter().zip(bumps).zip(self.choices).map(factor).product::<f64>());
        let kernels: Vec<f64> = kernels.collect();
        (1.0 + self.picks.iter().map(|&kernel| kernels[kernel]).sum::<f64>()) / (self.picks.len() + 1) as f64
    }
}

/// Candidates, the most promising first. There are none without a result to learn from.
pub(crate) fn suggest(space: &Space, known: Vec<(Merit, &[f64])>, stream: &mut Stream) -> Vec<Point> {
    let mut order: Vec<usize> = (0..known.len()).filter(|&index| known[index].0.1.is_finite()).collect();
    order.sort_by(|&a, &b| known[b].0.0.cmp(&known[a].0.0).then(known[b].0.1.total_cmp(&known[a].0.1)));
    order.truncate(known.len().div_ceil(10).min(MAX_GOOD));
    if order.is_empty() {
        return Vec::new();
    }
    let unordered = |domain: &Domain| if let Domain::Choice(values) = domain { Some(values.len()) } else { None };
    let choices: Vec<_> = space.domains.values().map(unordered).collect();
    let poor = (0..known.len()).rev().filter(|index| !order.contains(index)).take(MAX_POOR);
    let poor = Mixture::new(&choices, poor.map(|index| known[index].1).collect(), |_| 1);
    let good = Mixture::new(&choices, order.iter().map(|&index| known[index].1).collect(), |rank| order.len() - rank);
    let drawn = (0..CANDIDATES).map(|_| good.draw(stream));
    let mut candidates: Vec<_> = drawn.map(|shares| (good.density(&shares) / poor.density(&shares), shares)).collect();
    candidates.sort_by(|a, b| b.0.total_cmp(&a.0));
    let point = |(_, shares): (f64, Vec<f64>)| {
        let mut shares = shares.into_iter();
        space.point(|domain| domain.at(shares.next().unwrap_or_default()))
    };
    candidates.into_iter().map(point).collect()
}
