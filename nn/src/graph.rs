//! Describes the arithmetic on one sample, without doing it.

use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Neg, Range, Sub};

use crate::convolution::ConvNet;
use crate::gru::Gru;
use crate::mlp::{Activation, Layer, Mlp};
use crate::ops::{Binary, Unary};
use crate::program::{Interleaving, Node, Op, Program};

/// This keeps the normalisation of a layer whose sums are all zero finite.
const LAYER_NORM_EPSILON: f32 = 1e-5;

/// A graph records the operations on its [`Var`]s, in the order in which they are written. That order is part of every
/// result, since it fixes the order in which gradients are summed.
#[derive(Default)]
pub struct Graph {
    nodes: RefCell<Vec<Node>>,
    trained: Range<usize>,
    encoded: RefCell<Vec<Encoded>>,
}

/// A convolutional network that has been applied, with the nodes of its input and its output.
struct Encoded {
    net: ConvNet,
    input: usize,
    output: usize,
}

/// A variable stands for a few numbers, its *features*, for each sample. In arithmetic, a variable of width 1 is
/// repeated to fit the other side.
#[derive(Clone, Copy)]
pub struct Var<'g> {
    graph: &'g Graph,
    node: usize,
}

/// Says that a batch is `count` sequences, interleaved: the first step of each, then the second of each, and so on.
#[derive(Clone, Copy)]
pub struct Sequences<'g> {
    pub count: usize,
    /// Where this is not 0, a sample starts from the state that the step before gave, in place of its own.
    pub continues: Var<'g>,
}

impl Graph {
    /// Makes a graph for a loss that trains these weights. To it, all others are constants.
    pub fn training(trained: Range<usize>) -> Self {
        Self { trained, ..Self::default() }
    }

    /// Reads these fields of the sample.
    pub fn fields(&self, range: Range<usize>) -> Var<'_> {
        self.push(Op::Fields(range.start), range.len(), false)
    }

    /// Reads these weights, which are the same for every sample.
    pub fn weights(&self, range: Range<usize>) -> Var<'_> {
        self.push(Op::Weights(range.start), range.len(), self.trained.contains(&range.start))
    }

    /// Reads a number that is given anew with each batch.
    pub fn scalar(&self, index: usize) -> Var<'_> {
        self.push(Op::Scalar(index), 1, false)
    }

    pub fn constant(&self, value: f32) -> Var<'_> {
        self.constants(vec![value])
    }

    pub fn constants(&self, values: Vec<f32>) -> Var<'_> {
        let width = values.len();
        self.push(Op::Constant(values), width, false)
    }

    /// Makes a program that gives `outputs` for each sample, and sums each of `totals` over the samples.
    /// The first total is the loss, if a gradient is asked for.
    pub fn program(&self, outputs: &[Var<'_>], totals: &[Var<'_>]) -> Program {
        assert!(totals.iter().all(|total| total.width() == 1), "a total is one number for each sample");
        let nodes = |vars: &[Var<'_>]| vars.iter().map(|var| var.node).collect();
        Program {
            nodes: self.nodes.borrow().clone(),
            outputs: nodes(outputs),
            totals: nodes(totals),
            trained: self.trained.clone(),
        }
    }

    fn push(&self, op: Op, width: usize, requires_gradient: bool) -> Var<'_> {
        let mut nodes = self.nodes.borrow_mut();
        nodes.push(Node { op, width, requires_gradient });
        Var { graph: self, node: nodes.len() - 1 }
    }
}

impl<'g> Var<'g> {
    /// Gives the number of features.
    pub fn width(self) -> usize {
        self.graph.nodes.borrow()[self.node].width
    }

    /// Gives the output of `mlp` for this input.
    pub fn through(self, mlp: &Mlp) -> Self {
        mlp.layers().iter().fold(self, |input, layer| input.dense(layer.clone()))
    }

    /// Does the same with layer normalisation before each activation.
    pub fn through_normalised(self, mlp: &Mlp) -> Self {
        mlp.layers().iter().fold(self, |input, layer| input.dense(layer.linear()).finish_layer(layer, true))
    }

