//! The spaces that Python describes, as those that algorithms know.

use rollgrid_common::{ActionPart, ActionSpace, Agent, Spaces};
use serde::Deserialize;

/// The most combinations of a `MultiDiscrete` action that become one discrete action.
const MAX_COMBINATIONS: usize = 1024;

#[derive(PartialEq, Deserialize)]
pub(crate) struct Description {
    /// One for a Gymnasium environment. Rivals come last.
    pub members: Vec<Member>,
    is_parallel: bool,
}

#[derive(PartialEq, Deserialize)]
pub(crate) struct Member {
    observation: usize,
    /// One for each number of its action.
    parts: Vec<Part>,
    pub is_rival: bool,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(untagged)]
enum Part {
    Number { low: f32, high: f32 },
    Choice { count: usize, start: i32 },
}

impl Description {
    /// Agents act continuously, so each of their choices gets a score for every option, as do many choices of one.
    pub fn spaces(&self) -> Spaces {
        let (mut observation, mut bounds, mut agents, mut parts) = (0, Vec::new(), Vec::new(), Vec::new());
        for member in &self.members {
            let first = bounds.len();
            for &part in &member.parts {
                parts.push(match part {
                    Part::Number { low, high } => {
                        bounds.push((low, high));
                        ActionPart { choices: 0, start: 0 }
                    }
                    Part::Choice { count, start } => {
                        bounds.resize(bounds.len() + count, (-1.0, 1.0));
                        ActionPart { choices: count, start }
                    }
                });
            }
            let places = (observation..observation + member.observation).collect();
            agents.push(Agent { observation: places, action: first..bounds.len(), is_rival: member.is_rival });
            observation += member.observation;
        }
        let combinations = parts.iter().fold(1usize, |product, part| product.saturating_mul(part.choices));
        let is_discrete =
            !self.is_parallel && combinations > 0 && (parts.len() == 1 || combinations <= MAX_COMBINATIONS);
        let is_plain =
            parts.iter().all(|part| part.choices == 0) || (is_discrete && parts.len() == 1 && parts[0].start == 0);
        let action = if is_discrete { ActionSpace::Discrete(combinations) } else { ActionSpace::Continuous(bounds) };
        Spaces::new(observation, action)
            .with_agents(if self.is_parallel { agents } else { Vec::new() })
            .with_parts(if is_plain { Vec::new() } else { parts })
    }
}
