//! Reads a spec and the files that it names, and points errors at their line.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::{Files, MAX_INPUT_BYTES, MAX_SPEC_BYTES, Spec, WARM_START};
use rollgrid_common::{Blob, Error, Result, text};
use rollgrid_envs::Env;
use serde_json::Value;
use toml::de::{DeTable, DeValue};

use crate::commands::Context;
use crate::run_folder::RunFolder;

#[derive(clap::Args)]
pub struct SpecArguments {
    /// The spec, a TOML file.
    spec: PathBuf,
    /// Change a setting, as in `--set algorithm.epochs=8`. An empty value restores the default.
    #[arg(long = "set", value_name = "KEY=VALUE")]
    sets: Vec<String>,
}

/// A spec that has passed every check.
pub struct SpecFile {
    pub spec: Spec,
    pub files: Files,
    pub env: Arc<dyn Env>,
    pub source: Source,
}

/// Where each setting came from.
pub struct Source {
    path: PathBuf,
    text: String,
    sets: Vec<(String, String)>,
}

/// Reads a whole file, unless it is larger than `limit`.
pub fn read(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let too_large = || {
        let message = format!("{} is larger than {} bytes", path.display(), text::grouped(limit as u64));
        Error::input(message).help("check that it is the right file")
    };
    let unreadable = |error| Error::input(format!("cannot read {}: {error}", path.display())).help("check the path");
    let (file, mut bytes) = (File::open(path).map_err(unreadable)?, Vec::new());
    if file.metadata().map_err(unreadable)?.len() > limit as u64 {
        return Err(too_large());
    }
    // A pipe has no length.
    file.take(limit as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() > limit { Err(too_large()) } else { Ok(bytes) }
}

impl SpecFile {
    pub async fn load(arguments: SpecArguments, context: &Context) -> Result<Self> {
        let SpecArguments { spec: path, sets } = arguments;
        let text =
            text::decode(&read(&path, MAX_SPEC_BYTES)?).map_err(|error| error.context(path.display()))?.into_owned();
        let split = |set: &String| {
            let malformed =
                || Error::input(format!("--set {set} has no `=`")).help("write it like --set stop.steps=50000");
            set.split_once('=')
                .map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned()))
                .ok_or_else(malformed)
        };
        let source = Source { sets: sets.iter().map(split).collect::<Result<_>>()?, path, text };
        let checked = async {
            let mut table = source.table()?;
            let files = source.gather_files(&mut table, context).await?;
            let spec = context.registry.resolve(&table)?;
            Ok((context.registry.check(&spec, &files, context.kernels)?, spec, files))
        };
        let (env, spec, files) = checked.await.map_err(|error| source.locate(error))?;
        Ok(Self { spec, files, env, source })
    }
}

impl Source {
    fn table(&self) -> Result<Table> {
        let mut table: toml::Table = self.text.parse().map_err(|error: toml::de::Error| {
            let error = Error::input(format!("the spec is not valid TOML: {}", error.message()))
                .at(self.line(error.span().unwrap_or_default().start));
            error.help("mend that line; `rollgrid init -` shows a valid spec")
        })?;
        for (key, value) in &self.sets {
            let (mut names, mut within) = (key.split('.'), &mut table);
            let last = names.next_back().unwrap_or_default();
            for name in names {
                let entry = within.entry(name).or_insert_with(|| toml::Table::new().into());
                within = entry.as_table_mut().ok_or_else(|| {
                    Error::setting(key, format!("cannot be set, since `{name}` is not a table"))
                        .help(format!("set all of `{name}` at once"))
                })?;
            }
            if !value.is_empty() {
                within.insert(last.to_owned(), value.parse().unwrap_or_else(|_| value.as_str().into()));
            } else if within.remove(last).is_none() {
                return Err(Error::setting(key, "has no value in the spec to take away").help("give it a value"));
            }
        }
        to_json("", table)
    }

