//! The defaults that a recipe records, so that its run keeps them while those of new runs improve.
//!
//! `env/ID` and `algorithm/ID` hold the general defaults. `algorithm/ID for TASK` holds those that take their place on
//! one task, which are called *tailored*. A sweep has a task for each variant and environment.

use serde_json::Value;

use super::recipe::Recipe;
use crate::settings::Table;
use crate::sweep::Point;

impl Recipe {
    /// Gives the key of the defaults that are tailored to one of its trials. `trial` has that trial's tables.
    pub fn tailored_key(&self, trial: &Table, point: &Point) -> String {
        let text = |part: &str, name: &str| trial.get(part).and_then(|table| table[name].as_str());
        let prefix = tailored_prefix(text("algorithm", "id").unwrap_or_default());
        if self.spec.sweep.is_none() {
            return prefix + "its task";
        }
        let task = [point.variant.as_deref(), point.task.as_deref(), text("env", "id"), text("env", "name")];
        prefix + &task.into_iter().flatten().collect::<Vec<_>>().join("/")
    }

    /// Gives the defaults that are tailored to one of its trials, if any have been recorded.
    pub fn tailored_defaults(&self, trial: &Table, point: &Point) -> Option<&Table> {
        self.defaults.get(&self.tailored_key(trial, point))?.as_object()
    }

    /// Gives each table of tailored defaults with its key.
    pub fn all_tailored_defaults(&self) -> impl Iterator<Item = (&String, &Table)> {
        let tailored = self.defaults.iter().filter(|(key, _)| tailored_algorithm(key).is_some());
        tailored.filter_map(|(key, defaults)| Some((key, defaults.as_object()?)))
    }

    /// Says whether the run began with this algorithm at a time when no defaults were tailored.
    pub fn predates_tailoring(&self, algorithm: &str) -> bool {
        let prefix = tailored_prefix(algorithm);
        let had_algorithm = self.defaults.is_empty() || self.defaults.contains_key(&algorithm_key(algorithm));
        had_algorithm && !self.defaults.keys().any(|key| key.starts_with(&prefix))
    }

    /// Takes over the defaults that the run `earlier` began with.
    pub fn keep_defaults_of(&mut self, earlier: &Self) {
        self.defaults.retain(|key, _| tailored_algorithm(key).is_none_or(|id| !earlier.predates_tailoring(id)));
        self.defaults.extend(earlier.defaults.clone());
    }

    /// Adds the recorded defaults to the tables of one of a sweep's trials.
    pub(super) fn add_defaults(&self, trial: &mut Table, point: &Point) {
        if let Some(tailored) = self.tailored_defaults(trial, point) {
            underlay(trial, "algorithm", tailored);
        }
        let id = |part: &str| trial[part]["id"].as_str().unwrap_or_default();
        for (part, key) in [("env", env_key(id("env"))), ("algorithm", algorithm_key(id("algorithm")))] {
            if let Some(Value::Object(general)) = self.defaults.get(&key) {
                underlay(trial, part, general);
            }
        }
    }
}

/// The key of an environment's defaults in a recipe.
pub fn env_key(id: &str) -> String {
    format!("env/{id}")
}

/// The key of an algorithm's general defaults in a recipe.
pub fn algorithm_key(id: &str) -> String {
    format!("algorithm/{id}")
}

fn tailored_prefix(algorithm: &str) -> String {
    algorithm_key(algorithm) + " for "
}

/// Gives the algorithm whose tailored defaults are under `key`, if any are.
fn tailored_algorithm(key: &str) -> Option<&str> {
    Some(key.strip_prefix("algorithm/")?.split_once(" for ")?.0)
}

/// Gives the table `part` of a spec each of `defaults` that it lacks.
pub fn underlay(spec: &mut Table, part: &str, defaults: &Table) {
    if let Some(Value::Object(given)) = spec.get_mut(part) {
        *given = defaults.clone().into_iter().chain(std::mem::take(given)).collect();
    }
}
