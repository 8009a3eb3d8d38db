//! Exploration noise whose power falls as 1/f, so that it both jitters and pushes one way for a while.
//!
//! Eberhard et al. (2023) found that it suits more tasks than white or Ornstein–Uhlenbeck noise does. They draw a whole
//! episode's noise at once. We add up a few Ornstein–Uhlenbeck processes of equal variance, whose time scales are a
//! factor of four apart, so that the state is small and the episode's length need not be known.

use rollgrid_common::Stream;

/// Each process keeps this share of its value from one step to the next. Their time scales are 1, 4, 16 and 64 steps.
const PERSISTENCES: [f64; 4] = [0.0, 0.75, 0.9375, 0.984375];

/// The noise on one number has this many numbers of state, which are all zero before an episode's first step.
pub(super) const STATE_WIDTH: usize = PERSISTENCES.len();

/// Gives the next value, which by itself is a standard normal draw.
pub(super) fn next(state: &mut [f32], stream: &mut Stream) -> f32 {
    let is_first = state.iter().all(|&process| process == 0.0);
    for (process, persistence) in state.iter_mut().zip(PERSISTENCES) {
        let kept = if is_first { 0.0 } else { persistence };
        *process = (kept * f64::from(*process) + (1.0 - kept * kept).sqrt() * stream.normal()) as f32;
    }
    state.iter().sum::<f32>() / (STATE_WIDTH as f32).sqrt()
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use rollgrid_common::Purpose;

    use super::*;

    #[test]
    fn the_variance_is_one_from_the_first_step_and_the_power_falls_as_one_over_the_frequency() {
        const EPISODES: usize = 2000;
        const STEPS: usize = 256;
        let mut stream = Stream::new(0, Purpose::Action, 0, 0);
        let mut draw_episode = || {
            let mut state = [0.0; STATE_WIDTH];
            (0..STEPS).map(|_| f64::from(next(&mut state, &mut stream))).collect::<Vec<_>>()
        };
        let episodes: Vec<_> = (0..EPISODES).map(|_| draw_episode()).collect();
        let mean = |of: &dyn Fn(&[f64]) -> f64| episodes.iter().map(|noise| of(noise)).sum::<f64>() / EPISODES as f64;
        for step in [0, 1, STEPS - 1] {
            assert!((mean(&|noise| noise[step] * noise[step]) - 1.0).abs() < 0.1);
        }
        let power = |cycles: usize| {
            let angle = |step: usize| TAU * (cycles * step) as f64 / STEPS as f64;
            mean(&|noise| (0..STEPS).map(|step| noise[step] * angle(step).cos()).sum::<f64>().powi(2))
        };
        let exponent = (power(2) / power(32)).ln() / 16f64.ln();
        assert!((exponent - 1.0).abs() < 0.15, "{exponent}");
    }
}
