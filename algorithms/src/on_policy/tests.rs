//! PPO's mathematics against calculations by hand.

use rollgrid_common::{ActionPart, ActionSpace, Agent, Rounding, Spaces};
use rollgrid_nn::{Interpreter, Kernels, Samples};

use super::networks::Networks;
use super::ppo::{Settings, estimate_advantages, loss, loss_scalars, weigh_agents};
use super::sample::{Fields, StepOutcome};
use crate::schedule::Schedule;

fn build(settings: &Settings, spaces: &Spaces) -> (Networks, Fields) {
    let networks = settings.networks(spaces).unwrap();
    let fields = Fields::new(spaces, &networks);
    (networks, fields)
}

/// Checks the sums of the loss and its diagnostics over `rows`, and the gradient against finite differences.
fn check_loss(settings: &Settings, spaces: &Spaces, weights: &[f32], rows: &[f32], expected: [f32; 6]) {
    let (networks, fields) = build(settings, spaces);
    assert_eq!(weights.len(), networks.weight_count());
    let mut interpreter = Interpreter::new(loss(settings, &networks, &fields).program, Kernels::available()[0]);
    let scalars = loss_scalars(settings, 0);
    let mut totals_at = |weights: &[f32], gradient: &mut Vec<f32>| {
        interpreter.backward(weights, Samples::new(rows, fields.width).scalars(&scalars), 1.0, gradient).to_vec()
    };

    let mut gradient = Vec::new();
    let totals = totals_at(weights, &mut gradient);
    assert!(totals.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-5), "{totals:?}");

    for (index, partial) in gradient.into_iter().enumerate() {
        let mut loss_after = |shift: f32| {
            let mut shifted = weights.to_vec();
            shifted[index] += shift;
            totals_at(&shifted, &mut Vec::new())[0]
        };
        let finite_difference = (loss_after(0.01) - loss_after(-0.01)) / 0.02;
        assert!((finite_difference - partial).abs() < 1e-3, "weight {index}");
    }
}

fn choice(choices: usize) -> ActionPart {
    ActionPart { choices, start: 0, rounding: Rounding::None }
}

/// Gives agents that each see one feature and choose between two options.
fn team(size: usize) -> Spaces {
    let agent = |index| Agent { observation: vec![index], action: 2 * index..2 * index + 2, is_rival: false };
    Spaces::new(size, ActionSpace::Continuous(vec![(-1.0, 1.0); 2 * size]))
        .with_agents((0..size).map(agent).collect())
        .with_parts(vec![choice(2); size])
        .with_agent_flags()
}

#[test]
fn no_advantage_crosses_a_reset_and_a_truncated_episode_is_bootstrapped() {
    let settings = Settings { gamma: 0.5, gae_lambda: 0.5, ..Settings::default() };
    let (_, fields) = build(&settings, &Spaces::new(1, ActionSpace::Discrete(2)));
    let own = fields.agents[0];
    // The first episode is truncated, the second terminates, and the third has only begun.
    let outcomes = [
        StepOutcome { reward: 1.0, next_value: 4.0, ends_episode: false },
        StepOutcome { reward: 1.0, next_value: 8.0, ends_episode: true },
        StepOutcome { reward: 3.0, next_value: 0.0, ends_episode: true },
        StepOutcome { reward: 2.0, next_value: 6.0, ends_episode: false },
    ];
    let mut rows = [[0.0; 6]; 4];
    for (row, value) in rows.iter_mut().zip([2.0, 4.0, 1.0, 1.0]) {
        row[own.value] = value;
    }
    estimate_advantages(&settings, &fields, 0, rows.as_flattened_mut(), &outcomes, 2.0);
    assert_eq!(rows.map(|row| row[own.advantage]), [2.5, 2.0, 5.0, 6.0]);
    assert_eq!(rows.map(|row| row[own.value_target]), [4.5, 6.0, 6.0, 7.0]);
}

