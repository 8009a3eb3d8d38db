//! The parts from which each algorithm builds its imitation loss.
//!
//! A sample is an observation, followed by the demonstrated action on the policy's scale.

use std::ops::Range;

use rollgrid_common::Spaces;
use rollgrid_nn::{Graph, Var};

use crate::learner::{Loss, LossDefinition};

/// Normalised values are divided by this to give logits. So imitation sets them apart by little beside their own size.
pub(crate) const VALUE_TEMPERATURE: f32 = 0.05;

/// One demonstrated step, in a graph.
#[derive(Clone, Copy)]
pub(crate) struct Demonstrated<'g> {
    pub observation: Var<'g>,
    /// This is a discrete action's index, or a continuous action on the scale [-1, 1].
    pub action: Var<'g>,
}

/// Builds the loss that `define` gives for one step. It trains the weights `trained`.
pub(crate) fn compile(
    spaces: &Spaces,
    trained: Range<usize>,
    define: impl for<'g> FnOnce(&'g Graph, Demonstrated<'g>) -> Var<'g>,
) -> Loss {
    let graph = Graph::training(trained);
    let observation = graph.fields(0..spaces.observation);
    let action = graph.fields(spaces.observation..spaces.observation + spaces.action.width());
    LossDefinition {
        loss: define(&graph, Demonstrated { observation, action }),
        loss_name: Some("imitation_loss"),
        diagnostics: Vec::new(),
        gradient_norm_name: "gradient_norm",
        sample_error: None,
    }
    .compile(&graph)
}

/// Gives the sum of absolute errors. Where a teacher does one of two things in like states, this learns the commoner
/// one. A squared error would learn their mean, which may be worse than either.
pub(crate) fn distance<'g>(chosen: Var<'g>, demonstrated: Var<'g>) -> Var<'g> {
    let error = chosen - demonstrated;
    error.max(-error).sum()
}

/// Gives −ln p of the demonstrated option, under the softmax of `logits`.
pub(crate) fn cross_entropy<'g>(logits: Var<'g>, option: Var<'g>) -> Var<'g> {
    -logits.log_softmax().pick(option, 1)
}

/// Gives the option that a choice's part of an action stands for: its only number, or the first of its highest scores.
pub(crate) fn option(part: Var<'_>, is_scored: bool) -> Var<'_> {
    if is_scored { part.argmax() } else { part }
}
