//! The few vector operations that the dense kernels need, for each instruction set.

use crate::math;

/// A vector is a register of 8 or 16 floats.
///
/// # Safety
/// Every method needs a CPU with the type's instructions, and pointers valid for `LANES` floats.
pub(super) trait Vector: Copy {
    const LANES: usize;
    /// The instruction set has this many registers of the type.
    const REGISTERS: usize;
    /// Puts `value` in every lane.
    unsafe fn splat(value: f32) -> Self;
    unsafe fn load(from: *const f32) -> Self;
    unsafe fn store(self, to: *mut f32);
    unsafe fn add(self, other: Self) -> Self;
    /// Gives `self × factor + addend`, rounded once.
    unsafe fn mul_add(self, factor: Self, addend: Self) -> Self;
    /// Sums each of four vectors, by adding its upper half to its lower half until one lane is left.
    unsafe fn sums(vectors: [Self; 4]) -> [f32; 4];
    /// Applies [`math::relu`] to each lane.
    unsafe fn relu(self) -> Self;
    /// Applies [`math::relu_backward`] to each lane, with `self` as the gradient.
    unsafe fn relu_backward(self, output: Self) -> Self;
    /// Applies [`math::tanh_backward`] to each lane, with `self` as the gradient.
    unsafe fn tanh_backward(self, output: Self) -> Self;

    /// Copies a square of `LANES` rows, which start `from_stride` numbers apart, with its columns as rows.
    #[inline(always)]
    unsafe fn transpose(from: *const f32, from_stride: usize, to: *mut f32, to_stride: usize) {
        for row in 0..Self::LANES {
            for column in 0..Self::LANES {
                // SAFETY: the caller's pointers are valid for both squares.
                unsafe { *to.add(column * to_stride + row) = *from.add(row * from_stride + column) };
            }
        }
    }
}

/// This is a plain array. The compiler vectorises it where the target always has a fused multiply-add, as on AArch64.
#[derive(Clone, Copy)]
pub(super) struct Portable([f32; 8]);

impl Vector for Portable {
    const LANES: usize = 8;
    const REGISTERS: usize = 16;

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        Self([value; 8])
    }

    #[inline(always)]
    unsafe fn load(from: *const f32) -> Self {
        // SAFETY: the caller's pointer is valid for 8 floats.
        Self(unsafe { from.cast::<[f32; 8]>().read() })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut f32) {
        // SAFETY: the caller's pointer is valid for 8 floats.
        unsafe { to.cast::<[f32; 8]>().write(self.0) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        Self(std::array::from_fn(|k| self.0[k] + other.0[k]))
    }

    #[inline(always)]
    unsafe fn mul_add(self, factor: Self, addend: Self) -> Self {
        Self(std::array::from_fn(|k| self.0[k].mul_add(factor.0[k], addend.0[k])))
    }

    #[inline(always)]
    unsafe fn sums(vectors: [Self; 4]) -> [f32; 4] {
        vectors.map(|Self(v)| ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7])))
    }

    #[inline(always)]
    unsafe fn relu(self) -> Self {
        Self(self.0.map(math::relu))
    }

    #[inline(always)]
    unsafe fn relu_backward(self, output: Self) -> Self {
        Self(std::array::from_fn(|k| math::relu_backward(output.0[k], self.0[k])))
    }

    #[inline(always)]
    unsafe fn tanh_backward(self, output: Self) -> Self {
        Self(std::array::from_fn(|k| math::tanh_backward(output.0[k], self.0[k])))
    }
}

