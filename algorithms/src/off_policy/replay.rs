//! The replay buffer.

use rollgrid_common::{Shared, Stream};
use serde::{Deserialize, Serialize};

use super::priorities::Priorities;
use super::rainbow;
use super::replay_batch::{Lottery, Origin, Preprocessing, ReplayBatch, RowChoice};
use super::sample::Fields;
use super::transitions::{ObservationIndex, Transitions};

/// The latest `capacity` transitions.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ReplayBuffer {
    capacity: usize,
    /// These may start with some that have expired, since only whole chunks are dropped.
    #[serde(default)]
    transitions: Transitions,
    #[serde(skip)]
    observation_index: ObservationIndex,
    /// This many transitions have come since the latest batch was drawn.
    #[serde(skip)]
    new_rows: usize,
    /// If replay is prioritised, each transition that has not expired has its [`rainbow::priority`] here.
    #[serde(default)]
    priority_tree: Option<Priorities>,
    /// New transitions get the highest priority so far.
    max_priority: f32,
    /// Format 1 has this and the next two fields in place of `transitions` and `priority_tree`.
    #[serde(default, skip_serializing)]
    #[expect(dead_code, reason = "a stored field must be read, even if it is no longer needed")]
    row_width: usize,
    #[serde(default, skip_serializing)]
    chunks: WholeRowChunks,
    #[serde(default, skip_serializing)]
    priorities: Option<Vec<f32>>,
}

/// In format 1, a chunk is whole transitions, each with both its observations.
#[derive(Clone, Default, Deserialize)]
struct WholeRowChunks {
    chunk_size: usize,
    list: Vec<Shared<Vec<f32>>>,
}

impl ReplayBuffer {
    pub fn new(capacity: usize, fields: &Fields, is_prioritised: bool) -> Self {
        Self {
            capacity,
            transitions: Transitions::new(capacity, fields),
            observation_index: ObservationIndex::default(),
            new_rows: 0,
            priority_tree: is_prioritised.then(Priorities::default),
            max_priority: 1.0,
            row_width: 0,
            chunks: WholeRowChunks::default(),
            priorities: None,
        }
    }

    /// Completes a buffer that has been read from a checkpoint of any format.
    pub fn restore(&mut self, fields: &Fields) {
        if let Some(priorities) = &mut self.priority_tree {
            priorities.rebuild_sums();
        }
        let WholeRowChunks { chunk_size, list } = std::mem::take(&mut self.chunks);
        if chunk_size > 0 {
            self.transitions = Transitions::new(self.capacity, fields);
            for chunk in list {
                self.transitions.extend(&chunk, &mut self.observation_index);
            }
            self.priority_tree = self.priorities.take().map(Priorities::new);
        }
    }

    /// Counts the transitions that can be drawn.
    fn len(&self) -> usize {
        self.capacity.min(self.transitions.len())
    }

    /// Counts the transitions that are still stored, though newer ones have pushed them out.
    fn expired_rows(&self) -> usize {
        self.transitions.len() - self.len()
    }

    /// Adds transitions, each of which is laid out as [`Fields`] says.
    pub fn append(&mut self, rows: &[f32]) {
        let earlier_count = self.transitions.len();
        self.transitions.extend(rows, &mut self.observation_index);
        if let Some(priorities) = &mut self.priority_tree {
            for _ in earlier_count..self.transitions.len() {
                priorities.push(self.max_priority, self.capacity);
            }
        }
        self.new_rows += self.transitions.len() - earlier_count;
        self.transitions.keep_latest(self.capacity);
    }

    /// Draws `count` rows with replacement: by priority if there are priorities, and otherwise uniformly.
    ///
    /// `beta` is the exponent of the importance weights, which are all 1 if replay is uniform.
    pub fn sample(&mut self, count: usize, beta: f64, preprocessing: Preprocessing, mut stream: Stream) -> ReplayBatch {
        let rows = match &self.priority_tree {
            Some(priorities) => {
                let row_indices = rainbow::sample_by_priority(priorities, count, &mut stream);
                let importance_weights = rainbow::importance_weights(priorities, &row_indices, beta);
                RowChoice::Prioritised { row_indices, importance_weights }
            }
            None => RowChoice::Uniform { among: self.len() },
        };
        let lottery = Lottery { count, rows, noise_width: preprocessing.fields.noise.len(), stream };
        let new_rows = std::mem::take(&mut self.new_rows).min(self.len());
        ReplayBatch {
            transitions: self.transitions.clone(),
            expired_rows: self.expired_rows(),
            preprocessing,
            draws: lottery.draw(),
            origin: Some(Origin { capacity: self.capacity, new_rows, lottery }),
        }
    }

