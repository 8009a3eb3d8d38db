//! A meter's running total, as the energy between its readings.

use rollgrid_common::Result;

use crate::DAY;
use crate::series::{Sheet, Span, long_gap};
use crate::timeline::Slot;

/// Whether readings hardly ever fall and often rise, for a day or more. No load or yield does.
pub(crate) fn looks_like_total(readings: &[(Slot, f64)]) -> bool {
    let count = |holds: fn(f64, f64) -> bool| readings.windows(2).filter(|pair| holds(pair[0].1, pair[1].1)).count();
    let (rises, falls) = (count(|before, after| after > before), count(|before, after| after < before));
    rises >= 10 && 100 * falls <= rises && readings[readings.len() - 1].0.end - readings[0].0.start >= DAY
}

/// The rise between two readings is spread evenly. That loses little over a long gap only if the rise is small.
pub(crate) fn differences(sheet: &Sheet, readings: &[(Slot, f64)], notes: &mut Vec<String>) -> Result<Vec<Span>> {
    let (table, timeline) = (&sheet.table, &sheet.timeline);
    let (mut spans, mut rows, mut before) = (Vec::new(), Vec::new(), readings[0]);
    let (mut dips, mut restarts) = (0, 0);
    for (index, &(slot, total)) in readings.iter().enumerate().skip(1) {
        let mut rise = total - before.1;
        if rise < 0.0 && readings[index..].iter().take(4).any(|&(_, later)| later >= before.1) {
            dips += 1;
            continue;
        } else if rise < 0.0 && (0.0..0.5 * before.1).contains(&total) {
            (rise, restarts) = (total, restarts + 1);
        } else if rise < 0.0 {
            let (line, key) = (table.row(slot.row).line(), table.format.key("running_total"));
            let fault = format!("line {line}: the running total falls from {} to {total}", before.1);
            return Err(rollgrid_common::Error::input(fault)
                .help(format!("keep one meter's rows, or set {key} to false if these are not its readings")));
        }
        spans.push(Span { start: timeline.written(before.0), end: timeline.written(slot), value: rise });
        rows.push(slot.row);
        before = (slot, total);
    }
    let is_long = |span: &Span| span.length() > timeline.step + table.format.max_gap();
    let largest = spans.iter().filter(|span| !is_long(span)).map(|span| span.value).fold(0.0, f64::max);
    if let Some((span, &row)) = spans.iter().zip(&rows).find(|(span, _)| is_long(span) && span.value > largest) {
        return Err(long_gap(table, row, span.start, span.end));
    }
    notes.extend((dips > 0).then(|| format!("{dips} readings below their neighbours are left out")));
    notes.extend((restarts > 0).then(|| format!("the total starts again from zero {restarts} times")));
    Ok(spans)
}
