//! Finds and reads the files that a spec's settings name.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::{Path, PathBuf};

use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::{MAX_INPUT_BYTES, Spec, WARM_START};
use rollgrid_common::sweep::{Point, Sweep, lookup};
use rollgrid_common::{Blob, Error, Packet, Result};
use serde_json::Value;

use crate::commands::context::Context;
use crate::input;
use crate::run_folder::RunFolder;
use crate::spec_source::SpecSource;

/// A setting that names files.
struct FileSetting {
    key: String,
    takes_list: bool,
}

/// Reads the files that settings name, and leaves in each such setting the paths that were opened.
pub async fn gather_files(source: &SpecSource, table: &mut Table, context: &Context) -> Result<BTreeMap<String, Blob>> {
    let mut files = BTreeMap::new();
    for setting in file_settings(table, context)? {
        let Some(value) = lookup_mut(table, &setting.key) else { continue };
        resolve_paths(source, &setting, value).map_err(|error| error.about(&setting.key))?;
        for (key, path) in named_files(&setting.key, value) {
            let blob = read_input(&key, Path::new(path), context).await.map_err(|error| error.about(&setting.key))?;
            files.insert(key, blob);
        }
    }
    // A file that only a sweep's space or variant names keeps its name, and is filed under it.
    let spec = Spec::parse(table)?;
    for point in probes(&spec)? {
        let trial = spec.at(&point)?;
        for FileSetting { key, .. } in file_settings(&trial, context)? {
            let place = spec.sweep.as_ref().map_or(key.clone(), |sweep| sweep.place_of(&point, &key));
            let Some(value) = lookup(&trial, &key).filter(|_| place != key) else { continue };
            for (key, name) in named_files(&key, value) {
                if let Entry::Vacant(entry) = files.entry(format!("{key}={name}")) {
                    let blob = read_input(&key, &source.resolve_path(&place, name), context).await;
                    entry.insert(blob.map_err(|error| error.about(&place))?);
                }
            }
        }
    }
    Ok(files)
}

/// Gives configurations that between them have every choice of a sweep.
pub fn probes(spec: &Spec) -> Result<Vec<Point>> {
    let groups = spec.sweep.as_ref().map_or(Ok(Vec::new()), Sweep::probes)?;
    Ok(groups.into_iter().flatten().collect())
}

/// Lists the settings that may name files in a spec with these tables.
fn file_settings(table: &Table, context: &Context) -> Result<Vec<FileSetting>> {
    let id = |part: &str| table.get(part).and_then(|part| part["id"].as_str()).unwrap_or_default();
    let mut schemas = vec![("env", (context.registry.env_kind(id("env"))?.schema)())];
    // A sweep's variants may bring the algorithm.
    schemas.extend(context.registry.algorithm_kind(id("algorithm")).ok().map(|kind| ("algorithm", (kind.schema)())));
    let found = schemas.iter().flat_map(|(part, schema)| settings::file_settings(part, schema));
    let found = found.map(|(key, schema)| FileSetting { key, takes_list: settings::takes_list(schema) });
    Ok(found.chain([FileSetting { key: WARM_START.to_owned(), takes_list: false }]).collect())
}

/// Gives each file that the setting `key` names with `value`, under the key that it has among a run's inputs.
fn named_files<'a>(key: &str, value: &'a Value) -> Vec<(String, &'a str)> {
    match value {
        Value::String(name) => vec![(key.to_owned(), name)],
        Value::Array(names) => {
            (0..).zip(names).filter_map(|(index, name)| Some((format!("{key}.{index}"), name.as_str()?))).collect()
        }
        _ => Vec::new(),
    }
}

/// Replaces the names in a setting by paths that can be opened from here.
fn resolve_paths(source: &SpecSource, setting: &FileSetting, value: &mut Value) -> Result<()> {
    let mut paths = Vec::new();
    for (_, name) in named_files(&setting.key, value) {
        let path = source.resolve_path(&setting.key, name);
        paths.extend(if setting.takes_list { expand_wildcards(&path)? } else { vec![path] });
    }
    let mut names = paths.iter().map(|path| Value::from(path.display().to_string()));
    match value {
        Value::String(_) if paths.len() == 1 => *value = names.next().into(),
        Value::String(_) | Value::Array(_) => *value = names.collect(),
        _ => {}
    }
    Ok(())
}

/// Gives the files that a path with a `*` stands for, in the order of their names. Any other path stands for itself.
pub fn expand_wildcards(path: &Path) -> Result<Vec<PathBuf>> {
    let text = path.to_string_lossy();
    if !text.contains('*') || path.exists() {
        return Ok(vec![path.to_owned()]);
    }
    let pattern = text.split('*').map(glob::Pattern::escape).collect::<Vec<_>>().join("*");
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let unreadable = |cause: String| Error::input(format!("cannot read {text}: {cause}")).help("check the path");
    let found = glob::glob_with(&pattern, options).map_err(|error| unreadable(error.msg.to_owned()))?;
    let paths = found.collect::<Result<Vec<_>, _>>().map_err(|error| unreadable(error.to_string()))?;
    if paths.is_empty() { Err(unreadable("no file has such a name".to_owned())) } else { Ok(paths) }
}

/// Finds the value at a dotted key, in which a number picks an item of a list.
pub fn lookup_mut<'a>(table: &'a mut Table, key: &str) -> Option<&'a mut Value> {
    let mut names = key.split('.');
    let outer = table.get_mut(names.next()?)?;
    names.try_fold(outer, |value, name| match value {
        Value::Array(items) => items.get_mut(name.parse::<usize>().ok()?),
        _ => value.get_mut(name),
    })
}

/// A warm start is a run folder, or the extract of one that a sweep's `best.toml` comes with.
async fn read_input(key: &str, path: &Path, context: &Context) -> Result<Blob> {
    let bytes = input::read(path, MAX_INPUT_BYTES);
    if key == WARM_START && !bytes.as_ref().is_ok_and(|bytes| Packet::is_stored(bytes)) {
        return RunFolder::open(path).await?.warm_start(&context.registry).await;
    }
    bytes.map(Blob::new)
}
