//! Picks one register: one of several series whose rows share a table, such as a meter's offtake and injection.

use std::collections::BTreeSet;

use rollgrid_common::{Error, Result, text};

use crate::table::Table;
use crate::time::may_be_clock_change;
use crate::time_axis::{Entry, TimeAxis, is_newest_first};

/// Keeps the entries of the register that the table's format names, and refuses any mixture that is left.
pub(crate) fn select(table: &Table, axis: &mut TimeAxis) -> Result<()> {
    if table.has_channels() {
        return Ok(());
    }
    let is_label = |&column: &usize| !axis.time_columns.contains(&column) && !table.is_numeric(column);
    let label_columns: Vec<usize> = table.columns().filter(is_label).collect();
    let key = table.format.key("register");
    if let Some(wanted) = &table.format.register {
        let Some(filter) = find_filter(table, axis, &label_columns, &wanted.to_lowercase()) else {
            let next_step = match find_register_column(table, axis, &label_columns) {
                Some(column) => format!("use one of {}", list_registers(table, axis, column)),
                None => format!("leave out {key}"),
            };
            return Err(Error::input(format!("no row is of a register {wanted:?}")).help(next_step));
        };
        axis.entries.retain(|entry| filter.accepts(table, entry));
        axis.notes.push(format!("only the rows of {} are read", list_registers(table, axis, filter.column)));
    }
    if let Some(column) = find_register_column(table, axis, &label_columns) {
        let name = &table.names()[column];
        let registers = list_registers(table, axis, column);
        return Err(Error::input(format!("the rows are of several series, which `{name}` calls {registers}"))
            .help(format!("set {key} to a part of the names of one")));
    }
    Ok(())
}

/// Accepts the rows that have a label in one column.
struct RowFilter {
    column: usize,
    /// This is in lower case.
    label: String,
    matching: Matching,
}

/// How much of a cell must be the label.
#[derive(Clone, Copy)]
enum Matching {
    Whole,
    Start,
    AnyPart,
}

impl RowFilter {
    fn accepts(&self, table: &Table, entry: &Entry) -> bool {
        let cell = table.row(entry.row).text(self.column).to_lowercase();
        match self.matching {
            Matching::Whole => cell == self.label,
            Matching::Start => cell.starts_with(&self.label),
            Matching::AnyPart => cell.contains(&self.label),
        }
    }
}

/// Finds the first column in which some cell is `label`. Failing that, a cell may start with it, or else contain it.
fn find_filter(table: &Table, axis: &TimeAxis, label_columns: &[usize], label: &str) -> Option<RowFilter> {
    for matching in [Matching::Whole, Matching::Start, Matching::AnyPart] {
        for &column in label_columns {
            let filter = RowFilter { column, label: label.to_owned(), matching };
            if axis.entries.iter().any(|entry| filter.accepts(table, entry)) {
                return Some(filter);
            }
        }
    }
    None
}

/// Finds the column that tells registers apart. Its label changes at most of the places where the time fails to go on.
fn find_register_column(table: &Table, axis: &TimeAxis, label_columns: &[usize]) -> Option<usize> {
    let direction = if is_newest_first(&axis.entries) { -1 } else { 1 };
    let is_break = |pair: &&[Entry]| {
        (pair[1].wall_clock - pair[0].wall_clock).signum() != direction && !may_be_clock_change(pair[1].wall_clock)
    };
    let breaks: Vec<&[Entry]> = axis.entries.windows(2).filter(is_break).take(1000).collect();
    let count_changes = |column| {
        let label = |entry: &Entry| table.row(entry.row).text(column);
        breaks.iter().filter(|pair| label(&pair[0]) != label(&pair[1])).count()
    };
    // The columns are reversed so that the first of equals wins.
    let column = label_columns.iter().rev().copied().max_by_key(|&column| count_changes(column))?;
    (2 * count_changes(column) > breaks.len()).then_some(column)
}

/// Lists the different labels in a column, for a message.
fn list_registers(table: &Table, axis: &TimeAxis, column: usize) -> String {
    let labels: BTreeSet<&str> = axis.entries.iter().map(|entry| table.row(entry.row).text(column)).collect();
    text::list(labels.into_iter().take(20))
}
