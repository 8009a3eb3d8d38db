//! The two phases of a gradient algorithm's iteration: collecting experience, and learning from it.

use rollgrid_common::Result;
use serde::{Deserialize, Serialize};

use crate::jobs::unexpected_output;

/// A job, or a job's output, of either phase.
#[derive(Serialize, Deserialize)]
pub(crate) enum Phase<C, L> {
    Collect(C),
    Learn(L),
}

impl<C, L> Phase<C, L> {
    /// Unwraps the outputs of a round of collection.
    pub fn collected(outputs: Vec<Self>) -> Result<Vec<C>> {
        let unwrap = |output| match output {
            Self::Collect(experience) => Ok(experience),
            Self::Learn(_) => Err(unexpected_output()),
        };
        outputs.into_iter().map(unwrap).collect()
    }

    /// Unwraps the outputs of a round of learning.
    pub fn learned(outputs: Vec<Self>) -> Result<Vec<L>> {
        let unwrap = |output| match output {
            Self::Learn(result) => Ok(result),
            Self::Collect(_) => Err(unexpected_output()),
        };
        outputs.into_iter().map(unwrap).collect()
    }
}
