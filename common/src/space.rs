//! What an environment shows and what it accepts.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::action::{ActionPart, ActionSpace, Rounding};
use crate::history::History;
use crate::picture::Picture;

/// The shapes of an environment's observations and actions.
///
/// An observation is its *features*, then any action mask, then any agents' flags. Only the features are normalised and
/// shown to networks. The rest travels with them, so that replay and every job have it too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spaces {
    /// How many numbers make up an observation.
    pub observation: usize,
    /// The actions.
    pub action: ActionSpace,
    /// The agents that share the observation and the action. It is empty unless there are several.
    pub agents: Vec<Agent>,
    /// The environment's own parameters that may be learned with the policy.
    #[doc(hidden)]
    pub design: Vec<DesignParameter>,
    /// There is one for each discrete action, or there are none.
    #[doc(hidden)]
    pub afterstates: Vec<Afterstate>,
    /// How an action is decoded. It is empty if the environment takes an action as it is.
    #[doc(hidden)]
    pub parts: Vec<ActionPart>,
    /// The width of the mask, which has a 1 or a 0 for each option of each choice. Each choice has a legal option.
    /// Masked choices are always scores of a continuous action, so that decoding keeps every algorithm's action legal.
    #[doc(hidden)]
    #[serde(default)]
    pub mask_width: usize,
    /// Whether an observation ends with [`AgentFlags`] for each agent.
    #[doc(hidden)]
    #[serde(default)]
    pub has_agent_flags: bool,
    /// How the parts of a Dict or Tuple action nest, as JSON for an exported policy's user.
    #[doc(hidden)]
    #[serde(default)]
    pub action_layout: Option<String>,
    /// How the environment's own observation becomes the features, likewise, unless it is flat already.
    #[doc(hidden)]
    #[serde(default)]
    pub observation_layout: Option<String>,
    /// The pictures among the features, in their order.
    #[doc(hidden)]
    #[serde(default)]
    pub pictures: Vec<Picture>,
    /// This is present if the features are the latest observations and actions of a plain environment.
    #[doc(hidden)]
    #[serde(default)]
    pub history: Option<History>,
}

/// One of several agents. Its team's come first, and their actions follow each other without gaps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Agent {
    /// The places in the observation that it sees.
    pub observation: Vec<usize>,
    /// The places in the action that it chooses.
    pub action: Range<usize>,
    /// Whether it learns for itself, rather than for the team whose reward is that of the step.
    pub is_rival: bool,
}

/// The places in an observation that tell, with a 1 or a 0, how one agent's own episode stands.
#[derive(Clone, Copy, Debug)]
pub struct AgentFlags {
    /// Whether it acts in this state. One that has left, or has yet to join, does not.
    pub in_play: usize,
    /// Whether its task has ended, so that it has nothing more to earn. One that a time limit took out has not.
    pub terminated: usize,
}

/// One part of a continuous action, with where it lies.
#[derive(Clone, Debug)]
pub struct PlacedPart {
    pub part: ActionPart,
    /// The place in the action of its number, or the places of its options' scores.
    pub action: Range<usize>,
    /// The places in the observation of its options' mask, if it is a masked choice.
    pub mask: Option<Range<usize>>,
}

/// A number of the environment's own that may be learned with the policy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DesignParameter {
    /// The value that the environment's settings give it.
    pub value: f64,
    /// The lowest and the highest value that it may take.
    pub bounds: (f64, f64),
}

/// Where the observation shows the afterstate of one action: the state just after it, before chance acts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Afterstate {
    /// The place of the action's reward, less any amount that no action can change.
    pub reward: usize,
    /// The places of the afterstate's features.
    pub features: Vec<usize>,
}

