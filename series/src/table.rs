//! A file as named columns and rows of data. Its errors name the line and the column of any cell that is unusable.

use std::cell::OnceCell;
use std::ops::Range;

use rollgrid_common::{Error, Result, text};

use crate::cells::Cells;
use crate::file_kind::read_cells;
use crate::layout::{Header, Layout, SAMPLE_SIZE, sample_stride};
use crate::number::{self, Decimal, MAX_MAGNITUDE, SENTINELS, is_missing, is_number};
use crate::settings::Format;

/// The header and the rows of data of a CSV or xlsx file.
pub struct Table {
    cells: Cells,
    pub(crate) format: Format,
    names: Vec<String>,
    /// These rows of `cells` hold data.
    data_rows: Vec<u32>,
    /// The header and the data lie within these rows. The others are titles and footers.
    extent: Range<usize>,
    /// This row of data has the usual cells.
    typical_row: usize,
    /// Each column's decimal mark is detected at its first use.
    decimals: Vec<OnceCell<Option<DetectedDecimal>>>,
    pub(crate) notes: Vec<String>,
}

/// The decimal mark of a column, and how it was found.
#[derive(Clone, Copy)]
struct DetectedDecimal {
    decimal: Decimal,
    is_from_own_cells: bool,
}

/// One row of a [`Table`].
#[derive(Clone, Copy)]
pub struct Row<'a> {
    table: &'a Table,
    pub(crate) index: u32,
}

