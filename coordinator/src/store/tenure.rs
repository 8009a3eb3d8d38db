//! How long a coordinator may go on using its store, and how it waits out a store's failures.

use std::time::Duration;

use rollgrid_common::{Error, ErrorKind, Result};
use rollgrid_proto::Backoff;
use tokio::sync::watch;
use tokio::time::Instant;

/// How long a cluster's store may fail before the work that needs it does.
const PATIENCE: Duration = Duration::from_secs(15 * 60);
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// A deadline that can be moved on until it has passed. A store in a folder has none, and is not waited for either:
/// a local disk does not mend by itself.
#[derive(Clone, Default)]
pub(crate) struct Tenure(Option<watch::Sender<Instant>>);

#[cfg(feature = "etcd")]
impl Tenure {
    pub fn until(deadline: Instant) -> Self {
        Self(Some(watch::Sender::new(deadline)))
    }

    pub fn extend(&self, until: Instant) {
        self.move_to(until);
    }

    pub fn end(&self) {
        self.move_to(Instant::now());
    }

    fn move_to(&self, time: Instant) {
        self.0.iter().for_each(|sender| {
            sender.send_modify(|deadline| *deadline = if Instant::now() < *deadline { time } else { *deadline })
        });
    }
}

impl Tenure {
    /// By the clock, so it is right even just after the process was paused.
    pub fn has_ended(&self) -> bool {
        self.0.as_ref().is_some_and(|deadline| Instant::now() >= *deadline.borrow())
    }

    pub async fn ended(&self) {
        let Some(mut deadline) = self.0.as_ref().map(watch::Sender::subscribe) else {
            return std::future::pending().await;
        };
        while !self.has_ended() {
            let until = *deadline.borrow_and_update();
            tokio::time::timeout_at(until, deadline.changed()).await.ok();
        }
    }

    /// Repeats `attempt` while it fails for reasons that may pass.
    pub async fn persist<T, F: Future<Output = Result<T>>>(&self, attempt: impl Fn() -> F) -> Result<T> {
        let (began, mut backoff, mut failures) = (Instant::now(), Backoff::up_to(LONGEST_WAIT), 0u32);
        let repeat = async {
            loop {
                match attempt().await {
                    Err(error)
                        if self.0.is_some() && error.kind() != ErrorKind::Input && began.elapsed() < PATIENCE =>
                    {
                        failures += 1;
                        if failures.is_power_of_two() {
                            tracing::warn!("{}; trying again", error.to_string().lines().next().unwrap_or_default());
                        }
                        tokio::time::sleep(backoff.next_wait()).await;
                    }
                    result => return result,
                }
            }
        };
        tokio::select! {
            biased;
            () = self.ended() => Err(Error::failure("this coordinator no longer leads")),
            result = repeat => result,
        }
    }
}
