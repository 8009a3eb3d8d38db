//! The sums over samples that give the gradient of a dense layer's weights.
//!
//! Every such sum has one order, on every instruction set: it runs in 16 interleaved lanes, which are then folded in
//! halves. The padding of a tile has a gradient of zero, so it may be skipped.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ops::Range;

use super::tile::{Tile, add_outer_product, cover, cover_rows, cover_vectors, outer_product, row_pointers};
use super::vector::Vector;
use crate::matrix::{LANES, Matrix};

/// Folding in halves pairs the lanes off in this order: each with its neighbour here, then each pair, and so on.
const FOLDING_ORDER: [usize; LANES] = [0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15];
const FOLDS: usize = LANES.ilog2() as usize;
/// This many floats fill a little over half of the first-level cache.
const BLOCK_FLOATS: usize = 4608;
/// With fewer outputs than this, transposing the inputs costs more than it saves.
const MIN_OUTPUTS_TO_TRANSPOSE: usize = 12;

thread_local! {
    /// This is room for the transpose of some inputs.
    static PANEL: Cell<Option<Matrix>> = const { Cell::new(None) };
}

/// What a dense layer has seen of some samples. The gradient of its matrix is the dot product of each row of
/// `output_gradient` with each row of `input`.
#[derive(Clone, Copy)]
pub(crate) struct LayerSamples<'a> {
    /// Its padding must be zero.
    pub output_gradient: &'a Matrix,
    pub input: &'a Matrix,
}

impl LayerSamples<'_> {
    #[inline(always)]
    pub(super) fn inputs(&self) -> usize {
        self.input.rows()
    }

    #[inline(always)]
    pub(super) fn outputs(&self) -> usize {
        self.output_gradient.rows()
    }

    /// Panics unless both matrices have the same samples, and `sums` has a place for each weight and each bias.
    pub(super) fn check(&self, sums: &[f32]) {
        assert!(self.output_gradient.samples() == self.input.samples());
        assert!(sums.len() == self.outputs() * (self.inputs() + 1));
    }

    /// Points to the gradients of `ROWS` outputs, from `first` on.
    #[inline(always)]
    fn output_rows<const ROWS: usize>(&self, first: usize) -> [*const f32; ROWS] {
        let stride = self.output_gradient.stride();
        row_pointers(self.output_gradient.flat()[first * stride..].as_ptr(), stride)
    }
}

/// Adds the gradient of a layer's matrix to `sums`, which must have a row of all inputs for each output, `stride` apart.
#[inline(always)]
pub(super) unsafe fn add_matrix_gradient<V: Vector>(layer: LayerSamples<'_>, sums: *mut f32, stride: usize) {
    // Summing within a vector costs more the wider it is. Only for the widest does avoiding that pay.
    let is_worth_transposing = V::LANES == LANES && layer.outputs() >= MIN_OUTPUTS_TO_TRANSPOSE;
    let transposed_inputs = if is_worth_transposing { layer.inputs() / LANES * LANES } else { 0 };
    // SAFETY: each call covers some of the inputs and some of the outputs.
    unsafe {
        if transposed_inputs > 0 {
            let mut panel = PANEL.take().unwrap_or_else(|| Matrix::new(1));
            cover_vectors!(transposed_inputs / V::LANES, V, |vector, wide| {
                add_across_inputs::<V, { wide!() }>(layer, vector * V::LANES, &mut panel, sums, stride)
            });
            PANEL.set(Some(panel));
        }
        // A block of outputs stays in the first-level cache while the other inputs stream past, four at a time.
        let block = (BLOCK_FLOATS / layer.input.columns() / 6).max(1) * 6;
        for top in (0..layer.outputs()).step_by(block) {
            let rows = block.min(layer.outputs() - top);
            for first in (transposed_inputs..layer.inputs()).step_by(4) {
                let inputs = first..layer.inputs().min(first + 4);
                if V::REGISTERS >= 32 {
                    cover!(rows, [6, 2, 1], |row, height| {
                        add_across_samples::<V, { height!() }>(layer, inputs.clone(), top + row, sums, stride)
                    });
                } else {
                    cover!(rows, [3, 1], |row, height| {
                        add_across_samples::<V, { height!() }>(layer, inputs.clone(), top + row, sums, stride)
                    });
                }
            }
        }
    }
}

/// Covers `WIDE` vectors of inputs from `first` on. Vectors run across the inputs, so that none is summed within itself.
#[inline(always)]
unsafe fn add_across_inputs<V: Vector, const WIDE: usize>(
    layer: LayerSamples<'_>,
    first: usize,
    panel: &mut Matrix,
    sums: *mut f32,
    stride: usize,
) {
    let input = layer.input;
    let width = WIDE * V::LANES;
    // The extra line keeps the lanes from competing for one cache set.
    let lane_stride = input.columns() / LANES * width + LANES;
    panel.resize(LANES * lane_stride);
    let panel = panel.flat_mut().as_mut_ptr();
    // SAFETY: the inputs from `first` on exist, and the panel has `width` numbers for each column.
    unsafe {
        // The panel has the samples of the first lane in turn, then those of the second, and so on.
        let inputs = input.flat().as_ptr().add(first * input.stride());
        for sample in (0..input.columns()).step_by(V::LANES) {
            let to = panel.add(sample % LANES * lane_stride + sample / LANES * width);
            for c in 0..WIDE {
                let from = inputs.add(c * V::LANES * input.stride() + sample);
                V::transpose(from, input.stride(), to.add(c * V::LANES), lane_stride);
            }
        }
        cover_rows!(layer.outputs(), WIDE, |output, height| {
            let rows = layer.output_rows(output);
            let tile = fold_lanes::<V, { height!() }, WIDE>(&rows, panel, lane_stride, input.samples());
            for r in 0..height!() {
                let sums = sums.add((output + r) * stride + first);
                for c in 0..WIDE {
                    V::load(sums.add(c * V::LANES)).add(tile[r][c]).store(sums.add(c * V::LANES));
                }
            }
        });
    }
}

