//! Changes to a learner's weights as plain data, so that they can be sent to a worker and made by any back end.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::adam::{Adam, clip_norm};
use crate::kernels::Kernels;

/// One change to the flat vector that holds all of a learner's weights.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum UpdateOp {
    GradientStep(GradientStep),
    /// Moves target weights towards their online weights: θ′ ← τθ + (1 − τ)θ′. The targets must lie after `online`.
    PolyakUpdate {
        online: Range<usize>,
        target_start: usize,
        tau: f32,
    },
    /// Overwrites the weights from `start` on.
    SetWeights {
        start: usize,
        values: Vec<f32>,
    },
}

/// One step of Adam on the mean of a loss over a minibatch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GradientStep {
    /// Which of the back end's programs is the loss. The optimiser with the same index makes the step.
    pub loss_index: usize,
    /// The minibatch is this part of [`SampleTable::order`](crate::SampleTable::order).
    pub minibatch: Range<usize>,
    /// These are the values of the program's [`Graph::scalar`](crate::Graph::scalar) inputs.
    pub scalars: Vec<f32>,
    pub learning_rate: f64,
    /// A longer gradient is clipped to this norm.
    pub max_grad_norm: f32,
}

/// A loss's gradient over a minibatch or a shard of one, with the other results of the same pass.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Gradient {
    /// There is one partial derivative for each weight that the loss trains.
    pub partials: Vec<f32>,
    /// These are the program's totals, divided by the size of the whole minibatch.
    pub totals: Vec<f32>,
    /// These are the program's outputs, sample by sample.
    pub outputs: Vec<f32>,
}

impl Gradient {
    /// Adds the next shard of the same minibatch. The order of the shards decides the bits of the sum.
    pub fn add_shard(&mut self, shard: Self) {
        for (sum, partial) in self.partials.iter_mut().zip(shard.partials) {
            *sum += partial;
        }
        for (sum, total) in self.totals.iter_mut().zip(shard.totals) {
            *sum += total;
        }
        self.outputs.extend(shard.outputs);
    }
}

/// What was measured during a series of gradient steps.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UpdateLog {
    losses: Vec<LossSums>,
    /// These are the programs' outputs for every sample of every step, in order.
    pub outputs: Vec<f32>,
}

/// Sums over the gradient steps that were made on one loss.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct LossSums {
    steps: u32,
    totals: Vec<f64>,
    gradient_norm: f64,
}

/// Means over the gradient steps that were made on one loss.
pub struct LossMeans {
    /// These are in the order of the program's totals, so the loss itself is first.
    pub totals: Vec<f64>,
    /// The norm is measured before clipping.
    pub gradient_norm: f64,
}

impl UpdateLog {
    /// Records `steps` gradient steps on one loss. `totals` and `gradient_norm` are sums over those steps.
    pub(crate) fn record(&mut self, loss_index: usize, steps: u32, totals: &[f32], gradient_norm: f32) {
        if self.losses.len() <= loss_index {
            self.losses.resize(loss_index + 1, LossSums::default());
        }
        let sums = &mut self.losses[loss_index];
        sums.steps += steps;
        sums.totals.resize(totals.len(), 0.0);
        for (sum, &total) in sums.totals.iter_mut().zip(totals) {
            *sum += f64::from(total);
        }
        sums.gradient_norm += f64::from(gradient_norm);
    }

    /// Gives the means for one loss, or nothing if no step was made on it.
    pub fn means(&self, loss_index: usize) -> Option<LossMeans> {
        let sums = self.losses.get(loss_index).filter(|sums| sums.steps > 0)?;
        let steps = f64::from(sums.steps);
        let totals = sums.totals.iter().map(|sum| sum / steps).collect();
        Some(LossMeans { totals, gradient_norm: sums.gradient_norm / steps })
    }

    /// Says whether every total and every gradient norm so far has been finite.
    pub fn is_finite(&self) -> bool {
        self.losses.iter().all(|sums| sums.gradient_norm.is_finite() && sums.totals.iter().all(|sum| sum.is_finite()))
    }
}

impl UpdateOp {
    pub fn gradient_step(&self) -> Option<&GradientStep> {
        if let Self::GradientStep(step) = self { Some(step) } else { None }
    }

    /// Makes the change in main memory. Only a gradient step uses `gradient`, which must cover its whole minibatch.
    pub fn apply(
        &self,
        kernels: Kernels,
        weights: &mut [f32],
        optimisers: &mut [Adam],
        gradient: &mut Gradient,
        log: &mut UpdateLog,
    ) {
        match self {
            Self::GradientStep(step) => {
                let gradient_norm = clip_norm(kernels, &mut gradient.partials, step.max_grad_norm);
                optimisers[step.loss_index].step(kernels, weights, &gradient.partials, step.learning_rate);
                log.record(step.loss_index, 1, &gradient.totals, gradient_norm);
                log.outputs.extend(&gradient.outputs);
            }
            Self::PolyakUpdate { online, target_start, tau } => {
                let (before_targets, targets) = weights.split_at_mut(*target_start);
                let online = &before_targets[online.clone()];
                let tau = *tau;
                kernels.for_pieces(
                    [&mut targets[..online.len()]],
                    #[inline(always)]
                    |first, [targets]| {
                        for (target, weight) in targets.iter_mut().zip(&online[first..]) {
                            *target = weight.mul_add(tau, *target * (1.0 - tau));
                        }
                    },
                );
            }
            Self::SetWeights { start, values } => weights[*start..][..values.len()].copy_from_slice(values),
        }
    }
}
