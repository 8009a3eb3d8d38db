//! Transitions in append-only chunks, within which each observation is stored once.
//!
//! A full chunk never changes, so it is stored once and sent to a learner once, and any worker that has the chunks has
//! the transitions. Only the last chunk is written again with each checkpoint.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use rollgrid_common::{Picture, Shared};
use serde::{Deserialize, Serialize};

use super::planes::{self, PlaneIndex, Planes, packed_width};
use super::sample::Fields;

/// A full buffer has about this many chunks, unless they would be outside the two limits below.
const CHUNK_COUNT: usize = 128;
const MIN_CHUNK_ROWS: usize = 512;
/// This bounds what a checkpoint writes again, and keeps an observation's index exact in single precision.
const MAX_CHUNK_NUMBERS: usize = 1 << 20;
/// A row starts with the indices of its observation and of its next observation.
const INDEX_COUNT: usize = 2;

/// A sequence of transitions that is cheap to clone. Every chunk but the last is full.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Transitions {
    /// This is the width of an observation as a chunk holds it, which is packed if it has pictures.
    observation_width: usize,
    row_width: usize,
    /// A full chunk has this many rows.
    chunk_rows: usize,
    chunks: VecDeque<Shared<Chunk>>,
    #[serde(default)]
    pictures: Vec<Picture>,
    /// If there are pictures, each chunk has their planes here.
    #[serde(default)]
    planes: VecDeque<Shared<Planes>>,
}

/// A chunk is stored without a schema, so its fields must stay as they are.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Chunk {
    observations: Vec<f32>,
    /// A row is a transition with indices into `observations` in place of its two observations.
    rows: Vec<f32>,
}

/// This finds the observations of the last chunk by their hashes. It is not stored, since it can be made again.
#[derive(Clone, Default)]
pub(super) struct ObservationIndex {
    observations: HashMap<u64, usize>,
    planes: PlaneIndex,
}

impl Transitions {
    pub fn new(capacity: usize, fields: &Fields) -> Self {
        let most_rows = MAX_CHUNK_NUMBERS.div_ceil(Self::numbers_for_each(fields));
        Self {
            observation_width: packed_width(fields.observation.len(), &fields.pictures),
            row_width: fields.transition_width() - 2 * fields.observation.len() + INDEX_COUNT,
            chunk_rows: MIN_CHUNK_ROWS.max(capacity / CHUNK_COUNT).min(most_rows),
            chunks: VecDeque::new(),
            pictures: fields.pictures.clone(),
            planes: VecDeque::new(),
        }
    }

    /// Counts the numbers that a transition takes, if its next observation is also another transition's observation.
    /// Each picture is taken to bring one new frame of bytes, of which four make a number.
    pub fn numbers_for_each(fields: &Fields) -> usize {
        let frame_bytes: usize = fields.pictures.iter().map(|picture| picture.channels * picture.pixels()).sum();
        let observation = packed_width(fields.observation.len(), &fields.pictures) + frame_bytes / size_of::<f32>();
        fields.transition_width() - 2 * fields.observation.len() + INDEX_COUNT + observation
    }

    /// Gives the width of an observation as it is added.
    #[inline(always)]
    fn whole_observation_width(&self) -> usize {
        let pixels_for_index = |picture: &Picture| picture.places().len() - picture.planes();
        self.observation_width + self.pictures.iter().map(pixels_for_index).sum::<usize>()
    }

    fn transition_width(&self) -> usize {
        2 * self.whole_observation_width() + self.row_width - INDEX_COUNT
    }

    pub fn len(&self) -> usize {
        self.chunks.back().map_or(0, |last| (self.chunks.len() - 1) * self.chunk_rows + self.row_count(last))
    }

    fn row_count(&self, chunk: &Chunk) -> usize {
        chunk.rows.len() / self.row_width
    }

