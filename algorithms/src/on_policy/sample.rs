//! What a rollout records of each step.

use std::ops::Range;

use rollgrid_common::Spaces;
use rollgrid_nn::Layout;
use serde::{Deserialize, Serialize};

use super::networks::Networks;

/// Where each field lies in a sample's row. A sample is one step of one environment, with all its agents.
#[derive(Clone)]
pub(super) struct Fields {
    pub observation: Range<usize>,
    /// These are the states of the agents' memories before the step. Without a memory, this and the next are empty.
    pub states: Range<usize>,
    /// This is 1 if the row before is the step before, and 0 at the start of an episode or of a rollout.
    pub continues: Range<usize>,
    /// The action is stored as it was drawn: a choice as its option, and a number unclipped on the scale [-1, 1].
    pub draws: Range<usize>,
    /// There is one for each learning agent.
    pub agents: Vec<AgentFields>,
    /// A row has this many numbers.
    pub width: usize,
}

/// Where one agent's own fields lie in a sample's row.
#[derive(Clone, Copy)]
pub(super) struct AgentFields {
    /// This is the log-probability of its action under the policy that drew it.
    pub log_probability: usize,
    /// This is what its critic made of the observation at the time of the rollout.
    pub value: usize,
    pub advantage: usize,
    pub value_target: usize,
    /// This is its weight in the sample's loss, which is zero while it is out of play. A controller needs none.
    pub weight: Option<usize>,
}

impl Fields {
    pub fn new(spaces: &Spaces, networks: &Networks) -> Self {
        let agents = &networks.agents;
        let mut row = Layout::default();
        let observation = row.reserve(spaces.observation);
        let states = row.reserve(networks.states.len());
        let continues = row.reserve(usize::from(!states.is_empty()));
        let draws = row.reserve(agents.draw_width);
        let reserve_agent = |_| AgentFields {
            log_probability: row.reserve(1).start,
            value: row.reserve(1).start,
            advantage: row.reserve(1).start,
            value_target: row.reserve(1).start,
            weight: agents.per_agent.then(|| row.reserve(1).start),
        };
        let agents = agents.all.iter().map(reserve_agent).collect();
        Self { observation, states, continues, draws, agents, width: row.size() }
    }
}

/// What followed one agent's action. Only the advantages need it, so it is kept out of the rows.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct StepOutcome {
    pub reward: f32,
    /// This is the value of the state reached. It is zero if the agent terminated, but not if it was truncated.
    pub next_value: f32,
    /// Whether the agent's own episode ends here, which it may do before the environment's.
    pub ends_episode: bool,
}
