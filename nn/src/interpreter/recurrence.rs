//! A [gated recurrent unit](crate::gru) along interleaved sequences, and its backpropagation through time.
//!
//! Only this goes step by step. Every layer before and after it runs on the whole batch at once.

use std::ops::Range;

use crate::kernels::{Bias, Finish, Kernels, LayerSamples, Left, Product};
use crate::math;
use crate::matrix::{LANES, Matrix};
use crate::mlp::Layer;
use crate::ops::{each, for_rows};

/// A recurrent unit with its working memory.
pub(super) struct Recurrence {
    layer: Layer,
    kernels: Kernels,
    /// The first `step_count` of these belong to the latest batch.
    steps: Vec<Step>,
    step_count: usize,
    /// This is the state after one step, or its gradient.
    carried: Matrix,
    /// This is room for the gradient that passes back through the layer.
    passed_back: Matrix,
}

/// One step of all sequences. Its matrices have a column for each, and their padding is made from zeros.
#[derive(Default)]
struct Step {
    /// These are its samples in the batch.
    samples: Range<usize>,
    continues: Matrix,
    state: Matrix,
    /// This holds the input's share of the gates, then r, z and n themselves, and at last that share's gradient.
    gates: Matrix,
    /// This holds the state's share, and at last its gradient.
    state_share: Matrix,
}

/// The values of the nodes that a recurrent unit reads.
pub(super) struct Inputs<'a> {
    pub gates: &'a Matrix,
    pub state: &'a Matrix,
    /// Without this, each sample is a sequence of its own.
    pub continues: Option<&'a Matrix>,
    pub sequence_count: usize,
}

impl Recurrence {
    pub fn new(layer: &Layer, kernels: Kernels) -> Self {
        let (carried, passed_back) = Default::default();
        Self { layer: layer.clone(), kernels, steps: Vec::new(), step_count: 0, carried, passed_back }
    }

    pub fn forward(&mut self, weights: &[f32], inputs: Inputs<'_>, y: &mut Matrix) {
        let Self { layer, kernels, carried, .. } = self;
        let width = layer.inputs;
        let columns = inputs.sequence_count.next_multiple_of(LANES);
        self.step_count = y.samples().div_ceil(inputs.sequence_count);
        self.steps.resize_with(self.steps.len().max(self.step_count), Step::default);
        carried.resize_both(width, columns);
        for (index, step) in self.steps[..self.step_count].iter_mut().enumerate() {
            let first = index * inputs.sequence_count;
            step.samples = first..y.samples().min(first + inputs.sequence_count);
            take_columns(inputs.gates, step.samples.clone(), columns, &mut step.gates);
            take_columns(inputs.state, step.samples.clone(), columns, &mut step.state);
            if let Some(continues) = inputs.continues.filter(|_| index > 0) {
                take_columns(continues, step.samples.clone(), columns, &mut step.continues);
                for_rows!(kernels, step.state, 0..width, |row, state| {
                    let continues = step.continues.row(0);
                    let carried = carried.row(row);
                    each!(state, continues, carried => *state = if continues != 0.0 { carried } else { *state });
                });
            }
            step.state_share.resize_both(3 * width, columns);
            kernels.multiply(&Product::of_layer(layer, weights, &step.state), &mut step.state_share);
            step.open_gates(*kernels, carried);
            for row in 0..width {
                y.row_mut(row)[step.samples.clone()].copy_from_slice(&carried.row(row)[..step.samples.len()]);
            }
        }
        let samples = y.samples();
        for row in 0..width {
            let (values, padding) = y.row_mut(row).split_at_mut(samples);
            padding.fill(values[samples - 1]);
        }
    }

    /// Passes `dy` back through all steps, and adds the gradient of the input's share to `d_gates`, if that is wanted.
    pub fn backward(&mut self, weights: &[f32], dy: &Matrix, mut d_gates: Option<&mut Matrix>) {
        let Self { layer, kernels, carried, passed_back, .. } = self;
        let width = layer.inputs;
        carried.flat_mut().fill(0.0);
        passed_back.resize_both(width, carried.samples());
        for (index, step) in self.steps[..self.step_count].iter_mut().enumerate().rev() {
            add_columns(dy, step.samples.clone(), carried, 0);
            step.differentiate_gates(*kernels, carried);
            if let Some(d_gates) = &mut d_gates {
                add_columns(&step.gates, 0..step.samples.len(), d_gates, step.samples.start);
            }
            if index == 0 {
                return;
            }
            let left = Left::ByColumn(&weights[layer.matrix()]);
            let right = &step.state_share;
            kernels.multiply(
                &Product { left, rows: width, right, bias: Bias::Zero, finish: Finish::Nothing },
                passed_back,
            );
            for_rows!(kernels, carried, 0..width, |row, dh| {
                let continues = step.continues.row(0);
                let passed = passed_back.row(row);
                each!(dh, continues, passed => *dh = if continues != 0.0 { *dh + passed } else { 0.0 });
            });
        }
    }

