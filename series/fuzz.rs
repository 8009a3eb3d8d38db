//! Any bytes give an error, or a series whose every value is finite. The first byte chooses the settings.

#![no_main]

use rollgrid_series::{Format, OneOrMany, Series, Source};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((flags, file)) = bytes.split_first() else { return };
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
    if let Ok(series) = Series::read(file, &source) {
        let summary = series.summary();
        assert!(summary.sum.is_finite() && summary.first <= summary.last);
        let values = series.resample(summary.first.as_second(), 3600, 100).unwrap_or_default();
        assert!(values.iter().all(|value| value.is_finite()));
    }
});
