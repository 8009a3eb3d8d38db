//! Random orthonormal vectors, for a network's first weights.
//!
//! They come from modified Gram–Schmidt, since a library's QR would order its sums by instruction set. Each dot product
//! is summed from first to last. Speed comes from working on a block of vectors side by side, which changes no bit.

use rollgrid_common::Stream;

use crate::kernels::Kernels;

/// This many vectors fill the registers with their sums, and stay in the second-level cache at the usual widths.
const BLOCK: usize = 16;

/// Gives `count` orthonormal vectors of `length` numbers, one after another. `count` must be at most `length`.
pub(crate) fn orthonormal(count: usize, length: usize, stream: &mut Stream) -> Vec<f64> {
    let kernels = Kernels::available()[0];
    let mut basis = Vec::with_capacity(count * length);
    // Each entry holds one coordinate of all the block's vectors.
    let mut block = vec![[0.0; BLOCK]; length];
    for first in (0..count).step_by(BLOCK) {
        let block_size = BLOCK.min(count - first);
        for vector in 0..block_size {
            for coordinate in &mut block {
                coordinate[vector] = stream.normal();
            }
        }
        remove_components(kernels, &mut block, &basis);
        for vector in 0..block_size {
            let norm = block.iter().map(|coordinate| coordinate[vector] * coordinate[vector]).sum::<f64>().sqrt();
            basis.extend(block.iter().map(|coordinate| coordinate[vector] / norm));
            remove_components(kernels, &mut block, &basis[basis.len() - length..]);
        }
    }
    basis
}

/// Takes from each vector of the block its component along each of `directions` in turn.
///
/// One pass removes a component and measures the next, which halves the traffic to the cache.
fn remove_components(kernels: Kernels, block: &mut [[f64; BLOCK]], directions: &[f64]) {
    let length = block.len();
    let none = vec![0.0; length];
    let removed = std::iter::once(&none[..]).chain(directions.chunks_exact(length));
    let measured = directions.chunks_exact(length).chain([&none[..]]);
    kernels.vectorise(
        #[inline(always)]
        || {
            let mut overlaps = [0.0; BLOCK];
            for (removed, measured) in removed.zip(measured) {
                let mut next_overlaps = [0.0; BLOCK];
                for ((coordinate, removed), measured) in block.iter_mut().zip(removed).zip(measured) {
                    let mut values = *coordinate;
                    for vector in 0..BLOCK {
                        values[vector] -= overlaps[vector] * removed;
                        next_overlaps[vector] += values[vector] * measured;
                    }
                    *coordinate = values;
                }
                overlaps = next_overlaps;
            }
        },
    );
}

#[cfg(test)]
mod tests {
    use rollgrid_common::Purpose;

    use super::*;

    fn dot(left: &[f64], right: &[f64]) -> f64 {
        left.iter().zip(right).map(|(left, right)| left * right).sum()
    }

    /// This is the textbook's form, which takes one vector at a time.
    fn gram_schmidt(count: usize, length: usize, stream: &mut Stream) -> Vec<f64> {
        let mut basis = Vec::new();
        for _ in 0..count {
            let mut vector: Vec<f64> = (0..length).map(|_| stream.normal()).collect();
            for earlier in basis.chunks(length) {
                let overlap = dot(&vector, earlier);
                vector.iter_mut().zip(earlier).for_each(|(value, along)| *value -= overlap * along);
            }
            let norm = dot(&vector, &vector).sqrt();
            basis.extend(vector.iter().map(|value| value / norm));
        }
        basis
    }

    #[test]
    fn vectors_are_orthonormal_and_have_the_bits_of_the_plain_method() {
        for (count, length) in [(1, 1), (3, 40), (16, 16), (37, 50)] {
            let stream = || Stream::new(0, Purpose::Weights, 0, 0);
            let basis = orthonormal(count, length, &mut stream());
            assert_eq!(basis, gram_schmidt(count, length, &mut stream()));
            for (row, left) in basis.chunks(length).enumerate() {
                for (column, right) in basis.chunks(length).enumerate() {
                    assert!((dot(left, right) - f64::from(row == column)).abs() < 1e-12);
                }
            }
        }
    }
}
