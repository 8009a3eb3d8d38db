//! The coordinator: it decides what runs where, aggregates the results of spread trials, and keeps the checkpoints.
//!
//! [`scheduler`] makes every decision, without I/O. `driver` carries its actions out, `runs` takes requests about
//! runs, `link` speaks to one worker, `server` listens, `service` is the gRPC face, and [`store`] is what survives a restart.

mod driver;
mod link;
mod metrics;
mod runs;
pub mod scheduler;
mod server;
mod service;
mod status;
pub mod store;
mod trace;

pub use driver::Coordinator;
pub use server::{Security, Server, Token};
pub use status::stored_status;
