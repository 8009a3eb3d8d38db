//! The tree-structured Parzen estimator (Bergstra et al. 2011), with kernels over all settings at once.
//!
//! Each setting is placed in [0, 1] by its domain, and its value there is called a share. The best tenth of the
//! observations, weighted by rank, give the paper's density l(x), and the rest give g(x). Candidates are drawn from
//! l(x), and ordered by l(x) / g(x), which orders them by expected improvement.
//!
//! A setting that does not apply has no share. An observation says nothing about it, so its kernel there is uniform,
//! and a candidate's densities leave it out.

use rollgrid_common::Stream;
use rollgrid_common::sweep::{Domain, Point, Space};

use crate::performance::Performance;

/// Each suggestion draws this many candidates.
const CANDIDATES: usize = 24;
const MIN_BANDWIDTH: f64 = 0.02;
/// At most this many observations count as good.
const MAX_GOOD: usize = 25;
/// Of the others, only this many of the latest count, so that a suggestion takes no longer as a sweep grows.
const MAX_BAD: usize = 1000;

/// An observation is a configuration's settings, with how well it did.
pub(crate) struct Observation<'a> {
    pub shares: &'a [Option<f64>],
    pub performance: Performance,
}

/// This says whether the values of a setting have an order.
#[derive(Clone, Copy)]
enum SettingKind {
    Numerical,
    Categorical { choices: usize },
}

/// This is one observation's kernel along one setting: a normal density, truncated to [0, 1]. A categorical setting
/// uses only its centre.
#[derive(Clone, Copy)]
struct Kernel {
    centre: f64,
    bandwidth: f64,
    /// This is the density at the centre.
    peak: f64,
}

impl Kernel {
    fn new(centre: f64, bandwidth: f64) -> Self {
        let mass_inside = normal_cdf((1.0 - centre) / bandwidth) - normal_cdf(-centre / bandwidth);
        Self { centre, bandwidth, peak: 1.0 / (bandwidth * std::f64::consts::TAU.sqrt() * mass_inside) }
    }

    fn draw(&self, stream: &mut Stream) -> f64 {
        loop {
            let share = self.centre + self.bandwidth * stream.normal();
            if (0.0..=1.0).contains(&share) {
                return share;
            }
        }
    }

    fn density(&self, share: f64) -> f64 {
        let distance = (share - self.centre) / self.bandwidth;
        self.peak * libm::exp(-0.5 * distance * distance)
    }
}

fn normal_cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x / std::f64::consts::SQRT_2)
}

/// This density is a mixture with a component for each observation, and a uniform prior of weight 1.
struct ParzenEstimator {
    settings: Vec<SettingKind>,
    /// A component is the product of one kernel for each setting.
    components: Vec<Vec<Option<Kernel>>>,
    /// This lists each component's index as often as its weight.
    weighted_components: Vec<usize>,
}

impl ParzenEstimator {
    /// A kernel's bandwidth reaches to the further of its neighbours, so it narrows where observations crowd. It stays
    /// wider with few observations or many settings, so as not to settle too soon. `weight` takes an index of `points`.
    fn new(settings: &[SettingKind], points: &[&[Option<f64>]], weight: impl Fn(usize) -> usize) -> Self {
        let count = points.len();
        let min_bandwidth = libm::pow((count + 2) as f64, -1.0 - 1.0 / settings.len() as f64).max(MIN_BANDWIDTH);
        let mut components = vec![vec![None; settings.len()]; count];
        for setting in 0..settings.len() {
            let centre_of = |component: usize| Some((component, points[component][setting]?.clamp(0.0, 1.0)));
            let mut centres: Vec<(usize, f64)> = (0..count).filter_map(centre_of).collect();
            centres.sort_by(|(_, a), (_, b)| a.total_cmp(b));
            for (rank, &(component, centre)) in centres.iter().enumerate() {
                let (_, below) = centres[rank.saturating_sub(1)];
                let (_, above) = centres[(rank + 1).min(centres.len() - 1)];
                let bandwidth = (centre - below).max(above - centre).max(min_bandwidth);
                components[component][setting] = Some(Kernel::new(centre, bandwidth));
            }
        }
        let weighted_components = (0..count).flat_map(|index| std::iter::repeat_n(index, weight(index))).collect();
        Self { settings: settings.to_vec(), components, weighted_components }
    }

    /// Gives the probability that a categorical kernel draws from all of the choices, instead of giving its own.
    fn smoothing(&self) -> f64 {
        1.0 / (self.components.len() + 1) as f64
    }

