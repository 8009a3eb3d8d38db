//! Runs a program many times on the same weights, as a policy does when it acts.
//!
//! A few samples would leave most lanes of a vector empty. So for them, each layer's matrix is transposed once, and
//! vectors then run across its outputs. Each sum keeps its order, so a sample's outputs are the same either way.

use std::ops::Range;

use super::{Interpreter, Pass};
use crate::kernels::{Bias, Finish, Kernels, Left, Product};
use crate::matrix::Matrix;
use crate::mlp::Layer;
use crate::program::{Op, Program};
use crate::samples::Samples;

/// Vectors run across the outputs for at most this many samples.
const FEW_SAMPLES: usize = 8;

/// A program with its weights.
pub struct Inference {
    interpreter: Interpreter,
    weights: Vec<f32>,
    layers: TransposedLayers,
}

/// Each node that is a dense layer has an entry here.
pub(super) struct TransposedLayers(Vec<Option<TransposedLayer>>);

/// A dense layer in the form for few samples. In its input and its output, each sample is a row.
struct TransposedLayer {
    layer: Layer,
    input_node: usize,
    /// This says whether `matrix` and `bias` hold the present weights.
    is_current: bool,
    /// It has a row for each input.
    matrix: Matrix,
    bias: Matrix,
    input: Matrix,
    output: Matrix,
}

impl Inference {
    /// Starts without weights.
    pub fn new(program: Program, kernels: Kernels) -> Self {
        let layers = TransposedLayers(program.nodes.iter().map(|node| TransposedLayer::of(&node.op)).collect());
        Self { interpreter: Interpreter::new(program, kernels), weights: Vec::new(), layers }
    }

    /// Replaces the weights from `start` on, and adds any that it did not have yet.
    pub fn set_weights(&mut self, start: usize, values: &[f32]) {
        let changed = start..start + values.len();
        self.weights.resize(self.weights.len().max(changed.end), 0.0);
        self.weights[changed.clone()].copy_from_slice(values);
        for layer in self.layers.0.iter_mut().flatten() {
            layer.is_current &= !layer.reads_any_of(&changed);
        }
    }

    /// Gives a row for each sample, holding the program's outputs side by side.
    pub fn forward(&mut self, samples: Samples<'_>) -> &[f32] {
        let pass = if samples.len() <= FEW_SAMPLES { Pass::Narrow(&mut self.layers) } else { Pass::Forward };
        self.interpreter.run(&self.weights, samples, pass);
        self.interpreter.outputs()
    }
}

impl TransposedLayers {
    pub fn has(&self, node: usize) -> bool {
        self.0[node].is_some()
    }

    /// Computes a dense `node` for `count` samples. The value of an inner layer stays here, where the next one reads it.
    pub fn forward(&mut self, interpreter: &mut Interpreter, node: usize, weights: &[f32], count: usize) {
        let (earlier, [Some(this), ..]) = self.0.split_at_mut(node) else { return };
        if !this.is_current {
            this.transpose(weights);
        }
        let input = match &earlier[this.input_node] {
            Some(layer_before) => &layer_before.output,
            None => {
                let by_feature = &interpreter.values[this.input_node];
                this.input.copy_transposed(count, by_feature.rows(), by_feature.flat(), by_feature.stride());
                &this.input
            }
        };
        let product = Product {
            left: Left::ByRow { values: input.flat(), stride: input.stride() },
            rows: count,
            right: &this.matrix,
            bias: Bias::ByColumn(this.bias.row(0)),
            finish: this.layer.activation.map_or(Finish::Nothing, Finish::Activate),
        };
        interpreter.kernels.multiply(&product, &mut this.output);
        if !interpreter.is_inner_layer[node] {
            let by_sample = &this.output;
            interpreter.values[node].copy_transposed(this.layer.outputs, count, by_sample.flat(), by_sample.stride());
        }
    }
}

impl TransposedLayer {
    fn of(op: &Op) -> Option<Self> {
        let Op::Dense { layer, input } = op else { return None };
        Some(Self {
            layer: layer.clone(),
            input_node: *input,
            is_current: false,
            matrix: Matrix::new(layer.inputs),
            bias: Matrix::new(1),
            input: Matrix::new(FEW_SAMPLES),
            output: Matrix::new(FEW_SAMPLES),
        })
    }

    fn reads_any_of(&self, weights: &Range<usize>) -> bool {
        weights.start < self.layer.bias().end && self.layer.offset < weights.end
    }

    fn transpose(&mut self, weights: &[f32]) {
        let Layer { inputs, outputs, .. } = self.layer;
        self.input.resize(inputs);
        self.output.resize(outputs);
        self.matrix.resize(outputs);
        self.matrix.copy_transposed(inputs, outputs, &weights[self.layer.matrix()], inputs);
        self.bias.resize(outputs);
        self.bias.row_mut(0)[..outputs].copy_from_slice(&weights[self.layer.bias()]);
        self.is_current = true;
    }
}
