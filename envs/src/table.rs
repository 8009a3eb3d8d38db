//! Reads a CSV file with a header into cells, and names the line and column of any that is unusable.

use csv::{ReaderBuilder, StringRecord};
use rollgrid_common::{Error, Result, text};

/// Beyond this, sums of squares overflow in single precision.
const MAX_MAGNITUDE: f64 = 1e12;

pub(crate) struct Table {
    /// In lower case.
    names: Vec<String>,
    rows: Vec<StringRecord>,
    /// Whether a comma in a number can only be a decimal mark.
    decimal_comma: bool,
}

/// One row of a [`Table`].
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    table: &'a Table,
    cells: &'a StringRecord,
}

impl Table {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = text::decode(bytes)?;
        let header = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
        let separator = [b'\t', b';', b','].into_iter().max_by_key(|&mark| header.matches(mark as char).count());
        let separator = separator.unwrap_or(b',');
        let reader =
            ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes());
        let mut rows = reader.into_records().collect::<Result<Vec<_>, _>>().map_err(|e| Error::input(e.to_string()))?;
        rows.retain(|row| row.iter().any(|cell| !cell.trim().is_empty()));
        if rows.len() < 2 {
            return Err(
                Error::input("the file has no rows of data").help("give it a header line, then a line for each row")
            );
        }
        let names: Vec<String> = rows.remove(0).iter().map(|name| name.trim().to_lowercase()).collect();
        if let Some(name) = (0..names.len()).find(|&k| !names[k].is_empty() && names[..k].contains(&names[k])) {
            return Err(Error::input(format!("two columns are called `{}`", names[name])).help("rename or remove one"));
        }
        let has_point = |cell: &str| cell.contains('.') && cell.trim().parse::<f64>().is_ok();
        let table = Self { decimal_comma: separator != b',' && !rows.iter().flatten().any(has_point), names, rows };
        let too_wide = |row: &Row<'_>| row.cells.iter().skip(table.names.len()).any(|cell| !cell.trim().is_empty());
        if let Some(row) = table.rows().find(too_wide) {
            let message =
                format!("line {} has {} cells under {} columns", row.line(), row.cells.len(), table.names.len());
            return Err(Error::input(message).help("check that line for a stray separator or a decimal comma"));
        }
        Ok(table)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.names().position(|found| found == name)
    }

    pub fn column(&self, name: &str) -> Result<usize> {
        self.find(name).ok_or_else(|| self.missing(&format!("`{name}`")))
    }

    /// The error for a column that is not there.
    pub fn missing(&self, what: &str) -> Error {
        Error::input(format!("there is no column {what}"))
            .help(format!("add or rename one; the first line names {}", text::list(self.names().take(30))))
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.rows.iter().map(|cells| Row { table: self, cells })
    }

    pub fn numbers(&self, column: usize) -> Result<Vec<f64>> {
        self.rows().map(|row| row.number(column)).collect()
    }

    /// The named columns, row by row.
    pub fn number_rows<const N: usize>(&self, names: [&str; N]) -> Result<Vec<[f64; N]>> {
        let columns = names.iter().map(|name| self.numbers(self.column(name)?)).collect::<Result<Vec<_>>>()?;
        Ok((0..self.rows.len()).map(|row| std::array::from_fn(|column| columns[column][row])).collect())
    }
}

impl<'a> Row<'a> {
    pub fn line(self) -> u64 {
        self.cells.position().map_or(0, csv::Position::line)
    }

    pub fn text(self, column: usize) -> &'a str {
        self.cells.get(column).unwrap_or_default().trim()
    }

    pub fn number(self, column: usize) -> Result<f64> {
        let text = self.text(column);
        let number: Result<f64, _> =
            if self.table.decimal_comma { text.replace(',', ".").parse() } else { text.parse() };
        number.ok().filter(|number| number.abs() <= MAX_MAGNITUDE).ok_or_else(|| {
            self.error(column, "is not a usable number").help("put a plain finite number there, such as 0.25")
        })
    }

    /// An error about one cell; `fault` continues the sentence that the cell's text starts.
    pub fn error(self, column: usize, fault: impl std::fmt::Display) -> Error {
        let (line, name, text) = (self.line(), &self.table.names[column], self.text(column));
        let cell = if text.is_empty() { "an empty cell".to_owned() } else { format!("{:?}", format!("{text:.60}")) };
        Error::input(format!("line {line}, column `{name}`: {cell} {fault}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(file: &str) -> Result<Vec<[f64; 2]>> {
        Table::parse(file.as_bytes())?.number_rows(["a", "b"])
    }

    #[test]
    fn spreadsheets_spellings_read_alike() {
        for file in ["a,b\n1.5,2\n", "\u{feff}A ; B\r\n1,5;2\r\n;\r\n", "\nb\ta\t\n\"2\"\t 1.5\t\n\n"] {
            assert_eq!(read(file).unwrap(), [[1.5, 2.0]], "{file:?}");
        }
    }

    #[test]
    fn faults_are_named_with_their_place() {
        for (file, start) in [
            ("a,b\n1,2\n3,NaN\n", "line 3, column `b`: \"NaN\" is not"),
            ("a,b\n1\n", "line 2, column `b`: an empty cell is not"),
            ("a;b\n1.5;1,234\n", "line 2, column `b`: \"1,234\" is not"),
            ("a,b\n1,5,2\n", "line 2 has 3 cells under 2 columns"),
            ("a,c\n1,2\n", "there is no column `b`"),
            ("a,b,a\n1,2,3\n", "two columns are called `a`"),
            ("a,b\n", "the file has no rows"),
        ] {
            let message = read(file).unwrap_err().to_string();
            assert!(message.starts_with(start), "{message}");
        }
    }
}
