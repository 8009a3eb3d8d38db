//! Finds the header and the rows of data among a file's cells, and names the line and column of any that is unusable.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::ops::Range;

use rollgrid_common::{Error, Result, text};

use crate::cells::Cells;
use crate::number::{self, MAX_MAGNITUDE, SENTINELS, is_missing, is_number};
use crate::settings::Decimal;
use crate::{Format, Unit, stamp};

/// How many rows are looked at, where all need not be.
const SAMPLE: usize = 1000;
const TOTALS: [&str; 9] = ["total", "sum", "gesamt", "totaal", "somme", "average", "mean", "min", "max"];

pub struct Table {
    cells: Cells,
    pub(crate) format: Format,
    names: Vec<String>,
    body: Vec<u32>,
    /// The header and the body lie within these rows.
    extent: Range<usize>,
    /// A row of data that has the usual cells.
    typical: usize,
    /// Each column's decimal mark, and whether its own cells showed that.
    decimals: Vec<OnceCell<Option<(Decimal, bool)>>>,
    pub(crate) notes: Vec<String>,
}

/// One row of a [`Table`].
#[derive(Clone, Copy)]
pub struct Row<'a> {
    table: &'a Table,
    pub(crate) index: u32,
}

pub(crate) fn is_date(cell: &str) -> bool {
    stamp::parse(cell).is_some_and(|stamp| stamp.date.is_some()) && !is_number(cell)
}

/// What the rows of data look like.
struct Shape<'a> {
    cells: &'a Cells,
    typical: usize,
    date: Option<usize>,
    numbers: Vec<usize>,
}

impl<'a> Shape<'a> {
    /// That which holds the most cells.
    fn of(cells: &'a Cells) -> Option<Self> {
        let mut kinds = BTreeMap::<_, Vec<Self>>::new();
        for row in (0..cells.len()).step_by((cells.len() / SAMPLE) | 1) {
            let numbers: Vec<usize> = (0..cells.width(row)).filter(|&at| is_number(cells.get(row, at))).collect();
            let date = cells.row(row).position(is_date);
            if date.is_some() || !numbers.is_empty() {
                kinds.entry((date, cells.width(row))).or_default().push(Self { cells, typical: row, date, numbers });
            }
        }
        let (_, rows) = kinds.into_iter().max_by_key(|((_, width), rows)| width * width * rows.len())?;
        let middle = rows[rows.len() / 2].typical;
        rows.into_iter().min_by_key(|shape| (usize::MAX - shape.numbers.len(), shape.typical.abs_diff(middle)))
    }

    fn numbers_in(&self, row: usize) -> usize {
        self.numbers.iter().filter(|&&column| is_number(self.cells.get(row, column))).count()
    }

    fn fits(&self, row: usize) -> bool {
        match self.date {
            Some(column) => is_date(self.cells.get(row, column)),
            None => 2 * self.numbers_in(row) > self.numbers.len(),
        }
    }

    /// Whether a row beside the data is more likely a damaged part of it than a header or a footer.
    fn is_damaged(&self, row: usize) -> bool {
        match self.date {
            Some(column) => self.cells.get(row, column).starts_with(|c: char| c.is_ascii_digit()),
            None => self.numbers_in(row) > 0,
        }
    }

    fn is_footer(&self, row: usize) -> bool {
        let mut first = self.cells.row(row).find(|cell| !cell.is_empty()).unwrap_or_default().split([' ', ':']);
        let word = first.next().unwrap_or_default().to_lowercase();
        let is_total = TOTALS.iter().any(|total| word.starts_with(total)) && self.cells.width(row) > 1;
        let is_prose = self.cells.width(row) == 1 && first.next().is_some() && !self.fits(row);
        is_total || is_prose || !(self.fits(row) || self.is_damaged(row))
    }

    /// The rows from the first of the data to the last.
    fn body(&self) -> Range<usize> {
        // A title may have dates too, but no values beside them.
        let is_first = |&row: &usize| self.fits(row) && self.fits(row + 1) && self.numbers_in(row) > 0;
        let mut start = (0..self.typical).find(is_first).unwrap_or(self.typical);
        let is_under_header = |row: usize| row > 0 && self.cells.row(row - 1).all(|cell| !is_number(cell));
        let is_full = |row: usize| (1..23).contains(&self.numbers_in(row)) && is_under_header(row);
        while start > 0 && (self.is_damaged(start - 1) || is_full(start - 1)) {
            start -= 1;
        }
        let last = (self.typical..self.cells.len()).rfind(|&row| !self.is_footer(row));
        start..last.unwrap_or(self.typical) + 1
    }

