//! rollgrid's gRPC contract, and what both of its ends need to speak it.

mod blobs;
mod trace;
mod transport;

pub use blobs::{Assembler, blob_ids, chunks, wire_ids};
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
        matches!(self, Self::Succeeded | Self::Failed | Self::Cancelled | Self::Pruned)
    }
}

impl RunStatus {
    /// How many trials are in each state that any is in.
    pub fn counts(&self) -> Vec<(State, usize)> {
        let states = [State::Succeeded, State::Pruned, State::Failed, State::Cancelled, State::Running, State::Queued];
        let count = |state| (state, self.trials.iter().filter(|trial| trial.state == state as i32).count());
        states.map(count).into_iter().filter(|&(_, count)| count > 0).collect()
    }

    /// Takes in the next message of a watch.
    pub fn update(&mut self, mut next: Self) {
        let mut trials = std::mem::take(&mut self.trials);
        for trial in std::mem::take(&mut next.trials) {
            match trials.get_mut(trial.index as usize) {
                Some(known) => *known = trial,
                None => trials.push(trial),
            }
        }
        if let Some((sweep, known)) =
            next.sweep.as_mut().zip(self.sweep.take()).filter(|(new, _)| new.settings_json.is_empty())
        {
            sweep.settings_json = known.settings_json;
        }
        *self = Self { trials, ..next };
    }
}
