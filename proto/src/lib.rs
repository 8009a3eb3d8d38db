//! rollgrid's gRPC contract, and what both of its ends need to speak it.

mod blobs;
mod transport;

pub use blobs::{Assembler, blob_ids, chunks, wire_id, wire_ids};
pub use transport::{HEARTBEAT, LEASE, MAX_MESSAGE_BYTES, describe, endpoint, to_error, to_status};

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
