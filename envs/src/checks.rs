//! What every environment's spaces, actions and outputs must satisfy.

use rollgrid_common::{ActionSpace, Error, Result, Spaces};

/// The most numbers in an observation or an action, and the most discrete actions.
const MAX_WIDTH: usize = 100_000;
/// The most numbers in an observation that has pictures.
const MAX_WIDTH_WITH_PICTURES: usize = 1_000_000;

pub fn check_spaces(spaces: &Spaces) -> Result<()> {
    let is_in_range = |size: usize| (1..=MAX_WIDTH).contains(&size);
    let are_actions_valid = match &spaces.action {
        ActionSpace::Discrete(count) => is_in_range(*count),
        ActionSpace::Continuous(bounds) => {
            is_in_range(bounds.len())
                && bounds.iter().all(|(low, high)| low <= high && low.is_finite() && high.is_finite())
        }
        _ => false,
    };
    if !(1..=most_features(spaces)).contains(&spaces.features()) || !are_actions_valid {
        let help = format!(
            "keep each size from 1 to {MAX_WIDTH}, or to {MAX_WIDTH_WITH_PICTURES} with pictures, and give each action finite bounds, low before high"
        );
        return Err(Error::input(format!("it declares {spaces}")).help(help));
    }
    if !spaces.agents.is_empty() && !do_agents_fit(spaces) {
        return Err(Error::input("its agents do not fit its spaces").help(
            "let each see part of the observation, and divide a continuous action between them in order, rivals last",
        ));
    }
    Ok(())
}

fn most_features(spaces: &Spaces) -> usize {
    if spaces.pictures.is_empty() { MAX_WIDTH } else { MAX_WIDTH_WITH_PICTURES }
}

/// Refuses a history of so many `steps` that the observation would be too large.
pub(crate) fn check_history(spaces: &Spaces, steps: usize) -> Result<()> {
    let features = steps * (spaces.features() + spaces.remembered_action_width());
    if features <= most_features(spaces) {
        return Ok(());
    }
    let fault = format!("leads to observations of {features} numbers, and the limit is {}", most_features(spaces));
    Err(Error::setting("env.history", fault).help("lower it, or use `algorithm.memory`"))
}

fn do_agents_fit(spaces: &Spaces) -> bool {
    let mut action_end = 0;
    for agent in &spaces.agents {
        let observes = !agent.observation.is_empty() && agent.observation.iter().all(|&at| at < spaces.features());
        if !observes || agent.action.start != action_end || agent.action.is_empty() {
            return false;
        }
        action_end = agent.action.end;
    }
    let is_team_first = spaces.agents.is_sorted_by_key(|agent| agent.is_rival) && !spaces.agents[0].is_rival;
    is_team_first && matches!(&spaces.action, ActionSpace::Continuous(bounds) if action_end == bounds.len())
}

/// Refuses actions that are not finite. `actions` holds one or more of `width` numbers each.
#[inline(always)]
pub fn check_action(env: &str, actions: &[f32], width: usize) -> Result<()> {
    #[cold]
    fn diverged(env: &str, actions: &[f32], width: usize) -> Error {
        let action = actions.chunks(width).find(|action| !action.iter().all(|value| value.is_finite()));
        Error::failure(format!("the policy chose the action {:?} in `{env}`", action.unwrap_or_default()))
            .help("training has diverged: lower the learning rate")
    }
    if actions.iter().fold(true, |finite, value| finite & value.is_finite()) {
        Ok(())
    } else {
        Err(diverged(env, actions, width))
    }
}

/// The error for an observation or a reward that is not finite.
#[cold]
pub fn not_finite(env: &str, what: &str, value: f64, step: u64) -> Error {
    Error::failure(format!("environment `{env}` gave the {what} {value:?} at step {step} of an episode"))
        .help("rewards and observations must be finite in single precision: check the environment and its data")
}
