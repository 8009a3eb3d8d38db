//! The gradient of each operation.

use super::Interpreter;
use super::gradients::Gradients;
use crate::kernels::{Bias, Finish, LayerSamples, Left, Product};
use crate::mlp::Layer;
use crate::ops::{each, for_rows};
use crate::program::Op;

impl Interpreter {
    /// Backpropagates `scale` times the tile's loss, and adds the result to `gradient`. Without one, it keeps what
    /// [`Interpreter::layer_samples`] gives.
    pub(super) fn backward_tile(
        &mut self,
        weights: &[f32],
        count: usize,
        scale: f32,
        mut gradient: Option<&mut [f32]>,
    ) {
        let loss = self.program.totals[0];
        self.has_gradient.fill(false);
        let mut all = Gradients {
            kernels: self.kernels,
            nodes: &self.program.nodes,
            gradients: &mut self.gradients,
            has_gradient: &mut self.has_gradient,
            pool: &mut self.pool,
            count,
        };
        if let Some(loss_gradient) = all.accumulator(loss) {
            loss_gradient.row_mut(0)[..count].fill(scale);
        }
        for node in (0..=loss).rev() {
            if self.has_gradient[node] {
                self.backward_node(node, weights, count);
                let trained = self.program.trained_by(node);
                if let Some((gradient, trained)) = gradient.as_deref_mut().zip(trained.clone()) {
                    match self.layer_samples(node) {
                        Some(layer) => self.kernels.add_layer_gradient(layer, &mut gradient[trained]),
                        None => self.kernels.add_row_sums(&self.gradients[node], &mut gradient[trained]),
                    }
                }
                if gradient.is_some() || trained.is_none() {
                    self.pool.release(&mut self.gradients[node]);
                }
            }
            if gradient.is_some() || !self.feeds_trained_layer[node] {
                self.pool.release(&mut self.values[node]);
            }
        }
    }

    /// Gives what the gradient of the weights of `node` is summed from, if it is a dense layer.
    pub(super) fn layer_samples(&self, node: usize) -> Option<LayerSamples<'_>> {
        let Op::Dense { input, .. } = self.program.nodes[node].op else { return None };
        Some(LayerSamples { output_gradient: &self.gradients[node], input: &self.values[input] })
    }

    /// Passes the gradient `dy` of `node` on to the gradients `dx` of its inputs.
    fn backward_node(&mut self, node: usize, weights: &[f32], count: usize) {
        let (gradients, [dy, ..]) = self.gradients.split_at_mut(node) else { return };
        let nodes = &self.program.nodes;
        let values = &self.values;
        let kernels = self.kernels;
        let mut earlier =
            Gradients { kernels, nodes, gradients, has_gradient: &mut self.has_gradient, pool: &mut self.pool, count };
        let rows = 0..dy.rows();
        match nodes[node].op {
            Op::Fields(_) | Op::Weights(_) | Op::Scalar(_) | Op::Constant(_) => {}
            Op::Largest(_) | Op::Argmax(_) | Op::Project { .. } => {}
            Op::Dense { ref layer, input } => {
                // The layer that follows an inner one has already taken its gradient through its activation.
                if let Some(activation) = layer.activation.filter(|_| !self.is_inner_layer[node]) {
                    for_rows!(kernels, dy, rows, |row, dy| activation.backward(values[node].row(row), dy));
                }
                if !nodes[input].requires_gradient {
                    return;
                }
                let finish = match nodes[input].op {
                    Op::Dense { layer: Layer { activation: Some(activation), .. }, .. }
                        if self.is_inner_layer[input] =>
                    {
                        Finish::Differentiate { activation, output: &values[input] }
                    }
                    _ => Finish::Nothing,
                };
                let left = Left::ByColumn(&weights[layer.matrix()]);
                let product = Product { left, rows: layer.inputs, right: dy, bias: Bias::Zero, finish };
                earlier.add_product(input, product, &mut self.scratch[input]);
            }
            Op::Unary { op, input } => {
                let Some(dx) = earlier.accumulator(input) else { return };
                for_rows!(kernels, dx, rows, |row, dx| {
                    op.backward(values[input].row(row), values[node].row(row), dy.row(row), dx)
                });
            }
            Op::Binary { op, left, right } => {
                for (is_left, input) in [(true, left), (false, right)] {
                    let Some(dx) = earlier.accumulator(input) else { continue };
                    for_rows!(kernels, dx, rows.clone(), |row, dx| {
                        // The inputs of a sum or a difference are no longer there.
                        let input = |input: usize| if op.is_linear() { &*dy } else { &values[input] };
                        op.backward(is_left, input(left).row(row), input(right).row(row), dy.row(row), dx)
                    });
                }
            }
            Op::Sum(input) => earlier.add_rows(input, 0, dy, 0, nodes[input].width),
            Op::Slice { start, input } => earlier.add_rows(input, start, dy, 0, dy.rows()),
            Op::Concat { left, right } => {
                earlier.add_rows(left, 0, dy, 0, nodes[left].width);
                earlier.add_rows(right, 0, dy, nodes[left].width, nodes[right].width);
            }
            Op::Pick { input, index } => {
                let Some(dx) = earlier.accumulator(input) else { return };
                for_rows!(kernels, dx, 0..nodes[input].width, |row, dx| {
                    let block = (row / dy.rows()) as f32;
                    let index = values[index].row(row);
                    let dy = dy.row(row % dy.rows());
                    each!(dx, dy, index => *dx += if index == block { dy } else { 0.0 });
                });
            }
        }
    }
}
