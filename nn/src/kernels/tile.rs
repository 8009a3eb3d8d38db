//! The block of sums that a matrix product keeps in registers.

use super::vector::Vector;

/// A tile has `ROWS` rows of `WIDE` vectors.
pub(super) type Tile<V, const ROWS: usize, const WIDE: usize> = [[V; WIDE]; ROWS];

/// Covers `0..$length` with calls of `$tile`, in which `$size!()` is a constant: the first that still fits.
macro_rules! cover {
    ($length:expr, [$($candidate:expr),*], |$start:ident, $size:ident| $tile:expr) => {{
        let mut $start = 0;
        $(while $length - $start >= $candidate {
            macro_rules! $size { () => { $candidate } }
            $tile;
            $start += $candidate;
        })*
    }};
}
pub(super) use cover;

/// Covers `0..$rows` with the tiles that suit a width of `$wide` vectors, as [`cover`] does.
macro_rules! cover_rows {
    ($rows:expr, $wide:expr, |$row:ident, $height:ident| $tile:expr) => {
        // Eight sums are the fewest that hide the latency of a multiplication.
        if $wide == 1 {
            cover!($rows, [8, 2, 1], |$row, $height| $tile)
        } else {
            cover!($rows, [6, 4, 2, 1], |$row, $height| $tile)
        }
    };
}
pub(super) use cover_rows;

/// Covers `0..$vectors` with the widths that the registers of `$vector` allow, as [`cover`] does.
macro_rules! cover_vectors {
    ($vectors:expr, $vector:ty, |$start:ident, $wide:ident| $panel:expr) => {
        if <$vector>::REGISTERS >= 32 {
            cover!($vectors, [4, 3, 2, 1], |$start, $wide| $panel)
        } else {
            // A line is two vectors here, so their number is even.
            cover!($vectors, [2], |$start, $wide| $panel)
        }
    };
}
pub(super) use cover_vectors;

/// Points to rows that start `stride` numbers apart. `array::from_fn` would not do, since it is not always inlined.
#[inline(always)]
pub(super) fn row_pointers<const ROWS: usize>(first: *const f32, stride: usize) -> [*const f32; ROWS] {
    let mut rows = [first; ROWS];
    for r in 0..ROWS {
        rows[r] = first.wrapping_add(r * stride);
    }
    rows
}

/// Gives the outer product of the numbers at `offset` in each of `rows`, and the `WIDE` vectors at `vectors`.
#[inline(always)]
pub(super) unsafe fn outer_product<V: Vector, const ROWS: usize, const WIDE: usize>(
    rows: &[*const f32; ROWS],
    offset: usize,
    vectors: *const f32,
) -> Tile<V, ROWS, WIDE> {
    // SAFETY: the caller's pointers are valid for those numbers and vectors.
    unsafe {
        // Adding to −0 changes no number, so the compiler makes plain multiplications of this.
        let mut sums = [[V::splat(-0.0); WIDE]; ROWS];
        add_outer_product(&mut sums, rows, offset, vectors);
        sums
    }
}

/// Adds an [`outer_product`] to `sums`.
#[inline(always)]
pub(super) unsafe fn add_outer_product<V: Vector, const ROWS: usize, const WIDE: usize>(
    sums: &mut Tile<V, ROWS, WIDE>,
    rows: &[*const f32; ROWS],
    offset: usize,
    vectors: *const f32,
) {
    // SAFETY: the caller's pointers are valid for those numbers and vectors.
    unsafe {
        let mut loaded = [V::splat(0.0); WIDE];
        for c in 0..WIDE {
            loaded[c] = V::load(vectors.add(c * V::LANES));
        }
        for r in 0..ROWS {
            let factor = V::splat(*rows[r].add(offset));
            for c in 0..WIDE {
                sums[r][c] = factor.mul_add(loaded[c], sums[r][c]);
            }
        }
    }
}