#[cfg(target_arch = "x86_64")]
pub(super) use x86::{Avx2, Avx512};

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::Vector;

    pub type Avx512 = __m512;
    pub type Avx2 = __m256;

    /// Implements the methods that differ between the two types only in the names of their intrinsics.
    macro_rules! intrinsics {
        (
            splat: $splat:ident, load: $load:ident, store: $store:ident, add: $add:ident, mul: $mul:ident,
            max: $max:ident, mul_add: $mul_add:ident, negated_mul_add: $negated_mul_add:ident,
        ) => {
            #[inline(always)]
            unsafe fn splat(value: f32) -> Self {
                // SAFETY: the caller keeps the trait's contract, here and in the methods below.
                unsafe { $splat(value) }
            }

            #[inline(always)]
            unsafe fn load(from: *const f32) -> Self {
                // SAFETY: as above.
                unsafe { $load(from) }
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut f32) {
                // SAFETY: as above.
                unsafe { $store(to, self) }
            }

            #[inline(always)]
            unsafe fn add(self, other: Self) -> Self {
                // SAFETY: as above.
                unsafe { $add(self, other) }
            }

            #[inline(always)]
            unsafe fn mul_add(self, factor: Self, addend: Self) -> Self {
                // SAFETY: as above.
                unsafe { $mul_add(self, factor, addend) }
            }

            /// The instruction gives its second operand if that is NaN or either zero.
            #[inline(always)]
            unsafe fn relu(self) -> Self {
                // SAFETY: as above.
                unsafe { $max($splat(0.0), self) }
            }

            #[inline(always)]
            unsafe fn tanh_backward(self, output: Self) -> Self {
                // SAFETY: as above.
                unsafe { $mul(self, $negated_mul_add(output, output, $splat(1.0))) }
            }
        };
    }

    impl Vector for Avx512 {
        const LANES: usize = 16;
        const REGISTERS: usize = 32;
        intrinsics! {
            splat: _mm512_set1_ps, load: _mm512_loadu_ps, store: _mm512_storeu_ps, add: _mm512_add_ps, mul: _mm512_mul_ps,
            max: _mm512_max_ps, mul_add: _mm512_fmadd_ps, negated_mul_add: _mm512_fnmadd_ps,
        }

        #[inline(always)]
        unsafe fn relu_backward(self, output: Self) -> Self {
            // SAFETY: the caller's CPU has AVX-512F.
            unsafe { _mm512_maskz_mov_ps(_mm512_cmp_ps_mask::<_CMP_GT_OQ>(output, _mm512_setzero_ps()), self) }
        }

        #[inline(always)]
        unsafe fn transpose(from: *const f32, from_stride: usize, to: *mut f32, to_stride: usize) {
            // SAFETY: the caller's CPU has AVX-512F, and its pointers are valid for both squares.
            unsafe {
                // Each quarter of a register gets four columns of one row, and each quarter is then transposed.
                for column in (0..16).step_by(4) {
                    let mut rows = [_mm512_setzero_ps(); 4];
                    for r in 0..4 {
                        let from = from.add(r * from_stride + column);
                        rows[r] = _mm512_broadcast_f32x4(_mm_loadu_ps(from));
                        for quarter in 1..4 {
                            let four = _mm_loadu_ps(from.add(4 * quarter * from_stride));
                            rows[r] = _mm512_mask_broadcast_f32x4(rows[r], 0xF << (4 * quarter), four);
                        }
                    }
                    let low = [_mm512_unpacklo_ps(rows[0], rows[1]), _mm512_unpacklo_ps(rows[2], rows[3])];
                    let high = [_mm512_unpackhi_ps(rows[0], rows[1]), _mm512_unpackhi_ps(rows[2], rows[3])];
                    let columns = [
                        _mm512_shuffle_ps::<0x44>(low[0], low[1]),
                        _mm512_shuffle_ps::<0xEE>(low[0], low[1]),
                        _mm512_shuffle_ps::<0x44>(high[0], high[1]),
                        _mm512_shuffle_ps::<0xEE>(high[0], high[1]),
                    ];
                    for c in 0..4 {
                        columns[c].store(to.add((column + c) * to_stride));
                    }
                }
            }
        }

        #[inline(always)]
        unsafe fn sums([a, b, c, d]: [Self; 4]) -> [f32; 4] {
            // SAFETY: the caller's CPU has AVX-512F.
            unsafe {
                let ab = _mm512_add_ps(_mm512_shuffle_f32x4::<0x44>(a, b), _mm512_shuffle_f32x4::<0xEE>(a, b));
                let cd = _mm512_add_ps(_mm512_shuffle_f32x4::<0x44>(c, d), _mm512_shuffle_f32x4::<0xEE>(c, d));
                // From here on, each quarter of the register belongs to one of the four vectors.
                let four = _mm512_add_ps(_mm512_shuffle_f32x4::<0x88>(ab, cd), _mm512_shuffle_f32x4::<0xDD>(ab, cd));
                let two = _mm512_add_ps(four, _mm512_permute_ps::<0x4E>(four));
                let one = _mm512_add_ps(two, _mm512_permute_ps::<0xB1>(two));
                bytemuck::cast(_mm512_castps512_ps128(_mm512_permutexvar_ps(_mm512_set4_epi32(12, 8, 4, 0), one)))
            }
        }
    }

    impl Vector for Avx2 {
        const LANES: usize = 8;
        const REGISTERS: usize = 16;
        intrinsics! {
            splat: _mm256_set1_ps, load: _mm256_loadu_ps, store: _mm256_storeu_ps, add: _mm256_add_ps, mul: _mm256_mul_ps,
            max: _mm256_max_ps, mul_add: _mm256_fmadd_ps, negated_mul_add: _mm256_fnmadd_ps,
        }

        #[inline(always)]
        unsafe fn relu_backward(self, output: Self) -> Self {
            // SAFETY: the caller's CPU has AVX2.
            unsafe { _mm256_and_ps(_mm256_cmp_ps::<_CMP_GT_OQ>(output, _mm256_setzero_ps()), self) }
        }

        #[inline(always)]
        unsafe fn sums([a, b, c, d]: [Self; 4]) -> [f32; 4] {
            // SAFETY: the caller's CPU has AVX2.
            unsafe {
                let ac = _mm256_add_ps(_mm256_permute2f128_ps::<0x20>(a, c), _mm256_permute2f128_ps::<0x31>(a, c));
                let bd = _mm256_add_ps(_mm256_permute2f128_ps::<0x20>(b, d), _mm256_permute2f128_ps::<0x31>(b, d));
                // This leaves two lanes each of a, b, c and d.
                let two = _mm256_add_ps(_mm256_shuffle_ps::<0x44>(ac, bd), _mm256_shuffle_ps::<0xEE>(ac, bd));
                bytemuck::cast(_mm_hadd_ps(_mm256_castps256_ps128(two), _mm256_extractf128_ps::<1>(two)))
            }
        }
    }
}
