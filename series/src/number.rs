//! Numbers as people write them.

use crate::settings::Decimal;

/// Beyond this, sums of squares overflow in single precision.
pub(crate) const MAX_MAGNITUDE: f64 = 1e12;
const MISSING: &str =
    "- -- --- – — . .. ? na n/a n.a. n/e n/d nan #n/a #na #nv null nil none missing unknown unavailable";
/// Weather services write these in place of a value.
pub(crate) const SENTINELS: [f64; 3] = [-999.0, -9999.0, -99999.0];

impl Decimal {
    /// The decimal mark, and the one that groups thousands beside it.
    pub(crate) fn marks(self) -> (char, char) {
        if self == Self::Point { ('.', ',') } else { (',', '.') }
    }
}

pub(crate) fn is_missing(cell: &str) -> bool {
    cell.is_empty() || MISSING.split(' ').any(|mark| mark.eq_ignore_ascii_case(cell))
}

pub(crate) fn is_number(cell: &str) -> bool {
    parse(cell, Decimal::Point).or_else(|| parse(cell, Decimal::Comma)).is_some()
}

/// The only decimal mark under which `cell` is a number.
pub(crate) fn evidence(cell: &str) -> Option<Decimal> {
    match cell.contains(['.', ',']).then(|| (parse(cell, Decimal::Point), parse(cell, Decimal::Comma)))? {
        (Some(_), None) => Some(Decimal::Point),
        (None, Some(_)) => Some(Decimal::Comma),
        _ => None,
    }
}

/// Whether it is like 1.234, which is a thousand times as much under the other mark.
pub(crate) fn is_ambiguous(cell: &str) -> bool {
    cell.contains(['.', ',']) && evidence(cell).is_none() && is_number(cell)
}

/// Takes grouped thousands, a currency sign, and the minus signs of typography and of accounts.
pub(crate) fn parse(cell: &str, decimal: Decimal) -> Option<f64> {
    if let Some(number) = (decimal == Decimal::Point).then(|| cell.parse::<f64>().ok()).flatten() {
        return number.is_finite().then_some(number);
    }
    fn bare(text: &str) -> &str {
        text.trim_matches(|c: char| "€$£¥".contains(c) || c.is_whitespace())
    }
    let cell = bare(cell);
    let bracketed = cell.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let negative = bracketed.or(cell.strip_prefix(['-', '−', '–'])).or(cell.strip_suffix('-'));
    let (cell, (point, group)) = (bare(negative.or(cell.strip_prefix('+')).unwrap_or(cell)), decimal.marks());
    let (whole, rest) = cell.split_at(cell.find([point, 'e', 'E']).unwrap_or(cell.len()));
    let groups: Vec<&str> = whole.split(|c: char| c == group || "'’".contains(c) || c.is_whitespace()).collect();
    let is_grouped = (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|digits| digits.len() == 3);
    if !groups.concat().bytes().all(|byte| byte.is_ascii_digit()) || (groups.len() > 1 && !is_grouped) {
        return None;
    }
    let rest = if rest.contains(group) { None } else { Some(rest.replacen(point, ".", 1)) };
    let number = (groups.concat() + &rest?).parse::<f64>().ok().filter(|number| number.is_finite())?;
    Some(if negative.is_some() { -number } else { number })
}
