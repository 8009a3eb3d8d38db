//! The layout of a transition in the replay buffer, and of a sample that is drawn from it.

use std::ops::Range;

use rollgrid_common::{Picture, Spaces};
use rollgrid_nn::Layout;
use serde::{Deserialize, Serialize};

/// Where each field lies in a sample's row. A stored transition comes first, and drawing it adds the rest.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Fields {
    pub observation: Range<usize>,
    /// This is the observation up to `n_step` steps later.
    pub next_observation: Range<usize>,
    pub action: Range<usize>,
    /// Each agent has the discounted sum of its rewards between the two observations here.
    pub rewards: Range<usize>,
    /// This is the factor on the next observation's value: γⁿ after n steps, or 0 if the episode terminated.
    pub discount: Range<usize>,
    /// The importance weight makes up for how often prioritised replay draws the transition.
    pub importance_weight: Range<usize>,
    /// These are standard normal draws for the losses, as for target policy smoothing.
    pub noise: Range<usize>,
    /// These are the pictures within each of the two observations.
    pub pictures: Vec<Picture>,
}

impl Fields {
    /// `action_width` is that of a stored action, in which a discrete choice is one number.
    pub fn new(spaces: &Spaces, action_width: usize, agent_count: usize, noise_width: usize) -> Self {
        let mut row = Layout::default();
        Self {
            observation: row.reserve(spaces.observation),
            next_observation: row.reserve(spaces.observation),
            action: row.reserve(action_width),
            rewards: row.reserve(agent_count),
            discount: row.reserve(1),
            importance_weight: row.reserve(1),
            noise: row.reserve(noise_width),
            pictures: spaces.pictures.clone(),
        }
    }

    pub fn transition_width(&self) -> usize {
        self.discount.end
    }

    pub fn sample_width(&self) -> usize {
        self.noise.end
    }

    /// Gives the field of one agent's reward.
    pub fn reward(&self, agent_index: usize) -> Range<usize> {
        let field = self.rewards.start + agent_index;
        field..field + 1
    }

    /// Gives the fields of a part of the stored action.
    pub fn action_part(&self, part: Range<usize>) -> Range<usize> {
        self.action.start + part.start..self.action.start + part.end
    }
}
