//! What a run is made from: its spec, the files that the spec names, and the recipe that joins the two.

mod archive;
mod code;
mod defaults;
mod files;
mod recipe;
mod tables;

pub use archive::{Archive, ENV_FILES};
pub use code::{Code, ENV_PICKLE};
pub use defaults::{algorithm_key, env_key, underlay};
pub use files::Files;
pub use recipe::Recipe;
pub use tables::{Component, Device, Evaluation, MAX_INPUT_BYTES, MAX_SPEC_BYTES, Placement, Spec, Stop, WARM_START};
