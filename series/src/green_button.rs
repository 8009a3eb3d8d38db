//! Reads Green Button XML (NAESB's ESPI), which North American utilities give to their customers.
//!
//! The file is an Atom feed. An entry with a `ReadingType` says what is measured, and one with an `IntervalBlock` has
//! readings. An entry with a `MeterReading` links to both.

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};
use rollgrid_common::{Error, Result};

use crate::cells::Cells;
use crate::channels::Channels;

/// These are ESPI's codes for units, and for directions of flow.
const WATT_HOURS: i64 = 72;
const WATTS: i64 = 38;
const FORWARD: i64 = 1;
const NET: i64 = 4;
const REVERSE: i64 = 19;

/// One entry of the feed.
#[derive(Default)]
struct FeedEntry {
    own_link: String,
    parent_link: String,
    related_links: Vec<String>,
    reading_type: Option<ReadingType>,
    readings: Vec<IntervalReading>,
}

#[derive(Clone, Copy, Default)]
struct ReadingType {
    unit: Option<i64>,
    direction: Option<i64>,
    power_of_ten: i64,
}

#[derive(Default)]
struct IntervalReading {
    line: usize,
    /// This is in seconds from 1970, in UTC.
    start: Option<i64>,
    value: Option<f64>,
}

pub(crate) fn is_xml(text: &str) -> bool {
    let start = text.trim_start();
    start.starts_with("<?xml") || (start.starts_with('<') && text.contains("IntervalReading>"))
}

/// Turns the feed into a table with a column for each kind of reading.
pub(crate) fn read(text: &str) -> Result<Cells> {
    let entries = read_entries(text)?;
    if entries.iter().all(|entry| entry.readings.is_empty()) {
        return Err(
            Error::input("this is XML, but has no Green Button readings").help("download the data as CSV or xlsx")
        );
    }
    let mut channels = Channels::default();
    for (index, entry) in entries.iter().enumerate().filter(|(_, entry)| !entry.readings.is_empty()) {
        let meter_reading = entries.iter().position(|other| other.links_to_block(entry));
        let reading_type = find_reading_type(&entries, index, meter_reading)?;
        let Some(name) = reading_type.channel_name(meter_number(&entries, meter_reading, reading_type)) else {
            continue;
        };
        let channel = channels.channel(name);
        for &IntervalReading { line, start, value } in &entry.readings {
            let start = start.filter(|start| (0..7_000_000_000).contains(start)).ok_or_else(|| {
                Error::input(format!("line {line} has a reading without a start")).help("download the file again")
            })?;
            if let Some(value) = value {
                channels.add(channel, start, reading_type.scale(value), line)?;
            }
        }
    }
    channels.into_cells("Z")
}

impl FeedEntry {
    /// Tells whether this is the `MeterReading` that the readings in `block` belong to.
    fn links_to_block(&self, block: &Self) -> bool {
        let is_parent = |link: &String| *link == block.parent_link || block.own_link.starts_with(&format!("{link}/"));
        self.related_links.iter().any(|link| link.contains("IntervalBlock") && is_parent(link))
    }

    /// Finds the `ReadingType` that this `MeterReading` links to.
    fn linked_type(&self, entries: &[Self]) -> Option<ReadingType> {
        entries.iter().filter(|other| self.related_links.contains(&other.own_link)).find_map(|other| other.reading_type)
    }
}

/// Follows the links of the block at `index`. Without links, the last type before it counts, or else the only one.
fn find_reading_type(entries: &[FeedEntry], index: usize, meter_reading: Option<usize>) -> Result<ReadingType> {
    let linked = meter_reading.and_then(|meter_reading| entries[meter_reading].linked_type(entries));
    let earlier = || entries[..=index].iter().rev().find_map(|entry| entry.reading_type);
    let only = || {
        let mut types = entries.iter().filter_map(|entry| entry.reading_type);
        types.next().filter(|_| types.next().is_none())
    };
    linked.or_else(earlier).or_else(only).ok_or_else(|| {
        Error::input("no `ReadingType` says what the readings measure").help("download the whole file, or one in CSV")
    })
}

