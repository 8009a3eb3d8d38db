//! `rollgrid init`: a starter spec, written from the definitions of the settings.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use rollgrid_algorithms::{RecipeMaker, Registry};
use rollgrid_common::settings;
use rollgrid_common::spec::Spec;
use rollgrid_common::sweep::Sweep;
use rollgrid_common::{Error, Result, text};
use serde_json::{Value, json};

use super::context::Context;

const LINE_WIDTH: usize = 100;
/// The name and the text of each spec in `examples/`.
const EXAMPLES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/examples.rs"));
/// The name and the text of each Python module that an example names.
const EXAMPLE_MODULES: [(&str, &str); 1] = [("hidden_velocity", include_str!("../../examples/hidden_velocity.py"))];

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to write it, or `-` for standard output.
    #[arg(default_value = "rollgrid.toml")]
    path: PathBuf,
    /// A built-in environment, a Gymnasium id such as CartPole-v1, or `module:factory` [default: cartpole].
    /// With none of these flags, the spec is the `home-battery` example's.
    #[arg(long, value_name = "ID")]
    env: Option<String>,
    /// The algorithm [default: ppo].
    #[arg(long, value_name = "ID")]
    algorithm: Option<String>,
    /// Write one of the examples as it is.
    #[arg(long, value_name = "NAME", conflicts_with_all = ["env", "algorithm"])]
    example: Option<String>,
}

/// The end of this command's help.
pub fn ids(registry: &Registry) -> String {
    let envs: Vec<_> = registry.envs().iter().map(|kind| kind.id).collect();
    let algorithms: Vec<_> = registry.algorithms().iter().map(|kind| kind.id).collect();
    let examples: Vec<_> = EXAMPLES.iter().map(|(name, _)| *name).collect();
    format!(
        "Environments: {}\nAlgorithms: {}\nExamples: {}",
        envs.join(", "),
        algorithms.join(", "),
        examples.join(", ")
    )
}

pub fn init(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let Arguments { path, env, algorithm, example: name } = &arguments;
    let text = match (name, env.as_deref(), algorithm.as_deref()) {
        (Some(name), ..) => example(name)?.to_owned(),
        (_, None, None) => {
            let given = toml::from_str(example("home-battery")?).map_err(|error| Error::failure(error.to_string()))?;
            starter(&given, &context.registry)?
        }
        (_, env, algorithm) => {
            let env = env_table(env.unwrap_or("cartpole"), &context.registry);
            let given = json!({ "env": env, "algorithm": { "id": algorithm.unwrap_or("ppo") } });
            starter(&given, &context.registry)?
        }
    };
    if path.as_os_str() == "-" {
        return context.finish(json!({ "spec": text }), text.trim_end());
    }
    write_new(path, &text)?;
    for (module, source) in EXAMPLE_MODULES {
        let module_path = path.with_file_name(format!("{module}.py"));
        if name.is_some() && text.contains(&format!("\"{module}:")) && !module_path.exists() {
            write_new(&module_path, source)?;
        }
    }
    context.finish(
        json!({ "path": path.to_string_lossy() }),
        format!("wrote {0}; train it with `rollgrid run {0}`", path.display()),
    )
}

fn write_new(path: &Path, text: &str) -> Result<()> {
    std::fs::File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes())).map_err(|error| {
        Error::input(format!("cannot write {}: {error}", path.display())).help("give the path of a new file")
    })
}

/// A name that is not built in, and looks like `CartPole-v1` or `module:factory`, is that of a Python environment.
fn env_table(name: &str, registry: &Registry) -> Value {
    let has_version = name.rsplit_once("-v").is_some_and(|(_, version)| version.parse::<u32>().is_ok());
    if registry.env_kind(name).is_err() && (has_version || name.contains([':', '/'])) {
        json!({ "id": rollgrid_bridge::GYMNASIUM, "name": name })
    } else {
        json!({ "id": name })
    }
}

fn example(name: &str) -> Result<&'static str> {
    let names = EXAMPLES.iter().map(|(name, _)| *name);
    let found = EXAMPLES.iter().find(|(known, _)| *known == name).map(|(_, text)| *text);
    found.ok_or_else(|| Error::input(format!("there is no example {name:?}")).help(text::suggest(name, names)))
}

/// The settings that are `given`, among all of the others as comments.
fn starter(given: &Value, registry: &Registry) -> Result<String> {
    let values = settings::to_table(&RecipeMaker::new(registry).resolve(&settings::to_table(given))?);
    let spec = settings::schema::<Spec>();
    let mut text = "# A setting behind a `#` is shown with its default. To change it, take the `#` away.\n".to_owned();
    let is_table = |name: &str| values[name].is_object();
    for (name, field) in settings::fields(&spec).filter(|(name, _)| !is_table(name) && *name != "sweep") {
        text += &setting(name, field, &values[name], &given[name]);
    }
    for (table, schema) in settings::fields(&spec).filter(|(name, _)| is_table(name)) {
        let values = &values[table];
        let id = given[table]["id"].as_str();
        let schema = match (table.as_str(), id) {
            ("env", Some(id)) => registry.env_kind(id)?.full_schema(),
            (_, Some(id)) => super::schema::algorithm_schema(&registry.algorithm_kind(id)?),
            _ => schema.clone(),
        };
        text += &format!("\n{}[{table}]\n", comment(schema["description"].as_str().unwrap_or_default()));
        text.extend(id.map(|id| format!("id = {id:?}\n")));
        text.extend(
            settings::fields(&schema).map(|(name, field)| setting(name, field, &values[name], &given[table][name])),
        );
    }
    text += &optional_table("sweep", &settings::schema::<Sweep>(), &json!(Sweep::default()));
    Ok(text + "\n#[sweep.space]\n# \"stop.steps\" = { choice = [100_000, 200_000] }\n")
}

/// A table that is off until its header is uncommented, and the tables of settings within it.
fn optional_table(key: &str, schema: &Value, defaults: &Value) -> String {
    let mut text = format!("\n{}#[{key}]\n", comment(schema["description"].as_str().unwrap_or_default()));
    let (tables, plain): (Vec<_>, Vec<_>) = settings::fields(schema).partition(|(name, _)| defaults[name].is_object());
    text.extend(plain.into_iter().map(|(name, field)| setting(name, field, &defaults[name], &Value::Null)));
    let tables = tables.into_iter().filter(|(_, field)| settings::fields(field).next().is_some());
    text.extend(tables.map(|(name, field)| optional_table(&settings::join(key, name), field, &defaults[name])));
    text
}

fn setting(name: &str, schema: &Value, value: &Value, given: &Value) -> String {
    let keys: Vec<&str> = settings::fields(schema).map(|(key, _)| key.as_str()).collect();
    let keys = if keys.is_empty() { String::new() } else { format!(" Its keys are {}.", text::list(keys)) };
    let value = if value.is_null() { &schema["default"] } else { value };
    let mut value = toml::Value::try_from(value).map(|value| format!(" {value}")).unwrap_or_default();
    let mut explanation = super::schema::explain(schema) + &keys;
    // No single value is the default until the environment has been built.
    if let Some(defaults) = super::schema::tailored_defaults(schema).filter(|_| given.is_null()) {
        explanation += &format!(" Default: {defaults}.");
        value.clear();
    }
    let mark = if given.is_null() { "#" } else { "" };
    format!("\n{}{mark}{name} ={value}\n", comment(&explanation))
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