    /// The header's first row, and the names. A row of units under the names joins them.
    fn header(&self, start: usize) -> (usize, Vec<String>) {
        let (cells, width) = (self.cells, self.cells.width(self.typical));
        let Some(row) = (0..start).rfind(|&row| cells.width(row) > 1 || width == 1) else {
            return (start, vec![String::new(); width]);
        };
        let is_mark = |cell: &str| is_missing(cell) || !cell.contains(char::is_alphanumeric);
        let is_units =
            self.numbers.iter().any(|&column| Unit::is_spelled(cells.get(row, column))) || cells.row(row).all(is_mark);
        let upper = row.checked_sub(1).filter(|&upper| is_units && cells.width(upper) >= cells.width(row));
        let first = upper.unwrap_or(row);
        let name = |column| match (cells.get(first, column), cells.get(row, column)) {
            (name, unit) if upper.is_some() && !is_missing(unit) => format!("{name} ({unit})"),
            (name, _) => name.trim_start_matches(['#', ' ']).to_owned(),
        };
        let spaced = |name: String| name.split_whitespace().collect::<Vec<_>>().join(" ");
        (first, (0..cells.width(first)).map(name).map(spaced).collect())
    }
}

impl Table {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Self::read(bytes, Format::default())
    }

    pub(crate) fn read(bytes: &[u8], format: Format) -> Result<Self> {
        let mut cells = Cells::read(bytes, &format)?;
        let mut notes = std::mem::take(&mut cells.notes);
        let shape = Shape::of(&cells).ok_or_else(|| {
            Error::input("the file has no rows of data").help("give it a header line, then a line for each row")
        })?;
        let (rows, typical) = (shape.body(), shape.typical);
        let (header, mut names) = shape.header(rows.start);
        for (column, name) in names.iter_mut().enumerate().filter(|(_, name)| name.is_empty()) {
            *name = format!("column {}", column + 1);
        }
        // Files that were joined repeat their header.
        let is_aside = |&row: &usize| {
            (header < rows.start && cells.row(row).eq(cells.row(header))) || cells.get(row, 0).starts_with("# ")
        };
        let body: Vec<u32> =
            rows.clone().filter(|row| *row == typical || !is_aside(row)).map(|row| row as u32).collect();
        if let Some(&row) = body.iter().find(|&&row| cells.width(row as usize) > names.len()) {
            let (line, width) = (cells.line(row as usize), cells.width(row as usize));
            return Err(Error::input(format!("line {line} has {width} cells under {} columns", names.len()))
                .help("check that line for a stray separator or a decimal comma"));
        }
        if header > 0 || rows.end < cells.len() {
            let (first, last) = (cells.line(rows.start), cells.line(rows.end - 1));
            notes.push(format!("the data is lines {first} to {last}; the others are taken for titles and footers"));
        }
        let decimals = vec![OnceCell::new(); names.len()];
        Ok(Self { cells, format, names, body, extent: header..rows.end, typical, decimals, notes })
    }

    pub(crate) fn names(&self) -> &[String] {
        &self.names
    }

    /// The column with this name, in any case, and perhaps with a remark in brackets after it.
    pub fn find(&self, name: &str) -> Result<Option<usize>> {
        let plain = |name: &str| name.to_lowercase().replace([' ', '-'], "_");
        let stem = |name: &str| plain(name.split(['(', '[']).next().unwrap_or_default().trim());
        let exact = self.only(name, |found| plain(found) == plain(name))?;
        exact.map_or_else(|| self.only(name, |found| stem(found) == plain(name)), |column| Ok(Some(column)))
    }

    fn only(&self, wanted: &str, fits: impl Fn(&str) -> bool) -> Result<Option<usize>> {
        match (0..self.names.len()).filter(|&column| fits(&self.names[column])).collect::<Vec<_>>()[..] {
            [first, second, ..] => {
                Err(Error::input(format!("columns {} and {} both answer to `{wanted}`", first + 1, second + 1))
                    .help("give more of the name, or the column's number, or rename one"))
            }
            ref found => Ok(found.first().copied()),
        }
    }

    pub fn column(&self, name: &str) -> Result<usize> {
        self.find(name)?.ok_or_else(|| self.missing(&format!("`{name}`"), "add or rename one"))
    }

    /// The column that a user means by a name, a number from 1, or a part of a name.
    pub(crate) fn choose(&self, wanted: &str) -> Result<Option<usize>> {
        let numbered = wanted.parse::<usize>().ok().filter(|number| (1..=self.names.len()).contains(number));
        let part = wanted.to_lowercase();
        match self.find(wanted)?.or(numbered.map(|number| number - 1)) {
            None => self.only(wanted, |name| name.to_lowercase().contains(&part)),
            found => Ok(found),
        }
    }

    /// The error for a column that is not there.
    pub(crate) fn missing(&self, what: &str, next_step: &str) -> Error {
        let names = text::list(self.names.iter().take(30).map(String::as_str));
        Error::input(format!("there is no column {what}")).help(format!("{next_step}; the columns are {names}"))
    }

    pub fn rows(&self) -> impl DoubleEndedIterator<Item = Row<'_>> + ExactSizeIterator + Clone {
        self.body.iter().map(|&index| self.row(index))
    }

    pub(crate) fn row(&self, index: u32) -> Row<'_> {
        Row { table: self, index }
    }

    pub(crate) fn typical(&self) -> Row<'_> {
        self.row(self.typical as u32)
    }

    pub(crate) fn sample(&self) -> impl Iterator<Item = Row<'_>> {
        self.rows().step_by((self.body.len() / SAMPLE) | 1)
    }

    /// Whether most of what a column holds is numbers.
    pub(crate) fn is_numeric(&self, column: usize) -> bool {
        let cells: Vec<&str> = self.sample().map(|row| row.text(column)).filter(|cell| !is_missing(cell)).collect();
        2 * cells.iter().filter(|cell| is_number(cell)).count() > cells.len()
    }

    /// The rows above the header and below the data.
    pub(crate) fn remarks(&self) -> Vec<Vec<&str>> {
        let rows = (0..self.extent.start).chain(self.extent.end..self.cells.len());
        rows.take(SAMPLE).map(|row| self.cells.row(row).collect()).collect()
    }

    /// The named columns, row by row.
    pub fn number_rows<const N: usize>(&self, names: [&str; N]) -> Result<Vec<[f64; N]>> {
        let columns = names.iter().map(|name| self.column(name)).collect::<Result<Vec<_>>>()?;
        let read = |row: Row<'_>| {
            let numbers = columns.iter().map(|&column| row.number(column)).collect::<Result<Vec<_>>>()?;
            Ok(std::array::from_fn(|place| numbers[place]))
        };
        self.rows().map(read).collect()
    }

    /// By the column's own cells, or else by what the other columns agree on.
    fn decimal(&self, column: usize) -> Option<(Decimal, bool)> {
        *self.decimals[column].get_or_init(|| {
            if let Some(own) = self.rows().find_map(|row| number::evidence(row.text(column))) {
                return Some((own, true));
            }
            if !self.rows().any(|row| number::is_ambiguous(row.text(column))) {
                return Some((Decimal::Point, false));
            }
            let mut others =
                self.sample().flat_map(|row| self.cells.row(row.index as usize)).filter_map(number::evidence);
            let shared = others.next().filter(|&first| others.all(|other| other == first));
            let is_plain = self.cells.is_comma_separated && self.rows().all(|row| !row.text(column).contains(','));
            shared.or(is_plain.then_some(Decimal::Point)).map(|decimal| (decimal, false))
        })
    }
}

