//! Tells the kinds of file apart by their contents, and has each split into cells.

use rollgrid_common::{Error, Result, text};

use crate::cells::Cells;
use crate::settings::Format;
use crate::{day_sheet, delimited, green_button, nem12, workbook};

/// An xlsx file is a zip archive, which starts with these bytes.
const ZIP_SIGNATURE: &[u8] = b"PK\x03\x04";
/// An xls file starts with these bytes, and so does an encrypted xlsx file.
const OLD_EXCEL_SIGNATURE: &[u8] = b"\xD0\xCF\x11\xE0";

/// Gives the cells of a table, with perhaps titles and footers, whatever kind of file holds it.
pub(crate) fn read_cells(bytes: &[u8], format: &Format) -> Result<Cells> {
    if bytes.starts_with(OLD_EXCEL_SIGNATURE) {
        return Err(Error::input("this is an old or encrypted Excel file").help("save it as xlsx or CSV"));
    }
    let cells =
        if bytes.starts_with(ZIP_SIGNATURE) { workbook::read(bytes, format)? } else { read_text(bytes, format)? };
    let rearranged = match nem12::read(&cells)? {
        None => day_sheet::read(&cells, format)?,
        table => table,
    };
    let Some(mut table) = rearranged else { return Ok(cells) };
    table.notes.extend(cells.notes);
    Ok(table)
}

fn read_text(bytes: &[u8], format: &Format) -> Result<Cells> {
    let (text, encoding_note) = text::decode(bytes, format.encoding.as_deref())?;
    let mut cells = if green_button::is_xml(&text) { green_button::read(&text)? } else { delimited::read(&text)? };
    cells.notes.extend(encoding_note);
    Ok(cells)
}
