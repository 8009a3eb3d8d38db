//! Makes one series of several, by adding them up or by joining them in time.

use rollgrid_common::{Error, Result};

use crate::gaps::{Span, interpolate};
use crate::series::Series;
use crate::settings::{Fill, Format, Source};
use crate::time::{format_duration, format_time, to_timestamp};
use crate::unit::Unit;

impl Series {
    /// Makes one series of those that were read from each of a source's files, of which there is at least one.
    pub fn of_files(mut parts: Vec<Self>, source: &Source) -> Result<Self> {
        if source.sum_files == Some(true) {
            return Self::sum(parts, &source.format);
        }
        parts.sort_by_key(|part| part.extent().start);
        fold(parts, &source.format, |joined, next| joined.append(next, &source.format))
    }

    /// Adds up one or more series, over the time that all of them cover.
    pub(crate) fn sum(terms: Vec<Self>, format: &Format) -> Result<Self> {
        fold(terms, format, Self::add)
    }

    /// Brings `other` into this series' unit, and refuses one that cannot stand beside it.
    fn conform(&self, other: &mut Self, format: &Format) -> Result<()> {
        if self.clock.is_zoned() != other.clock.is_zoned() || self.is_typical_year != other.is_typical_year {
            return Err(Error::input("only some of its files have a time zone, or a year").help(format!(
                "set {}, or {}",
                format.key("timezone"),
                format.key("typical_year")
            )));
        }
        match (other.summary.unit, self.summary.unit) {
            (None, None) if self.is_energy == other.is_energy => {}
            (Some(from), Some(to)) if from.quantity() == to.quantity() => {
                for span in &mut other.spans {
                    span.value = from.convert(span.value, to, span.hours());
                }
                other.summary.sum = from.convert(other.summary.sum, to, other.summary.step_seconds as f64 / 3600.0);
                other.is_energy = self.is_energy;
            }
            (one, another) => {
                let name = |unit: Option<Unit>| unit.map_or("no stated unit".to_owned(), |unit| unit.to_string());
                return Err(Error::input(format!(
                    "one of its parts is in {}, and another in {}",
                    name(another),
                    name(one)
                ))
                .help(format!("check that they belong together, and set {} if they do", format.key("unit"))));
            }
        }
        Ok(())
    }

    fn add(&mut self, other: Self) -> Result<()> {
        let from = self.extent().start.max(other.extent().start);
        let to = self.extent().end.min(other.extent().end);
        if from >= to {
            return Err(Error::input("its parts have no time in common, so they cannot be added up")
                .help("files that follow each other are joined if `sum_files` is left out"));
        }
        if self.extent() != other.extent() {
            let note =
                format!("the sum runs from {} to {}, which all its parts cover", format_time(from), format_time(to));
            self.summary.notes.push(note);
        }
        let starts = self.spans.iter().chain(&other.spans).map(|span| span.start);
        let mut edges: Vec<i64> = starts.filter(|start| (from..to).contains(start)).chain([to]).collect();
        edges.sort();
        edges.dedup();
        let mut own_cursor = 0;
        let mut other_cursor = 0;
        let mut spans = Vec::new();
        for edge in edges.windows(2) {
            let own_value = self.aggregate(edge[0], edge[1], &mut own_cursor).unwrap_or(0.0);
            let other_value = other.aggregate(edge[0], edge[1], &mut other_cursor).unwrap_or(0.0);
            spans.push(Span { start: edge[0], end: edge[1], value: own_value + other_value });
        }
        self.spans = spans;

        let summary = &mut self.summary;
        summary.column =
            summary.column.take().zip(other.summary.column.clone()).map(|(own, other)| format!("{own} + {other}"));
        summary.rows = summary.rows.max(other.summary.rows);
        summary.step_seconds = summary.step_seconds.min(other.summary.step_seconds);
        summary.first = to_timestamp(from);
        summary.last = summary.last.min(other.summary.last);
        self.take_totals(other);
        Ok(())
    }

    /// Joins a series that starts no earlier. Where the two overlap, they must agree.
    fn append(&mut self, mut next: Self, format: &Format) -> Result<()> {
        let end = self.extent().end;
        let mut cursor = 0;
        let repeated = next.spans.partition_point(|span| span.end <= end);
        for span in next.spans.drain(..repeated) {
            let known = self.aggregate(span.start, span.end, &mut cursor).unwrap_or(span.value);
            if (known - span.value).abs() > 1e-6 * known.abs().max(span.value.abs()) {
                return Err(Error::input(format!(
                    "two of its files have different values for {}",
                    format_time(span.start)
                ))
                .help(format!(
                    "cut one of them, or set {} to true if they are to be added up",
                    format.key("sum_files")
                )));
            }
            next.summary.rows = next.summary.rows.saturating_sub(1);
            next.summary.sum -= span.value;
        }
        if let (Some(&last), Some(first)) = (self.spans.last(), next.spans.first_mut()) {
            if first.start < end {
                let share = (first.end - end) as f64 / first.length() as f64;
                *first =
                    Span { start: end, end: first.end, value: first.value * if self.is_energy { share } else { 1.0 } };
            } else if first.start > end {
                self.bridge(last, *first, format)?;
            }
        }
        self.spans.append(&mut next.spans);
        self.clock.extend(next.clock.clone());
        self.summary.rows += next.summary.rows;
        self.summary.last = self.summary.last.max(next.summary.last);
        self.take_totals(next);
        Ok(())
    }

    /// Fills the gap between the last span of one file and the first of the next.
    fn bridge(&mut self, last: Span, first: Span, format: &Format) -> Result<()> {
        let length = first.start - last.end;
        let gap =
            format!("a gap of {} between two of its files, from {}", format_duration(length), format_time(last.end));
        if format.fill == Some(Fill::Zero) {
            self.spans.push(Span { start: last.end, end: first.start, value: 0.0 });
        } else if length <= format.max_gap_seconds() {
            self.spans.extend(interpolate(last, first, 1, self.is_energy));
        } else {
            let next_step = format!("add the missing file, or raise {} to have it filled", format.key("max_gap_hours"));
            return Err(Error::input(format!("there is {gap}")).help(next_step));
        }
        self.summary.missing += (length / self.summary.step_seconds).max(1);
        self.summary.notes.push(format!("{gap}, is filled"));
        Ok(())
    }

    /// Adds the sums and the notes of a series that has become a part of this one.
    fn take_totals(&mut self, part: Self) {
        let summary = &mut self.summary;
        summary.missing += part.summary.missing;
        summary.sum += part.summary.sum;
        summary.written_sum += part.summary.written_sum;
        for note in part.summary.notes {
            if !summary.notes.contains(&note) {
                summary.notes.push(note);
            }
        }
    }
}

/// Merges each of `parts` into the first, in that one's unit.
fn fold(parts: Vec<Series>, format: &Format, merge: impl Fn(&mut Series, Series) -> Result<()>) -> Result<Series> {
    let mut parts = parts.into_iter();
    let mut whole =
        parts.next().ok_or_else(|| Error::input("there is nothing to read").help("name a file and a column"))?;
    for mut part in parts {
        whole.conform(&mut part, format)?;
        merge(&mut whole, part)?;
    }
    Ok(whole)
}
