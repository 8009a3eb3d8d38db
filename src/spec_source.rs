//! A spec's text and the `--set` flags that change it. It knows where each setting was given.

use std::path::{Path, PathBuf};

use rollgrid_common::settings::{self, Table, contains};
use rollgrid_common::spec::{MAX_SPEC_BYTES, Spec};
use rollgrid_common::{Error, Result, text};
use serde_json::Value;
use toml::de::{DeTable, DeValue};
use toml_parser::Span;
use toml_parser::lexer::TokenKind;

use crate::{console, input};

#[derive(clap::Args)]
pub struct SpecArguments {
    /// The spec, a TOML file, or `-` for standard input.
    spec: PathBuf,
    /// Change a setting, as in `--set algorithm.epochs=8`. An empty value restores the default.
    #[arg(long = "set", value_name = "KEY=VALUE")]
    sets: Vec<String>,
}

/// One `--set KEY=VALUE`.
#[derive(Clone)]
struct Override {
    key: String,
    /// It is empty if the setting is to be taken out of the spec.
    value: String,
}

impl Override {
    fn parse(flag: &str) -> Result<Self> {
        let Some((key, value)) = flag.split_once('=') else {
            return Err(Error::input(format!("--set {flag} has no `=`")).help("write it like --set stop.steps=50000"));
        };
        settings::check_depth("--set", key)?;
        check_nesting(&with_plain_spaces(value))?;
        Ok(Self { key: key.trim().replace(['"', '\''], ""), value: value.trim().to_owned() })
    }

    fn apply(&self, spec: &mut toml::Table) -> Result<()> {
        let Self { key, value } = self;
        let mut last_name = key.as_str();
        let mut within = spec;
        while let Some((name, rest)) = first_name(last_name, within.keys().map(String::as_str)) {
            last_name = rest;
            let entry = within.entry(name).or_insert_with(|| toml::Table::new().into());
            within = entry.as_table_mut().ok_or_else(|| {
                Error::setting(key, format!("cannot be set, since `{name}` is not a table"))
                    .help(format!("set all of `{name}` at once"))
            })?;
        }
        if !value.is_empty() {
            within.insert(
                last_name.to_owned(),
                with_plain_spaces(value).parse().unwrap_or_else(|_| value.as_str().into()),
            );
        } else if within.remove(last_name).is_none() {
            return Err(Error::setting(key, "has no value in the spec to take away").help("give it a value"));
        }
        Ok(())
    }
}

/// A spec as its user gave it.
#[derive(Clone)]
pub struct SpecSource {
    path: PathBuf,
    text: String,
    overrides: Vec<Override>,
}

impl SpecSource {
    pub fn read(arguments: SpecArguments) -> Result<Self> {
        let SpecArguments { spec: path, sets } = arguments;
        if path.starts_with("examples") && !Path::new("examples").exists() {
            let name = path.file_stem().unwrap_or_default().display();
            return Err(Error::input(format!("there is no {} here", path.display())).help(format!(
                "outside a checkout, `rollgrid init {name}.toml --example {name}` writes that example"
            )));
        }
        let bytes = input::read(if path.as_os_str() == "-" { Path::new("/dev/stdin") } else { &path }, MAX_SPEC_BYTES)?;
        Self::new(path, &bytes, &sets)
    }

    /// `sets` are the values of the `--set` flags.
    pub fn new(path: PathBuf, bytes: &[u8], sets: &[String]) -> Result<Self> {
        let (text, note) = text::decode(bytes, None).map_err(|error| error.context(path.display()))?;
        console::notes(Vec::from_iter(note.map(|note| format!("{}: {note}", path.display()))));
        let overrides = sets.iter().map(|flag| Override::parse(flag)).collect::<Result<_>>()?;
        let text = with_plain_spaces(&text);
        check_nesting(&text).map_err(|error| error.context(path.display()))?;
        Ok(Self { path, text, overrides })
    }

    /// Gives the spec's tables, with the overrides applied.
    pub fn table(&self) -> Result<Table> {
        let mut table: toml::Table = self.text.parse().map_err(|error: toml::de::Error| {
            let place = self.line(error.span().unwrap_or_default().start);
            Error::input(format!("the spec is not valid TOML: {}", error.message()))
                .at(place)
                .help("mend that line; `rollgrid init -` shows a valid spec")
        })?;
        for change in &self.overrides {
            change.apply(&mut table)?;
        }
        to_json("", table)
    }

    /// Gives the spec's own folder, as an absolute path.
    pub fn folder(&self) -> PathBuf {
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        // A spec that comes through a pipe has no folder of its own.
        let folder = if self.path.is_file() && !folder.starts_with("/dev") { folder } else { Path::new(".") };
        folder.canonicalize().unwrap_or_else(|_| folder.to_owned())
    }

