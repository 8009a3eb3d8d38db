//! Splits a CSV file, or one with another separator, into cells.

use std::collections::BTreeMap;

use csv::{Reader, ReaderBuilder, StringRecord};
use rollgrid_common::{Error, Result};

use crate::cells::Cells;

/// The most trusted comes first. A comma is last, since it may as well be a decimal mark.
const SEPARATORS: [u8; 4] = [b'\t', b';', b'|', b','];

/// Detects a text's separator, and splits it.
pub(crate) fn read(text: &str) -> Result<Cells> {
    let separator = detect_separator(text);
    let mut cells = Cells::default();
    cells.is_comma_separated = separator == b',';

    let mut reader = csv_reader(text, separator);
    let mut record = StringRecord::new();
    let mut lines = LineCounter::new(text);
    while reader.read_record(&mut record).map_err(|error| Error::input(error.to_string()))? {
        let line = lines.advance_to(record.position().map_or(0, |position| position.byte() as usize));
        if record.iter().any(|cell| cell.len() > 200 && cell.matches('\n').count() > 20) {
            return Err(Error::input(format!("line {line} opens a quote that runs over many lines"))
                .help("close or remove that quote"));
        }
        for cell in &record {
            cells.push(cell);
        }
        cells.end_row(line)?;
    }
    Ok(cells)
}

/// Finds the line of each record. The CSV reader's own line numbers lag behind blank lines and carriage returns.
struct LineCounter<'a> {
    bytes: &'a [u8],
    newline: u8,
    /// The newlines before this byte have been counted.
    position: usize,
    line: usize,
}

impl<'a> LineCounter<'a> {
    fn new(text: &'a str) -> Self {
        let newline = if text.contains('\n') { b'\n' } else { b'\r' };
        Self { bytes: text.as_bytes(), newline, position: 0, line: 1 }
    }

    /// Returns the line of the first byte from `position` on that does not end a line.
    fn advance_to(&mut self, position: usize) -> usize {
        let start = position + self.bytes[position..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
        self.line += self.bytes[self.position..start].iter().filter(|&&byte| byte == self.newline).count();
        self.position = start;
        self.line
    }
}

fn csv_reader(text: &str, separator: u8) -> Reader<&[u8]> {
    ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

/// Chooses the most trusted of the separators that split many of the first lines into equally many cells.
fn detect_separator(text: &str) -> u8 {
    let scores = SEPARATORS.map(|separator| count_rows_of_equal_width(text, separator));
    let best_score = scores.into_iter().max().unwrap_or(0).max(1);
    let choice = scores.iter().position(|score| 5 * score >= 4 * best_score);
    choice.map_or(b',', |index| SEPARATORS[index])
}

/// Counts how many of the first rows have the commonest width, among those that `separator` splits at all.
fn count_rows_of_equal_width(text: &str, separator: u8) -> usize {
    let mut rows_by_width = BTreeMap::<usize, usize>::new();
    for record in csv_reader(text, separator).into_records().take(300).flatten() {
        if record.len() > 1 {
            *rows_by_width.entry(record.len()).or_default() += 1;
        }
    }
    rows_by_width.into_values().max().unwrap_or(0)
}
