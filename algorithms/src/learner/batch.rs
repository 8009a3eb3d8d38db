//! The samples that a learner learns from in one iteration.

use std::ops::Range;

use rollgrid_common::{Control, Result, Shared, Stream};
use rollgrid_nn::{DeviceLearner, DeviceSamples, Kernels, SampleTable, UpdateLog, UpdateOp};
use serde::{Deserialize, Serialize};

use crate::algorithm::Data;
use crate::jobs::equal_part;

/// A sequence of samples, in a form that is cheap to send. A minibatch is a range of positions in the sequence.
pub(crate) trait Batch: Clone + Data {
    /// The form in which it goes to a learner that stays on its device.
    type Delivery: Clone + Data;

    /// Gives a batch of only the samples at these positions.
    fn slice(&self, positions: Range<usize>) -> Self;

    /// Lays the samples out for a back end, in `buffers` if they are not laid out already.
    fn table<'a>(&'a self, kernels: Kernels, buffers: &'a mut TableBuffers) -> SampleTable<'a>;

    /// Gives all that a device needs that has had no batch before.
    fn everything(&self) -> Self::Delivery;

    /// Gives what a device needs that has had the trial's previous batch.
    fn news(&self) -> Self::Delivery;

    /// Says roughly how many numbers [`Batch::news`] has.
    fn new_numbers(&self) -> usize;

    /// Applies `ops` on a device, to the samples of `delivery`.
    fn update_on(
        device: &mut dyn DeviceLearner,
        delivery: &Self::Delivery,
        ops: &[UpdateOp],
        control: &Control,
    ) -> Result<UpdateLog>;
}

/// Working memory for [`Batch::table`], which is kept from one job to the next.
#[derive(Default)]
pub(crate) struct TableBuffers {
    pub rows: Vec<f32>,
    pub order: Vec<u32>,
}

/// A batch that goes through the same rows once in each epoch.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct EpochBatch {
    rows: Shared<Vec<f32>>,
    row_width: usize,
    /// These are the indices of the rows, for one epoch after another.
    order: Vec<u32>,
}

impl EpochBatch {
    /// Makes a single epoch that takes the rows as they come.
    pub fn in_order(rows: Vec<f32>, row_width: usize) -> Self {
        let row_count = rows.len() / row_width;
        Self { rows: Shared::new(rows), row_width, order: (0..row_count as u32).collect() }
    }

    /// Makes `epochs` epochs, each of which takes the rows in a new order.
    pub fn shuffled(rows: Vec<f32>, row_width: usize, epochs: usize, stream: &mut Stream) -> Self {
        let mut batch = Self::in_order(rows, row_width);
        let row_count = batch.row_count();
        batch.order = batch.order.repeat(epochs);
        for epoch in batch.order.chunks_exact_mut(row_count) {
            stream.shuffle(epoch);
        }
        batch
    }

    fn as_table(&self) -> SampleTable<'_> {
        SampleTable { rows: &self.rows, width: self.row_width, order: &self.order }
    }

    pub fn row_count(&self) -> usize {
        self.rows.len() / self.row_width
    }

    /// Cuts each epoch into the fewest minibatches of nearly equal size that have at most `max_size` samples.
    pub fn minibatches(&self, max_size: usize) -> impl Iterator<Item = Range<usize>> {
        let epochs = self.order.len() / self.row_count();
        let count = epochs * self.row_count().div_ceil(max_size);
        (0..count).map(move |index| equal_part(self.order.len(), count, index))
    }
}

impl Batch for EpochBatch {
    type Delivery = Self;

    fn slice(&self, positions: Range<usize>) -> Self {
        Self { rows: self.rows.clone(), row_width: self.row_width, order: self.order[positions].to_vec() }
    }

    fn table<'a>(&'a self, _: Kernels, _: &'a mut TableBuffers) -> SampleTable<'a> {
        self.as_table()
    }

    fn everything(&self) -> Self {
        self.clone()
    }

    fn news(&self) -> Self {
        self.clone()
    }

    fn new_numbers(&self) -> usize {
        self.rows.len() + self.order.len()
    }

    fn update_on(
        device: &mut dyn DeviceLearner,
        batch: &Self,
        ops: &[UpdateOp],
        control: &Control,
    ) -> Result<UpdateLog> {
        device.update(DeviceSamples::Given(batch.as_table()), ops, control)
    }
}
