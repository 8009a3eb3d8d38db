//! What an environment accepts, and how a policy's output becomes that.

use serde::{Deserialize, Serialize};

use crate::random::Stream;

/// A bound of this size or more stands for no bound.
const OPEN_BOUND: f32 = 1e18;

/// The actions that an environment accepts. An action is always a slice of `f32`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ActionSpace {
    /// One whole number in `0..n`.
    Discrete(usize),
    /// One number within each pair of bounds, low then high. `f32::MIN` and `f32::MAX` stand for no bound.
    Continuous(Vec<(f32, f32)>),
}

impl ActionSpace {
    /// How many numbers make up an action.
    pub fn width(&self) -> usize {
        match self {
            Self::Discrete(_) => 1,
            Self::Continuous(bounds) => bounds.len(),
        }
    }

    /// Says for each number of a continuous action whether it lacks a bound. Such a number must not be squashed.
    #[doc(hidden)]
    pub fn unbounded(&self) -> Vec<bool> {
        let Self::Continuous(bounds) = self else { return Vec::new() };
        bounds.iter().map(|&(low, high)| low <= -OPEN_BOUND || high >= OPEN_BOUND).collect()
    }

    /// Fills `actions` with random ones.
    #[doc(hidden)]
    pub fn draw(&self, stream: &mut Stream, actions: &mut [f32]) {
        actions.fill_with(|| match *self {
            Self::Discrete(count) => stream.index(count) as f32,
            Self::Continuous(_) => stream.uniform(-1.0, 1.0) as f32,
        });
        self.scale(actions);
    }

    /// Maps continuous actions from a policy's scale to the environment's, and clips them to their bounds.
    /// `actions` holds one or more. A discrete action stays as it is.
    #[doc(hidden)]
    #[inline]
    pub fn scale(&self, actions: &mut [f32]) {
        let Self::Continuous(bounds) = self else { return };
        let scale = |value: &mut f32, (low, high): (f32, f32)| {
            let ActionScale { centre, half_width } = ActionScale::of(low, high);
            *value = (centre + half_width * *value).clamp(low, high);
        };
        match bounds[..] {
            // This case vectorises.
            [only] => actions.iter_mut().for_each(|value| scale(value, only)),
            _ => actions.iter_mut().zip(bounds.iter().cycle()).for_each(|(value, &bounds)| scale(value, bounds)),
        }
    }

    /// Maps one continuous action from the environment's scale to a policy's, after clipping it to its bounds.
    #[doc(hidden)]
    pub fn unscale(&self, action: &mut [f32]) {
        let Self::Continuous(bounds) = self else { return };
        for (value, &(low, high)) in action.iter_mut().zip(bounds) {
            let ActionScale { centre, half_width } = ActionScale::of(low, high);
            *value = if half_width > 0.0 { (value.clamp(low, high) - centre) / half_width } else { 0.0 };
        }
    }
}

/// The part of an action's range that a policy's [-1, 1] stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ActionScale {
    pub centre: f32,
    pub half_width: f32,
}

impl ActionScale {
    /// Two bounds are -1 and 1. A lone bound is one of those, and its size, if more than 1, is the unit.
    #[inline]
    pub fn of(low: f32, high: f32) -> Self {
        match (low > -OPEN_BOUND, high < OPEN_BOUND) {
            (true, true) => Self { centre: 0.5 * (high + low), half_width: 0.5 * (high - low) },
            (true, false) => Self { centre: low + low.abs().max(1.0), half_width: low.abs().max(1.0) },
            (false, true) => Self { centre: high - high.abs().max(1.0), half_width: high.abs().max(1.0) },
            (false, false) => Self { centre: 0.0, half_width: 1.0 },
        }
    }
}

/// One number of an action as the environment takes it.
///
/// A discrete action has a digit for each part, the first the most significant. A continuous one has a score for each
/// option of a choice, and the first of the highest legal ones is taken.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ActionPart {
    /// How many options it has. It is 0 for a number that is no choice.
    pub choices: usize,
    /// What the first option is called.
    pub start: i32,
    #[serde(default)]
    pub rounding: Rounding,
}

/// How a number is made to fit the type that the environment takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rounding {
    #[default]
    None,
    /// To the nearest whole number, and of two to the even one.
    Whole,
    /// To the nearest number of half precision.
    Half,
}

impl Rounding {
    pub fn apply(self, value: f32) -> f32 {
        match self {
            Self::None => value,
            Self::Whole => value.round_ties_even(),
            Self::Half => {
                // Half precision has ten bits after the leading one, and no step finer than 2⁻²⁴.
                let step = libm::ldexpf(1.0, libm::ilogbf(value).max(-14) - 10);
                (value / step).round_ties_even() * step
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_action_without_a_bound_is_clipped_only_where_it_has_one() {
        let space = ActionSpace::Continuous(vec![(f32::MIN, f32::MAX), (0.0, f32::MAX), (f32::MIN, 10.0), (0.0, 4.0)]);
        let mut actions = [7.0, 7.0, 7.0, 7.0, -7.0, -7.0, -7.0, -7.0];
        space.scale(&mut actions);
        assert_eq!(actions, [7.0, 8.0, 10.0, 4.0, -7.0, 0.0, -70.0, 0.0]);
        assert_eq!(space.unbounded(), [true, true, true, false]);
        space.unscale(&mut actions[..4]);
        assert_eq!(actions[..4], [7.0, 7.0, 1.0, 1.0]);
    }

    #[test]
    fn half_precision_is_rounded_as_numpy_rounds_it() {
        let rounded = [0.0, 0.3, -2049.0, 2051.0, 1e-7].map(|value| f64::from(Rounding::Half.apply(value)));
        assert_eq!(rounded, [0.0, 0.300_048_828_125, -2048.0, 2052.0, 1.192_092_895_507_812_5e-7]);
    }
}
