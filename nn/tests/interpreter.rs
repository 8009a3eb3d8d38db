//! The interpreter's promises: right gradients, the same bits on every path, and rows that ignore their batch.

use rollgrid_common::{Purpose, Stream};
use rollgrid_nn::{Activation, Distribution, Graph, Inference, Interpreter, Kernels, Layout, Program, Samples};

/// A sample has four inputs, a discrete action and two continuous ones.
const WIDTH: usize = 7;
const DISCRETE_ACTION: usize = 4;
const LOSS_SCALE: f32 = 0.5;

/// A case is a loss with the weights and samples to run it on.
struct Case {
    program: Program,
    weights: Vec<f32>,
    rows: Vec<f32>,
}

/// This is the result of a backward pass.
#[derive(Debug, PartialEq)]
struct Backward {
    gradient: Vec<f32>,
    total_loss: f32,
}

/// Makes a loss that uses every operation, on a trunk that feeds two networks.
fn case(activation: Activation, samples: usize) -> Case {
    let mut layout = Layout::default();
    let trunk_network = layout.mlp(4, &[9], 5, activation);
    let head_mu = layout.mlp(5, &[7], 4, activation);
    let mean_network = layout.mlp(5, &[], 2, activation);
    let head_sigma = layout.mlp(5, &[7], 4, activation);
    let log_std = layout.reserve(2);
    let graph = Graph::training(0..layout.size());
    let frozen_network = layout.mlp(2, &[3], 2, activation);
    let noise = layout.reserve(head_sigma.noise_size());

    let trunk = graph.fields(0..4).through(&trunk_network);
    let head = trunk.through_noisy(&head_mu, &head_sigma, noise.start, true);
    let mean = trunk.through(&mean_network);
    let gaussian = mean.through(&frozen_network).concat(graph.weights(log_std));
    let mut loss = head.slice(1..3).clamp(mean, mean + graph.scalar(0)).square().sum();
    loss = loss + head.pick(graph.fields(5..7).argmax(), 2).square().sum();
    for (distribution, head, action) in [
        (Distribution::Categorical, head, 4..5),
        (Distribution::Beta, head, 5..7),
        (Distribution::Gaussian, gaussian, 5..7),
    ] {
        let (log_probability, entropy) = distribution.log_probability_and_entropy(head, graph.fields(action));
        loss = loss + 0.1 * log_probability - 0.3 * entropy;
    }

    let mut stream = Stream::new(3, Purpose::Weights, 0, 0);
    let weights = (0..layout.size()).map(|_| 0.3 * stream.normal() as f32).collect();
    let draw_field = |index| match index % WIDTH {
        DISCRETE_ACTION => stream.index(4) as f32,
        _ => stream.uniform(-0.9, 0.9) as f32,
    };
    let rows = (0..samples * WIDTH).map(draw_field).collect();
    Case { program: graph.program(&[loss], &[loss]), weights, rows }
}

impl Case {
    fn samples(&self) -> Samples<'_> {
        Samples::new(&self.rows, WIDTH).scalars(&[0.7])
    }

    fn backward(&self, interpreter: &mut Interpreter) -> Backward {
        let mut gradient = Vec::new();
        let total_loss = interpreter.backward(&self.weights, self.samples(), LOSS_SCALE, &mut gradient)[0];
        Backward { gradient, total_loss }
    }
}