    /// Adds the gradient of the layer's weights to `sums`, after [`Recurrence::backward`].
    pub fn add_gradient(&self, sums: &mut [f32]) {
        let steps = self.steps[..self.step_count].iter();
        let pieces: Vec<_> =
            steps.map(|step| LayerSamples { output_gradient: &step.state_share, input: &step.state }).collect();
        self.kernels.add_joint_layer_gradient(&pieces, sums);
    }
}

impl Step {
    /// Turns the input's share into r, z and n, and writes the next state.
    fn open_gates(&mut self, kernels: Kernels, next_state: &mut Matrix) {
        let Self { state, gates, state_share, .. } = self;
        let width = state.rows();
        for_rows!(kernels, gates, 0..2 * width, |row, gate| {
            let share = state_share.row(row);
            each!(gate, share => *gate = math::sigmoid(*gate + share));
        });
        for_rows!(kernels, next_state, 0..width, |row, next| {
            let [r, z, n] = three_rows(gates, row);
            let share = state_share.row(2 * width + row);
            let h = state.row(row);
            each!(n, r, share => *n = math::tanh(r.mul_add(share, *n)));
            each!(next, n, z, h => *next = z.mul_add(h - n, n));
        });
    }

    /// Turns both shares into their gradients, given that of the next state in `dh`. It leaves there the part of the
    /// state's gradient that does not pass through the layer.
    fn differentiate_gates(&mut self, kernels: Kernels, dh: &mut Matrix) {
        let Self { state, gates, state_share, .. } = self;
        for_rows!(kernels, dh, 0..state.rows(), |row, dh| {
            let [r, z, n] = three_rows(gates, row);
            let [d_reset, d_keep, share] = three_rows(state_share, row);
            let h = state.row(row);
            each!(d_keep, dh, h, n, z => *d_keep = dh * (h - n) * z * (1.0 - z));
            each!(n, dh, z => *n = math::tanh_backward(*n, dh * (1.0 - z)));
            each!(dh, z => *dh *= z);
            let d_candidate = n;
            each!(d_reset, d_candidate, share, r => *d_reset = d_candidate * share * r * (1.0 - r));
            each!(share, d_candidate, r => *share = d_candidate * r);
            each!(r, d_reset => *r = d_reset);
            each!(z, d_keep => *z = d_keep);
        });
    }
}

/// Gives the rows of one unit's r, z and n.
#[inline(always)]
fn three_rows(gates: &mut Matrix, unit: usize) -> [&mut [f32]; 3] {
    let start = unit * gates.stride();
    let columns = gates.columns();
    let third = gates.flat().len() / 3;
    let (r, rest) = gates.flat_mut().split_at_mut(third);
    let (z, n) = rest.split_at_mut(third);
    [&mut r[start..][..columns], &mut z[start..][..columns], &mut n[start..][..columns]]
}

/// Makes `target` these `samples` of `source`, followed by zeros up to `columns`.
fn take_columns(source: &Matrix, samples: Range<usize>, columns: usize, target: &mut Matrix) {
    target.resize_both(source.rows(), columns);
    if samples.len() < columns {
        target.flat_mut().fill(0.0);
    }
    for row in 0..source.rows() {
        target.row_mut(row)[..samples.len()].copy_from_slice(&source.row(row)[samples.clone()]);
    }
}

/// Adds these `columns` of `source` to those of `target` from `first` on.
fn add_columns(source: &Matrix, columns: Range<usize>, target: &mut Matrix, first: usize) {
    for row in 0..source.rows() {
        for (sum, value) in target.row_mut(row)[first..].iter_mut().zip(&source.row(row)[columns.clone()]) {
            *sum += value;
        }
    }
}
