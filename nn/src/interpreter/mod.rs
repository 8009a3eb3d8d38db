//! Runs a [`Program`] over batches of samples, forwards and backwards.
//!
//! A batch is cut into tiles, which bounds memory and keeps it in cache. A tile is padded to whole vectors with copies
//! of its last sample, whose gradient is zero. Buffers grow to the largest tile seen; after that nothing is allocated.
//! A value or gradient that is no longer needed gives its buffer to the next, which keeps wide networks in cache.

mod backward;
mod convolution;
mod forward;
mod gradients;
mod inference;
mod parallel;
mod recurrence;

use crate::kernels::Kernels;
use crate::matrix::{BufferPool, Matrix};
use crate::program::{Op, Program};
use crate::samples::Samples;
use convolution::Convolver;
pub use inference::Inference;
use inference::TransposedLayers;
pub(crate) use parallel::ParallelInterpreter;
use recurrence::Recurrence;

/// An interpreter is a program with its working memory.
pub struct Interpreter {
    program: Program,
    kernels: Kernels,
    /// Each node has its value for the present tile here.
    values: Vec<Matrix>,
    /// Each node has the loss's gradient with respect to its value here.
    gradients: Vec<Matrix>,
    /// This says whether each node's gradient has been written during this tile.
    has_gradient: Vec<bool>,
    /// Each node has a matrix of its width here, for intermediate results.
    scratch: Vec<Matrix>,
    /// Each node has one.
    workspaces: Vec<Workspace>,
    /// This is [`Program::tile_size`].
    tile_size: usize,
    /// Each sample of the present tile, and of its padding, has the place at which its fields start here.
    sample_starts: Vec<usize>,
    /// This is [`Program::dead_after`].
    dead_after: Vec<Vec<usize>>,
    /// This is [`Program::inner_layers`].
    is_inner_layer: Vec<bool>,
    /// This is [`Program::inputs_of_trained_layers`].
    feeds_trained_layer: Vec<bool>,
    pool: BufferPool,
    outputs: Vec<f32>,
    totals: Vec<f32>,
}

/// The working memory of an operation that needs more than its value and its gradient.
enum Workspace {
    None,
    Convolution(Box<Convolver>),
    Gru(Box<Recurrence>),
}

impl Workspace {
    fn of(op: &Op, kernels: Kernels) -> Self {
        match op {
            Op::Convolution { convolution, .. } => Self::Convolution(Box::new(Convolver::new(convolution, kernels))),
            Op::Gru { layer, .. } => Self::Gru(Box::new(Recurrence::new(layer, kernels))),
            _ => Self::None,
        }
    }
}

/// Says what is to be done with a batch.
enum Pass<'a> {
    Forward,
    /// This is a forward pass over so few samples that the layers run across their outputs.
    Narrow(&'a mut TransposedLayers),
    /// This also does [`Interpreter::backward_tile`].
    Backward {
        scale: f32,
        gradient: Option<&'a mut [f32]>,
    },
}

impl Interpreter {
    pub fn new(program: Program, kernels: Kernels) -> Self {
        let matrices = || program.nodes.iter().map(|node| Matrix::new(node.width)).collect();
        Self {
            kernels,
            values: matrices(),
            gradients: matrices(),
            scratch: matrices(),
            workspaces: program.nodes.iter().map(|node| Workspace::of(&node.op, kernels)).collect(),
            tile_size: program.tile_size(),
            sample_starts: Vec::new(),
            dead_after: program.dead_after(),
            is_inner_layer: program.inner_layers(),
            feeds_trained_layer: program.inputs_of_trained_layers(),
            pool: BufferPool::default(),
            has_gradient: vec![false; program.nodes.len()],
            outputs: Vec::new(),
            totals: vec![0.0; program.totals.len()],
            program,
        }
    }

    /// Gives a row for each sample, holding the program's outputs side by side.
    pub fn forward(&mut self, weights: &[f32], samples: Samples<'_>) -> &[f32] {
        self.run(weights, samples, Pass::Forward);
        &self.outputs
    }

    /// Writes the gradient of `scale` times the first total, for the weights that the program trains. Gives the totals.
    pub fn backward(&mut self, weights: &[f32], samples: Samples<'_>, scale: f32, gradient: &mut Vec<f32>) -> &[f32] {
        gradient.resize(self.program.trained.len(), 0.0);
        gradient.fill(0.0);
        self.run(weights, samples, Pass::Backward { scale, gradient: Some(gradient) });
        &self.totals
    }

    /// Gives the outputs of the latest batch.
    pub fn outputs(&self) -> &[f32] {
        &self.outputs
    }

    fn run(&mut self, weights: &[f32], samples: Samples<'_>, mut pass: Pass<'_>) {
        let output_width: usize = self.program.outputs.iter().map(|&node| self.program.nodes[node].width).sum();
        let sample_count = samples.len();
        self.outputs.resize(sample_count * output_width, 0.0);
        self.totals.iter_mut().for_each(|total| *total = 0.0);
        for first in (0..sample_count).step_by(self.tile_size) {
            let count = self.tile_size.min(sample_count - first);
            samples.find_starts(first..first + count, &mut self.sample_starts);
            for node in 0..self.values.len() {
                self.pool.acquire(&mut self.values[node], count);
                match &mut pass {
                    Pass::Narrow(layers) if layers.has(node) => layers.forward(self, node, weights, count),
                    _ => self.forward_node(node, weights, &samples),
                }
                for &dead in &self.dead_after[node] {
                    self.pool.release(&mut self.values[dead]);
                }
            }
            self.collect_results(first * output_width, output_width, count);
            if let Pass::Backward { scale, gradient } = &mut pass {
                self.backward_tile(weights, count, *scale, gradient.as_deref_mut());
            }
        }
    }

    /// Copies the tile's outputs to their rows of `width` numbers, from `offset` on, and adds to the totals.
    fn collect_results(&mut self, mut offset: usize, width: usize, count: usize) {
        for &node in &self.program.outputs {
            for row in 0..self.values[node].rows() {
                let values = &self.values[node].row(row)[..count];
                let outputs = &mut self.outputs[offset..];
                if width == 1 {
                    outputs[..count].copy_from_slice(values);
                } else {
                    values.iter().enumerate().for_each(|(sample, &value)| outputs[sample * width] = value);
                }
                offset += 1;
            }
        }
        for (&node, total) in self.program.totals.iter().zip(&mut self.totals) {
            // The padding is left out on a copy, since the gradient still needs it as it is.
            let copy = &mut self.scratch[node];
            copy.resize(count);
            copy.row_mut(0).copy_from_slice(self.values[node].row(0));
            copy.row_mut(0)[count..].fill(0.0);
            self.kernels.add_row_sums(copy, std::slice::from_mut(total));
        }
    }
}
