//! Ctrl-C and SIGTERM.

use std::process::ExitCode;

use rollgrid_common::{Error, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

const INTERRUPTED: u8 = 130;

pub fn interrupted() -> ExitCode {
    ExitCode::from(INTERRUPTED)
}

/// From now on the first signal only completes the future, and a second ends the process at once.
pub fn stop_request() -> Result<impl Future<Output = ()>> {
    let listen = |kind| signal(kind).map_err(|error| Error::failure(format!("cannot listen for signals: {error}")));
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    let (tell, told) = oneshot::channel();
    tokio::spawn(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        if tell.send(()).is_ok() {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        }
        std::process::exit(INTERRUPTED.into());
    });
    Ok(async { told.await.unwrap_or_default() })
}
