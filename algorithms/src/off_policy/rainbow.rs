//! Rainbow (Hessel et al. 2018), which is [DQN](super::dqn) with six extensions. Each can be turned on or off alone.
//!
//! One update goes as follows, with the extensions in italics:
//!
//! 1. *Prioritised replay* draws a minibatch by [`sample_by_priority`], and gives it [`importance_weights`].
//! 2. Its transitions hold *multi-step* returns, from [`d3pg::make_n_step`](super::d3pg::make_n_step).
//! 3. The online and the target network each get a new draw of *noise* on their weights, as
//!    [`Var::through_noisy`] describes. That noise takes the place of ε-greedy exploration.
//! 4. Each network's outputs are combined by the [*duelling*](duelling) architecture into a *distribution* over returns
//!    for every action.
//! 5. [*Double Q-learning*](double_q) lets the online network choose the next action, and the target network value it.
//! 6. The loss is the cross-entropy with that distribution's [projected target](super::d3pg::projected_target), times
//!    the importance weight. The gradient step and the copy to the target network are DQN's.
//! 7. The Kullback–Leibler divergence from the target becomes the transition's new [`priority`].
//!
//! We depart from the paper in these ways:
//!
//! - The duelling streams share every hidden layer, and the noise is on all layers.
//! - An iteration's minibatches are all drawn before its first update, so that they reach a device together. Priorities
//!   therefore change between iterations, and importance weights are scaled by the largest in the iteration.

use rollgrid_common::Stream;
use rollgrid_nn::{Graph, Var};
use serde_json::{Value, json};

use super::priorities::Priorities;
use super::settings::per_agent;
use super::value_head::ValueHead;

/// This is added to every error, so that a transition with none can still be drawn again.
const PRIORITY_FLOOR: f32 = 1e-4;

/// Gives the defaults of `rainbow`.
pub(crate) fn defaults() -> Value {
    json!({
        "double": true,
        "dueling": true,
        "noisy": true,
        "n_step": 3,
        "atoms": 51,
        "priority_exponent": 0.5,
        "epsilon": 0,
    })
}

/// Gives the defaults of `marainbow`.
pub(crate) fn multi_agent_defaults() -> Value {
    let mut defaults = per_agent(defaults());
    defaults["levels"] = 9.into();
    defaults
}

/// The exponents of prioritised replay (Schaul et al. 2016) at some point in training.
#[derive(Clone, Copy, Default)]
pub(crate) struct PriorityExponents {
    /// A priority is an error raised to this power, which Rainbow's paper calls ω.
    pub alpha: f64,
    /// At 1, importance weights fully make up for the priorities. At 0, they do nothing.
    pub beta: f64,
}

/// Draws `count` indices, each with the probability P(i) = pᵢ / Σₖ pₖ (Schaul et al. 2016, eq. 1).
pub(super) fn sample_by_priority(priorities: &Priorities, count: usize, stream: &mut Stream) -> Vec<usize> {
    (0..count).map(|_| priorities.find(stream.uniform(0.0, priorities.total()))).collect()
}

/// Gives the drawn `indices` the weights P(i)^−β, scaled so that the largest is 1 (Schaul et al. 2016, section 3.4).
pub(super) fn importance_weights(priorities: &Priorities, indices: &[usize], beta: f64) -> Vec<f32> {
    let mut weights: Vec<f32> = indices.iter().map(|&index| libm::powf(priorities.get(index), -beta as f32)).collect();
    let largest = weights.iter().copied().fold(0.0, f32::max);
    for weight in &mut weights {
        *weight /= largest;
    }
    weights
}

/// Gives the estimates Q(s, a) = V(s) + A(s, a) − meanₐ A(s, a) of all actions (Wang et al. 2016, eq. 9).
///
/// `output` holds each action's advantage A, and then the state's value V. Distributions are combined as logits.
pub(super) fn duelling(value_head: ValueHead, output: Var<'_>, action_count: usize) -> Var<'_> {
    let advantages: Vec<_> = (0..action_count).map(|action| value_head.nth(output, action)).collect();
    let advantage_sum = advantages[1..].iter().fold(advantages[0], |sum, &advantage| sum + advantage);
    let state_value = value_head.nth(output, action_count);
    let mean_advantage = advantage_sum / action_count as f32;
    let baseline = state_value - mean_advantage;
    let estimates: Vec<_> = advantages.into_iter().map(|advantage| baseline + advantage).collect();
    Var::join(&estimates)
}

/// The action in the next state that a target bootstraps from, with the target network's estimate of it.
pub(super) struct Bootstrap<'g> {
    pub action: Var<'g>,
    pub estimate: Var<'g>,
}

/// Gives Q′(s′, argmaxₐ Q(s′, a)), from both networks' estimates of all actions in s′ (van Hasselt et al. 2016).
pub(super) fn double_q<'g>(
    graph: &'g Graph,
    value_head: ValueHead,
    online_estimates: Var<'g>,
    target_estimates: Var<'g>,
    mask: Option<Var<'g>>,
) -> Bootstrap<'g> {
    let action = value_head.greedy_action(graph, online_estimates, mask);
    Bootstrap { action, estimate: value_head.pick(target_estimates, action) }
}

/// Gives the priority p = (|δ| + ε)^α of a transition whose latest error was δ (Schaul et al. 2016, section 3.3).
pub(super) fn priority(td_error: f32, alpha: f64) -> f32 {
    libm::powf(td_error.abs() + PRIORITY_FLOOR, alpha as f32)
}
