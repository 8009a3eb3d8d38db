//! The rounds of one iteration of PPO or of an off-policy method: its rollouts, and the update that they feed.
//!
//! Without a policy lag, the update follows the rollouts. With one, it learns from earlier rollouts, so it begins in the
//! same round as this iteration's, and the two can overlap.

use rollgrid_common::Result;

use super::{Batch, Job, Learner, Output, Phase, PlanProgress, ResidentState, UpdatePlan, combine};
use crate::jobs::{Jobs, unexpected_output};

/// An iteration that is under way. `R` is the output of a rollout job. Between iterations it is empty.
pub(crate) struct Cycle<B, R> {
    has_rollouts: bool,
    /// These are the rollouts that have come in, and have not been taken yet.
    rollouts: Vec<R>,
    update: Option<PlanProgress<B>>,
}

/// What the outputs of a round belonged to.
#[derive(PartialEq)]
pub(crate) enum Told {
    Iteration,
    /// They answered [`ResidentState::fetch_whole`].
    Fetch,
}

impl<B, R> Default for Cycle<B, R> {
    fn default() -> Self {
        Self { has_rollouts: false, rollouts: Vec::new(), update: None }
    }
}

impl<B: Batch, R> Cycle<B, R> {
    /// Says whether the next round is the first of an iteration, and no update has been planned for it.
    pub fn is_at_start(&self, state: &ResidentState<B>) -> bool {
        !self.has_rollouts && self.update.is_none() && !self.is_fetching(state)
    }

    fn is_fetching(&self, state: &ResidentState<B>) -> bool {
        self.update.is_none() && state.has_request()
    }

    /// Begins the iteration's update. Of the weights, its rollouts and its policy need the first `acting_size`.
    pub fn begin_update(
        &mut self,
        learner: &Learner,
        state: &mut ResidentState<B>,
        plan: UpdatePlan<B>,
        acting_size: usize,
    ) {
        // Shards are summed where the trial is, so its weights must be there too.
        self.update = Some(if learner.has_device() && learner.shards == 1 {
            state.request_update(&plan, acting_size);
            PlanProgress::new(plan)
        } else {
            learner.begin(&mut state.whole, plan)
        });
    }

    /// Gives the next round. `rollout_jobs` divides the rollouts between at most the number of jobs that it is given.
    pub fn ask<C>(
        &self,
        learner: &Learner,
        state: &ResidentState<B>,
        parallelism: usize,
        rollout_jobs: impl FnOnce(usize) -> Jobs<C>,
    ) -> Jobs<Phase<C, Job<B>>> {
        let learner_jobs = match (state.request(), &self.update) {
            (Some(request), _) => Jobs::of_learner(vec![Job::Resident(request)]),
            (None, Some(update)) if !update.is_finished() => learner.ask(&state.whole, update),
            (None, _) => Jobs::of_learner(Vec::new()),
        };
        let learner_jobs = learner_jobs.map(Phase::Learn);
        if self.has_rollouts || self.is_fetching(state) {
            return learner_jobs;
        }
        // A learner without a device needs one of the slots that the rollouts would otherwise fill.
        let learner_slots = usize::from(self.update.is_some() && !learner.has_device());
        rollout_jobs(parallelism.saturating_sub(learner_slots)).map(Phase::Collect).beside(learner_jobs)
    }

    /// Takes the outputs of a round, in job order. Fails if training has diverged.
    pub fn tell(
        &mut self,
        learner: &Learner,
        state: &mut ResidentState<B>,
        outputs: Vec<Phase<R, Output>>,
    ) -> Result<Told> {
        let told = if self.is_fetching(state) { Told::Fetch } else { Told::Iteration };
        let mut learned = Vec::new();
        for output in outputs {
            match output {
                Phase::Collect(rollout) => self.rollouts.push(rollout),
                Phase::Learn(output) => learned.push(output),
            }
        }
        self.has_rollouts |= !self.rollouts.is_empty();
        if state.has_request() {
            let Output::Resident(answer) = combine(learned)? else { return Err(unexpected_output()) };
            if let Some((log, update)) = state.take_answer(answer)?.zip(self.update.as_mut()) {
                update.finish(log);
                update.check_finite()?;
            }
        } else if let Some(update) = &mut self.update {
            learner.tell(&mut state.whole, update, learned)?;
        }
        Ok(told)
    }

    /// Takes out the rollouts, if they have come in and have not been taken before.
    pub fn take_rollouts(&mut self) -> Option<Vec<R>> {
        Some(std::mem::take(&mut self.rollouts)).filter(|rollouts| !rollouts.is_empty())
    }

    /// Says whether the update has rounds left.
    pub fn is_updating(&self) -> bool {
        self.update.as_ref().is_some_and(|update| !update.is_finished())
    }

    /// Ends the iteration, and gives its update, if it had one.
    pub fn end(&mut self) -> Option<PlanProgress<B>> {
        self.has_rollouts = false;
        self.update.take()
    }
}
