//! rollgrid trains control policies, on one machine or a cluster, with the same bits on both.
//!
//! This crate is the command line. To train on an environment of your own, implement [`Environment`] and build a
//! binary that passes it to [`main`]; `examples/thermostat` shows how.
//!
//! What is exported here is the supported Rust interface. The `rollgrid-*` crates behind it are internal.

mod cli;
mod client;
mod commands;
mod console;
mod credentials;
mod devices;
mod diagnosis;
mod input;
mod input_files;
mod interpreter;
mod output_file;
mod outputs;
mod progress;
mod run_folder;
mod scores;
mod signals;
mod spec_file;
mod spec_source;
mod summary;
mod telemetry;
mod tracking;
mod video;

pub use cli::main;
pub use rollgrid_algorithms::Registry;
pub use rollgrid_common::settings::{FileName, Settings};
pub use rollgrid_common::spec::Files;
pub use rollgrid_common::{ActionSpace, Agent, Error, ErrorKind, Metrics, Result, Spaces, Stream};
pub use rollgrid_envs::{Aggregation, Controller, Environment, Episode, Split, Step};
