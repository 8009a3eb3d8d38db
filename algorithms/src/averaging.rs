//! A running mean of a learner's weights, which is delivered in place of the last ones (Polyak and Juditsky 1992).
//!
//! The last weights carry the noise of the last few minibatches. A learning rate that falls to zero would remove it too,
//! but would have to know the budget. A mean does not, so a run whose budget is raised still equals an unbroken one.

use serde::{Deserialize, Serialize};

/// The mean of some weights over the latest iterations. It is empty if no mean is kept.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct WeightAverage {
    mean: Vec<f32>,
    iterations: u64,
}

impl WeightAverage {
    /// Adds the weights after an iteration. The mean looks back over about `share` of all iterations so far.
    pub fn add(&mut self, weights: &[f32], share: f64) {
        if share == 0.0 {
            return;
        }
        self.iterations += 1;
        let window = share * self.iterations as f64;
        if window <= 1.0 {
            self.mean = weights.to_vec();
            return;
        }
        let rate = (1.0 / window) as f32;
        for (mean, weight) in self.mean.iter_mut().zip(weights) {
            *mean += rate * (weight - *mean);
        }
    }

    /// Gives `weights`, with the mean in place of those at their start that it covers.
    pub fn applied_to(&self, weights: &[f32]) -> Vec<f32> {
        [&self.mean[..], &weights[self.mean.len()..]].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn average_of_counting(share: f64) -> Vec<f32> {
        let mut average = WeightAverage::default();
        for iteration in 1..=1000 {
            average.add(&[iteration as f32], share);
        }
        average.applied_to(&[1000.0, 7.0])
    }

    #[test]
    fn the_mean_lags_by_its_share_of_training() {
        assert_eq!(average_of_counting(0.0), [1000.0, 7.0]);
        assert_eq!(average_of_counting(1.0), [500.5, 7.0]);
        // On a straight line, the mean settles at (t + 1) / (1 + share).
        assert!((average_of_counting(0.1)[0] - 1001.0 / 1.1).abs() < 0.1);
    }
}