    /// Adds transitions, each of which is laid out as [`Fields`] says.
    pub fn extend(&mut self, transitions: &[f32], index: &mut ObservationIndex) {
        if let Some(last) = self.chunks.back().filter(|_| index.observations.is_empty()) {
            index.observations.extend(last.observations.chunks_exact(self.observation_width).map(hash).zip(0..));
        }
        let width = self.whole_observation_width();
        let mut packed = Vec::new();
        for transition in transitions.chunks_exact(self.transition_width()) {
            if self.chunks.back().is_none_or(|last| self.row_count(last) == self.chunk_rows) {
                self.chunks.push_back(Shared::new(Chunk::default()));
                self.planes.extend((!self.pictures.is_empty()).then(|| Shared::new(Planes::default())));
                *index = ObservationIndex::default();
            }
            let chunk = self.chunks.back_mut().expect("a chunk with room has just been made").make_mut();
            let mut planes = self.planes.back_mut().map(Shared::make_mut);
            let (observations, rest) = transition.split_at(2 * width);
            for mut observation in observations.chunks_exact(width) {
                if let Some(planes) = &mut planes {
                    packed.clear();
                    planes.pack(observation, &self.pictures, &mut index.planes, &mut packed);
                    observation = &packed;
                }
                let place = chunk.place_of(observation, index);
                chunk.rows.push(place as f32);
            }
            chunk.rows.extend(rest);
            if chunk.rows.len() == self.chunk_rows * self.row_width {
                chunk.observations.shrink_to_fit();
                chunk.rows.shrink_to_fit();
                planes.into_iter().for_each(Planes::shrink_to_fit);
            }
        }
    }

    /// Drops each chunk that holds none of the latest `count` transitions.
    pub fn keep_latest(&mut self, count: usize) {
        let expired = self.len().saturating_sub(count);
        self.chunks.drain(..expired / self.chunk_rows);
        self.planes.drain(..self.planes.len().saturating_sub(self.chunks.len()));
    }

    /// Gives the transitions at these positions, as they were added.
    pub fn unpack(&self, positions: Range<usize>) -> Vec<f32> {
        let width = self.transition_width();
        let mut rows = vec![0.0; positions.len() * width];
        for (position, row) in positions.zip(rows.chunks_exact_mut(width)) {
            self.copy_to(position as u32, row);
        }
        rows
    }

    /// Writes one transition to `target`, as it was added. `position` counts from the start of the first chunk.
    #[inline(always)]
    pub fn copy_to(&self, position: u32, target: &mut [f32]) {
        // Dividing 64 bits takes several times as long on some CPUs.
        let chunk_index = (position / self.chunk_rows as u32) as usize;
        let chunk = &self.chunks[chunk_index];
        let row = &chunk.rows[(position % self.chunk_rows as u32) as usize * self.row_width..][..self.row_width];
        let (places, rest) = row.split_at(INDEX_COUNT);
        let width = self.whole_observation_width();
        for (index, &place) in places.iter().enumerate() {
            let stored =
                &chunk.observations[place as u32 as usize * self.observation_width..][..self.observation_width];
            match self.planes.get(chunk_index) {
                Some(planes) => planes.unpack(stored, &self.pictures, &mut target[index * width..]),
                None => copy(stored, &mut target[index * width..]),
            }
        }
        copy(rest, &mut target[INDEX_COUNT * width..]);
    }
}

impl Chunk {
    /// Gives the index of `observation`, which is added unless the chunk has it.
    fn place_of(&mut self, observation: &[f32], index: &mut ObservationIndex) -> usize {
        let width = observation.len();
        let key = hash(observation);
        if let Some(&place) = index.observations.get(&key)
            && self.observations[place * width..][..width] == *observation
        {
            return place;
        }
        let place = self.observations.len() / width;
        self.observations.extend(observation);
        index.observations.insert(key, place);
        place
    }
}

