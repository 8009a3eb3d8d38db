//! Checks SAC's losses and gradients against the paper's formulas, written out in double precision for linear networks.

use std::f64::consts::TAU;

use rollgrid_common::{ActionSpace, Spaces};
use rollgrid_nn::{Interpreter, Kernels, Samples};
use serde_json::json;

use super::critics::{ACTOR_LOSS, CRITIC_LOSS};
use super::method::OffPolicyMethod;
use super::network::WeightLayout;
use super::sac::SoftActorCritic;
use super::sample::Fields;

/// The actor has two slopes and two biases, ln α follows, and each of the two critics has two slopes and a bias.
const ONLINE: [f64; 11] = [0.7, -0.4, 0.1, -0.6, -1.2, 0.5, 0.9, -0.2, -0.3, 1.4, 0.3];
const TARGET: [f64; 11] = [9.0, 9.0, 9.0, 9.0, 9.0, 0.2, -0.8, 0.6, 0.4, 0.5, -0.1];
const LOG_TEMPERATURE: usize = 4;

const STATE: f64 = 0.8;
const NEXT_STATE: f64 = -0.5;
const ACTION: f64 = 0.3;
const REWARD: f64 = 1.5;
const DISCOUNT: f64 = 0.9;
const NEXT_NOISE: f64 = 1.1;
const NOISE: f64 = -0.7;
const TARGET_ENTROPY: f64 = -0.5;

/// Gives an action and ln π(a | s).
fn draw(weights: &[f64], state: f64, noise: f64) -> (f64, f64) {
    let mean = weights[0] * state + weights[2];
    let std = (weights[1] * state + weights[3]).exp();
    let action = (mean + std * noise).tanh();
    let gaussian_density = (-0.5 * noise * noise).exp() / (std * TAU.sqrt());
    (action, (gaussian_density / (1.0 - action * action)).ln())
}

fn q_values(weights: &[f64], state: f64, action: f64) -> [f64; 2] {
    [5, 8].map(|start| weights[start] * state + weights[start + 1] * action + weights[start + 2])
}

fn critic_loss(weights: &[f64]) -> f64 {
    let (next_action, log_probability) = draw(&ONLINE, NEXT_STATE, NEXT_NOISE);
    let [first, second] = q_values(&TARGET, NEXT_STATE, next_action);
    let target = REWARD + DISCOUNT * (first.min(second) - ONLINE[LOG_TEMPERATURE].exp() * log_probability);
    q_values(weights, STATE, ACTION).iter().map(|q_value| 0.5 * (q_value - target).powi(2)).sum()
}

fn actor_and_temperature_loss(weights: &[f64]) -> f64 {
    let (action, log_probability) = draw(weights, STATE, NOISE);
    let [first, second] = q_values(&ONLINE, STATE, action);
    let actor_loss = ONLINE[LOG_TEMPERATURE].exp() * log_probability - first.min(second);
    let (_, fixed_log_probability) = draw(&ONLINE, STATE, NOISE);
    actor_loss - weights[LOG_TEMPERATURE] * (fixed_log_probability + TARGET_ENTROPY)
}

fn assert_matches(loss_index: usize, reference: fn(&[f64]) -> f64) {
    let spaces = Spaces::new(1, ActionSpace::Continuous(vec![(-1.0, 1.0)]));
    let settings = serde_json::from_value(json!({ "hidden": [], "target_entropy": TARGET_ENTROPY })).unwrap();
    let method = SoftActorCritic::new(settings, &spaces).unwrap();
    let fields = Fields::new(&spaces, 1, 1, method.sample_noise_width());
    let program =
        method.losses(&fields, &WeightLayout::new(&method.networks(), 1, method.encoder())).remove(loss_index).program;
    let trained = program.trained();

    let weights: Vec<f32> = ONLINE.iter().chain(&TARGET).map(|&weight| weight as f32).collect();
    let row = [STATE, NEXT_STATE, ACTION, REWARD, DISCOUNT, 1.0, NEXT_NOISE, NOISE].map(|value| value as f32);
    let mut gradient = Vec::new();
    let mut interpreter = Interpreter::new(program, Kernels::available()[0]);
    let loss = interpreter.backward(&weights, Samples::new(&row, row.len()), 1.0, &mut gradient)[0];
    assert!((f64::from(loss) - reference(&ONLINE)).abs() < 1e-5);

    for (index, partial) in trained.zip(gradient) {
        let moved = |step: f64| {
            let mut weights = ONLINE;
            weights[index] += step;
            reference(&weights)
        };
        let expected = (moved(1e-6) - moved(-1e-6)) / 2e-6;
        assert!(
            expected != 0.0 && (f64::from(partial) - expected).abs() < 1e-5,
            "weight {index}: {partial}, not {expected}"
        );
    }
}

#[test]
fn the_critics_learn_the_soft_value() {
    assert_matches(CRITIC_LOSS, critic_loss);
}

#[test]
fn the_actor_and_the_temperature_each_follow_their_own_gradient() {
    assert_matches(ACTOR_LOSS, actor_and_temperature_loss);
}
