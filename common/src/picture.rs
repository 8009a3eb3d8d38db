//! The parts of an observation that are pictures.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A picture among the features, or a stack of like pictures. A *plane* is one channel of one frame.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Picture {
    /// This is the place of its first number. The frames follow each other from there.
    pub start: usize,
    pub frames: usize,
    pub channels: usize,
    pub height: usize,
    pub width: usize,
    /// Whether a frame has all channels of one pixel together, rather than one plane after another.
    pub is_channels_last: bool,
    /// Its numbers are divided by this while no statistics of them are known. It is 255 for the usual bytes.
    pub unit: f32,
}

impl Picture {
    pub fn planes(&self) -> usize {
        self.frames * self.channels
    }

    /// Counts the pixels of one plane.
    pub fn pixels(&self) -> usize {
        self.height * self.width
    }

    pub fn places(&self) -> Range<usize> {
        self.start..self.start + self.planes() * self.pixels()
    }

    /// Gives the place of a plane's first pixel. Its others follow row by row, [`Picture::pixel_step`] apart.
    pub fn plane_start(&self, plane: usize) -> usize {
        let frame_start = self.start + plane / self.channels * self.channels * self.pixels();
        frame_start + plane % self.channels * if self.is_channels_last { 1 } else { self.pixels() }
    }

    pub fn pixel_step(&self) -> usize {
        if self.is_channels_last { self.channels } else { 1 }
    }

    /// Lists the places of a plane's pixels.
    pub fn plane_places(&self, plane: usize) -> impl Iterator<Item = usize> + use<> {
        (self.plane_start(plane)..).step_by(self.pixel_step()).take(self.pixels())
    }
}

impl fmt::Display for Picture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} × {} pixels in {} planes", self.height, self.width, self.planes())
    }
}
