//! What a sweep stores of each trial, sees of it, and does to it.

use rollgrid_common::sweep::Point;
use serde::{Deserialize, Serialize};

/// This is a trial's place in its sweep. It is stored with the trial, and is all that a sweep stores.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// This is the number of the trial's configuration.
    pub configuration: u32,
    /// The configuration began with this many trials. Samplers and schedulers look only at their trials, so that adding
    /// seeds later changes no decision.
    #[serde(rename = "founders")]
    pub initial_trials: u32,
    /// This is set if the trial trains the winning configuration again, on a fresh seed.
    pub is_confirmation: bool,
    /// This is the schedule of its settings: each entry is a stage, with the settings from that stage on. Only
    /// population-based training gives more than one.
    pub course: Vec<(usize, Point)>,
    /// These are the settings of its own latest stages before it took over a donor's course. Only TPE needs them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub displaced: Vec<(usize, Point)>,
    /// It had these scores after the stages before its present one.
    pub scores: Vec<f64>,
    /// This is set if a scheduler has stopped the trial for good.
    pub is_pruned: bool,
}

impl Member {
    /// Gives the number of its present stage, from 0.
    pub fn stage(&self) -> usize {
        self.scores.len()
    }

    /// Gives its settings in its present stage.
    pub fn point(&self) -> &Point {
        self.point_in(self.stage())
    }

    /// Gives the settings with which it trained in `stage`.
    pub(crate) fn point_in(&self, stage: usize) -> &Point {
        static NO_SETTINGS: Point = Point { variant: None, params: std::collections::BTreeMap::new(), task: None };
        let displaced = self.displaced.iter().find(|(own_stage, _)| *own_stage == stage);
        let entry = displaced.or(self.course.iter().rfind(|(from, _)| *from <= stage));
        entry.map_or(&NO_SETTINGS, |(_, point)| point)
    }

    /// Gives the same member in the next stage, after ending the present one with `score`.
    pub(crate) fn promoted(&self, score: f64) -> Self {
        let mut member = self.clone();
        member.scores.push(score);
        member
    }
}

/// This says how a trial's present stage has gone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Pending,
    Failed,
    Scored(f64),
}

/// The planner reads a sweep's trials through this. They are numbered from 0, in the order of their creation.
pub trait Trials {
    fn count(&self) -> u32;
    fn seed(&self, trial: u32) -> u64;
    fn member(&self, trial: u32) -> &Member;
    fn standing(&self, trial: u32) -> Standing;
    /// Gives one of the sweep's objectives on the validation episodes, once the trial has been scored.
    fn objective(&self, trial: u32, metric: &str) -> Option<f64>;
}

/// A step is one change that the planner wants made to the stored trials.
#[derive(Clone, Debug)]
pub enum Step {
    /// Creates a trial, with the next number.
    Create { seed: u64, member: Member },
    /// Replaces a trial's member. If its stage is now a later one, the trial trains on, from the checkpoint of the
    /// trial `donor` if there is one.
    Update { trial: u32, member: Member, donor: Option<u32> },
}
