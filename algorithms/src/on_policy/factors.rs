//! A policy's action distribution as a product of independent factors: one for each choice, and one for each run of
//! numbers. So an action's log-probability is the sum of its factors', and so is the entropy.

use std::ops::Range;

use rollgrid_common::{ActionSpace, Error, PlacedPart, Result, Spaces, Stream};
use rollgrid_nn::{Distribution, Graph, Layout, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::choices::{masked, one_hot_scores};
use crate::imitation::loss;

/// A [`Distribution`] as a spec names it.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DistributionName {
    Categorical,
    Gaussian,
    Beta,
}

/// How a policy makes the choices that an environment takes as scores.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Choices {
    Categorical,
    Scores,
}

/// Gives the distribution of the action's numbers, or the categorical one if it has none.
pub(super) fn choose_distribution(
    name: Option<DistributionName>,
    choices: Choices,
    spaces: &Spaces,
) -> Result<Distribution> {
    let is_discrete = matches!(spaces.action, ActionSpace::Discrete(_));
    let has_only_choices = is_discrete || spaces.placed_parts().all(|placed| placed.part.choices > 0);
    let draws_numbers = !has_only_choices || (!is_discrete && choices == Choices::Scores);
    let help = match name {
        None | Some(DistributionName::Categorical) if !draws_numbers => return Ok(Distribution::Categorical),
        None | Some(DistributionName::Gaussian) if draws_numbers => return Ok(Distribution::Gaussian),
        Some(DistributionName::Beta) if spaces.action.unbounded().contains(&true) => {
            "`beta` needs both bounds of every number: use `gaussian`, or give the action space finite bounds"
        }
        Some(DistributionName::Beta) if draws_numbers => return Ok(Distribution::Beta),
        _ if has_only_choices && draws_numbers => "set `choices = \"categorical\"` too",
        _ if draws_numbers && spaces.parts.iter().any(|part| part.choices > 0) => {
            "use `gaussian` or `beta`, which is for the numbers; `choices` says how the choices are made"
        }
        _ => "use `categorical` for discrete actions, and `gaussian` or `beta` for continuous ones",
    };
    Err(Error::setting("algorithm.distribution", format!("does not fit an environment with {spaces}")).help(help))
}

/// One choice, or some consecutive numbers, of an action.
#[derive(Clone)]
pub(super) struct Factor {
    pub distribution: Distribution,
    /// It fills these places of the environment's action.
    pub action: Range<usize>,
    /// These of the actor's outputs are its logits, its means, or its α and then its β.
    pub outputs: Vec<usize>,
    /// These are the places of its numbers among all the numbers that the actor draws. A choice has none.
    pub numbers: Range<usize>,
    /// What it draws lies here among all agents' draws. A choice draws one number, which is its option.
    pub draw: Range<usize>,
    /// Whether it is a choice that the environment takes as a score for each option.
    is_scored: bool,
    /// These places of the observation say which of its options are legal.
    mask: Option<Range<usize>>,
    /// This place of the observation says whether the agent that it belongs to acts.
    in_play: Option<usize>,
}

