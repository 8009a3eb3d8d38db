//! Reads time series from the files that meters, markets and spreadsheets give.
//!
//! A file passes through these modules in turn:
//!
//! 1. `cells` (and `workbook`) split it into cells;
//! 2. `table` finds the header and the rows of data, and reads numbers through `number`;
//! 3. `axis` finds the columns that tell the time, and reads them through `stamp`;
//! 4. `register` picks one of several interleaved series;
//! 5. `timeline` turns clock times into intervals of UTC;
//! 6. `series` puts a column's values on them, and fills gaps;
//! 7. `align` brings several series to one step, span and unit.
//!
//! What is guessed is told in a note. What cannot be is refused, with the setting that settles it.

mod align;
mod axis;
mod cells;
mod number;
mod register;
mod series;
mod settings;
mod stamp;
mod table;
mod timeline;
mod totals;
mod unit;
mod workbook;

pub use align::{Aligned, Need, Presence, align};
pub use series::{Series, Summary};
pub use settings::{Format, Source};
pub use table::{Row, Table};
pub use unit::Unit;

const MINUTE: i64 = 60;
const HOUR: i64 = 3600;
const DAY: i64 = 86_400;

/// A length of time, in its largest whole unit.
fn duration(seconds: i64) -> String {
    let (size, name) =
        [(HOUR, "h"), (MINUTE, "min")].into_iter().find(|(size, _)| seconds % size == 0).unwrap_or((1, "s"));
    format!("{} {name}", seconds / size)
}

/// Times are kept as seconds from 1970, within years that this can hold.
fn instant(seconds: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_second(seconds).unwrap_or_default()
}

/// The date and time that a count of seconds from 1970 spells, on whichever clock it was counted.
fn calendar(seconds: i64) -> jiff::civil::DateTime {
    jiff::tz::Offset::UTC.to_datetime(instant(seconds))
}

/// The start of a day, in seconds from 1970.
fn midnight(year: i64, month: i64, day: i64) -> Option<i64> {
    let year = (1900..2200).contains(&year).then_some(year as i16)?;
    let date = jiff::civil::Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()?;
    Some(date.duration_since(jiff::civil::date(1970, 1, 1)).as_secs())
}