impl Table {
    /// Reads a file, and detects how it is written.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Self::read(bytes, Format::default())
    }

    /// Reads a file, and detects what `format` does not say.
    pub(crate) fn read(bytes: &[u8], format: Format) -> Result<Self> {
        let mut cells = read_cells(bytes, &format)?;
        let mut notes = std::mem::take(&mut cells.notes);
        let layout = Layout::detect(&cells).ok_or_else(|| {
            Error::input("the file has no rows of data").help("give it a header line, then a line for each row")
        })?;
        let body = layout.data_rows();
        let typical_row = layout.typical_row;
        let Header { first_row: header_row, mut names } = layout.header(body.start);
        for (column, name) in names.iter_mut().enumerate() {
            if name.is_empty() {
                *name = format!("column {}", column + 1);
            }
        }

        let mut data_rows = Vec::new();
        for row in body.clone() {
            // Files that were joined repeat their header.
            let repeats_header = header_row < body.start && cells.row(row).eq(cells.row(header_row));
            let is_comment = cells.get(row, 0).starts_with("# ");
            if row == typical_row || !(repeats_header || is_comment) {
                check_width(&cells, row, names.len())?;
                data_rows.push(row as u32);
            }
        }
        if header_row > 0 || body.end < cells.row_count() {
            let first = cells.line(body.start);
            let last = cells.line(body.end - 1);
            notes.push(format!("the data is lines {first} to {last}; the others are taken for titles and footers"));
        }
        let decimals = vec![OnceCell::new(); names.len()];
        Ok(Self { cells, format, names, data_rows, extent: header_row..body.end, typical_row, decimals, notes })
    }

    pub(crate) fn names(&self) -> &[String] {
        &self.names
    }

    /// Tells whether the columns are a meter's channels, or the like, which `register` chooses between.
    pub(crate) fn has_channels(&self) -> bool {
        self.cells.has_channels
    }

    /// Returns the indices of all columns.
    pub(crate) fn columns(&self) -> Range<usize> {
        0..self.names.len()
    }

    /// Finds the column with this name, in any case, and perhaps with a remark in brackets after it.
    pub fn find_column(&self, wanted: &str) -> Result<Option<usize>> {
        let normalise = |name: &str| name.to_lowercase().replace([' ', '-'], "_");
        let stem = |name: &str| normalise(name.split(['(', '[']).next().unwrap_or_default().trim());
        match self.unique_column(wanted, |name| normalise(name) == normalise(wanted))? {
            None => self.unique_column(wanted, |name| stem(name) == normalise(wanted)),
            exact => Ok(exact),
        }
    }

    /// Does as [`Table::find_column`] does, for a column that must be there.
    pub fn column(&self, name: &str) -> Result<usize> {
        self.find_column(name)?.ok_or_else(|| self.missing_column(&format!("`{name}`"), "add or rename one"))
    }

    /// Finds the column that a user chose by its name, its number from 1, or a part of its name. `key` is the setting
    /// that holds the choice, for the error if there is no such column.
    pub(crate) fn chosen_column(&self, wanted: &str, key: &str) -> Result<usize> {
        let number = wanted.parse::<usize>().ok().filter(|number| (1..=self.names.len()).contains(number));
        if let Some(column) = self.find_column(wanted)?.or(number.map(|number| number - 1)) {
            return Ok(column);
        }
        let part = wanted.to_lowercase();
        let column = self.unique_column(wanted, |name| name.to_lowercase().contains(&part))?;
        column.ok_or_else(|| self.missing_column(&format!("`{wanted}`"), &format!("mend {key}")))
    }

    /// Finds the column whose name `fits`, and fails if there are several.
    fn unique_column(&self, wanted: &str, fits: impl Fn(&str) -> bool) -> Result<Option<usize>> {
        let matches: Vec<usize> = self.columns().filter(|&column| fits(&self.names[column])).collect();
        if let [first, second, ..] = matches[..] {
            return Err(Error::input(format!("columns {} and {} both answer to `{wanted}`", first + 1, second + 1))
                .help("give more of the name, or the column's number, or rename one"));
        }
        Ok(matches.first().copied())
    }

    /// Makes the error for a column that is not there.
    pub(crate) fn missing_column(&self, what: &str, next_step: &str) -> Error {
        let names = text::list(self.names.iter().take(30).map(String::as_str));
        Error::input(format!("there is no column {what}")).help(format!("{next_step}; the columns are {names}"))
    }

    /// Returns the rows of data.
    pub fn rows(&self) -> impl DoubleEndedIterator<Item = Row<'_>> + ExactSizeIterator + Clone {
        self.data_rows.iter().map(|&index| self.row(index))
    }

    /// Returns the row with this [`Row::index`].
    pub(crate) fn row(&self, index: u32) -> Row<'_> {
        Row { table: self, index }
    }

    pub(crate) fn typical_row(&self) -> Row<'_> {
        self.row(self.typical_row as u32)
    }

    /// Returns evenly spaced rows of data, enough to judge a column by.
    pub(crate) fn sample(&self) -> impl Iterator<Item = Row<'_>> {
        self.rows().step_by(sample_stride(self.data_rows.len()))
    }

    /// Tells whether most of what a column holds is numbers.
    pub(crate) fn is_numeric(&self, column: usize) -> bool {
        let cells: Vec<&str> = self.sample().map(|row| row.text(column)).filter(|cell| !is_missing(cell)).collect();
        2 * cells.iter().filter(|cell| is_number(cell)).count() > cells.len()
    }

    /// Returns the cells of the rows above the header and below the data.
    pub(crate) fn titles_and_footers(&self) -> Vec<Vec<&str>> {
        let rows = (0..self.extent.start).chain(self.extent.end..self.cells.row_count());
        rows.take(SAMPLE_SIZE).map(|row| self.cells.row(row).collect()).collect()
    }

    /// Reads the numbers of the named columns, row by row.
    pub fn number_rows<const N: usize>(&self, names: [&str; N]) -> Result<Vec<[f64; N]>> {
        let columns = names.iter().map(|name| self.column(name)).collect::<Result<Vec<_>>>()?;
        let mut rows = Vec::new();
        for row in self.rows() {
            let mut numbers = [0.0; N];
            for (number, &column) in numbers.iter_mut().zip(&columns) {
                *number = row.number(column)?;
            }
            rows.push(numbers);
        }
        Ok(rows)
    }

    /// Detects a column's decimal mark by its own cells, or else by what the other columns agree on.
    fn detect_decimal(&self, column: usize) -> Option<DetectedDecimal> {
        if let Some(decimal) = self.rows().find_map(|row| number::implied_decimal(row.text(column))) {
            return Some(DetectedDecimal { decimal, is_from_own_cells: true });
        }
        if !self.rows().any(|row| number::is_ambiguous(row.text(column))) {
            return Some(DetectedDecimal { decimal: Decimal::Point, is_from_own_cells: false });
        }
        let all_cells = self.sample().flat_map(|row| self.cells.row(row.index as usize));
        let mut implied = all_cells.filter_map(number::implied_decimal);
        let agreed = implied.next().filter(|&first| implied.all(|other| other == first));
        let is_plain_csv = self.cells.is_comma_separated && self.rows().all(|row| !row.text(column).contains(','));
        let decimal = agreed.or(is_plain_csv.then_some(Decimal::Point))?;
        Some(DetectedDecimal { decimal, is_from_own_cells: false })
    }
}

