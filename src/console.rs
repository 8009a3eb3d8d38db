//! Writing to the terminal. Results go to standard output, and all else to standard error.

use std::fmt::Display;
use std::io::{self, Write};

use rollgrid_common::{Error, Result};

/// Writes a line to standard output. It is no error if the reader has closed the pipe, as `head` does.
pub fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::failure(format!("cannot print: {error}")))
        }
        _ => Ok(()),
    }
}

pub fn print_json(value: &serde_json::Value) -> Result<()> {
    print(format_args!("{value:#}"))
}

/// Writes a line to standard error.
pub fn report(text: impl Display) {
    writeln!(io::stderr(), "{text}").ok();
}

/// Writes each note to standard error, as a line that starts with `note:`.
pub fn notes(notes: Vec<String>) {
    for note in notes {
        report(format_args!("note: {note}"));
    }
}

/// Lines up cells in columns. The first `left_columns` are aligned to the left, and the rest to the right.
pub fn table(rows: &[Vec<String>], left_columns: usize) -> String {
    let column_count = rows.iter().map(Vec::len).max().unwrap_or(0);
    let mut widths = vec![0; column_count];
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let mut lines = Vec::new();
    for row in rows {
        let mut cells = Vec::new();
        for (column, cell) in row.iter().enumerate() {
            let width = widths[column];
            cells.push(if column < left_columns { format!("{cell:<width$}") } else { format!("{cell:>width$}") });
        }
        lines.push(cells.join("   ").trim_end().to_owned());
    }
    lines.join("\n")
}

/// Tells the user on standard error what is doubtful.
pub fn warnings(warnings: &[String]) {
    for warning in warnings {
        report(format_args!("warning: {warning}"));
    }
}
