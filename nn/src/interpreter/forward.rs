//! The value of each operation.

use super::recurrence::Inputs;
use super::{Interpreter, Workspace};
use crate::kernels::Product;
use crate::matrix::{LANES, Matrix};
use crate::ops::{each, for_rows};
use crate::program::Op;
use crate::samples::Samples;

impl Interpreter {
    /// Computes the value `y` of `node`, which has room for the tile.
    #[inline]
    pub(super) fn forward_node(&mut self, node: usize, weights: &[f32], samples: &Samples<'_>) {
        let (values, [y, ..]) = self.values.split_at_mut(node) else { return };
        let values = &*values;
        let kernels = self.kernels;
        let rows = 0..y.rows();
        match self.program.nodes[node].op {
            Op::Fields(start) => load_fields(&samples.rows[start..], &self.sample_starts, y),
            Op::Weights(start) => for_rows!(kernels, y, rows, |row, y| each!(y => *y = weights[start + row])),
            Op::Scalar(index) => for_rows!(kernels, y, rows, |row, y| each!(y => *y = samples.scalars[index])),
            Op::Constant(ref constants) => {
                for_rows!(kernels, y, rows, |row, y| each!(y => *y = constants[row]))
            }
            Op::Dense { ref layer, input } => kernels.multiply(&Product::of_layer(layer, weights, &values[input]), y),
            Op::Convolution { input, .. } => {
                let Workspace::Convolution(convolver) = &mut self.workspaces[node] else { return };
                convolver.forward(weights, &values[input], y);
            }
            Op::Gru { gates, state, sequences, .. } => {
                let Workspace::Gru(recurrence) = &mut self.workspaces[node] else { return };
                let inputs = Inputs {
                    gates: &values[gates],
                    state: &values[state],
                    continues: sequences.map(|sequences| &values[sequences.continues]),
                    sequence_count: sequences.map_or(y.samples(), |sequences| sequences.count),
                };
                recurrence.forward(weights, inputs, y);
            }
            Op::Unary { op, input } => for_rows!(kernels, y, rows, |row, y| op.forward(values[input].row(row), y)),
            Op::Binary { op, left, right } => {
                for_rows!(kernels, y, rows, |row, y| op.forward(values[left].row(row), values[right].row(row), y));
            }
            ref op @ (Op::Sum(input) | Op::Largest(input)) => {
                for_rows!(kernels, y, 0..values[input].rows(), |row, y| {
                    let x = values[input].row(row);
                    match op {
                        _ if row == 0 => each!(y, x => *y = x),
                        Op::Sum(_) => each!(y, x => *y += x),
                        _ => each!(y, x => *y = if x > *y { x } else { *y }),
                    }
                });
            }
            Op::Slice { start, input } => for_rows!(kernels, y, rows, |row, y| {
                let x = values[input].row(start + row);
                each!(y, x => *y = x);
            }),
            Op::Concat { left, right } => {
                let (top, bottom) = y.flat_mut().split_at_mut(values[left].flat().len());
                top.copy_from_slice(values[left].flat());
                bottom.copy_from_slice(values[right].flat());
            }
            Op::Argmax(input) => {
                let largest = &mut self.scratch[node];
                largest.resize(y.samples());
                kernels.vectorise(
                    #[inline(always)]
                    || argmax(&values[input], largest.row_mut(0), y.row_mut(0)),
                );
            }
            Op::Pick { input, index } => kernels.vectorise(
                #[inline(always)]
                || pick(&values[input], &values[index], y),
            ),
            Op::Project { masses, positions } => kernels.vectorise(
                #[inline(always)]
                || project(&values[masses], &values[positions], y),
            ),
        }
    }
}

/// Transposes the first fields of each sample into the rows of `y`. The samples lie at `starts` in `fields`.
fn load_fields(fields: &[f32], starts: &[usize], y: &mut Matrix) {
    let rows = y.rows();
    let stride = y.stride();
    let flat = y.flat_mut();
    for (line, starts) in starts.as_chunks::<LANES>().0.iter().enumerate() {
        for row in 0..rows {
            let fields = &fields[row..];
            for (value, &start) in flat[row * stride + line * LANES..][..LANES].iter_mut().zip(starts) {
                *value = fields[start];
            }
        }
    }
}

/// Computes [`Op::Argmax`], and keeps each sample's running maximum in `largest`.
#[inline(always)]
fn argmax(input: &Matrix, largest: &mut [f32], y: &mut [f32]) {
    largest.copy_from_slice(input.row(0));
    // NaN is passed on, so that a broken network is noticed.
    each!(y, largest => *y = largest * 0.0 + 0.0);
    for row in 1..input.rows() {
        let x = input.row(row);
        each!(y, x, largest => *y = if x > largest { row as f32 } else { *y });
        each!(largest, x => *largest = if x > *largest { x } else { *largest });
    }
}

/// Computes [`Op::Pick`]. An index that numbers no block gives NaN.
#[inline(always)]
fn pick(input: &Matrix, index: &Matrix, y: &mut Matrix) {
    let width = y.rows();
    y.flat_mut().fill(f32::NAN);
    for row in 0..input.rows() {
        let block = (row / width) as f32;
        let index = index.row(0);
        let y = y.row_mut(row % width);
        let x = input.row(row);
        each!(y, x, index => *y = if index == block { x } else { *y });
    }
}

/// Computes [`Op::Project`].
#[inline(always)]
fn project(masses: &Matrix, positions: &Matrix, y: &mut Matrix) {
    let atoms = y.rows();
    let stride = y.stride();
    let flat = y.flat_mut();
    flat.fill(0.0);
    for row in 0..atoms {
        for (column, (mass, position)) in masses.row(row).iter().zip(positions.row(row)).enumerate() {
            let position = position.clamp(0.0, (atoms - 1) as f32);
            let lower_atom = (position as usize).min(atoms - 2);
            let upper_mass = mass * (position - lower_atom as f32);
            flat[lower_atom * stride + column] += mass - upper_mass;
            flat[(lower_atom + 1) * stride + column] += upper_mass;
        }
    }
}
