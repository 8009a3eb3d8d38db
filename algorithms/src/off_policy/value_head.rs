//! Temporal-difference targets and losses for an action's value, whether it is one number or a distribution.
//!
//! An *estimate* is what a network outputs for one action. With one atom it is the number Q(s, a), whose target and
//! loss are here. With more it is the logits of a distribution over returns, whose mathematics is in [`super::d3pg`].
//!
//! A distribution cuts off the returns beyond its bounds, so its mean would miss rare large rewards. One more number, the
//! *overflow*, learns the mean of what is cut off, and is added back.

use rollgrid_common::{Error, Result};
use rollgrid_nn::{Graph, Var};
use serde::{Deserialize, Serialize};

use super::d3pg::{self, Support};
use super::settings::{CriticLoss, OffPolicySettings};
use crate::choices::masked;

/// Interprets the estimates of a critic or a Q-network.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct ValueHead {
    support: Support,
    /// Whether a distribution's logits are followed by its overflow.
    #[serde(default)]
    has_overflow: bool,
}

/// How far an estimate is from its target.
pub(super) struct ValueLoss<'g> {
    pub loss: Var<'g>,
    /// Prioritised replay goes by this. For a distribution it is the Kullback–Leibler divergence.
    pub td_error: Var<'g>,
}

impl ValueHead {
    pub(super) fn new(settings: &OffPolicySettings) -> Result<Self> {
        let &OffPolicySettings { atoms, v_min, v_max, overflow, .. } = settings;
        if v_min >= v_max {
            return Err(Error::setting("algorithm.v_min", format!("must be below `v_max`, which is {v_max}")));
        }
        let support = Support { atoms, v_min: v_min as f32, v_max: v_max as f32 };
        Ok(Self { support, has_overflow: overflow && atoms > 1 })
    }

    /// Gives the count of numbers in one estimate.
    pub(super) fn width(self) -> usize {
        self.support.atoms + usize::from(self.has_overflow)
    }

    fn is_scalar(self) -> bool {
        self.support.atoms == 1
    }

    /// Gives the part of a distribution's estimate or target that has a number for each atom, and any overflow.
    fn split(self, distribution: Var<'_>) -> (Var<'_>, Option<Var<'_>>) {
        if !self.has_overflow {
            return (distribution, None);
        }
        let atoms = self.support.atoms;
        (distribution.slice(0..atoms), Some(distribution.slice(atoms..atoms + 1)))
    }

    /// Gives the expected return Q(s, a) that an estimate stands for.
    pub(super) fn q_value<'g>(self, graph: &'g Graph, estimate: Var<'g>) -> Var<'g> {
        if self.is_scalar() {
            return estimate;
        }
        let (logits, overflow) = self.split(estimate);
        let within_bounds = d3pg::expected_return(graph, self.support, logits);
        overflow.map_or(within_bounds, |overflow| within_bounds + overflow)
    }

    /// Gives the target y = r + γQ′, where `next_estimate` is Q′.
    ///
    /// For a distribution, it is each atom's probability. Any overflow is what the mean of those lacks of y.
    pub(super) fn td_target<'g>(
        self,
        graph: &'g Graph,
        reward: Var<'g>,
        discount: Var<'g>,
        next_estimate: Var<'g>,
    ) -> Var<'g> {
        let expected_target = || reward + discount * self.q_value(graph, next_estimate);
        if self.is_scalar() {
            return expected_target();
        }
        let (next_logits, _) = self.split(next_estimate);
        let probabilities = d3pg::projected_target(graph, self.support, reward, discount, next_logits);
        if !self.has_overflow {
            return probabilities;
        }
        probabilities.concat(expected_target() - d3pg::mean(graph, self.support, probabilities))
    }

    /// Compares an estimate with its [`ValueHead::td_target`].
    pub(super) fn value_loss<'g>(
        self,
        graph: &'g Graph,
        estimate: Var<'g>,
        target: Var<'g>,
        kind: CriticLoss,
    ) -> ValueLoss<'g> {
        if self.is_scalar() {
            let td_error = estimate - target;
            return ValueLoss { loss: kind.of(graph, td_error), td_error };
        }
        let (logits, overflow) = self.split(estimate);
        let (probabilities, target_overflow) = self.split(target);
        let log_probabilities = logits.log_softmax();
        let mut loss = d3pg::cross_entropy(probabilities, log_probabilities);
        if let Some((overflow, target_overflow)) = overflow.zip(target_overflow) {
            loss = loss + kind.of(graph, overflow - target_overflow);
        }
        ValueLoss { loss, td_error: d3pg::kl_divergence(probabilities, log_probabilities) }
    }

    /// Gives one of several estimates that lie side by side.
    pub(super) fn nth<'g>(self, estimates: Var<'g>, index: usize) -> Var<'g> {
        estimates.slice(index * self.width()..(index + 1) * self.width())
    }

    /// Does the same for an index that differs from sample to sample.
    pub(super) fn pick<'g>(self, estimates: Var<'g>, index: Var<'g>) -> Var<'g> {
        estimates.pick(index, self.width())
    }

    /// Gives argmaxₐ Q(s, a) over the actions that `mask` allows, from the estimates of all actions side by side.
    pub(super) fn greedy_action<'g>(self, graph: &'g Graph, estimates: Var<'g>, mask: Option<Var<'g>>) -> Var<'g> {
        masked(self.q_values(graph, estimates), mask).argmax()
    }

    /// Gives Q(s, a) of each action, from the estimates of all actions side by side.
    pub(super) fn q_values<'g>(self, graph: &'g Graph, estimates: Var<'g>) -> Var<'g> {
        if self.is_scalar() {
            return estimates;
        }
        let action_count = estimates.width() / self.width();
        let q_values: Vec<_> =
            (0..action_count).map(|action| self.q_value(graph, self.nth(estimates, action))).collect();
        Var::join(&q_values)
    }
}

