//! Known series are written in random dialects, and must come back. Damaged files must never panic.

use jiff::Timestamp;
use jiff::tz::TimeZoneDatabase;
use rollgrid_common::{Purpose, Stream};
use rollgrid_series::{Format, Series, Source};

const ZONES: [&str; 5] = ["UTC", "Europe/Berlin", "Europe/Lisbon", "America/Denver", "Australia/Sydney"];
/// Each is some days before a clock change, a leap day or a new year, and has a day past the twelfth.
const STARTS: [&str; 6] = ["2024-03-08", "2024-03-27", "2023-10-26", "2023-10-31", "2024-02-26", "2021-12-29"];
/// `|` stands for the separator.
const SPELLINGS: [&str; 10] = [
    "%Y-%m-%dT%H:%M:%S%:z",
    "%Y-%m-%d %H:%M",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y|%H:%M:%S",
    "%-m/%-d/%Y %-I:%M %p",
    "%d-%b-%Y %H:%M",
    "%Y/%m/%d|%H:%M",
    "%Y%m%d:%H%M",
    "%a %d %B %Y %H:%M",
    "%s",
];
const TITLES: [&str; 3] = ["", "Meter export\n\n", "From|2020-01-01\nTo|2025-01-01\n"];

fn pick<T: Copy>(random: &mut Stream, choices: &[T]) -> T {
    choices[random.index(choices.len())]
}

struct Case {
    start: i64,
    step: i64,
    values: Vec<f64>,
    bytes: Vec<u8>,
    source: Source,
    /// The value that is left out, which is the mean of its neighbours.
    gap: Option<usize>,
}

fn case(seed: u64) -> Case {
    let random = &mut Stream::new(seed, Purpose::Calibration, 0, 0);
    let (name, spelling) = (pick(random, &ZONES), pick(random, &SPELLINGS));
    let zone = TimeZoneDatabase::bundled().get(name).unwrap();
    let day: jiff::civil::Date = pick(random, &STARTS).parse().unwrap();
    let (start, step) =
        (day.to_zoned_datetime(zone.clone()).unwrap().timestamp().as_second(), pick(random, &[900, 1800, 3600]));
    let mut values: Vec<f64> = (0..7 * 86_400 / step).map(|_| random.index(40_000) as f64 / 100.0).collect();
    let (is_total, is_end) = (random.index(5) == 0, random.index(3) == 0);
    let gap = (!is_total && random.index(2) == 0).then(|| 5 + random.index(9));
    if let Some(gap) = gap {
        values[gap] = (values[gap - 1] + values[gap + 1]) / 2.0;
    }

    let (separator, decimal) = pick(random, &[(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")]);
    let (mark, mut rows, mut total) = (pick(random, &["", "-", "NA", "#N/A", "-9999"]), Vec::new(), 5000.0);
    for row in 0..values.len() + usize::from(is_total) {
        let time = Timestamp::from_second(start + step * (row as i64 + i64::from(is_end && !is_total))).unwrap();
        let time = time.to_zoned_datetime(zone.clone()).strftime(spelling).to_string().replace('|', separator);
        let value = format!("{:.2}", if is_total { total } else { values[row] }).replace('.', decimal);
        rows.push(format!("{time}{separator}{}", if gap == Some(row) { mark } else { &value }));
        total += values.get(row).unwrap_or(&0.0);
    }
    if random.index(3) == 0 {
        rows.reverse();
    }
    let header = if spelling.contains('|') { "Date|Time|Zähler [kWh]" } else { "Timestamp|Zähler [kWh]" };
    if random.index(4) == 0 {
        rows.insert(0, ["", "-"].join(separator));
    }
    rows.insert(0, pick(random, &TITLES).replace('|', separator) + &header.replace('|', separator));
    rows.push(pick(random, &["", "Total|1234", "Made by the grid's operator"]).replace('|', separator));
    let text = rows.join("\n").replace('\n', pick(random, &["\n", "\r\n"]));
    let bytes = match random.index(4) {
        0 => format!("\u{feff}{text}").into_bytes(),
        1 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        2 => text.chars().map(|latin| latin as u8).collect(),
        _ => text.into_bytes(),
    };
    let stamps = serde_json::from_value(if is_end { "end" } else { "start" }.into()).unwrap();
    let format = Format { timezone: Some(name.to_owned()), stamps, ..Format::default() };
    Case { start, step, values, bytes, source: Source { format, ..Source::default() }, gap }
}

#[test]
fn a_series_comes_back_from_any_dialect() {
    for seed in 0..600 {
        let Case { start, step, values, bytes, source, gap } = case(seed);
        let shown = format!("seed {seed}: {}", String::from_utf8_lossy(&bytes[..150]));
        let series = Series::read(&bytes, &source).unwrap_or_else(|error| panic!("{error}\n{shown}"));
        let summary = series.summary();
        let found = (summary.first.as_second(), summary.step_seconds, summary.missing);
        assert_eq!(found, (start, step, gap.is_some().into()), "{shown}");
        let read = series.resample(start, step, values.len()).unwrap();
        assert!(read.iter().zip(&values).all(|(read, value)| (read - value).abs() < 1e-6), "{shown}");
    }
}

#[test]
fn resampling_keeps_the_energy() {
    for seed in 0..40 {
        let Case { start, values, bytes, source, .. } = case(seed);
        let series = Series::read(&bytes, &source).unwrap();
        for step in [420, 600, 5400, 86_400] {
            let sum: f64 = series.resample(start, step, (7 * 86_400 / step) as usize).unwrap().iter().sum();
            assert!((sum / values.iter().sum::<f64>() - 1.0).abs() < 1e-9, "seed {seed}, step {step}");
        }
    }
}

#[test]
fn a_damaged_file_gives_finite_values_or_a_next_step() {
    for seed in 0..1500 {
        let (Case { mut bytes, source, .. }, random) =
            (case(seed % 50), &mut Stream::new(seed, Purpose::Weights, 0, 0));
        bytes.truncate(1 + random.index(3000));
        for _ in 0..random.index(6) {
            let place = random.index(bytes.len());
            bytes[place] = pick(random, b"0123456789,;.:-+eT\"\n\t \0\xff");
        }
        match Series::read(&bytes, &source) {
            Ok(series) => assert!(series.summary().sum.is_finite(), "seed {seed}"),
            Err(error) => assert!(error.to_string().contains("help: "), "seed {seed}: {error}"),
        }
    }
}
