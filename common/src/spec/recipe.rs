//! All that a result depends on: a spec and the files that it names.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::archive::ENV_FILES;
use super::code::{Code, ENV_PICKLE};
use super::files::Files;
use super::tables::{Device, Spec, WARM_START};
use crate::settings::{self, Table};
use crate::sweep::{Point, Sweep, lookup};
use crate::{Blob, BlobId, Error, Result, RunId};

/// A spec, with the hashes of the files that it names: all that a result depends on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub spec: Spec,
    /// Each file's hash, under the dotted key of its setting, which ends in its index if that is a list. A file
    /// that only a sweep names is under `key=name`.
    pub inputs: BTreeMap<String, BlobId>,
    /// The defaults when the run began, under keys like `env/cartpole`. A sweep's trials take theirs from here.
    #[serde(default, skip_serializing_if = "Table::is_empty")]
    pub defaults: Table,
    /// The metric of the validation episodes that a sweep's trial is ranked by.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ranked_by: Option<String>,
    /// The metrics of the validation episodes that a sweep's trial reports, if the sweep has several objectives.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub objectives: Vec<String>,
    /// What is known of the user's own code, if the run has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub code: Option<Code>,
}

impl Recipe {
    pub fn new(spec: Spec, files: &Files) -> Self {
        let inputs = files.blobs().iter().map(|(key, blob)| (key.clone(), blob.id())).collect();
        Self {
            spec,
            inputs,
            defaults: Table::new(),
            ranked_by: None,
            objectives: Vec::new(),
            code: files.code().cloned(),
        }
    }

    /// Gives the recipe of one of the run's trials, up to the end of a stage.
    pub fn for_trial(&self, point: &Point, seed: u64, stage: usize) -> Result<Self> {
        let Some(sweep) = &self.spec.sweep else { return Ok(Self { defaults: Table::new(), ..self.clone() }) };
        let mut table = self.spec.at(point)?;
        let inputs = self.inputs.keys().filter_map(|name| self.input_of_trial(name, &table)).collect();
        self.add_defaults(&mut table, point);
        let mut spec = Spec { seed, ..Spec::parse(&table)? };
        for budget in [&mut spec.stop.steps, &mut spec.stop.iterations].into_iter().flatten() {
            *budget = sweep.budget(*budget, stage);
        }
        Ok(Self {
            spec,
            inputs,
            defaults: Table::new(),
            ranked_by: Some(sweep.metric.clone()),
            objectives: sweep.objectives().iter().map(|objective| objective.metric.clone()).collect(),
            code: self.code.clone(),
        })
    }

    /// Gives the key of the input `name`, and the file that the trial with the spec `table` has under it.
    fn input_of_trial(&self, name: &str, table: &Table) -> Option<(String, BlobId)> {
        let key = name.split('=').next()?;
        let value = lookup(table, key).filter(|value| value.is_string() || key == ENV_FILES)?;
        let swept = self.inputs.get(&Self::swept_input_key(key, value)?);
        Some((key.to_owned(), *swept.or(self.inputs.get(key))?))
    }

    /// Gives the key of the input that a sweep names with `value` for the setting `key`, unless that names no file.
    pub fn swept_input_key(key: &str, value: &Value) -> Option<String> {
        match value {
            Value::String(name) => Some(format!("{key}={name}")),
            Value::Array(names) if !names.is_empty() => Some(format!("{key}={value}")),
            _ => None,
        }
    }

    /// Says whether code travels with the run, which only a worker that allows it may take.
    pub fn ships_code(&self) -> bool {
        self.inputs.keys().any(|key| is_shipped_code(key) || key.split('=').next() == Some(ENV_PICKLE))
    }

    /// Gives the same recipe without any input but its warm starts.
    pub fn only_warm_starts(&self) -> Self {
        let mut recipe = self.clone();
        recipe.inputs.retain(|key, _| key.split('=').next() == Some(WARM_START));
        recipe
    }

    /// The device of one of the run's trials, found without building its recipe.
    pub fn device_at(&self, point: &Point) -> Option<Device> {
        let variant = self.spec.sweep.as_ref().and_then(|sweep| sweep.variants.get(point.variant.as_ref()?));
        let own = variant.map(|variant| &variant.algorithm);
        let is_inherited = own.and_then(|own| own.get("id")).is_none_or(|id| *id == self.spec.algorithm.id);
        match point.params.get("algorithm.device").or(own.and_then(|own| own.get("device"))) {
            Some(device) => Device::deserialize(device).ok(),
            None => self.spec.device().filter(|_| is_inherited),
        }
    }

    /// Gathers the inputs from wherever `find` keeps blobs.
    pub fn files(&self, find: impl Fn(BlobId) -> Result<Blob>) -> Result<Files> {
        let blobs = self.inputs.iter().map(|(key, &id)| Ok((key.clone(), find(id)?))).collect::<Result<_>>()?;
        Ok(Files::from_blobs(blobs).with_code(self.code.clone()))
    }

    /// Picks its own inputs from those of its whole run.
    pub fn files_among(&self, all: &Files) -> Result<Files> {
        let find = |id| all.blobs().values().find(|blob| blob.id() == id).cloned();
        self.files(|id| find(id).ok_or_else(|| Error::input("a file that the spec names was not uploaded")))
    }