impl Spaces {
    /// Observations of `observation` numbers, and the given actions.
    pub fn new(observation: usize, action: ActionSpace) -> Self {
        Self {
            observation,
            action,
            agents: Vec::new(),
            design: Vec::new(),
            afterstates: Vec::new(),
            parts: Vec::new(),
            mask_width: 0,
            has_agent_flags: false,
            action_layout: None,
            observation_layout: None,
            pictures: Vec::new(),
            history: None,
        }
    }

    /// Divides continuous actions between agents, each with a reward of its own.
    #[must_use]
    pub fn with_agents(self, agents: Vec<Agent>) -> Self {
        Self { agents, ..self }
    }
}

#[doc(hidden)]
impl Spaces {
    #[must_use]
    pub fn with_design(self, design: Vec<DesignParameter>) -> Self {
        Self { design, ..self }
    }

    #[must_use]
    pub fn with_afterstates(self, afterstates: Vec<Afterstate>) -> Self {
        Self { afterstates, ..self }
    }

    #[must_use]
    pub fn with_parts(self, parts: Vec<ActionPart>) -> Self {
        Self { parts, ..self }
    }

    #[must_use]
    pub fn with_pictures(self, pictures: Vec<Picture>) -> Self {
        Self { pictures, ..self }
    }

    /// Adds to the observation a mask for the choices among the parts.
    #[must_use]
    pub fn with_masks(self) -> Self {
        let mask_width = self.parts.iter().map(|part| part.choices).sum();
        Self { observation: self.observation + mask_width, mask_width, ..self }
    }

    /// Adds to the observation the flags of each of the agents.
    #[must_use]
    pub fn with_agent_flags(self) -> Self {
        Self { observation: self.observation + 2 * self.agents.len(), has_agent_flags: true, ..self }
    }

    /// Gives the number of features, with which an observation starts.
    pub fn features(&self) -> usize {
        self.observation - self.mask_width - if self.has_agent_flags { 2 * self.agents.len() } else { 0 }
    }

    /// Without flags, every agent plays until the episode ends.
    pub fn agent_flags(&self, agent: usize) -> Option<AgentFlags> {
        let in_play = self.features() + self.mask_width + 2 * agent;
        self.has_agent_flags.then_some(AgentFlags { in_play, terminated: in_play + 1 })
    }

    /// Gives the parts of a continuous action in their order. A plain one has a part for each number.
    pub fn placed_parts(&self) -> impl Iterator<Item = PlacedPart> {
        let plain_count = if self.parts.is_empty() { self.action.width() } else { 0 };
        let plain = std::iter::repeat_n(ActionPart { choices: 0, start: 0, rounding: Rounding::None }, plain_count);
        let mut action_end = 0;
        let mut mask_end = self.features();
        self.parts.iter().copied().chain(plain).map(move |part| {
            let action = action_end..action_end + part.choices.max(1);
            let mask = mask_end..mask_end + part.choices;
            action_end = action.end;
            mask_end = mask.end;
            PlacedPart { part, action, mask: Some(mask).filter(|mask| self.mask_width > 0 && !mask.is_empty()) }
        })
    }

    /// Gives the count of the numbers that [`Spaces::decode`] appends.
    pub fn decoded_width(&self) -> usize {
        if self.parts.is_empty() { self.action.width() } else { self.parts.len() }
    }

    /// Appends one action as the environment takes it. `observation` is the one that the action answers.
    pub fn decode(&self, action: &[f32], observation: &[f32], decoded: &mut Vec<f32>) {
        if self.parts.is_empty() {
            return decoded.extend(action);
        }
        if let ActionSpace::Discrete(combinations) = self.action {
            let mut stride = combinations;
            for part in &self.parts {
                stride /= part.choices;
                decoded.push((action[0] as usize / stride % part.choices) as f32 + part.start as f32);
            }
            return;
        }
        for PlacedPart { part, action: places, mask } in self.placed_parts() {
            let scores = &action[places];
            if part.choices == 0 {
                decoded.push(part.rounding.apply(scores[0]));
                continue;
            }
            decoded.push(best_legal_option(scores, mask.map(|mask| &observation[mask])) as f32 + part.start as f32);
        }
    }

