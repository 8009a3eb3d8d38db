//! Checks the targets of DQN's family against calculations by hand, with masks and with agents that leave.

use rollgrid_common::{ActionPart, ActionSpace, Agent, Rounding, Spaces};
use rollgrid_nn::{Interpreter, Kernels, Samples};

use super::dqn::{QLearning, Settings};
use super::method::OffPolicyMethod;
use super::network::WeightLayout;
use super::sample::Fields;
use super::settings::OffPolicySettings;

/// These are an agent's two flags.
const IN_PLAY: [f32; 2] = [1.0, 0.0];
const TERMINATED: [f32; 2] = [0.0, 1.0];
const TRUNCATED: [f32; 2] = [0.0, 0.0];

/// Gives |y − Q(s, a)| for one agent with two choices of two options, whose four actions are worth 1, 2, 4 and 8 in
/// every state. It took the first for a reward of 10, and the discount is 0.5.
fn absolute_error(double: bool, flags: [f32; 2], next_mask: [f32; 4], next_flags: [f32; 2]) -> f32 {
    let spaces = Spaces::new(1, ActionSpace::Continuous(vec![(-1.0, 1.0); 4]))
        .with_agents(vec![Agent { observation: vec![0], action: 0..4, is_rival: false }])
        .with_parts(vec![ActionPart { choices: 2, start: 0, rounding: Rounding::None }; 2])
        .with_masks()
        .with_agent_flags();
    let common = OffPolicySettings { hidden: Vec::new(), per_agent: true, ..OffPolicySettings::default() };
    let settings = Settings { common, double, priority_exponent: 1.0, ..Settings::default() };
    let method = QLearning::new(settings, &spaces).unwrap();
    let fields = Fields::new(&spaces, 1, 1, 1);
    let layout = WeightLayout::new(&method.networks(), 1, method.encoder());

    // The online and the target network each have four weights, and then four biases.
    let weights = [0.0, 0.0, 0.0, 0.0, 1.0, 2.0, 4.0, 8.0].repeat(2);
    let mut row = vec![0.0; fields.sample_width()];
    row[fields.observation.clone()].copy_from_slice(&[&[0.0][..], &[1.0; 4], &flags].concat());
    row[fields.next_observation.clone()].copy_from_slice(&[&[0.0][..], &next_mask, &next_flags].concat());
    row[fields.rewards.start] = 10.0;
    row[fields.discount.start] = 0.5;
    let loss = method.losses(&fields, &layout).remove(0);
    Interpreter::new(loss.program, Kernels::available()[0]).forward(&weights, Samples::new(&row, row.len()))[0]
}

#[test]
fn a_target_takes_the_best_action_that_the_next_mask_allows() {
    let cases =
        [([1.0; 4], 8.0), ([1.0, 0.0, 1.0, 1.0], 4.0), ([1.0, 1.0, 1.0, 0.0], 2.0), ([1.0, 0.0, 1.0, 0.0], 1.0)];
    for double in [false, true] {
        for (next_mask, best_value) in cases {
            assert_eq!(absolute_error(double, IN_PLAY, next_mask, IN_PLAY), 10.0 + 0.5 * best_value - 1.0);
        }
    }
}

#[test]
fn an_agent_bootstraps_unless_it_terminated_and_has_no_error_once_it_has_left() {
    assert_eq!(absolute_error(false, IN_PLAY, [1.0; 4], TRUNCATED), 13.0);
    assert_eq!(absolute_error(false, IN_PLAY, [1.0; 4], TERMINATED), 9.0);
    assert_eq!(absolute_error(false, TRUNCATED, [1.0; 4], TRUNCATED), 0.0);
}
