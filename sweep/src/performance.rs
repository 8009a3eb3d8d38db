//! How the configurations that have ended did, as TPE is to see it.

use std::cmp::Ordering;

use rollgrid_common::Stream;
use rollgrid_common::sweep::Sweep;

use crate::objectives;
use crate::scale::{Scale, Score};
use crate::view::{Configuration, StageResult, SweepView};

/// This is the last stage that a configuration was scored in, with that score.
#[derive(Clone, Copy)]
pub(crate) struct Performance {
    pub stage: usize,
    pub score: f64,
}

impl Performance {
    /// This stands for a configuration without a score.
    pub const WORST: Self = Self { stage: 0, score: f64::NEG_INFINITY };

    /// A later stage is better, and within a stage a higher score is.
    pub fn compare(&self, other: &Self) -> Ordering {
        self.stage.cmp(&other.stage).then(self.score.total_cmp(&other.score))
    }
}

/// This says how a configuration's initial trials ended.
pub(crate) enum Ending {
    Unscored,
    Scored { stage: usize, by_objective: Vec<Vec<Score>> },
}

impl Ending {
    /// Gives `None` while the trials have work left.
    pub fn of(view: SweepView<'_>, configuration: &Configuration) -> Option<Self> {
        let first = view.trials.member(*configuration.initial.first()?);
        let stage = first.stage();
        if view.has_stage_after(stage) && !first.is_pruned {
            return None;
        }
        let mut by_objective = match view.stage_result(&configuration.initial, stage) {
            StageResult::Pending => return None,
            StageResult::Pruned | StageResult::Failed => return Some(Self::Unscored),
            StageResult::Scored(scores) => vec![scores],
        };
        for objective in view.sweep.objectives().iter().skip(1) {
            let score = |&trial: &u32| Some(view.score(trial, view.trials.objective(trial, &objective.metric)?));
            let Some(scores) = configuration.initial.iter().map(score).collect() else { return Some(Self::Unscored) };
            by_objective.push(scores);
        }
        Some(Self::Scored { stage, by_objective })
    }
}

/// Scores the endings against each other. `stream` weighs the objectives, if there are several.
pub(crate) fn performances(sweep: &Sweep, endings: &[Ending], stream: &mut Stream) -> Vec<Performance> {
    let merits_in = |objective: usize| {
        let groups = endings.iter().filter_map(|ending| match ending {
            Ending::Scored { by_objective, .. } => Some(by_objective[objective].as_slice()),
            Ending::Unscored => None,
        });
        Scale::of_objective(sweep, objective).merits(&groups.collect::<Vec<_>>())
    };
    let scores = match sweep.objectives().len() {
        0 => merits_in(0),
        count => objectives::scalarise(&(0..count).map(merits_in).collect::<Vec<_>>(), stream),
    };
    let mut scores = scores.into_iter();
    let performance = |ending: &Ending| match *ending {
        Ending::Scored { stage, .. } => scores.next().map_or(Performance::WORST, |score| Performance { stage, score }),
        Ending::Unscored => Performance::WORST,
    };
    endings.iter().map(performance).collect()
}
