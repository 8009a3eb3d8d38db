//! The conversation with a coordinator over one connection.
//!
//! An attempt goes through up to three steps: `assignments` loads what it needs, a compute thread runs it, and `reports`
//! tells the coordinator and stores its checkpoint. Its slot is free again as soon as it has been reported.

mod assignments;
mod reports;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use rollgrid_blobs::Blobs;
use rollgrid_common::{Blob, BlobId, Error, Result, TrialId};
use rollgrid_proto::coordinator_message::Message as Incoming;
use rollgrid_proto::worker_message::Message as Outgoing;
use rollgrid_proto::{self as proto, Assembler, CoordinatorMessage, HEARTBEAT, LEASE, WorkerMessage};
use tokio::sync::{mpsc, watch};
use tokio::time::MissedTickBehavior;
use tonic::Streaming;

use crate::loader::{Loader, Supply};
use crate::threads::ComputeThreads;
use crate::warm::WarmTrials;
use assignments::{Loaded, Loading};
use reports::Uploaded;

/// One connection. All that it caches goes when it does.
pub(crate) struct Connection<'a> {
    threads: &'a mut ComputeThreads,
    slots: usize,
    outbox: mpsc::UnboundedSender<WorkerMessage>,
    assembler: Assembler,
    /// The coordinator says which blobs of jobs to keep here.
    job_blobs: BTreeMap<BlobId, Blob>,
    /// These belong to the next supply.
    supplied_blobs: Vec<Blob>,
    loader: Arc<Loader>,
    warm: WarmTrials,
    /// These attempts have yet to reach a compute thread.
    loading: BTreeMap<u64, Loading>,
    loads: FuturesUnordered<BoxFuture<'static, Loaded>>,
    uploads: FuturesUnordered<BoxFuture<'static, Uploaded>>,
}

impl<'a> Connection<'a> {
    pub fn new(
        threads: &'a mut ComputeThreads,
        slots: usize,
        store: Option<Blobs>,
        outbox: mpsc::UnboundedSender<WorkerMessage>,
    ) -> Self {
        Self {
            threads,
            slots,
            loader: Arc::new(Loader::new(store, outbox.clone(), slots)),
            outbox,
            assembler: Assembler::default(),
            job_blobs: BTreeMap::new(),
            supplied_blobs: Vec::new(),
            warm: WarmTrials::default(),
            loading: BTreeMap::new(),
            loads: FuturesUnordered::new(),
            uploads: FuturesUnordered::new(),
        }
    }

    /// Starts what the coordinator assigns, reports it and sends heartbeats. The error says why the connection ended.
    pub async fn run(
        &mut self,
        mut incoming: Streaming<CoordinatorMessage>,
        mut draining: watch::Receiver<bool>,
    ) -> Result<Infallible> {
        let mut heartbeats = tokio::time::interval(HEARTBEAT);
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // A request to drain may have come before this connection did.
        draining.mark_changed();
        let mut silence = Duration::ZERO;
        while silence < LEASE {
            tokio::select! {
                message = incoming.message() => {
                    let message = message.map_err(|status| Error::failure(proto::describe(&status)))?;
                    let message = message.and_then(|message| message.message);
                    self.receive(message.ok_or_else(|| Error::failure("it hung up"))?)?;
                    silence = Duration::ZERO;
                }
                Some(loaded) = self.loads.next() => self.start(loaded)?,
                finished = self.threads.next_finished() => self.report(finished?),
                Some(uploaded) = self.uploads.next() => self.report_upload(uploaded),
                _ = draining.changed() => {
                    if *draining.borrow_and_update() {
                        self.send(Outgoing::Drain(proto::Drain {}));
                    }
                }
                _ = heartbeats.tick() => {
                    silence += HEARTBEAT;
                    self.heartbeat();
                }
            }
        }
        Err(Error::failure("it has gone silent"))
    }

    fn send(&self, message: Outgoing) {
        // A closed stream shows on its incoming side.
        self.outbox.send(WorkerMessage { message: Some(message) }).ok();
    }

    fn receive(&mut self, message: Incoming) -> Result<()> {
        match message {
            Incoming::Ping(_) => {}
            Incoming::Chunk(chunk) => self.job_blobs.extend(self.assembler.push(chunk)?.map(|blob| (blob.id(), blob))),
            Incoming::Forget(forget) => {
                for id in proto::decode_ids(&forget.blobs)? {
                    self.job_blobs.remove(&id);
                }
            }
            Incoming::SuppliedChunk(chunk) => self.supplied_blobs.extend(self.assembler.push(chunk)?),
            Incoming::Supply(supply) => {
                let inventory = supply.names.iter().map(|name| name.parse()).collect::<Result<_>>()?;
                let blobs = std::mem::take(&mut self.supplied_blobs);
                self.loader.hand_over(supply.attempt, Supply { blobs, inventory });
            }
            Incoming::Assignment(assignment) => self.load(assignment)?,
            Incoming::Abort(attempt) => {
                if let Some(loading) = self.loading.get(&attempt) {
                    loading.abort();
                } else if let Some(control) = self.threads.control(attempt) {
                    control.abort();
                }
            }
            Incoming::WrapUp(attempt) => {
                let loading = self.loading.get(&attempt).map(|loading| &loading.monitor.control);
                if let Some(control) = loading.or_else(|| self.threads.control(attempt)) {
                    control.wrap_up();
                }
            }
            Incoming::Release(trial) => {
                let trial = TrialId::from(trial);
                self.warm.release(&trial);
                self.threads.release(|other| *other == trial);
            }
        }
        Ok(())
    }

    fn trim_warm_trials(&mut self) {
        self.warm.trim(self.slots.saturating_sub(self.threads.running_count() + self.loading.len()));
    }
}
