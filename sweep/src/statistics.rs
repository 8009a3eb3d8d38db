//! What a few seeds can and cannot show. Resampling is seeded, so the same scores always give the same intervals.

use rollgrid_common::sweep::Statistic;
use rollgrid_common::{Purpose, Stream};

const RESAMPLES: usize = 2000;
const PERMUTATIONS: usize = 10_000;
/// Intervals hold all but this share, and a difference counts if chance alone would give it less often than this.
const ALPHA: f64 = 0.05;

/// A statistic with its 95% percentile-bootstrap interval, which one value does not have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    pub interval: Option<[f64; 2]>,
}

/// The interquartile mean leaves out a quarter at each end, rounded down. Of three it is the middle one, so that a
/// lucky seed cannot carry it. `values` are left sorted.
pub fn summarise(statistic: Statistic, values: &mut [f64]) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    let cut = match (statistic, values.len()) {
        (Statistic::Mean, _) => 0,
        (Statistic::Iqm, 3) => 1,
        (Statistic::Iqm, count) => count / 4,
    };
    let kept = &values[cut..values.len() - cut];
    kept.iter().sum::<f64>() / kept.len() as f64
}

/// Between the two nearest of some sorted values.
pub fn quantile(sorted: &[f64], share: f64) -> f64 {
    let place = share * (sorted.len() - 1) as f64;
    let (low, high) = (sorted[place as usize], sorted[place.ceil() as usize]);
    low + (high - low) * place.fract()
}

fn stream() -> Stream {
    Stream::new(0, Purpose::Resampling, 0, 0)
}

fn resample(values: &[f64], into: &mut [f64], stream: &mut Stream) {
    into.fill_with(|| values[stream.index(values.len())]);
}

fn bootstrap(mut statistic: impl FnMut(&mut Stream) -> f64) -> [f64; 2] {
    let mut stream = stream();
    let mut found: Vec<f64> = (0..RESAMPLES).map(|_| statistic(&mut stream)).collect();
    found.sort_unstable_by(f64::total_cmp);
    [ALPHA / 2.0, 1.0 - ALPHA / 2.0].map(|share| quantile(&found, share))
}

/// `None` without values.
pub fn estimate(statistic: Statistic, values: &[f64]) -> Option<Estimate> {
    let (mut sorted, mut drawn) = (values.to_vec(), values.to_vec());
    let value = (!values.is_empty()).then(|| summarise(statistic, &mut sorted))?;
    let again = |stream: &mut Stream| {
        resample(&sorted, &mut drawn, stream);
        summarise(statistic, &mut drawn)
    };
    Some(Estimate { value, interval: (values.len() > 1).then(|| bootstrap(again)) })
}

/// Each value's place among all, from 0. Equals share theirs.
pub fn ranks(values: &[f64]) -> Vec<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    values.iter().map(|&value| below(&sorted, value) - 0.5).collect()
}

/// How many of the sorted values are below `value`, with equals counting half.
fn below(sorted: &[f64], value: f64) -> f64 {
    (sorted.partition_point(|&other| other < value) + sorted.partition_point(|&other| other <= value)) as f64 / 2.0
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comparison {
    /// That a seed of the first scores higher than a seed of the second, with ties counting half.
    pub probability: Estimate,
    /// Of the two-sided Mann-Whitney test, by permutation.
    pub p_value: f64,
}

impl Comparison {
    /// Neither may be empty.
    pub fn new(first: &[f64], second: &[f64]) -> Self {
        let share = |first: &[f64], second: &mut [f64]| {
            second.sort_unstable_by(f64::total_cmp);
            first.iter().map(|&value| below(second, value)).sum::<f64>() / (first.len() * second.len()) as f64
        };
        let (mut a, mut b) = (first.to_vec(), second.to_vec());
        let value = share(first, &mut b);
        let again = |stream: &mut Stream| {
            resample(first, &mut a, stream);
            resample(second, &mut b, stream);
            share(&a, &mut b)
        };
        let interval = (first.len().min(second.len()) > 1).then(|| bootstrap(again));

        let (mut places, mut stream) = (ranks(&[first, second].concat()), stream());
        let expected = (first.len() * (places.len() - 1)) as f64 / 2.0;
        let distance = |places: &[f64]| (places[..first.len()].iter().sum::<f64>() - expected).abs();
        let observed = distance(&places);
        let as_far = (0..PERMUTATIONS).filter(|_| {
            stream.shuffle(&mut places);
            distance(&places) >= observed
        });
        Self {
            probability: Estimate { value, interval },
            p_value: (as_far.count() + 1) as f64 / (PERMUTATIONS + 1) as f64,
        }
    }

    /// Whether the first is better by more than chance explains. That takes at least four seeds of each.
    pub fn is_clear(&self) -> bool {
        self.p_value < ALPHA && self.probability.value > 0.5
    }
}