/// Copies `source` to the start of `target`. For a few numbers, a call of `memcpy` would cost more than the copying.
#[inline(always)]
pub(super) fn copy(source: &[f32], target: &mut [f32]) {
    match source.len() {
        1 => target[..1].copy_from_slice(source),
        2 => target[..2].copy_from_slice(source),
        3 => target[..3].copy_from_slice(source),
        4 => target[..4].copy_from_slice(source),
        length => target[..length].copy_from_slice(source),
    }
}

fn hash(observation: &[f32]) -> u64 {
    planes::hash(bytemuck::cast_slice(observation))
}

#[cfg(test)]
mod tests {
    use rollgrid_common::{ActionSpace, Packet, Purpose, Spaces, Stream};

    use super::*;

    const WIDTH: usize = 100;

    /// Gives transitions over three steps, in episodes of 50 steps. Each observation holds the number of its step.
    fn walk(fields: &Fields) -> Vec<f32> {
        let mut rows = Vec::new();
        for episode in 0..40 {
            for step in 0..50 {
                let observation = |step: usize| [(100 * episode + step.min(50)) as f32; WIDTH];
                rows.extend(observation(step));
                rows.extend(observation(step + 3));
                rows.extend(vec![step as f32; fields.transition_width() - 2 * WIDTH]);
            }
        }
        rows
    }

    #[test]
    fn a_stacked_frame_takes_its_bytes_once_and_other_numbers_come_back_whole() {
        const SIDE: usize = 30;
        let mut stream = Stream::new(0, Purpose::Replay, 0, 0);
        for (is_channels_last, bytes_per_pixel) in [(false, 1), (true, 1), (true, 4)] {
            let picture =
                Picture { start: 1, frames: 4, channels: 2, height: SIDE, width: SIDE, is_channels_last, unit: 1.0 };
            let spaces = Spaces::new(picture.places().end + 1, ActionSpace::Discrete(2)).with_pictures(vec![picture]);
            let fields = Fields::new(&spaces, 1, 1, 1);
            let frame = 2 * SIDE * SIDE;
            let mut pixel =
                |_| if bytes_per_pixel == 1 { stream.index(256) as f32 } else { stream.index(600) as f32 / 2.0 - 9.0 };
            let film: Vec<f32> = (0..604 * frame).map(&mut pixel).collect();
            let observation =
                |step: usize| [&[step as f32 + 0.5], &film[step * frame..][..4 * frame], &[-1.0]].concat();
            let rows: Vec<f32> =
                (0..600).flat_map(|step| [observation(step), observation(step + 1), vec![7.0; 3]].concat()).collect();

            let mut transitions = Transitions::new(600, &fields);
            for some_rows in rows.chunks(77 * fields.transition_width()) {
                transitions.extend(some_rows, &mut ObservationIndex::default());
            }
            assert!(transitions.unpack(0..600) == rows);
            let bytes: usize = Packet::encode(&transitions).unwrap().blobs().map(|blob| blob.bytes().len()).sum();
            assert!(bytes < 600 * frame * bytes_per_pixel * 106 / 100, "{bytes}");
        }
    }

    #[test]
    fn transitions_come_back_whole_from_about_half_the_space_whether_or_not_their_index_was_lost() {
        let fields = Fields::new(&Spaces::new(WIDTH, ActionSpace::Discrete(2)), 1, 1, 1);
        let rows = walk(&fields);
        let mut unbroken = Transitions::new(2000, &fields);
        unbroken.extend(&rows, &mut ObservationIndex::default());
        assert_eq!(unbroken.unpack(0..unbroken.len()), rows);

        let packet = Packet::encode(&unbroken).unwrap();
        let bytes: usize = packet.blobs().map(|blob| blob.bytes().len()).sum();
        assert!(bytes < size_of_val(&rows[..]) * 54 / 100, "{bytes}");

        let mut resumed = Transitions::new(2000, &fields);
        for some_rows in rows.chunks(77 * fields.transition_width()) {
            resumed.extend(some_rows, &mut ObservationIndex::default());
        }
        assert_eq!(Packet::encode(&resumed).unwrap().root.id(), packet.root.id());
    }
}
