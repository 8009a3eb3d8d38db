//! Asynchronous successive halving (Li et al. 2020), in the form that stops trials rather than pausing them.
//!
//! A configuration goes on from a rung if it is among the best of those *with its number or a lower one* that reached
//! the rung. So it waits only for configurations that started before it, and meanwhile the slots take new ones.

use rollgrid_common::sweep::Sweep;

use crate::scale::{Scale, Score};
use crate::trials::Step;
use crate::view::{Configuration, Decision, StageResult, SweepView};

/// A rung is the end of one stage, where configurations are promoted or pruned in the order of their numbers.
pub(crate) struct Rung {
    /// This is the first configuration that has yet to be decided on here.
    next_configuration: usize,
    /// These are the scores of the earlier ones that reached the rung. One that failed has none.
    arrivals: Vec<Option<Vec<Score>>>,
    /// This is fitted to the arrivals.
    scale: Scale,
    /// These are the arrivals' merits on that scale, the best first.
    merits: Vec<f64>,
}

impl Rung {
    pub fn new(sweep: &Sweep) -> Self {
        Self { next_configuration: 0, arrivals: Vec::new(), scale: Scale::new(sweep), merits: Vec::new() }
    }

    /// Decides on each configuration in turn, up to the first that has yet to end `stage`.
    pub fn decide(
        &mut self,
        view: SweepView<'_>,
        stage: usize,
        configurations: &[Configuration],
        steps: &mut Vec<Step>,
    ) {
        while let Some(configuration) = configurations.get(self.next_configuration) {
            let trials = &configuration.initial;
            let arrival = match view.stage_result(trials, stage) {
                StageResult::Pending => return,
                StageResult::Pruned => None,
                StageResult::Failed => Some(None),
                StageResult::Scored(scores) => Some(Some(scores)),
            };
            self.next_configuration += 1;
            let Some(scores) = arrival else { continue };
            let decision = self.add_arrival(scores, view.sweep.asha.reduction as usize);
            match view.stored_decision(trials, stage).unwrap_or(decision) {
                Decision::Promote => view.promote(trials, stage, steps),
                Decision::Prune => view.prune(trials, steps),
            }
        }
    }

    /// Ranks a new arrival, and promotes it if it is in the top `1 / reduction` so far. The best is always promoted.
    fn add_arrival(&mut self, scores: Option<Vec<Score>>, reduction: usize) -> Decision {
        let scale = self.scale.clone().fitted(scores.iter().flatten());
        let merit_of = |scores: &Option<Vec<Score>>| scores.as_ref().map_or(f64::NEG_INFINITY, |it| scale.merit(it));
        if scale != self.scale {
            self.merits = self.arrivals.iter().map(merit_of).collect();
            self.merits.sort_by(|a, b| b.total_cmp(a));
        }
        let merit = merit_of(&scores);
        self.scale = scale;
        self.arrivals.push(scores);
        // A tie goes to the earlier one, or a plateau would let everything through.
        let rank = self.merits.partition_point(|&other| other >= merit);
        self.merits.insert(rank, merit);
        let promotions = (self.merits.len() / reduction).max(1);
        if merit.is_finite() && rank < promotions { Decision::Promote } else { Decision::Prune }
    }
}
