//! A file as rows of trimmed cells, packed into one string. Empty rows, and empty cells that end a row, are left out.

use std::collections::BTreeMap;

use csv::{Reader, ReaderBuilder, StringRecord};
use rollgrid_common::{Error, Result, text};

use crate::{Format, workbook};

const MAX_ROWS: usize = 20_000_000;
const MAX_COLUMNS: usize = 16_384;
const MAX_CELLS: usize = 250_000_000;
/// In order of trust: a comma may as well be a decimal mark.
const SEPARATORS: [u8; 4] = [b'\t', b';', b'|', b','];

#[derive(Default)]
pub(crate) struct Cells {
    text: String,
    /// Where each cell ends in `text`.
    ends: Vec<u32>,
    /// Each row's line in the file, and where it ends in `ends`.
    rows: Vec<(u32, u32)>,
    pub is_comma_separated: bool,
    pub notes: Vec<String>,
}

impl Cells {
    pub fn read(bytes: &[u8], format: &Format) -> Result<Self> {
        if bytes.starts_with(b"PK\x03\x04") {
            return workbook::read(bytes, format);
        }
        if bytes.starts_with(b"\xD0\xCF\x11\xE0") {
            return Err(Error::input("this is an old or encrypted Excel file").help("save it as xlsx or CSV"));
        }
        let (text, note) = text::decode(bytes, format.encoding.as_deref())?;
        let separator = separator(&text);
        let mut cells = Self { is_comma_separated: separator == b',', notes: Vec::from_iter(note), ..Self::default() };
        let (mut reader, mut record) = (reader(&text, separator), StringRecord::new());
        // The reader's own line numbers lag behind blank lines and carriage returns.
        let (newline, mut line, mut counted) = (if text.contains('\n') { b'\n' } else { b'\r' }, 1, 0);
        while reader.read_record(&mut record).map_err(|error| Error::input(error.to_string()))? {
            let (bytes, start) = (text.as_bytes(), record.position().map_or(0, |place| place.byte() as usize));
            let start = start + bytes[start..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
            line += bytes[counted..start].iter().filter(|&&byte| byte == newline).count();
            counted = start;
            if record.iter().any(|cell| cell.len() > 200 && cell.matches('\n').count() > 20) {
                return Err(Error::input(format!("line {line} opens a quote that runs over many lines"))
                    .help("close or remove that quote"));
            }
            record.iter().for_each(|cell| cells.push(cell));
            cells.end_row(line)?;
        }
        Ok(cells)
    }

    /// Takes off the wrappings that make a spreadsheet keep a cell as text.
    pub fn push(&mut self, cell: &str) {
        let cell = cell.trim();
        let quoted = cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        self.text.push_str(quoted.or(cell.strip_prefix('\'')).map_or(cell, str::trim));
        self.ends.push(self.text.len() as u32);
    }

    pub fn end_row(&mut self, line: usize) -> Result<()> {
        let first = self.first_cell(self.len());
        while self.ends.len() > first && self.cell(self.ends.len() - 1).is_empty() {
            self.ends.pop();
        }
        if self.ends.len() > first {
            self.rows.push((line as u32, self.ends.len() as u32));
        }
        let sizes = [
            ("rows", self.len(), MAX_ROWS),
            ("columns", self.ends.len() - first, MAX_COLUMNS),
            ("cells", self.ends.len(), MAX_CELLS),
            ("bytes of text", self.text.len(), i32::MAX as usize),
        ];
        sizes.into_iter().find(|(_, size, most)| size > most).map_or(Ok(()), |(what, _, most)| {
            Err(Error::input(format!("the file has more than {} {what}", text::grouped(most as u64)))
                .help("cut it down to the columns and the years that you need"))
        })
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn line(&self, row: usize) -> u32 {
        self.rows[row].0
    }

    pub fn width(&self, row: usize) -> usize {
        self.rows[row].1 as usize - self.first_cell(row)
    }

    pub fn get(&self, row: usize, column: usize) -> &str {
        if column < self.width(row) { self.cell(self.first_cell(row) + column) } else { "" }
    }

    pub fn row(&self, row: usize) -> impl Iterator<Item = &str> {
        (self.first_cell(row)..self.rows[row].1 as usize).map(|cell| self.cell(cell))
    }

    fn first_cell(&self, row: usize) -> usize {
        row.checked_sub(1).map_or(0, |before| self.rows[before].1 as usize)
    }

    fn cell(&self, cell: usize) -> &str {
        &self.text[cell.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..self.ends[cell] as usize]
    }
}

fn reader(text: &str, separator: u8) -> Reader<&[u8]> {
    ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

/// The most trusted of those that split many of the first lines into equally many cells.
fn separator(text: &str) -> u8 {
    let agreement = SEPARATORS.map(|separator| {
        let mut counts = BTreeMap::<usize, usize>::new();
        for record in reader(text, separator).into_records().take(300).flatten().filter(|record| record.len() > 1) {
            *counts.entry(record.len()).or_default() += 1;
        }
        counts.into_values().max().unwrap_or(0)
    });
    let best = agreement.into_iter().max().unwrap_or(0).max(1);
    SEPARATORS.into_iter().zip(agreement).find(|(_, rows)| 5 * rows >= 4 * best).map_or(b',', |(mark, _)| mark)
}
