//! A tiny environment with a picture, for the tests of libtorch, which cannot run Python.

use rollgrid_common::spec::Files;
use rollgrid_common::{ActionSpace, Picture, Result, Spaces, Stream};
use rollgrid_envs::{Environment, Episode, Step};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const PICTURE: Picture =
    Picture { start: 1, frames: 1, channels: 2, height: 6, width: 7, is_channels_last: true, unit: 255.0 };

/// Says where a bright spot is. The observation is the step's number and a picture.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Spot {}

#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    random: Stream,
    place: usize,
    steps: u32,
}

impl Environment for Spot {
    const ID: &'static str = "spot";
    type Settings = Self;
    type State = State;

    fn new(settings: Self, _: &Files) -> Result<Self> {
        Ok(settings)
    }

    fn spaces(&self) -> Spaces {
        Spaces::new(PICTURE.places().end, ActionSpace::Continuous(vec![(0.0, 84.0)])).with_pictures(vec![PICTURE])
    }

    fn reset(&self, episode: Episode) -> State {
        State { random: episode.random, place: 0, steps: 0 }
    }

    fn observe(&self, state: &State, observation: &mut [f32]) {
        observation.fill(0.0);
        observation[0] = state.steps as f32;
        observation[PICTURE.start + state.place] = 255.0;
    }

    fn step(&self, state: &mut State, action: &[f32]) -> Step {
        let reward = -f64::from(action[0] - state.place as f32).abs();
        state.place = state.random.index(PICTURE.places().len());
        state.steps += 1;
        Step { reward, terminated: false, truncated: state.steps == 11 }
    }
}
