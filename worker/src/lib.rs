//! The worker: it runs what the coordinator assigns, and keeps nothing that cannot be made again.
//!
//! `worker` finds the leader, and `connection` speaks gRPC to it on the async runtime. `loader` gets what a `task` needs
//! from the store. `threads` owns the compute threads, and `executor` is what runs on one. Between tasks, `warm` keeps
//! trials, `learners` keeps what is on a device, and `shelf` keeps environments.

mod connection;
mod executor;
mod learners;
mod loader;
mod shelf;
mod task;
mod threads;
mod warm;
mod worker;

pub use worker::{Offer, Worker};
