//! Adam (Kingma and Ba, 2015), and gradient clipping.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Kernels;

/// These are β₁ and β₂, the decay rates of the first and second moments.
pub(crate) const BETAS: (f64, f64) = (0.9, 0.999);

/// This is the optimiser's whole state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Adam {
    /// It moves these weights, and no others.
    pub(crate) range: Range<usize>,
    pub(crate) epsilon: f32,
    steps: u64,
    /// These are the first moments m: running means of the gradient.
    pub(crate) means: Vec<f32>,
    /// These are the second moments v: running means of the gradient's square.
    pub(crate) squares: Vec<f32>,
}

impl Adam {
    pub fn new(range: Range<usize>, epsilon: f32) -> Self {
        Self { epsilon, steps: 0, means: vec![0.0; range.len()], squares: vec![0.0; range.len()], range }
    }

    #[cfg(feature = "torch")]
    pub(crate) fn without_moments(&self) -> Self {
        Self { range: self.range.clone(), means: Vec::new(), squares: Vec::new(), ..*self }
    }

    /// Counts a step. Gives its size and the factor on the root of `squares`, which hold the two bias corrections.
    pub(crate) fn advance(&mut self, learning_rate: f64) -> (f32, f32) {
        self.steps += 1;
        let bias_correction = |beta| 1.0 - libm::pow(beta, self.steps as f64);
        let step_size = learning_rate / bias_correction(BETAS.0);
        let root_correction = 1.0 / bias_correction(BETAS.1).sqrt();
        (step_size as f32, root_correction as f32)
    }

    /// Moves its range of `weights` against `gradient`, which covers just that range (algorithm 1 of the paper).
    pub fn step(&mut self, kernels: Kernels, weights: &mut [f32], gradient: &[f32], learning_rate: f64) {
        assert_eq!(gradient.len(), self.range.len());
        let weights = &mut weights[self.range.clone()];
        let (step_size, root_correction) = self.advance(learning_rate);
        let epsilon = self.epsilon;
        kernels.for_pieces(
            [weights, &mut self.means, &mut self.squares],
            #[inline(always)]
            |first, [weights, means, squares]| {
                let moments = means.iter_mut().zip(squares);
                for ((weight, &partial), (mean, square)) in weights.iter_mut().zip(&gradient[first..]).zip(moments) {
                    *mean = flush_to_zero((partial - *mean).mul_add((1.0 - BETAS.0) as f32, *mean));
                    *square =
                        flush_to_zero(partial.mul_add(partial, -*square).mul_add((1.0 - BETAS.1) as f32, *square));
                    *weight -= step_size * *mean / square.sqrt().mul_add(root_correction, epsilon);
                }
            },
        );
    }
}

/// The moments of a dead unit decay towards subnormal numbers, on which CPUs are a hundred times slower.
#[inline(always)]
fn flush_to_zero(value: f32) -> f32 {
    if value.abs() < 1e-30 { 0.0 } else { value }
}

/// Shortens `gradient` to a Euclidean norm of at most `limit`, and gives the norm that it had.
pub fn clip_norm(kernels: Kernels, gradient: &mut [f32], limit: f32) -> f32 {
    kernels.vectorise(
        #[inline(always)]
        || {
            let mut lanes = [0.0f32; 32];
            let (lines, rest) = gradient.as_chunks::<32>();
            for line in lines {
                for (sum, value) in lanes.iter_mut().zip(line) {
                    *sum += value * value;
                }
            }
            let norm = lanes.into_iter().chain(rest.iter().map(|value| value * value)).sum::<f32>().sqrt();
            if norm > limit {
                for value in gradient {
                    *value *= limit / norm;
                }
            }
            norm
        },
    )
}

#[cfg(test)]
mod tests {
    use rollgrid_common::Packet;

    use super::*;

    fn gradient_at(step: i32) -> f64 {
        libm::sin(step as f64) + 0.3
    }

    #[test]
    fn steps_follow_the_papers_algorithm_and_survive_a_save() {
        let kernels = Kernels::available()[0];
        let mut adam = Adam::new(0..1, 1e-8);
        let mut weights = [1.0];
        let mut expected = 1.0;
        let mut mean = 0.0;
        let mut square = 0.0;
        for step in 1..=50 {
            let saved: Adam = Packet::encode(&adam).unwrap().decode().unwrap();
            assert_eq!(saved, adam);
            adam = saved;
            adam.step(kernels, &mut weights, &[gradient_at(step) as f32], 0.01);
            mean = 0.9 * mean + 0.1 * gradient_at(step);
            square = 0.999 * square + 0.001 * gradient_at(step) * gradient_at(step);
            let corrected_mean = mean / (1.0 - 0.9f64.powi(step));
            let corrected_square = square / (1.0 - 0.999f64.powi(step));
            expected -= 0.01 * corrected_mean / (corrected_square.sqrt() + 1e-8);
            assert!((weights[0] as f64 - expected).abs() < 1e-6, "step {step}");
        }
    }

    #[test]
    fn only_a_long_gradient_is_shortened() {
        let kernels = Kernels::available()[0];
        let mut gradient = [1.0; 100];
        assert_eq!(clip_norm(kernels, &mut gradient, 20.0), 10.0);
        assert_eq!(gradient, [1.0; 100]);
        assert_eq!(clip_norm(kernels, &mut gradient, 5.0), 10.0);
        assert_eq!(gradient, [0.5; 100]);
    }
}
