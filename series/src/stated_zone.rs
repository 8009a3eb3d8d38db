//! Finds the time zone that a file states in its header, its titles or a column of its own.

use jiff::tz::TimeZone;
use rollgrid_common::Result;

use crate::clock::{find_zone, standard_offset};
use crate::keywords::{TIME_WORDS, mentions};
use crate::table::Table;
use crate::time_axis::TimeAxis;
use crate::timestamp::{self, parse_utc_offset, parse_zone};

/// These words say that a column or a title is about the zone.
const ZONE_WORDS: &str = "timezone zone tz zeitzone tijdzone fuseau times offset";

/// The names that a region has for its time.
struct Region {
    zone: &'static str,
    /// These are in capitals, and stand for the region's clock whatever the season.
    abbreviations: &'static str,
    /// This is in lower case.
    full_name: &'static str,
}

/// Abbreviations that several countries use for different offsets are left out.
const REGIONS: [Region; 10] = [
    Region { zone: "Europe/Berlin", abbreviations: "CET CEST MEZ MESZ", full_name: "central european" },
    Region { zone: "Europe/Helsinki", abbreviations: "EET EEST", full_name: "eastern european" },
    Region { zone: "Europe/Lisbon", abbreviations: "WET WEST", full_name: "western european" },
    Region { zone: "Europe/London", abbreviations: "BST", full_name: "uk time" },
    Region { zone: "Australia/Sydney", abbreviations: "AEDT", full_name: "sydney time" },
    Region { zone: "Australia/Brisbane", abbreviations: "AEST", full_name: "nem time" },
    Region { zone: "America/New_York", abbreviations: "EST EDT EPT", full_name: "eastern time" },
    Region { zone: "America/Chicago", abbreviations: "CDT CPT", full_name: "central time" },
    Region { zone: "America/Denver", abbreviations: "MST MDT", full_name: "mountain time" },
    Region { zone: "America/Los_Angeles", abbreviations: "PST PDT", full_name: "pacific time" },
];

/// A zone that a file states.
pub(crate) struct StatedZone {
    /// The setting `timezone` takes this name.
    pub name: String,
    pub zone: TimeZone,
}

/// Finds the zone that the file states, unless the user's takes its place. A zone that was given for all files at once
/// does so only if it has the same standard time.
pub(crate) fn find(table: &Table) -> Result<Option<StatedZone>> {
    let Some(name) = stated_name(table) else { return Ok(None) };
    let Some(zone) = find_zone(&name) else { return Ok(None) };
    let gives_way = |given: &TimeZone| table.format.is_zone_shared && standard_offset(given) != standard_offset(&zone);
    Ok(table.format.zone()?.is_none_or(|given| gives_way(&given)).then_some(StatedZone { name, zone }))
}

fn stated_name(table: &Table) -> Option<String> {
    for (column, name) in table.names().iter().enumerate() {
        let cell = table.typical_row().text(column);
        let has_times = timestamp::parse(cell).is_some() || mentions(name, TIME_WORDS) || mentions(name, "hour hours");
        if let Some(zone) = zone_in(name, 0).filter(|_| has_times) {
            return Some(zone);
        }
        if mentions(name, ZONE_WORDS) && cell.contains('/') && find_zone(cell).is_some() {
            return Some(cell.to_owned());
        }
    }
    let mut remarks = table.titles_and_footers().into_iter().map(|cells| cells.join(" "));
    remarks.find_map(|remark| {
        let utc = || mentions(&remark, "utc gmt").then(|| "UTC".to_owned());
        // Outside brackets, `west` or `est` in small letters is more likely a plain word.
        let bracket = remark.find(['(', '[']).unwrap_or(remark.len());
        mentions(&remark, ZONE_WORDS).then(|| zone_in(&remark, bracket).or_else(utc))?
    })
}

/// Finds a zone's name, a region's time, or an offset like `UTC+1`. From the byte `any_case_from` on, an abbreviation
/// need not be in capitals.
fn zone_in(text: &str, any_case_from: usize) -> Option<String> {
    let without_spaces = text.replace(" +", "+").replace(" -", "-");
    let tokens = || without_spaces.split(|c: char| c.is_whitespace() || "()[],;".contains(c));
    let named = tokens().find(|token| token.contains('/') && find_zone(token).is_some());
    let spelled = text[..any_case_from].to_owned() + &text[any_case_from..].to_uppercase();
    let seasons = [" standard", " daylight", " prevailing"];
    let without_season = seasons.iter().fold(text.to_lowercase(), |text, season| text.replace(season, ""));
    let is_mentioned = |region: &&Region| {
        let is_abbreviation = |word: &str| region.abbreviations.split(' ').any(|known| known == word);
        spelled.split(|c: char| !c.is_alphabetic()).any(is_abbreviation) || without_season.contains(region.full_name)
    };
    let region = || REGIONS.iter().find(is_mentioned).map(|region| region.zone);
    let offset = || tokens().find(|token| token.starts_with(['U', 'u', 'G', 'g']) && parse_utc_offset(token).is_some());
    named.or_else(region).or_else(offset).map(str::to_owned)
}

/// Gives each entry the offset that a column of zones has beside it, such as `CEST` or `+02:00`.
pub(crate) fn read_offset_column(axis: &mut TimeAxis, table: &Table) -> Result<()> {
    let has_offsets = |&column: &usize| {
        let cell = table.typical_row().text(column);
        // A plain number might count hours or minutes, east or west.
        mentions(&table.names()[column], ZONE_WORDS) && cell.parse::<f64>().is_err() && parse_zone(cell).is_some()
    };
    let Some(column) = table.columns().find(has_offsets) else { return Ok(()) };
    axis.time_columns.push(column);
    for entry in axis.entries.iter_mut().filter(|entry| entry.utc_offset.is_none()) {
        let row = table.row(entry.row);
        let unknown = || row.error(column, "is not a zone like the others").help("write it like +01:00");
        entry.utc_offset = Some(parse_zone(row.text(column)).ok_or_else(unknown)?);
    }
    Ok(())
}
