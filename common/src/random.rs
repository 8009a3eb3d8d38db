//! Random streams, keyed by what they are for and never by who draws from them.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

/// What a stream is for. The numbers are part of every result, so they never change.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Weights = 1,
    TrainingEpisode = 2,
    ValidationEpisode = 3,
    EvaluationEpisode = 4,
    Action = 5,
    Minibatch = 6,
    SyntheticData = 7,
    Replay = 8,
    WeightNoise = 9,
    Candidates = 10,
    Calibration = 11,
    Configuration = 12,
    GridOrder = 13,
    Inheritance = 14,
    Resampling = 15,
    Forecast = 16,
    Design = 17,
    Imitation = 18,
}

/// A random generator that gives the same numbers on every platform.
///
/// The distributions are written here because `rand_distr` calls the system's `exp` and `ln`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stream(Xoshiro256PlusPlus);

impl Stream {
    #[doc(hidden)]
    pub fn new(seed: u64, purpose: Purpose, iteration: u64, index: u64) -> Self {
        let key = [seed, purpose as u64, iteration, index].map(u64::to_le_bytes);
        Self(Xoshiro256PlusPlus::from_seed(blake3::hash(key.as_flattened()).into()))
    }

    /// Gives a new stream, independent of what this one gives from here on.
    pub fn split(&mut self) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(self.bits()))
    }

    /// Draws 64 random bits.
    #[inline]
    pub fn bits(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// Draws uniformly from `[low, high)`.
    #[inline]
    pub fn uniform(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.0.random::<f64>()
    }

    /// Draws uniformly from `0..count`, which must not be empty.
    #[inline]
    pub fn index(&mut self, count: usize) -> usize {
        self.0.random_range(0..count as u64) as usize
    }

    /// Draws from the standard normal distribution, by Marsaglia's polar method.
    pub fn normal(&mut self) -> f64 {
        loop {
            let point = self.point_in_square();
            if point.is_in_disc() {
                return point.normal_pair()[0];
            }
        }
    }

    /// Fills `values` with standard normal numbers, several times as fast as one at a time.
    pub fn fill_normal(&mut self, values: &mut [f32]) {
        const BLOCK_PAIRS: usize = 32;
        let mut points = [Point::default(); BLOCK_PAIRS];
        for block in values.chunks_mut(2 * BLOCK_PAIRS) {
            // A rejected point is overwritten, since a branch on it would often be mispredicted.
            let mut accepted = 0;
            while accepted < block.len().div_ceil(2) {
                let point = self.point_in_square();
                points[accepted] = point;
                accepted += usize::from(point.is_in_disc());
            }
            for (pair, point) in block.chunks_mut(2).zip(&points) {
                pair.iter_mut().zip(point.normal_pair()).for_each(|(value, drawn)| *value = drawn as f32);
            }
        }
    }

    #[inline]
    fn point_in_square(&mut self) -> Point {
        let x = self.uniform(-1.0, 1.0);
        let y = self.uniform(-1.0, 1.0);
        Point { x, y, squared_radius: x * x + y * y }
    }

    /// Gives true with the given probability.
    #[inline]
    pub fn chance(&mut self, probability: f64) -> bool {
        self.uniform(0.0, 1.0) < probability
    }

    /// Draws from the gamma distribution with unit scale and a `shape` of at least 1, by the method of Marsaglia and Tsang. NaN gives NaN.
    #[doc(hidden)]
    pub fn gamma(&mut self, shape: f64) -> f64 {
        if !shape.is_finite() {
            return f64::NAN;
        }
        let d = shape - 1.0 / 3.0;
        let c = 1.0 / (9.0 * d).sqrt();
        loop {
            let x = self.normal();
            let root = 1.0 + c * x;
            let v = root * root * root;
            let u = self.uniform(0.0, 1.0);
            let x2 = x * x;
            if v > 0.0 && (u < 1.0 - 0.0331 * x2 * x2 || libm::log(u) < 0.5 * x2 + d * (1.0 - v + libm::log(v))) {
                return d * v;
            }
        }
    }

    /// Puts `items` in a random order.
    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        items.shuffle(&mut self.0);
    }
}

/// A draw of the polar method.
#[derive(Clone, Copy, Default)]
struct Point {
    x: f64,
    y: f64,
    squared_radius: f64,
}

impl Point {
    #[inline]
    fn is_in_disc(self) -> bool {
        (self.squared_radius < 1.0) & (self.squared_radius > 0.0)
    }

    /// Turns a point in the unit disc into two standard normal numbers.
    #[inline]
    fn normal_pair(self) -> [f64; 2] {
        let scale = (-2.0 * libm::log(self.squared_radius) / self.squared_radius).sqrt();
        [self.x * scale, self.y * scale]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moments(mut draw: impl FnMut(&mut Stream) -> f64) -> (f64, f64) {
        let mut stream = Stream::new(1, Purpose::Action, 0, 0);
        let draws: Vec<f64> = (0..200_000).map(|_| draw(&mut stream)).collect();
        let mean = draws.iter().sum::<f64>() / 200_000.0;
        (mean, draws.iter().map(|x| (x - mean) * (x - mean)).sum::<f64>() / 200_000.0)
    }

    #[test]
    fn distributions_have_their_textbook_moments() {
        for (found, expected) in [
            (moments(Stream::normal), (0.0, 1.0)),
            (moments(|s| s.uniform(-1.0, 5.0)), (2.0, 3.0)),
            (moments(|s| s.gamma(1.0)), (1.0, 1.0)),
            (moments(|s| s.gamma(4.5)), (4.5, 4.5)),
        ] {
            assert!((found.0 - expected.0).abs() < 0.02 && (found.1 / expected.1 - 1.0).abs() < 0.02, "{found:?}");
        }
    }

    #[test]
    fn every_part_of_the_key_matters() {
        let keys = [(0, Purpose::Action, 0, 0), (1, Purpose::Action, 0, 0), (0, Purpose::Weights, 0, 0)];
        let keys = keys.into_iter().chain([(0, Purpose::Action, 1, 0), (0, Purpose::Action, 0, 1)]);
        let draws: std::collections::BTreeSet<u64> = keys.map(|(a, b, c, d)| Stream::new(a, b, c, d).bits()).collect();
        assert_eq!(draws.len(), 5);
    }
}
