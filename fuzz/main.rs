//! A libFuzzer target for each parser that rollgrid has. `scripts/fuzz` builds this, and names one in FUZZ_TARGET.
//!
//! Any bytes must give a value or an error, soon and in bounded memory.

#![no_main]

#[allow(dead_code, reason = "the command line uses the rest")]
#[path = "../src/console.rs"]
mod console;
#[path = "../src/input.rs"]
mod input;
#[allow(dead_code, reason = "the command line uses the rest")]
#[path = "../src/spec_source.rs"]
mod spec_source;

mod runs;
mod series;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> =
    LazyLock::new(|| match std::env::var("FUZZ_TARGET").unwrap_or_default().as_str() {
        "delimited" => series::delimited,
        "nem12" => series::nem12,
        "green-button" => series::green_button,
        "workbook" => series::workbook,
        "household" => runs::household,
        "rows" => runs::rows,
        "spec" => runs::spec,
        "stored" => runs::stored,
        "archive" => runs::archive,
        other => panic!("there is no target {other:?}; scripts/fuzz lists them"),
    });

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
