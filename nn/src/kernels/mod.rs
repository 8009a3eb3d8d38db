//! Picks an instruction set at run time. All of the project's `unsafe` code is in this folder.
//!
//! The kernels are written once, over a [`vector::Vector`]. The methods here check all shapes, and the kernels then use
//! pointers, because a bounds check in an inner loop would cost the registers and cycles that the tiles are sized to use.

#![allow(unsafe_code)]
// Plain index loops over a tile are what the compiler reliably unrolls into registers.
#![allow(clippy::needless_range_loop)]

#[cfg(feature = "torch")]
mod cuda;
mod product;
mod sample_sums;
mod team;
#[cfg(test)]
mod tests;
mod tile;
mod vector;

use std::cell::RefCell;
use std::slice;

use rollgrid_common::{Error, Result, text};

use crate::matrix::{LANES, Matrix};
#[cfg(feature = "torch")]
pub(crate) use cuda::keep_cuda_linked;
pub(crate) use product::{Bias, Finish, Left, Product};
pub(crate) use sample_sums::LayerSamples;
use team::Destination;
pub(crate) use team::{Part, share_items, team_size, with_helpers};

/// This environment variable overrides the choice of kernels.
const VARIABLE: &str = "ROLLGRID_KERNELS";

/// A path is the kernels as compiled for one instruction set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Path {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
}

/// This selects the kernels of one instruction set, which is called a path.
/// Holding one proves that this CPU can run it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernels(Path);

