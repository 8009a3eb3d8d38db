//! A finished graph. Policies are stored as programs, so new operations go last in each enum.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::mlp::Layer;
use crate::ops::{Binary, Unary};

/// An operation, with the nodes that it reads.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Op {
    /// Fields of the sample, from this one on.
    Fields(usize),
    /// Weights, from this one on.
    Weights(usize),
    Scalar(usize),
    Constant(Vec<f32>),
    Dense(Layer, usize),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
    /// The sum of a node's features.
    Sum(usize),
    /// The largest of a node's features, through which no gradient flows.
    Largest(usize),
    /// The number of the first of the largest.
    Argmax(usize),
    /// Features of the second node, from the first number on.
    Slice(usize, usize),
    Concat(usize, usize),
    /// The block of the first node's features that the second one numbers.
    Pick(usize, usize),
    /// The first node's features as masses, moved to the second's places.
    Project(usize, usize),
}

impl Op {
    pub fn inputs(&self) -> Vec<usize> {
        match *self {
            Self::Fields(_) | Self::Weights(_) | Self::Scalar(_) | Self::Constant(_) => Vec::new(),
            Self::Dense(_, x)
            | Self::Unary(_, x)
            | Self::Sum(x)
            | Self::Largest(x)
            | Self::Argmax(x)
            | Self::Slice(_, x) => vec![x],
            Self::Binary(_, a, b) | Self::Concat(a, b) | Self::Pick(a, b) | Self::Project(a, b) => vec![a, b],
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub op: Op,
    pub width: usize,
    /// Whether a trained weight's gradient lies behind this node.
    pub trainable: bool,
}

/// Operations in which every node reads only earlier ones.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Program {
    pub(crate) nodes: Vec<Node>,
    pub(crate) outputs: Vec<usize>,
    pub(crate) totals: Vec<usize>,
    /// The weights whose gradient is wanted.
    pub(crate) trained: Range<usize>,
}

impl Program {
    /// The weights whose gradient is wanted.
    pub fn trained(&self) -> Range<usize> {
        self.trained.clone()
    }

    /// For each node, those whose values nothing needs once it has been evaluated: no later node, nor the gradient.
    pub(crate) fn expiries(&self) -> Vec<Vec<usize>> {
        let mut last_use: Vec<usize> = (0..self.nodes.len()).collect();
        for (index, node) in self.nodes.iter().enumerate() {
            let is_passed_through = matches!(
                node.op,
                Op::Binary(Binary::Add | Binary::Sub, ..) | Op::Sum(_) | Op::Slice(..) | Op::Concat(..)
            );
            let reads_own = matches!(&node.op, Op::Unary(..) | Op::Dense(Layer { activation: Some(_), .. }, _));
            for input in node.op.inputs() {
                last_use[input] =
                    last_use[input].max(if node.trainable && !is_passed_through { usize::MAX } else { index });
            }
            if (node.trainable && reads_own) || self.outputs.contains(&index) || self.totals.contains(&index) {
                last_use[index] = usize::MAX;
            }
        }
        let mut expiries = vec![Vec::new(); self.nodes.len()];
        for (node, last) in last_use.into_iter().enumerate().filter(|&(_, last)| last != usize::MAX) {
            expiries[last].push(node);
        }
        expiries
    }

    /// The same arithmetic on a vector of only the weights that it reads, and that vector.
    pub fn compact(mut self, weights: &[f32]) -> (Self, Vec<f32>) {
        let mut kept = Vec::new();
        for node in &mut self.nodes {
            let (range, offset) = match &mut node.op {
                Op::Weights(offset) => (*offset..*offset + node.width, offset),
                Op::Dense(layer, _) => (layer.matrix().start..layer.bias().end, &mut layer.offset),
                _ => continue,
            };
            *offset = kept.len();
            kept.extend(&weights[range]);
        }
        (self, kept)
    }
}