impl CriticLoss {
    /// The squared loss is δ²/2. Huber's is the same for errors up to 1, and |δ| − 1/2 beyond.
    fn of<'g>(self, graph: &'g Graph, td_error: Var<'g>) -> Var<'g> {
        match self {
            Self::Squared => 0.5 * td_error.square(),
            Self::Huber => {
                let clipped = td_error.clamp(graph.constant(-1.0), graph.constant(1.0));
                clipped * (td_error - 0.5 * clipped)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rollgrid_nn::{Interpreter, Kernels, Samples};

    use super::*;

    fn assert_evaluates_to(graph: &Graph, value: Var<'_>, expected: &[f32]) {
        let mut interpreter = Interpreter::new(graph.program(&[value], &[]), Kernels::available()[0]);
        let found = interpreter.forward(&[], Samples::new(&[0.0], 1));
        assert_eq!(found.len(), expected.len());
        assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-6), "{found:?}");
    }

    fn head(atoms: usize, overflow: bool) -> ValueHead {
        let settings = OffPolicySettings { atoms, overflow, v_min: -1.0, v_max: 1.0, ..OffPolicySettings::default() };
        ValueHead::new(&settings).unwrap()
    }

    #[test]
    fn a_distributions_mean_target_and_loss_match_a_calculation_by_hand() {
        let graph = Graph::default();
        let head = head(3, false);
        // The masses 0.5, 0.25 and 0.25 move from -1, 0 and 1 to 0.25, 0.75 and 1.25, which is beyond the last atom.
        let logits = graph.constants(vec![2f32.ln(), 0.0, 0.0]);
        let target = head.td_target(&graph, graph.constant(0.75), graph.constant(0.5), logits);
        assert_evaluates_to(&graph, head.q_value(&graph, logits), &[-0.25]);
        assert_evaluates_to(&graph, target, &[0.0, 0.4375, 0.5625]);
        assert_evaluates_to(&graph, head.value_loss(&graph, logits, target, CriticLoss::Squared).loss, &[4f32.ln()]);
    }

    #[test]
    fn the_overflow_keeps_the_mean_of_a_target_beyond_the_bounds() {
        let graph = Graph::default();
        let head = head(3, true);
        let estimate = graph.constants(vec![2f32.ln(), 0.0, 0.0, 2.0]);
        assert_evaluates_to(&graph, head.q_value(&graph, estimate), &[1.75]);
        // The target is 10 + 0.5 × 1.75, of which the last atom holds 1.
        let target = head.td_target(&graph, graph.constant(10.0), graph.constant(0.5), estimate);
        assert_evaluates_to(&graph, target, &[0.0, 0.0, 1.0, 9.875]);
    }

    #[test]
    fn only_hubers_loss_is_linear_far_from_its_target() {
        let graph = Graph::default();
        let target = graph.constant(1.0);
        let loss = |estimate, kind| head(1, true).value_loss(&graph, graph.constant(estimate), target, kind).loss;
        assert_evaluates_to(&graph, loss(1.5, CriticLoss::Huber), &[0.125]);
        assert_evaluates_to(&graph, loss(-2.0, CriticLoss::Huber), &[2.5]);
        assert_evaluates_to(&graph, loss(-2.0, CriticLoss::Squared), &[4.5]);
    }
}
