//! The libtorch back end. It runs the same programs as the native one, and leaves their gradients to autograd.
//!
//! Adam is written out here because libtorch's own gives no access to its state, which checkpoints need.

use std::ops::Range;

use rollgrid_common::spec::Device;
use rollgrid_common::{Control, Error, Result};
use tch::{Kind, Tensor};

use crate::adam::{Adam, BETAS};
use crate::backend::{Backend, SampleTable};
use crate::mlp::Activation;
use crate::ops::{Binary, Unary};
use crate::program::{Op, Program};
use crate::update::{Gradient, GradientStep, UpdateLog, UpdateOp};

/// The back end that runs on one of libtorch's devices.
pub(crate) struct Torch {
    device: tch::Device,
    programs: Vec<Program>,
}

/// A [`SampleTable`] on the device.
struct DeviceTable {
    rows: Tensor,
    order: Tensor,
}

/// A [`Gradient`] on the device.
struct DeviceGradient {
    partials: Tensor,
    totals: Tensor,
    outputs: Option<Tensor>,
}

/// The moments of one [`Adam`] on the device, with what its steps have measured.
struct DeviceOptimiser {
    means: Tensor,
    squares: Tensor,
    /// Each step adds a vector of the loss's totals, followed by the gradient's norm.
    measurements: Vec<Tensor>,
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

impl Torch {
    pub fn new(device: Device, programs: &[Program]) -> Result<Self> {
        let device = match device {
            Device::Cpu => tch::Device::Cpu,
            Device::Cuda if tch::Cuda::is_available() => tch::Device::Cuda(0),
            Device::Cuda => {
                return Err(Error::input("the device `cuda` was asked for, and libtorch finds none").help(
                    "check the driver with `nvidia-smi` and that libtorch is a CUDA build, or choose another device",
                ));
            }
        };
        // With more threads, the order of sums would depend on the machine. A worker's slots use the other cores.
        tch::set_num_threads(1);
        Ok(Self { device, programs: programs.to_vec() })
    }

    fn upload(&self, values: &[f32]) -> Tensor {
        Tensor::from_slice(values).to_device(self.device)
    }

    fn upload_table(&self, table: SampleTable<'_>) -> DeviceTable {
        let rows = self.upload(table.rows).view([-1, table.width as i64]);
        let order: Vec<i64> = table.order.iter().map(|&row| row.into()).collect();
        DeviceTable { rows, order: Tensor::from_slice(&order).to_device(self.device) }
    }

    fn upload_optimiser(&self, adam: &Adam) -> DeviceOptimiser {
        let means = self.upload(&adam.means);
        let squares = self.upload(&adam.squares);
        DeviceOptimiser { means, squares, measurements: Vec::new() }
    }

