//! Asynchronous successive halving (Li et al. 2020), in the form that stops trials rather than pausing them.
//!
//! A configuration goes on from a rung if it is among the best of those *with its number or a lower one* that reached
//! the rung. So it waits only for configurations that started before it, and meanwhile the slots take new ones.

use crate::trials::{Configuration, Step, Verdict, View};

#[derive(Default)]
pub(crate) struct Rung {
    /// The first configuration that has yet to be judged here.
    next: usize,
    /// Of those that have been, the best first.
    scores: Vec<f64>,
}

impl Rung {
    pub fn judge(&mut self, view: View<'_>, stage: usize, configurations: &[Configuration], steps: &mut Vec<Step>) {
        while let Some(Configuration { founders, .. }) = configurations.get(self.next) {
            let score = match view.verdict(founders, stage) {
                Verdict::Pending => return,
                Verdict::Absent => None,
                Verdict::Failed => Some(f64::NEG_INFINITY),
                Verdict::Scored(score) => Some(score),
            };
            self.next += 1;
            let Some(score) = score else { continue };
            // A tie goes to the earlier one, or a plateau would let everything through.
            let rank = self.scores.partition_point(|&other| other >= score);
            self.scores.insert(rank, score);
            let is_good = score.is_finite() && rank < (self.scores.len() / view.sweep.asha.reduction as usize).max(1);
            if view.stored_decision(founders, stage).unwrap_or(is_good) {
                view.promote(founders, stage, steps);
            } else {
                view.prune(founders, steps);
            }
        }
    }
}
