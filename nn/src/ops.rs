//! Element-wise operations, each beside its derivative.
//!
//! These loops are inlined into [`Kernels::vectorise`](crate::Kernels::vectorise). They are macros rather than
//! functions of closures because a closure that is not inlined loses the path's instructions.
//!
//! Here `y` is an operation's output and `x`, `a` and `b` are its inputs; `dy` and `dx` are the loss's gradients with
//! respect to the output and to one input.

use serde::{Deserialize, Serialize};

use crate::math;
use crate::mlp::Activation;

/// These are the functions of one number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Unary {
    Neg,
    Square,
    Exp,
    Ln,
    Softplus,
    LnGamma,
    Digamma,
    Activate(Activation),
}

/// These are the functions of two numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    Min,
    Max,
    /// Gives 1 where the two differ and 0 elsewhere.
    Differs,
}

/// Runs `$body` for each element of `$target`, with each of the named slices standing for its element there.
/// Working on copies of whole lines spares the compiler its checks for overlap and its scalar remainder.
macro_rules! each {
    ($target:ident $(, $source:ident)* => $body:expr) => {{
        use $crate::matrix::LANES;
        let lines = $target.as_chunks_mut::<LANES>().0;
        $(let $source = &$source.as_chunks::<LANES>().0[..lines.len()];)*
        for (_index, line) in lines.iter_mut().enumerate() {
            let mut copy = *line;
            $(let $source = $source[_index];)*
            for (_lane, $target) in copy.iter_mut().enumerate() {
                $(let $source = $source[_lane];)*
                $body;
            }
            *line = copy;
            // Without this, the compiler may vectorise across the lines instead, with gathers.
            std::hint::black_box(());
        }
    }};
}
pub(crate) use each;

/// Runs `$body` on each of `$rows` of the matrix `$target`, with the instructions of the path of `$kernels`.
macro_rules! for_rows {
    ($kernels:expr, $target:expr, $rows:expr, |$row:ident, $values:ident| $body:expr) => {
        $kernels.vectorise(
            #[inline(always)]
            || {
                for $row in $rows {
                    let $values = $target.row_mut($row);
                    $body;
                }
            },
        )
    };
}
pub(crate) use for_rows;

impl Unary {
    #[inline(always)]
    pub fn forward(self, x: &[f32], y: &mut [f32]) {
        match self {
            Self::Neg => each!(y, x => *y = -x),
            Self::Square => each!(y, x => *y = x * x),
            Self::Exp => each!(y, x => *y = math::exp(x)),
            Self::Ln => each!(y, x => *y = math::ln(x)),
            Self::Softplus => each!(y, x => *y = math::softplus(x)),
            Self::LnGamma => each!(y, x => *y = math::ln_gamma(x)),
            Self::Digamma => each!(y, x => *y = math::digamma(x)),
            Self::Activate(Activation::Tanh) => each!(y, x => *y = math::tanh(x)),
            Self::Activate(Activation::Relu) => each!(y, x => *y = math::relu(x)),
        }
    }

    /// Adds to `dx` what `dy` passes back through `y = self(x)`.
    #[inline(always)]
    pub fn backward(self, x: &[f32], y: &[f32], dy: &[f32], dx: &mut [f32]) {
        match self {
            Self::Neg => each!(dx, dy => *dx -= dy),
            Self::Square => each!(dx, dy, x => *dx += dy * 2.0 * x),
            Self::Exp => each!(dx, dy, y => *dx += dy * y),
            Self::Ln => each!(dx, dy, x => *dx += dy / x),
            Self::Softplus => each!(dx, dy, x => *dx += dy * math::sigmoid(x)),
            Self::LnGamma => each!(dx, dy, x => *dx += dy * math::digamma(x)),
            Self::Digamma => each!(dx, dy, x => *dx += dy * math::trigamma(x)),
            Self::Activate(Activation::Tanh) => each!(dx, dy, y => *dx += math::tanh_backward(y, dy)),
            Self::Activate(Activation::Relu) => each!(dx, dy, y => *dx += math::relu_backward(y, dy)),
        }
    }
}

impl Binary {
    /// Says whether its derivatives are constants, so that the backward pass does not read its inputs.
    #[inline(always)]
    pub fn is_linear(self) -> bool {
        matches!(self, Self::Add | Self::Sub)
    }

    #[inline(always)]
    pub fn forward(self, a: &[f32], b: &[f32], y: &mut [f32]) {
        match self {
            Self::Add => each!(y, a, b => *y = a + b),
            Self::Sub => each!(y, a, b => *y = a - b),
            Self::Mul => each!(y, a, b => *y = a * b),
            Self::Div => each!(y, a, b => *y = a / b),
            Self::Min => each!(y, a, b => *y = if b < a { b } else { a }),
            Self::Max => each!(y, a, b => *y = if b > a { b } else { a }),
            Self::Differs => each!(y, a, b => *y = if a == b { 0.0 } else { 1.0 }),
        }
    }

    /// Adds to `dx` what `dy` passes back to `a`, if `is_left`, or else to `b`.
    #[inline(always)]
    pub fn backward(self, is_left: bool, a: &[f32], b: &[f32], dy: &[f32], dx: &mut [f32]) {
        match (self, is_left) {
            (Self::Add, _) | (Self::Sub, true) => each!(dx, dy => *dx += dy),
            (Self::Sub, false) => each!(dx, dy => *dx -= dy),
            (Self::Mul, true) => each!(dx, dy, b => *dx += dy * b),
            (Self::Mul, false) => each!(dx, dy, a => *dx += dy * a),
            (Self::Div, true) => each!(dx, dy, b => *dx += dy / b),
            (Self::Div, false) => each!(dx, dy, a, b => *dx -= dy * a / (b * b)),
            (Self::Min, _) => each!(dx, dy, a, b => *dx += if (b < a) != is_left { dy } else { 0.0 }),
            (Self::Max, _) => each!(dx, dy, a, b => *dx += if (b > a) != is_left { dy } else { 0.0 }),
            (Self::Differs, _) => {}
        }
    }
}

impl Activation {
    /// Turns the gradient of the activation's output `y` into that of its input.
    #[inline(always)]
    pub(crate) fn backward(self, y: &[f32], dy: &mut [f32]) {
        match self {
            Self::Tanh => each!(dy, y => *dy = math::tanh_backward(y, *dy)),
            Self::Relu => each!(dy, y => *dy = math::relu_backward(y, *dy)),
        }
    }
}
