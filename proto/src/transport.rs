//! Addresses, time limits and errors on the wire.

use std::time::Duration;

use rollgrid_common::{Error, ErrorKind, Result};
use tonic::transport::Endpoint;
use tonic::{Code, Status};

/// How often a worker shows that it is alive.
pub const HEARTBEAT: Duration = Duration::from_millis(500);
/// The silence after which either side gives the other up.
pub const LEASE: Duration = Duration::from_secs(10);
/// Blobs travel in chunks, so only lists of trials or records come near this.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// The coordinator at `address`, which may leave out `http://`. tonic's time limits are all off unless set.
pub fn endpoint(address: &str) -> Result<Endpoint> {
    let url = if address.contains("://") { address.to_owned() } else { format!("http://{address}") };
    let endpoint = Endpoint::from_shared(url).ok().filter(|endpoint| endpoint.uri().scheme_str() == Some("http"));
    let endpoint = endpoint.ok_or_else(|| {
        Error::input(format!("{address:?} is not a coordinator's address")).help("write it like http://127.0.0.1:7410")
    })?;
    let endpoint = endpoint.connect_timeout(Duration::from_secs(3)).http2_keep_alive_interval(LEASE / 2);
    Ok(endpoint.keep_alive_timeout(LEASE).initial_stream_window_size(4 << 20).initial_connection_window_size(4 << 20))
}

pub fn to_status(error: Error) -> Status {
    Status::new(
        if error.kind() == ErrorKind::Input { Code::InvalidArgument } else { Code::Internal },
        error.to_string(),
    )
}

pub fn to_error(status: Status) -> Error {
    match status.code() {
        Code::InvalidArgument | Code::NotFound => Error::input(status.message()),
        Code::Internal if std::error::Error::source(&status).is_none() => Error::failure(status.message()),
        _ => Error::failure(format!("lost the coordinator: {}", status.message())).help("check that it is running"),
    }
}

/// The deepest cause of an error; the outer layers of a transport's errors say little.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}