    /// Gives the output of a network with factorised noise on every weight (Fortunato et al. 2018, eqs. 10 and 11).
    /// `mu` and `sigma` hold each weight's μ and σ, and the weights from `noise_offset` on hold [`Mlp::draw_noise`].
    pub fn through_noisy(self, mu: &Mlp, sigma: &Mlp, noise_offset: usize, has_layer_norm: bool) -> Self {
        let mut value = self;
        let mut offset = noise_offset;
        for (mu, sigma) in mu.layers().iter().zip(sigma.layers()) {
            let input_noise = offset..offset + mu.inputs;
            let output_noise = input_noise.end..input_noise.end + mu.outputs;
            offset = output_noise.end;
            let noisy_input = value * self.graph.weights(input_noise);
            let perturbation = noisy_input.dense(sigma.linear()) * self.graph.weights(output_noise);
            let sum = value.dense(mu.linear()) + perturbation;
            value = sum.finish_layer(mu, has_layer_norm);
        }
        value
    }

    /// Gives the output of `net` for the picture among these features. However often it is asked for, it is computed once.
    pub fn through_conv_net(self, net: &ConvNet) -> Self {
        let is_same = |known: &&Encoded| known.input == self.node && known.net == *net;
        if let Some(known) = self.graph.encoded.borrow().iter().find(is_same) {
            return Self { node: known.output, ..self };
        }
        let mut value = self;
        for convolution in &net.convolutions {
            let width = convolution.output().places().len();
            value = value.layer(Op::Convolution { convolution: convolution.clone(), input: value.node }, width);
        }
        if !net.beside.is_empty() {
            value = value.concat(self.gather(&net.beside));
        }
        let output = value.dense(net.embedding.clone());
        self.graph.encoded.borrow_mut().push(Encoded { net: net.clone(), input: self.node, output: output.node });
        output
    }

    /// Gives the state of `gru` after this input. Gradients flow back along `sequences`, and no further.
    pub fn through_gru(self, gru: &Gru, state: Self, sequences: Option<Sequences<'g>>) -> Self {
        assert_eq!(state.width(), gru.width());
        let gates = self.through(&gru.input);
        let sequences = sequences.map(|it| Interleaving { count: it.count, continues: it.continues.node });
        gates.layer(
            Op::Gru { layer: gru.recurrent.clone(), gates: gates.node, state: state.node, sequences },
            gru.width(),
        )
    }

    /// Turns the weighted sums of `layer` into its output.
    fn finish_layer(self, layer: &Layer, has_layer_norm: bool) -> Self {
        let Some(activation) = layer.activation else { return self };
        if has_layer_norm { self.normalise().activate(activation) } else { self.activate(activation) }
    }

    /// Divides the features by their root mean square (Zhang and Sennrich 2019), with no learned gain.
    fn normalise(self) -> Self {
        let mean_square = self.square().sum() / self.width() as f32 + LAYER_NORM_EPSILON;
        self * (-0.5 * mean_square.ln()).exp()
    }

    /// Gives the same features as constants, through which no gradient flows.
    pub fn detach(self) -> Self {
        self.graph.push(Op::Slice { start: 0, input: self.node }, self.width(), false)
    }

    fn dense(self, layer: Layer) -> Self {
        assert_eq!(self.width(), layer.inputs);
        let width = layer.outputs;
        self.layer(Op::Dense { layer, input: self.node }, width)
    }

    /// Records an operation that applies a layer to these features.
    fn layer(self, op: Op, width: usize) -> Self {
        let is_trained = op.layer().is_some_and(|layer| self.graph.trained.contains(&layer.offset));
        self.graph.push(op, width, self.requires_gradient() || is_trained)
    }

    pub fn activate(self, activation: Activation) -> Self {
        self.unary(Unary::Activate(activation))
    }

    pub fn exp(self) -> Self {
        self.unary(Unary::Exp)
    }

    pub fn ln(self) -> Self {
        self.unary(Unary::Ln)
    }

    pub fn softplus(self) -> Self {
        self.unary(Unary::Softplus)
    }

    /// Gives ln Γ of each feature, which must be at least 1.
    pub fn ln_gamma(self) -> Self {
        self.unary(Unary::LnGamma)
    }

    /// Gives the derivative of ln Γ at each feature, which must be at least 1.
    pub fn digamma(self) -> Self {
        self.unary(Unary::Digamma)
    }

    pub fn square(self) -> Self {
        self.unary(Unary::Square)
    }

    /// On a tie the gradient goes to `self`.
    pub fn min(self, other: Self) -> Self {
        self.binary(Binary::Min, other)
    }

    /// On a tie the gradient goes to `self`.
    pub fn max(self, other: Self) -> Self {
        self.binary(Binary::Max, other)
    }

