//! rollgrid's gRPC contract, and what both of its ends need to speak it.

mod blobs;
mod trace;
mod transport;

pub use blobs::{Assembler, blob_ids, chunks, wire_id, wire_ids};
pub use trace::{continue_trace, trace_context};
pub use transport::{
    ANSWER, Backoff, Bearer, Connection, HEARTBEAT, LEASE, MAX_MESSAGE_BYTES, Route, describe, refuse_credentials,
    tls_error, to_error, to_status,
};

/// The contract itself, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

#[allow(clippy::all)]
mod generated {
    tonic::include_proto!("rollgrid.v1");
}
pub use generated::*;

impl State {
    /// Its name in JSON and in messages.
    pub fn name(self) -> String {
        self.as_str_name().trim_start_matches("STATE_").to_lowercase()
    }

    pub fn has_ended(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed | Self::Cancelled)
    }
}
