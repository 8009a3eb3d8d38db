//! Transcendental functions in `f32`, without branches or tables so that loops over them vectorise.
//!
//! They use only operations that IEEE 754 defines exactly, so every vector width gives the same bits.

use std::f32::consts::{FRAC_1_SQRT_2, LOG2_E};

/// These two add up to ln 2, which is split so that its product with an exponent is exact.
const LN_2_HIGH: f32 = 355.0 / 512.0;
const LN_2_LOW: f32 = (std::f64::consts::LN_2 - LN_2_HIGH as f64) as f32;
/// This is ½ ln 2π.
pub const HALF_LN_TAU: f32 = 0.918_938_5;

/// Evaluates the polynomial with these coefficients, lowest power first.
#[inline(always)]
fn polynomial<const N: usize>(x: f32, coefficients: [f32; N]) -> f32 {
    let mut sum = coefficients[N - 1];
    for k in (0..N - 1).rev() {
        sum = sum.mul_add(x, coefficients[k]);
    }
    sum
}

/// Uses a minimax rational fit on [0, 9], beyond which tanh is 1 in `f32`.
#[inline(always)]
pub fn tanh(x: f32) -> f32 {
    let x = x.clamp(-9.0, 9.0);
    let z = x * x;
    let numerator = polynomial(z, [1.0, 0.133_839_77, 3.498_993e-3, 2.066_121_3e-5, 1.341_975_2e-8]);
    let denominator = polynomial(z, [1.0, 0.467_172_98, 2.589_019_6e-2, 3.291_033_5e-4, 7.804_701e-7]);
    (x * numerator / denominator).clamp(-1.0, 1.0)
}

/// Saturates beyond ±60, so that neither it nor its products overflow or turn subnormal, which is slow.
#[inline(always)]
pub fn exp(x: f32) -> f32 {
    // Adding this rounds to a whole number and leaves it in the low bits.
    const ROUND: f32 = 12_582_912.0;
    let x = x.clamp(-60.0, 60.0);
    let shifted = x.mul_add(LOG2_E, ROUND);
    let power = shifted - ROUND;
    let rest = power.mul_add(-LN_2_LOW, power.mul_add(-LN_2_HIGH, x));
    let series = [1.0, 1.0, 1.0 / 2.0, 1.0 / 6.0, 1.0 / 24.0, 1.0 / 120.0, 1.0 / 720.0, 1.0 / 5040.0];
    polynomial(rest, series) * f32::from_bits(shifted.to_bits().wrapping_add(127) << 23)
}

/// Takes a normal positive number; anything else gives NaN.
#[inline(always)]
pub(crate) fn ln(x: f32) -> f32 {
    let power = (x.to_bits().wrapping_sub(FRAC_1_SQRT_2.to_bits()) as i32) >> 23;
    let mantissa = f32::from_bits(x.to_bits().wrapping_sub((power << 23) as u32));
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    let atanh = s * polynomial(s * s, [2.0, 2.0 / 3.0, 2.0 / 5.0, 2.0 / 7.0, 2.0 / 9.0]);
    let result = (power as f32).mul_add(LN_2_HIGH, (power as f32).mul_add(LN_2_LOW, atanh));
    if (f32::MIN_POSITIVE..=f32::MAX).contains(&x) { result } else { f32::NAN }
}

#[inline(always)]
pub fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x))
}

#[inline(always)]
pub(crate) fn softplus(x: f32) -> f32 {
    relu(x) + ln(1.0 + exp(-x.abs()))
}

/// Keeps NaN, so that a broken network is noticed.
#[inline(always)]
pub fn relu(x: f32) -> f32 {
    if x < 0.0 { 0.0 } else { x }
}

/// Turns the gradient of the `output` of [`relu`] into that of its input.
#[inline(always)]
pub(crate) fn relu_backward(output: f32, gradient: f32) -> f32 {
    if output > 0.0 { gradient } else { 0.0 }
}

