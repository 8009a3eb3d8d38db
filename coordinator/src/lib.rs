//! The coordinator: it decides what runs where, aggregates the results of spread trials, and keeps the checkpoints.
//!
//! [`scheduler`] decides what runs where, without I/O, and `driver` carries its actions out. `runs` takes requests
//! about runs, and `steering` supplies them with trials. `link` speaks to one worker, `server` listens, `service` and
//! `dashboard` are its two faces, `state` is what it has in memory, and [`store`] is what survives a restart.

mod dashboard;
mod driver;
mod link;
mod metrics;
mod runs;
pub mod scheduler;
mod server;
mod service;
mod state;
mod status;
mod steering;
pub mod store;
mod trace;

pub use driver::Coordinator;
pub use server::{Security, Server, Token};
pub use status::stored_status;
