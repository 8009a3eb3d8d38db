//! The spans of one stint, which is one trace.
//!
//! A spread stint shows only its first iteration, and of that only the first jobs, so no trace grows with its run.

use std::collections::BTreeMap;

use rollgrid_common::TrialId;
use tracing::{Span, info_span};

const MAX_JOBS: u32 = 200;

pub(crate) struct Trace {
    stint: Span,
    iteration: Option<Span>,
    jobs: u32,
}

impl Trace {
    pub fn begin(trial: &TrialId, steps: u64, is_spread: bool) -> Self {
        let placement = if is_spread { "spread" } else { "packed" };
        let stint = info_span!(parent: None, "stint", run = &*trial.run, trial = i64::from(trial.index), placement, steps = steps as i64);
        Self { iteration: is_spread.then(|| info_span!(parent: &stint, "iteration")), stint, jobs: 0 }
    }

    /// What a worker needs to join the trace, if this assignment is to be in it.
    pub fn context(&mut self, is_segment: bool) -> BTreeMap<String, String> {
        self.jobs = self.jobs.saturating_add(1);
        let parent = if is_segment { Some(&self.stint) } else { self.detail() };
        parent.map(rollgrid_proto::trace_context).unwrap_or_default()
    }

    pub fn aggregate(&self, outputs: usize) -> Span {
        self.detail()
            .map_or_else(Span::none, |iteration| info_span!(parent: iteration, "aggregate", outputs = outputs as i64))
    }

    pub fn end_iteration(&mut self) {
        self.iteration = None;
    }

    /// The stint's own span ends when this one does.
    pub fn checkpoint(self) -> Span {
        info_span!(parent: &self.stint, "checkpoint")
    }

    fn detail(&self) -> Option<&Span> {
        self.iteration.as_ref().filter(|_| self.jobs <= MAX_JOBS)
    }
}
