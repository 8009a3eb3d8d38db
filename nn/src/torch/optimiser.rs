//! Adam on a device. It is written out because libtorch's own gives no access to its state, which checkpoints need.

use tch::{Device, Kind, Tensor};

use super::part;
use super::transfer::{download, upload};
use crate::adam::{Adam, BETAS};
use crate::update::{GradientStep, UpdateLog};

/// An [`Adam`] whose moments are on the device, with what its steps have measured.
pub(super) struct DeviceOptimiser {
    /// This counts the steps, and has no moments.
    adam: Adam,
    means: Tensor,
    squares: Tensor,
    /// Each step adds a vector of the loss's totals, followed by the gradient's norm.
    measurements: Vec<Tensor>,
}

impl DeviceOptimiser {
    pub fn upload(adam: &Adam, device: Device) -> Self {
        let means = upload(&adam.means, device);
        let squares = upload(&adam.squares, device);
        Self { adam: adam.without_moments(), means, squares, measurements: Vec::new() }
    }

    pub fn download(&self) -> Adam {
        let mut adam = self.adam.clone();
        adam.means = download(&self.means);
        adam.squares = download(&self.squares);
        adam
    }

    /// Clips the gradient and makes a step of Adam in `weights`.
    pub fn step(&mut self, weights: &Tensor, partials: Tensor, totals: Tensor, step: &GradientStep) {
        let adam = &mut self.adam;
        let norm = partials.norm();
        let clipped = partials * (&norm / f64::from(step.max_grad_norm)).clamp_min(1.0).reciprocal();
        let (rate, correction) = adam.advance(step.learning_rate);
        self.means = self.means.lerp(&clipped, 1.0 - BETAS.0);
        self.squares = self.squares.lerp(&clipped.square(), 1.0 - BETAS.1);
        let denominator = self.squares.sqrt() * f64::from(correction) + f64::from(adam.epsilon);
        let mut trained = part(weights, adam.range.clone());
        trained -= &self.means * f64::from(rate) / denominator;
        self.measurements.push(Tensor::cat(&[totals, norm.view([1])], 0));
    }

    /// Moves what the steps have measured to `log`.
    pub fn record(&mut self, loss_index: usize, log: &mut UpdateLog) {
        if self.measurements.is_empty() {
            return;
        }
        let sums = download(&Tensor::stack(&self.measurements, 0).sum_dim_intlist(0, false, Kind::Float));
        let (gradient_norm, totals) = sums.split_last().expect("every step measures its gradient's norm");
        log.record(loss_index, self.measurements.len() as u32, totals, *gradient_norm);
        self.measurements.clear();
    }
}
