//! What an environment shows and what it accepts.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The actions that an environment accepts. An action is always a slice of `f32`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ActionSpace {
    /// One whole number in `0..n`.
    Discrete(usize),
    /// One number within each pair of finite bounds, low then high.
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

    /// Fills `actions` with random ones.
    #[doc(hidden)]
    pub fn draw(&self, stream: &mut crate::Stream, actions: &mut [f32]) {
        actions.fill_with(|| match *self {
            Self::Discrete(count) => stream.index(count) as f32,
            Self::Continuous(_) => stream.uniform(-1.0, 1.0) as f32,
        });
        self.scale(actions);
    }

    /// Maps a continuous action from [-1, 1] onto the bounds, clipping it; or many, one after another. A discrete action stays as it is.
    #[doc(hidden)]
    #[inline]
    pub fn scale(&self, action: &mut [f32]) {
        if let Self::Continuous(bounds) = self {
            for (value, &(low, high)) in action.iter_mut().zip(bounds.iter().cycle()) {
                *value = (0.5 * (high + low) + 0.5 * (high - low) * *value).clamp(low, high);
            }
        }
    }
}

/// The shapes of an environment's observations and actions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spaces {
    /// How many numbers make up an observation.
    pub observation: usize,
    /// The actions.
    pub action: ActionSpace,
}

impl Spaces {
    /// Observations of `observation` numbers, and the given actions.
    pub fn new(observation: usize, action: ActionSpace) -> Self {
        Self { observation, action }
    }
}

impl fmt::Display for Spaces {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "observations of size {}, ", self.observation)?;
        match &self.action {
            ActionSpace::Discrete(count) => write!(f, "{count} discrete actions"),
            ActionSpace::Continuous(bounds) => write!(f, "continuous actions of size {}", bounds.len()),
        }
    }
}
