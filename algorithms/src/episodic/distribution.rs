//! The distribution of REINFORCE's actions, as a product of independent factors.
//!
//! Each choice is a categorical factor over its legal options. Numbers that follow each other are one Gaussian factor,
//! whose deviation is given and not learned. The *head* is the policy's output: logits for choices, means for numbers.

use std::ops::Range;

use rollgrid_common::{ActionSpace, Spaces, Stream};
use rollgrid_nn::{Distribution, Graph, Var};

use crate::choices::masked;
use crate::imitation::loss;
use crate::outputs::takes_scores_as_numbers;

/// The distribution of a whole action. A *draw* from it has the index of each choice's option, and each number.
pub(super) struct ActionDistribution {
    factors: Vec<Factor>,
    /// Whether the environment takes a draw as it is. Otherwise it takes an action that is laid out like the head.
    pub is_discrete: bool,
}

struct Factor {
    is_choice: bool,
    head: Range<usize>,
    draw: Range<usize>,
    /// These are the places of its options' mask in the observation.
    mask: Option<Range<usize>>,
}

impl Factor {
    /// Draws one of a choice's legal options.
    fn sample_option(&self, logits: &[f32], observation: &[f32], stream: &mut Stream) -> f32 {
        let mut drawn = [0.0];
        let Some(mask) = &self.mask else {
            Distribution::Categorical.sample(logits, stream, &mut drawn);
            return drawn[0];
        };
        let legal: Vec<_> = (0..logits.len()).filter(|option| observation[mask.start + option] != 0.0).collect();
        let legal_logits: Vec<_> = legal.iter().map(|&option| logits[option]).collect();
        Distribution::Categorical.sample(&legal_logits, stream, &mut drawn);
        legal[drawn[0] as usize] as f32
    }
}

/// What one draw depends on.
pub(super) struct Sampling<'a> {
    pub head: &'a [f32],
    pub observation: &'a [f32],
    /// This is the standard deviation of every number.
    pub std: f64,
    pub stream: &'a mut Stream,
}

impl ActionDistribution {
    pub fn new(spaces: &Spaces) -> Self {
        if let ActionSpace::Discrete(count) = spaces.action {
            let factor = Factor { is_choice: true, head: 0..count, draw: 0..1, mask: None };
            return Self { factors: vec![factor], is_discrete: true };
        }
        let has_choices = !takes_scores_as_numbers(spaces);
        let mut factors = Vec::<Factor>::new();
        let mut draw_end = 0;
        for placed in spaces.placed_parts() {
            let is_choice = has_choices && placed.part.choices > 0;
            let draw = draw_end..draw_end + if is_choice { 1 } else { placed.action.len() };
            draw_end = draw.end;
            match factors.last_mut() {
                Some(numbers) if !numbers.is_choice && !is_choice => {
                    numbers.head.end = placed.action.end;
                    numbers.draw.end = draw.end;
                }
                _ => factors.push(Factor { is_choice, head: placed.action, draw, mask: placed.mask }),
            }
        }
        Self { factors, is_discrete: false }
    }

    pub fn head_width(&self) -> usize {
        self.factors.last().map_or(0, |factor| factor.head.end)
    }

    pub fn draw_width(&self) -> usize {
        self.factors.last().map_or(0, |factor| factor.draw.end)
    }

    /// Writes a draw, and the environment's action that it stands for.
    pub fn sample(&self, sampling: Sampling<'_>, draw: &mut [f32], action: &mut [f32]) {
        let Sampling { head, observation, std, stream } = sampling;
        for factor in &self.factors {
            let head = &head[factor.head.clone()];
            let draw = &mut draw[factor.draw.clone()];
            if factor.is_choice {
                draw[0] = factor.sample_option(head, observation, stream);
            } else {
                for (value, mean) in draw.iter_mut().zip(head) {
                    *value = mean + (std * stream.normal()) as f32;
                }
            }
            if self.is_discrete {
                action.copy_from_slice(draw);
            } else if factor.is_choice {
                let scores = &mut action[factor.head.clone()];
                scores.fill(-1.0);
                scores[draw[0] as usize] = 1.0;
            } else {
                action[factor.head.clone()].copy_from_slice(draw);
            }
        }
    }

    /// Gives how far the policy with this `head` is from a demonstrated action.
    pub fn imitation_loss<'g>(&self, graph: &'g Graph, head: Var<'g>, action: Var<'g>) -> Var<'g> {
        let mut losses = Vec::new();
        for factor in &self.factors {
            let own_head = head.slice(factor.head.clone());
            let demonstrated = if self.is_discrete { action } else { action.slice(factor.head.clone()) };
            losses.push(if factor.is_choice {
                let mask = factor.mask.clone().map(|places| graph.fields(places));
                loss::cross_entropy(masked(own_head, mask), loss::option(demonstrated, !self.is_discrete))
            } else {
                loss::distance(own_head, demonstrated)
            });
        }
        Var::join(&losses).sum()
    }

    /// Gives ln π(a | s) and the entropy, each summed over the factors.
    ///
    /// A sample must start with its observation, and have its draw from the field `draw_start` on. The numbers' ln σ is
    /// the scalar with the index `log_std_scalar`.
    pub fn log_probability_and_entropy<'g>(
        &self,
        graph: &'g Graph,
        head: Var<'g>,
        draw_start: usize,
        log_std_scalar: usize,
    ) -> (Var<'g>, Var<'g>) {
        let mut log_probabilities = Vec::new();
        let mut entropies = Vec::new();
        for factor in &self.factors {
            let head = head.gather(&Vec::from_iter(factor.head.clone()));
            let (family, parameters) = if factor.is_choice {
                let mask = factor.mask.clone().map(|places| graph.fields(places));
                (Distribution::Categorical, masked(head, mask))
            } else {
                let log_stds = graph.constants(vec![0.0; head.width()]) + graph.scalar(log_std_scalar);
                (Distribution::Gaussian, head.concat(log_stds))
            };
            let draw = graph.fields(draw_start + factor.draw.start..draw_start + factor.draw.end);
            let (log_probability, entropy) = family.log_probability_and_entropy(parameters, draw);
            log_probabilities.push(log_probability);
            entropies.push(entropy);
        }
        (Var::join(&log_probabilities).sum(), Var::join(&entropies).sum())
    }
}