/// Turns the gradient of the `output` of [`tanh`] into that of its input.
#[inline(always)]
pub(crate) fn tanh_backward(output: f32, gradient: f32) -> f32 {
    gradient * output.mul_add(-output, 1.0)
}

/// Gives ln Γ(x) for x ≥ 1, by four steps of the recurrence and then Stirling's series.
#[inline(always)]
pub(crate) fn ln_gamma(x: f32) -> f32 {
    let y = x + 4.0;
    let r = 1.0 / y;
    let series = r * polynomial(r * r, [1.0 / 12.0, -1.0 / 360.0, 1.0 / 1260.0]);
    (y - 0.5).mul_add(ln(y), HALF_LN_TAU - y) + series - ln(x * (x + 1.0) * (x + 2.0) * (x + 3.0))
}

/// Gives the first derivative of [`ln_gamma`], by the same method.
#[inline(always)]
pub(crate) fn digamma(x: f32) -> f32 {
    let r = 1.0 / (x + 4.0);
    let series = r * r.mul_add(polynomial(r * r, [1.0 / 12.0, -1.0 / 120.0, 1.0 / 252.0]), 0.5);
    let steps = (2.0 * x + 1.0) / (x * (x + 1.0)) + (2.0 * x + 5.0) / ((x + 2.0) * (x + 3.0));
    ln(x + 4.0) - series - steps
}

/// Gives the second derivative of [`ln_gamma`], by the same method.
#[inline(always)]
pub(crate) fn trigamma(x: f32) -> f32 {
    let r = 1.0 / (x + 4.0);
    let series = r * polynomial(r, [1.0, 0.5, polynomial(r * r, [1.0 / 6.0, -1.0 / 30.0, 1.0 / 42.0])]);
    let step = |k: f32| 1.0 / ((x + k) * (x + k));
    series + step(3.0) + step(2.0) + step(1.0) + step(0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the largest error over `low..high`, relative to the exact value or to `floor` where that is larger.
    fn error(ours: fn(f32) -> f32, exact: impl Fn(f64) -> f64, low: f32, high: f32, floor: f64) -> f64 {
        let points = (0..=20_000).map(|k| low + (high - low) * k as f32 / 20_000.0);
        let errors = points.map(|x| (ours(x) as f64 - exact(x as f64)).abs() / exact(x as f64).abs().max(floor));
        errors.max_by(f64::total_cmp).unwrap()
    }

    #[test]
    fn functions_match_libm_in_double_precision() {
        let first_derivative = |x: f64| (libm::lgamma(x + 1e-4) - libm::lgamma(x - 1e-4)) / 2e-4;
        let second_derivative =
            |x: f64| (libm::lgamma(x + 1e-3) - 2.0 * libm::lgamma(x) + libm::lgamma(x - 1e-3)) / 1e-6;
        for (name, found, allowed) in [
            ("tanh", error(tanh, libm::tanh, -12.0, 12.0, 1e-30), 5e-7),
            ("exp", error(exp, libm::exp, -60.0, 60.0, 1e-30), 2e-7),
            ("ln", error(ln, libm::log, 1e-6, 3.0, 1e-30), 3e-7),
            ("large ln", error(ln, libm::log, 3.0, 1e30, 1.0), 3e-7),
            ("softplus", error(softplus, |x| libm::log1p(libm::exp(x)), -30.0, 30.0, 1.0), 3e-7),
            ("ln_gamma", error(ln_gamma, libm::lgamma, 1.0, 200.0, 1.0), 3e-6),
            ("digamma", error(digamma, first_derivative, 1.0, 200.0, 1.0), 1e-6),
            ("trigamma", error(trigamma, second_derivative, 1.0, 50.0, 0.1), 2e-6),
        ] {
            assert!(found < allowed, "{name} is off by {found:e}");
        }
    }

    #[test]
    fn nan_is_never_swallowed() {
        for function in [tanh, exp, ln, sigmoid, softplus, relu, ln_gamma, digamma, trigamma] {
            assert!(function(f32::NAN).is_nan());
        }
    }
}
