//! Exclusive or: the smallest task that needs a hidden unit.

use rollgrid_common::spec::Files;
use rollgrid_common::{ActionSpace, Metrics, Result, Spaces};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Environment, Episode, Split, Step};

/// Answer the exclusive or of each of the four pairs of bits. Each answer earns 1 less its squared error.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Xor {}

#[derive(Serialize, Deserialize)]
pub struct State {
    pair: u8,
    correct: u8,
}

impl Environment for Xor {
    const ID: &'static str = "xor";
    type Settings = Self;
    type State = State;

    fn new(settings: Self, _: &Files) -> Result<Self> {
        Ok(settings)
    }

    fn spaces(&self) -> Spaces {
        Spaces::new(2, ActionSpace::Continuous(vec![(0.0, 1.0)]))
    }

    fn reset(&self, _: Episode) -> State {
        State { pair: 0, correct: 0 }
    }

    fn observe(&self, state: &State, observation: &mut [f32]) {
        observation.copy_from_slice(&[f32::from(state.pair & 1), f32::from(state.pair >> 1 & 1)]);
    }

    fn step(&self, state: &mut State, action: &[f32]) -> Step {
        let error = f64::from(action[0]) - f64::from(state.pair.count_ones() % 2);
        state.correct += u8::from(error.abs() < 0.5);
        state.pair += 1;
        Step { reward: 1.0 - error * error, terminated: state.pair == 4, truncated: false }
    }

    fn metrics(&self, state: &State) -> Metrics {
        Metrics::from([("correct".to_owned(), state.correct.into())])
    }

    fn held_out_episodes(&self, _: Split) -> usize {
        1
    }
}
