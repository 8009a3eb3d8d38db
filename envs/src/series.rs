//! The time axis of a table whose rows are evenly spaced.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use rollgrid_common::{Error, Result};

use crate::table::{Row, Table};

const DAY: i64 = 86_400;

/// The seconds from each row to the next, which must be the same throughout and divide a day.
pub(crate) fn step_seconds(table: &Table) -> Result<u32> {
    let column = table.column("timestamp")?;
    let times = table.rows().map(|row| seconds(row, column)).collect::<Result<Vec<_>>>()?;
    let mut gaps: Vec<i64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    if gaps.is_empty() {
        return Err(Error::input("the file has only one row of data").help("give at least one episode's worth"));
    }
    let middle = gaps.len() / 2;
    let step = *gaps.select_nth_unstable(middle).1;
    for (row, pair) in table.rows().skip(1).zip(times.windows(2)) {
        let fault = match pair[1] - pair[0] {
            ..=0 => "is not later than the row before".to_owned(),
            gap if gap != step && step > 0 => {
                format!("comes {gap} s after the row before, where most rows are {step} s apart")
            }
            _ => continue,
        };
        return Err(row.error(column, fault).help(
            "list the rows oldest first and without gaps; if the clocks change, add offsets, as in 2024-10-27T02:00+01:00",
        ));
    }
    if DAY % step != 0 {
        return Err(Error::input(format!("the rows are {step} s apart, which does not divide a day"))
            .help("resample the data, for example to 15 minutes or an hour"));
    }
    Ok(step as u32)
}

/// The first row's time, in seconds from 1970.
pub(crate) fn first_second(table: &Table) -> Result<i64> {
    let column = table.column("timestamp")?;
    table.rows().next().map_or(Ok(0), |row| seconds(row, column))
}

/// A time without an offset is taken as it stands.
fn seconds(row: Row<'_>, column: usize) -> Result<i64> {
    let text = row.text(column);
    let time = text.parse::<Timestamp>().or_else(|_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?));
    time.map(Timestamp::as_second)
        .map_err(|_| row.error(column, "is not an ISO 8601 time").help("write times like 2024-01-31T13:00"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn step(times: &[&str]) -> Result<u32> {
        step_seconds(&Table::parse(format!("timestamp\n{}", times.join("\n")).as_bytes())?)
    }

    #[test]
    fn offsets_carry_a_series_over_a_clock_change() {
        assert_eq!(step(&["2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00", "2024-10-27T02:00Z"]), Ok(3600));
        assert_eq!(step(&["2024-01-01 00:00:00", "2024-01-01 00:15:00"]), Ok(900));
    }

    #[test]
    fn an_uneven_series_is_refused_at_the_right_line() {
        let at = |hours: &[u32]| {
            let times: Vec<String> = hours.iter().map(|hour| format!("2024-01-01T{hour:02}:00")).collect();
            step(&times.iter().map(String::as_str).collect::<Vec<_>>()).unwrap_err().to_string()
        };
        assert!(at(&[0, 2, 3, 4]).starts_with("line 3, column `timestamp`: \"2024-01-01T02:00\" comes 7200 s after"));
        assert!(at(&[0, 1, 1, 2]).starts_with("line 4"));
        assert!(at(&[3, 2, 1]).contains("is not later"));
        assert!(at(&[0, 7, 14]).contains("does not divide a day"));
    }
}
