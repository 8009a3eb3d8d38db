//! Parses numbers as people write them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::unit::Unit;

/// Beyond this, sums of squares overflow in single precision.
pub(crate) const MAX_MAGNITUDE: f64 = 1e12;
/// These texts, separated by spaces, stand for a missing value.
const MISSING_MARKS: &str =
    "- -- --- – — . .. ? na n/a n.a. n/e n/d nan #n/a #na #nv null nil none missing unknown unavailable";
/// Weather services write these in place of a value.
pub(crate) const SENTINELS: [f64; 3] = [-999.0, -9999.0, -99999.0];

/// The mark that comes before a number's decimals.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Decimal {
    Point,
    Comma,
}

impl Decimal {
    pub(crate) fn mark(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }

    /// Returns the mark that groups thousands beside this decimal mark.
    pub(crate) fn thousands_separator(self) -> char {
        if self == Self::Point { ',' } else { '.' }
    }
}

pub(crate) fn is_missing(cell: &str) -> bool {
    cell.is_empty() || MISSING_MARKS.split(' ').any(|mark| mark.eq_ignore_ascii_case(cell))
}

/// Tells whether a cell is a number under either decimal mark.
pub(crate) fn is_number(cell: &str) -> bool {
    parse(cell, Decimal::Point).is_some() || parse(cell, Decimal::Comma).is_some()
}

/// Returns the only decimal mark under which `cell` is a number.
pub(crate) fn implied_decimal(cell: &str) -> Option<Decimal> {
    if !cell.contains(['.', ',']) {
        return None;
    }
    match (parse(cell, Decimal::Point), parse(cell, Decimal::Comma)) {
        (Some(_), None) => Some(Decimal::Point),
        (None, Some(_)) => Some(Decimal::Comma),
        _ => None,
    }
}

/// Tells whether a cell is like 1.234, which is a thousand times as much under the other mark.
pub(crate) fn is_ambiguous(cell: &str) -> bool {
    cell.contains(['.', ',']) && implied_decimal(cell).is_none() && is_number(cell)
}

/// Parses a finite number. It may have grouped thousands, a currency sign, a typographic or accounting minus, or a
/// unit after it.
pub(crate) fn parse(cell: &str, decimal: Decimal) -> Option<f64> {
    if decimal == Decimal::Point
        && let Ok(number) = cell.parse::<f64>()
    {
        return number.is_finite().then_some(number);
    }
    let unit = unit_suffix(cell);
    let number = parse_signed(&cell[..cell.len() - unit.len()], decimal)?;
    (unit.is_empty() || Unit::is_only_unit(unit)).then_some(number)
}

/// Returns the end of a cell from the first letter that follows a number, such as `kWh` of `0.5 kWh`.
pub(crate) fn unit_suffix(cell: &str) -> &str {
    let is_exponent =
        |at: usize| cell[at..].starts_with(['e', 'E']) && !cell[at + 1..].starts_with(char::is_alphabetic);
    let starts_unit = |&(at, c): &(usize, char)| (c.is_alphabetic() || "/¢°".contains(c)) && !is_exponent(at);
    cell.char_indices().find(starts_unit).map_or("", |(at, _)| &cell[at..])
}

fn parse_signed(cell: &str, decimal: Decimal) -> Option<f64> {
    let cell = trim_currency(cell);
    let bracketed = cell.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let negated = bracketed.or(cell.strip_prefix(['-', '−', '–'])).or(cell.strip_suffix('-'));
    let unsigned = negated.or(cell.strip_prefix('+')).unwrap_or(cell);
    let magnitude = parse_unsigned(trim_currency(unsigned), decimal)?;
    Some(if negated.is_some() { -magnitude } else { magnitude })
}

fn trim_currency(text: &str) -> &str {
    text.trim_matches(|c: char| "€$£¥".contains(c) || c.is_whitespace())
}

fn parse_unsigned(text: &str, decimal: Decimal) -> Option<f64> {
    let separator = decimal.thousands_separator();
    let (whole, fraction) = text.split_at(text.find([decimal.mark(), 'e', 'E']).unwrap_or(text.len()));
    let groups: Vec<&str> = whole.split(|c: char| c == separator || "'’".contains(c) || c.is_whitespace()).collect();
    let is_well_grouped = (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    let digits = groups.concat();
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) || (groups.len() > 1 && !is_well_grouped) {
        return None;
    }
    if fraction.contains(separator) {
        return None;
    }
    let plain = digits + &fraction.replacen(decimal.mark(), ".", 1);
    plain.parse::<f64>().ok().filter(|number| number.is_finite())
}
