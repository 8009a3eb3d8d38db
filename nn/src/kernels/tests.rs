//! Checks every path against plain loops, bit for bit.

use rollgrid_common::{Purpose, Stream};

use super::*;
use crate::math;
use crate::mlp::Activation;

fn random(stream: &mut Stream, rows: usize, samples: usize) -> Matrix {
    let mut matrix = Matrix::new(rows);
    matrix.resize(samples);
    stream.fill_normal(matrix.flat_mut());
    matrix
}

/// Sums in the order that all paths promise, without vectors.
fn dot(left: &[f32], right: &[f32]) -> f32 {
    let mut lanes = [0.0f32; 16];
    for (k, (a, b)) in left.iter().zip(right).enumerate() {
        lanes[k % 16] = a.mul_add(*b, lanes[k % 16]);
    }
    for half in [8, 4, 2, 1] {
        for lane in 0..half {
            lanes[lane] += lanes[lane + half];
        }
    }
    lanes[0]
}

/// A dense layer with random numbers for all that its products read.
struct Case {
    activation: Option<Activation>,
    weights: Vec<f32>,
    bias: Vec<f32>,
    x: Matrix,
    /// This is zero in its padding.
    dy: Matrix,
}

impl Case {
    fn random(stream: &mut Stream) -> Self {
        let outputs = 1 + stream.index(45);
        let inputs = 1 + stream.index(90);
        let samples = 1 + stream.index(150);
        let mut dy = random(stream, outputs, samples);
        for row in 0..outputs {
            dy.row_mut(row)[samples..].fill(0.0);
        }
        Self {
            activation: [None, Some(Activation::Relu), Some(Activation::Tanh)][stream.index(3)],
            weights: (0..outputs * inputs).map(|_| stream.normal() as f32).collect(),
            bias: (0..outputs).map(|_| stream.normal() as f32).collect(),
            x: random(stream, inputs, samples),
            dy,
        }
    }

    fn weight(&self, output: usize, input: usize) -> f32 {
        self.weights[output * self.x.rows() + input]
    }

    fn check_forward(&self, kernels: Kernels, mut y: Matrix) {
        let Self { x, bias, activation, .. } = self;
        let left = Left::ByRow { values: &self.weights, stride: x.rows() };
        let finish = activation.map_or(Finish::Nothing, Finish::Activate);
        kernels.multiply(&Product { left, rows: bias.len(), right: x, bias: Bias::ByRow(bias), finish }, &mut y);
        for sample in 0..x.samples() {
            for (output, &bias) in bias.iter().enumerate() {
                let add = |sum, input| self.weight(output, input).mul_add(x.row(input)[sample], sum);
                let sum = (0..x.rows()).fold(bias, add);
                let expected = match activation {
                    None => sum,
                    Some(Activation::Relu) => math::relu(sum),
                    Some(Activation::Tanh) => math::tanh(sum),
                };
                assert_eq!(y.row(output)[sample], expected);
            }
        }
    }

    fn check_backward(&self, kernels: Kernels, mut dx: Matrix) {
        let Self { x, dy, activation, .. } = self;
        let left = Left::ByColumn(&self.weights);
        let finish = activation.map_or(Finish::Nothing, |activation| Finish::Differentiate { activation, output: x });
        kernels.multiply(&Product { left, rows: x.rows(), right: dy, bias: Bias::Zero, finish }, &mut dx);
        for sample in 0..x.samples() {
            for input in 0..x.rows() {
                let add = |sum, output| self.weight(output, input).mul_add(dy.row(output)[sample], sum);
                let sum = (0..dy.rows()).fold(0.0, add);
                let expected = match activation {
                    None => sum,
                    Some(Activation::Relu) => math::relu_backward(x.row(input)[sample], sum),
                    Some(Activation::Tanh) => math::tanh_backward(x.row(input)[sample], sum),
                };
                assert_eq!(dx.row(input)[sample], expected);
            }
        }
    }

    fn check_weight_gradient(&self, kernels: Kernels) {
        let Self { x, dy, bias, .. } = self;
        let mut sums = [&self.weights[..], bias].concat();
        kernels.add_layer_gradient(LayerSamples { output_gradient: dy, input: x }, &mut sums);
        let (weight_sums, bias_sums) = sums.split_at(self.weights.len());
        for output in 0..dy.rows() {
            assert_eq!(bias_sums[output], bias[output] + dot(dy.row(output), &[1.0; 160]));
            for input in 0..x.rows() {
                let expected = self.weight(output, input) + dot(dy.row(output), x.row(input));
                assert_eq!(weight_sums[output * x.rows() + input], expected);
            }
        }
    }
}

#[test]
fn every_path_gives_the_bits_of_plain_loops_for_any_shape() {
    let mut stream = Stream::new(0, Purpose::Weights, 0, 0);
    for _ in 0..150 {
        let case = Case::random(&mut stream);
        for kernels in Kernels::available() {
            // The outputs start as garbage.
            case.check_forward(kernels, random(&mut stream, case.dy.rows(), case.x.samples()));
            case.check_backward(kernels, random(&mut stream, case.x.rows(), case.x.samples()));
            case.check_weight_gradient(kernels);
        }
    }
}
