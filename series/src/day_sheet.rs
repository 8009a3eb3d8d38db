//! Reads a sheet of one day, as markets publish them: the date is in the title, the periods of the day run across, and
//! each row is another series.

use rollgrid_common::Result;

use crate::cells::Cells;
use crate::number::{Decimal, implied_decimal, is_number};
use crate::settings::Format;
use crate::time::to_datetime;
use crate::timestamp::{self, DateOrder, is_date};

/// The periods are named within so many rows.
const MAX_HEADER_ROW: usize = 10;
/// The shortest day has this many hours.
const MIN_PERIODS: usize = 23;

/// Turns such a sheet into a table with a column for each series. Any other table gives nothing.
pub(crate) fn read(cells: &Cells, format: &Format) -> Result<Option<Cells>> {
    let Some(header) = (0..cells.row_count().min(MAX_HEADER_ROW)).find(|&row| numbers_periods(cells, row)) else {
        return Ok(None);
    };
    let rows: Vec<usize> = (header + 1..cells.row_count()).filter(|&row| cells.width(row) > MIN_PERIODS).collect();
    let is_label = |cell: &str| cell.starts_with(char::is_alphabetic) && !is_date(cell);
    let is_series = |&row: &usize| is_label(cells.get(row, 0)) && is_number(cells.get(row, 1));
    let date = (0..=header).flat_map(|row| cells.row(row)).filter(|cell| is_date(cell)).last();
    let Some(date) = date.filter(|_| !rows.is_empty() && rows.iter().all(is_series)) else { return Ok(None) };

    let mut table = Cells::of_channels();
    table.is_comma_separated = cells.is_comma_separated;
    let has_decimal_commas = cells.row(rows[0]).any(|cell| implied_decimal(cell) == Some(Decimal::Comma));
    let day_first = timestamp::parse(date).and_then(|parsed| parsed.date?.midnight(DateOrder::Dmy));
    let date = match day_first.filter(|_| has_decimal_commas && format.date_order.is_none()) {
        Some(day) => {
            let day = to_datetime(day).date().to_string();
            table.notes.push(format!("the sheet is of {day}, since those who write decimal commas put the day first"));
            day
        }
        None => date.to_owned(),
    };
    for name in ["date", "period"].into_iter().chain(rows.iter().map(|&row| cells.get(row, 0))) {
        table.push(name);
    }
    table.end_row(cells.line(header) as usize)?;
    for period in 1..cells.width(header) {
        table.push(&date);
        table.push(&period.to_string());
        rows.iter().for_each(|&row| table.push(cells.get(row, period)));
        table.end_row(cells.line(rows[0]) as usize)?;
    }
    Ok(Some(table))
}

/// Tells whether a row counts the periods of a day after its first cell, like `1`, `H1` or `H1Q1`.
fn numbers_periods(cells: &Cells, row: usize) -> bool {
    let is_named = |period: usize| {
        let quarter = format!("{}Q{}", period.div_ceil(4), (period - 1) % 4 + 1);
        let name = cells.get(row, period).trim_start_matches(['H', '0']);
        name == period.to_string() || name == quarter
    };
    cells.width(row) > MIN_PERIODS && (1..cells.width(row)).all(is_named)
}
