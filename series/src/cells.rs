//! Holds a file's cells, whichever kind of file they came from.

use rollgrid_common::{Error, Result, text};

const MAX_ROWS: usize = 20_000_000;
const MAX_COLUMNS: usize = 16_384;
const MAX_CELLS: usize = 250_000_000;

/// Rows of trimmed cells, packed into one string. Empty rows, and empty cells that end a row, are left out.
#[derive(Default)]
pub(crate) struct Cells {
    text: String,
    /// Each cell ends at this byte of `text`.
    cell_ends: Vec<u32>,
    rows: Vec<RowEnd>,
    pub is_comma_separated: bool,
    /// Whether the cells were laid out from a file that is no plain table, with a column for each of its channels.
    pub has_channels: bool,
    pub notes: Vec<String>,
}

/// Says where a row ends among the cells, and where it stands in the file.
struct RowEnd {
    /// Lines are counted from 1.
    line: u32,
    /// This is the index of the first cell after the row.
    end_cell: u32,
}

impl Cells {
    pub fn of_channels() -> Self {
        Self { has_channels: true, ..Self::default() }
    }

    /// Adds a cell to the current row, without the wrappings that make a spreadsheet keep it as text.
    pub fn push(&mut self, cell: &str) {
        let cell = cell.trim();
        let formula = cell.strip_prefix('=').unwrap_or(cell);
        let quoted = formula.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let unwrapped = quoted.or(cell.strip_prefix('\''));
        self.text.push_str(unwrapped.map_or(cell, str::trim));
        self.cell_ends.push(self.text.len() as u32);
    }

    /// Ends the current row, which is at `line` of the file. It fails once the file has grown too large.
    pub fn end_row(&mut self, line: usize) -> Result<()> {
        let first = self.first_cell(self.row_count());
        while self.cell_ends.len() > first && self.cell(self.cell_ends.len() - 1).is_empty() {
            self.cell_ends.pop();
        }
        if self.cell_ends.len() > first {
            self.rows.push(RowEnd { line: line as u32, end_cell: self.cell_ends.len() as u32 });
        }
        check_limit("rows", self.row_count(), MAX_ROWS)?;
        check_limit("columns", self.cell_ends.len() - first, MAX_COLUMNS)?;
        check_limit("cells", self.cell_ends.len(), MAX_CELLS)?;
        check_limit("bytes of text", self.text.len(), i32::MAX as usize)
    }

    pub fn row_count(&self) -> usize {
        self.rows.len()
    }

    /// Returns a row's line in the file.
    pub fn line(&self, row: usize) -> u32 {
        self.rows[row].line
    }

    /// Counts a row's cells, up to the last that is not empty.
    pub fn width(&self, row: usize) -> usize {
        self.rows[row].end_cell as usize - self.first_cell(row)
    }

    /// Returns one cell, which is empty if it lies beyond the end of its row.
    pub fn get(&self, row: usize, column: usize) -> &str {
        if column < self.width(row) { self.cell(self.first_cell(row) + column) } else { "" }
    }

    pub fn row(&self, row: usize) -> impl Iterator<Item = &str> {
        (self.first_cell(row)..self.rows[row].end_cell as usize).map(|cell| self.cell(cell))
    }

    fn first_cell(&self, row: usize) -> usize {
        row.checked_sub(1).map_or(0, |previous| self.rows[previous].end_cell as usize)
    }

    fn cell(&self, cell: usize) -> &str {
        let start = cell.checked_sub(1).map_or(0, |previous| self.cell_ends[previous] as usize);
        &self.text[start..self.cell_ends[cell] as usize]
    }
}

fn check_limit(what: &str, count: usize, limit: usize) -> Result<()> {
    if count > limit {
        return Err(Error::input(format!("the file has more than {} {what}", text::grouped(limit as u64)))
            .help("cut it down to the columns and the years that you need"));
    }
    Ok(())
}