    /// Reads the files that settings name, and leaves in each such setting the path that was opened.
    async fn gather_files(&self, table: &mut Table, context: &Context) -> Result<Files> {
        let spec = context.registry.resolve(table)?;
        let schema = (context.registry.env_kind(&spec.env.id)?.schema)();
        let mut files = BTreeMap::new();
        for (name, _) in settings::fields(&schema).filter(|(_, field)| settings::is_file(field)) {
            let key = settings::join("env", name);
            if let Some(path) = self.resolve_path(&key, table["env"].get_mut(name)) {
                let bytes = read(&path, MAX_INPUT_BYTES).map_err(|error| error.about(&key))?;
                files.insert(key, Blob::new(bytes));
            }
        }
        if let Some(path) = self.resolve_path(WARM_START, table.get_mut(WARM_START)) {
            let heritage = async { RunFolder::open(&path).await?.heritage(&context.registry).await };
            files.insert(WARM_START.to_owned(), heritage.await.map_err(|error| error.about(WARM_START))?);
        }
        Ok(Files::from_blobs(files))
    }

    /// A path in the spec is relative to the spec, and one on the command line to the current folder.
    fn resolve_path(&self, key: &str, setting: Option<&mut Value>) -> Option<PathBuf> {
        let setting = setting?;
        let base = self.path.parent().filter(|_| self.set_that_gave(key).is_none());
        let path = base.unwrap_or(Path::new("")).join(setting.as_str()?);
        *setting = path.display().to_string().into();
        Some(path)
    }

    fn set_that_gave(&self, key: &str) -> Option<&(String, String)> {
        self.sets.iter().rfind(|(set, _)| contains(set, key))
    }

    /// Adds to an error about a setting where that setting was given.
    pub fn locate(&self, error: Error) -> Error {
        let Some(key) = error.key() else { return error };
        let place =
            match (self.set_that_gave(key), self.offset_of(key), self.sets.iter().rfind(|(set, _)| contains(key, set)))
            {
                (Some((key, value)), ..) | (.., Some((key, value))) => format!("--set {key}={value}"),
                (_, Some(offset), _) => self.line(offset),
                _ => self.path.display().to_string(),
            };
        error.at(place)
    }

    /// That of the key, or of the nearest table around it if it is missing.
    fn offset_of(&self, key: &str) -> Option<usize> {
        let root = DeTable::parse(&self.text).ok()?;
        let (mut table, mut offset) = (Some(root.get_ref()), None);
        for name in key.split('.') {
            let Some((found, value)) = table.and_then(|table| table.iter().find(|(found, _)| found.get_ref() == name))
            else {
                break;
            };
            offset = Some(found.span().start);
            table = if let DeValue::Table(inner) = value.get_ref() { Some(inner) } else { None };
        }
        offset
    }

    fn line(&self, offset: usize) -> String {
        let number = self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!(
            "{}:{}: {:.120}",
            self.path.display(),
            number + 1,
            self.text.lines().nth(number).unwrap_or_default().trim()
        )
    }
}

/// Whether the dotted key `inner` is `outer`, or lies within it.
fn contains(outer: &str, inner: &str) -> bool {
    inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

fn to_json(key: &str, table: toml::Table) -> Result<Table> {
    fn convert(key: &str, value: toml::Value) -> Result<Value> {
        Ok(match value {
            toml::Value::Float(number) if !number.is_finite() => {
                return Err(Error::setting(key, format!("must be finite, not {number}")));
            }
            toml::Value::Float(number) => number.into(),
            toml::Value::Integer(number) => number.into(),
            toml::Value::Boolean(truth) => truth.into(),
            toml::Value::String(text) => text.into(),
            toml::Value::Datetime(time) => time.to_string().into(),
            toml::Value::Array(items) => items.into_iter().map(|item| convert(key, item)).collect::<Result<_>>()?,
            toml::Value::Table(table) => to_json(key, table)?.into(),
        })
    }
    table.into_iter().map(|(name, value)| Ok((name.clone(), convert(&settings::join(key, &name), value)?))).collect()
}
