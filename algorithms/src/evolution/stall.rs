//! Notices when a search has stalled in a local optimum, so that it can start again from other weights.

use serde::{Deserialize, Serialize};

/// A gain counts as progress if it is at least this share of all that the search has gained.
const MIN_SHARE_OF_GAIN: f64 = 0.02;
/// A search may go without progress for its age divided by this, since an older one improves more slowly.
const AGE_DIVISOR: u64 = 3;
/// It may also do so for the trial's age divided by this, so that a task which starts slowly is not restarted for ever.
const TRIAL_AGE_DIVISOR: u64 = 10;

/// How the present search has done on the validation episodes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct StallWatch {
    generations: u64,
    generations_without_progress: u64,
    first_return: Option<f64>,
    /// This is the return at the latest progress.
    record: f64,
}

impl StallWatch {
    /// Counts a generation, with its elite's return if that was validated.
    pub fn add(&mut self, validation_return: Option<f64>) {
        self.generations += 1;
        self.generations_without_progress += 1;
        let Some(latest) = validation_return else { return };
        let is_progress =
            self.first_return.is_none_or(|first| latest - self.record > MIN_SHARE_OF_GAIN * (latest - first).abs());
        if is_progress {
            self.first_return.get_or_insert(latest);
            self.record = latest;
            self.excuse();
        }
    }

    /// Forgives the generations without progress so far.
    pub fn excuse(&mut self) {
        self.generations_without_progress = 0;
    }

    /// `all_generations` also counts those of the trial's earlier searches.
    pub fn has_stalled(&self, patience: u64, all_generations: u64) -> bool {
        let allowed = patience.max(self.generations / AGE_DIVISOR).max(all_generations / TRIAL_AGE_DIVISOR);
        self.generations_without_progress >= allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the first generation, from 1, at which a search with these returns has stalled.
    fn stalls_at(validation_return: impl Fn(f64) -> f64) -> Option<u32> {
        let mut watch = StallWatch::default();
        (1..1000).find(|&generation| {
            watch.add(Some(validation_return(generation.into())));
            watch.has_stalled(20, generation.into())
        })
    }

    #[test]
    fn a_plateau_is_a_stall_and_a_slow_climb_is_not() {
        assert_eq!(stalls_at(|generation| generation.min(10.0)), Some(30));
        assert_eq!(stalls_at(|generation| generation.min(10.0) + 1e-3 * generation), Some(30));
        assert_eq!(stalls_at(f64::ln), None);
    }
}
