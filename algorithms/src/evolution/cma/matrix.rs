//! The double-precision linear algebra of CMA-ES. A library's would order its sums by instruction set.
//!
//! Everything is one product, `C += AᵀB` or `C += AB`, in which each sum runs in order and vectors run along rows.

use rollgrid_nn::Kernels;
use serde::{Deserialize, Serialize};

/// The rows and columns of the sums that are kept in registers. Matrices are padded with zeros to whole tiles.
const TALL: usize = 4;
const WIDE: usize = 16;
/// Rows that are factorised together.
const BLOCK: usize = 32;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Matrix {
    stride: usize,
    values: Vec<f64>,
}

type Tile = [[f64; WIDE]; TALL];

/// Adds to `tile` the products of `depth` pairs: a column of the left factor, and part of a row of `right`.
#[inline(always)]
fn accumulate(tile: &mut Tile, depth: usize, left: impl Fn(usize) -> [f64; TALL], right: &Matrix, column: usize) {
    let mut sums = *tile;
    for (k, row) in right.values.chunks_exact(right.stride).take(depth).enumerate() {
        let (factors, row) = (left(k), &row[column..column + WIDE]);
        for (sums, factor) in sums.iter_mut().zip(factors) {
            for (sum, value) in sums.iter_mut().zip(row) {
                *sum = factor.mul_add(*value, *sum);
            }
        }
    }
    *tile = sums;
}

impl Matrix {
    pub fn zeros(rows: usize, columns: usize) -> Self {
        let stride = columns.next_multiple_of(WIDE);
        Self { stride, values: vec![0.0; rows.next_multiple_of(WIDE) * stride] }
    }

    pub fn identity(size: usize) -> Self {
        let mut matrix = Self::zeros(size, size);
        (0..size).for_each(|k| matrix.row_mut(k)[k] = 1.0);
        matrix
    }

    /// With its padding.
    #[inline(always)]
    pub fn row(&self, row: usize) -> &[f64] {
        &self.values[row * self.stride..][..self.stride]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.values[row * self.stride..][..self.stride]
    }

    #[inline(always)]
    fn four(&self, row: usize, column: usize) -> [f64; TALL] {
        let values = &self.values[row * self.stride + column..][..TALL];
        [values[0], values[1], values[2], values[3]]
    }

    #[inline(always)]
    fn tile(&self, row: usize, column: usize, scale: f64) -> Tile {
        let mut tile = [[0.0; WIDE]; TALL];
        for (r, sums) in tile.iter_mut().enumerate() {
            sums.iter_mut()
                .zip(&self.row(row + r)[column..column + WIDE])
                .for_each(|(sum, value)| *sum = value * scale);
        }
        tile
    }

    #[inline(always)]
    fn set_tile(&mut self, row: usize, column: usize, tile: &Tile) {
        for (r, sums) in tile.iter().enumerate() {
            self.row_mut(row + r)[column..column + WIDE].copy_from_slice(sums);
        }
    }

    /// `self · upper`, for its first `rows` rows.
    pub fn times_upper(&self, rows: usize, upper: &Self, kernels: Kernels) -> Self {
        let mut product = Self::zeros(rows, self.stride);
        kernels.vectorise(
            #[inline(always)]
            || {
                for column in (0..self.stride).step_by(WIDE) {
                    for row in (0..rows).step_by(TALL) {
                        let (mut tile, left) = ([[0.0; WIDE]; TALL], [0, 1, 2, 3].map(|r| self.row(row + r)));
                        accumulate(
                            &mut tile,
                            column + WIDE,
                            |k| [left[0][k], left[1][k], left[2][k], left[3][k]],
                            upper,
                            column,
                        );
                        product.set_tile(row, column, &tile);
                    }
                }
            },
        );
        product
    }

