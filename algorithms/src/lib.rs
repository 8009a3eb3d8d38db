//! The algorithms, and the trials that run them.
//!
//! A trial is one serialisable state that is *asked* for jobs and *told* their results. This crate has no I/O, no
//! async code, no protobuf and no clock, so nothing here can depend on where or when a job ran.

mod algorithm;
mod averaging;
mod builtin;
mod checkpoint;
mod choices;
mod circuit;
mod defaults;
mod demonstrations;
mod design;
mod encoder;
mod episodic;
mod evaluation;
mod evolution;
mod export;
mod format1;
mod history;
mod imitation;
mod info;
mod jobs;
mod kind;
mod learner;
mod limits;
mod memory;
mod normaliser;
mod off_policy;
mod on_policy;
mod outcome;
mod outputs;
mod policy;
mod progress;
mod random_play;
mod recipe_maker;
mod registry;
#[cfg(all(test, feature = "torch"))]
mod residence_tests;
mod rollout;
mod schedule;
#[cfg(all(test, feature = "torch"))]
mod spot;
mod survey;
mod tailoring;
#[cfg(all(test, feature = "torch"))]
mod torch_tests;
mod trial;

pub use checkpoint::CheckpointHeader;
pub use evaluation::{DemonstratedStep, Dispatch, EPISODES_SCORED, dispatch, held_out, score_baseline, score_policy};
pub use evolution::{Cma, CmaOptions};
pub use history::History;
pub use kind::AlgorithmKind;
pub use outcome::Outcome;
pub use policy::Policy;
pub use progress::Progress;
pub use random_play::RandomPlay;
pub use recipe_maker::{CheckedRecipe, RecipeMaker, UsersCode};
pub use registry::Registry;
pub use survey::{TrialPlay, trial_play};
pub use tailoring::has_demonstrations;
pub use trial::{EncodedJobs, Round, Runner, Trainer, Trial};
