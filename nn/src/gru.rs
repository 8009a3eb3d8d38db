//! The gated recurrent unit (Cho et al. 2014), in the form that PyTorch has.
//!
//! With the input's share x and the state's share s = Uh + b of each gate, one step is:
//!
//! ```text
//! r = σ(xᵣ + sᵣ)          the reset gate
//! z = σ(x_z + s_z)        the share of the state that is kept
//! n = tanh(xₙ + r·sₙ)     the candidate
//! h′ = n + z·(h − n)
//! ```

use rollgrid_common::Stream;
use serde::{Deserialize, Serialize};

use crate::mlp::{Activation, Layer, Layout, Mlp};

/// A gated recurrent unit. It holds no weights itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gru {
    /// This gives the input's share of r, z and n, side by side.
    pub(crate) input: Mlp,
    /// This gives the state's share.
    pub(crate) recurrent: Layer,
}

impl Layout {
    /// Hands out the weights of a unit whose state has `width` numbers. Its input first goes through `hidden` layers.
    pub fn gru(&mut self, inputs: usize, hidden: &[usize], activation: Activation, width: usize) -> Gru {
        Gru { input: self.mlp(inputs, hidden, 3 * width, activation), recurrent: self.layer(width, 3 * width, None) }
    }
}

impl Gru {
    /// Counts the numbers in its state.
    pub fn width(&self) -> usize {
        self.recurrent.inputs
    }

    /// Draws orthogonal matrices. Those of the three gates are drawn as one, so √3 gives each a gain of about 1.
    pub fn initialise(&self, weights: &mut [f32], stream: &mut Stream) {
        self.input.initialise(weights, 3f64.sqrt(), stream);
        self.recurrent.initialise(weights, 3f64.sqrt(), stream);
    }
}
