//! A program's operations as ONNX operators.

use rollgrid_common::{Error, Result};

use super::{Element, Model};
use crate::ops::{Binary, Unary};
use crate::program::Op;
use crate::{Activation, Program};

impl Model {
    /// Gives the program's outputs side by side. Its layers are stored in order, as `layers.0.weight` and so on.
    pub fn program(&mut self, program: &Program, weights: &[f32], sample: &str) -> Result<String> {
        let (mut values, mut layers) = (Vec::<String>::new(), 0);
        for node in &program.nodes {
            let width = node.width;
            let value = match node.op {
                Op::Fields(start) => self.gather(sample, start..start + width),
                Op::Weights(start) => self.repeat(&weights[start..start + width], sample),
                Op::Constant(ref constants) => self.repeat(constants, sample),
                Op::Dense(ref layer, x) => {
                    let shape = [layer.outputs, layer.inputs];
                    let matrix = self.tensor(&format!("layers.{layers}.weight"), &shape, &weights[layer.matrix()]);
                    let bias = self.tensor(&format!("layers.{layers}.bias"), &[width], &weights[layer.bias()]);
                    layers += 1;
                    let sum = self.apply_with("Gemm", &[&values[x], &matrix, &bias], &[("transB", 1)]);
                    layer.activation.map_or(Ok(sum.clone()), |it| self.unary(Unary::Activate(it), &sum))?
                }
                Op::Unary(op, x) => self.unary(op, &values[x])?,
                Op::Binary(op, a, b) => self.binary(op, &values[a], &values[b])?,
                Op::Sum(x) => self.reduce("ReduceSum", &values[x]),
                Op::Largest(x) => self.reduce("ReduceMax", &values[x]),
                Op::Argmax(x) => self.argmax(&values[x]),
                Op::Slice(start, x) => self.gather(&values[x], start..start + width),
                Op::Concat(a, b) => self.concat(&[&values[a], &values[b]]),
                Op::Pick(x, block) => {
                    let within: Vec<f32> = (0..width).map(|place| place as f32).collect();
                    let places = self.chain(&values[block], &[("Mul", &[width as f32]), ("Add", &within)]);
                    let places = self.cast(&places, Element::Int64);
                    self.apply_with("GatherElements", &[&values[x], &places], &[("axis", 1)])
                }
                Op::Scalar(_) | Op::Project(..) => return Err(only_in_losses(&node.op)),
            };
            values.push(value);
        }
        Ok(self.concat(&program.outputs.iter().map(|&node| values[node].as_str()).collect::<Vec<_>>()))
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
            Unary::LnGamma | Unary::Digamma => return Err(only_in_losses(&op)),
        };
        Ok(self.apply(operator, &[x]))
    }

    fn binary(&mut self, op: Binary, a: &str, b: &str) -> Result<String> {
        let operator = match op {
            Binary::Add => "Add",
            Binary::Sub => "Sub",
            Binary::Mul => "Mul",
            Binary::Div => "Div",
            Binary::Min => "Min",
            Binary::Max => "Max",
            Binary::Differs => return Err(only_in_losses(&op)),
        };
        Ok(self.apply(operator, &[a, b]))
    }
}

fn only_in_losses(op: &impl std::fmt::Debug) -> Error {
    Error::failure(format!("the policy has the operation {op:?}, which cannot be exported"))
}
