//! Cuts a search's first episodes short, on tasks in which a poor policy ends an episode early.
//!
//! Where each step alive is rewarded, the easiest good policy only stays alive, and any change to it risks the whole of
//! a long episode. In a short episode there is little to lose, so moving pays from the start. Short episodes also take
//! fewer steps. The validation and evaluation episodes are never cut.

use serde::{Deserialize, Serialize};

/// The first horizon is this many times the length of a random episode.
const FIRST_MULTIPLE: f64 = 4.0;

/// The number of steps after which training episodes are cut.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Horizon {
    first: f64,
    present: f64,
}

impl Horizon {
    /// `random_length` is the mean length of an episode of random actions.
    pub fn new(random_length: f64) -> Self {
        let first = FIRST_MULTIPLE * random_length;
        Self { first, present: first }
    }

    pub fn steps(self) -> u64 {
        self.present as u64
    }

    /// Follows a generation in which it cut an episode. If all candidates were equal, it was too short to tell them apart.
    pub fn grow(&mut self, growth: f64, fitness: &[f64]) {
        let is_flat = fitness.iter().all(|&other| other == fitness[0]);
        self.present *= if is_flat { 2.0 } else { 1.0 + growth };
    }

    pub fn reset(&mut self) {
        self.present = self.first;
    }
}
