//! Convolutions and recurrent units: their values by plain loops, their gradients by finite differences, and their bits.

use rollgrid_common::{Picture, Purpose, Stream};
use rollgrid_nn::{Activation, Filters, Graph, Inference, Interpreter, Kernels, Layout, Program, Samples, Sequences};

const STATE: usize = 5;
const SEQUENCES: usize = 3;

/// A sample is one number, a picture, a state, and whether it continues its sequence.
struct Case {
    loss: Program,
    /// This takes one step from each sample's own state, and gives the next.
    step: Program,
    weights: Vec<f32>,
    rows: Vec<f32>,
    width: usize,
}

fn normal(stream: &mut Stream, count: usize, scale: f32) -> Vec<f32> {
    (0..count).map(|_| scale * stream.normal() as f32).collect()
}

fn picture(is_channels_last: bool) -> Picture {
    Picture { start: 1, frames: 2, channels: 2, height: 7, width: 9, is_channels_last, unit: 1.0 }
}

fn case(is_channels_last: bool, samples: usize) -> Case {
    let picture = picture(is_channels_last);
    let mut layout = Layout::default();
    let layers = [Filters { filters: 3, size: 3, stride: 2 }, Filters { filters: 2, size: 2, stride: 1 }];
    let conv_net = layout.conv_net(picture, &layers, vec![0], 6);
    let gru = layout.gru(6, &[], Activation::Tanh, STATE);
    let state = picture.places().end..picture.places().end + STATE;
    let program = |has_sequences: bool| {
        let graph = Graph::training(0..layout.size());
        let features = graph.fields(0..state.start).through_conv_net(&conv_net);
        let sequences = Sequences { count: SEQUENCES, continues: graph.fields(state.end..state.end + 1) };
        let next_state = features.through_gru(&gru, graph.fields(state.clone()), has_sequences.then_some(sequences));
        graph.program(&[next_state], &[(next_state - graph.fields(0..1)).square().sum()])
    };
    let mut stream = Stream::new(1, Purpose::Weights, 0, 0);
    let width = state.end + 1;
    let mut rows = normal(&mut stream, samples * width, 0.5);
    rows.chunks_exact_mut(width).for_each(|row| row[state.end] = f32::from(stream.chance(0.8)));
    Case { loss: program(true), step: program(false), weights: normal(&mut stream, layout.size(), 0.4), rows, width }
}

impl Case {
    fn loss_and_gradient(&self, kernels: Kernels, weights: &[f32]) -> (f32, Vec<f32>) {
        let mut gradient = Vec::new();
        let samples = Samples::new(&self.rows, self.width);
        (Interpreter::new(self.loss.clone(), kernels).backward(weights, samples, 1.0, &mut gradient)[0], gradient)
    }
}

#[test]
fn gradients_match_finite_differences_with_the_same_bits_on_every_path() {
    for is_channels_last in [false, true] {
        // The last step is not whole, as in a shard of a minibatch.
        let case = case(is_channels_last, 20);
        let best = Kernels::available()[0];
        let expected = case.loss_and_gradient(best, &case.weights);
        for kernels in Kernels::available() {
            assert_eq!(case.loss_and_gradient(kernels, &case.weights), expected);
        }
        let largest = expected.1.iter().fold(0.0f32, |largest, partial| largest.max(partial.abs()));
        for (index, partial) in expected.1.into_iter().enumerate() {
            let loss_after = |shift: f32| {
                let mut weights = case.weights.clone();
                weights[index] += shift;
                case.loss_and_gradient(best, &weights).0
            };
            // A step may cross a corner of a ReLU, so each side of the weight is also tried alone.
            let intervals = [(-3e-3, 3e-3), (-5e-4, 5e-4), (-5e-4, 0.0), (0.0, 5e-4)];
            let measured = intervals.map(|(from, to)| (loss_after(to) - loss_after(from)) / (to - from));
            assert!(
                measured.iter().any(|it| (it - partial).abs() < 3e-3 * largest),
                "{index}: {partial}, {measured:?}"
            );
        }
    }
}

#[test]
fn a_batch_of_sequences_gives_the_bits_of_acting_step_by_step() {
    let case = case(true, 200 * SEQUENCES);
    let kernels = Kernels::available()[0];
    let mut interpreter = Interpreter::new(case.loss.clone(), kernels);
    let together = interpreter.forward(&case.weights, Samples::new(&case.rows, case.width));
    let mut actor = Inference::new(case.step.clone(), kernels);
    actor.set_weights(0, &case.weights);
    let mut states: Vec<Vec<f32>> = Vec::new();
    for (sample, row) in case.rows.chunks_exact(case.width).enumerate() {
        let mut row = row.to_vec();
        if sample >= SEQUENCES && row.pop() == Some(1.0) {
            row.splice(row.len() - STATE.., states[sample - SEQUENCES].iter().copied());
        }
        row.resize(case.width, 0.0);
        states.push(actor.forward(Samples::new(&row, case.width)).to_vec());
    }
    assert_eq!(together, states.concat());
}

#[test]
fn a_convolution_is_the_sum_over_its_patch_in_either_layout() {
    let mut stream = Stream::new(2, Purpose::Weights, 0, 0);
    for is_channels_last in [false, true] {
        let picture = picture(is_channels_last);
        let mut layout = Layout::default();
        // The filter has 3 × 4 positions, and the dense layer passes them on as they are.
        let conv_net = layout.conv_net(picture, &[Filters { filters: 1, size: 3, stride: 2 }], Vec::new(), 12);
        let mut weights = normal(&mut stream, 4 * 9 + 1, 1.0);
        weights.extend((0..13 * 12).map(|index| f32::from(index % 13 == 0 && index < 144)));
        let row = normal(&mut stream, picture.places().end, 1.0);
        let graph = Graph::default();
        let program = graph.program(&[graph.fields(0..row.len()).through_conv_net(&conv_net)], &[]);
        let mut interpreter = Interpreter::new(program, Kernels::available()[0]);
        for (position, &found) in interpreter.forward(&weights, Samples::new(&row, row.len())).iter().enumerate() {
            let mut sum = weights[36];
            for (index, weight) in weights[..36].iter().enumerate() {
                let (frame, channel) = (index / 18, index / 9 % 2);
                let pixel = (2 * (position / 4) + index / 3 % 3) * 9 + 2 * (position % 4) + index % 3;
                let place = if is_channels_last { 2 * pixel + channel } else { 63 * channel + pixel };
                sum = weight.mul_add(row[1 + 126 * frame + place], sum);
            }
            assert_eq!(found, sum.max(0.0));
        }
    }
}
