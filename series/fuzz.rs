//! Any bytes give an error, or a series whose every value is finite. The first byte chooses the settings.

#![no_main]

use rollgrid_series::{Format, Series, Source};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((choice, file)) = bytes.split_first() else { return };
    let chosen = |bit: u8, text: &str| (choice >> bit & 1 == 1).then(|| text.to_owned());
    let format = Format { timezone: chosen(0, "Europe/Lisbon"), register: chosen(1, "off"), ..Format::default() };
    let source = Source {
        column: chosen(2, "3"),
        running_total: chosen(3, "").map(|_| true),
        typical_year: chosen(4, "").map(|_| true),
        format,
        ..Source::default()
    };
    if let Ok(series) = Series::read(file, &source) {
        let summary = series.summary();
        assert!(summary.sum.is_finite() && summary.first <= summary.last);
        let values = series.resample(summary.first.as_second(), 3600, 100).unwrap_or_default();
        assert!(values.iter().all(|value| value.is_finite()));
    }
});