    /// Gives the run's name, made safe for use in a path.
    pub fn slug(&self) -> Result<String> {
        let spec = self.table().and_then(|table| Spec::parse(&table));
        Ok(spec.map_err(|error| self.locate(error))?.slug())
    }

    /// A path in the spec is relative to the spec, and one on the command line to the current folder.
    pub fn resolve_path(&self, key: &str, name: &str) -> PathBuf {
        let is_overridden = self.overrides.iter().any(|set| contains(&set.key, key) || contains(key, &set.key));
        self.path.parent().filter(|_| !is_overridden).unwrap_or(Path::new("")).join(name)
    }

    /// Adds to an error about a setting where that setting was given.
    pub fn locate(&self, error: Error) -> Error {
        let Some(key) = error.key() else { return error };
        let around = self.overrides.iter().rfind(|set| contains(&set.key, key));
        let within = self.overrides.iter().rfind(|set| contains(key, &set.key));
        let place = match (around.or(within), self.offset_of(key)) {
            (Some(Override { key, value }), _) => format!("--set {key}={value}"),
            (None, Some(offset)) => self.line(offset),
            (None, None) => self.path.display().to_string(),
        };
        error.at(place)
    }

    /// Gives the offset of the key in the text, or that of the nearest table around it if it is missing.
    fn offset_of(&self, key: &str) -> Option<usize> {
        let root = DeTable::parse(&self.text).ok()?;
        let mut table = root.get_ref();
        let mut offset = None;
        let mut rest = key;
        loop {
            let (name, inner) = first_name(rest, table.keys().map(|name| &**name.get_ref())).unwrap_or((rest, ""));
            let Some((found, value)) = table.iter().find(|(found, _)| found.get_ref() == name) else { return offset };
            offset = Some(found.span().start);
            let DeValue::Table(within) = value.get_ref() else { return offset };
            table = within;
            rest = inner;
        }
    }

    /// Shows the line at `offset`, with its file and its number.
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

/// Replaces the no-break spaces and the like that come with text copied from a web page, except in strings and comments.
fn with_plain_spaces(toml: &str) -> String {
    let is_odd_space =
        |c: char| !c.is_ascii() && (c.is_whitespace() || ['\u{200b}', '\u{2060}', '\u{feff}'].contains(&c));
    let mut plain = String::new();
    let mut rest = toml;
    // The lexer takes an odd space for a letter, and misreads a string that follows it. So it starts again after each.
    loop {
        let mut atoms = toml_parser::Source::new(rest).lex().filter(|token| token.kind() == TokenKind::Atom);
        let find_space = |span: Span| Some(span.start() + rest[span.start()..span.end()].find(is_odd_space)?);
        let Some(position) = atoms.find_map(|atom| find_space(atom.span())) else { return plain + rest };
        plain += &rest[..position];
        plain.push(' ');
        rest = rest[position..].trim_start_matches(is_odd_space);
    }
}

/// Refuses TOML that would overflow the stack. Its parser limits brackets and dotted keys, but not the one within the other.
fn check_nesting(toml: &str) -> Result<()> {
    const MAX_DEPTH: usize = 100;
    let mut bracket_depths = Vec::new();
    let mut depth = 0;
    for token in toml_parser::Source::new(toml).lex() {
        match token.kind() {
            TokenKind::Dot if !bracket_depths.is_empty() => depth += 1,
            TokenKind::LeftCurlyBracket | TokenKind::LeftSquareBracket => {
                depth += 1;
                bracket_depths.push(depth);
            }
            TokenKind::RightCurlyBracket | TokenKind::RightSquareBracket => {
                depth = bracket_depths.pop().map_or(0, |inner| inner - 1);
            }
            TokenKind::Comma => depth = bracket_depths.last().copied().unwrap_or(0),
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(Error::input(format!("tables and lists are nested more than {MAX_DEPTH} deep"))
                .help("close each bracket, or nest the settings less deeply"));
        }
    }
    Ok(())
}

/// Splits a dotted key after its first name, unless it is one name. Those of a sweep's space have dots in them, so a
/// name that is `present` is kept whole.
fn first_name<'a, 'b>(key: &'a str, mut present: impl Iterator<Item = &'b str>) -> Option<(&'a str, &'a str)> {
    let end = present
        .find(|name| name.contains('.') && contains(name, key))
        .map_or(key.find('.'), |name| Some(name.len()))?;
    Some((&key[..end], key.get(end + 1..)?))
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
