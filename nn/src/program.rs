//! A finished graph. Policies are stored as programs, so new operations go last in each enum.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::convolution::Convolution;
use crate::mlp::Layer;
use crate::ops::{Binary, Unary};

/// An operation computes a few numbers, its *features*, for each sample. It names its inputs by their node's index.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Op {
    /// Reads the sample's fields, from this one on.
    Fields(usize),
    /// Reads the weights, from this one on.
    Weights(usize),
    /// Reads the batch's scalar with this index.
    Scalar(usize),
    /// Gives the same numbers for every sample.
    Constant(Vec<f32>),
    /// Applies a fully connected layer, with its activation.
    Dense { layer: Layer, input: usize },
    /// Applies a function to each feature.
    Unary { op: Unary, input: usize },
    /// Combines two nodes feature by feature. A node of one feature is repeated to fit the other.
    Binary { op: Binary, left: usize, right: usize },
    /// Sums a node's features.
    Sum(usize),
    /// Gives the largest of a node's features. No gradient flows through it.
    Largest(usize),
    /// Gives the index of the first of a node's largest features.
    Argmax(usize),
    /// Takes the features of `input` from `start` on.
    Slice { start: usize, input: usize },
    /// Puts the features of two nodes side by side.
    Concat { left: usize, right: usize },
    /// Cuts `input` into blocks as wide as this node, and takes the one whose number the node `index` gives.
    Pick { input: usize, index: usize },
    /// Moves each of `masses` to its position, and shares it between the two nearest whole positions.
    Project { masses: usize, positions: usize },
    /// Applies a convolutional layer, with its activation.
    Convolution { convolution: Convolution, input: usize },
    /// Takes a step of a [`Gru`](crate::Gru) from `state`, to which no gradient flows. `gates` is the input's share.
    Gru { layer: Layer, gates: usize, state: usize, sequences: Option<Interleaving> },
}

/// This is [`Sequences`](crate::Sequences), with a node in place of its variable.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Interleaving {
    pub count: usize,
    pub continues: usize,
}

impl Op {
    /// Lists the nodes that it reads.
    pub fn inputs(&self) -> Vec<usize> {
        match *self {
            Self::Fields(_) | Self::Weights(_) | Self::Scalar(_) | Self::Constant(_) => Vec::new(),
            Self::Dense { input, .. }
            | Self::Convolution { input, .. }
            | Self::Unary { input, .. }
            | Self::Sum(input)
            | Self::Largest(input)
            | Self::Argmax(input)
            | Self::Slice { input, .. } => vec![input],
            Self::Binary { left, right, .. } | Self::Concat { left, right } => vec![left, right],
            Self::Pick { input, index } => vec![input, index],
            Self::Project { masses, positions } => vec![masses, positions],
            Self::Gru { gates, state, sequences, .. } => {
                [gates, state].into_iter().chain(sequences.map(|sequences| sequences.continues)).collect()
            }
        }
    }

    /// Gives the layer whose weights it reads, if there is one.
    pub fn layer(&self) -> Option<&Layer> {
        match self {
            Self::Dense { layer, .. } | Self::Gru { layer, .. } => Some(layer),
            Self::Convolution { convolution, .. } => Some(&convolution.layer),
            _ => None,
        }
    }

    /// Says whether the backward pass may read the values of its inputs.
    fn backward_reads_inputs(&self) -> bool {
        match self {
            Self::Binary { op, .. } => !op.is_linear(),
            Self::Sum(_) | Self::Slice { .. } | Self::Concat { .. } => false,
            _ => true,
        }
    }

    /// Says whether the backward pass may read its own value.
    fn backward_reads_output(&self) -> bool {
        matches!(self, Self::Unary { .. }) || self.layer().is_some_and(|layer| layer.activation.is_some())
    }
}

/// A node is one step of a program, and has `width` features.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub op: Op,
    pub width: usize,
    /// This is set if a gradient flows through the node to a trained weight.
    pub requires_gradient: bool,
}

/// A program is a list of nodes, each of which reads only earlier ones.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Program {
    pub(crate) nodes: Vec<Node>,
    /// The values of these nodes are given for each sample.
    pub(crate) outputs: Vec<usize>,
    /// The values of these nodes are summed over the samples. The first is the loss.
    pub(crate) totals: Vec<usize>,
    /// The gradient is taken with respect to these weights.
    pub(crate) trained: Range<usize>,
}

impl Program {
    /// Gives the range of the weights whose gradient is wanted.
    pub fn trained(&self) -> Range<usize> {
        self.trained.clone()
    }

