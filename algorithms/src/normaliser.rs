//! Running statistics that bring observations and rewards to a scale that networks learn at.

use rollgrid_common::Picture;
use rollgrid_nn::{FieldScale, Kernels, Model};
use serde::{Deserialize, Serialize};

/// Normalised observations are clipped to this many standard deviations.
const LIMIT: f32 = 10.0;

/// The mean and variance of each feature, over all rows so far.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Moments {
    count: f64,
    means: Vec<f64>,
    /// Each feature has the sum of its squared deviations from the mean here.
    squared_deviations: Vec<f64>,
}

/// Maps an observation to `(observation − mean) × factor`, within `±limit`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ObservationScaler {
    means: Vec<f32>,
    factors: Vec<f32>,
    limit: f32,
}

impl Moments {
    pub fn new(width: usize) -> Self {
        Self { count: 0.0, means: vec![0.0; width], squared_deviations: vec![0.0; width] }
    }

    /// Adds the features at the start of `row`, by Welford's update.
    #[inline(always)]
    pub fn add(&mut self, row: &[f32]) {
        self.count += 1.0;
        let weight = 1.0 / self.count;
        for ((mean, squares), &value) in self.means.iter_mut().zip(&mut self.squared_deviations).zip(row) {
            let deviation = f64::from(value) - *mean;
            *mean += deviation * weight;
            *squares += deviation * (f64::from(value) - *mean);
        }
    }

    /// Adds all the rows that `other` has had (Chan et al. 1979).
    pub fn merge(&mut self, other: &Self) {
        if other.count == 0.0 {
            return;
        }
        let share = other.count / (self.count + other.count);
        for feature in 0..self.means.len() {
            let difference = other.means[feature] - self.means[feature];
            self.means[feature] += share * difference;
            self.squared_deviations[feature] +=
                other.squared_deviations[feature] + difference * difference * share * self.count;
        }
        self.count += other.count;
    }

    /// Gives a scaler that standardises by the present statistics. With no rows yet, that scaler changes nothing.
    pub fn scaler(&self) -> ObservationScaler {
        if self.count == 0.0 {
            return ObservationScaler {
                means: vec![0.0; self.means.len()],
                factors: vec![1.0; self.means.len()],
                limit: f32::MAX,
            };
        }
        let variances = self.squared_deviations.iter().map(|squares| squares / self.count);
        ObservationScaler {
            means: self.means.iter().map(|&mean| mean as f32).collect(),
            factors: variances.map(standardising_factor).collect(),
            limit: LIMIT,
        }
    }

    /// Makes `scaler` standardise each channel of `picture` by the statistics of all its pixels, in all frames.
    fn scale_by_channel(&self, picture: &Picture, scaler: &mut ObservationScaler) {
        if self.count == 0.0 {
            return scaler.factors[picture.places()].fill(1.0 / picture.unit);
        }
        for channel in 0..picture.channels {
            let planes = (channel..picture.planes()).step_by(picture.channels);
            let places = || planes.clone().flat_map(|plane| picture.plane_places(plane));
            let pixels = (picture.frames * picture.pixels()) as f64;
            let mean = places().map(|place| self.means[place]).sum::<f64>() / pixels;
            let mean_square = |place: usize| {
                self.squared_deviations[place] / self.count + (self.means[place] - mean) * (self.means[place] - mean)
            };
            let factor = standardising_factor(places().map(mean_square).sum::<f64>() / pixels);
            for place in places() {
                scaler.means[place] = mean as f32;
                scaler.factors[place] = factor;
            }
        }
    }
}

fn standardising_factor(variance: f64) -> f32 {
    (1.0 / (variance + 1e-8).sqrt()) as f32
}

impl ObservationScaler {
    /// Normalises the observation at the start of each of `rows`, which have `width` numbers.
    #[inline(always)]
    pub fn apply(&self, rows: &mut [f32], width: usize) {
        self.apply_from(0, rows, width);
    }

    /// Does the same for an observation that starts at the field `start` of each row.
    #[inline(always)]
    pub fn apply_from(&self, start: usize, rows: &mut [f32], width: usize) {
        if self.means.len() < 8 {
            // There are too few features to fill a vector, so the long loop over rows goes inside.
            for (feature, (&mean, &factor)) in self.means.iter().zip(&self.factors).enumerate() {
                let mut place = start + feature;
                while let Some(value) = rows.get_mut(place) {
                    *value = self.scale(*value, mean, factor);
                    place += width;
                }
            }
            return;
        }
        for row in rows.chunks_exact_mut(width) {
            for ((value, mean), factor) in row[start..].iter_mut().zip(&self.means).zip(&self.factors) {
                *value = self.scale(*value, *mean, *factor);
            }
        }
    }

    /// Says how it scales each feature.
    pub fn field_scales(&self) -> impl Iterator<Item = FieldScale> {
        self.means.iter().zip(&self.factors).map(|(&mean, &factor)| FieldScale { mean, factor, limit: self.limit })
    }

    pub fn features(&self) -> usize {
        self.means.len()
    }

    /// Gives the scaler of `count` observations side by side, which fills vectors however few features each has.
    pub fn repeated(&self, count: usize) -> Self {
        Self { means: self.means.repeat(count), factors: self.factors.repeat(count), limit: self.limit }
    }

