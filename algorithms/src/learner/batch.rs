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
    /// What the worker of such a learner keeps of earlier batches in its main memory.
    type Kept: Default + Send;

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
        kept: &mut Self::Kept,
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
    /// If this is set, each minibatch must have exactly this many samples.
    minibatch_size: Option<usize>,
}

/// A minibatch of sequences has `count` of them, interleaved, with this many `steps` each.
#[derive(Clone, Copy)]
pub(crate) struct SequenceShape {
    pub count: usize,
    pub steps: usize,
}

impl EpochBatch {
    /// Makes a single epoch that takes the rows as they come.
    pub fn in_order(rows: Vec<f32>, row_width: usize) -> Self {
        let row_count = rows.len() / row_width;
        Self { rows: Shared::new(rows), row_width, order: (0..row_count as u32).collect(), minibatch_size: None }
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

    /// Makes `epochs` epochs, each of which cuts the rows into sequences at new places, and takes those in a new order.
    ///
    /// The first row follows the last, and an epoch goes on round until it has filled its last minibatch.
    pub fn of_sequences(
        rows: Vec<f32>,
        row_width: usize,
        epochs: usize,
        shape: SequenceShape,
        stream: &mut Stream,
    ) -> Self {
        let row_count = rows.len() / row_width;
        let sequence_count = row_count.div_ceil(shape.steps).next_multiple_of(shape.count);
        let mut order = Vec::with_capacity(epochs * sequence_count * shape.steps);
        for _ in 0..epochs {
            let first = stream.index(row_count);
            let mut starts: Vec<usize> = (0..sequence_count).map(|index| first + index * shape.steps).collect();
            stream.shuffle(&mut starts);
            for minibatch in starts.chunks_exact(shape.count) {
                for step in 0..shape.steps {
                    order.extend(minibatch.iter().map(|start| ((start + step) % row_count) as u32));
                }
            }
        }
        Self { rows: Shared::new(rows), row_width, order, minibatch_size: Some(shape.count * shape.steps) }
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
        let count = match self.minibatch_size {
            Some(size) => self.order.len() / size,
            None => epochs * self.row_count().div_ceil(max_size),
        };
        (0..count).map(move |index| equal_part(self.order.len(), count, index))
    }
}

impl Batch for EpochBatch {
    type Delivery = Self;
    type Kept = ();

    fn slice(&self, positions: Range<usize>) -> Self {
        Self { rows: self.rows.clone(), order: self.order[positions].to_vec(), ..*self }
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
        (): &mut (),
        batch: &Self,
        ops: &[UpdateOp],
        control: &Control,
    ) -> Result<UpdateLog> {
        device.update(DeviceSamples::Given(batch.as_table()), ops, control)
    }
}
