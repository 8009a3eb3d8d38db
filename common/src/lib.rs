//! What every part of rollgrid shares: errors, ids, specs, spaces, random streams and blobs.
//!
//! This crate knows no algorithm, no environment and no transport.

mod action;
mod blob;
mod control;
mod error;
mod history;
mod ids;
mod packet;
mod picture;
mod random;
pub mod settings;
mod shared;
mod slots;
mod space;
pub mod spec;
pub mod stored;
pub mod sweep;
pub mod text;

pub use action::{ActionPart, ActionScale, ActionSpace, Rounding};
pub use blob::{Blob, BlobId};
pub use control::Control;
pub use error::{Error, ErrorKind, Result};
pub use history::History;
pub use ids::{AttemptId, RunId, TrialId, WorkerId};
pub use packet::{Packet, StoredStruct};
pub use picture::Picture;
pub use random::{Purpose, Stream};
pub use shared::Shared;
pub use slots::{BorrowedSlot, BusySlot, Slots};
pub use space::{Afterstate, Agent, AgentFlags, DesignParameter, PlacedPart, Spaces};

/// Named figures of an episode, an iteration or an evaluation.
pub type Metrics = std::collections::BTreeMap<String, f64>;

/// The version that results depend on. All processes of a cluster must share it.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
