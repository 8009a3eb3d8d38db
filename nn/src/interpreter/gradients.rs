//! Sums the gradients that reach each node during a backward pass.

use crate::kernels::{Kernels, Product};
use crate::matrix::{BufferPool, Matrix};
use crate::ops::{each, for_rows};
use crate::program::Node;

/// This borrows the gradients of the nodes that the backward pass has yet to visit, for a tile of `count` samples.
pub(super) struct Gradients<'a> {
    pub kernels: Kernels,
    pub nodes: &'a [Node],
    pub gradients: &'a mut [Matrix],
    /// This says whether each node's gradient has been written during this tile.
    pub has_gradient: &'a mut [bool],
    pub pool: &'a mut BufferPool,
    pub count: usize,
}

impl Gradients<'_> {
    /// Gives the gradient of `node` to add to, which is zero at first use, or `None` if the node requires none.
    pub fn accumulator(&mut self, node: usize) -> Option<&mut Matrix> {
        if !self.nodes[node].requires_gradient {
            return None;
        }
        let gradient = &mut self.gradients[node];
        if !self.has_gradient[node] {
            self.has_gradient[node] = true;
            self.pool.acquire(gradient, self.count);
            gradient.flat_mut().fill(0.0);
        }
        Some(gradient)
    }

    /// Adds a product to the gradient of `node`. A product overwrites its output, so a later one goes through `scratch`.
    pub fn add_product(&mut self, node: usize, product: Product<'_>, scratch: &mut Matrix) {
        let is_first = !std::mem::replace(&mut self.has_gradient[node], true);
        let output = if is_first { &mut self.gradients[node] } else { &mut *scratch };
        self.pool.acquire(output, self.count);
        self.kernels.multiply(&product, output);
        if !is_first {
            self.add_rows(node, 0, scratch, 0, product.rows);
        }
    }

    /// Adds `rows` rows of `source`, from `source_row` on, to the gradient of `node`, from `target_row` on.
    pub fn add_rows(&mut self, node: usize, target_row: usize, source: &Matrix, source_row: usize, rows: usize) {
        let kernels = self.kernels;
        let Some(gradient) = self.accumulator(node) else { return };
        for_rows!(kernels, gradient, target_row..target_row + rows, |row, dx| {
            let dy = source.row(row - target_row + source_row);
            each!(dx, dy => *dx += dy);
        });
    }
}
