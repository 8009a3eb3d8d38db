//! The link between running work and whoever watches it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::{BorrowedSlot, Error, Result, Slots};

/// Lets a watcher see that a job is alive, and stop it. It also lends the job the slots that are idle beside it.
#[derive(Debug, Default)]
pub struct Control {
    pulses: AtomicU64,
    aborted: AtomicBool,
    wrapping_up: AtomicBool,
    slots: Slots,
}

impl Control {
    /// Makes the control of a job that runs in one of `slots`. The default has no slots to lend.
    pub fn among(slots: Slots) -> Self {
        Self { slots, ..Self::default() }
    }

    /// Borrows up to `most` idle slots, each of which is worth one more thread. Their number must not affect any result.
    pub fn borrow_slots(&self, most: usize) -> Vec<BorrowedSlot> {
        self.slots.borrow(most)
    }

    /// Shows a sign of life, and fails once the job is no longer wanted. Every long loop calls this.
    #[inline]
    pub fn pulse(&self) -> Result<()> {
        // A pulse that is lost between two threads does no harm, so this needs no locked instruction.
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
