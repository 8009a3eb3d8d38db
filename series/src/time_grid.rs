//! Chooses the steps to which several series are resampled.

use rollgrid_common::{Error, Result};

use crate::request::Input;
use crate::time::{DAY, HOUR, MINUTE, format_duration, format_time};

const MAX_STEPS: i64 = 20_000_000;

/// Evenly spaced steps.
pub(crate) struct TimeGrid {
    pub start: i64,
    pub step: i64,
    pub count: usize,
}

impl TimeGrid {
    /// Finds the steps that all series cover. A typical year covers any time, so it sets no bounds beside other series.
    pub fn common_to(inputs: &[Input<'_>], step_seconds: Option<u32>) -> Result<Self> {
        let first =
            inputs.first().ok_or_else(|| Error::input("every series is a constant").help("give one of them a file"))?;
        let own_step = first.series.summary().step_seconds;
        let step = step_seconds.map_or_else(|| step_that_divides_a_day(own_step), i64::from);
        let dated = || inputs.iter().filter(|input| !input.series.is_typical_year);
        let last_to_start = dated().max_by_key(|input| input.series.extent().start).unwrap_or(first);
        let first_to_end = dated().min_by_key(|input| input.series.extent().end).unwrap_or(first);
        let from = last_to_start.series.extent().start;
        let to = first_to_end.series.extent().end;
        // Steps start where the first series' own do, or else on the hour.
        let origin = if step == own_step { first.series.extent().start } else { 0 };
        let start = from + (origin - from).rem_euclid(step);
        let count = (to - start) / step;
        if count <= 0 {
            let ends = format!("{} ends on {}", first_to_end.file, format_time(to));
            let starts = format!("{} starts on {}", last_to_start.file, format_time(from));
            return Err(Error::input(format!("no step has all series: {ends}, and {starts}"))
                .help("give files of the same dates, or set `typical_year = true` for one that stands for any year"));
        }
        if count > MAX_STEPS {
            let fault = format!("the data has too many steps of {}", format_duration(step));
            return Err(Error::input(fault).help("choose a longer step"));
        }
        Ok(Self { start, step, count: count as usize })
    }

    pub fn end(&self) -> i64 {
        self.start + self.step * self.count as i64
    }
}

/// Returns `step` if it divides a day, or else the next usual step, of at most an hour.
fn step_that_divides_a_day(step: i64) -> i64 {
    if DAY % step == 0 {
        return step;
    }
    [1, 5, 15, 30, 60].into_iter().map(|minutes| minutes * MINUTE).find(|&usual| usual >= step).unwrap_or(HOUR)
}
