//! The samples of one iteration's updates, which are drawn from the replay buffer.

use std::ops::Range;

use rollgrid_common::{Control, Result, Stream};
use rollgrid_nn::{DeviceLearner, DeviceSamples, FieldScale, Kernels, SampleTable, UpdateLog, UpdateOp};
use serde::{Deserialize, Serialize};

use super::sample::Fields;
use super::transitions::{ObservationIndex, Transitions, copy};
use crate::learner::{Batch, TableBuffers};
use crate::normaliser::ObservationScaler;

/// Samples are normalised this many at a time, so that they stay in cache from one field to the next.
const BLOCK_ROWS: usize = 128;
/// Transitions go to a device in pieces of about this many numbers, so that main memory never holds them all unpacked.
const UPLOAD_NUMBERS: usize = 1 << 22;

/// How stored transitions become samples. They are stored raw, since the normalisers keep moving.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Preprocessing {
    pub fields: Fields,
    pub scaler: ObservationScaler,
    pub reward_scale: f32,
}

impl Preprocessing {
    /// Says the same of each field of a transition.
    fn field_scales(&self) -> Vec<FieldScale> {
        let fields = &self.fields;
        let mut scales = vec![FieldScale::IDENTITY; fields.transition_width()];
        for start in [fields.observation.start, fields.next_observation.start] {
            scales[start..].iter_mut().zip(self.scaler.field_scales()).for_each(|(own, scale)| *own = scale);
        }
        scales[fields.rewards.clone()].fill(FieldScale { factor: self.reward_scale, ..FieldScale::IDENTITY });
        scales
    }
}

/// What was drawn for each sample.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Draws {
    /// These count from the oldest transition that has not expired.
    pub row_indices: Vec<usize>,
    pub importance_weights: Vec<f32>,
    pub noise: Vec<f32>,
}

/// The way in which samples are drawn. It is much smaller than the draws, unless replay is prioritised.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Lottery {
    pub count: usize,
    pub rows: RowChoice,
    pub noise_width: usize,
    /// This gives any rows that are still to be drawn, and then the noise.
    pub stream: Stream,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum RowChoice {
    Uniform { among: usize },
    Prioritised { row_indices: Vec<usize>, importance_weights: Vec<f32> },
}

impl Lottery {
    pub fn draw(&self) -> Draws {
        let mut stream = self.stream.clone();
        let (row_indices, importance_weights) = match self.rows.clone() {
            RowChoice::Uniform { among } => {
                ((0..self.count).map(|_| stream.index(among)).collect(), vec![1.0; self.count])
            }
            RowChoice::Prioritised { row_indices, importance_weights } => (row_indices, importance_weights),
        };
        let mut noise = vec![0.0; self.count * self.noise_width];
        stream.fill_normal(&mut noise);
        Draws { row_indices, importance_weights, noise }
    }
}

/// The samples of all of one iteration's updates, as indices into the buffer's chunks.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ReplayBatch {
    pub(super) transitions: Transitions,
    /// The first chunk starts with this many transitions that newer ones have pushed out.
    pub(super) expired_rows: usize,
    pub(super) preprocessing: Preprocessing,
    pub(super) draws: Draws,
    /// Only the trial's own copy of a whole batch has this.
    #[serde(skip)]
    pub(super) origin: Option<Origin>,
}

/// What it takes to describe a batch to a device that has the replay buffer.
#[derive(Clone)]
pub(super) struct Origin {
    pub capacity: usize,
    /// This many of the latest transitions have come since the previous batch.
    pub new_rows: usize,
    pub lottery: Lottery,
}

/// A batch for a device, which adds some transitions to those that it has and draws the samples itself.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Delivery {
    transitions: Transitions,
    /// This many transitions at the start are to be left out.
    expired_rows: usize,
    capacity: usize,
    preprocessing: Preprocessing,
    lottery: Lottery,
}

/// Transitions with pictures stay in the main memory of a device's worker, where they are bytes and no frame is doubled.
#[derive(Default)]
pub(crate) struct KeptPictures {
    transitions: Option<Transitions>,
    index: ObservationIndex,
    buffers: TableBuffers,
}

impl Delivery {
    /// Gives its transitions as rows, a few at a time.
    fn pieces(&self) -> impl Iterator<Item = Vec<f32>> {
        let end = self.transitions.len();
        let rows = UPLOAD_NUMBERS.div_ceil(self.preprocessing.fields.transition_width());
        (self.expired_rows..end).step_by(rows).map(move |first| self.transitions.unpack(first..end.min(first + rows)))
    }
}

impl KeptPictures {
    /// Adds the transitions of `delivery`, and gives the batch that it draws.
    fn draw(&mut self, delivery: &Delivery) -> ReplayBatch {
        if let Some(transitions) = &mut self.transitions {
            delivery.pieces().for_each(|rows| transitions.extend(&rows, &mut self.index));
            transitions.keep_latest(delivery.capacity);
        }
        let transitions = self.transitions.get_or_insert_with(|| delivery.transitions.clone()).clone();
        let expired_rows = transitions.len().saturating_sub(delivery.capacity);
        let preprocessing = delivery.preprocessing.clone();
        ReplayBatch { transitions, expired_rows, preprocessing, draws: delivery.lottery.draw(), origin: None }
    }
}

