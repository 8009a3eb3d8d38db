//! The gradient of each operation.

use super::gradients::Gradients;
use super::{Interpreter, Workspace};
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
                    self.add_weight_gradient(node, &mut gradient[trained]);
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

    /// Adds the gradient of the weights of `node` to `sums`.
    fn add_weight_gradient(&mut self, node: usize, sums: &mut [f32]) {
        let mut workspace = std::mem::replace(&mut self.workspaces[node], Workspace::None);
        match (&mut workspace, self.layer_samples(node)) {
            (Workspace::Gru(recurrence), _) => recurrence.add_gradient(sums),
            (Workspace::Convolution(convolver), Some(layer)) => convolver.add_gradient(&[layer], sums),
            (_, Some(layer)) => self.kernels.add_layer_gradient(layer, sums),
            (_, None) => self.kernels.add_row_sums(&self.gradients[node], sums),
        }
        self.workspaces[node] = workspace;
    }

    /// Gives what the gradient of the weights of `node` is summed from, if it is a dense or a convolutional layer.
    pub(super) fn layer_samples(&self, node: usize) -> Option<LayerSamples<'_>> {
        let (Op::Dense { input, .. } | Op::Convolution { input, .. }) = self.program.nodes[node].op else {
            return None;
        };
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
        // The layer that follows an inner one has already taken its gradient through its activation.
        let activation = nodes[node].op.layer().and_then(|layer| layer.activation);
        if let Some(activation) = activation.filter(|_| !self.is_inner_layer[node]) {
            for_rows!(kernels, dy, rows.clone(), |row, dy| activation.backward(values[node].row(row), dy));
        }
        match nodes[node].op {
            Op::Fields(_) | Op::Weights(_) | Op::Scalar(_) | Op::Constant(_) => {}
            Op::Largest(_) | Op::Argmax(_) | Op::Project { .. } => {}
            Op::Dense { ref layer, input } => {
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
            Op::Convolution { input, .. } => {
                let Workspace::Convolution(convolver) = &mut self.workspaces[node] else { return };
                let Some(dx) = earlier.accumulator(input) else { return };
                convolver.backward(weights, dy, dx);
            }
            Op::Gru { gates, .. } => {
                let Workspace::Gru(recurrence) = &mut self.workspaces[node] else { return };
                recurrence.backward(weights, dy, earlier.accumulator(gates));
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