    /// `self = keep · self + leftᵀ · right` over their first `depth` rows, in the upper triangle.
    pub fn update_upper(&mut self, keep: f64, left: &Self, right: &Self, depth: usize, kernels: Kernels) {
        kernels.vectorise(
            #[inline(always)]
            || {
                for row in (0..self.stride).step_by(TALL) {
                    for column in (row / WIDE * WIDE..self.stride).step_by(WIDE) {
                        let mut tile = self.tile(row, column, keep);
                        accumulate(&mut tile, depth, |k| left.four(k, row), right, column);
                        self.set_tile(row, column, &tile);
                    }
                }
            },
        );
    }

    /// Makes `upper` the triangle with `upperᵀ · upper = self`, by Cholesky's method. It reads only the upper triangle
    /// of `self`, and says whether that was positive definite.
    pub fn factorise(&self, size: usize, upper: &mut Self, kernels: Kernels) -> bool {
        // The columns above the present block, negated, side by side in cache.
        let mut above = Self::zeros(size, BLOCK);
        kernels.vectorise(
            #[inline(always)]
            || {
                for first in (0..size).step_by(BLOCK) {
                    let last = size.min(first + BLOCK);
                    for k in 0..first {
                        above.row_mut(k).iter_mut().zip(&upper.row(k)[first..]).for_each(|(to, from)| *to = -from);
                    }
                    for column in (first..self.stride).step_by(WIDE) {
                        for row in (first..last).step_by(TALL) {
                            let mut tile = self.tile(row, column, 1.0);
                            accumulate(&mut tile, first, |k| above.four(k, row - first), upper, column);
                            upper.set_tile(row, column, &tile);
                        }
                    }
                    for row in first..last {
                        let (earlier, rest) = upper.values.split_at_mut(row * self.stride);
                        let (left, line) = rest[..self.stride].split_at_mut(row);
                        left.fill(0.0);
                        for earlier in earlier.chunks_exact(self.stride).skip(first) {
                            let factor = -earlier[row];
                            for (value, along) in line.iter_mut().zip(&earlier[row..]) {
                                *value = factor.mul_add(*along, *value);
                            }
                        }
                        if !(line[0] > 0.0 && line[0].is_finite()) {
                            return false;
                        }
                        let scale = 1.0 / line[0].sqrt();
                        line.iter_mut().for_each(|value| *value *= scale);
                    }
                }
                true
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use rollgrid_common::{Purpose, Stream};

    use super::*;

    #[test]
    fn a_factor_multiplies_back_to_its_matrix_with_the_same_bits_on_every_path() {
        let (size, mut stream) = (75, Stream::new(0, Purpose::Candidates, 0, 0));
        let mut rows = Matrix::zeros(9, size);
        (0..9).for_each(|row| rows.row_mut(row)[..size].fill_with(|| stream.normal()));
        let results = Kernels::available().into_iter().map(|kernels| {
            let (mut square, mut upper) = (Matrix::identity(size), Matrix::identity(size));
            square.update_upper(0.5, &rows, &rows, 9, kernels);
            assert!(square.factorise(size, &mut upper, kernels));
            let product = rows.times_upper(9, &upper, kernels);
            for (i, j) in (0..size).flat_map(|i| (0..size).map(move |j| (i, j))) {
                let expected =
                    (0..9).map(|k| rows.row(k)[i] * rows.row(k)[j]).sum::<f64>() + if i == j { 0.5 } else { 0.0 };
                assert!(((0..size).map(|k| upper.row(k)[i] * upper.row(k)[j]).sum::<f64>() - expected).abs() < 1e-10);
                assert!(
                    ((0..size).map(|k| rows.row(i % 9)[k] * upper.row(k)[j]).sum::<f64>() - product.row(i % 9)[j])
                        .abs()
                        < 1e-10
                );
            }
            product.values
        });
        assert!(results.collect::<Vec<_>>().windows(2).all(|pair| pair[0] == pair[1]));
    }

    #[test]
    fn a_negative_eigenvalue_is_noticed_though_the_diagonal_is_fine() {
        let mut square = Matrix::identity(2);
        square.row_mut(0)[1] = 1.5;
        assert!(!square.factorise(2, &mut Matrix::identity(2), Kernels::available()[0]));
    }
}
