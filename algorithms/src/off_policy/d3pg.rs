//! Distributional DDPG, which Harrold, Cao and Fan call D3PG: the D4PG of Barth-Maron et al. (2018), on uniform replay.
//!
//! It adds two things to [DDPG](super::ddpg): a critic that gives a categorical distribution over returns (Bellemare
//! et al. 2017), and n-step returns. [Rainbow](super::rainbow) takes both from here. Equation numbers are those of
//! Harrold, Cao and Fan, section 3.2.2. One update goes as follows:
//!
//! 1. A minibatch is drawn from transitions that [`make_n_step`] has extended over `n_step` steps.
//! 2. The target critic gives a distribution on the [`Support`] for the next state and the target actor's action.
//! 3. [`projected_target`] moves its atoms by the reward and the discount, and projects them back (eq. 21).
//! 4. The critic takes a step on the [`cross_entropy`] with that target, which has the gradient of eq. 22.
//! 5. The actor takes a step up the critic's [`expected_return`], and the target networks follow, as in DDPG.
//!
//! We depart from the papers in two ways. A transition spans fewer steps at the end of a rollout, and is discounted
//! accordingly. And `v_min` and `v_max` are in normalised rewards, so that their defaults fit most tasks.

use rollgrid_common::AgentFlags;
use rollgrid_envs::Step;
use rollgrid_nn::{Graph, Var};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::sample::Fields;

/// Gives the defaults in which `d3pg` differs from `ddpg`.
pub(crate) fn defaults() -> Value {
    json!({ "atoms": 51, "n_step": 3 })
}

/// Makes each of one environment's transitions span `n` steps, or fewer where the episode or the rollout ends first.
///
/// The reward becomes rₜ + γrₜ₊₁ + … + γⁿ⁻¹rₜ₊ₙ₋₁, the next observation sₜ₊ₙ, and the discount γⁿ. `steps` has the
/// result of each row's own step. The work is done in place, which is safe since a row reads only itself and later
/// rows.
///
/// A transition also ends where one of the agents with `flags` leaves or joins. All agents share its next observation,
/// and only that step's shows how the agent ended and what it last saw.
pub(super) fn make_n_step(
    fields: &Fields,
    flags: &[AgentFlags],
    rows: &mut [f32],
    steps: &[Step],
    n: usize,
    gamma: f64,
) {
    let width = fields.transition_width();
    for first in 0..steps.len() {
        let window = &steps[first..steps.len().min(first + n)];
        let ends_transition = |(step, row): (&Step, &[f32])| step.is_last() || changes_players(fields, flags, row);
        let last = window.iter().zip(rows[first * width..].chunks(width)).position(ends_transition);
        let span = last.map_or(window.len(), |last| last + 1);
        let spanned_rows = &mut rows[first * width..][..span * width];

        for field in fields.rewards.clone() {
            let mut n_step_reward = 0.0;
            for step in (0..span).rev() {
                n_step_reward = f64::from(spanned_rows[step * width + field]) + gamma * n_step_reward;
            }
            spanned_rows[field] = n_step_reward as f32;
        }

        let last_row = (span - 1) * width;
        let next = &fields.next_observation;
        spanned_rows.copy_within(last_row + next.start..last_row + next.end, next.start);

        let mut discount = 1.0;
        for step in &window[..span] {
            discount = if step.terminated { 0.0 } else { discount * gamma };
        }
        spanned_rows[fields.discount.start] = discount as f32;
    }
}

/// Says whether one of the agents with `flags` leaves or joins in the single step that `row` holds.
fn changes_players(fields: &Fields, flags: &[AgentFlags], row: &[f32]) -> bool {
    let observation = &row[fields.observation.clone()];
    let next_observation = &row[fields.next_observation.clone()];
    flags.iter().any(|flags| observation[flags.in_play] != next_observation[flags.in_play])
}

/// The evenly spaced returns, or atoms, that a categorical distribution gives probabilities to.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Support {
    pub atoms: usize,
    pub v_min: f32,
    pub v_max: f32,
}

impl Support {
    /// Gives Δz, the distance between neighbouring atoms.
    fn spacing(self) -> f32 {
        (self.v_max - self.v_min) / (self.atoms - 1) as f32
    }

    /// Gives the atoms zᵢ = v_min + iΔz (eq. 20).
    fn returns(self, graph: &Graph) -> Var<'_> {
        graph.constants((0..self.atoms).map(|atom| self.v_min + self.spacing() * atom as f32).collect())
    }
}

