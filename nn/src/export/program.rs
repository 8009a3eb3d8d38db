//! A program's operations as ONNX operators.

use rollgrid_common::{Error, Result};

use super::model::Model;
use super::onnx::Element;
use crate::convolution::Convolution;
use crate::mlp::{Activation, Layer};
use crate::ops::{Binary, Unary};
use crate::program::{Op, Program};

impl Model {
    /// Gives the program's outputs side by side. Its layers are stored in order, as `layers.0.weight` and so on.
    pub fn program(&mut self, program: &Program, weights: &[f32], sample: &str) -> Result<String> {
        let mut values = Vec::<String>::new();
        let mut layer_count = 0;
        for node in &program.nodes {
            let width = node.width;
            let name = format!("layers.{layer_count}");
            layer_count += usize::from(node.op.layer().is_some());
            let value = match node.op {
                Op::Fields(start) => self.gather(sample, start..start + width),
                Op::Weights(start) => self.repeat(&weights[start..start + width], sample),
                Op::Constant(ref constants) => self.repeat(constants, sample),
                Op::Dense { ref layer, input } => self.dense(&name, layer, weights, &values[input])?,
                Op::Convolution { ref convolution, input } => {
                    self.convolve(&name, convolution, weights, &values[input])?
                }
                Op::Gru { ref layer, gates, state, sequences: None } => {
                    let state_share = self.dense(&name, layer, weights, &values[state])?;
                    self.gru_step(&values[gates], &state_share, &values[state], width)
                }
                Op::Unary { op, input } => self.unary(op, &values[input])?,
                Op::Binary { op, left, right } => self.binary(op, &values[left], &values[right]),
                Op::Sum(input) => self.reduce("ReduceSum", &values[input]),
                Op::Largest(input) => self.reduce("ReduceMax", &values[input]),
                Op::Argmax(input) => self.argmax(&values[input]),
                Op::Slice { start, input } => self.gather(&values[input], start..start + width),
                Op::Concat { left, right } => self.concat(&[&values[left], &values[right]]),
                Op::Pick { input, index } => self.pick(&values[input], &values[index], width),
                Op::Scalar(_) | Op::Project { .. } | Op::Gru { .. } => return Err(cannot_export(&node.op)),
            };
            values.push(value);
        }
        let outputs: Vec<&str> = program.outputs.iter().map(|&node| values[node].as_str()).collect();
        Ok(self.concat(&outputs))
    }

    fn dense(&mut self, name: &str, layer: &Layer, weights: &[f32], input: &str) -> Result<String> {
        let matrix = self.tensor(&format!("{name}.weight"), &[layer.outputs, layer.inputs], &weights[layer.matrix()]);
        let bias = self.tensor(&format!("{name}.bias"), &[layer.outputs], &weights[layer.bias()]);
        let sum = self.apply_with("Gemm", &[input, &matrix, &bias], &[("transB", 1)]);
        self.activate(layer, sum)
    }

    fn activate(&mut self, layer: &Layer, sum: String) -> Result<String> {
        match layer.activation {
            Some(activation) => self.unary(Unary::Activate(activation), &sum),
            None => Ok(sum),
        }
    }

    fn convolve(&mut self, name: &str, convolution: &Convolution, weights: &[f32], input: &str) -> Result<String> {
        let Convolution { picture, filters, layer } = convolution;
        let mut planes = self.gather(input, picture.places());
        if picture.is_channels_last {
            let frames = self.reshape(&planes, &[picture.frames, picture.height, picture.width, picture.channels]);
            planes = self.apply_with_list("Transpose", &[&frames], "perm", &[0, 1, 4, 2, 3]);
        }
        let planes = self.reshape(&planes, &[picture.planes(), picture.height, picture.width]);
        let shape = [layer.outputs, picture.planes(), filters.size, filters.size];
        let matrix = self.tensor(&format!("{name}.weight"), &shape, &weights[layer.matrix()]);
        let bias = self.tensor(&format!("{name}.bias"), &[layer.outputs], &weights[layer.bias()]);
        let sums = self.apply_with_list("Conv", &[&planes, &matrix, &bias], "strides", &[filters.stride; 2]);
        let sums = self.apply("Flatten", &[&sums]);
        self.activate(layer, sums)
    }

    /// Gives the next state of a [GRU](crate::gru), from the input's and the state's shares of its gates.
    fn gru_step(&mut self, input_share: &str, state_share: &str, state: &str, width: usize) -> String {
        let sums = self.apply("Add", &[input_share, state_share]);
        let gates = self.apply("Sigmoid", &[&sums]);
        let reset = self.gather(&gates, 0..width);
        let keep = self.gather(&gates, width..2 * width);
        let [from_input, from_state] = [input_share, state_share].map(|share| self.gather(share, 2 * width..3 * width));
        let recalled = self.apply("Mul", &[&reset, &from_state]);
        let sum = self.apply("Add", &[&from_input, &recalled]);
        let candidate = self.apply("Tanh", &[&sum]);
        let change = self.apply("Sub", &[state, &candidate]);
        let kept = self.apply("Mul", &[&keep, &change]);
        self.apply("Add", &[&candidate, &kept])
    }

    /// Takes the block of `width` columns whose number is `index`.
    fn pick(&mut self, input: &str, index: &str, width: usize) -> String {
        let offsets: Vec<f32> = (0..width).map(|offset| offset as f32).collect();
        let columns = self.chain(index, &[("Mul", &[width as f32]), ("Add", &offsets)]);
        let columns = self.cast(&columns, Element::Int64);
        self.apply_with("GatherElements", &[input, &columns], &[("axis", 1)])
    }

    fn unary(&mut self, op: Unary, x: &str) -> Result<String> {
        let operator = match op {
            Unary::Square => return Ok(self.apply("Mul", &[x, x])),
            Unary::Neg => "Neg",
            Unary::Exp => "Exp",
            Unary::Ln => "Log",
            Unary::Softplus => "Softplus",
            Unary::Activate(Activation::Tanh) => "Tanh",
            Unary::Activate(Activation::Relu) => "Relu",
            Unary::LnGamma | Unary::Digamma => return Err(cannot_export(&op)),
        };
        Ok(self.apply(operator, &[x]))
    }

    fn binary(&mut self, op: Binary, a: &str, b: &str) -> String {
        let operator = match op {
            Binary::Add => "Add",
            Binary::Sub => "Sub",
            Binary::Mul => "Mul",
            Binary::Div => "Div",
            Binary::Min => "Min",
            Binary::Max => "Max",
            Binary::Differs => {
                let is_equal = self.apply("Equal", &[a, b]);
                let differs = self.apply("Not", &[&is_equal]);
                return self.cast(&differs, Element::Float);
            }
        };
        self.apply(operator, &[a, b])
    }
}

/// Makes the error for an operation that only losses use.
fn cannot_export(op: &impl std::fmt::Debug) -> Error {
    Error::failure(format!("the policy has the operation {op:?}, which cannot be exported"))
}
