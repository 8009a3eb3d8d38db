//! `rollgrid init`: a starter spec, written from the definitions of the settings.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use rollgrid_algorithms::Registry;
use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::Spec;
use rollgrid_common::sweep::Sweep;
use rollgrid_common::{Error, Result};
use serde_json::{Value, json};

use super::Context;

const LINE_WIDTH: usize = 100;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to write it, or `-` for standard output.
    #[arg(default_value = "rollgrid.toml")]
    path: PathBuf,
    /// The environment.
    #[arg(long, value_name = "ID", default_value = "cartpole")]
    env: String,
    /// The algorithm.
    #[arg(long, value_name = "ID", default_value = "ppo")]
    algorithm: String,
}

/// The end of this command's help.
pub fn ids(registry: &Registry) -> String {
    let envs: Vec<_> = registry.envs().iter().map(|kind| kind.id).collect();
    let algorithms: Vec<_> = registry.algorithms().iter().map(|kind| kind.id).collect();
    format!("Environments: {}\nAlgorithms: {}", envs.join(", "), algorithms.join(", "))
}

pub fn init(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let (path, text) = (&arguments.path, starter(&arguments, &context.registry)?);
    if path.as_os_str() == "-" {
        return context.finish(json!({ "spec": text }), text.trim_end());
    }
    std::fs::File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes())).map_err(|error| {
        Error::input(format!("cannot write {}: {error}", path.display())).help("give the path of a new file")
    })?;
    context.finish(
        json!({ "path": path.to_string_lossy() }),
        format!("wrote {0}; train it with `rollgrid run {0}`", path.display()),
    )
}

fn starter(arguments: &Arguments, registry: &Registry) -> Result<String> {
    let ids = [("env", &arguments.env), ("algorithm", &arguments.algorithm)];
    let table: Table = ids.iter().map(|(key, id)| (key.to_string(), json!({ "id": id }))).collect();
    let (defaults, spec) = (settings::to_table(&registry.resolve(&table)?), settings::schema::<Spec>());
    let mut text = "# Each setting is shown with its default. To change one, take away its `#`.\n".to_owned();
    let is_table = |name: &str| defaults[name].is_object();
    for (name, field) in settings::fields(&spec).filter(|(name, _)| !is_table(name) && *name != "sweep") {
        text += &setting(name, field, &defaults[name]);
    }
    for (table, schema) in settings::fields(&spec).filter(|(name, _)| is_table(name)) {
        let (schema, id) = match table.as_str() {
            "env" => ((registry.env_kind(&arguments.env)?.schema)(), format!("id = {:?}\n", arguments.env)),
            "algorithm" => {
                ((registry.algorithm_kind(&arguments.algorithm)?.schema)(), format!("id = {:?}\n", arguments.algorithm))
            }
            _ => (schema.clone(), String::new()),
        };
        text += &format!("\n{}[{table}]\n{id}", comment(schema["description"].as_str().unwrap_or_default()));
        text.extend(settings::fields(&schema).map(|(name, field)| setting(name, field, &defaults[table][name])));
    }
    text += &optional_table("sweep", &settings::schema::<Sweep>(), &json!(Sweep::default()));
    Ok(text + "\n#[sweep.space]\n# \"stop.steps\" = { choice = [100_000, 200_000] }\n")
}

/// A table that is off until its header is uncommented, and the tables of settings within it.
fn optional_table(key: &str, schema: &Value, defaults: &Value) -> String {
    let mut text = format!("\n{}#[{key}]\n", comment(schema["description"].as_str().unwrap_or_default()));
    let (tables, plain): (Vec<_>, Vec<_>) = settings::fields(schema).partition(|(name, _)| defaults[name].is_object());
    text.extend(plain.into_iter().map(|(name, field)| setting(name, field, &defaults[name])));
    let tables = tables.into_iter().filter(|(_, field)| settings::fields(field).next().is_some());
    text.extend(tables.map(|(name, field)| optional_table(&settings::join(key, name), field, &defaults[name])));
    text
}

fn setting(name: &str, schema: &Value, default: &Value) -> String {
    let about = format!("{} Takes {}.", schema["description"].as_str().unwrap_or_default(), settings::describe(schema));
    let value = toml::Value::try_from(default).map(|value| format!(" {value}")).unwrap_or_default();
    format!("\n{}#{name} ={value}\n", comment(&about))
}

fn comment(text: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut().filter(|line| line.chars().count() + word.chars().count() < LINE_WIDTH) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(format!("# {word}")),
        }
    }
    lines.into_iter().map(|line| line + "\n").collect()
}
