//! Describes the arithmetic on one sample, without doing it.

use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Neg, Range, Sub};

use crate::mlp::{Activation, Layer, Mlp};
use crate::ops::{Binary, Unary};
use crate::program::{Node, Op, Program};

/// Collects operations on [`Var`]s.
#[derive(Default)]
pub struct Graph {
    nodes: RefCell<Vec<Node>>,
    trained: Range<usize>,
}

/// A few numbers for each sample. In arithmetic, a `Var` of width 1 is repeated to fit the other side.
#[derive(Clone, Copy)]
pub struct Var<'g> {
    graph: &'g Graph,
    node: usize,
}

impl Graph {
    /// A graph for a loss that trains these weights. To it, all others are constants.
    pub fn training(trained: Range<usize>) -> Self {
        Self { trained, ..Self::default() }
    }

    /// Fields of the sample.
    pub fn fields(&self, range: Range<usize>) -> Var<'_> {
        self.push(Op::Fields(range.start), range.len(), false)
    }

    /// Weights that are the same for every sample.
    pub fn weights(&self, range: Range<usize>) -> Var<'_> {
        self.push(Op::Weights(range.start), range.len(), self.trained.contains(&range.start))
    }

    /// A number that is given anew with each batch.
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

    /// A program that gives `outputs` for each sample, and sums each of `totals` over the samples.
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

    fn push(&self, op: Op, width: usize, trainable: bool) -> Var<'_> {
        let mut nodes = self.nodes.borrow_mut();
        nodes.push(Node { op, width, trainable });
        Var { graph: self, node: nodes.len() - 1 }
    }
}

impl<'g> Var<'g> {
    pub fn width(self) -> usize {
        self.graph.nodes.borrow()[self.node].width
    }

    /// The output of `mlp` for this input.
    pub fn through(self, mlp: &Mlp) -> Self {
        mlp.layers().iter().fold(self, |input, layer| input.dense(layer.clone()))
    }

    /// The same with factorised noise on every weight (Fortunato et al. 2018, eqs. 10 and 11). `spread` holds each
    /// weight's σ, and `noise` starts the weights that hold [`Mlp::draw_noise`].
    pub fn through_noisy(self, mean: &Mlp, spread: &Mlp, mut noise: usize) -> Self {
        let mut take = |count: usize| {
            noise += count;
            self.graph.weights(noise - count..noise)
        };
        mean.layers().iter().zip(spread.layers()).fold(self, |input, (mean, spread)| {
            let wobble = (input * take(mean.inputs)).dense(spread.linear()) * take(mean.outputs);
            let sum = input.dense(mean.linear()) + wobble;
            mean.activation.map_or(sum, |activation| sum.activate(activation))
        })
    }

    fn dense(self, layer: Layer) -> Self {
        assert_eq!(self.width(), layer.inputs);
        let (width, trainable) = (layer.outputs, self.trainable() || self.graph.trained.contains(&layer.offset));
        self.graph.push(Op::Dense(layer, self.node), width, trainable)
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

    /// For arguments of at least 1.
    pub fn ln_gamma(self) -> Self {
        self.unary(Unary::LnGamma)
    }

    /// For arguments of at least 1.
    pub fn digamma(self) -> Self {
        self.unary(Unary::Digamma)
    }

    pub fn square(self) -> Self {
        self.unary(Unary::Square)
    }

    /// On a tie the gradient goes to `self`; so too for `max`.
    pub fn min(self, other: Self) -> Self {
        self.binary(Binary::Min, other)
    }

    pub fn max(self, other: Self) -> Self {
        self.binary(Binary::Max, other)
    }

    pub fn clamp(self, low: Self, high: Self) -> Self {
        self.max(low).min(high)
    }

    /// 1 where the two differ and 0 elsewhere.
    pub fn differs(self, other: Self) -> Self {
        self.binary(Binary::Differs, other)
    }

    /// The sum of the features.
    pub fn sum(self) -> Self {
        if self.width() == 1 { self } else { self.graph.push(Op::Sum(self.node), 1, self.trainable()) }
    }

    pub fn slice(self, range: Range<usize>) -> Self {
        assert!(range.end <= self.width());
        self.graph.push(Op::Slice(range.start, self.node), range.len(), self.trainable())
    }

    /// The features at these places, in their order.
    pub fn gather(self, places: &[usize]) -> Self {
        let runs = places.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len());
        Self::join(&runs.map(|run| if run.len() == self.width() { self } else { self.slice(run) }).collect::<Vec<_>>())
    }

    pub fn concat(self, other: Self) -> Self {
        let trainable = self.trainable() || other.trainable();
        self.graph.push(Op::Concat(self.node, other.node), self.width() + other.width(), trainable)
    }

    /// All of `parts` side by side. Joining halves keeps the copying near linear.
    pub fn join(parts: &[Self]) -> Self {
        match parts.split_at(parts.len() / 2) {
            ([], [only]) => *only,
            (first, second) => Self::join(first).concat(Self::join(second)),
        }
    }

    /// The block of `width` features that `index` numbers.
    pub fn pick(self, index: Self, width: usize) -> Self {
        assert!(self.width().is_multiple_of(width));
        self.graph.push(Op::Pick(self.node, index.node), width, self.trainable())
    }

    /// The number of the first of the largest features.
    pub fn argmax(self) -> Self {
        self.graph.push(Op::Argmax(self.node), 1, false)
    }

    /// Takes the features as masses on the points 0, 1, 2 and so on, moves each to its place in `places`, and shares it
    /// there between the two nearest points. No gradient flows through it.
    pub fn project(self, places: Self) -> Self {
        assert!(self.width() == places.width() && self.width() >= 2);
        self.graph.push(Op::Project(self.node, places.node), self.width(), false)
    }

    pub fn log_softmax(self) -> Self {
        let shifted = self - self.graph.push(Op::Largest(self.node), 1, false);
        shifted - shifted.exp().sum().ln()
    }

    fn trainable(self) -> bool {
        self.graph.nodes.borrow()[self.node].trainable
    }

    fn unary(self, op: Unary) -> Self {
        self.graph.push(Op::Unary(op, self.node), self.width(), self.trainable())
    }

    fn binary(self, op: Binary, other: Self) -> Self {
        let (left, right) = (self.width(), other.width());
        assert!(left == right || left == 1 || right == 1, "widths {left} and {right} do not fit");
        let trainable = op != Binary::Differs && (self.trainable() || other.trainable());
        self.graph.push(Op::Binary(op, self.node, other.node), left.max(right), trainable)
    }
}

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
