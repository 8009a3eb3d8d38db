//! The cart and pole of Barto, Sutton and Anderson (1983), with the constants of Gymnasium's `CartPole-v1`.

use rollgrid_common::spec::Files;
use rollgrid_common::{ActionSpace, Result, Spaces};
use rollgrid_series::Table;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Environment, Episode, Step};

const GRAVITY: f64 = 9.8;
const POLE_MASS: f64 = 0.1;
const TOTAL_MASS: f64 = 1.1;
const HALF_LENGTH: f64 = 0.5;
const FORCE: f64 = 10.0;
const SECONDS: f64 = 0.02;
const MAX_POSITION: f64 = 2.4;
const MAX_ANGLE: f64 = 12.0f64.to_radians();

/// Push a cart left or right to keep its pole upright, for a reward of 1 a step.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct CartPole {
    /// The time limit of an episode.
    #[schemars(range(min = 1, max = 1_000_000))]
    max_steps: u32,
}

impl Default for CartPole {
    fn default() -> Self {
        Self { max_steps: 500 }
    }
}

#[derive(Serialize, Deserialize)]
pub struct State {
    /// Position, velocity, angle and angular velocity.
    motion: [f64; 4],
    steps: u32,
}

impl Environment for CartPole {
    const ID: &'static str = "cartpole";
    type Settings = Self;
    type State = State;

    fn new(settings: Self, _: &Files) -> Result<Self> {
        Ok(settings)
    }

    fn spaces(&self) -> Spaces {
        Spaces::new(4, ActionSpace::Discrete(2))
    }

    fn reset(&self, mut episode: Episode) -> State {
        State { motion: [(); 4].map(|()| episode.random.uniform(-0.05, 0.05)), steps: 0 }
    }

    fn observe(&self, state: &State, observation: &mut [f32]) {
        observation.copy_from_slice(&state.motion.map(|value| value as f32));
    }

    fn step(&self, state: &mut State, action: &[f32]) -> Step {
        let [position, velocity, angle, spin] = state.motion;
        let (sin, cos) = libm::sincos(angle);
        let force = if action[0] == 1.0 { FORCE } else { -FORCE };
        let push = (force + POLE_MASS * HALF_LENGTH * spin * spin * sin) / TOTAL_MASS;
        let twist = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4.0 / 3.0 - POLE_MASS * cos * cos / TOTAL_MASS));
        let acceleration = push - POLE_MASS * HALF_LENGTH * twist * cos / TOTAL_MASS;
        let (position, angle) = (position + SECONDS * velocity, angle + SECONDS * spin);
        state.motion = [position, velocity + SECONDS * acceleration, angle, spin + SECONDS * twist];
        state.steps += 1;
        let terminated = position.abs() > MAX_POSITION || angle.abs() > MAX_ANGLE;
        Step { reward: 1.0, terminated, truncated: state.steps >= self.max_steps }
    }

    fn read_episodes(&self, file: &[u8]) -> Result<Vec<State>> {
        let starts = Table::parse(file)?.number_rows(["position", "velocity", "angle", "angular_velocity"])?;
        Ok(starts.into_iter().map(|motion| State { motion, steps: 0 }).collect())
    }
}
