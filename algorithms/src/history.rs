//! A trial's diagnostics over time, in bounded space.

use serde::{Deserialize, Serialize};

use crate::Progress;

const MAX_ROWS: usize = 1000;

/// The latest iteration, and every `2ⁿ`th before it, with `n` as small as the limit on rows allows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History {
    names: Vec<String>,
    rows: Vec<Row>,
    thinnings: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Row {
    pub iteration: u64,
    pub steps: u64,
    /// NaN where a figure is not defined yet.
    pub values: Vec<f32>,
}

impl History {
    /// What each row's values are.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub(crate) fn record(&mut self, progress: &Progress, diagnostics: &[(&'static str, f64)]) {
        let all = [("train_return", progress.train_return.unwrap_or(f64::NAN))]
            .into_iter()
            .chain(diagnostics.iter().copied());
        if self.names.is_empty() {
            self.names = all.clone().map(|(name, _)| name.to_owned()).collect();
        }
        self.rows.pop_if(|row| row.iteration.trailing_zeros() < self.thinnings);
        if self.rows.len() == MAX_ROWS {
            self.thinnings += 1;
            self.rows.retain(|row| row.iteration.trailing_zeros() >= self.thinnings);
        }
        let values = all.map(|(_, value)| if value.is_nan() { f32::NAN } else { value as f32 }).collect();
        self.rows.push(Row { iteration: progress.iterations, steps: progress.steps, values });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_evenly_spaced_rows_and_the_last() {
        let mut history = History::default();
        (1..=5003).for_each(|iterations| history.record(&Progress { iterations, ..Progress::default() }, &[]));
        let kept: Vec<u64> = history.rows().iter().map(|row| row.iteration).collect();
        assert_eq!(kept, (8..=5000).step_by(8).chain([5003]).collect::<Vec<_>>());
    }
}
