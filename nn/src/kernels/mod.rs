//! Picks an instruction set at run time. All of the project's `unsafe` code is in this folder.

#![allow(unsafe_code)]

mod dense;
mod vector;

use rollgrid_common::{Error, Result, text};

use crate::matrix::Matrix;
pub(crate) use dense::Weights;

/// The environment variable that overrides the choice of kernels.
const VARIABLE: &str = "ROLLGRID_KERNELS";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Path {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
}

/// A kernel path. Holding one proves that this CPU can run it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernels(Path);

/// Calls a kernel of [`dense`] with the path's vector type, and with tiles that fill its registers.
macro_rules! dispatch {
    ($kernels:expr, $kernel:ident, wide = [$($wide:literal),*], narrow = [$($narrow:literal),*], $arguments:tt) => {
        match $kernels.0 {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: a `Kernels` holds this path only after `available` has found its instructions.
            Path::Avx512 => unsafe { avx512(#[inline(always)] || dense::$kernel::<vector::Avx512, $($wide),*> $arguments) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Path::Avx2 => unsafe { avx2(#[inline(always)] || dense::$kernel::<vector::Avx2, $($narrow),*> $arguments) },
            // SAFETY: the portable vector needs no special instructions.
            Path::Portable => unsafe { dense::$kernel::<vector::Portable, $($narrow),*> $arguments },
        }
    };
}

impl Kernels {
    /// Every path that this CPU can run, fastest first.
    pub fn available() -> Vec<Self> {
        let mut paths = Vec::new();
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            paths.extend(is_x86_feature_detected!("avx512f").then_some(Self(Path::Avx512)));
            paths.push(Self(Path::Avx2));
        }
        paths.push(Self(Path::Portable));
        paths
    }

    /// The path that `ROLLGRID_KERNELS` names, or else the fastest.
    pub fn detect() -> Result<Self> {
        let paths = Self::available();
        let wanted = std::env::var(VARIABLE).unwrap_or_default();
        paths.iter().copied().find(|path| wanted.is_empty() || path.name() == wanted).ok_or_else(|| {
            Error::input(format!("{VARIABLE} is {wanted:?}, which this CPU cannot run"))
                .help(format!("unset it, or use one of {}", text::list(paths.iter().map(|path| path.name()))))
        })
    }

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

    /// `output = weights · input + start`, where `start` is one number for each row, or zero.
    pub(crate) fn multiply(self, weights: Weights<'_>, start: Option<&[f32]>, input: &Matrix, output: &mut Matrix) {
        dispatch!(self, multiply, wide = [4], narrow = [2], (weights, start, input, output));
    }

    /// `sums[i][j] += left[i] · right[j]`, for every pair of rows.
    pub(crate) fn add_products(self, left: &Matrix, right: &Matrix, sums: &mut [f32]) {
        dispatch!(self, add_products, wide = [6], narrow = [3], (left, right, sums));
    }

    /// `sums[i] += Σ matrix[i]`.
    pub(crate) fn add_row_sums(self, matrix: &Matrix, sums: &mut [f32]) {
        dispatch!(self, add_row_sums, wide = [], narrow = [], (matrix, sums));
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

#[cfg(test)]
mod tests {
    use rollgrid_common::{Purpose, Stream};

    use super::*;

    fn random(stream: &mut Stream, rows: usize, samples: usize) -> Matrix {
        let mut matrix = Matrix::new(rows);
        matrix.resize(samples);
        matrix.flat_mut().fill_with(|| stream.normal() as f32);
        matrix
    }

    /// The order of summation that all paths promise, written without vectors.
    fn dot(left: &[f32], right: &[f32]) -> f32 {
        let mut lanes = [0.0f32; 16];
        for (k, (a, b)) in left.iter().zip(right).enumerate() {
            lanes[k % 16] = a.mul_add(*b, lanes[k % 16]);
        }
        for half in [8, 4, 2, 1] {
            (0..half).for_each(|lane| lanes[lane] += lanes[lane + half]);
        }
        lanes[0]
    }

    #[test]
    fn every_path_gives_the_bits_of_plain_loops_for_any_shape() {
        let mut stream = Stream::new(0, Purpose::Weights, 0, 0);
        for _ in 0..150 {
            let (outputs, inputs, samples) = (1 + stream.index(27), 1 + stream.index(19), 1 + stream.index(150));
            let (x, dy) = (random(&mut stream, inputs, samples), random(&mut stream, outputs, samples));
            let values: Vec<f32> = (0..outputs * inputs).map(|_| stream.normal() as f32).collect();
            let (weights, bias) = (Weights::new(&values, outputs, inputs), &values[..outputs]);
            for kernels in Kernels::available() {
                let (mut y, mut dx) = (random(&mut stream, outputs, samples), random(&mut stream, inputs, samples));
                let (mut dw, mut db) = (values.clone(), bias.to_vec());
                kernels.multiply(weights, Some(bias), &x, &mut y);
                kernels.multiply(weights.transposed(), None, &dy, &mut dx);
                kernels.add_products(&dy, &x, &mut dw);
                kernels.add_row_sums(&dy, &mut db);
                let w = |o: usize, i: usize| values[o * inputs + i];
                for (o, s) in (0..outputs).flat_map(|o| (0..samples).map(move |s| (o, s))) {
                    assert_eq!(y.row(o)[s], (0..inputs).fold(bias[o], |sum, i| w(o, i).mul_add(x.row(i)[s], sum)));
                }
                for (i, s) in (0..inputs).flat_map(|i| (0..samples).map(move |s| (i, s))) {
                    assert_eq!(dx.row(i)[s], (0..outputs).fold(0.0, |sum, o| w(o, i).mul_add(dy.row(o)[s], sum)));
                }
                for o in 0..outputs {
                    assert_eq!(db[o], bias[o] + dot(dy.row(o), &[1.0; 160]));
                    (0..inputs).for_each(|i| assert_eq!(dw[o * inputs + i], w(o, i) + dot(dy.row(o), x.row(i))));
                }
            }
        }
    }
}
