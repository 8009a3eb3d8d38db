//! The sizes beyond which a trial would take too much memory.

use rollgrid_common::{Error, Result, text};

/// The most weights in a trial's networks.
pub(crate) const MAX_WEIGHTS: u64 = 50_000_000;
/// The most numbers in the data of one iteration, which a job may have to carry.
pub(crate) const MAX_NUMBERS: u64 = 250_000_000;
/// The most numbers in a replay buffer, which take 16 GB. That is ten million steps of MuJoCo's Humanoid.
pub(crate) const MAX_REPLAY_NUMBERS: u64 = 4_000_000_000;

/// Refuses a size past its limit, blaming the setting `key`.
pub(crate) fn check_size(key: &str, what: &str, size: u64, limit: u64) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    let (size, limit) = (text::grouped(size), text::grouped(limit));
    Err(Error::setting(key, format!("leads to {size} {what}, and the limit is {limit}")).help("lower it"))
}
