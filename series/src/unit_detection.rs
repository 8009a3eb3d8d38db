//! Finds where a file states the unit of a column.

use rollgrid_common::Result;

use crate::keywords::mentions;
use crate::number::{is_number, unit_suffix};
use crate::table::{Row, Table};
use crate::time::HOUR;
use crate::timed_table::Reading;
use crate::unit::{Quantity, Unit};
use crate::unit_spelling::unit_words;

/// These words label a column, or a cell among the titles, that gives a unit.
const UNIT_LABELS: &str = "unit units unite unité einheit eenheid unidad unità unidade uom";

/// Looks in turn at the cells themselves, the column's name, a column of units, the name of the rows' register, and the
/// titles and footers. Where rows differ in their unit, all `readings` are brought into that of the first.
pub(crate) fn detect_unit(
    table: &Table,
    column: usize,
    readings: &mut [Reading],
    expected: Option<Quantity>,
) -> Result<Option<Unit>> {
    let name = table.names()[column].as_str();
    let own_cell = |reading: &Reading| reading.interval.column.map_or(column, usize::from);
    if let Some(unit) = unify(table, readings, expected, own_cell, unit_suffix)?.or(Unit::mentioned_in(name, expected))
    {
        return Ok(Some(unit));
    }
    let has_units = |&other: &usize| other != column && mentions(&table.names()[other], UNIT_LABELS);
    // A unit follows its value more often than it comes before it.
    let nearest = table.columns().filter(has_units).min_by_key(|&other| (other.abs_diff(column), other < column));
    if let Some(unit_column) = nearest
        && let Some(unit) = unify(table, readings, expected, |_| unit_column, |cell| cell)?
    {
        return Ok(Some(unit));
    }
    let first_row = table.row(readings[0].interval.row);
    Ok(register_unit(table, first_row, expected).or_else(|| remarked_unit(table, name, expected)))
}

/// Reads a unit for each reading, from the part `unit_text` of the cell in the column `unit_column`. It returns the first
/// that it finds, and converts the readings that have another.
fn unify(
    table: &Table,
    readings: &mut [Reading],
    expected: Option<Quantity>,
    unit_column: impl Fn(&Reading) -> usize,
    unit_text: fn(&str) -> &str,
) -> Result<Option<Unit>> {
    let mut first_unit = None;
    let mut latest_text = "";
    let mut latest_unit = None;
    for reading in readings {
        let row = table.row(reading.interval.row);
        let text = unit_text(row.text(unit_column(reading)));
        if text != latest_text {
            latest_text = text;
            latest_unit = Unit::mentioned_in(text, expected);
        }
        let Some(unit) = latest_unit else { continue };
        let first = *first_unit.get_or_insert(unit);
        if unit.quantity() != first.quantity() {
            let error = row.error(unit_column(reading), format!("says {unit}, where earlier rows say {first}"));
            return Err(error.help(format!("keep the rows of one series, or set {}", table.format.key("register"))));
        }
        let hours = (reading.interval.end - reading.interval.start) as f64 / HOUR as f64;
        reading.value = unit.convert(reading.value, first, hours);
    }
    Ok(first_unit)
}

/// Finds a unit in a row's labels, such as `Active Import (kW)`.
fn register_unit(table: &Table, row: Row<'_>, expected: Option<Quantity>) -> Option<Unit> {
    let mut labels = table.columns().map(|column| row.text(column)).filter(|cell| !is_number(cell));
    labels.find_map(|label| unit_in_prose(label, expected))
}

/// Finds a unit among the titles and footers: in a legend, by a label, or else as the only one that they mention.
fn remarked_unit(table: &Table, name: &str, expected: Option<Quantity>) -> Option<Unit> {
    let remarks = table.titles_and_footers();
    let mut candidates = Vec::from_iter(remarks.iter().filter_map(|cells| legend_unit(cells[0], name)));
    for (index, cells) in remarks.iter().enumerate() {
        // The unit may be in the label's own cell, beside it or below it.
        if let Some(label) = cells.iter().position(|cell| mentions(cell, UNIT_LABELS)) {
            candidates.push(cells[label]);
            candidates.extend(cells.get(label + 1));
            candidates.extend(remarks.get(index + 1).and_then(|below| below.get(label)));
        }
    }
    if let Some(unit) = candidates.into_iter().find_map(|text| Unit::mentioned_in(text, expected)) {
        return Some(unit);
    }
    // A row with a number, such as the size of the PV, gives the unit of that number.
    let without_numbers = remarks.iter().filter(|cells| !cells.iter().any(|cell| is_number(cell)));
    let mut mentioned = without_numbers.flatten().filter_map(|cell| unit_in_prose(cell, expected));
    mentioned.next().filter(|&first| mentioned.all(|other| other == first))
}

/// Finds a unit in a text that may be about anything. One that follows a number is that number's. A lone letter, which
/// may be a status or part of an address, counts only in brackets or after `in`.
fn unit_in_prose(text: &str, expected: Option<Quantity>) -> Option<Unit> {
    let unit = Unit::mentioned_in(text, expected)?;
    let words = unit_words(text);
    let position = words.iter().position(|word| Unit::mentioned_in(word, Some(unit.quantity())).is_some())?;
    let word = &words[position];
    let word_before = position.checked_sub(1).map_or("", |before| words[before].as_str());
    let lower_case = text.to_lowercase();
    let is_bracketed = [format!("({word}"), format!("[{word}")].iter().any(|start| lower_case.contains(start));
    let is_clear = word.len() > 1 || word_before == "in" || lower_case.contains("watt") || lower_case.contains("/kwh");
    (is_bracketed || (is_clear && !is_number(word_before))).then_some(unit)
}

/// Returns the part of a legend like `P: PV system power (W)` that may hold the unit of the column `name`.
fn legend_unit<'a>(legend: &'a str, name: &str) -> Option<&'a str> {
    legend.strip_prefix(name)?.strip_prefix(':')?.rsplit('(').next()
}
