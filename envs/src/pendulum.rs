//! The swing-up pendulum, with the constants of Gymnasium's `Pendulum-v1`.

use std::f64::consts::{PI, TAU};

use rollgrid_common::spec::Files;
use rollgrid_common::{ActionSpace, Result, Spaces};
use rollgrid_series::Table;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Environment, Episode, Step};

const MAX_TORQUE: f32 = 2.0;
const MAX_SPIN: f64 = 8.0;
const SECONDS: f64 = 0.05;

/// Swing a pendulum up and hold it there, with a motor too weak to lift it directly.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Pendulum {
    /// The time limit of an episode.
    #[schemars(range(min = 1, max = 1_000_000))]
    max_steps: u32,
    /// In m/s².
    #[schemars(range(min = 0, max = 1000))]
    gravity: f64,
}

impl Default for Pendulum {
    fn default() -> Self {
        Self { max_steps: 200, gravity: 10.0 }
    }
}

#[derive(Serialize, Deserialize)]
pub struct State {
    /// From upright, within ±π.
    angle: f64,
    /// The angle's sine and cosine, which both the observation and the next step need.
    direction: (f64, f64),
    spin: f64,
    steps: u32,
}

/// Within ±π, to 10⁻¹⁰ and without branches: the Taylor series of the half angle, then doubled. `libm`'s general
/// routine would take longer than all the rest of a step.
#[inline]
fn sin_cos(angle: f64) -> (f64, f64) {
    const TERMS: [[f64; 2]; 9] = {
        let (mut terms, mut k) = ([[1.0; 2]; 9], 1);
        while k < 9 {
            let n = 2.0 * k as f64;
            terms[k] = [-terms[k - 1][0] / (n * (n + 1.0)), -terms[k - 1][1] / ((n - 1.0) * n)];
            k += 1;
        }
        terms
    };
    let (half, square) = (0.5 * angle, 0.25 * angle * angle);
    // Estrin's scheme, since Horner's would wait for each term in turn.
    let (fourth, join) =
        (square * square, |low: [f64; 2], x: f64, high: [f64; 2]| [0, 1].map(|k| low[k] + x * high[k]));
    let four = |k: usize| join(join(TERMS[k], square, TERMS[k + 1]), fourth, join(TERMS[k + 2], square, TERMS[k + 3]));
    let [sin, cos] = join(four(0), fourth * fourth, join(four(4), fourth * fourth, TERMS[8]));
    let sin = sin * half;
    (2.0 * sin * cos, (cos - sin) * (cos + sin))
}

impl State {
    #[inline]
    fn new(angle: f64, spin: f64, steps: u32) -> Self {
        let angle = if angle.abs() > PI { angle - TAU * libm::round(angle / TAU) } else { angle };
        Self { angle, direction: sin_cos(angle), spin, steps }
    }
}

impl Environment for Pendulum {
    const ID: &'static str = "pendulum";
    type Settings = Self;
    type State = State;

    fn new(settings: Self, _: &Files) -> Result<Self> {
        Ok(settings)
    }

    fn spaces(&self) -> Spaces {
        Spaces::new(3, ActionSpace::Continuous(vec![(-MAX_TORQUE, MAX_TORQUE)]))
    }

    fn reset(&self, mut episode: Episode) -> State {
        State::new(episode.random.uniform(-PI, PI), episode.random.uniform(-1.0, 1.0), 0)
    }

    #[inline]
    fn observe(&self, state: &State, observation: &mut [f32]) {
        observation.copy_from_slice(&[state.direction.1 as f32, state.direction.0 as f32, state.spin as f32]);
    }

    #[inline]
    fn step(&self, state: &mut State, action: &[f32]) -> Step {
        let torque = f64::from(action[0]);
        let cost = state.angle * state.angle + 0.1 * state.spin * state.spin + 0.001 * torque * torque;
        let spin = state.spin + (1.5 * self.gravity * state.direction.0 + 3.0 * torque) * SECONDS;
        let spin = spin.clamp(-MAX_SPIN, MAX_SPIN);
        *state = State::new(state.angle + spin * SECONDS, spin, state.steps + 1);
        Step { reward: -cost, terminated: false, truncated: state.steps >= self.max_steps }
    }

    fn read_episodes(&self, file: &[u8]) -> Result<Vec<State>> {
        let starts = Table::parse(file)?.number_rows(["angle", "angular_velocity"])?;
        Ok(starts.into_iter().map(|[angle, spin]| State::new(angle, spin, 0)).collect())
    }
}