#[test]
fn gradients_match_finite_differences() {
    for activation in [Activation::Tanh, Activation::Relu] {
        let case = case(activation, 601);
        let mut interpreter = Interpreter::new(case.program.clone(), Kernels::available()[0]);
        let Backward { gradient, total_loss } = case.backward(&mut interpreter);
        let mut loss = |index: usize, shift: f32| {
            let mut weights = case.weights.clone();
            weights[index] += shift;
            interpreter.forward(&weights, case.samples()).iter().map(|&loss| loss as f64).sum::<f64>()
        };
        assert!((loss(0, 0.0) / total_loss as f64 - 1.0).abs() < 1e-5);
        let largest = gradient.iter().fold(0.0f32, |largest, partial| largest.max(partial.abs())) as f64;
        for (index, &partial) in gradient.iter().enumerate() {
            let central_difference =
                |step: f32| f64::from(LOSS_SCALE) * (loss(index, step) - loss(index, -step)) / f64::from(2.0 * step);
            // A long step may cross a corner of the loss, and a short one drowns in rounding.
            let measured = [1e-3, 2e-4].map(central_difference);
            assert!(
                measured.iter().any(|measured| (measured - partial as f64).abs() < 1e-3 * largest),
                "weight {index}: {partial} against {measured:?}"
            );
        }
    }
}

#[test]
fn every_path_gives_the_same_bits() {
    let case = case(Activation::Tanh, 601);
    let backward = |kernels| case.backward(&mut Interpreter::new(case.program.clone(), kernels));
    let results: Vec<Backward> = Kernels::available().into_iter().map(backward).collect();
    assert!(results.iter().all(|result| *result == results[0]));
}

#[test]
fn a_row_depends_neither_on_its_batch_nor_on_earlier_ones() {
    let large = case(Activation::Tanh, 601);
    let small = case(Activation::Tanh, 21);
    let mut interpreter = Interpreter::new(large.program.clone(), Kernels::available()[0]);
    let fresh = small.backward(&mut interpreter);

    let all = interpreter.forward(&large.weights, large.samples()).to_vec();
    assert_eq!(interpreter.forward(&large.weights, large.samples().choose(&[600, 17])), [all[600], all[17]]);

    let poisoned = Case { weights: vec![f32::NAN; large.weights.len()], ..large };
    poisoned.backward(&mut interpreter);
    assert_eq!(small.backward(&mut interpreter), fresh);
}

#[test]
fn a_few_samples_get_the_bits_of_many_also_after_their_weights_change() {
    for (kernels, activation) in Kernels::available().into_iter().zip([Activation::Relu, Activation::Tanh].repeat(2)) {
        let mut case = case(activation, 12);
        let mut interpreter = Interpreter::new(case.program.clone(), kernels);
        let mut inference = Inference::new(case.program.clone(), kernels);
        inference.set_weights(0, &case.weights);
        for count in 1..=12 {
            let changed = 20 * count..20 * count + 3;
            case.weights[changed.clone()].fill(0.1);
            inference.set_weights(changed.start, &case.weights[changed]);
            let chosen = Vec::from_iter(0..count as u32);
            let samples = case.samples().choose(&chosen);
            assert_eq!(inference.forward(samples), interpreter.forward(&case.weights, samples));
        }
    }
}

#[test]
fn initial_matrices_are_orthogonal() {
    let mut layout = Layout::default();
    let mlp = layout.mlp(5, &[], 3, Activation::Tanh);
    let mut weights = vec![1.0; layout.size()];
    mlp.initialise(&mut weights, 2.0, &mut Stream::new(0, Purpose::Weights, 0, 0));
    for (i, j) in [(0, 0), (0, 1), (1, 2), (2, 2)] {
        let dot: f32 = (0..5).map(|k| weights[5 * i + k] * weights[5 * j + k]).sum();
        assert!((dot - if i == j { 4.0 } else { 0.0 }).abs() < 1e-5);
    }
    assert_eq!(weights[15..], [0.0; 3]);
}

#[test]
fn a_projection_shares_each_mass_between_its_neighbours() {
    let graph = Graph::default();
    let moved = graph.fields(0..4).project(graph.constants(vec![-3.0, 0.25, 2.0, 9.0]));
    let mut interpreter = Interpreter::new(graph.program(&[moved, moved.argmax()], &[]), Kernels::available()[0]);
    assert_eq!(interpreter.forward(&[], Samples::new(&[1.0, 4.0, 8.0, 2.0], 4)), [4.0, 1.0, 8.0, 2.0, 2.0]);
}