    /// Adds the same arithmetic to an ONNX model, and gives the name of the normalised observation.
    pub fn export(&self, model: &mut Model, observation: &str) -> String {
        let mean = model.tensor("observation.mean", &[self.means.len()], &self.means);
        let factor = model.tensor("observation.factor", &[self.means.len()], &self.factors);
        let low = model.tensor("observation.low", &[], &[-self.limit]);
        let high = model.tensor("observation.high", &[], &[self.limit]);
        let centred = model.apply("Sub", &[observation, &mean]);
        let scaled = model.apply("Mul", &[&centred, &factor]);
        model.apply("Clip", &[&scaled, &low, &high])
    }

    #[inline(always)]
    fn scale(&self, value: f32, mean: f32, factor: f32) -> f32 {
        let scaled = (value - mean) * factor;
        let scaled = if scaled < self.limit { scaled } else { self.limit };
        if scaled > -self.limit { scaled } else { -self.limit }
    }
}

/// The running statistics of an algorithm that learns from rollouts. Until they are updated, they scale nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Normalisers {
    observations: Moments,
    returns: ReturnMoments,
    /// Each environment has the discounted sum of its present episode's rewards here.
    running_returns: Vec<f64>,
    /// All pixels of one channel of these are scaled alike, as a convolution needs.
    #[serde(default)]
    pictures: Vec<Picture>,
}

/// The second moment of the running returns, which are sampled at every step.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct ReturnMoments {
    count: f64,
    sum_of_squares: f64,
}

impl Normalisers {
    pub fn new(observation_width: usize, env_count: usize) -> Self {
        Self {
            observations: Moments::new(observation_width),
            returns: ReturnMoments::default(),
            running_returns: vec![0.0; env_count],
            pictures: Vec::new(),
        }
    }

    pub fn with_pictures(self, pictures: Vec<Picture>) -> Self {
        Self { pictures, ..self }
    }

    /// Takes over another trial's statistics, but not the returns of its unfinished episodes.
    pub fn apply_warm_start(&mut self, other: Self) {
        self.observations = other.observations;
        self.returns = other.returns;
    }

    /// Adds the observation at the start of each of `rows`, which have `row_width` numbers.
    pub fn add_observations(&mut self, kernels: Kernels, rows: &[f32], row_width: usize) {
        kernels.vectorise(
            #[inline(always)]
            || {
                for row in rows.chunks_exact(row_width) {
                    self.observations.add(row);
                }
            },
        );
    }

    /// Adds the next reward of one environment.
    #[inline(always)]
    pub fn add_reward(&mut self, env_index: usize, reward: f32, ends_episode: bool, gamma: f64) {
        let running_return = self.running_returns[env_index] * gamma + f64::from(reward);
        self.returns.count += 1.0;
        self.returns.sum_of_squares += running_return * running_return;
        self.running_returns[env_index] = if ends_episode { 0.0 } else { running_return };
    }

    pub fn scaler(&self) -> ObservationScaler {
        let mut scaler = self.observations.scaler();
        for picture in &self.pictures {
            self.observations.scale_by_channel(picture, &mut scaler);
        }
        scaler
    }

    /// Gives the factor for rewards, which is one over the root mean square of the running returns.
    /// Their standard deviation would not do, since it is zero for a steady reward.
    pub fn reward_scale(&self) -> f32 {
        let ReturnMoments { count, sum_of_squares } = self.returns;
        if sum_of_squares > 0.0 { (count / sum_of_squares).sqrt() as f32 } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merged_moments_are_those_of_all_the_rows() {
        let of = |values: &[f32]| {
            let mut moments = Moments::new(1);
            values.iter().for_each(|&value| moments.add(&[value]));
            moments
        };
        let mut merged = of(&[1.0, 2.0, 6.0]);
        merged.merge(&of(&[]));
        merged.merge(&of(&[-5.0, 11.0]));
        assert_eq!(merged.scaler(), of(&[1.0, 2.0, 6.0, -5.0, 11.0]).scaler());
    }

    #[test]
    fn the_pixels_of_a_channel_are_scaled_alike() {
        let picture =
            Picture { start: 1, frames: 1, channels: 2, height: 1, width: 2, is_channels_last: true, unit: 4.0 };
        let mut normalisers = Normalisers::new(5, 1).with_pictures(vec![picture]);
        let scaled = |normalisers: &Normalisers| {
            let mut row = [4.0; 5];
            normalisers.scaler().apply(&mut row, 5);
            row
        };
        assert_eq!(scaled(&normalisers), [4.0, 1.0, 1.0, 1.0, 1.0]);
        // The channels have the numbers 0, 2, 0, 2 and −4, −4, 4, 4.
        normalisers.add_observations(Kernels::available()[0], &[2.0, 0.0, -4.0, 2.0, -4.0, 6.0, 0.0, 4.0, 2.0, 4.0], 5);
        assert_eq!(scaled(&normalisers), [0.0, 3.0, 1.0, 3.0, 1.0]);
    }

    #[test]
    fn a_small_variance_far_from_zero_is_recovered() {
        let mut moments = Moments::new(1);
        for value in [9998.0, 10_002.0].repeat(5000) {
            moments.add(&[value]);
        }
        let mut rows = [10_001.0, 7.0, 0.0, 7.0];
        moments.scaler().apply(&mut rows, 2);
        assert_eq!(rows, [0.5, 7.0, -LIMIT, 7.0]);
    }
}
