//! Reads NEM12, the format of Australia's interval meters.
//!
//! A line's first cell says what it is. A `200` line names a channel, each `300` line after it has one day of that
//! channel's values, and `400` lines may give the quality of parts of that day.

use rollgrid_common::{Error, Result};

use crate::cells::Cells;
use crate::channels::Channels;
use crate::time::{DAY, MINUTE};
use crate::timestamp::{self, DateOrder};
use crate::unit::Unit;

/// The market keeps this time all year, in every state.
const MARKET_TIME: &str = "+10:00";
const MAX_TITLE_ROWS: usize = 5;
/// These are the places of cells in a `200` line.
const METER_CELL: usize = 1;
const SUFFIX_CELL: usize = 4;
const UNIT_CELL: usize = 7;
const MINUTES_CELL: usize = 8;
/// A `300` line has its values from this cell on.
const FIRST_VALUE_CELL: usize = 2;

/// The channel that the last `200` line named.
#[derive(Clone, Copy)]
struct Channel {
    /// A channel of anything but energy or power is left out, and has no index.
    index: Option<usize>,
    step: i64,
}

/// Finds the first record, which a spreadsheet may have put a few lines before. Some files lack their `100` line.
fn first_record(cells: &Cells) -> Option<usize> {
    (0..cells.row_count().saturating_sub(1).min(MAX_TITLE_ROWS)).find(|&row| match cells.get(row, 0) {
        "100" => cells.get(row, 1).eq_ignore_ascii_case("NEM12"),
        "200" => cells.get(row + 1, 0) == "300" && cells.width(row + 1) > 24 && cells.width(row) < 12,
        _ => false,
    })
}

/// Turns a NEM12 file's cells into a table with a column for each channel. Any other file gives nothing.
pub(crate) fn read(cells: &Cells) -> Result<Option<Cells>> {
    let Some(first_row) = first_record(cells) else { return Ok(None) };
    let mut meters =
        (0..cells.row_count()).filter(|&row| cells.get(row, 0) == "200").map(|row| cells.get(row, METER_CELL));
    let first_meter = meters.next();
    let has_several_meters = meters.any(|meter| Some(meter) != first_meter);
    let mut channels = Channels::default();
    let mut channel = None;
    let mut day = None;
    for row in first_row..cells.row_count() {
        match (cells.get(row, 0), channel, day) {
            ("200", ..) => {
                channel = Some(read_channel(cells, row, has_several_meters, &mut channels)?);
                day = None;
            }
            ("300", Some(channel), _) => day = Some(read_day(cells, row, channel, &mut channels)?),
            ("400", Some(channel), Some(day)) => remove_nulls(cells, row, channel, day, &mut channels)?,
            ("100" | "500" | "900", ..) => {}
            _ => return Err(damaged(cells, row, "is not a NEM12 record, or is out of place")),
        }
    }
    channels.into_cells(MARKET_TIME).map(Some)
}

fn damaged(cells: &Cells, row: usize, fault: &str) -> Error {
    Error::input(format!("line {} {fault}", cells.line(row))).help("mend that line, or download the file again")
}

fn read_channel(cells: &Cells, row: usize, names_meter: bool, channels: &mut Channels) -> Result<Channel> {
    let minutes =
        cells.get(row, MINUTES_CELL).parse::<i64>().ok().filter(|&minutes| minutes > 0 && 1440 % minutes == 0);
    let step = MINUTE * minutes.ok_or_else(|| damaged(cells, row, "has no length of an interval"))?;
    let suffix = cells.get(row, SUFFIX_CELL);
    let unit = cells.get(row, UNIT_CELL);
    let direction = match suffix.chars().next() {
        Some('E') => "import, ",
        Some('B') => "export, ",
        _ => "",
    };
    let meter = if names_meter { cells.get(row, METER_CELL) } else { "" };
    let name = format!("{meter} {suffix} ({direction}{unit})");
    Ok(Channel { index: Unit::is_only_unit(unit).then(|| channels.channel(name)), step })
}

/// Adds the values of a `300` line, and returns the start of its day.
fn read_day(cells: &Cells, row: usize, channel: Channel, channels: &mut Channels) -> Result<i64> {
    let date = timestamp::parse(cells.get(row, 1)).and_then(|parsed| parsed.date?.midnight(DateOrder::Ymd));
    let day = date.ok_or_else(|| damaged(cells, row, "has no date"))?;
    let count = (DAY / channel.step) as usize;
    let values: Vec<f64> = cells.row(row).skip(FIRST_VALUE_CELL).map_while(|cell| cell.parse().ok()).collect();
    let is_null = cells.get(row, FIRST_VALUE_CELL + count).starts_with('N');
    if values.len() != count && !is_null {
        return Err(damaged(cells, row, &format!("has {} values, where a day has {count}", values.len())));
    }
    if let Some(index) = channel.index.filter(|_| !is_null) {
        for (interval, value) in (0..).zip(values) {
            channels.add(index, day + interval * channel.step, value, cells.line(row) as usize)?;
        }
    }
    Ok(day)
}

/// A `400` line of the quality `N` says that some intervals, which are numbered from 1, have only placeholders.
fn remove_nulls(cells: &Cells, row: usize, channel: Channel, day: i64, channels: &mut Channels) -> Result<()> {
    let Some(index) = channel.index.filter(|_| cells.get(row, 3).starts_with('N')) else { return Ok(()) };
    let number = |cell| cells.get(row, cell).parse::<u16>().map_err(|_| damaged(cells, row, "names no intervals"));
    for interval in number(1)?..=number(2)? {
        channels.remove(index, day + (i64::from(interval) - 1) * channel.step);
    }
    Ok(())
}
