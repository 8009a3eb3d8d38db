//! `rollgrid schema`: the definitions of the settings, as a JSON Schema for editors or as a reference for people.

use std::process::ExitCode;

use rollgrid_algorithms::Registry;
use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::Spec;
use rollgrid_common::{Result, text};
use serde_json::{Value, json};

use super::Context;

#[derive(clap::Args)]
pub struct Arguments {
    /// Write the settings reference instead.
    #[arg(long)]
    markdown: bool,
}

/// An environment's or an algorithm's id, and the schema of its settings.
type Kinds = Vec<(&'static str, Value)>;

pub fn schema(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let parts = parts(&context.registry);
    if arguments.markdown {
        let page = reference(parts);
        return context.finish(json!({ "markdown": page }), page.trim_end());
    }
    let schema = json_schema(parts);
    context.finish(schema.clone(), format_args!("{schema:#}"))
}

/// What a setting is for, and what it accepts.
pub fn explain(field: &Value) -> String {
    format!("{} Takes {}.", about(field), settings::describe(field))
}

fn about(schema: &Value) -> String {
    schema["description"].as_str().unwrap_or_default().replace('\n', " ")
}

/// Algorithms that share a schema differ in their defaults.
fn parts(registry: &Registry) -> [(&'static str, Kinds); 2] {
    let algorithms = registry.algorithms().iter().map(|kind| {
        let mut schema = (kind.schema)();
        for (name, default) in kind.resolve(&Table::new()).unwrap_or_default() {
            schema["properties"][name]["default"] = default;
        }
        (kind.id, schema)
    });
    [
        ("env", registry.envs().iter().map(|kind| (kind.id, (kind.schema)())).collect()),
        ("algorithm", algorithms.collect()),
    ]
}

fn json_schema(parts: [(&str, Kinds); 2]) -> Value {
    let mut spec = settings::schema::<Spec>();
    close(&mut spec);
    // A sweep's variants may bring the algorithm.
    spec["required"] = json!(["env"]);
    for (part, kinds) in parts {
        spec["properties"][part]["properties"]["id"]["enum"] = kinds.iter().map(|(id, _)| *id).collect();
        let rule = |(id, mut schema): (&str, Value)| {
            schema["properties"]["id"] = json!({ "const": id });
            close(&mut schema);
            schema.as_object_mut().map(|keys| keys.shift_remove("$schema"));
            json!({ "if": { "properties": { "id": { "const": id } }, "required": ["id"] }, "then": schema })
        };
        spec["properties"][part]["allOf"] = kinds.into_iter().map(rule).collect();
    }
    spec
}

/// Refuses unknown keys in every table of settings, as `check` does.
fn close(schema: &mut Value) {
    match schema {
        Value::Object(keys) => {
            keys.values_mut().for_each(close);
            if keys.contains_key("properties") {
                keys.entry("additionalProperties").or_insert(false.into());
            }
        }
        Value::Array(forms) => forms.iter_mut().for_each(close),
        _ => {}
    }
}

fn reference(parts: [(&str, Kinds); 2]) -> String {
    let mut page = Reference::default();
    page.text += "# Settings\n\nThis page is the output of `rollgrid schema --markdown`.\n";
    page.section("## The spec", "", &[("", settings::schema::<Spec>())]);
    for (part, kinds) in parts {
        page.text += &format!("\n## `[{part}]`\n");
        let mut families: Vec<Kinds> = Vec::new();
        for kind in kinds {
            match families.iter_mut().find(|family| about(&family[0].1) == about(&kind.1)) {
                Some(family) => family.push(kind),
                None => families.push(vec![kind]),
            }
        }
        for family in families {
            page.section(&format!("### {}", text::list(family.iter().map(|(id, _)| *id))), part, &family);
        }
    }
    page.text
}

#[derive(Default)]
struct Reference {
    text: String,
    /// The inner tables that have a section, by their keys.
    shown: Vec<(String, Value)>,
}

impl Reference {
    fn section(&mut self, heading: &str, key: &str, family: &[(&str, Value)]) {
        let (schema, mut inner) = (&family[0].1, Vec::new());
        self.text +=
            &format!("\n{heading}\n\n{}\n\n| Setting | Default | Meaning |\n| --- | --- | --- |\n", about(schema));
        for (name, field) in settings::fields(schema) {
            let (path, mut meaning) = (settings::join(key, name), explain(field));
            let is_table = settings::fields(field).next().is_some();
            if is_table && !["env", "algorithm"].contains(&path.as_str()) {
                match self.shown.iter().find(|(_, known)| *known == field["properties"]) {
                    Some((known, _)) => meaning += &format!(" Its keys are those of `[{known}]`."),
                    None => {
                        self.shown.push((path.clone(), field["properties"].clone()));
                        inner.push((path, field.clone()));
                    }
                }
            }
            let default = if is_table { String::new() } else { defaults(name, family) };
            self.text += &format!("| `{name}` | {default} | {} |\n", meaning.replace('|', "\\|"));
        }
        for (path, field) in inner {
            self.section(&format!("#### `[{path}]`"), &path, &[("", field)]);
        }
    }
}

/// The first kind's, and then those of the others that differ.
fn defaults(name: &str, family: &[(&str, Value)]) -> String {
    let show = |schema: &Value| {
        let value = toml::Value::try_from(&schema["properties"][name]["default"]).ok();
        value.filter(|value| value.as_str() != Some("")).map(|value| format!("`{value}`"))
    };
    let first = show(&family[0].1);
    let others = family.iter().filter(|(_, schema)| show(schema) != first);
    let others = others.map(|(id, schema)| format!("{id}: {}", show(schema).unwrap_or("none".to_owned())));
    first.iter().cloned().chain(others).collect::<Vec<_>>().join("; ")
}