    pub fn clamp(self, low: Self, high: Self) -> Self {
        self.max(low).min(high)
    }

    /// Gives 1 where the two differ and 0 elsewhere.
    pub fn differs(self, other: Self) -> Self {
        self.binary(Binary::Differs, other)
    }

    /// Sums the features.
    pub fn sum(self) -> Self {
        if self.width() == 1 { self } else { self.graph.push(Op::Sum(self.node), 1, self.requires_gradient()) }
    }

    /// Takes the features in `range`.
    pub fn slice(self, range: Range<usize>) -> Self {
        assert!(range.end <= self.width());
        self.graph.push(Op::Slice { start: range.start, input: self.node }, range.len(), self.requires_gradient())
    }

    /// Gives the features with these indices, in their order.
    pub fn gather(self, indices: &[usize]) -> Self {
        let mut parts = Vec::new();
        for consecutive in indices.chunk_by(|a, b| a + 1 == *b) {
            let range = consecutive[0]..consecutive[0] + consecutive.len();
            parts.push(if range.len() == self.width() { self } else { self.slice(range) });
        }
        Self::join(&parts)
    }

    /// Puts the features of `other` after its own.
    pub fn concat(self, other: Self) -> Self {
        let requires_gradient = self.requires_gradient() || other.requires_gradient();
        self.graph.push(
            Op::Concat { left: self.node, right: other.node },
            self.width() + other.width(),
            requires_gradient,
        )
    }

    /// Puts all of `parts` side by side. Joining halves keeps the copying near linear.
    pub fn join(parts: &[Self]) -> Self {
        match parts.split_at(parts.len() / 2) {
            ([], [only]) => *only,
            (first, second) => Self::join(first).concat(Self::join(second)),
        }
    }

    /// Cuts the features into blocks of `width`, and takes the one whose number is `index`.
    pub fn pick(self, index: Self, width: usize) -> Self {
        assert!(self.width().is_multiple_of(width));
        self.graph.push(Op::Pick { input: self.node, index: index.node }, width, self.requires_gradient())
    }

    /// Gives the index of the first of the largest features.
    pub fn argmax(self) -> Self {
        self.graph.push(Op::Argmax(self.node), 1, false)
    }

    /// Projects a categorical distribution onto the atoms 0, 1, 2 and so on. Each feature is a mass that lies at its
    /// entry of `positions`, and is shared between the two nearest atoms. No gradient flows through it.
    pub fn project(self, positions: Self) -> Self {
        assert!(self.width() == positions.width() && self.width() >= 2);
        self.graph.push(Op::Project { masses: self.node, positions: positions.node }, self.width(), false)
    }

    pub fn log_softmax(self) -> Self {
        let shifted = self - self.graph.push(Op::Largest(self.node), 1, false);
        shifted - shifted.exp().sum().ln()
    }

    fn requires_gradient(self) -> bool {
        self.graph.nodes.borrow()[self.node].requires_gradient
    }

    fn unary(self, op: Unary) -> Self {
        self.graph.push(Op::Unary { op, input: self.node }, self.width(), self.requires_gradient())
    }

    fn binary(self, op: Binary, other: Self) -> Self {
        let left = self.width();
        let right = other.width();
        assert!(left == right || left == 1 || right == 1, "widths {left} and {right} do not fit");
        let requires_gradient = op != Binary::Differs && (self.requires_gradient() || other.requires_gradient());
        self.graph.push(Op::Binary { op, left: self.node, right: other.node }, left.max(right), requires_gradient)
    }
}

/// Implements each operator between two variables, and between a variable and a constant on either side.
macro_rules! arithmetic {
    ($($name:ident $method:ident),*) => {$(
        impl<'g> $name for Var<'g> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.binary(Binary::$name, other)
            }
        }

        impl<'g> $name<f32> for Var<'g> {
            type Output = Self;

            fn $method(self, other: f32) -> Self {
                self.binary(Binary::$name, self.graph.constant(other))
            }
        }

        impl<'g> $name<Var<'g>> for f32 {
            type Output = Var<'g>;

            fn $method(self, other: Var<'g>) -> Var<'g> {
                other.graph.constant(self).binary(Binary::$name, other)
            }
        }
    )*};
}

arithmetic!(Add add, Sub sub, Mul mul, Div div);

impl Neg for Var<'_> {
    type Output = Self;

    fn neg(self) -> Self {
        self.unary(Unary::Neg)
    }
}
