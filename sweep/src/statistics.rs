//! What a few seeds can and cannot show. Resampling is seeded, so the same scores always give the same intervals.

use rollgrid_common::sweep::Statistic;
use rollgrid_common::{Purpose, Stream};

const RESAMPLES: usize = 2000;
const PERMUTATIONS: usize = 10_000;
/// Intervals hold all but this share, and a difference counts if chance alone would give it less often than this.
const ALPHA: f64 = 0.05;

/// An estimate is a statistic with its 95% percentile-bootstrap interval. A single value has no interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    /// These are the lower and the upper end.
    pub interval: Option<[f64; 2]>,
}

/// Gives the mean or the interquartile mean of `values`, and leaves them sorted.
///
/// The interquartile mean leaves out a quarter at each end, rounded down. Of three it is the middle one, so that a
/// lucky seed cannot carry it.
pub fn summarise(statistic: Statistic, values: &mut [f64]) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    let trimmed = match (statistic, values.len()) {
        (Statistic::Mean, _) => 0,
        (Statistic::Iqm, 3) => 1,
        (Statistic::Iqm, count) => count / 4,
    };
    let kept = &values[trimmed..values.len() - trimmed];
    kept.iter().sum::<f64>() / kept.len() as f64
}

/// Gives a quantile of some sorted values, interpolating between the two nearest.
pub fn quantile(sorted: &[f64], share: f64) -> f64 {
    let position = share * (sorted.len() - 1) as f64;
    let low = sorted[position as usize];
    let high = sorted[position.ceil() as usize];
    low + (high - low) * position.fract()
}

fn resampling_stream() -> Stream {
    Stream::new(0, Purpose::Resampling, 0, 0)
}

/// Fills `sample` with draws from `values`, with replacement.
fn resample(values: &[f64], sample: &mut [f64], stream: &mut Stream) {
    sample.fill_with(|| values[stream.index(values.len())]);
}

/// Gives the percentile-bootstrap interval of a statistic. `replicate` computes it on a new resample.
fn bootstrap(mut replicate: impl FnMut(&mut Stream) -> f64) -> [f64; 2] {
    let mut stream = resampling_stream();
    let mut replicates: Vec<f64> = (0..RESAMPLES).map(|_| replicate(&mut stream)).collect();
    replicates.sort_unstable_by(f64::total_cmp);
    [quantile(&replicates, ALPHA / 2.0), quantile(&replicates, 1.0 - ALPHA / 2.0)]
}

/// Estimates a statistic from `values`, unless there are none.
pub fn estimate(statistic: Statistic, values: &[f64]) -> Option<Estimate> {
    if values.is_empty() {
        return None;
    }
    let mut sorted = values.to_vec();
    let value = summarise(statistic, &mut sorted);
    let mut sample = vec![0.0; values.len()];
    let replicate = |stream: &mut Stream| {
        resample(&sorted, &mut sample, stream);
        summarise(statistic, &mut sample)
    };
    Some(Estimate { value, interval: (values.len() > 1).then(|| bootstrap(replicate)) })
}

/// Gives each value's rank, from 0 for the lowest. Equals share their mean rank.
pub fn ranks(values: &[f64]) -> Vec<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    values.iter().map(|&value| count_below(&sorted, value) - 0.5).collect()
}

/// Counts the sorted values that are below `value`, with equals counting half.
fn count_below(sorted: &[f64], value: f64) -> f64 {
    let below = sorted.partition_point(|&other| other < value);
    let below_or_equal = sorted.partition_point(|&other| other <= value);
    (below + below_or_equal) as f64 / 2.0
}

/// A comparison says whether one set of scores, with one score for each seed, is higher than another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comparison {
    /// This is the probability that a seed of the first scores higher than one of the second, with ties counting half.
    pub probability: Estimate,
    /// This comes from the two-sided Mann-Whitney test, by permutation.
    pub p_value: f64,
}

impl Comparison {
    /// Neither may be empty.
    pub fn new(first: &[f64], second: &[f64]) -> Self {
        Self::by_task(&[[first, second]])
    }

    /// Compares scores only within each task, and averages over the tasks (Agarwal et al. 2021). The test is then van
    /// Elteren's. There must be a task, and each must have scores of both.
    pub fn by_task(tasks: &[[&[f64]; 2]]) -> Self {
        let mean_probability = |mut draw: Option<&mut Stream>| {
            let mut sum = 0.0;
            for scores in tasks {
                let mut samples = scores.map(<[f64]>::to_vec);
                if let Some(stream) = &mut draw {
                    scores.iter().zip(&mut samples).for_each(|(values, sample)| resample(values, sample, stream));
                }
                let [first, second] = &mut samples;
                sum += probability_of_improvement(first, second);
            }
            sum / tasks.len() as f64
        };
        let has_spread = tasks.iter().flatten().all(|scores| scores.len() > 1);
        let interval = has_spread.then(|| bootstrap(|stream| mean_probability(Some(stream))));
        Self { probability: Estimate { value: mean_probability(None), interval }, p_value: mann_whitney_p_value(tasks) }
    }

    /// Says whether the first is better by more than chance explains. That takes at least four seeds of each.
    pub fn is_clear(&self) -> bool {
        self.p_value < ALPHA && self.probability.value > 0.5
    }
}

/// Gives the share of all pairs in which `first` has the higher value, with ties counting half. It sorts `second`.
fn probability_of_improvement(first: &[f64], second: &mut [f64]) -> f64 {
    second.sort_unstable_by(f64::total_cmp);
    let wins: f64 = first.iter().map(|&value| count_below(second, value)).sum();
    wins / (first.len() * second.len()) as f64
}

/// Estimates how often chance alone would put the first's rank sum, over all tasks, at least as far from its expected value.
fn mann_whitney_p_value(tasks: &[[&[f64]; 2]]) -> f64 {
    let mut pooled_ranks: Vec<Vec<f64>> = tasks.iter().map(|scores| ranks(&scores.concat())).collect();
    let deviation = |pooled_ranks: &[Vec<f64>]| {
        let excess = |([first, _], ranks): (&[&[f64]; 2], &Vec<f64>)| {
            ranks[..first.len()].iter().sum::<f64>() - (first.len() * (ranks.len() - 1)) as f64 / 2.0
        };
        tasks.iter().zip(pooled_ranks).map(excess).sum::<f64>().abs()
    };
    let observed = deviation(&pooled_ranks);
    let mut stream = resampling_stream();
    let mut as_extreme: usize = 0;
    for _ in 0..PERMUTATIONS {
        pooled_ranks.iter_mut().for_each(|ranks| stream.shuffle(ranks));
        if deviation(&pooled_ranks) >= observed {
            as_extreme += 1;
        }
    }
    (as_extreme + 1) as f64 / (PERMUTATIONS + 1) as f64
}
