//! Tells a change of step from a gap, by the distances between neighbouring times.

use crate::time::{DAY, HOUR};

/// So many equal distances in a row are a step of the file's, and not gaps.
const MIN_REGULAR_RUN: usize = 12;
/// Fewer are enough for hours among much shorter steps, since faults would hardly leave just the full hours.
const MIN_HOURLY_RUN: usize = 4;

/// What the distances between neighbouring times show of a file's step.
pub(crate) struct Spacing {
    /// For each distance, this is the part of it that a value covers. The rest is a gap.
    pub lengths: Vec<i64>,
    pub off_grid: Vec<OffGrid>,
    pub first_change: Option<StepChange>,
}

/// A time whose distance from the one before is neither a multiple nor a divisor of the step in force.
pub(crate) struct OffGrid {
    pub index: usize,
    pub step: i64,
}

/// A change of the step, which holds from the time at `index` on.
pub(crate) struct StepChange {
    pub index: usize,
    pub from: i64,
    pub to: i64,
}

impl Spacing {
    /// Follows the step through the file. `median_step` stands in where no run of distances shows one.
    pub fn analyse(distances: &[i64], median_step: i64) -> Self {
        let runs = || distances.chunk_by(|a, b| a == b);
        let is_regular = |run: &[i64]| {
            let is_hourly = run[0] == HOUR && median_step <= HOUR / 4;
            run[0] <= DAY && run.len() >= if is_hourly { MIN_HOURLY_RUN } else { MIN_REGULAR_RUN }
        };
        let mut step = runs().find(|run| is_regular(run)).map_or(median_step, |run| run[0]);
        let mut spacing =
            Self { lengths: Vec::with_capacity(distances.len()), off_grid: Vec::new(), first_change: None };
        for run in runs() {
            let distance = run[0];
            let first_index = spacing.lengths.len();
            if is_regular(run) && distance != step {
                spacing.first_change.get_or_insert(StepChange { index: first_index, from: step, to: distance });
                step = distance;
            }
            let is_day_of_clock_change = step == DAY && (distance - DAY).abs() == HOUR;
            if distance % step != 0 && step % distance != 0 && !is_day_of_clock_change {
                spacing.off_grid.extend((1..=run.len()).map(|count| OffGrid { index: first_index + count, step }));
            }
            let length = if is_day_of_clock_change { distance } else { distance.min(step) };
            spacing.lengths.resize(first_index + run.len(), length);
        }
        spacing
    }
}