    /// Evaluates every node of the loss of `step` on its minibatch.
    fn forward(&self, weights: &Tensor, table: &DeviceTable, step: &GradientStep) -> ForwardPass {
        let program = &self.programs[step.loss_index];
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
        for node in &program.nodes {
            let width = node.width as i64;
            let value = match node.op {
                Op::Fields(start) => samples.narrow(1, start as i64, width),
                Op::Weights(start) => take(start..start + node.width).expand([count, width], false),
                Op::Scalar(index) => Tensor::full([count, 1], f64::from(step.scalars[index]), options),
                Op::Constant(ref constants) => match constants[..] {
                    [constant] => Tensor::full([count, 1], f64::from(constant), options),
                    _ => self.upload(constants).expand([count, width], false),
                },
                Op::Dense { ref layer, input } => {
                    let matrix = take(layer.matrix()).view([width, -1]);
                    let bias = take(layer.bias());
                    let linear = values[input].linear(&matrix, Some(bias));
                    match layer.activation {
                        Some(activation) => activate(activation, &linear),
                        None => linear,
                    }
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

    /// Computes the result of [`Backend::gradient`], and leaves it on the device.
    fn differentiate(
        &self,
        weights: &Tensor,
        table: &DeviceTable,
        step: &GradientStep,
        minibatch_size: usize,
    ) -> DeviceGradient {
        let program = &self.programs[step.loss_index];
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

impl DeviceOptimiser {
    /// Clips the gradient and makes a step of Adam in `weights`. The step is counted in `adam`.
    fn step(&mut self, adam: &mut Adam, weights: &Tensor, partials: Tensor, totals: Tensor, step: &GradientStep) {
        let norm = partials.norm();
        let clipped = partials * (&norm / f64::from(step.max_grad_norm)).clamp_min(1.0).reciprocal();
        let (rate, correction) = adam.advance(step.learning_rate);
        self.means = self.means.lerp(&clipped, 1.0 - BETAS.0);
        self.squares = self.squares.lerp(&clipped.square(), 1.0 - BETAS.1);
        let denominator = self.squares.sqrt() * f64::from(correction) + f64::from(adam.epsilon);
        let mut trained = part(weights, adam.range.clone());
        trained -= &self.means * f64::from(rate) / denominator;
        self.measurements.push(Tensor::cat(&[totals, norm.view([1])], 0));
    }

    /// Adds what the steps measured to `log`.
    fn record(&self, loss_index: usize, log: &mut UpdateLog) {
        if self.measurements.is_empty() {
            return;
        }
        let sums = download(&Tensor::stack(&self.measurements, 0).sum_dim_intlist(0, false, Kind::Float));
        let (gradient_norm, totals) = sums.split_last().expect("every step measures its gradient's norm");
        log.record(loss_index, self.measurements.len() as u32, totals, *gradient_norm);
    }
}

impl Backend for Torch {
    fn train(
        &mut self,
        weights: &mut [f32],
        optimisers: &mut [Adam],
        table: SampleTable<'_>,
        ops: &[UpdateOp],
        control: &Control,
    ) -> Result<UpdateLog> {
        let device_weights = self.upload(weights);
        let table = self.upload_table(table);
        let mut device_optimisers: Vec<DeviceOptimiser> =
            optimisers.iter().map(|adam| self.upload_optimiser(adam)).collect();
        // Nothing is read back until the end, so the host never waits for the device in between.
        let mut outputs: Vec<Tensor> = Vec::new();
        for op in ops {
            control.pulse()?;
            match op {
                UpdateOp::GradientStep(step) => {
                    let gradient = self.differentiate(&device_weights, &table, step, step.minibatch.len());
                    let adam = &mut optimisers[step.loss_index];
                    let optimiser = &mut device_optimisers[step.loss_index];
                    optimiser.step(adam, &device_weights, gradient.partials, gradient.totals, step);
                    outputs.extend(gradient.outputs);
                }
                UpdateOp::PolyakUpdate { online, target_start, tau } => {
                    let mut targets = part(&device_weights, *target_start..target_start + online.len());
                    drop(targets.lerp_(&part(&device_weights, online.clone()), f64::from(*tau)));
                }
                UpdateOp::SetWeights { start, values } => {
                    part(&device_weights, *start..start + values.len()).copy_(&self.upload(values));
                }
            }
        }
        weights.copy_from_slice(&download(&device_weights));
        let mut log = UpdateLog::default();
        for (loss_index, (adam, optimiser)) in optimisers.iter_mut().zip(&device_optimisers).enumerate() {
            adam.means = download(&optimiser.means);
            adam.squares = download(&optimiser.squares);
            optimiser.record(loss_index, &mut log);
        }
        if !outputs.is_empty() {
            log.outputs = download(&Tensor::cat(&outputs, 0));
        }
        Ok(log)
    }

    fn gradient(
        &mut self,
        weights: &[f32],
        table: SampleTable<'_>,
        step: &GradientStep,
        minibatch_size: usize,
    ) -> Result<Gradient> {
        let gradient = self.differentiate(&self.upload(weights), &self.upload_table(table), step, minibatch_size);
        let outputs = gradient.outputs.as_ref().map(download).unwrap_or_default();
        Ok(Gradient { partials: download(&gradient.partials), totals: download(&gradient.totals), outputs })
    }
}

/// Gives a view of part of a vector. Writing to the view changes the vector.
fn part(vector: &Tensor, range: Range<usize>) -> Tensor {
    vector.narrow(0, range.start as i64, range.len() as i64)
}

fn download(vector: &Tensor) -> Vec<f32> {
    let count = vector.numel();
    let mut values = vec![0.0; count];
    vector.copy_data(&mut values, count);
    values
}

fn activate(activation: Activation, x: &Tensor) -> Tensor {
    match activation {
        Activation::Tanh => x.tanh(),
        Activation::Relu => x.relu(),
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
