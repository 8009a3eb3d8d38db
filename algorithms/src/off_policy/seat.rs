//! Who learns: one controller for the whole team, or each agent for itself. Rivals always learn for themselves.

use std::ops::Range;

use rollgrid_common::{Agent, Spaces};

/// One learner's view of the environment.
#[derive(Clone)]
pub(crate) struct Seat {
    pub observation: Vec<usize>,
    pub action: Range<usize>,
    /// The agent whose reward it gets. Without one it gets the team's.
    pub agent: Option<usize>,
}

/// In the order of their actions.
pub(super) fn seats(spaces: &Spaces, per_agent: bool) -> Vec<Seat> {
    if spaces.agents.is_empty() {
        return vec![Seat {
            observation: (0..spaces.observation).collect(),
            action: 0..spaces.action.width(),
            agent: None,
        }];
    }
    let (team, _) =
        spaces.agents.split_at(if per_agent { 0 } else { spaces.agents.partition_point(|agent| !agent.is_rival) });
    let controller = team.last().map(|last| Seat {
        observation: (0..spaces.observation)
            .filter(|place| team.iter().any(|agent| agent.observation.contains(place)))
            .collect(),
        action: 0..last.action.end,
        agent: None,
    });
    let own = |(number, agent): (usize, &Agent)| Seat {
        observation: agent.observation.clone(),
        action: agent.action.clone(),
        agent: Some(number),
    };
    controller.into_iter().chain(spaces.agents.iter().enumerate().skip(team.len()).map(own)).collect()
}
