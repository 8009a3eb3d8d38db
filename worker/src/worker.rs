//! Finds the coordinator that leads and works for it, and does so again whenever the connection breaks.

use std::pin::Pin;
use std::time::{Duration, Instant};

use rollgrid_algorithms::Registry;
use rollgrid_blobs::{Blobs, Identity};
use rollgrid_common::spec::Device;
use rollgrid_common::{ErrorKind, Result, Slots, VERSION};
use rollgrid_nn::Kernels;
use rollgrid_proto::work_client::WorkClient;
use rollgrid_proto::worker_message::Message as Outgoing;
use rollgrid_proto::{self as proto, Backoff, Route};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status};

use crate::connection::Connection;
use crate::threads::ComputeThreads;

const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// The least time between two warnings that no coordinator can be joined.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// A store that has not shown its identity by then is done without.
const STORE_CHECK_TIMEOUT: Duration = Duration::from_secs(10);
/// This is how a coordinator of format 1 begins its refusal of another version.
const OTHER_VERSION: &str = "this worker is rollgrid";

/// What a worker offers to a cluster.
pub struct Offer {
    pub slots: u32,
    /// The slots of all workers in this process. A task borrows those that are idle.
    pub process_slots: Slots,
    /// The device for learners.
    pub device: Option<Device>,
    /// Whether it runs the files that come with a run.
    pub allows_code: bool,
    /// The address of the cluster's store, if the worker is to read and write it itself.
    pub store: Option<String>,
    /// This is called after a task has failed. If it fails too, the fault is the process's, and the worker leaves.
    pub check_health: fn() -> Result<()>,
}

impl Offer {
    /// Offers slots for work that needs no device and brings no code.
    pub fn plain(slots: u32, process_slots: Slots) -> Self {
        Self {
            slots,
            process_slots,
            device: None,
            allows_code: false,
            store: None,
            check_health: rollgrid_nn::check_gpus,
        }
    }
}

/// Whether a worker is to use the store itself on its next connection.
enum StoreUse {
    Unchecked,
    /// Its store has been found to be the cluster's, which has this id.
    Direct {
        blobs: Blobs,
        id: String,
    },
    /// It has no store, or one that does not answer.
    ThroughCoordinator,
}

/// A process's part in a cluster. Its threads and their caches outlast any one connection.
pub struct Worker {
    threads: ComputeThreads,
    offer: Offer,
    store: StoreUse,
    draining: watch::Sender<bool>,
}

/// How one try at working for a coordinator ended.
enum JoinOutcome {
    /// The coordinator did not answer or does not lead, for this reason.
    Unavailable(String),
    /// The worker joined, and the connection has since ended.
    Disconnected,
}

impl Worker {
    /// Makes a worker. It fails if the device that it is to offer is not really there.
    pub fn new(registry: Registry, kernels: Kernels, offer: Offer) -> Result<Self> {
        rollgrid_nn::backend(offer.device, kernels, &[])?;
        offer.store.as_deref().map(proto::refuse_credentials).transpose()?;
        let threads = ComputeThreads::new(registry, kernels, &offer)?;
        Ok(Self { threads, offer, store: StoreUse::Unchecked, draining: watch::Sender::new(false) })
    }

    /// Returns a function that makes the worker hand in what it has, and then end.
    pub fn drain_handle(&self) -> impl FnOnce() + use<> {
        let draining = self.draining.clone();
        move || draining.send_modify(|draining| *draining = true)
    }

    /// Works for whichever of `coordinators` leads. It ends when it has drained, is refused, or can do no more work.
    /// The future is boxed, so that its code is compiled and optimised here, and not in each caller.
    pub fn run(self, coordinators: Vec<Route>) -> Pin<Box<dyn Future<Output = Result<()>> + Send>> {
        Box::pin(self.work(coordinators))
    }

    async fn work(mut self, coordinators: Vec<Route>) -> Result<()> {
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        let mut last_warning: Option<Instant> = None;
        // It tries for ever, so that workers may start before their coordinators.
        while !self.is_draining() {
            let mut faults = Vec::new();
            for route in &coordinators {
                match self.work_for(route).await? {
                    JoinOutcome::Unavailable(fault) => faults.push(format!("{} ({fault})", route.name)),
                    JoinOutcome::Disconnected if self.is_draining() => return Ok(()),
                    JoinOutcome::Disconnected => {
                        backoff = Backoff::up_to(MAX_BACKOFF);
                        last_warning = None;
                    }
                }
            }
            let may_warn = last_warning.is_none_or(|then| then.elapsed() > WARNING_INTERVAL);
            if faults.len() == coordinators.len() && may_warn {
                tracing::warn!("cannot join {}; trying again", faults.join(" or "));
                last_warning = Some(Instant::now());
            }
            tokio::time::sleep(backoff.next_wait()).await;
        }
        Ok(())
    }

