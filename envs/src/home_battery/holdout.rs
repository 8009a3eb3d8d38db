//! Divides the weeks and the loads between training, validation and evaluation.
//!
//! Counting weeks from the first row: every fourth from the third is for evaluation, and every eighth from the eighth
//! for validation. Evaluation also has the second half of the loads to itself.

use std::ops::Range;

use rollgrid_common::{Error, Result};

use super::data::Data;
use crate::Split;

const WITHOUT_HOLDOUT: &str = "or set `env.hold_out = false` to train and score on the same data";

/// The part of the data that the episodes of one split may use.
#[derive(Clone)]
pub struct Subset {
    pub loads: Range<usize>,
    /// These are in rising order.
    pub start_rows: Vec<usize>,
}

/// The subset of the data for each split.
pub struct Holdout {
    training: Subset,
    validation: Subset,
    evaluation: Subset,
}

fn split_of(week: usize) -> Split {
    match week % 8 {
        2 | 6 => Split::Evaluation,
        7 => Split::Validation,
        _ => Split::Training,
    }
}

/// Returns the start rows of as many episodes as fit into `rows` one after another.
fn back_to_back(rows: Range<usize>, episode_length: usize) -> impl Iterator<Item = usize> {
    rows.clone().step_by(episode_length).filter(move |start| start + episode_length <= rows.end)
}

/// Returns the start rows of the episodes that fill each week of one split.
fn starts_in_weeks_of(split: Split, data: &Data, episode_length: usize) -> Vec<usize> {
    let rows_per_week = data.rows_in(168);
    let mut start_rows = Vec::new();
    for week in 0..data.rows().div_ceil(rows_per_week) {
        if split_of(week) == split {
            let rows = week * rows_per_week..data.rows().min((week + 1) * rows_per_week);
            start_rows.extend(back_to_back(rows, episode_length));
        }
    }
    start_rows
}

impl Holdout {
    /// Episodes have `episode_length` rows, and their last observation looks `lookahead` rows further.
    pub fn new(data: &Data, hold_out: bool, episode_length: usize, lookahead: usize) -> Result<Self> {
        if data.rows() < episode_length {
            let fault = format!("is longer than the data's {} hours", data.hours());
            return Err(Error::setting("env.episode_hours", fault).help("shorten the episodes, or give more data"));
        }
        if hold_out { Self::by_weeks(data, episode_length, lookahead) } else { Ok(Self::none(data, episode_length)) }
    }

    /// Gives all of the data to every split.
    fn none(data: &Data, episode_length: usize) -> Self {
        let loads = 0..data.loads.len();
        let training = Subset { loads: loads.clone(), start_rows: (0..=data.rows() - episode_length).collect() };
        let scored = Subset { loads, start_rows: back_to_back(0..data.rows(), episode_length).collect() };
        Self { training, validation: scored.clone(), evaluation: scored }
    }

    fn by_weeks(data: &Data, episode_length: usize, lookahead: usize) -> Result<Self> {
        let rows_per_week = data.rows_in(168);
        if episode_length > rows_per_week || episode_length + lookahead > 2 * rows_per_week {
            return Err(Error::setting("env.episode_hours", "does not fit between the held-out weeks")
                .help(format!("keep it within 168, {WITHOUT_HOLDOUT}")));
        }
        let evaluation_starts = starts_in_weeks_of(Split::Evaluation, data, episode_length);
        if evaluation_starts.is_empty() {
            let fault = format!("has {} hours, too few to hold out its third week", data.hours());
            return Err(Error::setting("env.data", fault).help(format!("give at least three weeks, {WITHOUT_HOLDOUT}")));
        }
        // Not even the forecasts of a training episode reach into a held-out week.
        let stays_in_training_weeks = |&start: &usize| {
            let last_row_seen = start + episode_length + lookahead - 1;
            (start / rows_per_week..=last_row_seen / rows_per_week).all(|week| split_of(week) == Split::Training)
        };
        let training_starts = (0..=data.rows() - episode_length).filter(stays_in_training_weeks).collect();
        let mut validation_starts = starts_in_weeks_of(Split::Validation, data, episode_length);
        if validation_starts.is_empty() {
            // With under eight weeks there is none to spare, so choices are made on training weeks.
            validation_starts = starts_in_weeks_of(Split::Training, data, episode_length);
        }
        let load_count = data.loads.len();
        let training_loads = 0..load_count.div_ceil(2);
        let evaluation_loads = if load_count == 1 { 0..1 } else { training_loads.end..load_count };
        Ok(Self {
            training: Subset { loads: training_loads.clone(), start_rows: training_starts },
            validation: Subset { loads: training_loads, start_rows: validation_starts },
            evaluation: Subset { loads: evaluation_loads, start_rows: evaluation_starts },
        })
    }

    pub fn subset(&self, split: Split) -> &Subset {
        match split {
            Split::Training => &self.training,
            Split::Validation => &self.validation,
            Split::Evaluation => &self.evaluation,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::home_battery::synthetic;

    fn rows_covered(subset: &Subset, length: usize) -> BTreeSet<usize> {
        subset.start_rows.iter().flat_map(|&row| row..row + length).collect()
    }

    #[test]
    fn training_never_sees_a_held_out_row_or_load() {
        let data = synthetic::year();
        for (length, lookahead) in [(168, 24), (12, 12), (100, 168)] {
            let Holdout { training, validation, evaluation } = Holdout::new(&data, true, length, lookahead).unwrap();
            let training_rows = rows_covered(&training, length + lookahead);
            let validation_rows = rows_covered(&validation, length);
            let evaluation_rows = rows_covered(&evaluation, length);
            assert!(training_rows.is_disjoint(&evaluation_rows));
            assert!(training_rows.is_disjoint(&validation_rows));
            assert!(validation_rows.is_disjoint(&evaluation_rows));
            assert_eq!(training.loads, 0..5);
            assert_eq!(validation.loads, 0..5);
            assert_eq!(evaluation.loads, 5..10);
        }
    }
}
