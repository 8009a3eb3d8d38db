//! Reads time series from the files that meters, markets and spreadsheets give.
//!
//! A file passes through these modules in turn:
//!
//! 1. By its `file_kind`, `delimited` or `workbook` splits it into `cells`. A `green_button` or `nem12` file, or a
//!    `day_sheet`, is no plain table, and is turned into one with a column for each of its `channels`.
//! 2. `layout` finds the header and the rows of data, which make a `table`. Its numbers are parsed by `number`.
//! 3. `dates` and `times_of_day` read the `time_axis`, which is each value's wall-clock time, through `timestamp`.
//!    `typical_months` puts months of different years into one.
//! 4. `register` picks one of several interleaved series.
//! 5. `localise` turns wall-clock times into UTC, perhaps by a `stated_zone`, and `timeline` gives each value its interval.
//! 6. `timed_table` puts a column's values on those intervals, `blanks` finds what the cells between them mean, and
//!    `unit_detection` finds their unit.
//! 7. `gaps` fills in missing values, or `running_total` takes differences. The result is a `series`.
//! 8. `combine` makes one series of several columns or files.
//! 9. `align` resamples several series to one step, span and unit, as each `request` asks, and applies any `periods` by
//!    the local `clock`.
//! 10. `plausibility` says whether the result can be a home's.
//!
//! What is guessed is told in a note. What cannot be is refused, with the setting that settles it.

mod align;
mod blanks;
mod cells;
mod channels;
mod clock;
mod combine;
mod dates;
mod day_sheet;
mod delimited;
mod file_kind;
mod gaps;
mod green_button;
mod keywords;
mod layout;
mod localise;
mod nem12;
mod number;
mod periods;
mod plausibility;
mod register;
mod request;
mod running_total;
mod series;
mod settings;
mod spacing;
mod stated_zone;
mod table;
mod time;
mod time_axis;
mod time_grid;
mod timed_table;
mod timeline;
mod times_of_day;
mod timestamp;
mod typical_months;
mod unit;
mod unit_detection;
mod unit_spelling;
mod workbook;

pub use align::{Aligned, Column, align};
pub use clock::{Calendar, LocalTime};
pub use plausibility::{Findings, Role};
pub use request::{Presence, SeriesRequest};
pub use series::{Series, Summary};
pub use settings::{Format, OneOrMany, Source};
pub use table::{Row, Table};
pub use unit::Unit;