impl ReplayBatch {
    fn origin(&self) -> &Origin {
        self.origin.as_ref().expect("only the trial's own copy of a batch is sent to a device")
    }

    fn delivery(&self, transitions: Transitions, expired_rows: usize) -> Delivery {
        let Origin { capacity, lottery, .. } = self.origin().clone();
        Delivery { transitions, expired_rows, capacity, preprocessing: self.preprocessing.clone(), lottery }
    }
}

impl Batch for ReplayBatch {
    type Delivery = Delivery;
    type Kept = KeptPictures;

    fn slice(&self, positions: Range<usize>) -> Self {
        let noise_width = self.preprocessing.fields.noise.len();
        let draws = Draws {
            row_indices: self.draws.row_indices[positions.clone()].to_vec(),
            importance_weights: self.draws.importance_weights[positions.clone()].to_vec(),
            noise: self.draws.noise[positions.start * noise_width..positions.end * noise_width].to_vec(),
        };
        let preprocessing = self.preprocessing.clone();
        Self {
            transitions: self.transitions.clone(),
            expired_rows: self.expired_rows,
            preprocessing,
            draws,
            origin: None,
        }
    }

    fn table<'a>(&'a self, kernels: Kernels, buffers: &'a mut TableBuffers) -> SampleTable<'a> {
        let TableBuffers { rows, order } = buffers;
        let Preprocessing { fields, scaler, reward_scale } = &self.preprocessing;
        let Draws { row_indices, importance_weights, noise } = &self.draws;
        let width = fields.sample_width();
        rows.resize(row_indices.len() * width, 0.0);
        kernels.vectorise(
            #[inline(always)]
            || {
                let noises = noise.chunks_exact(fields.noise.len());
                for (position, (row, noise)) in rows.chunks_exact_mut(width).zip(noises).enumerate() {
                    self.transitions.copy_to((self.expired_rows + row_indices[position]) as u32, row);
                    row[fields.importance_weight.start] = importance_weights[position];
                    copy(noise, &mut row[fields.noise.start..]);
                }
                for block in rows.chunks_mut(BLOCK_ROWS * width) {
                    scaler.apply_from(fields.observation.start, block, width);
                    scaler.apply_from(fields.next_observation.start, block, width);
                    for field in fields.rewards.clone() {
                        block[field..].iter_mut().step_by(width).for_each(|reward| *reward *= reward_scale);
                    }
                }
            },
        );
        order.clear();
        order.extend(0..row_indices.len() as u32);
        SampleTable { rows, width, order }
    }

    fn everything(&self) -> Delivery {
        self.delivery(self.transitions.clone(), self.expired_rows)
    }

    fn news(&self) -> Delivery {
        let Origin { capacity, new_rows, .. } = *self.origin();
        let end = self.transitions.len();
        let mut latest = Transitions::new(capacity, &self.preprocessing.fields);
        latest.extend(&self.transitions.unpack(end - new_rows..end), &mut ObservationIndex::default());
        self.delivery(latest, 0)
    }

    fn new_numbers(&self) -> usize {
        let Origin { new_rows, lottery, .. } = self.origin();
        let fields = &self.preprocessing.fields;
        let numbers_for_each_draw = if matches!(lottery.rows, RowChoice::Uniform { .. }) { 0 } else { 3 };
        (new_rows + 1) * Transitions::numbers_for_each(fields)
            + 2 * fields.observation.len()
            + lottery.count * numbers_for_each_draw
    }

    fn update_on(
        device: &mut dyn DeviceLearner,
        kept: &mut KeptPictures,
        delivery: &Delivery,
        ops: &[UpdateOp],
        control: &Control,
    ) -> Result<UpdateLog> {
        let Delivery { capacity, preprocessing, lottery, .. } = delivery;
        if !preprocessing.fields.pictures.is_empty() {
            let batch = kept.draw(delivery);
            return device.update(
                DeviceSamples::Given(batch.table(Kernels::detect()?, &mut kept.buffers)),
                ops,
                control,
            );
        }
        for rows in delivery.pieces() {
            control.pulse()?;
            device.store_rows(&rows, preprocessing.fields.transition_width(), *capacity);
        }

        let Draws { row_indices, importance_weights, noise } = lottery.draw();
        let mut further_fields = Vec::with_capacity(importance_weights.len() + noise.len());
        for (&importance_weight, noise) in importance_weights.iter().zip(noise.chunks_exact(lottery.noise_width)) {
            further_fields.push(importance_weight);
            further_fields.extend(noise);
        }
        let scales = preprocessing.field_scales();
        let samples =
            DeviceSamples::Stored { row_indices: &row_indices, scales: &scales, further_fields: &further_fields };
        device.update(samples, ops, control)
    }
}
