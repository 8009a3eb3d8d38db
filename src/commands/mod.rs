//! One module for each command, or family of commands.

pub mod check;
pub mod coordinator;
pub mod data;
pub mod evaluate;
pub mod export;
pub mod init;
mod policy;
pub mod remote;
pub mod report;
pub mod run;
pub mod schema;
pub mod worker;

use std::process::ExitCode;

use rollgrid_algorithms::Registry;
use rollgrid_common::Result;
use rollgrid_nn::Kernels;

use crate::console;
use policy::PolicyArguments;

/// What every command is given.
pub struct Context {
    pub registry: Registry,
    pub kernels: Kernels,
    pub json: bool,
}

impl Context {
    /// Prints a command's result in the form that was asked for.
    pub fn finish(&self, json: serde_json::Value, text: impl std::fmt::Display) -> Result<ExitCode> {
        if self.json { console::print_json(&json) } else { console::print(text) }.map(|()| ExitCode::SUCCESS)
    }
}

/// The cores that this process may use, after its affinity and its cgroup's quota.
pub fn cores() -> u32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32)
}
