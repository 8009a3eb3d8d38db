//! `rollgrid data`. Its flags are the settings of a series in a spec.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, ArgMatches, Command};
use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::MAX_INPUT_BYTES;
use rollgrid_common::{Result, text};
use rollgrid_series::{Series, Source};
use serde_json::{Value, json};

use super::Context;
use crate::{console, spec_file};

/// These act only when a series is set beside others.
const NOT_FLAGS: [&str; 5] = ["file", "constant", "typical_year", "scale", "offset"];

#[derive(clap::Args)]
pub struct Arguments {
    /// A CSV or xlsx file.
    path: PathBuf,
    #[command(flatten)]
    source: Flags,
}

struct Flags(Table);

fn flags() -> Vec<(String, Value)> {
    let schema = settings::schema::<Source>();
    let fields = settings::fields(&schema).filter(|(name, _)| !NOT_FLAGS.contains(&name.as_str()));
    fields.map(|(name, field)| (name.clone(), field.clone())).collect()
}

impl clap::Args for Flags {
    fn augment_args(command: Command) -> Command {
        command.args(flags().into_iter().map(|(name, field)| {
            let (flag, help) = (name.replace('_', "-"), super::schema::explain(&field).replace(" in quotes", ""));
            Arg::new(name).long(flag).value_name("VALUE").allow_hyphen_values(true).help(help)
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let read = |(name, field): (String, Value)| {
            let given = matches.get_one::<String>(&name)?;
            let value = serde_json::from_str(given).ok().filter(|_| field["type"][0] != "string");
            Some((name, value.unwrap_or_else(|| given.as_str().into())))
        };
        Ok(Self(flags().into_iter().filter_map(read).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| self.0.extend(flags.0))
    }
}

pub fn data(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let (source, path) = (settings::parse::<Source>("", &arguments.source.0)?, &arguments.path);
    let series = Series::read(&spec_file::read(path, MAX_INPUT_BYTES)?, &source)
        .map_err(|error| error.context(path.display()))?;
    let summary = series.summary();
    console::notes(summary.notes.clone());
    // Sums of decimals gather dust in their last digits.
    let [sum, written_sum] = [summary.sum, summary.written_sum].map(|sum| format!("{sum:.11e}").parse().unwrap_or(sum));
    let json = json!({
        "rows": summary.rows, "missing": summary.missing, "step_seconds": summary.step_seconds,
        "first": summary.first.to_string(), "last": summary.last.to_string(), "sum": sum, "written_sum": written_sum,
        "column": summary.column, "unit": summary.unit, "notes": summary.notes,
    });
    let rows = [
        ("column", summary.column.clone().unwrap_or("one for each time of day".to_owned())),
        ("unit", summary.unit.map_or("not stated".to_owned(), |unit| unit.to_string())),
        ("rows", text::grouped(summary.rows as u64)),
        ("missing", text::grouped(summary.missing as u64)),
        ("step", format!("{} s", summary.step_seconds)),
        ("first", summary.first.to_string()),
        ("last", summary.last.to_string()),
        ("sum", sum.to_string()),
    ];
    context.finish(json, console::table(&rows.map(|(name, value)| vec![name.to_owned(), value]), 2))
}