/// Gives the dot products of `rows` with the inputs in `panel`, by summing one lane after another.
#[inline(always)]
unsafe fn fold_lanes<V: Vector, const ROWS: usize, const WIDE: usize>(
    rows: &[*const f32; ROWS],
    panel: *const f32,
    lane_stride: usize,
    samples: usize,
) -> Tile<V, ROWS, WIDE> {
    let width = WIDE * V::LANES;
    // The sum of 2ⁿ lanes waits at index n for its other half.
    let mut waiting = [MaybeUninit::<Tile<V, ROWS, WIDE>>::uninit(); FOLDS];
    let mut position = 0;
    // SAFETY: the rows and the panel have whole lines of samples. A fold reads only what an earlier lane has left waiting.
    unsafe {
        loop {
            let lane = FOLDING_ORDER[position];
            let mut inputs = panel.add(lane * lane_stride);
            let mut sums = outer_product::<V, ROWS, WIDE>(rows, lane, inputs);
            let mut sample = lane + LANES;
            while sample < samples {
                inputs = inputs.add(width);
                add_outer_product(&mut sums, rows, sample, inputs);
                sample += LANES;
            }
            let folds = position.trailing_ones() as usize;
            for other_half in &waiting[..folds] {
                let other_half = other_half.assume_init_ref();
                for r in 0..ROWS {
                    for c in 0..WIDE {
                        sums[r][c] = other_half[r][c].add(sums[r][c]);
                    }
                }
            }
            let Some(place) = waiting.get_mut(folds) else { return sums };
            for r in 0..ROWS {
                for c in 0..WIDE {
                    sums[r][c].store(place.as_mut_ptr().cast::<f32>().add((r * WIDE + c) * V::LANES));
                }
            }
            position += 1;
        }
    }
}

/// Covers up to four `inputs`, and `ROWS` outputs from `output` on. Vectors run across the samples.
#[inline(always)]
unsafe fn add_across_samples<V: Vector, const ROWS: usize>(
    layer: LayerSamples<'_>,
    inputs: Range<usize>,
    output: usize,
    sums: *mut f32,
    stride: usize,
) {
    let rows = layer.output_rows::<ROWS>(output);
    let input_rows = four_rows(layer.input, inputs.start);
    // SAFETY: all these rows exist and have the same whole lines, and `sums` has a place for each pair of them.
    unsafe {
        let mut tile = [[V::splat(0.0); 4]; ROWS];
        for half in 0..LANES / V::LANES {
            let mut lanes = [[V::splat(0.0); 4]; ROWS];
            for line in 0..layer.input.columns() / LANES {
                let column = line * LANES + half * V::LANES;
                let mut factors = [V::splat(0.0); ROWS];
                for r in 0..ROWS {
                    factors[r] = V::load(rows[r].add(column));
                }
                for c in 0..4 {
                    let input = V::load(input_rows[c].add(column));
                    for r in 0..ROWS {
                        lanes[r][c] = factors[r].mul_add(input, lanes[r][c]);
                    }
                }
            }
            for r in 0..ROWS {
                for c in 0..4 {
                    tile[r][c] = if half == 0 { lanes[r][c] } else { tile[r][c].add(lanes[r][c]) };
                }
            }
        }
        for r in 0..ROWS {
            let first = sums.add((output + r) * stride + inputs.start);
            add_four(std::slice::from_raw_parts_mut(first, inputs.len()), V::sums(tile[r]));
        }
    }
}

/// Adds the sum of each row of `matrix` to its entry of `sums`.
#[inline(always)]
pub(super) unsafe fn add_row_sums<V: Vector>(matrix: &Matrix, sums: &mut [f32]) {
    assert_eq!(sums.len(), matrix.rows());
    for (group, sums) in sums.chunks_mut(4).enumerate() {
        let rows = four_rows(matrix, 4 * group);
        // SAFETY: each row has `matrix.columns()` floats, a multiple of 16.
        unsafe {
            let mut halves = [[V::splat(0.0); 4]; 2];
            for line in 0..matrix.columns() / LANES {
                for half in 0..LANES / V::LANES {
                    for r in 0..4 {
                        halves[half][r] = halves[half][r].add(V::load(rows[r].add(line * LANES + half * V::LANES)));
                    }
                }
            }
            if V::LANES < LANES {
                for r in 0..4 {
                    halves[0][r] = halves[0][r].add(halves[1][r]);
                }
            }
            add_four(sums, V::sums(halves[0]));
        }
    }
}

/// Points to four rows from `first` on. The last row stands in for missing ones, whose sums [`add_four`] drops.
#[inline(always)]
fn four_rows(matrix: &Matrix, first: usize) -> [*const f32; 4] {
    let base = matrix.flat().as_ptr();
    let mut rows = [base; 4];
    for k in 0..4 {
        rows[k] = base.wrapping_add((first + k).min(matrix.rows() - 1) * matrix.stride());
    }
    rows
}

/// Adds `values` to the first four of `sums`, or to as many as there are.
#[inline(always)]
fn add_four(sums: &mut [f32], values: [f32; 4]) {
    match sums.first_chunk_mut::<4>() {
        Some(sums) => *sums = [sums[0] + values[0], sums[1] + values[1], sums[2] + values[2], sums[3] + values[3]],
        None => sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value),
    }
}