/// Refuses a row that has more cells than the header has names.
fn check_width(cells: &Cells, row: usize, column_count: usize) -> Result<()> {
    let width = cells.width(row);
    if width > column_count {
        return Err(Error::input(format!("line {} has {width} cells under {column_count} columns", cells.line(row)))
            .help("check that line for a stray separator or a decimal comma"));
    }
    Ok(())
}

impl<'a> Row<'a> {
    /// Returns the row's line in the file.
    pub(crate) fn line(self) -> u32 {
        self.table.cells.line(self.index as usize)
    }

    /// Returns a cell as it is written, but trimmed.
    pub fn text(self, column: usize) -> &'a str {
        self.table.cells.get(self.index as usize, column)
    }

    /// Reads a cell that must hold a number.
    pub fn number(self, column: usize) -> Result<f64> {
        let decimal = self.decimal(column).ok_or_else(|| {
            let key = self.table.format.key("decimal");
            self.error(column, "may have decimals or thousands")
                .help(format!("set {key} to `point` or `comma`, whichever comes before decimals"))
        })?;
        number::parse(self.text(column), decimal).filter(|number| number.abs() <= MAX_MAGNITUDE).ok_or_else(|| {
            let example = format!("0{}25", decimal.mark());
            self.error(column, "is not a usable number").help(format!("put a plain number there, such as {example}"))
        })
    }

    /// Returns the decimal mark to read a cell with, unless that is in doubt.
    fn decimal(self, column: usize) -> Option<Decimal> {
        if let Some(decimal) = self.table.format.decimal {
            return Some(decimal);
        }
        let text = self.text(column);
        let detected = self.table.decimals[column].get_or_init(|| self.table.detect_decimal(column));
        let Some(DetectedDecimal { decimal, is_from_own_cells }) = *detected else {
            return (!number::is_ambiguous(text)).then_some(Decimal::Point);
        };
        // Where other cells have decimals, this one is as likely to have the wrong mark as to group thousands.
        let is_in_doubt =
            is_from_own_cells && text.contains(decimal.thousands_separator()) && number::is_ambiguous(text);
        (!is_in_doubt).then_some(decimal)
    }

    /// Reads a cell that holds a number, or else says that its value is missing.
    pub(crate) fn optional_number(self, column: usize) -> Result<Option<f64>> {
        let text = self.text(column);
        let format = &self.table.format;
        if format.missing_mark.as_deref() == Some(text) {
            return Ok(None);
        }
        match self.number(column) {
            Ok(number) => Ok((!SENTINELS.contains(&number)).then_some(number)),
            Err(_) if is_missing(text) => Ok(None),
            Err(error) if is_number(text) => Err(error),
            Err(error) => {
                Err(error.help(format!("mend it, or name it in {} if it means no value", format.key("missing_mark"))))
            }
        }
    }

    /// Makes an error about one cell. `fault` continues the sentence that the cell's text starts.
    pub fn error(self, column: usize, fault: impl std::fmt::Display) -> Error {
        let name = &self.table.names[column];
        let text = self.text(column);
        let cell = if text.is_empty() { "an empty cell".to_owned() } else { format!("{:?}", format!("{text:.60}")) };
        Error::input(format!("line {}, column `{name}`: {cell} {fault}", self.line()))
    }
}
