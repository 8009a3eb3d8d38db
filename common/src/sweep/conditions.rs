//! Swept settings that apply only under some values of others, and the branches into which they split a space.
//!
//! A setting that a `when` names is called a *parent*. A *branch* is the part of a space in which each parent has one
//! value, so the same settings apply throughout it.

use std::collections::BTreeMap;

use serde_json::Value;

use super::domain::Domain;
use crate::settings::{self, Table};
use crate::{Error, Result};

const MAX_BRANCHES: usize = 1000;
const SYNTAX_HELP: &str = r#"write it like when = { "algorithm.id" = "ppo" }, or with a list of values"#;

/// The values of swept settings, by dotted key.
pub type Params = BTreeMap<String, Value>;
/// The domain of each setting that applies in one branch.
pub(super) type Branch = BTreeMap<String, Domain>;

/// One entry of a search space. Several may have the same key, if their conditions exclude each other.
#[derive(Clone, Debug)]
pub struct SweptKey {
    pub key: String,
    pub domain: Domain,
    /// The entry applies only where each of these parents has one of its values.
    when: BTreeMap<String, Vec<Value>>,
    /// This is the entry's own key in the spec, which errors name.
    pub(super) place: String,
}

impl SweptKey {
    /// Reads what a space has under `key`, which is one entry or a list of them.
    pub(super) fn parse_all(place: &str, key: &str, value: &Value) -> Result<Vec<Self>> {
        match value {
            Value::Array(entries) if !entries.is_empty() && entries.iter().all(Value::is_object) => {
                entries.iter().map(|entry| Self::parse(place, key, entry)).collect()
            }
            _ => Ok(vec![Self::parse(place, key, value)?]),
        }
    }

    fn parse(place: &str, key: &str, value: &Value) -> Result<Self> {
        let mut value = value.clone();
        let when = match value.as_object_mut().and_then(|table| table.remove("when")) {
            Some(Value::Object(conditions)) => parse_conditions(&conditions),
            Some(other) => return Err(Error::setting(place, format!("cannot have `when = {other}`")).help(SYNTAX_HELP)),
            None => BTreeMap::new(),
        };
        Ok(Self { key: key.to_owned(), domain: Domain::parse(place, &value)?, when, place: place.to_owned() })
    }

    /// Says whether the entry applies to a configuration with these settings.
    pub fn applies(&self, params: &Params) -> bool {
        self.when.iter().all(|(parent, wanted)| {
            params.get(parent).is_some_and(|value| wanted.iter().any(|wanted| is_same(wanted, value)))
        })
    }

    /// Gives its value in a configuration with these settings, if it applies there.
    pub fn value_in<'a>(&self, params: &'a Params) -> Option<&'a Value> {
        params.get(&self.key).filter(|_| self.applies(params))
    }

    /// Names it by its key and its conditions, as in `algorithm.epochs, for ppo`.
    pub fn title(&self) -> String {
        let values: Vec<String> =
            self.when.values().flatten().map(|value| value.to_string().replace('"', "")).collect();
        if values.is_empty() { self.key.clone() } else { format!("{}, for {}", self.key, values.join(" ")) }
    }

    fn refusal(&self, fault: String, help: &str) -> Error {
        Error::setting(&self.place, fault).help(help.to_owned())
    }
}

/// Reads a `when` table, whose keys may be dotted or nested, and whose values may be lists or single ones.
fn parse_conditions(table: &Table) -> BTreeMap<String, Vec<Value>> {
    let as_list = |value: Value| if let Value::Array(values) = value { values } else { vec![value] };
    settings::flatten(table).into_iter().map(|(key, value)| (key, as_list(value))).collect()
}

/// Takes 1 and 1.0 for the same.
fn is_same(first: &Value, second: &Value) -> bool {
    first == second || (first.is_number() && first.as_f64() == second.as_f64())
}