impl<'a> Row<'a> {
    pub(crate) fn line(self) -> u32 {
        self.table.cells.line(self.index as usize)
    }

    pub fn text(self, column: usize) -> &'a str {
        self.table.cells.get(self.index as usize, column)
    }

    pub fn number(self, column: usize) -> Result<f64> {
        let (text, format) = (self.text(column), &self.table.format);
        let decimal = format.decimal.or_else(|| match self.table.decimal(column) {
            // Where other cells have decimals, this one is as likely to have the wrong mark as to group thousands.
            Some((decimal, true)) if text.contains(decimal.marks().1) && number::is_ambiguous(text) => None,
            None if !number::is_ambiguous(text) => Some(Decimal::Point),
            found => found.map(|(decimal, _)| decimal),
        });
        let decimal = decimal.ok_or_else(|| {
            self.error(column, "may have decimals or thousands")
                .help(format!("set {} to `point` or `comma`, whichever comes before decimals", format.key("decimal")))
        })?;
        number::parse(text, decimal).filter(|number| number.abs() <= MAX_MAGNITUDE).ok_or_else(|| {
            let example = format!("0{}25", decimal.marks().0);
            self.error(column, "is not a usable number").help(format!("put a plain number there, such as {example}"))
        })
    }

    /// A number, or none if the cell says that there is none.
    pub(crate) fn value(self, column: usize) -> Result<Option<f64>> {
        let (text, format) = (self.text(column), &self.table.format);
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

    /// An error about one cell; `fault` continues the sentence that the cell's text starts.
    pub fn error(self, column: usize, fault: impl std::fmt::Display) -> Error {
        let (line, name, text) = (self.line(), &self.table.names[column], self.text(column));
        let cell = if text.is_empty() { "an empty cell".to_owned() } else { format!("{:?}", format!("{text:.60}")) };
        Error::input(format!("line {line}, column `{name}`: {cell} {fault}"))
    }
}

/// The words of a name, in lower case.
pub(crate) fn words(name: &str) -> Vec<String> {
    name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// Whether `name` has one of the words in `list`.
pub(crate) fn mentions(name: &str, list: &str) -> bool {
    words(name).iter().any(|word| list.split(' ').any(|known| known == word))
}
