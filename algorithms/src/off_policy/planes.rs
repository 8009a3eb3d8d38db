//! The pictures in one chunk of the replay buffer, within which each plane is stored once.
//!
//! Planes are found again by their content. So a frame that is stacked into several observations takes room once,
//! whether `env.history` or a wrapper of the environment's stacks it.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};

use rollgrid_common::Picture;
use serde::{Deserialize, Serialize};

/// Distinct planes. This is stored without a schema, so its fields must stay as they are.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Planes {
    /// A plane has a byte for each pixel if that loses nothing, and otherwise the four bytes of a float.
    bytes: Vec<u8>,
    /// Each plane ends here in `bytes`.
    ends: Vec<u64>,
}

/// This finds the planes of the last chunk by their hashes. It is not stored, since it can be made again.
#[derive(Clone, Default)]
pub(super) struct PlaneIndex(HashMap<u64, usize>);

/// Counts the numbers in the packed form of an observation: its plain features, and an index for each plane.
pub(super) fn packed_width(observation_width: usize, pictures: &[Picture]) -> usize {
    pictures.iter().fold(observation_width, |width, picture| width - picture.places().len() + picture.planes())
}

impl Planes {
    /// Appends the packed form of `observation` to `packed`, and stores each of its planes that is new.
    pub fn pack(&mut self, observation: &[f32], pictures: &[Picture], index: &mut PlaneIndex, packed: &mut Vec<f32>) {
        if index.0.is_empty() {
            index.0.extend((0..self.ends.len()).map(|place| (hash(self.plane(place)), place)));
        }
        let mut done = 0;
        let mut bytes = Vec::new();
        for picture in pictures {
            packed.extend(&observation[done..picture.start]);
            for plane in 0..picture.planes() {
                let pixels = &observation[picture.plane_start(plane)..];
                match picture.pixel_step() {
                    1 => encode(pixels[..picture.pixels()].iter(), &mut bytes),
                    step => encode(pixels.iter().step_by(step).take(picture.pixels()), &mut bytes),
                }
                packed.push(self.place_of(&bytes, index) as f32);
            }
            done = picture.places().end;
        }
        packed.extend(&observation[done..]);
    }

    /// Writes the observation whose packed form is `packed` to the start of `observation`.
    #[inline(always)]
    pub fn unpack(&self, mut packed: &[f32], pictures: &[Picture], observation: &mut [f32]) {
        let mut done = 0;
        for picture in pictures {
            let (features, rest) = packed.split_at(picture.start - done);
            let (places, rest) = rest.split_at(picture.planes());
            observation[done..picture.start].copy_from_slice(features);
            for (plane, &place) in places.iter().enumerate() {
                let bytes = self.plane(place as usize);
                let pixels = &mut observation[picture.plane_start(plane)..];
                match picture.pixel_step() {
                    1 => decode(bytes, picture.pixels(), pixels.iter_mut()),
                    step => decode(bytes, picture.pixels(), pixels.iter_mut().step_by(step)),
                }
            }
            packed = rest;
            done = picture.places().end;
        }
        observation[done..][..packed.len()].copy_from_slice(packed);
    }

    pub fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
        self.ends.shrink_to_fit();
    }

    #[inline(always)]
    fn plane(&self, place: usize) -> &[u8] {
        let start = place.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[start as usize..self.ends[place] as usize]
    }

    /// Gives the index of the plane with these bytes, which is added unless it is there.
    fn place_of(&mut self, bytes: &[u8], index: &mut PlaneIndex) -> usize {
        let key = hash(bytes);
        if let Some(&place) = index.0.get(&key).filter(|&&place| self.plane(place) == bytes) {
            return place;
        }
        self.bytes.extend(bytes);
        self.ends.push(self.bytes.len() as u64);
        index.0.insert(key, self.ends.len() - 1);
        self.ends.len() - 1
    }
}

fn encode<'a>(pixels: impl Iterator<Item = &'a f32> + Clone, bytes: &mut Vec<u8>) {
    // Adding this leaves a small whole number in the low bits. Unlike a cast, it vectorises.
    const SHIFT: f32 = 8_388_608.0;
    bytes.clear();
    bytes.extend(pixels.clone().map(|pixel| (pixel + SHIFT).to_bits() as u8));
    let same_bits = |is_same, (pixel, &byte): (&f32, &u8)| is_same & (f32::from(byte).to_bits() == pixel.to_bits());
    if !pixels.clone().zip(&*bytes).fold(true, same_bits) {
        bytes.clear();
        bytes.extend(pixels.flat_map(|pixel| pixel.to_le_bytes()));
    }
}

#[inline(always)]
fn decode<'a>(bytes: &[u8], pixel_count: usize, pixels: impl Iterator<Item = &'a mut f32>) {
    if bytes.len() == pixel_count {
        pixels.zip(bytes).for_each(|(pixel, &byte)| *pixel = byte.into());
    } else {
        pixels.zip(bytes.as_chunks().0).for_each(|(pixel, &float)| *pixel = f32::from_le_bytes(float));
    }
}

pub(super) fn hash(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}