/// Lists the parents, each after its own.
pub(super) fn parents_in_order(entries: &[SweptKey]) -> Result<Vec<String>> {
    let mut waiting: BTreeMap<&String, &SweptKey> = BTreeMap::new();
    for entry in entries {
        for parent in entry.when.keys() {
            if entries.iter().all(|other| other.key != *parent) {
                let fault = format!("has `{parent}` in its `when`, and that is not swept");
                return Err(entry.refusal(fault, "sweep it too, or move this setting into a variant's own `space`"));
            }
            waiting.insert(parent, entry);
        }
    }
    let mut ordered: Vec<String> = Vec::new();
    while let Some(&child) = waiting.values().next() {
        let is_ready = |key: &&String| {
            let mut own_parents = entries.iter().filter(|entry| entry.key == **key).flat_map(|entry| entry.when.keys());
            own_parents.all(|parent| ordered.contains(parent))
        };
        let Some(ready) = waiting.keys().copied().find(is_ready) else {
            return Err(child.refusal("has a `when` that leads in a circle".to_owned(), "take one of them out"));
        };
        waiting.remove(ready);
        ordered.push(ready.clone());
    }
    Ok(ordered)
}

/// Splits a space by the values of its `parents`. One without conditions has a single branch.
pub(super) fn branches(entries: &[SweptKey], parents: &[String]) -> Result<Vec<Branch>> {
    let mut assignments = vec![Params::new()];
    for parent in parents {
        assignments = assign(entries, parent, assignments)?;
    }
    for entry in entries {
        check_can_apply(entry, &assignments)?;
    }
    assignments.iter().map(|assignment| branch(entries, assignment)).collect()
}

/// Extends each assignment in which `parent` applies by each of its values.
fn assign(entries: &[SweptKey], parent: &str, assignments: Vec<Params>) -> Result<Vec<Params>> {
    let mut extended = Vec::new();
    for assignment in assignments {
        let Some(entry) = entries.iter().find(|entry| entry.key == parent && entry.applies(&assignment)) else {
            extended.push(assignment);
            continue;
        };
        let room = MAX_BRANCHES.saturating_sub(extended.len()) as u64;
        let Some(size) = entry.domain.size().filter(|&size| size <= room) else {
            let fault = "has too many values to be named in a `when`".to_owned();
            return Err(entry.refusal(fault, "let all that a `when` names have at most 1,000 combinations"));
        };
        for index in 0..size {
            let mut assignment = assignment.clone();
            assignment.insert(parent.to_owned(), entry.domain.nth(index));
            extended.push(assignment);
        }
    }
    Ok(extended)
}

/// Refuses a condition that is never met, since it is most likely misspelt.
fn check_can_apply(entry: &SweptKey, assignments: &[Params]) -> Result<()> {
    for (parent, wanted_values) in &entry.when {
        for wanted in wanted_values {
            if !assignments.iter().filter_map(|assignment| assignment.get(parent)).any(|value| is_same(wanted, value)) {
                let fault = format!("applies when `{parent}` is {wanted}, which it never is");
                return Err(entry.refusal(fault, "name one of its values; put one that is a list into another list"));
            }
        }
    }
    if !assignments.iter().any(|assignment| entry.applies(assignment)) {
        return Err(entry.refusal("has a `when` that is never met".to_owned(), SYNTAX_HELP));
    }
    Ok(())
}

fn branch(entries: &[SweptKey], assignment: &Params) -> Result<Branch> {
    let mut branch = Branch::new();
    for entry in entries.iter().filter(|entry| entry.applies(assignment)) {
        let domain = match assignment.get(&entry.key) {
            Some(value) => Domain::Choice(vec![value.clone()]),
            None => entry.domain.clone(),
        };
        if branch.insert(entry.key.clone(), domain).is_some() {
            let fault = "has two entries that apply at once".to_owned();
            return Err(entry.refusal(fault, "give each a `when`, with values that the others lack"));
        }
    }
    Ok(branch)
}
