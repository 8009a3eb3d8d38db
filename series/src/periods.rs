//! Times of the day, the week and the year at which a series has another value, as in a time-of-use tariff.

use rollgrid_common::{Error, Result};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::clock::{Calendar, LocalTime};
use crate::time::MINUTE;

/// A step is judged in parts of this length, so that a period may start within it.
const RESOLUTION: i64 = 5 * MINUTE;

/// Some recurring times, and what holds at them.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Period {
    /// From the first hour of the day until the second. It may span midnight. Default: all day.
    #[schemars(inner(range(min = 0, max = 24)))]
    #[serde(skip_serializing_if = "Option::is_none")]
    hours: Option<[f64; 2]>,
    /// Default: every day.
    #[schemars(length(min = 1, max = 7))]
    #[serde(skip_serializing_if = "Option::is_none")]
    days: Option<Vec<Days>>,
    /// Default: every month.
    #[schemars(length(min = 1, max = 12), inner(range(min = 1, max = 12)))]
    #[serde(skip_serializing_if = "Option::is_none")]
    months: Option<Vec<u8>>,
    /// It takes the place of the series' own value, in the unit that a `constant` has.
    #[schemars(range(min = -1e9, max = 1e9))]
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<f64>,
    /// It is added, in the environment's unit.
    #[schemars(range(min = -1e9, max = 1e9))]
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<f64>,
}

/// One day of the week, or several.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Days {
    Mon,
    Tue,
    Wed,
    Thu,
    Fri,
    Sat,
    Sun,
    Weekdays,
    Weekend,
}

impl Days {
    fn contains(self, weekday: usize) -> bool {
        match self {
            Self::Weekdays => weekday < Self::Sat as usize,
            Self::Weekend => weekday >= Self::Sat as usize,
            day => day as usize == weekday,
        }
    }
}

impl Period {
    fn contains(&self, time: LocalTime) -> bool {
        let hour = time.hour();
        let has_hour =
            |[from, to]: [f64; 2]| if from < to { (from..to).contains(&hour) } else { !(to..from).contains(&hour) };
        self.hours.is_none_or(has_hour)
            && self.days.as_ref().is_none_or(|days| days.iter().any(|days| days.contains(time.weekday())))
            && self.months.as_ref().is_none_or(|months| months.contains(&time.month()))
    }

    /// `key` is that of the list that holds it.
    pub(crate) fn check(&self, key: &str) -> Result<()> {
        if self.value.is_none() && self.offset.is_none() {
            return Err(
                Error::setting(key, "has a period that changes nothing").help("give it a `value` or an `offset`")
            );
        }
        if self.hours.is_some_and(|[from, to]| from == to) {
            return Err(Error::setting(key, "has a period that ends at the hour at which it starts")
                .help("write one hour like [17, 18], and leave `hours` out for the whole day"));
        }
        Ok(())
    }
}

/// Changes each step's value by the periods that it lies in. `convert` brings a period's `value` into the steps' unit.
pub(crate) fn apply(periods: &[Period], calendar: &Calendar, convert: impl Fn(f64) -> f64, values: &mut [f64]) {
    let mut parts = Vec::new();
    for (row, value) in (0..).zip(values) {
        let start = calendar.start + row * calendar.step;
        parts.clear();
        for time in (start..start + calendar.step).step_by(RESOLUTION as usize) {
            let local_time = calendar.clock.local_time(time);
            let mut part = *value;
            for period in periods.iter().filter(|period| period.contains(local_time)) {
                part = period.value.map_or(part, &convert) + period.offset.unwrap_or(0.0);
            }
            parts.push(part);
        }
        // Summing the differences keeps a value exact where all parts have it.
        *value = parts[0] + parts.iter().map(|part| part - parts[0]).sum::<f64>() / parts.len() as f64;
    }
}
