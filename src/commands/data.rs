//! `rollgrid data`: shows how a time series is read. Its flags are the settings of a series in a spec.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, ArgAction, ArgMatches, Command};
use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::MAX_INPUT_BYTES;
use rollgrid_common::{Result, text};
use rollgrid_series::{Findings, Role, Series, Source};
use serde_json::{Value, json};

use super::context::Context;
use crate::input_files::expand_wildcards;
use crate::{console, input};

/// These settings get no flag, since they act only when a series is aligned with others.
const NOT_FLAGS: [&str; 6] = ["file", "constant", "typical_year", "scale", "offset", "periods"];

#[derive(clap::Args)]
pub struct Arguments {
    /// A CSV, xlsx, Green Button or NEM12 file, or several that make one series.
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// What the series should be plausible as [default: guessed from its column].
    #[arg(long, value_parser = ["load", "pv", "meter", "price"])]
    role: Option<String>,
    #[command(flatten)]
    source: Flags,
}

/// Holds the settings that were given as flags. The flags are generated from the settings' schema.
struct Flags(Table);

/// Gives the schema of each setting that has a flag, by the setting's name.
fn flag_schemas() -> Table {
    let schema = settings::schema::<Source>();
    let fields = settings::fields(&schema).filter(|(name, _)| !NOT_FLAGS.contains(&name.as_str()));
    fields.map(|(name, field)| (name.clone(), field.clone())).collect()
}

/// Reads a flag's text as a number or a boolean if it is one, unless the setting takes text.
fn flag_value(text: &str, schema: &Value) -> Value {
    let takes_text = schema["type"][0] == "string";
    match serde_json::from_str(text) {
        Ok(value) if !takes_text => value,
        _ => text.into(),
    }
}

impl clap::Args for Flags {
    fn augment_args(command: Command) -> Command {
        command.args(flag_schemas().into_iter().map(|(name, schema)| {
            let flag = name.replace('_', "-");
            let (action, help) = if settings::takes_list(&schema) {
                (ArgAction::Append, format!("{} Give the flag once for each.", super::schema::description(&schema)))
            } else {
                (ArgAction::Set, super::schema::explain(&schema).replace(" in quotes", ""))
            };
            Arg::new(name).long(flag).value_name("VALUE").allow_hyphen_values(true).action(action).help(help)
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Table::new();
        for (name, schema) in flag_schemas() {
            let texts: Vec<&str> =
                matches.get_many::<String>(&name).into_iter().flatten().map(String::as_str).collect();
            if let Some(text) = texts.first() {
                given
                    .insert(name, if settings::takes_list(&schema) { texts.into() } else { flag_value(text, &schema) });
            }
        }
        Ok(Self(given))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.extend(Self::from_arg_matches(matches)?.0);
        Ok(())
    }
}

/// Keeps twelve significant digits, which hides the rounding errors in a sum of decimal numbers.
fn round_sum(sum: f64) -> f64 {
    format!("{sum:.11e}").parse().unwrap_or(sum)
}

pub fn data(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let source = settings::parse::<Source>("", &arguments.source.0)?;
    let mut parts = Vec::new();
    for path in arguments.paths.iter().map(|path| expand_wildcards(path)).collect::<Result<Vec<_>>>()?.concat() {
        let bytes = input::read(&path, MAX_INPUT_BYTES)?;
        parts.push(Series::read(&bytes, &source).map_err(|error| error.context(path.display()))?);
    }
    let series = Series::of_files(parts, &source)?;
    let summary = series.summary();
    let role = arguments.role.and_then(|name| serde_json::from_value(name.into()).ok()).or(Role::guess(summary));
    // Showing how a file is read does no harm, so what an environment would refuse is only a warning here.
    let Findings { errors, mut warnings } = role.map(|role| series.check(role, &source.format)).unwrap_or_default();
    warnings.extend(errors.iter().map(ToString::to_string));
    console::notes(summary.notes.clone());
    console::warnings(&warnings);
    let kwh = series.kwh().map(round_sum);
    let sum = round_sum(summary.sum);
    let json = json!({
        "rows": summary.rows,
        "missing": summary.missing,
        "step_seconds": summary.step_seconds,
        "first": summary.first.to_string(),
        "last": summary.last.to_string(),
        "sum": sum,
        "written_sum": round_sum(summary.written_sum),
        "kwh": kwh,
        "column": summary.column,
        "unit": summary.unit,
        "notes": summary.notes,
        "warnings": warnings,
    });
    let mut rows = vec![
        ("column", summary.column.clone().unwrap_or("one for each time of day".to_owned())),
        ("unit", summary.unit.map_or("not stated".to_owned(), |unit| unit.to_string())),
        ("rows", text::grouped(summary.rows as u64)),
        ("missing", text::grouped(summary.missing as u64)),
        ("step", format!("{} s", summary.step_seconds)),
        ("first", summary.first.to_string()),
        ("last", summary.last.to_string()),
        ("sum", sum.to_string()),
    ];
    rows.extend(kwh.map(|kwh| ("energy", format!("{kwh} kWh"))));
    let rows: Vec<_> = rows.into_iter().map(|(name, value)| vec![name.to_owned(), value]).collect();
    context.finish(json, console::table(&rows, 2))
}