    fn is_draining(&self) -> bool {
        *self.draining.borrow()
    }

    /// Joins one coordinator and works until the connection ends. It fails only if the coordinator refuses this worker
    /// or has another store, or if the process can do no more work.
    async fn work_for(&mut self, route: &Route) -> Result<JoinOutcome> {
        let mut client = WorkClient::new(route.connect()).max_decoding_message_size(proto::MAX_MESSAGE_BYTES);
        // The check is remembered, since a load balancer may send the next call to a standby.
        if let (Some(url), StoreUse::Unchecked) = (&self.offer.store, &self.store) {
            let describe = client.describe_store(proto::DescribeStoreRequest {});
            match answer(describe).await {
                Ok(described) => self.store = check_store(url, described).await?,
                Err(status) => return self.refused(route, status),
            }
        }
        let hello = self.hello();
        let (outbox, outgoing) = mpsc::unbounded_channel();
        outbox.send(proto::WorkerMessage { message: Some(Outgoing::Hello(hello)) }).ok();
        let incoming = match answer(client.join(UnboundedReceiverStream::new(outgoing))).await {
            Ok(incoming) => incoming,
            Err(status) => return self.refused(route, status),
        };
        let blobs = match std::mem::replace(&mut self.store, StoreUse::Unchecked) {
            StoreUse::Direct { blobs, .. } => Some(blobs),
            _ => None,
        };
        tracing::info!("joined {} with {} slots", route.name, self.offer.slots);
        let mut connection = Connection::new(&mut self.threads, self.offer.slots as usize, blobs, outbox);
        let Err(error) = connection.run(incoming, self.draining.subscribe()).await;
        drop(connection);
        self.threads.abandon_all();
        if let Some(fatal_error) = self.threads.take_fatal_error() {
            return Err(fatal_error);
        }
        if !self.is_draining() {
            tracing::warn!("lost {}: {error}", route.name);
        }
        Ok(JoinOutcome::Disconnected)
    }

    /// Decides whether a failed call is worth another try. One that was refused for its version is, since the
    /// coordinators and the workers of a cluster are not upgraded at the same moment.
    fn refused(&mut self, route: &Route, status: Status) -> Result<JoinOutcome> {
        match status.code() {
            Code::InvalidArgument if status.message().starts_with(OTHER_VERSION) => {}
            Code::InvalidArgument | Code::Unauthenticated => return Err(proto::to_error(status).context(&route.name)),
            Code::Unimplemented => return Ok(JoinOutcome::Unavailable("it is of an earlier version".to_owned())),
            Code::FailedPrecondition => self.store = StoreUse::Unchecked,
            _ => {}
        }
        Ok(JoinOutcome::Unavailable(proto::describe(&status)))
    }

    fn hello(&self) -> proto::Hello {
        let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "process".to_owned());
        proto::Hello {
            version: VERSION.to_owned(),
            slots: self.offer.slots,
            device: self.offer.device.map(|device| device.to_string()),
            name: format!("{host}:{}", std::process::id()),
            allows_code: self.offer.allows_code,
            store_id: if let StoreUse::Direct { id, .. } = &self.store { Some(id.clone()) } else { None },
        }
    }
}

/// Waits a short while for a coordinator's answer.
async fn answer<T>(call: impl Future<Output = Result<tonic::Response<T>, Status>>) -> Result<T, Status> {
    let answer = tokio::time::timeout(proto::CONNECT_TIMEOUT, call).await;
    answer.unwrap_or_else(|_| Err(Status::unavailable("it did not answer"))).map(tonic::Response::into_inner)
}

/// Fails if the store at `url` is not the one that a coordinator has described.
async fn check_store(url: &str, proto::StoreIdentity { id, location }: proto::StoreIdentity) -> Result<StoreUse> {
    let identity = Identity { id, location };
    let blobs =
        Blobs::at(url).map_err(|error| error.context(format!("the cluster's store is {}", identity.location)))?;
    let fault = match tokio::time::timeout(STORE_CHECK_TIMEOUT, blobs.check_identity(&identity)).await {
        Ok(Ok(())) => return Ok(StoreUse::Direct { blobs, id: identity.id }),
        Ok(Err(error)) if error.kind() == ErrorKind::Input => return Err(error),
        Ok(Err(error)) => error.to_string(),
        Err(_) => format!("{url} did not answer"),
    };
    tracing::warn!("{fault}; going through the coordinator until this worker joins again");
    Ok(StoreUse::ThroughCoordinator)
}
