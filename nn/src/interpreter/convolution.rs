//! A convolution, as a dense layer's products over a few patches at a time.
//!
//! The patches of all samples at a few positions are copied side by side, so they are the columns of one product. Each
//! copy moves whole lines of samples, so neither the order of the channels nor the stride costs anything.

use std::ops::Range;

use crate::convolution::Convolution;
use crate::kernels::{Bias, Finish, Kernels, LayerSamples, Left, Product};
use crate::matrix::{LANES, Matrix};

/// Positions are taken together until they make about this many columns. The gradient is summed group by group, so the
/// number is part of every result.
const GROUP_COLUMNS: usize = 256;

/// A convolution with its working memory.
pub(super) struct Convolver {
    convolution: Convolution,
    kernels: Kernels,
    input: Windows,
    output: Windows,
    /// These have the patches at one group of positions, and what the layer makes of them. Each may hold a gradient.
    patches: Matrix,
    responses: Matrix,
}

/// Says which rows of a node's value belong to each position.
struct Windows {
    /// These are the rows at the first position.
    first_rows: Vec<usize>,
    /// Each position has the distance of its rows from those here.
    offsets: Vec<usize>,
}

impl Convolver {
    pub fn new(convolution: &Convolution, kernels: Kernels) -> Self {
        let output = convolution.output();
        let output_rows = (0..output.planes()).map(|plane| output.plane_start(plane)).collect();
        Self {
            convolution: convolution.clone(),
            kernels,
            input: Windows { first_rows: convolution.first_patch(), offsets: convolution.patch_offsets() },
            output: Windows { first_rows: output_rows, offsets: (0..output.pixels()).collect() },
            patches: Matrix::default(),
            responses: Matrix::default(),
        }
    }

    /// Cuts the positions into groups, for a tile with this many columns.
    fn groups(&self, columns: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let positions = self.input.offsets.len();
        let size = (GROUP_COLUMNS / columns).max(1);
        (0..positions).step_by(size).map(move |first| first..positions.min(first + size))
    }

    pub fn forward(&mut self, weights: &[f32], x: &Matrix, y: &mut Matrix) {
        for positions in self.groups(x.columns()) {
            let layer = &self.convolution.layer;
            self.input.gather(self.kernels, &[x], positions.clone(), &mut self.patches);
            self.responses.resize_both(layer.outputs, self.patches.samples());
            self.kernels.multiply(&Product::of_layer(layer, weights, &self.patches), &mut self.responses);
            self.output.scatter::<false>(self.kernels, &self.responses, positions, y);
        }
    }

    /// Adds to `dx` what passes back from `dy`, which is the gradient before the activation.
    pub fn backward(&mut self, weights: &[f32], dy: &Matrix, dx: &mut Matrix) {
        for positions in self.groups(dy.columns()) {
            let layer = &self.convolution.layer;
            self.output.gather(self.kernels, &[dy], positions.clone(), &mut self.responses);
            self.patches.resize_both(layer.inputs, self.responses.samples());
            let left = Left::ByColumn(&weights[layer.matrix()]);
            let product =
                Product { left, rows: layer.inputs, right: &self.responses, bias: Bias::Zero, finish: Finish::Nothing };
            self.kernels.multiply(&product, &mut self.patches);
            self.input.scatter::<true>(self.kernels, &self.patches, positions, dx);
        }
    }

    /// Adds the gradient of the layer's weights to `sums`, for the samples of all `pieces` in turn.
    pub fn add_gradient(&mut self, pieces: &[LayerSamples<'_>], sums: &mut [f32]) {
        let inputs: Vec<_> = pieces.iter().map(|piece| piece.input).collect();
        let output_gradients: Vec<_> = pieces.iter().map(|piece| piece.output_gradient).collect();
        for positions in self.groups(inputs.iter().map(|input| input.columns()).sum()) {
            self.input.gather(self.kernels, &inputs, positions.clone(), &mut self.patches);
            self.output.gather(self.kernels, &output_gradients, positions, &mut self.responses);
            self.kernels
                .add_layer_gradient(LayerSamples { output_gradient: &self.responses, input: &self.patches }, sums);
        }
    }
}

impl Windows {
    /// Makes `group` the windows at `positions`, one after another. Each has the columns of all `pieces` in turn.
    fn gather(&self, kernels: Kernels, pieces: &[&Matrix], positions: Range<usize>, group: &mut Matrix) {
        let window_lines = pieces.iter().map(|piece| piece.columns() / LANES).sum::<usize>();
        group.resize_both(self.first_rows.len(), positions.len() * window_lines * LANES);
        let group_stride = group.stride() / LANES;
        let group = group.lines_mut();
        let offsets = &self.offsets[positions];
        kernels.vectorise(
            #[inline(always)]
            || {
                let mut first_line = 0;
                for piece in pieces {
                    let count = piece.columns() / LANES;
                    let stride = piece.stride() / LANES;
                    let source = piece.lines();
                    for (group_row, first_row) in self.first_rows.iter().enumerate() {
                        for (index, offset) in offsets.iter().enumerate() {
                            let to = group_row * group_stride + index * window_lines + first_line;
                            move_lines::<false>(&source[(first_row + offset) * stride..][..count], &mut group[to..]);
                        }
                    }
                    first_line += count;
                }
            },
        );
    }

    /// Writes the windows in `group` to `target`, or adds them. Where they overlap, they are added in their order.
    fn scatter<const ADDS: bool>(
        &self,
        kernels: Kernels,
        group: &Matrix,
        positions: Range<usize>,
        target: &mut Matrix,
    ) {
        let count = target.columns() / LANES;
        let stride = target.stride() / LANES;
        let group_stride = group.stride() / LANES;
        let target = target.lines_mut();
        let group = group.lines();
        kernels.vectorise(
            #[inline(always)]
            || {
                for (index, offset) in self.offsets[positions].iter().enumerate() {
                    for (group_row, first_row) in self.first_rows.iter().enumerate() {
                        let source = &group[group_row * group_stride + index * count..][..count];
                        move_lines::<ADDS>(source, &mut target[(first_row + offset) * stride..]);
                    }
                }
            },
        );
    }
}

/// Copies `source` to the start of `target`, or adds it.
#[inline(always)]
fn move_lines<const ADDS: bool>(source: &[[f32; LANES]], target: &mut [[f32; LANES]]) {
    for (line, own) in source.iter().zip(target) {
        let mut line = *line;
        if ADDS {
            line.iter_mut().zip(*own).for_each(|(value, earlier)| *value += earlier);
        }
        *own = line;
        // Without this, the compiler calls `memcpy`, which costs more than a line or two.
        std::hint::black_box(());
    }
}
