//! The spaces that Python describes, as those that algorithms know.

use rollgrid_common::{ActionPart, ActionSpace, Agent, Picture, Rounding, Spaces};
use serde::Deserialize;
use serde_json::Value;

use crate::settings::Settings;

/// The most combinations of a `MultiDiscrete` action that become one discrete action.
const MAX_COMBINATIONS: usize = 1024;
/// Single precision holds every value of a choice that starts nearer to zero than this.
const MAX_EXACT_START: f32 = 16_000_000.0;

#[derive(Deserialize)]
pub(crate) struct Description {
    /// A Gymnasium environment has one. Rivals come last.
    pub agents: Vec<AgentDescription>,
    is_parallel: bool,
    pub has_masks: bool,
    /// The name of the innermost wrapper whose job it is to change rewards.
    pub reward_wrapper: Option<String>,
    /// The name of a wrapper of Gymnasium's that learns statistics.
    pub normaliser: Option<String>,
}

#[derive(Deserialize)]
pub(crate) struct AgentDescription {
    /// The width of its flat observation.
    observation: usize,
    /// How its observation is made flat.
    observation_layout: Value,
    /// Their places count from the start of its own observation.
    pictures: Vec<Picture>,
    /// The keys of the texts in its observation, which no policy sees.
    pub left_out: Vec<String>,
    /// There is one for each number of its action.
    parts: Vec<Part>,
    /// How those numbers nest.
    layout: Value,
    pub is_rival: bool,
    /// The space as Python prints it.
    pub observation_space: String,
    /// The space as Python prints it.
    pub action_space: String,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged)]
enum Part {
    Number { low: f32, high: f32, rounding: Rounding },
    Choice { count: usize, start: i32 },
}

impl Part {
    /// Gives a whole number as a choice among its values, unless it has more of them than `limit`.
    fn as_choice(self, limit: usize) -> Option<Self> {
        let Self::Number { low, high, rounding: Rounding::Whole } = self else { return None };
        let count = high - low + 1.0;
        let is_few = (2.0..=limit as f32).contains(&count) && low.abs() < MAX_EXACT_START;
        is_few.then_some(Self::Choice { count: count as usize, start: low as i32 })
    }
}

impl AgentDescription {
    /// Gives its parts with all their whole numbers as choices, if it has any and they have at most `limit` values.
    fn with_integer_choices(&self, limit: usize) -> Option<Vec<Part>> {
        let mut parts = self.parts.clone();
        let mut values = 0;
        for part in parts.iter_mut().filter(|part| matches!(part, Part::Number { rounding: Rounding::Whole, .. })) {
            *part = part.as_choice(limit - values)?;
            if let Part::Choice { count, .. } = *part {
                values += count;
            }
        }
        (values > 0).then_some(parts)
    }
}

impl Description {
    /// A few unmasked choices of one agent make one discrete action. Any other choice has a score for each option.
    pub fn spaces(&self, settings: &Settings) -> Spaces {
        let mut features = 0;
        let mut bounds = Vec::new();
        let mut agents = Vec::new();
        let mut parts = Vec::new();
        let mut pictures = Vec::new();
        let mut has_integer_choices = false;
        for agent in &self.agents {
            let action_start = bounds.len();
            let as_choices = agent.with_integer_choices(settings.integer_choices).filter(|_| !self.has_masks);
            has_integer_choices |= as_choices.is_some();
            for &part in as_choices.as_ref().unwrap_or(&agent.parts) {
                match part {
                    Part::Number { low, high, rounding } => {
                        bounds.push((low, high));
                        parts.push(ActionPart { choices: 0, start: 0, rounding });
                    }
                    Part::Choice { count, start } => {
                        bounds.resize(bounds.len() + count, (-1.0, 1.0));
                        parts.push(ActionPart { choices: count, start, rounding: Rounding::None });
                    }
                }
            }
            let observation = (features..features + agent.observation).collect();
            agents.push(Agent { observation, action: action_start..bounds.len(), is_rival: agent.is_rival });
            pictures
                .extend(agent.pictures.iter().map(|picture| Picture { start: features + picture.start, ..*picture }));
            features += agent.observation;
        }
        let combinations = parts.iter().fold(1usize, |product, part| product.saturating_mul(part.choices));
        let are_few_choices = combinations > 0 && (parts.len() == 1 || combinations <= MAX_COMBINATIONS);
        // A `Box` stays continuous, so that the algorithms for continuous actions take it whatever its range.
        let is_discrete = are_few_choices && !self.is_parallel && !self.has_masks && !has_integer_choices;
        let needs_no_decoding = parts.iter().all(|part| part.choices == 0 && part.rounding == Rounding::None)
            || (is_discrete && parts.len() == 1 && parts[0].start == 0);
        let action = if is_discrete { ActionSpace::Discrete(combinations) } else { ActionSpace::Continuous(bounds) };
        let mut spaces = Spaces::new(features, action)
            .with_pictures(pictures)
            .with_agents(if self.is_parallel { agents } else { Vec::new() })
            .with_parts(if needs_no_decoding { Vec::new() } else { parts });
        if self.has_masks {
            spaces = spaces.with_masks();
        }
        if self.is_parallel && settings.agent_endings {
            spaces = spaces.with_agent_flags();
        }
        if let [only] = &self.agents[..]
            && !self.is_parallel
        {
            let is_flat = only.observation_layout["shape"].as_array().is_some_and(|shape| shape.len() == 1);
            spaces.observation_layout = (!is_flat).then(|| only.observation_layout.to_string());
            spaces.action_layout = only.layout.get("members").map(|_| only.layout.to_string());
        }
        spaces
    }
}