/// Gives each atom's probability, which is the softmax of the network's outputs (eq. 19).
fn probabilities(logits: Var<'_>) -> Var<'_> {
    logits.log_softmax().exp()
}

/// Gives Q(s, a) = Σᵢ pᵢzᵢ.
pub(super) fn expected_return<'g>(graph: &'g Graph, support: Support, logits: Var<'g>) -> Var<'g> {
    mean(graph, support, probabilities(logits))
}

/// Gives the mean of the distribution that has these probabilities.
pub(super) fn mean<'g>(graph: &'g Graph, support: Support, probabilities: Var<'g>) -> Var<'g> {
    (probabilities * support.returns(graph)).sum()
}

/// Gives the target distribution ΦT̂Z (eq. 21; Bellemare et al. 2017, eq. 7).
///
/// Each atom of the next state's distribution moves to r + γz, and its probability is shared between the two atoms
/// nearest to there.
pub(super) fn projected_target<'g>(
    graph: &'g Graph,
    support: Support,
    reward: Var<'g>,
    discount: Var<'g>,
    next_logits: Var<'g>,
) -> Var<'g> {
    let next_probabilities = probabilities(next_logits);
    let above_v_min = reward - support.v_min + discount * support.returns(graph);
    let positions = above_v_min / support.spacing();
    next_probabilities.project(positions)
}

/// Gives the critic's loss −Σᵢ mᵢ ln pᵢ for the target m. It exceeds [`kl_divergence`] by the target's entropy.
pub(super) fn cross_entropy<'g>(target: Var<'g>, log_probabilities: Var<'g>) -> Var<'g> {
    -(target * log_probabilities).sum()
}

/// Gives Σᵢ mᵢ (ln mᵢ − ln pᵢ) for the target m (eq. 22). The small constant keeps an empty atom's logarithm finite.
pub(super) fn kl_divergence<'g>(target: Var<'g>, log_probabilities: Var<'g>) -> Var<'g> {
    let log_target = (target + 1e-12).ln();
    (target * (log_target - log_probabilities)).sum()
}

#[cfg(test)]
mod tests {
    use rollgrid_common::{ActionSpace, Spaces};

    use super::*;

    #[test]
    fn a_transition_stops_at_an_episodes_end_and_only_termination_zeroes_its_discount() {
        let fields = Fields::new(&Spaces::new(1, ActionSpace::Discrete(2)), 1, 1, 1);
        let ongoing = Step { reward: 8.0, terminated: false, truncated: false };
        let truncated = Step { truncated: true, ..ongoing };
        let terminated = Step { terminated: true, ..truncated };
        let steps = [ongoing, ongoing, truncated, ongoing, terminated, ongoing];
        let mut rows = [[0.0; 5]; 6];
        for (index, row) in rows.iter_mut().enumerate() {
            row[fields.next_observation.start] = index as f32;
            row[fields.rewards.start] = 8.0;
        }
        make_n_step(&fields, &[], rows.as_flattened_mut(), &steps, 2, 0.5);
        assert_eq!(rows.map(|row| row[fields.next_observation.start]), [1.0, 2.0, 2.0, 4.0, 4.0, 5.0]);
        assert_eq!(rows.map(|row| row[fields.rewards.start]), [12.0, 12.0, 8.0, 12.0, 8.0, 8.0]);
        assert_eq!(rows.map(|row| row[fields.discount.start]), [0.25, 0.25, 0.5, 0.0, 0.0, 0.5]);
    }

    #[test]
    fn a_transition_stops_where_an_agent_leaves() {
        let fields = Fields::new(&Spaces::new(2, ActionSpace::Discrete(2)), 1, 1, 1);
        let flags = [AgentFlags { in_play: 0, terminated: 1 }];
        let steps = [Step { reward: 8.0, terminated: false, truncated: false }; 4];
        let in_play = [1.0, 1.0, 0.0, 0.0, 0.0];
        let mut rows = [[0.0; 7]; 4];
        for (index, row) in rows.iter_mut().enumerate() {
            row[fields.observation.start] = in_play[index];
            row[fields.next_observation.start] = in_play[index + 1];
            row[fields.rewards.start] = 8.0;
        }
        make_n_step(&fields, &flags, rows.as_flattened_mut(), &steps, 3, 0.5);
        assert_eq!(rows.map(|row| row[fields.rewards.start]), [12.0, 8.0, 12.0, 8.0]);
        assert_eq!(rows.map(|row| row[fields.discount.start]), [0.25, 0.5, 0.25, 0.5]);
    }
}
