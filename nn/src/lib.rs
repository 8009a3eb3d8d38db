//! Networks, distributions and Adam on native kernels.
//!
//! An algorithm describes its arithmetic once, as a [`Graph`] over the fields of one sample. A [`Machine`] runs that
//! graph over many samples and differentiates it. Two invariants hold on every kernel path:
//!
//! - the same inputs give the same bits;
//! - a sample's outputs do not depend on the other samples in its batch.

mod adam;
mod distribution;
mod graph;
mod kernels;
mod machine;
mod math;
mod matrix;
mod mlp;
mod ops;

pub use adam::{Adam, clip_norm};
pub use distribution::Distribution;
pub use graph::{Graph, Program, Var};
pub use kernels::Kernels;
pub use machine::{Machine, Samples};
pub use mlp::{Activation, Layout, Mlp};