    /// Counts the numbers in the states of all its recurrent units.
    pub fn state_width(&self) -> usize {
        self.nodes.iter().filter(|node| matches!(node.op, Op::Gru { .. })).map(|node| node.width).sum()
    }

    /// Gives the most samples that are run at once. Gradients are summed tile by tile, so this is part of every result.
    pub(crate) fn tile_size(&self) -> usize {
        let has = |is_wanted: fn(&Op) -> bool| self.nodes.iter().any(|node| is_wanted(&node.op));
        if has(|op| matches!(op, Op::Gru { sequences: Some(_), .. })) {
            // A sequence must not be cut.
            usize::MAX
        } else if has(|op| matches!(op, Op::Convolution { .. })) {
            128
        } else {
            512
        }
    }

    /// Lists, for each node, the nodes whose values are dead once it has been evaluated: neither a later node nor the
    /// backward pass reads them.
    pub(crate) fn dead_after(&self) -> Vec<Vec<usize>> {
        let mut last_use: Vec<usize> = (0..self.nodes.len()).collect();
        let mut is_kept = vec![false; self.nodes.len()];
        for (index, node) in self.nodes.iter().enumerate() {
            for input in node.op.inputs() {
                last_use[input] = index;
                is_kept[input] |= node.requires_gradient && node.op.backward_reads_inputs();
            }
            is_kept[index] |= node.requires_gradient && node.op.backward_reads_output();
            is_kept[index] |= self.outputs.contains(&index) || self.totals.contains(&index);
        }
        let mut dead_after = vec![Vec::new(); self.nodes.len()];
        for node in (0..self.nodes.len()).filter(|&node| !is_kept[node]) {
            dead_after[last_use[node]].push(node);
        }
        dead_after
    }

    /// Says of each node whether it is a dense layer that is read only once, by another dense layer.
    pub(crate) fn inner_layers(&self) -> Vec<bool> {
        let is_layer = |node: usize| matches!(self.nodes[node].op, Op::Dense { .. });
        let mut reads = vec![0; self.nodes.len()];
        let mut is_read_by_layer = vec![false; self.nodes.len()];
        for (index, node) in self.nodes.iter().enumerate() {
            for input in node.op.inputs() {
                reads[input] += 1;
                is_read_by_layer[input] = is_layer(index);
            }
        }
        for &node in self.outputs.iter().chain(&self.totals) {
            reads[node] += 1;
        }
        (0..self.nodes.len()).map(|node| is_layer(node) && reads[node] == 1 && is_read_by_layer[node]).collect()
    }

    /// Gives the part of the gradient that belongs to the weights of `node`, if it has any that are trained.
    pub(crate) fn trained_by(&self, node: usize) -> Option<Range<usize>> {
        let Node { op, width, .. } = &self.nodes[node];
        let weights = match op {
            Op::Weights(start) => *start..start + width,
            _ => op.layer().map(|layer| layer.offset..layer.bias().end)?,
        };
        let first = self.trained.start;
        self.trained.contains(&weights.start).then(|| weights.start - first..weights.end - first)
    }

    /// Says of each node whether it is the input of a layer that is trained.
    pub(crate) fn inputs_of_trained_layers(&self) -> Vec<bool> {
        let mut is_input = vec![false; self.nodes.len()];
        for node in (0..self.nodes.len()).filter(|&node| self.trained_by(node).is_some()) {
            self.nodes[node].op.inputs().into_iter().for_each(|input| is_input[input] = true);
        }
        is_input
    }

    /// Counts the multiplications of one sample's forward pass through the layers.
    pub(crate) fn multiplications(&self) -> usize {
        let count = |node: &Node| node.op.layer().map_or(0, |layer| layer.inputs * node.width);
        self.nodes.iter().map(count).sum()
    }

    /// Drops the weights that the program does not read. Gives the program for the shorter vector, and that vector.
    pub fn compact(mut self, weights: &[f32]) -> (Self, Vec<f32>) {
        let mut kept = Vec::new();
        for node in &mut self.nodes {
            let new_offset = kept.len();
            match &mut node.op {
                Op::Weights(offset) => {
                    kept.extend(&weights[*offset..*offset + node.width]);
                    *offset = new_offset;
                }
                Op::Dense { layer, .. }
                | Op::Gru { layer, .. }
                | Op::Convolution { convolution: Convolution { layer, .. }, .. } => {
                    kept.extend(&weights[layer.offset..layer.bias().end]);
                    layer.offset = new_offset;
                }
                _ => {}
            }
        }
        (self, kept)
    }
}
