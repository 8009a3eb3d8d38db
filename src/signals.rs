//! Turns Ctrl-C and SIGTERM into a request to stop.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use rollgrid_common::{Error, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

const INTERRUPTED: u8 = 130;
/// Signals this close together are one request, which a parent such as the Python package has passed on as well.
const ECHO: Duration = Duration::from_millis(500);

/// Gives the exit code of a command that a signal stopped.
pub fn interrupted() -> ExitCode {
    ExitCode::from(INTERRUPTED)
}

/// Takes over both signals. The first to arrive only completes the returned future, and a second ends the process at
/// once. So does the first, if the future has been dropped.
pub fn stop_request() -> Result<impl Future<Output = ()>> {
    let listen = |kind| signal(kind).map_err(|error| Error::failure(format!("cannot listen for signals: {error}")));
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    let (sender, receiver) = oneshot::channel();
    tokio::spawn(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        if sender.send(()).is_ok() {
            let first = Instant::now();
            while first.elapsed() < ECHO {
                tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            }
        }
        std::process::exit(INTERRUPTED.into());
    });
    Ok(async { receiver.await.unwrap_or_default() })
}
