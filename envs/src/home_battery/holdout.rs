//! Divides the weeks and the loads between training, validation and evaluation.
//!
//! Counting weeks from the first row: every fourth from the third is for evaluation, and every eighth from the eighth
//! for validation. Evaluation also has the second half of the loads to itself.

use std::ops::Range;

use rollgrid_common::{Error, Result};

use super::data::Data;
use crate::Split;

/// Where the episodes of one split may lie.
#[derive(Clone)]
pub struct Part {
    pub loads: Range<usize>,
    /// Rows at which an episode may start.
    pub starts: Vec<usize>,
}

pub struct Holdout {
    training: Part,
    validation: Part,
    evaluation: Part,
}

fn split_of(week: usize) -> Split {
    match week % 8 {
        2 | 6 => Split::Evaluation,
        7 => Split::Validation,
        _ => Split::Training,
    }
}

impl Holdout {
    /// Episodes have `length` rows, and their last observation looks `lookahead` rows further.
    pub fn new(data: &Data, hold_out: bool, length: usize, lookahead: usize) -> Result<Self> {
        let (rows, week, loads) = (data.rows(), data.rows_in(168), data.loads.len());
        let hours = |rows: usize| rows as f64 * data.step_hours();
        if rows < length {
            return Err(Error::setting(
                "env.episode_hours",
                format!("is longer than the data's {} hours", hours(rows)),
            )
            .help("shorten the episodes, or give more data"));
        }
        let back_to_back =
            |rows: Range<usize>| rows.clone().step_by(length).filter(move |start| start + length <= rows.end);
        if !hold_out {
            let all = Part { loads: 0..loads, starts: back_to_back(0..rows).collect() };
            let training = Part { loads: 0..loads, starts: (0..=rows - length).collect() };
            return Ok(Self { training, validation: all.clone(), evaluation: all });
        }
        let way_out = "or set `env.hold_out = false` to train and score on the same data";
        if length > week || length + lookahead > 2 * week {
            return Err(Error::setting("env.episode_hours", "does not fit between the held-out weeks")
                .help(format!("keep it within 168, {way_out}")));
        }
        let weeks_of = |split| {
            let weeks = (0..rows.div_ceil(week)).filter(move |&number| split_of(number) == split);
            weeks.flat_map(|number| back_to_back(number * week..rows.min((number + 1) * week))).collect::<Vec<_>>()
        };
        let seen = 0..loads.div_ceil(2);
        let evaluation = Part { loads: seen.end % loads..loads, starts: weeks_of(Split::Evaluation) };
        if evaluation.starts.is_empty() {
            return Err(Error::setting(
                "env.data",
                format!("has {} hours, too few to hold out its third week", hours(rows)),
            )
            .help(format!("give at least three weeks, {way_out}")));
        }
        // Not even the forecasts of a training episode reach into a held-out week.
        let is_clear = |&start: &usize| {
            (start / week..=(start + length + lookahead - 1) / week).all(|number| split_of(number) == Split::Training)
        };
        let training = Part { loads: seen.clone(), starts: (0..=rows - length).filter(is_clear).collect() };
        // With under eight weeks there is none to spare, so choices are made on training weeks.
        let starts = Some(weeks_of(Split::Validation)).filter(|starts| !starts.is_empty());
        let validation = Part { loads: seen, starts: starts.unwrap_or_else(|| weeks_of(Split::Training)) };
        Ok(Self { training, validation, evaluation })
    }

    pub fn part(&self, split: Split) -> &Part {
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

    #[test]
    fn training_never_sees_a_held_out_row_or_load() {
        let data = super::super::synthetic::year();
        for (length, lookahead) in [(168, 24), (12, 12), (100, 168)] {
            let holdout = Holdout::new(&data, true, length, lookahead).unwrap();
            let rows =
                |part: &Part, length| part.starts.iter().flat_map(|&row| row..row + length).collect::<BTreeSet<_>>();
            let trained = rows(&holdout.training, length + lookahead);
            assert!(trained.is_disjoint(&rows(&holdout.evaluation, length)));
            assert!(trained.is_disjoint(&rows(&holdout.validation, length)));
            assert!(rows(&holdout.validation, length).is_disjoint(&rows(&holdout.evaluation, length)));
            assert_eq!(
                (holdout.training.loads, holdout.validation.loads, holdout.evaluation.loads),
                (0..5, 0..5, 5..10)
            );
        }
    }
}
