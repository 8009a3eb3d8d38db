//! Checks settings against the schema of the struct that holds them.
//!
//! A setting is defined once, as a field: its doc comment, its default and its `#[schemars(range(…))]` give the
//! checks here, the starter spec and the settings reference.

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Error, Result, text};

/// A table of a spec.
pub type Table = Map<String, Value>;

/// A struct of settings, each with a default. Give it `#[serde(default)]`.
pub trait Settings: Serialize + DeserializeOwned + JsonSchema + Default {}

impl<T: Serialize + DeserializeOwned + JsonSchema + Default> Settings for T {}

/// A setting that names a file. The client uploads the file; servers see this only as a label for messages.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("format" = "path"))]
pub struct FileName(pub(crate) String);

impl std::fmt::Display for FileName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// The JSON Schema of `T`, without references.
pub fn schema<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().into_root_schema_for::<T>().to_value()
}

/// The settings of a struct's schema, each with its own schema.
pub fn fields(schema: &Value) -> impl Iterator<Item = (&String, &Value)> {
    schema["properties"].as_object().into_iter().flatten()
}

/// Whether a setting is a [`FileName`].
fn is_file(schema: &Value) -> bool {
    alternatives(schema).iter().any(|alternative| alternative["format"] == "path")
}

/// Whether a setting may be a list.
pub fn takes_list(schema: &Value) -> bool {
    alternatives(schema).iter().any(|alternative| alternative["type"] == "array")
}

/// The dotted key and the schema of each setting that names files, within the setting `key` or as that setting itself.
pub fn file_settings<'a>(key: &str, schema: &'a Value) -> Vec<(String, &'a Value)> {
    let inner = alternatives(schema).into_iter().flat_map(fields);
    let within = inner.flat_map(|(name, field)| file_settings(&join(key, name), field));
    within.chain(is_file(schema).then(|| (key.to_owned(), schema))).collect()
}

/// Reads the table found at `key` (empty for the top of the spec), and names the setting at fault if it cannot.
pub fn parse<T: DeserializeOwned + JsonSchema>(key: &str, table: &Table) -> Result<T> {
    let mut value = Value::Object(table.clone());
    check(key, &mut value, &schema::<T>())?;
    serde_json::from_value(value).map_err(|error| Error::setting(key, format!("is not valid: {error}")))
}

/// The inverse of [`parse`], with every default written out.
pub fn to_table(settings: &impl Serialize) -> Table {
    match serde_json::to_value(settings) {
        Ok(Value::Object(table)) => table,
        _ => Table::new(),
    }
}

/// Lists each value that is neither a table nor null under its dotted key.
pub fn flatten(table: &Table) -> Table {
    let mut flat = Table::new();
    for (name, value) in table {
        match value {
            Value::Object(inner) => {
                flat.extend(flatten(inner).into_iter().map(|(key, value)| (join(name, &key), value)))
            }
            Value::Null => {}
            _ => drop(flat.insert(name.clone(), value.clone())),
        }
    }
    flat
}

/// Refuses a dotted key that would make tables too deep to walk. `place` is what the error names.
pub fn check_depth(place: &str, key: &str) -> Result<()> {
    const MAX_NAMES: usize = 50;
    if key.split('.').count() > MAX_NAMES {
        let fault = format!("has a key of more than {MAX_NAMES} names, which starts with `{key:.40}`");
        return Err(Error::setting(place, fault).help("nest the settings less deeply"));
    }
    Ok(())
}

/// The dotted path of `name` within the table at `key`.
pub fn join(key: &str, name: &str) -> String {
    if key.is_empty() { name.to_owned() } else { format!("{key}.{name}") }
}

