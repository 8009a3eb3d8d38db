//! The interface of a learner that stays on its device from one update to the next.

use std::ops::Range;

use rollgrid_common::{Control, Result};

use crate::adam::Adam;
use crate::backend::SampleTable;
use crate::update::{UpdateLog, UpdateOp};

/// A device that holds weights, optimisers and rows to learn from. All but `load` needs a `load` before it.
pub trait DeviceLearner {
    /// Replaces the weights and the optimisers, and forgets all stored rows.
    fn load(&mut self, weights: &[f32], optimisers: &[Adam]);

    /// Stores more rows of `width` numbers. Only the latest `capacity` are kept.
    fn store_rows(&mut self, rows: &[f32], width: usize, capacity: usize);

    /// Applies all of `ops` in order. Only the log comes back.
    fn update(&mut self, samples: DeviceSamples<'_>, ops: &[UpdateOp], control: &Control) -> Result<UpdateLog>;

    fn weights(&self, range: Range<usize>) -> Vec<f32>;

    fn optimisers(&self) -> Vec<Adam>;
}

/// The samples of an update on a device.
pub enum DeviceSamples<'a> {
    /// They come with the update.
    Given(SampleTable<'a>),
    /// Each is a stored row, scaled, and followed by some fields of its own.
    Stored {
        /// These count from the oldest row that is kept.
        row_indices: &'a [usize],
        /// Each field of a stored row has one.
        scales: &'a [FieldScale],
        /// These hold the further fields of one sample after another.
        further_fields: &'a [f32],
    },
}

/// Maps a field to `(field − mean) × factor`, within `±limit`.
#[derive(Clone, Copy)]
pub struct FieldScale {
    pub mean: f32,
    pub factor: f32,
    pub limit: f32,
}

impl FieldScale {
    pub const IDENTITY: Self = Self { mean: 0.0, factor: 1.0, limit: f32::INFINITY };
}