    /// Draws a share for each setting.
    fn draw(&self, stream: &mut Stream) -> Vec<f64> {
        // The index past the end stands for the prior.
        let index = stream.index(self.weighted_components.len() + 1);
        let Some(&component) = self.weighted_components.get(index) else {
            return self.settings.iter().map(|_| stream.uniform(0.0, 1.0)).collect();
        };
        let mut shares = Vec::with_capacity(self.settings.len());
        for (kernel, kind) in self.components[component].iter().zip(&self.settings) {
            shares.push(match (kernel, kind) {
                (None, _) => stream.uniform(0.0, 1.0),
                (Some(kernel), SettingKind::Numerical) => kernel.draw(stream),
                (Some(kernel), SettingKind::Categorical { .. }) => {
                    if stream.chance(self.smoothing()) {
                        stream.uniform(0.0, 1.0)
                    } else {
                        kernel.centre
                    }
                }
            });
        }
        shares
    }

    fn density(&self, shares: &[Option<f64>]) -> f64 {
        let densities: Vec<f64> =
            self.components.iter().map(|kernels| self.component_density(kernels, shares)).collect();
        let weighted_sum: f64 = self.weighted_components.iter().map(|&component| densities[component]).sum();
        (1.0 + weighted_sum) / (self.weighted_components.len() + 1) as f64
    }

    fn component_density(&self, kernels: &[Option<Kernel>], shares: &[Option<f64>]) -> f64 {
        let mut density = 1.0;
        for ((kernel, &share), &kind) in kernels.iter().zip(shares).zip(&self.settings) {
            let (Some(kernel), Some(share)) = (kernel, share) else { continue };
            density *= match kind {
                SettingKind::Numerical => kernel.density(share),
                SettingKind::Categorical { choices } => {
                    let choice = |share: f64| (share * choices as f64) as usize;
                    let is_own_choice = choice(share) == choice(kernel.centre);
                    self.smoothing() + if is_own_choice { (1.0 - self.smoothing()) * choices as f64 } else { 0.0 }
                }
            };
        }
        density
    }
}

/// These are the paper's two densities.
pub(crate) struct Model {
    good: ParzenEstimator,
    bad: ParzenEstimator,
}

impl Model {
    /// There is none without a score to learn from.
    pub fn fit(space: &Space, observations: &[Observation<'_>]) -> Option<Self> {
        let good = good_indices(observations);
        if good.is_empty() {
            return None;
        }
        let bad = (0..observations.len()).rev().filter(|index| !good.contains(index)).take(MAX_BAD);
        let bad_points: Vec<_> = bad.map(|index| observations[index].shares).collect();
        let good_points: Vec<_> = good.iter().map(|&index| observations[index].shares).collect();
        let settings: Vec<SettingKind> = space.entries.iter().map(|entry| setting_kind(&entry.domain)).collect();
        Some(Self {
            good: ParzenEstimator::new(&settings, &good_points, |rank| good.len() - rank),
            bad: ParzenEstimator::new(&settings, &bad_points, |_| 1),
        })
    }

    /// Gives l(x) / g(x), which is higher where a point is more promising.
    pub fn density_ratio(&self, shares: &[Option<f64>]) -> f64 {
        self.good.density(shares) / self.bad.density(shares)
    }
}

/// A candidate is a draw from l(x), with its ratio l(x) / g(x).
struct Candidate {
    point: Point,
    density_ratio: f64,
}

/// Gives candidates, the most promising first. There are none without a score to learn from.
pub(crate) fn suggest(space: &Space, observations: &[Observation<'_>], stream: &mut Stream) -> Vec<Point> {
    let Some(model) = Model::fit(space, observations) else { return Vec::new() };
    let mut candidates = Vec::with_capacity(CANDIDATES);
    for _ in 0..CANDIDATES {
        let drawn = model.good.draw(stream);
        let point = point_at(space, &drawn);
        let entries = space.entries.iter().zip(drawn);
        let shares: Vec<_> = entries.map(|(entry, share)| entry.applies(&point.params).then_some(share)).collect();
        candidates.push(Candidate { point, density_ratio: model.density_ratio(&shares) });
    }
    candidates.sort_by(|a, b| b.density_ratio.total_cmp(&a.density_ratio));
    candidates.into_iter().map(|candidate| candidate.point).collect()
}

/// Gives the indices of the best tenth of the observations, the best first. Only those with a score can be good.
fn good_indices(observations: &[Observation<'_>]) -> Vec<usize> {
    let performance = |index: usize| observations[index].performance;
    let mut good: Vec<usize> = (0..observations.len()).filter(|&index| performance(index).score.is_finite()).collect();
    good.sort_by(|&a, &b| performance(b).compare(&performance(a)));
    good.truncate(observations.len().div_ceil(10).min(MAX_GOOD));
    good
}

fn setting_kind(domain: &Domain) -> SettingKind {
    match domain {
        Domain::Choice(values) => SettingKind::Categorical { choices: values.len() },
        _ => SettingKind::Numerical,
    }
}

fn point_at(space: &Space, shares: &[f64]) -> Point {
    let mut shares = shares.iter().copied();
    space.point(|domain| domain.at(shares.next().unwrap_or_default()))
}