/// Cuts the places `action` into factors, and reserves room in `draws` for each.
///
/// The actor has an output for each of those places, in their order. With a Beta distribution, every β follows.
pub(super) fn factorise(
    spaces: &Spaces,
    action: Range<usize>,
    distribution: Distribution,
    choices: Choices,
    draws: &mut Layout,
) -> Vec<Factor> {
    if let ActionSpace::Discrete(count) = spaces.action {
        let outputs = (0..count).collect();
        let draw = draws.reserve(1);
        let choice =
            Factor { distribution, action, outputs, numbers: 0..0, draw, is_scored: false, mask: None, in_play: None };
        return vec![choice];
    }
    let is_choice = |placed: &PlacedPart| placed.part.choices > 0 && choices == Choices::Categorical;
    let in_play = |placed: &PlacedPart| {
        let owner = spaces.agents.iter().position(|agent| agent.action.contains(&placed.action.start))?;
        spaces.agent_flags(owner).map(|flags| flags.in_play)
    };
    let parts: Vec<PlacedPart> = spaces.placed_parts().filter(|placed| action.contains(&placed.action.start)).collect();
    let mut all_numbers = Layout::default();
    let mut factors = Vec::new();
    for run in parts.chunk_by(|a, b| !is_choice(a) && !is_choice(b) && in_play(a) == in_play(b)) {
        let first = &run[0];
        let places = first.action.start..run[run.len() - 1].action.end;
        let is_scored = is_choice(first);
        let numbers = all_numbers.reserve(if is_scored { 0 } else { places.len() });
        let mut outputs: Vec<usize> = places.clone().map(|place| place - action.start).collect();
        if distribution == Distribution::Beta {
            outputs.extend(numbers.clone().map(|number| action.len() + number));
        }
        factors.push(Factor {
            distribution: if is_scored { Distribution::Categorical } else { distribution },
            draw: draws.reserve(numbers.len().max(1)),
            action: places,
            outputs,
            numbers,
            is_scored,
            mask: first.mask.clone().filter(|_| is_scored),
            in_play: in_play(first),
        });
    }
    factors
}

impl Factor {
    /// Gives the number of its distribution's parameters.
    #[inline(always)]
    pub fn head_width(&self) -> usize {
        if self.numbers.is_empty() { self.outputs.len() } else { 2 * self.numbers.len() }
    }

    /// Gives its distribution's parameters, from the actor's output and the actor's log standard deviations.
    pub fn head<'g>(&self, graph: &'g Graph, output: Var<'g>, log_std: &Range<usize>) -> Var<'g> {
        let mut head = output.gather(&self.outputs);
        if self.distribution == Distribution::Gaussian {
            head = head.concat(graph.weights(log_std.start + self.numbers.start..log_std.start + self.numbers.end));
        }
        if let Some(in_play) = self.in_play {
            // An absent agent's head is constant, so its draws cancel in the probability ratio and train nothing.
            head = head * graph.fields(in_play..in_play + 1);
        }
        self.mask_head(graph, head)
    }

    /// Gives its part of the finished policy's action.
    pub fn decide<'g>(&self, graph: &'g Graph, output: Var<'g>) -> Var<'g> {
        let decision = self.distribution.decide(self.mask_head(graph, output.gather(&self.outputs)));
        if self.is_scored { one_hot_scores(graph, decision, self.action.len()) } else { decision }
    }

    /// Gives how far its part of the policy is from the demonstrated `action`.
    pub fn imitation_loss<'g>(&self, graph: &'g Graph, output: Var<'g>, action: Var<'g>) -> Var<'g> {
        let head = self.mask_head(graph, output.gather(&self.outputs));
        let demonstrated = action.slice(self.action.clone());
        if self.distribution == Distribution::Categorical {
            loss::cross_entropy(head, loss::option(demonstrated, self.is_scored))
        } else {
            loss::distance(self.distribution.decide(head), demonstrated)
        }
    }

    fn mask_head<'g>(&self, graph: &'g Graph, head: Var<'g>) -> Var<'g> {
        masked(head, self.mask.clone().map(|mask| graph.fields(mask)))
    }

    /// Draws from `head`, and fills its places in `draws` and, on the scale [-1, 1], in `action`.
    #[inline(always)]
    pub fn sample(
        &self,
        head: &[f32],
        observation: &[f32],
        stream: &mut Stream,
        draws: &mut [f32],
        action: &mut [f32],
    ) {
        let draw = &mut draws[self.draw.clone()];
        match &self.mask {
            Some(mask) => draw[0] = Distribution::sample_legal(head, &observation[mask.clone()], stream),
            None => self.distribution.sample(head, stream, draw),
        }
        let action = &mut action[self.action.clone()];
        if !self.is_scored {
            action.iter_mut().zip(draw).for_each(|(to, from)| *to = *from);
        } else if draw[0].is_nan() {
            // NaN is passed on, so that a broken network is noticed.
            action.fill(f32::NAN);
        } else {
            action.fill(-1.0);
            action[draw[0] as usize] = 1.0;
        }
    }
}