    /// Gives the rows of `batch` the priorities of their new errors. Nothing may have been appended since it was drawn.
    pub fn update_priorities(&mut self, batch: &ReplayBatch, td_errors: &[f32], alpha: f64) {
        let Some(priorities) = &mut self.priority_tree else { return };
        for (&index, &td_error) in batch.draws.row_indices.iter().zip(td_errors) {
            let priority = rainbow::priority(td_error, alpha);
            priorities.set(index, priority);
            self.max_priority = self.max_priority.max(priority);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rollgrid_common::{ActionSpace, Packet, Purpose, Spaces};
    use rollgrid_nn::Kernels;

    use super::*;
    use crate::learner::{Batch, TableBuffers};
    use crate::normaliser::Moments;

    /// What a learner would see of one drawn row.
    #[derive(Debug, PartialEq)]
    struct Sample {
        number: usize,
        importance_weight: f32,
    }

    fn fields() -> Fields {
        Fields::new(&Spaces::new(1, ActionSpace::Discrete(2)), 1, 1, 1)
    }

    /// Makes a buffer that has been given `count` rows, a few at a time. Every field of a row holds the row's number.
    fn filled(capacity: usize, count: usize, is_prioritised: bool) -> ReplayBuffer {
        let width = fields().transition_width();
        let mut replay = ReplayBuffer::new(capacity, &fields(), is_prioritised);
        let rows: Vec<f32> = (0..count).flat_map(|number| vec![number as f32; width]).collect();
        for some_rows in rows.chunks(77 * width) {
            replay.append(some_rows);
        }
        replay
    }

    fn draw(replay: &ReplayBuffer, count: usize) -> ReplayBatch {
        let preprocessing = Preprocessing { fields: fields(), scaler: Moments::new(1).scaler(), reward_scale: 1.0 };
        replay.clone().sample(count, 1.0, preprocessing, Stream::new(0, Purpose::Replay, 0, 0))
    }

    fn samples(batch: &ReplayBatch) -> Vec<Sample> {
        let fields = fields();
        let mut buffers = TableBuffers::default();
        let table = batch.table(Kernels::available()[0], &mut buffers);
        let read = |row: &[f32]| Sample {
            number: row[fields.observation.start] as usize,
            importance_weight: row[fields.importance_weight.start],
        };
        table.rows.chunks(table.width).map(read).collect()
    }

    #[test]
    fn a_buffer_that_has_wrapped_holds_exactly_the_latest_rows_and_survives_a_save() {
        let replay = filled(700, 3000, false);
        let drawn = samples(&draw(&replay, 20_000));
        assert_eq!(drawn.iter().map(|sample| sample.number).collect::<BTreeSet<_>>(), (2300..3000).collect());
        #[derive(Serialize)]
        struct Stored {
            replay: ReplayBuffer,
        }
        let packet = Packet::store(&Stored { replay }).unwrap();
        let restored = packet.open(|| unreachable!()).unwrap().field("replay").unwrap();
        assert_eq!(samples(&draw(&restored, 20_000)), drawn);
    }

    #[test]
    fn a_checkpoint_adds_only_the_chunks_that_changed() {
        let blob_ids = |row_count| {
            let packet = Packet::encode(&filled(5000, row_count, false)).unwrap();
            packet.parts.iter().map(|part| part.id()).collect::<BTreeSet<_>>()
        };
        let earlier = blob_ids(6000);
        assert_eq!(earlier.len(), 11);
        assert_eq!(blob_ids(6200).difference(&earlier).count(), 2);
    }

    #[test]
    fn rows_are_drawn_by_priority_and_weighted_against_it() {
        let mut replay = filled(2, 601, true);
        let is_newest = |sample: &Sample| sample.number == 600;
        // The newest of the two rows gets a priority of 3, and the other one of 1.
        let first = draw(&replay, 50);
        let td_errors: Vec<_> =
            samples(&first).iter().map(|sample| if is_newest(sample) { -9.0 } else { 1.0 }).collect();
        replay.update_priorities(&first, &td_errors, 0.5);

        let drawn = samples(&draw(&replay, 20_000));
        let newest_fraction = drawn.iter().filter(|sample| is_newest(sample)).count() as f64 / 20_000.0;
        assert!((newest_fraction - 0.75).abs() < 0.01);
        for sample in &drawn {
            let expected = if is_newest(sample) { 1.0 / 3.0 } else { 1.0 };
            assert!((sample.importance_weight - expected).abs() < 1e-4);
        }
    }
}
