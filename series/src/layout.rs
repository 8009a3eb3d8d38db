//! Finds the header and the rows of data among a file's titles and footers.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use crate::cells::Cells;
use crate::keywords::{TIME_WORDS, mentions};
use crate::number::{is_missing, is_number};
use crate::timestamp::is_date;
use crate::unit::Unit;

/// About so many rows are looked at, where not all of them need be.
pub(crate) const SAMPLE_SIZE: usize = 1000;
/// A footer with statistics starts with one of these.
const TOTAL_LABELS: [&str; 9] = ["total", "sum", "gesamt", "totaal", "somme", "average", "mean", "min", "max"];

/// Returns the stride that samples `row_count` rows. It is odd, so that it meets both of two rows that alternate.
pub(crate) fn sample_stride(row_count: usize) -> usize {
    (row_count / SAMPLE_SIZE) | 1
}

/// Describes the rows of data by a typical one.
pub(crate) struct Layout<'a> {
    cells: &'a Cells,
    pub typical_row: usize,
    date_column: Option<usize>,
    number_columns: Vec<usize>,
}

/// Rows that agree in these respects are taken to be of one kind.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RowKind {
    date_column: Option<usize>,
    width: usize,
}

/// The names of the columns. A column that the file does not name has an empty one.
pub(crate) struct Header {
    /// A file without a header has its first row of data here.
    pub first_row: usize,
    pub names: Vec<String>,
}

impl<'a> Layout<'a> {
    /// Finds the kind of row that holds the most cells, with wide rows favoured. Its typical row has the most numbers,
    /// and lies nearest to its middle.
    pub fn detect(cells: &'a Cells) -> Option<Self> {
        let mut candidates_by_kind = BTreeMap::<RowKind, Vec<Self>>::new();
        for row in (0..cells.row_count()).step_by(sample_stride(cells.row_count())) {
            let width = cells.width(row);
            let number_columns: Vec<usize> = (0..width).filter(|&column| is_number(cells.get(row, column))).collect();
            let date_column = cells.row(row).position(is_date);
            if date_column.is_some() || !number_columns.is_empty() {
                let candidate = Self { cells, typical_row: row, date_column, number_columns };
                candidates_by_kind.entry(RowKind { date_column, width }).or_default().push(candidate);
            }
        }
        let (_, candidates) =
            candidates_by_kind.into_iter().max_by_key(|(kind, rows)| kind.width * kind.width * rows.len())?;
        let middle = candidates[candidates.len() / 2].typical_row;
        candidates
            .into_iter()
            .min_by_key(|layout| (Reverse(layout.number_columns.len()), layout.typical_row.abs_diff(middle)))
    }

    /// Finds the rows from the first of the data to the last.
    pub fn data_rows(&self) -> Range<usize> {
        // A title may have dates too, but no values beside them.
        let starts_data = |&row: &usize| self.is_data(row) && self.is_data(row + 1) && self.count_numbers(row) > 0;
        let mut start = (0..self.typical_row).find(starts_data).unwrap_or(self.typical_row);
        while start > 0 && (self.is_damaged_data(start - 1) || self.has_values_under_header(start - 1)) {
            start -= 1;
        }
        let last = (self.typical_row..self.cells.row_count()).rfind(|&row| !self.is_footer(row));
        start..last.unwrap_or(self.typical_row) + 1
    }

    /// Reads the header above `first_data_row`. A row of units under the names is joined to them.
    pub fn header(&self, first_data_row: usize) -> Header {
        let cells = self.cells;
        let width = cells.width(self.typical_row);
        let Some(last_row) = (0..first_data_row).rfind(|&row| cells.width(row) > 1 || width == 1) else {
            return Header { first_row: first_data_row, names: vec![String::new(); width] };
        };
        let last_row = self.unit_row_above(last_row).unwrap_or(last_row);
        let has_unit_row =
            last_row > 0 && self.is_unit_row(last_row) && cells.width(last_row - 1) >= cells.width(last_row);
        let first_row = if has_unit_row { last_row - 1 } else { last_row };
        let mut names = Vec::new();
        for (column, name) in cells.row(first_row).enumerate() {
            let unit = cells.get(last_row, column);
            let name = if has_unit_row && !is_missing(unit) {
                format!("{name} ({unit})")
            } else {
                name.trim_start_matches(['#', ' ']).to_owned()
            };
            names.push(name.split_whitespace().collect::<Vec<_>>().join(" "));
        }
        // A column of dates needs no name, even as the last.
        names.resize(names.len().max(self.date_column.map_or(0, |column| column + 1)), String::new());
        Header { first_row, names }
    }

    /// Finds a row of units that other rows of the header follow, up to `last_row`. The names of the columns then stand
    /// above it, which shows in their calling the column of dates a time, where the last row does not.
    fn unit_row_above(&self, last_row: usize) -> Option<usize> {
        let date_column = self.date_column?;
        let names_time = |row: usize| mentions(self.cells.get(row, date_column), TIME_WORDS);
        let mut candidates = last_row.saturating_sub(2).max(1)..last_row;
        candidates.find(|&row| self.is_unit_row(row) && names_time(row - 1) && !names_time(last_row))
    }

    /// Counts the numbers that a row has where the typical row has its own.
    fn count_numbers(&self, row: usize) -> usize {
        self.number_columns.iter().filter(|&&column| is_number(self.cells.get(row, column))).count()
    }

    fn is_data(&self, row: usize) -> bool {
        match self.date_column {
            Some(column) => is_date(self.cells.get(row, column)),
            None => 2 * self.count_numbers(row) > self.number_columns.len(),
        }
    }

    /// Tells whether a row beside the data is more likely a damaged part of it than a header or a footer.
    fn is_damaged_data(&self, row: usize) -> bool {
        match self.date_column {
            Some(column) => self.cells.get(row, column).starts_with(|c: char| c.is_ascii_digit()),
            None => self.count_numbers(row) > 0,
        }
    }

    /// Tells whether a row has numbers and the row above has none. With 23 or more, it is a header that numbers hours.
    fn has_values_under_header(&self, row: usize) -> bool {
        (1..23).contains(&self.count_numbers(row)) && row > 0 && self.cells.row(row - 1).all(|cell| !is_number(cell))
    }

    fn is_footer(&self, row: usize) -> bool {
        let first_cell = self.cells.row(row).find(|cell| !cell.is_empty()).unwrap_or_default();
        let mut words = first_cell.split([' ', ':']);
        let first_word = words.next().unwrap_or_default().to_lowercase();
        let has_more_words = words.next().is_some();
        let is_total = TOTAL_LABELS.iter().any(|label| first_word.starts_with(label)) && self.cells.width(row) > 1;
        let is_prose = self.cells.width(row) == 1 && has_more_words && !self.is_data(row);
        is_total || is_prose || !(self.is_data(row) || self.is_damaged_data(row))
    }

    /// Tells whether a row gives units, or has only placeholders for them.
    fn is_unit_row(&self, row: usize) -> bool {
        let is_placeholder = |cell: &str| is_missing(cell) || !cell.contains(char::is_alphanumeric);
        self.number_columns.iter().any(|&column| Unit::is_only_unit(self.cells.get(row, column)))
            || self.cells.row(row).all(is_placeholder)
    }
}
