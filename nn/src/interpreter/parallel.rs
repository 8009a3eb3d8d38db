//! Differentiates one minibatch on several threads, with the bits that one thread gives.
//!
//! Each thread takes some of a tile's samples forwards and backwards, in an interpreter of its own. The sums over all
//! samples come afterwards, and for those each thread takes some of the weights.

use super::{Interpreter, Pass, Workspace};
use crate::kernels::{Kernels, Part, share_items, team_size};
use crate::matrix::{LANES, Matrix};
use crate::program::Program;
use crate::samples::Samples;
use crate::update::Gradient;

/// A loss with the working memory of as many threads as have shared it so far.
pub(crate) struct ParallelInterpreter {
    kernels: Kernels,
    interpreters: Vec<Interpreter>,
    /// This is room for one small value of all of a tile's samples.
    joined: Matrix,
    /// Each node has one, for the sums over all samples.
    workspaces: Vec<Workspace>,
}

impl ParallelInterpreter {
    pub fn new(program: Program, kernels: Kernels) -> Self {
        let workspaces = program.nodes.iter().map(|node| Workspace::of(&node.op, kernels)).collect();
        Self { kernels, interpreters: vec![Interpreter::new(program, kernels)], joined: Matrix::default(), workspaces }
    }

    pub fn program(&self) -> &Program {
        &self.interpreters[0].program
    }

    /// Says whether threads can share it. They cannot share the steps of a recurrent unit.
    pub fn is_divisible(&self) -> bool {
        self.program().state_width() == 0
    }

    /// Writes the gradient of `scale` times the loss, the totals and the outputs. Any helpers share the work.
    pub fn backward(&mut self, weights: &[f32], samples: Samples<'_>, scale: f32, gradient: &mut Gradient) {
        let parts = if self.is_divisible() { team_size() } else { 1 };
        self.backward_in_parts(parts, weights, samples, scale, gradient);
    }

    fn backward_in_parts(
        &mut self,
        parts: usize,
        weights: &[f32],
        samples: Samples<'_>,
        scale: f32,
        gradient: &mut Gradient,
    ) {
        gradient.totals.clear();
        gradient.outputs.clear();
        if parts == 1 {
            let only = &mut self.interpreters[0];
            gradient.totals.extend(only.backward(weights, samples, scale, &mut gradient.partials));
            gradient.outputs.extend(only.outputs());
            return;
        }
        while self.interpreters.len() < parts {
            self.interpreters.push(Interpreter::new(self.program().clone(), self.kernels));
        }
        gradient.totals.resize(self.program().totals.len(), 0.0);
        gradient.partials.resize(self.program().trained.len(), 0.0);
        self.kernels.for_pieces([&mut gradient.partials], |_, [piece]| piece.fill(0.0));
        let tile_size = self.program().tile_size();
        for first in (0..samples.len()).step_by(tile_size) {
            let tile = samples.slice(first..samples.len().min(first + tile_size));
            let count = parts.min(tile.len().div_ceil(LANES));
            share_items(&mut self.interpreters[..count], |index, interpreter| {
                let own_samples = tile.slice(Part { index, count }.of(tile.len()));
                interpreter.run(weights, own_samples, Pass::Backward { scale, gradient: None });
            });
            self.add_sums(count, gradient);
        }
    }

    /// Adds the sums over a tile, whose samples have been through the first `count` interpreters.
    fn add_sums(&mut self, count: usize, gradient: &mut Gradient) {
        let Self { kernels, interpreters, joined, workspaces } = self;
        let parts = &interpreters[..count];
        let Interpreter { program, has_gradient, .. } = &parts[0];
        gradient.outputs.extend(parts.iter().flat_map(Interpreter::outputs));
        for (&node, total) in program.totals.iter().zip(&mut gradient.totals) {
            joined.join(parts.iter().map(|part| &part.values[node]), 0..1);
            let samples = joined.samples();
            joined.row_mut(0)[samples..].fill(0.0);
            kernels.add_row_sums(joined, std::slice::from_mut(total));
        }
        for node in (0..program.nodes.len()).rev().filter(|&node| has_gradient[node]) {
            let Some(trained) = program.trained_by(node) else { continue };
            let sums = &mut gradient.partials[trained];
            match parts.iter().map(|part| part.layer_samples(node)).collect::<Option<Vec<_>>>() {
                Some(pieces) => match &mut workspaces[node] {
                    Workspace::Convolution(convolver) => convolver.add_gradient(&pieces, sums),
                    _ => kernels.add_joint_layer_gradient(&pieces, sums),
                },
                None => {
                    joined.join(parts.iter().map(|part| &part.gradients[node]), 0..sums.len());
                    kernels.add_row_sums(joined, sums);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rollgrid_common::{Control, Picture, Purpose, Slots, Stream};

    use super::*;
    use crate::kernels::with_helpers;
    use crate::{Activation, Filters, Graph, Layout};

    /// Makes a loss with plain, convolutional, normalised and frozen layers, layers that are used twice, and loose weights.
    fn loss(layout: &mut Layout, stream: &mut Stream) -> Program {
        let trunk = layout.mlp(3, &[1 + stream.index(90), 1 + stream.index(90)], 3, Activation::Relu);
        let head = layout.mlp(3, &[1 + stream.index(90)], 2, Activation::Tanh);
        let factors = layout.reserve(2);
        let picture =
            Picture { start: 0, frames: 1, channels: 1, height: 4, width: 4, is_channels_last: false, unit: 1.0 };
        let filters = Filters { filters: 3, size: 2, stride: 1 };
        let conv_net = layout.conv_net(picture, &[filters; 2], vec![0], 3);
        let graph = Graph::training(0..layout.size());
        let frozen = layout.mlp(2, &[20], 1, Activation::Tanh);
        let input =
            if stream.chance(0.3) { graph.fields(0..16).through_conv_net(&conv_net) } else { graph.fields(0..3) };
        let features = input.through(&trunk).through(&trunk);
        let output = features.through_normalised(&head) * graph.weights(factors);
        graph.program(&[output], &[output.through(&frozen).square(), features.sum()])
    }

    #[test]
    fn any_number_of_parts_and_of_threads_gives_the_same_bits() {
        let mut stream = Stream::new(0, Purpose::Weights, 0, 0);
        let control = Control::among(Slots::new(3));
        for case in 0..40 {
            let mut layout = Layout::default();
            let mut interpreter = ParallelInterpreter::new(loss(&mut layout, &mut stream), Kernels::available()[0]);
            let weights: Vec<f32> = (0..layout.size()).map(|_| 0.2 * stream.normal() as f32).collect();
            let rows: Vec<f32> = (0..16 * (1 + stream.index(700))).map(|_| stream.normal() as f32).collect();
            let mut gradient = Gradient::default();
            let mut results = |parts| {
                interpreter.backward_in_parts(parts, &weights, Samples::new(&rows, 16), 0.1, &mut gradient);
                [&gradient.partials[..], &gradient.totals, &gradient.outputs].concat()
            };
            let expected = results(1);
            with_helpers(control.borrow_slots(case % 4), || {
                for parts in [2, 7, 1, 3] {
                    assert_eq!(results(parts), expected);
                }
            });
        }
    }
}
