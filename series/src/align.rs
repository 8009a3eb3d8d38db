//! Gathers an environment's series from their files, and brings them to one step, one span of time and its own units.

use rollgrid_common::settings::FileName;
use rollgrid_common::spec::Files;
use rollgrid_common::{Error, Result};

use crate::number::MAX_MAGNITUDE;
use crate::series::Sheet;
use crate::unit::Quantity;
use crate::{DAY, Format, HOUR, MINUTE, Series, Source, Unit, calendar, duration};

const MAX_STEPS: i64 = 20_000_000;

/// A series that an environment needs.
pub struct Need<'a> {
    /// The key in `[env]` of its source.
    pub key: &'a str,
    pub source: Option<&'a Source>,
    /// Its column, unless the source names one.
    pub column: &'a str,
    /// That in which it is wanted, and is taken to be unless the file or the source says.
    pub unit: Unit,
    pub presence: Presence,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    One,
    /// Every column whose name starts so.
    Several,
    Optional,
}

pub struct Aligned<const N: usize> {
    /// In seconds from 1970.
    pub start: i64,
    pub step_seconds: u32,
    /// For each need, its columns with their names.
    pub columns: [Vec<(String, Vec<f64>)>; N],
    pub notes: Vec<String>,
}

/// A series as it was read, and the file that it is from.
struct Found {
    need: usize,
    file: String,
    series: Series,
}

