//! Turns an assignment into a task, once all that it needs has been loaded.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{AbortHandle, Aborted, abortable};
use rollgrid_blobs::Pointer;
use rollgrid_common::spec::{Files, Recipe};
use rollgrid_common::{Blob, Error, Packet, Result, TrialId};
use rollgrid_proto as proto;

use super::Connection;
use crate::task::{Start, Task, TaskMonitor, Work};

/// An attempt that is being loaded.
pub(super) struct Loading {
    pub monitor: Arc<TaskMonitor>,
    load: AbortHandle,
}

impl Loading {
    pub fn abort(&self) {
        self.load.abort();
        self.monitor.control.abort();
    }
}

/// An attempt whose loading has ended.
pub(super) struct Loaded {
    attempt: u64,
    task: Result<Result<Task>, Aborted>,
}

impl Connection<'_> {
    /// Begins to load an assignment's files, and its checkpoint unless the trial is warm.
    pub(super) fn load(&mut self, assignment: proto::Assignment) -> Result<()> {
        let attempt = assignment.attempt;
        let trial = TrialId::from(assignment.trial.clone().ok_or_else(|| malformed("it names no trial"))?);
        let recipe: Recipe = serde_json::from_slice(&assignment.recipe).map_err(malformed)?;
        let mut work = self.decode_work(&assignment)?;
        let mut checkpoint = assignment.checkpoint.as_ref().map(Pointer::decode).transpose()?;
        if let Work::Segment { start, .. } = &mut work
            && let Some(live) = checkpoint.as_ref().and_then(|pointer| self.warm.take(&trial, pointer, &recipe))
        {
            *start = Start::Warm(live);
            checkpoint = None;
        }
        let name = if matches!(work, Work::Segment { .. }) { "segment" } else { "job" };
        let new_span = || tracing::info_span!(parent: None, "job", otel.name = name, attempt = attempt as i64);
        let span = proto::continue_trace(&assignment.trace, new_span);

        let loader = self.loader.clone();
        let (task, load) = abortable(async move {
            let needs_files = !matches!(work, Work::LearnerJob { .. });
            let files = if needs_files { loader.files(attempt, &trial, &recipe).await? } else { Files::default() };
            if let Work::Segment { start, .. } = &mut work
                && let Some(pointer) = checkpoint
            {
                *start = loader.checkpoint(attempt, &trial, &pointer).await?;
            }
            Ok(Task { trial, recipe, files, work, span })
        });
        self.loads.push(Box::pin(async move { Loaded { attempt, task: task.await } }));
        self.loading.insert(attempt, Loading { monitor: self.threads.new_monitor(), load });
        self.trim_warm_trials();
        Ok(())
    }

    /// Hands a loaded attempt to a compute thread. If loading has failed, the coordinator broke the protocol.
    pub(super) fn start(&mut self, Loaded { attempt, task }: Loaded) -> Result<()> {
        let Some(loading) = self.loading.remove(&attempt) else { return Ok(()) };
        match task {
            Ok(task) => self.threads.start(attempt, task?, loading.monitor)?,
            Err(Aborted) => self.report_failure(attempt, &Error::failure("the job was aborted")),
        }
        Ok(())
    }

    /// A segment's start is left as that of a new trial.
    fn decode_work(&self, assignment: &proto::Assignment) -> Result<Work> {
        if let Some(seconds) = assignment.segment_seconds {
            let length = Duration::try_from_secs_f64(seconds).map_err(malformed)?;
            return Ok(Work::Segment { start: Start::New, length, generation: assignment.generation });
        }
        let cached =
            |id| self.job_blobs.get(&id).cloned().ok_or_else(|| malformed(format!("blob {id} was never sent")));
        let blobs: Vec<Blob> = proto::decode_ids(&assignment.blobs)?.into_iter().map(cached).collect::<Result<_>>()?;
        let job = Packet::from_blobs(blobs)?;
        Ok(match &assignment.spaces {
            Some(spaces) => Work::LearnerJob { job, spaces: Packet::of_root(Blob::new(spaces.clone())).decode()? },
            None => Work::Job { job, index: assignment.job_index },
        })
    }
}

fn malformed(cause: impl Display) -> Error {
    Error::failure(format!("it sent a malformed assignment: {cause}"))
}
