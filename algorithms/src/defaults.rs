//! Lets a stored run keep the settings that it began with, while defaults improve and settings are added.
//!
//! A run records the defaults of its day in its recipe. `original_defaults.json` has what a run did not record: the
//! defaults of format 1, and for each later setting the value that behaves as rollgrid did before it had that setting.
//! Values in that file never change.

use std::sync::LazyLock;

use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::{Recipe, algorithm_key};
use serde::Deserialize;
use serde_json::Value;

use crate::kind::AlgorithmKind;

/// Settings whose original defaults several environments or algorithms share.
#[derive(Deserialize)]
struct Group {
    of: Vec<String>,
    defaults: Table,
}

static ORIGINAL: LazyLock<Vec<Group>> =
    LazyLock::new(|| serde_json::from_str(include_str!("original_defaults.json")).expect("a test reads this file"));

/// Gives each setting of `key` that `table` lacks its original default.
pub(crate) fn add_missing(table: &mut Table, key: &str, schema: fn() -> Value) {
    let groups = ORIGINAL.iter().filter(|group| group.of.iter().any(|member| member == key));
    let missing: Vec<_> =
        groups.flat_map(|group| &group.defaults).filter(|(name, _)| !table.contains_key(*name)).collect();
    if missing.is_empty() {
        return;
    }
    // A user's environment may have taken the id of a built-in one, without its settings.
    let schema = schema();
    for (name, value) in missing {
        if settings::fields(&schema).any(|(known, _)| known == name) {
            table.insert(name.clone(), value.clone());
        }
    }
}

/// Gives the defaults under `key` that the run `earlier` began with. It is empty if there is no such run.
pub(crate) fn kept_by(earlier: Option<&Recipe>, key: &str, schema: fn() -> Value) -> Table {
    let Some(earlier) = earlier else { return Table::new() };
    let mut kept = match earlier.defaults.get(key).and_then(Value::as_object) {
        Some(recorded) => recorded.clone(),
        // A single trial of format 1 recorded no defaults.
        None if earlier.defaults.is_empty() => Table::new(),
        None => return Table::new(),
    };
    add_missing(&mut kept, key, schema);
    kept
}

/// Gives the defaults that a warm start's networks may have been shaped by, the likeliest first: the original ones, the
/// general ones, and each of the tailored ones. Only the settings that decide the shape are kept.
pub(crate) fn possible_shapes(kind: &AlgorithmKind) -> Vec<Table> {
    const SHAPE: [&str; 6] = ["hidden", "activation", "layer_norm", "overflow", "dueling", "convolutions"];
    let mut original = Table::new();
    add_missing(&mut original, &algorithm_key(kind.id), kind.schema);
    let mut shapes = vec![original, kind.resolve(&Table::new()).unwrap_or_default()];
    shapes.extend((kind.tailorings)().into_iter().map(|tailoring| tailoring.defaults));
    for shape in &mut shapes {
        shape.retain(|name, _| SHAPE.contains(&name.as_str()));
    }
    shapes
}
