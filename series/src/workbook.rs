//! One sheet of an xlsx file, as the cells of the CSV file that says the same.

use std::io::Cursor;

use calamine::{DataRef, ExcelDateTime, Reader, Xlsx};
use rollgrid_common::spec::MAX_INPUT_BYTES;
use rollgrid_common::{Error, Result, text};

use crate::cells::Cells;
use crate::{DAY, Format, HOUR, MINUTE, calendar, midnight};

pub(crate) fn read(bytes: &[u8], format: &Format) -> Result<Cells> {
    let size = zip::ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?.decompressed_size();
    if size.is_some_and(|size| size > MAX_INPUT_BYTES as u128) {
        return Err(Error::input(format!("it unpacks to more than {} bytes", text::grouped(MAX_INPUT_BYTES as u64)))
            .help("save the sheet that you need as CSV"));
    }
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let names = book.sheet_names();
    if let Some(wanted) = &format.sheet {
        let name = names.iter().find(|name| name.to_lowercase() == wanted.to_lowercase()).ok_or_else(|| {
            Error::input(format!("there is no sheet {wanted:?}"))
                .help(text::suggest(wanted, names.iter().map(String::as_str)))
        })?;
        return sheet(&mut book, name);
    }
    let mut longest = Cells::default();
    for name in &names {
        let mut cells = sheet(&mut book, name)?;
        if cells.len() > longest.len() {
            let note = format!("the longest sheet, `{name}`, is read; {} chooses another", format.key("sheet"));
            cells.notes.extend((names.len() > 1).then_some(note));
            longest = cells;
        }
    }
    Ok(longest)
}

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::input(format!("this is not a whole xlsx file ({error})"))
        .help("if it is an archive, unpack it; otherwise save it again as xlsx or CSV")
}

fn sheet(book: &mut Xlsx<Cursor<&[u8]>>, name: &str) -> Result<Cells> {
    let mut cells = Cells::default();
    let mut reader = match book.worksheet_cells_reader(name) {
        Err(calamine::XlsxError::NotAWorksheet(_)) => return Ok(cells),
        reader => reader.map_err(unreadable)?,
    };
    let (mut row, mut column) = (0, 0);
    while let Some(cell) = reader.next_cell().map_err(unreadable)? {
        let place = cell.get_position();
        if place < (row, column) || place.1 > u16::MAX.into() {
            return Err(unreadable("its cells are out of order"));
        }
        if place.0 > row {
            cells.end_row(row as usize + 1)?;
            (row, column) = (place.0, 0);
        }
        (column..place.1).for_each(|_| cells.push(""));
        cells.push(&spell(cell.get_value()));
        column = place.1 + 1;
    }
    cells.end_row(row as usize + 1)?;
    Ok(cells)
}

fn spell(value: &DataRef<'_>) -> String {
    match value {
        DataRef::Int(number) => number.to_string(),
        // A point before three digits could be taken to group thousands.
        DataRef::Float(number) => match number.to_string() {
            text if text.split_once('.').is_some_and(|(_, digits)| digits.len() == 3) => text + "0",
            text => text,
        },
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.clone(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::Bool(truth) => truth.to_string(),
        DataRef::DateTime(time) => spell_time(time).unwrap_or_else(|| time.as_f64().to_string()),
        DataRef::Error(error) => error.to_string(),
        DataRef::Empty => String::new(),
    }
}

/// A sheet holds a time as a count of days, which is rounded to the second here.
fn spell_time(time: &ExcelDateTime) -> Option<String> {
    if (0.0..=1.0).contains(&time.as_f64()) {
        let seconds = (time.as_f64() * DAY as f64).round() as i64;
        return Some(format!("{:02}:{:02}:{:02}", seconds / HOUR, seconds / MINUTE % 60, seconds % 60));
    }
    let (year, month, day, hour, minute, second, milli) =
        (1.0..1e6).contains(&time.as_f64()).then(|| time.to_ymd_hms_milli())?;
    let seconds = i64::from(hour) * HOUR + i64::from(minute) * MINUTE + i64::from(second) + i64::from(milli >= 500);
    Some(calendar(midnight(year.into(), month.into(), day.into())? + seconds).to_string())
}