/// Numbers the `MeterReading`s that measure the same thing from 1, so that two meters do not share a channel.
fn meter_number(entries: &[FeedEntry], meter_reading: Option<usize>, reading_type: ReadingType) -> usize {
    let measures_the_same = |entry: &&FeedEntry| {
        let other = entry.linked_type(entries);
        other.is_some_and(|other| other.unit == reading_type.unit && other.direction == reading_type.direction)
    };
    1 + entries[..meter_reading.unwrap_or(0)].iter().filter(measures_the_same).count()
}

impl ReadingType {
    /// Names its channel, unless it measures something else than electricity, such as gas.
    fn channel_name(self, meter_number: usize) -> Option<String> {
        let unit = match self.unit {
            Some(WATT_HOURS) => "Wh",
            Some(WATTS) => "W",
            _ => return None,
        };
        let direction = match self.direction {
            None | Some(0 | FORWARD) => "import",
            Some(REVERSE) => "export",
            Some(NET) => "net",
            Some(_) => "other",
        };
        Some(if meter_number == 1 {
            format!("{direction} ({unit})")
        } else {
            format!("{direction} {meter_number} ({unit})")
        })
    }

    fn scale(self, value: f64) -> f64 {
        let factor = 10u64.pow(self.power_of_ten.unsigned_abs().min(18) as u32) as f64;
        if self.power_of_ten < 0 { value / factor } else { value * factor }
    }
}

/// Parses the feed. Whatever stands outside any entry counts as one more.
fn read_entries(text: &str) -> Result<Vec<FeedEntry>> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let mut entries = Vec::new();
    let mut entry = FeedEntry::default();
    let mut open_elements = Vec::<String>::new();
    let mut line = 1;
    loop {
        let from = reader.buffer_position() as usize;
        let damaged = |fault: &dyn std::fmt::Display| {
            Error::input(format!("line {line} is damaged XML ({fault})")).help("download the file again")
        };
        match reader.read_event().map_err(|error| damaged(&error))? {
            Event::Start(element) => {
                open_elements.push(element.local_name().as_ref().to_owned());
                entry.open(&element, line);
            }
            Event::Text(content) if !content.trim().is_empty() => {
                entry.set(&open_elements, content.trim()).ok_or_else(|| damaged(&"a number was expected"))?
            }
            Event::End(_) => {
                let closed = open_elements.pop();
                if closed.as_deref() == Some("entry") {
                    entries.push(std::mem::take(&mut entry));
                }
            }
            Event::Eof if open_elements.is_empty() => break,
            Event::Eof => return Err(damaged(&"the file is cut short")),
            _ => {}
        }
        let consumed = text.as_bytes().get(from..reader.buffer_position() as usize).unwrap_or_default();
        line += consumed.iter().filter(|&&byte| byte == b'\n').count();
    }
    entries.push(entry);
    Ok(entries)
}

impl FeedEntry {
    /// Takes the start of an element.
    fn open(&mut self, element: &BytesStart<'_>, line: usize) {
        let attribute = |name| element.try_get_attribute(name).ok().flatten().map(|found| found.value.into_owned());
        match element.local_name().as_ref() {
            "ReadingType" => self.reading_type = Some(ReadingType::default()),
            "IntervalReading" => self.readings.push(IntervalReading { line, ..IntervalReading::default() }),
            "link" => match (attribute("rel").as_deref(), attribute("href")) {
                (Some("self"), Some(link)) => self.own_link = link,
                (Some("up"), Some(link)) => self.parent_link = link,
                (Some("related"), Some(link)) => self.related_links.push(link),
                _ => {}
            },
            _ => {}
        }
    }

    /// Takes the text of the innermost of `open_elements`. It gives nothing if that should be a number and is not.
    fn set(&mut self, open_elements: &[String], text: &str) -> Option<()> {
        let [.., parent, name] = open_elements else { return Some(()) };
        match (parent.as_str(), name.as_str(), &mut self.reading_type, self.readings.last_mut()) {
            ("ReadingType", "uom", Some(kind), _) => kind.unit = Some(text.parse().ok()?),
            ("ReadingType", "flowDirection", Some(kind), _) => kind.direction = Some(text.parse().ok()?),
            ("ReadingType", "powerOfTenMultiplier", Some(kind), _) => kind.power_of_ten = text.parse().ok()?,
            ("timePeriod", "start", _, Some(reading)) => reading.start = Some(text.parse().ok()?),
            ("IntervalReading", "value", _, Some(reading)) => reading.value = Some(text.parse().ok()?),
            _ => {}
        }
        Some(())
    }
}
