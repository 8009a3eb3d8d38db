//! Twin delayed DDPG, or TD3 (Fujimoto et al. 2018). Equation and section numbers are that paper's.
//!
//! One update follows its algorithm 1, on a minibatch of transitions (s, a, r, s′):
//!
//! ```text
//! ã = π′(s′) + clip(N(0, σ̃), −c, c)        smooth_target_action    eq. 14, section 5.3
//! y = r + γ minᵢ Q′ᵢ(s′, ã)                lowest_estimate         eq. 10, section 4.2
//! step each critic down (y − Qᵢ(s, a))²    critic_loss
//! in every d-th update:                    update                  section 5.2
//!     step the actor up Q₁(s, π(s))        DDPG's actor_loss
//!     θ′ ← τθ + (1 − τ)θ′                  DDPG's update_actor_and_targets
//! ```
//!
//! σ̃ is the setting `target_noise`, c is `target_noise_clip`, and d is `policy_delay`. With one critic, no noise and
//! no delay this is [DDPG](super::ddpg), so `ddpg` and `d3pg` run this code too.
//!
//! DDPG's departures from its paper hold here as well. Besides, there may be any number of `critics`, and ã is clipped
//! to the action's bounds.

use rollgrid_nn::{Graph, UpdateOp, Var};
use serde_json::{Value, json};

use super::critics::{CRITIC_LOSS, NextStep};
use super::ddpg::{self, ActorCritic, Settings};
use super::method::UpdateContext;
use super::network::WeightLayout;
use super::sample::Fields;
use crate::learner::Loss;

/// Gives the defaults in which `td3` differs from `ddpg`.
pub(crate) fn defaults() -> Value {
    json!({ "critics": 2, "policy_delay": 2, "target_noise": 0.2 })
}

/// Target policy smoothing adds clipped noise to the target actor's action (eq. 14).
fn smooth_target_action<'g>(graph: &'g Graph, settings: &Settings, fields: &Fields, action: Var<'g>) -> Var<'g> {
    if settings.target_noise == 0.0 {
        return action;
    }
    let noise_clip = graph.constant(settings.target_noise_clip as f32);
    let action_bound = graph.constant(1.0);
    let noise = graph.fields(fields.noise.clone()) * settings.target_noise as f32;
    let clipped_noise = noise.clamp(-noise_clip, noise_clip);
    (action + clipped_noise).clamp(-action_bound, action_bound)
}

/// Builds the critics' loss, whose target has the target actor's smoothed action.
pub(super) fn critic_loss(method: &ActorCritic, fields: &Fields, layout: &WeightLayout) -> Loss {
    let ActorCritic { settings, model } = method;
    let graph = model.critic_graph(layout);
    let observation = graph.fields(fields.next_observation.clone());
    let target_action = ddpg::policy_action(model, observation, layout.target());
    let action = smooth_target_action(&graph, settings, fields, target_action);
    model.critic_loss(&graph, fields, layout, NextStep { observation, action, bonuses: Vec::new() })
}

/// Adds one update to `ops`. The critics always learn, while the actor and the targets are delayed (section 5.2).
pub(super) fn update(settings: &Settings, context: &UpdateContext<'_>, ops: &mut Vec<UpdateOp>) {
    let critic_step = context.gradient_step(CRITIC_LOSS);
    ops.push(UpdateOp::GradientStep(critic_step));
    if context.number.is_multiple_of(settings.policy_delay) {
        ddpg::update_actor_and_targets(settings, context, ops);
    }
}