/// Calls a kernel with the path's vector type. The caller vouches for the arguments.
macro_rules! dispatch {
    ($kernels:expr, $module:ident::$kernel:ident $arguments:tt) => {
        // A `Kernels` holds a path only after `available` has found its instructions.
        match $kernels.0 {
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => avx512(#[inline(always)] || $module::$kernel::<vector::Avx512> $arguments),
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => avx2(#[inline(always)] || $module::$kernel::<vector::Avx2> $arguments),
            Path::Portable => $module::$kernel::<vector::Portable> $arguments,
        }
    };
}

impl Kernels {
    /// Lists every path that this CPU can run, fastest first.
    pub fn available() -> Vec<Self> {
        let mut paths = Vec::new();
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            if is_x86_feature_detected!("avx512f") {
                paths.push(Self(Path::Avx512));
            }
            paths.push(Self(Path::Avx2));
        }
        paths.push(Self(Path::Portable));
        paths
    }

    /// Gives the path that `ROLLGRID_KERNELS` names, or else the fastest.
    pub fn detect() -> Result<Self> {
        let paths = Self::available();
        let wanted = std::env::var(VARIABLE).unwrap_or_default();
        paths.iter().copied().find(|path| wanted.is_empty() || path.name() == wanted).ok_or_else(|| {
            Error::input(format!("{VARIABLE} is {wanted:?}, which this CPU cannot run"))
                .help(format!("unset it, or use one of {}", text::list(paths.iter().map(|path| path.name()))))
        })
    }

    /// Gives the name by which `ROLLGRID_KERNELS` selects this path.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => "avx2",
            Path::Portable => "portable",
        }
    }

    /// Compiles `body`, which must be marked `#[inline(always)]`, for this path's instructions.
    ///
    /// Rust neither reorders nor fuses floating-point arithmetic, so this changes only the speed.
    #[inline(always)]
    pub fn vectorise<R>(self, body: impl FnOnce() -> R) -> R {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: a `Kernels` holds this path only after `available` has found its instructions.
            Path::Avx512 => unsafe { avx512(body) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Path::Avx2 => unsafe { avx2(body) },
            Path::Portable => body(),
        }
    }

    /// Sets the first rows of `output` to `product`.
    #[inline]
    pub(crate) fn multiply(self, product: &Product<'_>, output: &mut Matrix) {
        product.check(output);
        // SAFETY: the product has been checked.
        unsafe { dispatch!(self, product::multiply(product, output)) }
    }

    /// Adds the gradient of a layer to `sums`, which is laid out as its weights are: the matrix, and then the biases.
    pub(crate) fn add_layer_gradient(self, layer: LayerSamples<'_>, sums: &mut [f32]) {
        layer.check(sums);
        let (matrix, biases) = sums.split_at_mut(layer.inputs() * layer.outputs());
        self.add_row_sums(layer.output_gradient, biases);
        // SAFETY: the matrix has been checked.
        unsafe { dispatch!(self, sample_sums::add_matrix_gradient(layer, matrix.as_mut_ptr(), layer.inputs())) }
    }

    /// Does the same for the samples of all `pieces` in turn, and shares the work with any helpers.
    pub(crate) fn add_joint_layer_gradient(self, pieces: &[LayerSamples<'_>], sums: &mut [f32]) {
        thread_local! {
            static JOINED: RefCell<[Matrix; 2]> = RefCell::default();
        }
        pieces.iter().for_each(|piece| piece.check(sums));
        let inputs = pieces[0].inputs();
        let outputs = pieces[0].outputs();
        let (matrix, biases) = sums.split_at_mut(inputs * outputs);
        let (matrix, biases) = (Destination::new(matrix), Destination::new(biases));
        team::share(&|part| {
            let has_few_outputs = outputs < 2 * LANES;
            let own_inputs = if has_few_outputs { part.of(inputs) } else { 0..inputs };
            let own_outputs = if has_few_outputs { 0..outputs } else { part.of(outputs) };
            if own_inputs.is_empty() || own_outputs.is_empty() {
                return;
            }
            JOINED.with_borrow_mut(|[output_gradient, input]| {
                output_gradient.join(pieces.iter().map(|piece| piece.output_gradient), own_outputs.clone());
                input.join(pieces.iter().map(|piece| piece.input), own_inputs.clone());
                let layer = LayerSamples { output_gradient, input };
                let corner = matrix.at(own_outputs.start * inputs + own_inputs.start);
                // SAFETY: each part has its own block of the matrix. An output's bias goes with its first input.
                unsafe {
                    dispatch!(self, sample_sums::add_matrix_gradient(layer, corner, inputs));
                    if own_inputs.start == 0 {
                        let biases = slice::from_raw_parts_mut(biases.at(own_outputs.start), own_outputs.len());
                        self.add_row_sums(layer.output_gradient, biases);
                    }
                }
            });
        });
    }

    /// Adds the sum of `matrix[i]` to `sums[i]`, for every row.
    pub(crate) fn add_row_sums(self, matrix: &Matrix, sums: &mut [f32]) {
        // SAFETY: this kernel checks its own bounds.
        unsafe { dispatch!(self, sample_sums::add_row_sums(matrix, sums)) }
    }

    /// Calls `body` on pieces that together cover `slices`, with the index at which each starts. The slices have one
    /// length, and any helpers share the work. `body` must be marked `#[inline(always)]`.
    #[inline(always)]
    pub(crate) fn for_pieces<const N: usize>(
        self,
        slices: [&mut [f32]; N],
        body: impl Fn(usize, [&mut [f32]; N]) + Sync,
    ) {
        let length = slices[0].len();
        assert!(slices.iter().all(|slice| slice.len() == length));
        let destinations = slices.map(Destination::new);
        team::share(&|part| {
            let range = part.of(length);
            // SAFETY: the range lies within each slice, and each part has its own.
            let pieces = destinations
                .each_ref()
                .map(|all| unsafe { slice::from_raw_parts_mut(all.at(range.start), range.len()) });
            self.vectorise(
                #[inline(always)]
                || body(range.start, pieces),
            );
        });
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx2,fma")]
fn avx512<R>(body: impl FnOnce() -> R) -> R {
    body()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,fma")]
fn avx2<R>(body: impl FnOnce() -> R) -> R {
    body()
}
