//! Defaults that depend on the task.
//!
//! They never depend on the size of the budget, so that a run whose budget is raised still equals an unbroken one.

use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::Spec;
use rollgrid_common::{ActionSpace, Spaces};
use serde_json::Value;

/// An observation with more features than this needs wider networks.
const MAX_FEW_FEATURES: usize = 64;
const MAX_FEW_OPTIONS: usize = 20;
const MAX_FEW_ACTION_NUMBERS: usize = 4;

/// Something about a task that defaults may depend on.
#[derive(Clone, Copy)]
pub enum Condition {
    /// Every part of the action is a choice.
    DiscreteActions,
    /// The action's choices have many options in all.
    ManyOptions,
    /// Some number of the action lacks a bound.
    UnboundedActions,
    /// The action has so few numbers that noise which drifts explores it without upsetting the system.
    FewActionNumbers,
    ManyFeatures,
    /// The observation has a picture, and the policy sees it through convolutions.
    Pictures,
    PicturesAndDiscreteActions,
    /// The policy has a recurrent layer.
    Memory,
    /// Steps are what is scarce, and not iterations.
    StepBudget,
    /// The policy starts from an imitation, which large steps and wide exploration would undo.
    Demonstrations,
}

impl Condition {
    /// Says when it holds, in words that follow a value.
    pub fn describe(self) -> String {
        match self {
            Self::DiscreteActions => "with discrete actions".to_owned(),
            Self::ManyOptions => format!("with more than {MAX_FEW_OPTIONS} options"),
            Self::UnboundedActions => "with unbounded actions".to_owned(),
            Self::FewActionNumbers => format!("with actions of at most {MAX_FEW_ACTION_NUMBERS} numbers"),
            Self::ManyFeatures => format!("with observations of more than {MAX_FEW_FEATURES} numbers"),
            Self::Pictures => "with pictures".to_owned(),
            Self::PicturesAndDiscreteActions => "with pictures and discrete actions".to_owned(),
            Self::Memory => "with `memory`".to_owned(),
            Self::StepBudget => "unless `stop.iterations` is set".to_owned(),
            Self::Demonstrations => "with `demonstrations`".to_owned(),
        }
    }

    /// Nothing holds of spaces that are not known.
    fn holds(self, spaces: Option<&Spaces>, spec: &Spec) -> bool {
        match (self, spaces) {
            (Self::StepBudget, _) => spec.stop.iterations.is_none(),
            (Self::Demonstrations, _) => has_demonstrations(spec),
            (Self::Memory, _) => spec.algorithm.settings.get("memory").and_then(Value::as_u64) > Some(0),
            (Self::PicturesAndDiscreteActions, _) => {
                Self::Pictures.holds(spaces, spec) && Self::DiscreteActions.holds(spaces, spec)
            }
            (_, None) => false,
            (Self::DiscreteActions, Some(spaces)) => {
                matches!(spaces.action, ActionSpace::Discrete(_))
                    || spaces.placed_parts().all(|placed| placed.part.choices > 0)
            }
            (Self::ManyOptions, Some(spaces)) => option_count(spaces) > MAX_FEW_OPTIONS,
            (Self::UnboundedActions, Some(spaces)) => spaces.action.unbounded().contains(&true),
            (Self::FewActionNumbers, Some(spaces)) => spaces.action.width() <= MAX_FEW_ACTION_NUMBERS,
            (Self::ManyFeatures, Some(spaces)) => spaces.features() > MAX_FEW_FEATURES,
            (Self::Pictures, Some(spaces)) => {
                let layers = spec.algorithm.settings.get("convolutions").and_then(Value::as_array);
                !spaces.pictures.is_empty() && !layers.is_some_and(Vec::is_empty)
            }
        }
    }
}

pub fn has_demonstrations(spec: &Spec) -> bool {
    spec.algorithm.settings.get("demonstrations").is_some_and(Value::is_object)
}

fn option_count(spaces: &Spaces) -> usize {
    match spaces.action {
        ActionSpace::Discrete(count) => count,
        _ => spaces.parts.iter().map(|part| part.choices).sum(),
    }
}

/// Defaults that take the place of an algorithm's general ones where a condition holds.
pub struct Tailoring {
    pub condition: Condition,
    pub defaults: Table,
}

impl Tailoring {
    pub(crate) fn new(condition: Condition, defaults: Value) -> Self {
        Self { condition, defaults: settings::to_table(&defaults) }
    }
}

/// Gives the defaults of all `tailorings` that apply to a task.
pub(crate) fn tailor(tailorings: Vec<Tailoring>, spaces: Option<&Spaces>, spec: &Spec) -> Table {
    let applying = tailorings.into_iter().filter(|tailoring| tailoring.condition.holds(spaces, spec));
    applying.flat_map(|tailoring| tailoring.defaults).collect()
}
