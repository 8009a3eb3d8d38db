//! Runs a program as libtorch's operations, and leaves its gradient to autograd.

use std::ops::Range;

use tch::{Device, Kind, Tensor};

use super::layers::{DeviceLayer, activate, convolve, recur};
use super::part;
use super::samples::DeviceTable;
use super::transfer::upload;
use crate::ops::{Binary, Unary};
use crate::program::{Op, Program};
use crate::update::GradientStep;

/// A loss's program, with its constants on the device.
pub(super) struct DeviceLoss {
    device: Device,
    program: Program,
    /// Each node has a tensor here, which is undefined unless the node is a constant.
    constants: Vec<Tensor>,
}

/// A [`Gradient`](crate::Gradient) on the device.
pub(super) struct DeviceGradient {
    pub partials: Tensor,
    pub totals: Tensor,
    pub outputs: Option<Tensor>,
}

/// The result of running a program on a minibatch.
struct ForwardPass {
    /// Each node of the program has a matrix here, with a row for each sample.
    values: Vec<Tensor>,
    leaves: Vec<Leaf>,
}

/// One use of some trained weights, in which autograd leaves their gradient.
struct Leaf {
    range: Range<usize>,
    tensor: Tensor,
}

impl DeviceLoss {
    pub fn new(program: &Program, device: Device) -> Self {
        let constant = |op: &Op| if let Op::Constant(values) = op { upload(values, device) } else { Tensor::new() };
        Self {
            device,
            program: program.clone(),
            constants: program.nodes.iter().map(|node| constant(&node.op)).collect(),
        }
    }

    /// Evaluates every node of the loss on the minibatch of `step`.
    fn forward(&self, weights: &Tensor, table: &DeviceTable, step: &GradientStep) -> ForwardPass {
        let program = &self.program;
        let samples = table.rows.index_select(0, &part(&table.order, step.minibatch.clone()));
        // Each use of some weights is a leaf of its own: through a view, autograd would fill a whole vector for each.
        let mut leaves: Vec<Leaf> = Vec::new();
        let mut take = |range: Range<usize>| {
            if !program.trained.contains(&range.start) {
                return part(weights, range);
            }
            let tensor = part(weights, range.clone()).detach().set_requires_grad(true);
            leaves.push(Leaf { range, tensor: tensor.shallow_clone() });
            tensor
        };
        let mut values: Vec<Tensor> = Vec::with_capacity(program.nodes.len());
        let count = step.minibatch.len() as i64;
        let options = (Kind::Float, self.device);
        for (node, constants) in program.nodes.iter().zip(&self.constants) {
            let width = node.width as i64;
            let value = match node.op {
                Op::Fields(start) => samples.narrow(1, start as i64, width),
                Op::Weights(start) => take(start..start + node.width).expand([count, width], false),
                Op::Scalar(index) => Tensor::full([count, 1], f64::from(step.scalars[index]), options),
                Op::Constant(_) => constants.expand([count, width], false),
                Op::Dense { ref layer, input } => DeviceLayer::new(layer, &mut take).apply(&values[input]),
                Op::Convolution { ref convolution, input } => {
                    convolve(convolution, &DeviceLayer::new(&convolution.layer, &mut take), &values[input])
                }
                Op::Gru { ref layer, gates, state, sequences } => {
                    let sequences = sequences.map(|it| (it.count as i64, &values[it.continues]));
                    recur(&DeviceLayer::new(layer, &mut take), &values[gates], &values[state].detach(), sequences)
                }
                Op::Unary { op, input } => unary(op, &values[input]),
                Op::Binary { op, left, right } => binary(op, &values[left], &values[right]),
                Op::Sum(input) => values[input].sum_dim_intlist(1, true, Kind::Float),
                Op::Largest(input) => values[input].detach().amax(1, true),
                Op::Argmax(input) => values[input].argmax(1, true).to_kind(Kind::Float),
                Op::Slice { start, input } => values[input].narrow(1, start as i64, width),
                Op::Concat { left, right } => Tensor::cat(&[&values[left], &values[right]], 1),
                Op::Pick { input, index } => {
                    let columns =
                        values[index].to_kind(Kind::Int64) * width + Tensor::arange(width, (Kind::Int64, self.device));
                    values[input].gather(1, &columns, false)
                }
                Op::Project { masses, positions } => project(&values[masses].detach(), &values[positions].detach()),
            };
            values.push(if node.requires_gradient { value } else { value.detach() });
        }
        ForwardPass { values, leaves }
    }

    /// Computes the result of [`Backend::gradient`](crate::Backend::gradient), and leaves it on the device.
    pub fn differentiate(
        &self,
        weights: &Tensor,
        table: &DeviceTable,
        step: &GradientStep,
        minibatch_size: usize,
    ) -> DeviceGradient {
        let program = &self.program;
        let ForwardPass { values, leaves } = self.forward(weights, table, step);
        let totals: Vec<Tensor> =
            program.totals.iter().map(|&node| values[node].sum(Kind::Float) / minibatch_size as f64).collect();
        let loss = &totals[0];
        loss.backward();
        let partials = Tensor::zeros([program.trained.len() as i64], (Kind::Float, self.device));
        for leaf in leaves.into_iter().filter(|leaf| leaf.tensor.grad().defined()) {
            let start = leaf.range.start - program.trained.start;
            let mut leaf_partials = part(&partials, start..start + leaf.range.len());
            leaf_partials += leaf.tensor.grad();
        }
        let outputs: Vec<Tensor> = program.outputs.iter().map(|&node| values[node].detach()).collect();
        let outputs = (!outputs.is_empty()).then(|| Tensor::cat(&outputs, 1).view([-1]));
        DeviceGradient { partials, totals: Tensor::stack(&totals, 0).detach(), outputs }
    }
}

fn unary(op: Unary, x: &Tensor) -> Tensor {
    match op {
        Unary::Neg => x.neg(),
        Unary::Square => x.square(),
        Unary::Exp => x.clamp(-60.0, 60.0).exp(),
        Unary::Ln => x.log(),
        Unary::Softplus => x.softplus(),
        Unary::LnGamma => x.lgamma(),
        Unary::Digamma => x.digamma(),
        Unary::Activate(activation) => activate(activation, x),
    }
}

fn binary(op: Binary, a: &Tensor, b: &Tensor) -> Tensor {
    match op {
        Binary::Add => a + b,
        Binary::Sub => a - b,
        Binary::Mul => a * b,
        Binary::Div => a / b,
        // `minimum` and `maximum` would split the gradient of a tie.
        Binary::Min => b.where_self(&b.lt_tensor(a), a),
        Binary::Max => b.where_self(&b.gt_tensor(a), a),
        Binary::Differs => a.ne_tensor(b).to_kind(Kind::Float),
    }
}

/// Computes `Var::project` as a matrix product, since scattering on a GPU adds in no fixed order.
fn project(masses: &Tensor, positions: &Tensor) -> Tensor {
    let atoms = masses.size()[1];
    let distances =
        positions.clamp(0.0, (atoms - 1) as f64).unsqueeze(2) - Tensor::arange(atoms, (Kind::Float, masses.device()));
    let shares = (distances.abs().neg() + 1.0).relu();
    masses.unsqueeze(1).bmm(&shares).squeeze_dim(1)
}
