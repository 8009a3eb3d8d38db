//! The discrete actions that one Q-network chooses from, and what each stands for in the environment.
//!
//! An action is one option of each of an agent's *factors*, which are its choices and its discretised numbers. The
//! action's index has a digit for each factor, the first the least significant.

use std::ops::Range;

use rollgrid_common::{ActionSpace, Spaces, Stream};
use rollgrid_nn::{Graph, Var};

use super::agents::AgentView;
use crate::choices::one_hot_scores;
use crate::outputs::takes_scores_as_numbers;

/// Several factors may combine into at most this many actions.
const MAX_ACTIONS: usize = 1024;

/// All of one agent's discrete actions.
pub(super) struct ActionSet {
    factors: Vec<Factor>,
}

/// One digit of an action's index.
struct Factor {
    options: usize,
    encoding: Encoding,
    /// These are the places that it fills in the environment's action.
    action: Range<usize>,
    /// These are the places of its options' mask in the observation.
    mask: Option<Range<usize>>,
}

/// How the environment takes an option.
#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    /// It takes the option's index, as its discrete action.
    Index,
    /// It takes a score for each option.
    Scores,
    /// It takes a number, whose options are evenly spaced from −1 to 1.
    Level,
}

impl Factor {
    fn level(place: usize, levels: usize) -> Self {
        Self { options: levels, encoding: Encoding::Level, action: place..place + 1, mask: None }
    }

    /// Gives the one number that stands for `option`, which for a choice is the option's index.
    fn value(&self, option: usize) -> f32 {
        match self.encoding {
            Encoding::Level => 2.0 * option as f32 / (self.options - 1) as f32 - 1.0,
            Encoding::Index | Encoding::Scores => option as f32,
        }
    }

    fn random_legal_option(&self, observation: &[f32], stream: &mut Stream) -> usize {
        let Some(mask) = &self.mask else { return stream.index(self.options) };
        let legal: Vec<_> = (0..self.options).filter(|option| observation[mask.start + option] != 0.0).collect();
        legal[stream.index(legal.len())]
    }
}