/// Reads each need from its own file, or else from `data`. The step is the first need's, unless one is given.
pub fn align<const N: usize>(
    files: &Files,
    data: Option<&FileName>,
    shared: Option<&Format>,
    needs: [Need<'_>; N],
    step: Option<u32>,
) -> Result<Aligned<N>> {
    let shared = Format { place: Some("env.format".to_owned()), ..shared.cloned().unwrap_or_default() };
    let sources = needs.each_ref().map(|need| {
        let mut source = need.source.cloned().unwrap_or_default();
        source.format = Format { place: Some(format!("env.{}", need.key)), ..source.format }.or(&shared);
        source
    });
    let (mut found, mut combined) = (Vec::new(), None);
    for (index, (need, source)) in needs.iter().zip(&sources).enumerate() {
        let (key, own_file) = (format!("env.{}", need.key), format!("env.{}.file", need.key));
        let (file_key, file) = match (&source.file, source.constant, data) {
            (Some(_), Some(_), _) => return Err(Error::setting(&key, "has a `file` and a `constant`").help("keep one")),
            (Some(file), ..) => (own_file.as_str(), file),
            (None, None, Some(data)) => ("env.data", data),
            (None, None, None) if need.presence != Presence::Optional || need.source.is_some() => {
                return Err(Error::setting(&key, "has no source")
                    .help(format!("set `{own_file}`, or `{key}.constant` if it never changes")));
            }
            _ => continue,
        };
        let series = files.read(file_key, file, |bytes| {
            let has_own_format = Format { place: shared.place.clone(), ..source.format.clone() } != shared;
            if source.file.is_some() || has_own_format {
                return read_need(&Sheet::read(bytes, source.format.clone())?, need, source);
            }
            let sheet = combined.take().map_or_else(|| Sheet::read(bytes, shared.clone()), Ok)?;
            read_need(combined.insert(sheet), need, source)
        })?;
        found.extend(series.into_iter().map(|series| Found { need: index, file: file.to_string(), series }));
    }
    check_clocks(&found, &needs)?;
    let (start, step, count) = grid(&found, step)?;
    let (mut columns, mut notes) = (std::array::from_fn(|_| Vec::new()), Vec::new());
    for Found { need: index, file, series } in &found {
        let (need, source, summary) = (&needs[*index], &sources[*index], &series.summary);
        let (unit, name) = (summary.unit.unwrap_or(need.unit), summary.column.as_deref().unwrap_or(need.column));
        let mut values = series.resample(start, step, count).map_err(|error| error.context(file))?;
        for value in &mut values {
            let converted = unit.convert(*value, need.unit, step as f64 / HOUR as f64);
            *value = converted * source.scale.unwrap_or(1.0) + source.offset.unwrap_or(0.0);
        }
        if values.iter().any(|value| value.abs() > MAX_MAGNITUDE) {
            return Err(
                Error::setting(&format!("env.{}", need.key), "has values beyond 10¹²").help("check its unit and scale")
            );
        }
        notes
            .extend(summary.notes.iter().chain(&unit_note(need, source, series)).map(|note| format!("{file}: {note}")));
        let columns: &mut Vec<_> = &mut columns[*index];
        columns.push((name.to_lowercase(), values));
    }
    for ((need, source), columns) in needs.iter().zip(&sources).zip(&mut columns) {
        let convert = |value| source.unit.unwrap_or(need.unit).convert(value, need.unit, step as f64 / HOUR as f64);
        let value = source.constant.map(|it| convert(it) * source.scale.unwrap_or(1.0) + source.offset.unwrap_or(0.0));
        columns.extend(value.map(|value| (need.column.to_owned(), vec![value; count])));
    }
    let end = start + step * count as i64;
    if found.iter().any(|it| it.series.extent() != (start, end) || it.series.summary.step_seconds != step) {
        let [from, to] = [start, end].map(|time| calendar(time).strftime("%F %R"));
        let zone = if found[0].series.is_zoned { " UTC" } else { "" };
        notes.push(format!("the series are used from {from} to {to}{zone}, in steps of {}", duration(step)));
    }
    let mut seen = std::collections::BTreeSet::new();
    notes.retain(|note| seen.insert(note.clone()));
    Ok(Aligned { start, step_seconds: step as u32, columns, notes })
}

fn read_need(sheet: &Sheet, need: &Need<'_>, source: &Source) -> Result<Vec<Series>> {
    let (table, mut columns) = (&sheet.table, Vec::new());
    if source.column.is_none() && need.presence == Presence::Several {
        let fits = |&column: &usize| table.names()[column].to_lowercase().starts_with(need.column);
        columns.extend((0..table.names().len()).filter(fits));
        columns.iter().try_for_each(|&column| table.find(&table.names()[column]).map(drop))?;
    } else if source.column.is_none() {
        columns.extend(table.find(need.column)?);
    }
    if columns.is_empty() && (source.column.is_some() || source.file.is_some()) {
        columns.push(sheet.column(source)?);
    } else if columns.is_empty() && (need.presence != Presence::Optional || need.source.is_some()) {
        let what = if need.presence == Presence::Several { "whose name starts with " } else { "" };
        let next_step = format!("add one, or set `env.{0}.column`, `env.{0}.file` or `env.{0}.constant`", need.key);
        return Err(table.missing(&format!("{what}`{}`", need.column), &next_step));
    }
    let read = |column| {
        let series = Series::of(sheet, column, source, Some(need.unit))?;
        match series.summary.unit.filter(|unit| unit.quantity() != need.unit.quantity()) {
            Some(unit) => {
                Err(Error::input(format!("`{}` is in {unit}, which is no `{}`", table.names()[column], need.key)).help(
                    format!(
                        "choose another with {}, or mend {}",
                        source.format.key("column"),
                        source.format.key("unit")
                    ),
                ))
            }
            None => Ok(series),
        }
    };
    columns.into_iter().map(read).collect()
}

/// Says which unit was found or assumed, unless nothing hangs on that.
fn unit_note(need: &Need<'_>, source: &Source, series: &Series) -> Option<String> {
    let (summary, key) = (&series.summary, source.format.key("unit"));
    let is_moot = summary.step_seconds == HOUR || need.unit.quantity() != Quantity::Power;
    let mean = summary.sum / summary.rows as f64;
    let looks_dear = need.unit == Unit::PerKwh && mean > 3.0;
    match summary.unit {
        Some(unit) if source.unit.is_none() && unit != need.unit => Some(format!("`{}` is in {unit}", need.key)),
        None if source.file.is_some() || !is_moot || looks_dear => {
            Some(format!("`{}` has no unit, and is read as {}; {key} says otherwise", need.key, need.unit))
        }
        _ => None,
    }
}

/// Times without a zone can be set beside each other, but not beside those with one.
fn check_clocks(found: &[Found], needs: &[Need<'_>]) -> Result<()> {
    let with = |is_zoned| found.iter().find(|it| it.series.is_zoned == is_zoned);
    with(false).zip(with(true)).map_or(Ok(()), |(local, zoned)| {
        let key = format!("env.{}.timezone", needs[local.need].key);
        Err(Error::setting(
            &key,
            format!("is needed to set {} beside {}, whose times have a zone", local.file, zoned.file),
        )
        .help("give it, or `env.format.timezone` for all files, a zone such as Europe/Berlin"))
    })
}

/// The first time, the step and the number of steps that all series cover.
fn grid(found: &[Found], step: Option<u32>) -> Result<(i64, i64, usize)> {
    let lead =
        found.first().ok_or_else(|| Error::input("every series is a constant").help("give one of them a file"))?;
    let own = lead.series.summary.step_seconds;
    let fitting = || [1, 5, 15, 30, 60].into_iter().map(|minutes| minutes * MINUTE).find(|&step| step >= own);
    let step = step.map(i64::from).or((DAY % own == 0).then_some(own)).or_else(fitting).unwrap_or(HOUR);
    let is_dated = found.iter().any(|it| !it.series.is_typical);
    let bounding = || found.iter().filter(|it| !it.series.is_typical).chain((!is_dated).then_some(lead));
    let latest = bounding().max_by_key(|it| it.series.extent().0).unwrap_or(lead);
    let earliest = bounding().min_by_key(|it| it.series.extent().1).unwrap_or(lead);
    let (from, to) = (latest.series.extent().0, earliest.series.extent().1);
    // Steps start where the first series' own do, or else on the hour.
    let origin = if step == own { lead.series.extent().0 } else { 0 };
    let start = from + (origin - from).rem_euclid(step);
    match (to - start) / step {
        count @ 1..=MAX_STEPS => Ok((start, step, count as usize)),
        ..=0 => {
            let [from, to] = [from, to].map(|time| calendar(time).strftime("%F %R"));
            Err(Error::input(format!(
                "no step has all series: {} ends on {to}, and {} starts on {from}",
                earliest.file, latest.file
            ))
            .help("give files of the same dates, or set `typical_year = true` for one that stands for any year"))
        }
        _ => {
            Err(Error::input(format!("the data has too many steps of {}", duration(step))).help("choose a longer step"))
        }
    }
}
