//! What every command needs to know about the process that it runs in.

use std::fmt::Display;
use std::process::ExitCode;

use rollgrid_algorithms::Registry;
use rollgrid_common::Result;
use rollgrid_nn::Kernels;

use crate::console;

/// Every command is given this, beside its own arguments.
pub struct Context {
    pub registry: Registry,
    pub kernels: Kernels,
    /// This interpreter runs environments and trackers.
    pub python: std::path::PathBuf,
    /// Whether `--json` was given.
    pub json: bool,
}

impl Context {
    /// Prints a command's result in the form that was asked for.
    pub fn finish(&self, json: serde_json::Value, text: impl Display) -> Result<ExitCode> {
        if self.json {
            console::print_json(&json)?;
        } else {
            console::print(text)?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Counts the cores that this process may use, within its affinity and its cgroup's quota.
pub fn cores() -> u32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32)
}
