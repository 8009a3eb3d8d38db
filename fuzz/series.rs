//! The readers of time series. An input's first byte chooses the settings, and the rest is the file.

use std::io::{Cursor, Write};

use rollgrid_series::{Format, OneOrMany, Series, Source};
use zip::write::SimpleFileOptions;

const WORKBOOK_PARTS: [(&str, &str); 4] = [
    (
        "_rels/.rels",
        r#"<Relationships><Relationship Id="w" Target="xl/workbook.xml"
        Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument"/></Relationships>"#,
    ),
    (
        "xl/workbook.xml",
        r#"<workbook xmlns:r="http://schemas.openxmlformats.org/officeDocument/2006/relationships">
        <sheets><sheet name="a" sheetId="1" r:id="s"/></sheets></workbook>"#,
    ),
    (
        "xl/_rels/workbook.xml.rels",
        r#"<Relationships><Relationship Id="s" Target="worksheets/sheet1.xml"
        Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/worksheet"/></Relationships>"#,
    ),
    (
        "xl/styles.xml",
        r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/><xf numFmtId="20"/></cellXfs></styleSheet>"#,
    ),
];

pub fn delimited(bytes: &[u8]) {
    read(bytes, <[u8]>::to_vec);
}

/// The header is fixed, so that no input leaves the format.
pub fn nem12(bytes: &[u8]) {
    read(bytes, |rest| [b"100,NEM12,202401010000,A,B\n", rest].concat());
}

pub fn green_button(bytes: &[u8]) {
    read(bytes, |entries| {
        [br#"<?xml version="1.0"?><feed xmlns="http://www.w3.org/2005/Atom">"#, entries, b"</feed>"].concat()
    });
}

/// The input is the rows of a sheet, since a zip file's checksums would stop nearly any change to the file itself.
pub fn workbook(bytes: &[u8]) {
    read(bytes, |rows| {
        let sheet = [b"<worksheet><sheetData>", rows, b"</sheetData></worksheet>"].concat();
        let parts = WORKBOOK_PARTS.iter().map(|&(name, text)| (name, text.as_bytes()));
        let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
        for (name, contents) in parts.chain([("xl/worksheets/sheet1.xml", &sheet[..])]) {
            writer
                .start_file(name, SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored))
                .unwrap();
            writer.write_all(contents).unwrap();
        }
        writer.finish().unwrap().into_inner()
    });
}

/// A series that is read must have only finite values.
fn read(bytes: &[u8], make_file: impl Fn(&[u8]) -> Vec<u8>) {
    let Some((flags, rest)) = bytes.split_first() else { return };
    let is_set = |bit: u8| flags >> bit & 1 == 1;
    let format = Format {
        timezone: is_set(0).then(|| "Europe/Lisbon".to_owned()),
        register: is_set(1).then(|| "off".to_owned()),
        ..Format::default()
    };
    let source = Source {
        column: is_set(2).then(|| OneOrMany::One("3".to_owned())),
        running_total: is_set(3).then_some(true),
        typical_year: is_set(4).then_some(true),
        format,
        ..Source::default()
    };
    if let Ok(series) = Series::read(&make_file(rest), &source) {
        let summary = series.summary();
        assert!(summary.sum.is_finite() && summary.first <= summary.last);
        let values = series.resample(summary.first.as_second(), 3600, 100).unwrap_or_default();
        assert!(values.iter().all(|value| value.is_finite()));
    }
}
