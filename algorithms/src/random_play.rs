//! Finds out whether a policy's return is any better than that of random actions.

use rollgrid_common::{Control, Purpose, Result, Stream};
use rollgrid_envs::{Env, EnvSnapshot, Step};

use crate::evaluation::play_until;

/// Fewer episodes than this say too little about their own spread.
const MIN_EPISODES: usize = 5;
/// Play ends at either of these, once it has the fewest episodes.
const ENOUGH_EPISODES: usize = 2000;
const ENOUGH_STEPS: u64 = 20_000;
/// It also ends at the training's steps divided by this, so that a short run gets a short check.
const TRAINING_STEPS_DIVISOR: u64 = 5;
/// A policy is better than random if it is this many standard errors above the mean of random play.
const MARGIN: f64 = 2.0;
/// A policy that is this many standard errors above it needs no more episodes to show that.
const CLEAR_MARGIN: f64 = 8.0;

/// The returns of episodes of uniformly random legal actions.
pub struct RandomPlay {
    returns: Vec<f64>,
}

impl RandomPlay {
    /// Plays from `starts` in turn, for as long as it takes to judge `policy_return`, or until `is_out_of_time`.
    /// It gives nothing if that leaves too few episodes.
    pub fn against(
        policy_return: f64,
        training_steps: u64,
        env: &dyn Env,
        starts: &[EnvSnapshot],
        is_out_of_time: &dyn Fn() -> bool,
    ) -> Result<Option<Self>> {
        let spaces = env.spaces();
        let mut stream = Stream::new(0, Purpose::Calibration, 0, 0);
        let mut play = Self { returns: Vec::new() };
        let enough_steps = ENOUGH_STEPS.min(training_steps / TRAINING_STEPS_DIVISOR);
        let mut steps = 0;
        for start in starts.iter().cycle().take(ENOUGH_EPISODES) {
            let mut envs = env.restore(std::slice::from_ref(start))?;
            let act = |_: &mut [f32], action: &mut [f32], _: &[Step]| spaces.action.draw(&mut stream, action);
            let was_cut = play_until(&|_| is_out_of_time(), act, &spaces, &mut *envs, 1, &Control::default())?;
            if was_cut {
                break;
            }
            steps += envs.episode_length(0);
            play.returns.extend(envs.metrics(0).get("return"));
            let is_clear = play.is_exceeded(policy_return, CLEAR_MARGIN);
            if play.returns.len() >= MIN_EPISODES && (is_clear || steps >= enough_steps) {
                break;
            }
        }
        Ok(Some(play).filter(|play| play.returns.len() >= MIN_EPISODES))
    }

    pub fn mean(&self) -> f64 {
        self.returns.iter().sum::<f64>() / self.returns.len() as f64
    }

    /// Says whether every episode had the same return, as where random actions never find a sparse reward.
    pub fn is_flat(&self) -> bool {
        self.returns.iter().all(|&other| other == self.returns[0])
    }

    /// Says whether `mean_return` is better than random play by more than chance would explain.
    pub fn is_beaten_by(&self, mean_return: f64) -> bool {
        self.is_exceeded(mean_return, MARGIN)
    }

    fn is_exceeded(&self, mean_return: f64, standard_errors: f64) -> bool {
        let count = self.returns.len() as f64;
        let mean = self.mean();
        let variance = self.returns.iter().map(|value| (value - mean) * (value - mean)).sum::<f64>() / (count - 1.0);
        // Means of equal returns may differ by rounding.
        let rounding = 1e-9 * mean.abs();
        mean_return > mean + standard_errors * (variance / count).sqrt() + rounding
    }
}