#[test]
fn the_loss_matches_a_calculation_by_hand_and_its_gradient_finite_differences() {
    let spaces = Spaces::new(1, ActionSpace::Discrete(2));
    let entropy_weight = Schedule::Constant(0.1);
    let settings = Settings { hidden: Vec::new(), value_clip: Some(0.5), entropy_weight, ..Settings::default() };
    // The probabilities are 0.25 and 0.75, and the value is 2. The ratios are 1.5, 0.5 and 1.
    let weights = [0.0, 3f32.ln(), 0.0, 0.0, 1.0, 1.0];
    let rows = [
        [1.0, 1.0, 0.5f32.ln(), 1.0, 2.0, 3.0],
        [1.0, 0.0, 0.5f32.ln(), 2.1, 1.0, 1.0],
        [1.0, 1.0, 0.75f32.ln(), 4.0, -1.0, 4.0],
    ];
    let policy_loss = -(1.2 * 2.0 + 0.5 - 1.0);
    let value_loss = 2.25 + 1.0 + 4.0;
    let entropy = 3.0 * 0.562_335;
    let total_loss = policy_loss + 0.5 * value_loss - 0.1 * entropy;
    let expected = [total_loss, policy_loss, value_loss, entropy, -0.75f32.ln(), 2.0];
    check_loss(&settings, &spaces, &weights, rows.as_flattened(), expected);
}

#[test]
fn a_masked_choice_and_a_number_add_their_log_probabilities_and_entropies() {
    let spaces = Spaces::new(1, ActionSpace::Continuous(vec![(-1.0, 1.0); 4]))
        .with_parts(vec![choice(3), choice(0)])
        .with_masks();
    let settings = Settings { hidden: Vec::new(), entropy_weight: Schedule::Constant(0.1), ..Settings::default() };
    // The likeliest option is illegal, which leaves 0.25 and 0.75. The number is N(0.5, 1), and the value is 2.
    let weights = [0.0, 9.0, 3f32.ln(), 0.5, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0];
    let log_probability = 0.75f32.ln() - 0.5 - 0.918_938_5;
    let row = [1.0, 1.0, 0.0, 1.0, 2.0, 1.5, log_probability, 2.0, 2.0, 3.0];
    let entropy = 0.562_335 + 1.418_938_5;
    check_loss(&settings, &spaces, &weights, &row, [-2.0 + 0.5 - 0.1 * entropy, -2.0, 1.0, entropy, 0.0, 0.0]);
}

#[test]
fn shared_weights_learn_from_every_agent_in_play_and_from_no_other() {
    let spaces = team(2);
    let settings = Settings { hidden: Vec::new(), per_agent: true, ..Settings::default() };
    let (networks, fields) = build(&settings, &spaces);
    // The first agent's probabilities are 0.25 and 0.75, and the second's are even. Their values are 1 and 2.
    let weights = [0.0, 0.0, 0.0, 0.0, 3f32.ln(), 0.0, 0.0, 0.0, 1.0, 0.0, 1.0, 0.0];
    let first = [0.75f32.ln(), 1.0, 1.0, 2.0, 0.0];
    let second = [0.5f32.ln(), 2.0, 4.0, 4.0, 0.0];
    let both_in_play = [1.0, 1.0, 1.0, 0.0, 1.0, 0.0, 1.0, 0.0];
    let second_has_left = [1.0, 0.0, 1.0, 0.0, 0.0, 1.0, 1.0, 0.0];
    let mut rows = [&both_in_play[..], &first, &second, &second_has_left, &first, &second].concat();
    weigh_agents(&networks.agents.all, &fields, &mut rows);
    // Two samples hold three actions, so each action weighs two thirds.
    let entropy = (2.0 * 0.562_335 + std::f32::consts::LN_2) * 2.0 / 3.0;
    check_loss(&settings, &spaces, &weights, &rows, [-2.0, -4.0, 4.0, entropy, 0.0, 0.0]);
}

#[test]
fn only_agents_of_the_same_shapes_and_side_share_networks() {
    let mut spaces = team(4);
    spaces.agents[1].observation.push(0);
    spaces.agents[3].is_rival = true;
    let groups = |share_weights| {
        let (networks, _) = build(&Settings { per_agent: true, share_weights, ..Settings::default() }, &spaces);
        networks.agents.groups
    };
    assert_eq!(groups(true), [vec![0, 2], vec![1], vec![3]]);
    assert_eq!(groups(false), [[0], [1], [2], [3]]);
}

#[test]
fn an_absent_agents_zeros_stay_out_of_the_statistics() {
    let (networks, _) = build(&Settings { per_agent: true, ..Settings::default() }, &team(2));
    let rows = [[1.0, 7.0, 1.0, 0.0, 1.0, 0.0], [2.0, 0.0, 1.0, 0.0, 0.0, 1.0]];
    let observed = networks.agents.without_absences(rows.as_flattened(), 6).unwrap();
    assert_eq!(observed[6..8], [2.0, 7.0]);
}
