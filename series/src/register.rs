//! Picks one of several series whose rows share a table, such as a meter's offtake and injection.

use std::collections::BTreeSet;

use rollgrid_common::{Error, Result, text};

use crate::axis::{Axis, Entry};
use crate::table::Table;
use crate::timeline::may_be_clock_change;

/// The columns of text that might name a register.
fn labels(table: &Table, axis: &Axis) -> Vec<usize> {
    (0..table.names().len()).filter(|column| !axis.columns.contains(column) && !table.is_numeric(*column)).collect()
}

/// Keeps the rows of the register that is `wanted`, and refuses any mixture that is left.
pub(crate) fn select(table: &Table, axis: &mut Axis, wanted: Option<&str>) -> Result<()> {
    let labels = labels(table, axis);
    if let Some(wanted) = wanted {
        let start = wanted.to_lowercase();
        let fits = |entry: &Entry, (column, is_whole): (usize, bool)| {
            let name = table.row(entry.row).text(column).to_lowercase();
            if is_whole { name == start } else { name.starts_with(&start) }
        };
        let mut rules = [true, false].into_iter().flat_map(|is_whole| labels.iter().map(move |&at| (at, is_whole)));
        let rule = rules.find(|&rule| axis.entries.iter().any(|entry| fits(entry, rule))).ok_or_else(|| {
            let known = mixed(table, axis, &labels).map(|column| format!("use one of {}", names(table, axis, column)));
            Error::input(format!("no row is of a register {wanted:?}"))
                .help(known.unwrap_or_else(|| format!("leave out {}", table.format.key("register"))))
        })?;
        axis.entries.retain(|entry| fits(entry, rule));
        axis.notes.push(format!("only the rows of {} are read", names(table, axis, rule.0)));
    }
    mixed(table, axis, &labels).map_or(Ok(()), |column| {
        let (name, registers) = (&table.names()[column], names(table, axis, column));
        Err(Error::input(format!("the rows are of several series, which `{name}` calls {registers}"))
            .help(format!("set {} to how the names of one start", table.format.key("register"))))
    })
}

/// The column that changes wherever the time fails to go on.
fn mixed(table: &Table, axis: &Axis, labels: &[usize]) -> Option<usize> {
    let moves = || axis.entries.windows(2).map(|pair| (pair, (pair[1].clock - pair[0].clock).signum()));
    let direction = if moves().map(|(_, sign)| sign).sum::<i64>() < 0 { -1 } else { 1 };
    let halts = moves().filter(|(pair, sign)| *sign != direction && !may_be_clock_change(pair[1].clock));
    let halts: Vec<&[Entry]> = halts.map(|(pair, _)| pair).take(1000).collect();
    let changes = |column| {
        halts.iter().filter(|pair| table.row(pair[0].row).text(column) != table.row(pair[1].row).text(column)).count()
    };
    labels
        .iter()
        .rev()
        .copied()
        .max_by_key(|&column| changes(column))
        .filter(|&column| 2 * changes(column) > halts.len())
}

fn names(table: &Table, axis: &Axis, column: usize) -> String {
    let names: BTreeSet<&str> = axis.entries.iter().map(|entry| table.row(entry.row).text(column)).collect();
    text::list(names.into_iter().take(20))
}
