//! Storage for one value of a graph over a tile of samples.
//!
//! A row is one feature of all samples, so vectors run across samples and any layer width fills them.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use ndarray::Array1;

/// This many samples fill one cache line, and the lanes of the widest vector.
pub(crate) const LANES: usize = 16;

/// A line is one cache line of one feature.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([f32; LANES]);

/// A matrix has a row for each feature and a column for each sample. Rows start `stride` numbers apart.
pub(crate) struct Matrix {
    lines: Array1<Line>,
    rows: usize,
    samples: usize,
    columns: usize,
    stride: usize,
}

impl Default for Matrix {
    fn default() -> Self {
        Self::new(0)
    }
}

impl Matrix {
    /// Makes a matrix without columns, which allocates nothing.
    pub fn new(rows: usize) -> Self {
        Self { lines: Array1::from_vec(Vec::new()), rows, samples: 0, columns: 0, stride: 0 }
    }

    /// Makes room for `samples`, rounded up to whole lines. It allocates only to grow, and leaves old contents.
    #[inline(always)]
    pub fn resize(&mut self, samples: usize) {
        if samples != self.samples {
            self.reshape(samples);
        }
    }

    /// Does the same, and changes the number of rows too.
    pub fn resize_both(&mut self, rows: usize, samples: usize) {
        self.rows = rows;
        self.reshape(samples);
    }

    fn reshape(&mut self, samples: usize) {
        let lines = samples.div_ceil(LANES);
        self.samples = samples;
        self.columns = lines * LANES;
        // An odd number of lines keeps the rows of a column from competing for one cache set.
        self.stride = (lines | 1) * LANES;
        let needed = self.rows * (lines | 1);
        if self.lines.len() < needed {
            self.lines = Array1::from_elem(needed, Line::zeroed());
        }
    }

    #[inline(always)]
    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline(always)]
    pub fn samples(&self) -> usize {
        self.samples
    }

    /// Gives the number of samples with their padding, which is a multiple of [`LANES`].
    #[inline(always)]
    pub fn columns(&self) -> usize {
        self.columns
    }

    #[inline(always)]
    pub fn stride(&self) -> usize {
        self.stride
    }

    /// Gives all rows, with the unused line that may follow each.
    #[inline(always)]
    pub fn flat(&self) -> &[f32] {
        let lines = self.lines.as_slice().expect("a one-dimensional array is contiguous");
        &bytemuck::cast_slice(lines)[..self.rows * self.stride]
    }

    #[inline(always)]
    pub fn flat_mut(&mut self) -> &mut [f32] {
        let lines = self.lines.as_slice_mut().expect("a one-dimensional array is contiguous");
        &mut bytemuck::cast_slice_mut(lines)[..self.rows * self.stride]
    }

    /// Gives all rows as lines, of which `stride / LANES` make a row.
    #[inline(always)]
    pub fn lines(&self) -> &[[f32; LANES]] {
        self.flat().as_chunks().0
    }

    #[inline(always)]
    pub fn lines_mut(&mut self) -> &mut [[f32; LANES]] {
        self.flat_mut().as_chunks_mut().0
    }

    /// A matrix of one row stands for that row repeated.
    #[inline(always)]
    pub fn row(&self, row: usize) -> &[f32] {
        &self.flat()[self.row_start(row)..][..self.columns]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, row: usize) -> &mut [f32] {
        let start = self.row_start(row);
        let columns = self.columns;
        &mut self.flat_mut()[start..][..columns]
    }

    /// Becomes these `rows` of all `pieces`, side by side. Only the last piece may have padding.
    pub fn join<'a>(&mut self, pieces: impl Iterator<Item = &'a Self> + Clone, rows: Range<usize>) {
        self.resize_both(rows.len(), pieces.clone().map(Self::samples).sum());
        let mut column = 0;
        for piece in pieces {
            for (own_row, row) in rows.clone().enumerate() {
                self.row_mut(own_row)[column..][..piece.columns].copy_from_slice(piece.row(row));
            }
            column += piece.columns;
        }
    }

    /// Makes the first `columns` columns the transpose of `source`, whose rows start `stride` numbers apart.
    /// Only the first `rows` rows are written.
    pub fn copy_transposed(&mut self, rows: usize, columns: usize, source: &[f32], stride: usize) {
        let own_stride = self.stride;
        let flat = self.flat_mut();
        for column in 0..columns {
            for (row, &value) in flat.chunks_exact_mut(own_stride).zip(&source[column * stride..][..rows]) {
                row[column] = value;
            }
        }
    }

    #[inline(always)]
    fn row_start(&self, row: usize) -> usize {
        if self.rows == 1 { 0 } else { row * self.stride }
    }
}

/// This holds storage that is not in use. The last to be released is the first to be taken, while it is still in cache.
#[derive(Default)]
pub(crate) struct BufferPool(Vec<Matrix>);

/// A buffer of fewer numbers takes too little cache to be worth pooling.
const MIN_POOLED_FLOATS: usize = 2048;

impl BufferPool {
    /// Resizes `matrix`, with storage from the pool if it has none.
    #[inline(always)]
    pub fn acquire(&mut self, matrix: &mut Matrix, samples: usize) {
        if matrix.lines.is_empty()
            && let Some(index) = self.0.iter().rposition(|pooled| pooled.rows == matrix.rows)
        {
            *matrix = self.0.remove(index);
        }
        matrix.resize(samples);
    }

    /// Takes the storage of a `matrix` whose contents are no longer needed, unless it is small.
    #[inline(always)]
    pub fn release(&mut self, matrix: &mut Matrix) {
        if matrix.lines.len() * LANES >= MIN_POOLED_FLOATS {
            self.0.push(std::mem::replace(matrix, Matrix::new(matrix.rows)));
        }
    }
}