impl ActionSet {
    /// Gives the set of each agent, or says what the algorithm would need in order to have them.
    pub fn of_agents(spaces: &Spaces, agents: &[AgentView], levels: Option<usize>) -> Result<Vec<Self>, &'static str> {
        if let ActionSpace::Discrete(options) = spaces.action {
            let factor = Factor { options, encoding: Encoding::Index, action: 0..1, mask: None };
            return Ok(vec![Self { factors: vec![factor] }]);
        }
        if spaces.action.unbounded().contains(&true) {
            return Err("discrete actions, or numbers with two bounds for `algorithm.levels` to cut");
        }
        // The first release cut scores into levels too, and ran only if that kept within the limit.
        if let Some(levels) = levels.filter(|_| takes_scores_as_numbers(spaces) && !spaces.agents.is_empty()) {
            let sets: Vec<_> = agents.iter().map(|agent| Self::of_levels(agent, levels)).collect();
            if sets.iter().all(Self::is_within_limit) {
                return Ok(sets);
            }
        }
        agents.iter().map(|agent| Self::of_parts(spaces, agent, levels)).collect()
    }

    fn of_levels(agent: &AgentView, levels: usize) -> Self {
        Self { factors: agent.action.clone().map(|place| Factor::level(place, levels)).collect() }
    }

    fn of_parts(spaces: &Spaces, agent: &AgentView, levels: Option<usize>) -> Result<Self, &'static str> {
        let mut factors = Vec::new();
        for placed in spaces.placed_parts().filter(|placed| agent.action.contains(&placed.action.start)) {
            factors.push(match (placed.part.choices, levels) {
                (0, None) => return Err("discrete actions, or `algorithm.levels` to cut continuous ones"),
                (0, Some(levels)) => Factor::level(placed.action.start, levels),
                (options, _) => {
                    Factor { options, encoding: Encoding::Scores, action: placed.action, mask: placed.mask }
                }
            });
        }
        let set = Self { factors };
        if set.is_within_limit() {
            Ok(set)
        } else if set.factors.iter().any(|factor| factor.encoding == Encoding::Level) {
            Err("at most 1,024 actions to choose from, and `algorithm.levels` leads to more")
        } else {
            Err("choices that combine into at most 1,024 actions")
        }
    }

    /// A lone choice may be of any size, as a discrete action may.
    fn is_within_limit(&self) -> bool {
        self.factors.len() == 1 || self.count() <= MAX_ACTIONS
    }

    pub fn count(&self) -> usize {
        self.factors.iter().fold(1, |product, factor| product.saturating_mul(factor.options))
    }

    /// Gives each factor with the option that the action `index` takes of it.
    fn options(&self, mut index: usize) -> impl Iterator<Item = (&Factor, usize)> {
        self.factors.iter().map(move |factor| {
            let option = index % factor.options;
            index /= factor.options;
            (factor, option)
        })
    }

    fn is_masked(&self) -> bool {
        self.factors.iter().any(|factor| factor.mask.is_some())
    }

    /// Gives a 1 for each action whose options are all legal and a 0 for each other, if there is a mask.
    pub fn mask<'g>(&self, graph: &'g Graph, observation: Var<'g>) -> Option<Var<'g>> {
        if !self.is_masked() {
            return None;
        }
        let factor_masks = self.factors.iter().map(|factor| match &factor.mask {
            Some(places) => observation.slice(places.clone()),
            None => graph.constants(vec![1.0; factor.options]),
        });
        // This is the Kronecker product: all combinations of the earlier factors, once for each option of the next.
        factor_masks.reduce(|earlier, next| {
            let blocks: Vec<_> = (0..next.width()).map(|option| earlier * next.slice(option..option + 1)).collect();
            Var::join(&blocks)
        })
    }

    /// Says whether the mask in `observation` allows the action `index`.
    pub fn is_legal(&self, index: usize, observation: &[f32]) -> bool {
        self.options(index)
            .all(|(factor, option)| factor.mask.as_ref().is_none_or(|mask| observation[mask.start + option] != 0.0))
    }

    /// Draws the index of an action, uniformly from those that are legal.
    pub fn random_legal_action(&self, observation: &[f32], stream: &mut Stream) -> usize {
        if !self.is_masked() {
            return stream.index(self.count());
        }
        let add_digit =
            |index, factor: &Factor| index * factor.options + factor.random_legal_option(observation, stream);
        self.factors.iter().rev().fold(0, add_digit)
    }

    /// Fills the agent's places in `env_action` with what the action `index` stands for.
    pub fn write_env_action(&self, index: usize, env_action: &mut [f32]) {
        for (factor, option) in self.options(index) {
            let places = &mut env_action[factor.action.clone()];
            if factor.encoding == Encoding::Scores {
                places.fill(-1.0);
                places[option] = 1.0;
            } else {
                places[0] = factor.value(option);
            }
        }
    }

    /// Gives the index of the action that is nearest to `env_action`, which has the places of all agents.
    pub fn nearest<'g>(&self, graph: &'g Graph, env_action: Var<'g>) -> Var<'g> {
        let mut index = graph.constant(0.0);
        for factor in self.factors.iter().rev() {
            let part = env_action.slice(factor.action.clone());
            let option = match factor.encoding {
                Encoding::Index => part,
                Encoding::Scores => part.argmax(),
                Encoding::Level => {
                    let levels = graph.constants((0..factor.options).map(|option| factor.value(option)).collect());
                    (-(levels - part).square()).argmax()
                }
            };
            index = index * factor.options as f32 + option;
        }
        index
    }

    /// Gives the numbers that [`ActionSet::write_env_action`] writes, in a graph.
    pub fn env_action<'g>(&self, graph: &'g Graph, index: Var<'g>) -> Var<'g> {
        let values = match &self.factors[..] {
            [only] if only.encoding != Encoding::Level => index,
            factors => {
                let options = (0..self.count()).flat_map(|index| self.options(index));
                let table = options.map(|(factor, option)| factor.value(option)).collect();
                graph.constants(table).pick(index, factors.len())
            }
        };
        if self.factors.iter().all(|factor| factor.encoding != Encoding::Scores) {
            return values;
        }
        let mut parts = Vec::new();
        for (place, factor) in self.factors.iter().enumerate() {
            let value = values.gather(&[place]);
            let has_scores = factor.encoding == Encoding::Scores;
            parts.push(if has_scores { one_hot_scores(graph, value, factor.options) } else { value });
        }
        Var::join(&parts)
    }
}
