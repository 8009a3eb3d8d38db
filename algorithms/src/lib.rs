//! The algorithms, and the trials that run them.
//!
//! A trial is one serialisable state that is *asked* for jobs and *told* their results. This crate has no I/O, no
//! async code, no protobuf and no clock, so nothing here can depend on where or when a job ran.

mod algorithm;
mod evaluation;
mod history;
mod normaliser;
mod policy;
mod ppo;
mod registry;
mod rollout;
mod schedule;
mod trial;

pub use evaluation::{Outcome, held_out, score_baseline, score_policy};
pub use history::History;
pub use policy::Policy;
pub use registry::{AlgorithmKind, Registry};
pub use trial::{Head, Progress, Round, Runner, Trainer, Trial};

/// The algorithms that come with rollgrid.
fn builtin() -> Vec<AlgorithmKind> {
    vec![AlgorithmKind::of::<ppo::Ppo>()]
}
