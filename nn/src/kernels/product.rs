//! The matrix product that carries samples through a dense layer, forwards or backwards.
//!
//! The tile's shape differs by instruction set, but the order of each sum does not: it runs from first to last.

use super::tile::{Tile, add_outer_product, cover, cover_rows, cover_vectors, row_pointers};
use super::vector::Vector;
use crate::math;
use crate::matrix::{LANES, Matrix};
use crate::mlp::{Activation, Layer};

/// This describes `finish(left · right + bias)`. Vectors run along the rows of `right`.
#[derive(Clone, Copy)]
pub(crate) struct Product<'a> {
    pub left: Left<'a>,
    /// The left factor and the result have this many rows.
    pub rows: usize,
    pub right: &'a Matrix,
    pub bias: Bias<'a>,
    pub finish: Finish<'a>,
}

/// The left factor of a product.
#[derive(Clone, Copy)]
pub(crate) enum Left<'a> {
    /// Its rows start `stride` numbers apart.
    ByRow { values: &'a [f32], stride: usize },
    /// It is stored column by column, without gaps.
    ByColumn(&'a [f32]),
}

/// What each sum starts from.
#[derive(Clone, Copy)]
pub(crate) enum Bias<'a> {
    Zero,
    ByRow(&'a [f32]),
    /// This has a number for each column and its padding.
    ByColumn(&'a [f32]),
}

/// What is done to each sum before it leaves the cache.
#[derive(Clone, Copy)]
pub(crate) enum Finish<'a> {
    Nothing,
    Activate(Activation),
    /// The sum is the gradient of an activation's `output`, and becomes that of its input.
    Differentiate {
        activation: Activation,
        output: &'a Matrix,
    },
}

impl<'a> Product<'a> {
    /// Describes the output of `layer`, for an `input` with a row for each feature.
    #[inline(always)]
    pub fn of_layer(layer: &Layer, weights: &'a [f32], input: &'a Matrix) -> Self {
        Self {
            left: Left::ByRow { values: &weights[layer.matrix()], stride: layer.inputs },
            rows: layer.outputs,
            right: input,
            bias: Bias::ByRow(&weights[layer.bias()]),
            finish: layer.activation.map_or(Finish::Nothing, Finish::Activate),
        }
    }

    /// Panics unless all shapes fit, so that [`multiply`] stays within bounds.
    #[inline(always)]
    pub(super) fn check(&self, output: &Matrix) {
        let Self { left, rows, right, bias, finish } = *self;
        let has_same_columns = |other: &Matrix| other.columns() == right.columns() && other.stride() == right.stride();
        assert!((1..=output.rows()).contains(&rows) && has_same_columns(output));
        assert!(match left {
            Left::ByRow { values, stride } => (rows - 1) * stride + right.rows() <= values.len(),
            Left::ByColumn(values) => values.len() == rows * right.rows(),
        });
        assert!(match bias {
            Bias::Zero => true,
            Bias::ByRow(bias) => bias.len() == rows,
            Bias::ByColumn(bias) => bias.len() == right.columns(),
        });
        if let Finish::Differentiate { output, .. } = finish {
            assert!(output.rows() == rows && has_same_columns(output));
        }
    }
}

/// Computes a product that has been checked against `output`.
#[inline(always)]
pub(super) unsafe fn multiply<V: Vector>(product: &Product<'_>, output: &mut Matrix) {
    let right = product.right.flat().as_ptr();
    let output = output.flat_mut().as_mut_ptr();
    // SAFETY: the tiles cover the product's rows and columns, which are a multiple of every vector's lanes.
    unsafe {
        cover_vectors!(product.right.columns() / V::LANES, V, |vector, wide| {
            let column = vector * V::LANES;
            cover_rows!(product.rows, wide!(), |row, height| {
                let mut sums = start::<V, { height!() }, { wide!() }>(product.bias, row, column);
                accumulate(&mut sums, product, row, right.add(column));
                finish(sums, product, row * product.right.stride() + column, output)
            })
        });
    }
}

/// Gives the bias of the tile whose first sum is at `row` and `column`.
#[inline(always)]
unsafe fn start<V: Vector, const ROWS: usize, const WIDE: usize>(
    bias: Bias<'_>,
    row: usize,
    column: usize,
) -> Tile<V, ROWS, WIDE> {
    // SAFETY: the tile lies within the product, whose bias has been checked.
    unsafe {
        let mut sums = [[V::splat(0.0); WIDE]; ROWS];
        match bias {
            Bias::Zero => {}
            Bias::ByRow(bias) => {
                for r in 0..ROWS {
                    sums[r] = [V::splat(*bias.get_unchecked(row + r)); WIDE];
                }
            }
            Bias::ByColumn(bias) => {
                for c in 0..WIDE {
                    sums[0][c] = V::load(bias.as_ptr().add(column + c * V::LANES));
                }
                sums = [sums[0]; ROWS];
            }
        }
        sums
    }
}

/// Adds all terms to the tile that starts at `row`. `right` points to the tile's first column in the right factor.
#[inline(always)]
unsafe fn accumulate<V: Vector, const ROWS: usize, const WIDE: usize>(
    sums: &mut Tile<V, ROWS, WIDE>,
    product: &Product<'_>,
    row: usize,
    right: *const f32,
) {
    let depth = product.right.rows();
    let right_stride = product.right.stride();
    // SAFETY: the tile lies within the product, whose factors have been checked.
    unsafe {
        // Each arm has a stride of 1 that the compiler can see, which keeps address arithmetic out of its loop.
        match product.left {
            Left::ByRow { values, stride } => {
                let rows = row_pointers(values.as_ptr().add(row * stride), stride);
                add_terms(sums, &rows, 1, right, right_stride, depth);
            }
            Left::ByColumn(values) => {
                let rows = row_pointers(values.as_ptr().add(row), 1);
                add_terms(sums, &rows, product.rows, right, right_stride, depth);
            }
        }
    }
}

/// Adds `depth` outer products. From one to the next, each factor moves on by its stride.
#[inline(always)]
unsafe fn add_terms<V: Vector, const ROWS: usize, const WIDE: usize>(
    sums: &mut Tile<V, ROWS, WIDE>,
    left: &[*const f32; ROWS],
    left_stride: usize,
    right: *const f32,
    right_stride: usize,
    depth: usize,
) {
    const UNROLLED: usize = 4;
    // SAFETY: the caller's pointers are valid for `depth` terms.
    unsafe {
        for group in 0..depth / UNROLLED {
            for term in 0..UNROLLED {
                let k = UNROLLED * group + term;
                add_outer_product(sums, left, k * left_stride, right.add(k * right_stride));
            }
        }
        for k in depth / UNROLLED * UNROLLED..depth {
            add_outer_product(sums, left, k * left_stride, right.add(k * right_stride));
        }
    }
}

/// Finishes a tile and stores it. `offset` is the place of its first sum in `output`.
#[inline(always)]
unsafe fn finish<V: Vector, const ROWS: usize, const WIDE: usize>(
    sums: Tile<V, ROWS, WIDE>,
    product: &Product<'_>,
    offset: usize,
    output: *mut f32,
) {
    let stride = product.right.stride();
    macro_rules! store {
        (|$sum:ident, $place:ident| $value:expr) => {
            for r in 0..ROWS {
                for c in 0..WIDE {
                    let $sum = sums[r][c];
                    let $place = offset + r * stride + c * V::LANES;
                    $value.store(output.add($place));
                }
            }
        };
    }
    // SAFETY: the tile lies within the product, whose matrices all have one shape.
    unsafe {
        match product.finish {
            Finish::Activate(Activation::Relu) => store!(|sum, place| sum.relu()),
            Finish::Differentiate { activation: Activation::Relu, output } => {
                let outputs = output.flat().as_ptr();
                store!(|sum, place| sum.relu_backward(V::load(outputs.add(place))))
            }
            Finish::Differentiate { activation: Activation::Tanh, output } => {
                let outputs = output.flat().as_ptr();
                store!(|sum, place| sum.tanh_backward(V::load(outputs.add(place))))
            }
            Finish::Nothing | Finish::Activate(Activation::Tanh) => store!(|sum, place| sum),
        }
        // The constants of tanh need the registers that the sums were in.
        if let Finish::Activate(Activation::Tanh) = product.finish {
            for r in 0..ROWS {
                for c in 0..WIDE * V::LANES / LANES {
                    let line = &mut *output.add(offset + r * stride + c * LANES).cast::<[f32; LANES]>();
                    for value in line {
                        *value = math::tanh(*value);
                    }
                }
            }
        }
    }
}
