//! `rollgrid schema`: the definitions of the settings, as a JSON Schema for editors or as a reference for people.

use std::process::ExitCode;

use rollgrid_algorithms::{AlgorithmKind, Registry};
use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::Spec;
use rollgrid_common::{Result, text};
use serde_json::{Value, json};

use super::context::Context;

#[derive(clap::Args)]
pub struct Arguments {
    /// Write the settings reference instead.
    #[arg(long)]
    markdown: bool,
}

const INTRODUCTION: &str = "# Settings

Use this page to look up what a key of a spec means, what it accepts and what its default is. A
[spec](commands.md#specs) is the TOML file that describes a run. These commands write one in which every setting is
explained, and check it with one setting changed:

```sh
rollgrid init pendulum.toml --env pendulum --algorithm td3
rollgrid check pendulum.toml --set algorithm.gamma=0.99
```

The keys of [`[env]`](#env) and [`[algorithm]`](#algorithm) depend on the `id` in that table. Algorithms that have the
same keys share a section, whose Default column gives the first one's value and then those that differ from it. The
[glossary](architecture.md#glossary) defines rollgrid's own terms.

This page is the output of `rollgrid schema --markdown`.
";

/// Under this keyword, a setting's schema has each default that depends on the task, by its condition in words.
const TAILORED: &str = "x-tailored-defaults";

/// An environment or an algorithm, with the schema of its settings.
struct Kind {
    id: &'static str,
    schema: Value,
}

/// A table of the spec whose keys depend on its `id`, with all the kinds that the `id` can name.
struct KindTable {
    key: &'static str,
    kinds: Vec<Kind>,
}

pub fn schema(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let tables = kind_tables(&context.registry);
    if arguments.markdown {
        let page = reference_page(tables);
        return context.finish(json!({ "markdown": page }), page.trim_end());
    }
    let schema = json_schema(tables);
    context.finish(schema.clone(), format_args!("{schema:#}"))
}

/// Says what a setting is for, and what it accepts.
pub fn explain(field: &Value) -> String {
    format!("{} Takes {}.", description(field), settings::describe(field))
}

pub fn description(schema: &Value) -> String {
    schema["description"].as_str().unwrap_or_default().replace('\n', " ")
}

fn kind_tables(registry: &Registry) -> [KindTable; 2] {
    let envs = registry.envs().iter().map(|env| Kind { id: env.id, schema: env.full_schema() }).collect();
    let mut algorithms = Vec::new();
    for algorithm in registry.algorithms() {
        algorithms.push(Kind { id: algorithm.id, schema: algorithm_schema(algorithm) });
    }
    [KindTable { key: "env", kinds: envs }, KindTable { key: "algorithm", kinds: algorithms }]
}

/// Algorithms that share a schema differ in their defaults, so this writes each one's own in.
pub fn algorithm_schema(algorithm: &AlgorithmKind) -> Value {
    let mut schema = (algorithm.schema)();
    for (name, default) in algorithm.resolve(&Table::new()).unwrap_or_default() {
        schema["properties"][name]["default"] = default;
    }
    for tailoring in (algorithm.tailorings)() {
        for (name, default) in tailoring.defaults {
            schema["properties"][name][TAILORED][tailoring.condition.describe()] = default;
        }
    }
    schema
}

/// Writes a setting's general default, and any that depend on the task, unless it has none of those.
pub fn tailored_defaults(field: &Value) -> Option<String> {
    let mut parts = Vec::from_iter(as_toml(&field["default"]));
    for (condition, default) in field[TAILORED].as_object()? {
        parts.push(format!("{} {condition}", as_toml(default)?));
    }
    Some(parts.join(", or "))
}

fn json_schema(tables: [KindTable; 2]) -> Value {
    let mut spec = settings::schema::<Spec>();
    forbid_unknown_keys(&mut spec);
    // A sweep's variants may bring the algorithm, and its tasks the environment.
    spec["required"] = json!([]);
    spec["anyOf"] = json!([{ "required": ["env"] }, { "required": ["sweep"] }]);
    for KindTable { key, kinds } in tables {
        let table = &mut spec["properties"][key];
        table["properties"]["id"]["enum"] = kinds.iter().map(|kind| kind.id).collect();
        table["allOf"] = kinds.into_iter().map(conditional_schema).collect();
    }
    spec
}

/// Makes the rule that a table with this kind's `id` must have this kind's settings.
fn conditional_schema(Kind { id, mut schema }: Kind) -> Value {
    schema["properties"]["id"] = json!({ "const": id });
    forbid_unknown_keys(&mut schema);
    if let Some(keywords) = schema.as_object_mut() {
        keywords.shift_remove("$schema");
    }
    json!({ "if": { "properties": { "id": { "const": id } }, "required": ["id"] }, "then": schema })
}

/// Makes every table of settings in `schema` refuse unknown keys, as `check` does.
fn forbid_unknown_keys(schema: &mut Value) {
    match schema {
        Value::Object(keywords) => {
            keywords.values_mut().for_each(forbid_unknown_keys);
            if keywords.contains_key("properties") {
                keywords.entry("additionalProperties").or_insert(false.into());
            }
        }
        Value::Array(items) => items.iter_mut().for_each(forbid_unknown_keys),
        _ => {}
    }
}

/// Writes `docs/settings.md`.
fn reference_page(tables: [KindTable; 2]) -> String {
    let mut page = ReferencePage { text: INTRODUCTION.to_owned(), documented: Vec::new() };
    page.add_section("## The spec", "", &settings::schema::<Spec>(), &[]);
    for KindTable { key, kinds } in tables {
        page.text += &format!("\n## `[{key}]`\n");
        for family in group_into_families(kinds) {
            let heading = format!("### {}", text::list(family.iter().map(|kind| kind.id)));
            page.add_section(&heading, key, &family[0].schema, &family[1..]);
        }
    }
    page.text
}

/// Groups the kinds that have the same settings, which shows in their having the same description.
fn group_into_families(kinds: Vec<Kind>) -> Vec<Vec<Kind>> {
    let mut families: Vec<Vec<Kind>> = Vec::new();
    for kind in kinds {
        match families.iter_mut().find(|family| description(&family[0].schema) == description(&kind.schema)) {
            Some(family) => family.push(kind),
            None => families.push(vec![kind]),
        }
    }
    families
}

/// A table of settings within another, such as `[sweep.tpe]`.
#[derive(Clone)]
struct InnerTable {
    dotted_key: String,
    schema: Value,
}

/// The settings reference, while it is being written.
struct ReferencePage {
    text: String,
    /// These tables have a section of their own, to which any later table with the same keys refers.
    documented: Vec<InnerTable>,
}

impl ReferencePage {
    /// Adds a section for the table at `key`, and then one for each new table within it. `relatives` are the kinds
    /// that have the same settings as `schema`, but perhaps other defaults.
    fn add_section(&mut self, heading: &str, key: &str, schema: &Value, relatives: &[Kind]) {
        self.text += &format!("\n{heading}\n\n{}\n\n", description(schema));
        self.text += "| Setting | Default | Meaning |\n| --- | --- | --- |\n";
        let mut new_tables = Vec::new();
        for (name, field) in settings::fields(schema) {
            let dotted_key = settings::join(key, name);
            let mut meaning = explain(field);
            let is_table = settings::fields(field).next().is_some();
            if is_table && !["env", "algorithm"].contains(&dotted_key.as_str()) {
                match self.documented.iter().find(|table| table.schema["properties"] == field["properties"]) {
                    Some(table) => meaning += &format!(" Its keys are those of `[{}]`.", table.dotted_key),
                    None => {
                        let table = InnerTable { dotted_key, schema: field.clone() };
                        self.documented.push(table.clone());
                        new_tables.push(table);
                    }
                }
            }
            let default = if is_table { String::new() } else { defaults_cell(name, schema, relatives) };
            self.text += &format!("| `{name}` | {default} | {} |\n", meaning.replace('|', "\\|"));
        }
        for InnerTable { dotted_key, schema } in new_tables {
            self.add_section(&format!("#### `[{dotted_key}]`"), &dotted_key, &schema, &[]);
        }
    }
}

/// Writes a setting's default in `schema`, and then its default for each of the `relatives` that has another.
fn defaults_cell(name: &str, schema: &Value, relatives: &[Kind]) -> String {
    let main_default = format_default(name, schema);
    let mut parts = Vec::from_iter(main_default.clone());
    for kind in relatives {
        let default = format_default(name, &kind.schema);
        if default != main_default {
            parts.push(format!("{}: {}", kind.id, default.as_deref().unwrap_or("none")));
        }
    }
    parts.join("; ")
}

fn format_default(name: &str, schema: &Value) -> Option<String> {
    let field = &schema["properties"][name];
    tailored_defaults(field).or_else(|| as_toml(&field["default"]))
}

/// Writes a value as TOML, unless it is null or empty text.
fn as_toml(value: &Value) -> Option<String> {
    let value = toml::Value::try_from(value).ok()?;
    (value.as_str() != Some("")).then(|| format!("`{value}`"))
}