/// Whether the dotted key `inner` is `outer`, or lies within it.
pub fn contains(outer: &str, inner: &str) -> bool {
    inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// What a setting accepts, in words.
pub fn describe(schema: &Value) -> String {
    let names = choices(schema);
    if !names.is_empty() {
        return format!("one of {}", text::list(names));
    }
    let forms = alternatives(schema).into_iter().filter_map(|form| {
        let kind = kinds(form).find(|&kind| kind != "null")?;
        Some(match kind {
            "integer" => format!("a whole number{}", describe_range(form)),
            "number" => format!("a number{}", describe_range(form)),
            "boolean" => "true or false".to_owned(),
            "string" if is_file(form) => "a path in quotes".to_owned(),
            "string" => "text in quotes".to_owned(),
            "array" => {
                let count = match (form["minItems"].as_u64(), form["maxItems"].as_u64()) {
                    (least, Some(most)) => format!(" of {} to {most} items", least.unwrap_or(0)),
                    _ => String::new(),
                };
                format!("a list{count}, each {}", describe(&form["items"]))
            }
            _ => "a table".to_owned(),
        })
    });
    forms.collect::<Vec<_>>().join(", or ")
}

fn describe_range(schema: &Value) -> String {
    let show = |name: &str| {
        let bound = schema[name].as_f64()?;
        Some(if bound >= 1.0 && bound.fract() == 0.0 { text::grouped(bound as u64) } else { bound.to_string() })
    };
    match (show("exclusiveMinimum"), show("minimum"), show("maximum")) {
        (Some(low), _, Some(high)) => format!(" above {low} and at most {high}"),
        (Some(low), _, None) => format!(" above {low}"),
        (None, Some(low), Some(high)) => format!(" from {low} to {high}"),
        (None, Some(low), None) => format!(" of at least {low}"),
        (None, None, Some(high)) => format!(" of at most {high}"),
        (None, None, None) => String::new(),
    }
}

/// The forms that a value may take, with nested unions flattened.
fn alternatives(schema: &Value) -> Vec<&Value> {
    match schema["anyOf"].as_array().or(schema["oneOf"].as_array()) {
        Some(forms) => forms.iter().flat_map(alternatives).collect(),
        None => vec![schema],
    }
}

fn kinds(schema: &Value) -> impl Iterator<Item = &str> {
    schema["type"]
        .as_array()
        .map_or(std::slice::from_ref(&schema["type"]), Vec::as_slice)
        .iter()
        .filter_map(Value::as_str)
}

/// The names that an enum accepts.
fn choices(schema: &Value) -> Vec<&str> {
    let forms = alternatives(schema).into_iter();
    let names = forms.flat_map(|form| form["enum"].as_array().into_iter().flatten().chain([&form["const"]]));
    names.filter_map(Value::as_str).collect()
}

fn is_kind(value: &Value, kind: &str) -> bool {
    match value {
        Value::Null => kind == "null",
        Value::Bool(_) => kind == "boolean",
        Value::Number(n) => kind == "number" || (kind == "integer" && n.as_f64().is_some_and(|n| n.fract() == 0.0)),
        Value::String(_) => kind == "string",
        Value::Array(_) => kind == "array",
        Value::Object(_) => kind == "object",
    }
}

fn within(value: f64, schema: &Value, least: &str, most: &str) -> bool {
    schema[least].as_f64().is_none_or(|least| value >= least) && schema[most].as_f64().is_none_or(|most| value <= most)
}

/// Checks `value`, and turns a whole float such as `2e5` into an integer where one is wanted.
fn check(key: &str, value: &mut Value, schema: &Value) -> Result<()> {
    let refuse = |value: &Value| Error::setting(key, format!("must be {}, not {value}", describe(schema)));
    let forms = alternatives(schema);
    let Some(form) = forms.into_iter().find(|form| kinds(form).any(|kind| is_kind(value, kind))) else {
        return Err(refuse(value));
    };
    match value {
        Value::Number(number) => {
            let float = number.as_f64().unwrap_or(f64::NAN);
            let above = form["exclusiveMinimum"].as_f64().is_none_or(|low| float > low);
            if !above || !within(float, form, "minimum", "maximum") {
                return Err(refuse(value));
            }
            if number.is_f64() && kinds(form).any(|kind| kind == "integer") {
                *value = (float as i64).into();
            }
        }
        Value::String(name) => {
            let names = choices(schema);
            if !names.is_empty() && !names.contains(&name.as_str()) {
                let help = text::suggest(name, names);
                return Err(Error::setting(key, format!("cannot be {value}")).help(help));
            }
        }
        Value::Array(items) => {
            // A table in a list has settings of its own, and the error names the one at fault.
            for item in items.iter_mut().filter(|item| item.is_object() && form["items"]["type"] == "object") {
                check(key, item, &form["items"])?;
            }
            let mut each = items.iter_mut().map(|item| check(key, item, &form["items"]));
            if each.any(|checked| checked.is_err()) || !within(items.len() as f64, form, "minItems", "maxItems") {
                return Err(refuse(value));
            }
        }
        Value::Object(table) => check_table(key, table, form)?,
        Value::Null | Value::Bool(_) => {}
    }
    Ok(())
}

fn check_table(key: &str, table: &mut Table, schema: &Value) -> Result<()> {
    for (name, value) in table.iter_mut() {
        match schema["properties"].get(name) {
            Some(field) => check(&join(key, name), value, field)?,
            None if schema["additionalProperties"] == true => {}
            None if schema["additionalProperties"].is_object() => {
                check(&join(key, name), value, &schema["additionalProperties"])?
            }
            None => {
                let help = text::suggest(name, fields(schema).map(|(name, _)| name.as_str()));
                return Err(Error::setting(&join(key, name), "is not a setting").help(help));
            }
        }
    }
    let mut required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
    required.find(|&name| !table.contains_key(name)).map_or(Ok(()), |name| {
        let about = schema["properties"][name]["description"].as_str().unwrap_or_default().replace('\n', " ");
        Err(Error::setting(&join(key, name), "is missing").help(format!("add it. {about}")))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[derive(Debug, Default, PartialEq, Deserialize, JsonSchema)]
    #[serde(rename_all = "snake_case")]
    enum Shape {
        #[default]
        Round,
        /// Documented variants have another schema.
        Square,
    }

    #[derive(Debug, Default, Deserialize, JsonSchema)]
    #[serde(default)]
    struct Example {
        #[schemars(range(min = 1, max = 1_000_000))]
        steps: u64,
        #[schemars(extend("exclusiveMinimum" = 0))]
        rate: Option<f64>,
        #[schemars(length(max = 2), inner(range(min = 1)))]
        hidden: Vec<u32>,
        shape: Option<Shape>,
    }

    fn read(value: Value) -> Result<Example> {
        parse("a", value.as_object().unwrap())
    }

    #[test]
    fn good_values_are_read() {
        let example = read(json!({"steps": 2e5, "rate": 1, "hidden": [3], "shape": "square"})).unwrap();
        assert_eq!((example.steps, example.rate, example.shape), (200_000, Some(1.0), Some(Shape::Square)));
        assert_eq!(example.hidden, [3]);
    }

    #[test]
    fn bad_values_name_the_setting_and_what_it_accepts() {
        for (value, message) in [
            (json!({"stpes": 1}), "`a.stpes` is not a setting\nhelp: did you mean `steps`?"),
            (json!({"steps": 0}), "`a.steps` must be a whole number from 1 to 1,000,000, not 0"),
            (json!({"steps": 1.5}), "`a.steps` must be a whole number from 1 to 1,000,000, not 1.5"),
            (json!({"rate": 0}), "`a.rate` must be a number above 0, not 0"),
            (json!({"rate": "1"}), "`a.rate` must be a number above 0, not \"1\""),
            (
                json!({"hidden": [0]}),
                "`a.hidden` must be a list of 0 to 2 items, each a whole number of at least 1, not [0]",
            ),
            (json!({"shape": "sqare"}), "`a.shape` cannot be \"sqare\"\nhelp: did you mean `square`?"),
        ] {
            assert_eq!(read(value).unwrap_err().to_string(), message);
        }
    }
}
