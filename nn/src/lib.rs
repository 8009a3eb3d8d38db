//! Networks, distributions and Adam, on native kernels or on libtorch.
//!
//! An algorithm describes its arithmetic once, as a [`Graph`] over the fields of one sample. An [`Interpreter`] runs
//! that graph over many samples and differentiates it. Two invariants hold on every kernel path:
//!
//! - the same inputs give the same bits;
//! - a sample's outputs do not depend on the other samples in its batch, unless it continues one of their [`Sequences`].

mod adam;
mod backend;
mod convolution;
mod device;
mod distribution;
mod export;
mod graph;
mod gru;
mod interpreter;
mod kernels;
pub mod math;
mod matrix;
mod mlp;
mod ops;
mod orthonormal;
mod program;
mod resident;
mod samples;
#[cfg(feature = "torch")]
mod torch;
mod update;

pub use adam::{Adam, clip_norm};
pub use backend::{Backend, SampleTable};
pub use convolution::{ConvNet, Filters};
pub use device::{Transfers, backend, check_gpus, choose_gpu, gpu_count, transfers};
pub use distribution::Distribution;
pub use export::{Element, Model};
pub use graph::{Graph, Sequences, Var};
pub use gru::Gru;
pub use interpreter::{Inference, Interpreter};
pub use kernels::Kernels;
pub use mlp::{Activation, Layout, Mlp};
pub use program::Program;
pub use resident::{DeviceLearner, DeviceSamples, FieldScale};
pub use samples::Samples;
pub use update::{Gradient, GradientStep, LossMeans, UpdateLog, UpdateOp};
