//! What every environment's spaces, actions and outputs must satisfy.

use rollgrid_common::{ActionSpace, Error, Result, Spaces};

const MAX_WIDTH: usize = 100_000;

pub fn check_spaces(spaces: &Spaces) -> Result<()> {
    let sane = |size: usize| (1..=MAX_WIDTH).contains(&size);
    let actions = match &spaces.action {
        ActionSpace::Discrete(count) => sane(*count),
        ActionSpace::Continuous(bounds) => {
            sane(bounds.len()) && bounds.iter().all(|(low, high)| low < high && (high - low).is_finite())
        }
        _ => false,
    };
    if sane(spaces.observation) && actions {
        return check_agents(spaces);
    }
    Err(Error::input(format!("it declares {spaces}"))
        .help(format!("keep each size from 1 to {MAX_WIDTH}, and give each action finite bounds, low before high")))
}

fn check_agents(Spaces { observation, action, agents, .. }: &Spaces) -> Result<()> {
    let end = agents.iter().try_fold(0, |end, agent| {
        let sees = !agent.observation.is_empty() && agent.observation.iter().all(|place| place < observation);
        (sees && agent.action.start == end && agent.action.end > end).then_some(agent.action.end)
    });
    let is_ordered =
        agents.is_sorted_by_key(|agent| agent.is_rival) && agents.first().is_none_or(|first| !first.is_rival);
    if agents.is_empty()
        || (is_ordered && matches!(action, ActionSpace::Continuous(bounds) if end == Some(bounds.len())))
    {
        return Ok(());
    }
    Err(Error::input("its agents do not fit its spaces").help(
        "let each see part of the observation, and divide a continuous action between them in order, rivals last",
    ))
}

/// Takes one action of `width` numbers, or several.
#[inline(always)]
pub fn check_action(env: &str, actions: &[f32], width: usize) -> Result<()> {
    #[cold]
    fn diverged(env: &str, actions: &[f32], width: usize) -> Error {
        let action = actions.chunks(width).find(|action| !action.iter().all(|value| value.is_finite()));
        Error::failure(format!("the policy chose the action {:?} in `{env}`", action.unwrap_or_default()))
            .help("training has diverged: lower the learning rate")
    }
    if actions.iter().all(|value| value.is_finite()) { Ok(()) } else { Err(diverged(env, actions, width)) }
}

#[cold]
pub fn not_finite(env: &str, what: &str, value: f64, step: u64) -> Error {
    Error::failure(format!("environment `{env}` gave the {what} {value:?} at step {step} of an episode"))
        .help("rewards and observations must be finite in single precision: check the environment and its data")
}