    /// The same recipe always makes the same run, so a repeated submit does no harm.
    pub fn run_id(&self) -> RunId {
        let mut identity = self.flattened();
        for (file, hash) in self.code.iter().flat_map(|code| &code.files) {
            identity.insert(format!("code.{file}"), hash.clone());
        }
        let digest = BlobId::of(format!("{identity:?}").as_bytes()).to_string();
        format!("{}-{}", self.spec.slug(), &digest[..12]).into()
    }

    /// Refuses to continue a run of `earlier` unless that ends with the bits of an unbroken run of `self`.
    pub fn check_continues(&self, earlier: &Self) -> Result<()> {
        let new = self.flattened();
        let old = earlier.flattened();
        let may_change = |key: &str| match key {
            "placement" | "priority" | "checkpoint_seconds" | "stall_seconds" | "sweep.show" => true,
            // The one change that does alter the bits, so that training can move to other hardware.
            "algorithm.device" => true,
            // Whether other code may go on with a run is for `check_same_code` to say.
            _ if is_shipped_code(key) => true,
            _ if key.starts_with("stop.") => {
                self.spec.stop.covers(&earlier.spec.stop) && !self.spec.sweep.as_ref().is_some_and(Sweep::is_adaptive)
            }
            _ if self.inputs.contains_key(key) => key.contains('=') && !earlier.inputs.contains_key(key),
            _ => self
                .spec
                .sweep
                .as_ref()
                .zip(earlier.spec.sweep.as_ref())
                .is_some_and(|(new, old)| key.starts_with("sweep.") && new.extends(old, key, self.spec.seed)),
        };
        let show = |value: Option<&String>| value.map_or("unset", String::as_str).to_owned();
        let changed = new.keys().chain(old.keys()).find(|&key| new.get(key) != old.get(key) && !may_change(key));
        changed.map_or(Ok(()), |key| {
            let was = show(old.get(key));
            let is = show(new.get(key));
            Err(Error::setting(key, format!("was {was} when this run started, and is now {is}"))
                .help("a run continues only with its own spec, a larger budget or more trials: undo the change, or start another run (for `run`, choose another --out)"))
        })
    }

    /// Refuses to continue a run of `earlier` with other code. A run that recorded none goes on with any.
    pub fn check_same_code(&self, earlier: &Self) -> Result<()> {
        let codes = earlier.code.as_ref().zip(self.code.as_ref());
        let changed_module = codes.and_then(|(old, new)| old.changed_file(new));
        let mut archives = earlier.inputs.iter().filter(|(key, _)| is_shipped_code(key));
        let has_other_archive = archives.any(|(key, id)| self.inputs.get(key) != Some(id));
        let changed_archive = has_other_archive.then_some("a file in `env.files`");
        let Some(file) = changed_module.or(changed_archive) else { return Ok(()) };
        Err(Error::input(format!("{file} has changed since this run started")).help(
            "undo the edit, start another run (for `run`, choose another --out), or pass --allow-changed-code to go on \
             with the new code",
        ))
    }

    /// Every setting that has a value, by dotted key. Files stand as their hashes, so they may move.
    fn flattened(&self) -> BTreeMap<String, String> {
        let settings = settings::flatten(&settings::to_table(&self.spec));
        let mut all: BTreeMap<_, _> = settings.into_iter().map(|(key, value)| (key, value.to_string())).collect();
        for list_key in self.inputs.keys().filter_map(|key| key.strip_suffix(".0")) {
            all.remove(list_key);
        }
        all.extend(
            self.inputs.iter().map(|(key, id)| (key.clone(), format!("a file with hash {:.16}", id.to_string()))),
        );
        all.remove(ENV_PICKLE);
        all
    }
}

fn is_shipped_code(input_key: &str) -> bool {
    input_key.split('=').next() == Some(ENV_FILES)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn recipe(mut extra: Value) -> Recipe {
        extra["env"] = json!({"id": "e"});
        extra["algorithm"] = json!({"id": "a"});
        Recipe::new(Spec::parse(extra.as_object().unwrap()).unwrap(), &Files::default())
    }

    #[test]
    fn a_run_continues_only_towards_a_later_stop() {
        let earlier = recipe(json!({"stop": {"steps": 10, "iterations": 5}}));
        for (change, allowed) in [
            (json!({"stop": {"steps": 20, "iterations": 5}}), true),
            (json!({"stop": {"steps": 10}, "placement": "spread"}), true),
            (json!({"stop": {"steps": 20, "iterations": 4}}), false),
            (json!({"stop": {"steps": 10, "iterations": 5, "target_return": 1}}), false),
            (json!({"stop": {"steps": 10, "iterations": 5}, "seed": 2}), false),
        ] {
            assert_eq!(recipe(change.clone()).check_continues(&earlier).is_ok(), allowed, "{change}");
        }
    }

    #[test]
    fn a_file_may_move_but_not_change() {
        let with = |name: &str, contents: &'static str| {
            let mut recipe = recipe(json!({"warm_start": name}));
            recipe.inputs.insert(WARM_START.to_owned(), Blob::new(contents).id());
            recipe
        };
        assert_eq!(with("a", "x").run_id(), with("b", "x").run_id());
        assert_eq!(with("a", "y").check_continues(&with("a", "x")).unwrap_err().key(), Some(WARM_START));
    }

    #[test]
    fn a_name_cannot_leave_its_folder() {
        assert_eq!(recipe(json!({"name": "../<b> c"})).spec.slug(), "b-c");
        assert_eq!(recipe(json!({"name": ".."})).spec.slug(), "run");
    }
}
