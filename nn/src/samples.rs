//! The input of a program.

use std::ops::Range;

use crate::matrix::LANES;

/// This is a batch of samples, which are stored as rows of `width` fields each.
#[derive(Clone, Copy)]
pub struct Samples<'a> {
    pub(crate) rows: &'a [f32],
    width: usize,
    chosen: Option<&'a [u32]>,
    pub(crate) scalars: &'a [f32],
}

impl<'a> Samples<'a> {
    pub fn new(rows: &'a [f32], width: usize) -> Self {
        Self { rows, width, chosen: None, scalars: &[] }
    }

    /// Keeps only the rows with these numbers, in this order.
    pub fn choose(self, rows: &'a [u32]) -> Self {
        Self { chosen: Some(rows), ..self }
    }

    /// Sets the values of [`Graph::scalar`](crate::Graph::scalar).
    pub fn scalars(self, scalars: &'a [f32]) -> Self {
        Self { scalars, ..self }
    }

    /// Keeps only the samples at these positions.
    pub(crate) fn slice(self, positions: Range<usize>) -> Self {
        match self.chosen {
            Some(chosen) => self.choose(&chosen[positions]),
            None => Self { rows: &self.rows[positions.start * self.width..positions.end * self.width], ..self },
        }
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.chosen.map_or(self.rows.len() / self.width, <[u32]>::len)
    }

    /// Lists where each of these samples starts in `rows`. The last is repeated to fill a line.
    pub(crate) fn find_starts(&self, samples: Range<usize>, starts: &mut Vec<usize>) {
        starts.clear();
        match self.chosen {
            Some(chosen) => starts.extend(chosen[samples].iter().map(|&row| row as usize * self.width)),
            None => {
                let mut start = samples.start * self.width;
                starts.resize_with(samples.len(), || {
                    start += self.width;
                    start - self.width
                });
            }
        }
        starts.resize(starts.len().next_multiple_of(LANES), starts[starts.len() - 1]);
    }
}
