//! The swing-up pendulum, with the constants of Gymnasium's `Pendulum-v1`.

use std::f64::consts::{PI, TAU};

use rollgrid_common::spec::Files;
use rollgrid_common::{ActionSpace, Result, Spaces};
use rollgrid_nn::Kernels;
use rollgrid_series::Table;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Environment, Episode, Step};

const MAX_TORQUE: f32 = 2.0;
const MAX_ANGULAR_VELOCITY: f64 = 8.0;
const STEP_SECONDS: f64 = 0.05;
/// This many pendulums are stepped in one loop over vectors.
const GROUP: usize = 16;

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

/// The motion of the pendulum.
#[derive(Serialize, Deserialize)]
pub struct State {
    /// This is measured from upright, and lies within ±π.
    angle: f64,
    /// Both the observation and the next step need these, so they are computed once.
    direction: SinCos,
    angular_velocity: f64,
    steps: u32,
}

impl State {
    fn new(angle: f64, angular_velocity: f64) -> Self {
        let angle = if angle.abs() > PI { angle - TAU * libm::round(angle / TAU) } else { angle };
        Self { angle, direction: SinCos::of(angle), angular_velocity, steps: 0 }
    }
}

/// The sine and the cosine of an angle, or a pair of like terms of their series.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct SinCos {
    sin: f64,
    cos: f64,
}

/// These are the Taylor coefficients of sin(x)/x and of cos(x), by powers of x².
const TAYLOR: [SinCos; 9] = {
    let mut terms = [SinCos { sin: 1.0, cos: 1.0 }; 9];
    let mut k = 1;
    while k < terms.len() {
        let n = 2.0 * k as f64;
        terms[k] = SinCos { sin: -terms[k - 1].sin / (n * (n + 1.0)), cos: -terms[k - 1].cos / ((n - 1.0) * n) };
        k += 1;
    }
    terms
};

impl SinCos {
    /// Computes both to 10⁻¹⁰ and without branches, for an angle within ±π. It sums the Taylor series of half the
    /// angle, and then doubles that. `libm`'s general routine would take longer than all the rest of a step.
    #[inline(always)]
    fn of(angle: f64) -> Self {
        let x = 0.5 * angle;
        let x2 = 0.25 * angle * angle;
        let x4 = x2 * x2;
        let x8 = x4 * x4;
        // This is Estrin's scheme, since Horner's would wait for each term in turn.
        let two_terms = |k: usize| TAYLOR[k].add_scaled(x2, TAYLOR[k + 1]);
        let four_terms = |k: usize| two_terms(k).add_scaled(x4, two_terms(k + 2));
        let series = four_terms(0).add_scaled(x8, four_terms(4).add_scaled(x8, TAYLOR[8]));
        let sin = series.sin * x;
        let cos = series.cos;
        Self { sin: 2.0 * sin * cos, cos: (cos - sin) * (cos + sin) }
    }

    #[inline(always)]
    fn add_scaled(self, factor: f64, other: Self) -> Self {
        Self { sin: self.sin + factor * other.sin, cos: self.cos + factor * other.cos }
    }
}

/// What one step leads to.
struct Transition {
    angle: f64,
    direction: SinCos,
    angular_velocity: f64,
    reward: f64,
}

impl Pendulum {
    /// Takes one semi-implicit Euler step. It has no branches, so that a loop over it vectorises.
    #[inline(always)]
    fn advance(&self, angle: f64, sin: f64, angular_velocity: f64, torque: f32) -> Transition {
        let torque = f64::from(torque);
        let cost = angle * angle + 0.1 * angular_velocity * angular_velocity + 0.001 * torque * torque;
        let angular_acceleration = 1.5 * self.gravity * sin + 3.0 * torque;
        let angular_velocity = angular_velocity + angular_acceleration * STEP_SECONDS;
        let angular_velocity = angular_velocity.clamp(-MAX_ANGULAR_VELOCITY, MAX_ANGULAR_VELOCITY);
        let angle = angle + angular_velocity * STEP_SECONDS;
        // One step turns it by much less than a full circle.
        let angle = if angle.abs() > PI { angle - TAU.copysign(angle) } else { angle };
        Transition { angle, direction: SinCos::of(angle), angular_velocity, reward: -cost }
    }

    #[inline(always)]
    fn apply(&self, transition: Transition, state: &mut State) -> Step {
        let Transition { angle, direction, angular_velocity, reward } = transition;
        *state = State { angle, direction, angular_velocity, steps: state.steps + 1 };
        Step { reward, terminated: false, truncated: state.steps >= self.max_steps }
    }

    /// Steps up to [`GROUP`] pendulums. Each quantity gets an array of its own, which is the layout that vectorises.
    #[inline(always)]
    fn step_group(&self, states: &mut [impl AsMut<State>], actions: &[f32], steps: &mut [Step]) {
        let [mut angles, mut sines, mut cosines, mut velocities, mut rewards] = [[0.0; GROUP]; 5];
        let mut torques = [0.0; GROUP];
        for (k, (state, &torque)) in (0..GROUP).zip(states.iter_mut().zip(actions)) {
            let state = state.as_mut();
            angles[k] = state.angle;
            sines[k] = state.direction.sin;
            velocities[k] = state.angular_velocity;
            torques[k] = torque;
        }
        for k in 0..GROUP {
            let next = self.advance(angles[k], sines[k], velocities[k], torques[k]);
            angles[k] = next.angle;
            sines[k] = next.direction.sin;
            cosines[k] = next.direction.cos;
            velocities[k] = next.angular_velocity;
            rewards[k] = next.reward;
        }
        for (k, (state, step)) in (0..GROUP).zip(states.iter_mut().zip(steps)) {
            let direction = SinCos { sin: sines[k], cos: cosines[k] };
            let next = Transition { angle: angles[k], direction, angular_velocity: velocities[k], reward: rewards[k] };
            *step = self.apply(next, state.as_mut());
        }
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
        let angle = episode.random.uniform(-PI, PI);
        let angular_velocity = episode.random.uniform(-1.0, 1.0);
        State::new(angle, angular_velocity)
    }

    #[inline]
    fn observe(&self, state: &State, observation: &mut [f32]) {
        let SinCos { sin, cos } = state.direction;
        observation.copy_from_slice(&[cos as f32, sin as f32, state.angular_velocity as f32]);
    }

    #[inline]
    fn step(&self, state: &mut State, action: &[f32]) -> Step {
        self.apply(self.advance(state.angle, state.direction.sin, state.angular_velocity, action[0]), state)
    }

    fn step_together(
        &self,
        states: &mut [impl AsMut<State>],
        actions: &[f32],
        steps: &mut [Step],
        kernels: Kernels,
    ) -> bool {
        let groups = states.chunks_mut(GROUP).zip(actions.chunks(GROUP)).zip(steps.chunks_mut(GROUP));
        for ((states, torques), steps) in groups {
            kernels.vectorise(
                #[inline(always)]
                || self.step_group(states, torques, steps),
            );
        }
        true
    }

    fn read_episodes(&self, file: &[u8]) -> Result<Vec<State>> {
        let rows = Table::parse(file)?.number_rows(["angle", "angular_velocity"])?;
        Ok(rows.into_iter().map(|[angle, angular_velocity]| State::new(angle, angular_velocity)).collect())
    }
}
