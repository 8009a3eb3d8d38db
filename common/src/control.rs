//! The link between running work and whoever watches it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::{Error, Result};

/// Lets a watcher see that a job is alive, and stop it.
#[derive(Debug, Default)]
pub struct Control {
    pulses: AtomicU64,
    aborted: AtomicBool,
    wrapping_up: AtomicBool,
}

impl Control {
    /// Shows a sign of life, and fails once the job is no longer wanted. Every long loop calls this.
    #[inline]
    pub fn pulse(&self) -> Result<()> {
        // Only the job's own thread writes, so this needs no locked instruction.
        self.pulses.store(self.pulses() + 1, Relaxed);
        if self.aborted.load(Relaxed) { Err(Error::failure("the job was aborted")) } else { Ok(()) }
    }

    /// How many signs of life there have been.
    pub fn pulses(&self) -> u64 {
        self.pulses.load(Relaxed)
    }

    /// Makes the job fail at its next pulse.
    pub fn abort(&self) {
        self.aborted.store(true, Relaxed);
    }

    /// Asks a segment to end with a checkpoint after its current iteration.
    pub fn wrap_up(&self) {
        self.wrapping_up.store(true, Relaxed);
    }

    /// Whether [`Control::wrap_up`] was called.
    pub fn is_wrapping_up(&self) -> bool {
        self.wrapping_up.load(Relaxed)
    }
}
