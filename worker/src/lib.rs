//! The worker: it runs what the coordinator assigns, and keeps nothing but caches.
//!
//! `connection` speaks gRPC on the async runtime, `slots` owns the compute threads, and `executor` is what runs on one.

mod connection;
mod executor;
mod slots;

pub use connection::Worker;