    /// Says whether the mask in `observation` allows an action that has been decoded.
    pub fn is_legal(&self, decoded: &[f32], observation: &[f32]) -> bool {
        self.mask_width == 0
            || self.placed_parts().zip(decoded).all(|(PlacedPart { part, mask, .. }, &value)| {
                mask.is_none_or(|mask| observation[mask.start + (value - part.start as f32) as usize] != 0.0)
            })
    }

    pub fn describe_action(&self) -> String {
        let choices = self.parts.iter().filter(|part| part.choices > 0).count();
        let numbers = self.decoded_width() - choices;
        let masked = if self.mask_width > 0 { "masked " } else { "" };
        let unbounded = if self.action.unbounded().contains(&true) { "unbounded " } else { "" };
        match (&self.action, choices, numbers) {
            (ActionSpace::Discrete(count), ..) => format!("{count} discrete actions"),
            (_, 0, _) => format!("{unbounded}continuous actions of size {numbers}"),
            (_, 1, 0) => format!("{} {masked}discrete actions", self.action.width()),
            (_, _, 0) => format!("actions of {choices} {masked}choices"),
            _ => format!("actions with {masked}choices ({choices}) and {unbounded}numbers ({numbers})"),
        }
    }

    /// Says whether networks for one fit the other. Their designs' values, their masks and their flags may differ.
    pub fn matches(&self, other: &Self) -> bool {
        let choices = |spaces: &Self| -> Vec<(usize, i32)> {
            spaces.parts.iter().filter(|part| part.choices > 0).map(|part| (part.choices, part.start)).collect()
        };
        self.features() == other.features()
            && self.action == other.action
            && self.agents == other.agents
            && self.history == other.history
            && self.design.len() == other.design.len()
            && self.afterstates == other.afterstates
            && choices(self) == choices(other)
    }
}

/// Gives the first of the options with the highest score among those that `mask` allows.
pub(crate) fn best_legal_option(scores: &[f32], mask: Option<&[f32]>) -> usize {
    let legal = (0..scores.len()).filter(|&option| mask.is_none_or(|mask| mask[option] != 0.0));
    legal.reduce(|best, option| if scores[option] > scores[best] { option } else { best }).unwrap_or(0)
}

impl fmt::Display for Spaces {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "observations of size {}", self.features())?;
        match &self.pictures[..] {
            [] => {}
            [only] => write!(f, " with a picture of {only}")?,
            several => write!(f, " with {} pictures", several.len())?,
        }
        write!(f, ", {}", self.describe_action())?;
        match (self.agents.len(), self.agents.iter().filter(|agent| agent.is_rival).count()) {
            (0, _) => Ok(()),
            (count, 0) => write!(f, ", {count} agents"),
            (count, rivals) => write!(f, ", {count} agents of which {rivals} are rivals"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decoding_takes_the_best_legal_option_and_rounds_numbers() {
        let whole = ActionPart { choices: 0, start: 0, rounding: Rounding::Whole };
        let choice = |choices, start| ActionPart { choices, start, rounding: Rounding::None };
        let spaces = Spaces::new(1, ActionSpace::Continuous(vec![(-9.0, 9.0); 6]))
            .with_parts(vec![choice(3, 5), whole, choice(2, 0)])
            .with_masks();
        let observation = [0.5, 0.0, 1.0, 1.0, 1.0, 0.0];
        let mut decoded = Vec::new();
        spaces.decode(&[3.0, 1.0, 2.0, 2.5, -1.0, 1.0], &observation, &mut decoded);
        assert_eq!(decoded, [7.0, 2.0, 0.0]);
        assert!(spaces.is_legal(&decoded, &observation));
        assert!(!spaces.is_legal(&[5.0, 2.0, 0.0], &observation));
    }
}
