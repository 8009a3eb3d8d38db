//! Turns a spec as its user wrote it into a recipe that has passed every check.

use std::sync::Arc;

use rollgrid_common::settings::Table;
use rollgrid_common::spec::{Files, Recipe, Spec, WARM_START, algorithm_key, env_key, underlay};
use rollgrid_common::sweep::{Point, Sweep};
use rollgrid_common::{Blob, BlobId, Error, Result, Spaces, text};
use rollgrid_envs::Env;
use rollgrid_nn::Kernels;
use serde_json::Value;

use crate::checkpoint::warm_start_algorithm;
use crate::defaults;
use crate::evaluation::check_metrics;
use crate::kind::AlgorithmKind;
use crate::registry::Registry;
use crate::tailoring::{has_demonstrations, tailor};

/// Resolves and checks specs.
#[derive(Clone, Copy)]
pub struct RecipeMaker<'a> {
    registry: &'a Registry,
    /// The run that the spec is to continue. Its defaults hold in place of today's.
    earlier: Option<&'a Recipe>,
}

/// Whether the checks may run code that a spec names. A coordinator never does.
#[derive(Clone, Copy)]
pub enum UsersCode<'a> {
    Run,
    /// The defaults that depend on such an environment are taken from those in the client's recipe.
    Skip {
        clients_defaults: &'a Table,
    },
}

/// A recipe that has been checked against its data.
pub struct CheckedRecipe {
    pub recipe: Recipe,
    /// The first environment that was built to check it.
    pub env: Option<Arc<dyn Env>>,
}

/// One trial as its user wrote it, with all that it takes to choose its defaults and to check it.
#[derive(Clone, Copy)]
struct TrialDraft<'a> {
    table: &'a Table,
    point: &'a Point,
    /// There is none if the user's code is skipped.
    env: Option<&'a dyn Env>,
    files: &'a Files,
    kernels: Kernels,
    code: UsersCode<'a>,
}

impl<'a> RecipeMaker<'a> {
    /// A maker of new runs.
    pub fn new(registry: &'a Registry) -> Self {
        Self { registry, earlier: None }
    }

    /// A maker of the next recipe of the run `earlier`, if there is one.
    pub fn continuing(self, earlier: Option<&'a Recipe>) -> Self {
        Self { earlier, ..self }
    }

    /// Checks each setting by itself, and writes out every default, so that the spec means the same in any version.
    /// A sweep's spec stays as it was written, since its trials need not share their defaults.
    pub fn resolve(self, table: &Table) -> Result<Spec> {
        let mut spec = Spec::parse(table)?;
        let Some(sweep) = &spec.sweep else {
            spec.env.settings = self.resolve_env(&spec.env.id, &spec.env.settings)?;
            spec.algorithm.settings = self.resolve_algorithm(&spec.algorithm.id, &spec.algorithm.settings)?;
            return Ok(spec);
        };
        for point in sweep.probes()?.into_iter().flatten() {
            spec.at(&point).and_then(|table| self.resolve(&table)).map_err(|error| locate(error, sweep, &point))?;
        }
        Ok(spec)
    }

    /// Resolves a spec, and checks it against its files.
    ///
    /// Of a sweep, one trial is checked for each variant, environment, algorithm and set of files. Another trial whose
    /// settings do not go together fails by itself.
    pub fn make(self, table: &Table, files: &Files, kernels: Kernels, code: UsersCode<'_>) -> Result<CheckedRecipe> {
        let spec = self.resolve(table)?;
        let mut recipe = Recipe::new(spec.clone(), files);
        let Some(sweep) = &spec.sweep else {
            self.record_defaults(&mut recipe, &spec)?;
            let env = self.build_env(&spec, files, code)?;
            let trial = TrialDraft { table, point: &Point::default(), env: env.as_deref(), files, kernels, code };
            recipe.spec = self.tailor(&mut recipe, trial)?;
            if let Some(env) = &env {
                record_code(&mut recipe, &**env);
            }
            return Ok(CheckedRecipe { recipe, env });
        };
        let mut first_env = None;
        for points in sweep.probes()? {
            self.record_defaults(&mut recipe, &Spec::parse(&spec.at(&points[0])?)?)?;
            let mut checked_sources = Vec::new();
            for point in &points {
                let trial = recipe.for_trial(point, spec.seed, sweep.stages())?;
                let sources =
                    (trial.inputs.clone(), ["name", "wrappers"].map(|key| trial.spec.env.settings.get(key).cloned()));
                if checked_sources.contains(&sources) {
                    continue;
                }
                checked_sources.push(sources);
                let files = &trial.files_among(files)?;
                let env = self.build_env(&trial.spec, files, code).map_err(|error| locate(error, sweep, point))?;
                let draft = TrialDraft { table: &spec.at(point)?, point, env: env.as_deref(), files, kernels, code };
                self.tailor(&mut recipe, draft).map_err(|error| locate(error, sweep, point))?;
                let Some(env) = env else { continue };
                if sweep.metric != "return" || sweep.show.is_some() || sweep.objectives.is_some() {
                    Error::catch_panic(|| check_metrics(&*env, sweep))?;
                }
                record_code(&mut recipe, &*env);
                first_env.get_or_insert(env);
            }
        }
        Ok(CheckedRecipe { recipe, env: first_env })
    }

    /// Refuses `recipe` unless it continues the earlier run. `earlier_warm_starts` holds that run's warm-start files.
    pub fn check_continues(self, recipe: &Recipe, files: &Files, earlier_warm_starts: &Files) -> Result<()> {
        let Some(earlier) = self.earlier else { return Ok(()) };
        let mut earlier = earlier.clone();
        if earlier.spec.sweep.is_none() {
            earlier.spec = self.registry.with_later_settings(&earlier.spec)?;
        }
        for (key, stored) in earlier_warm_starts.blobs() {
            if let Some(given) = files.blobs().get(key).filter(|given| self.is_same_warm_start(given, stored)) {
                earlier.inputs.insert(key.clone(), given.id());
            }
        }
        recipe.check_continues(&earlier)
    }

    /// Says whether `recipe` is the earlier run's own, but for the settings that have been added since.
    pub fn is_same_run(self, recipe: &Recipe) -> bool {
        self.earlier.is_some_and(|earlier| {
            let spec = self.registry.with_later_settings(&earlier.spec);
            let code = earlier.code.clone().or(recipe.code.clone());
            spec.is_ok_and(|spec| Recipe { spec, code, ..earlier.clone() }.run_id() == recipe.run_id())
        })
    }

    /// The same networks have other bytes in another format.
    fn is_same_warm_start(self, first: &Blob, second: &Blob) -> bool {
        let id_today = |blob: &Blob| -> Result<BlobId> {
            let kind = self.registry.algorithm_kind(&warm_start_algorithm(blob)?)?;
            Ok((kind.reformat_warm_start)(blob)?.id())
        };
        first.id() == second.id() || id_today(first).is_ok_and(|id| id_today(second) == Ok(id))
    }

    fn resolve_env(self, id: &str, given: &Table) -> Result<Table> {
        let kind = self.registry.env_kind(id)?;
        let mut settings = defaults::kept_by(self.earlier, &env_key(id), kind.schema);
        settings.extend(given.clone());
        kind.resolve_table(&settings)
    }

    fn resolve_algorithm(self, id: &str, given: &Table) -> Result<Table> {
        let kind = self.registry.algorithm_kind(id)?;
        let mut settings = defaults::kept_by(self.earlier, &algorithm_key(id), kind.schema);
        settings.extend(given.clone());
        kind.resolve(&settings)
    }

    fn record_defaults(self, recipe: &mut Recipe, trial: &Spec) -> Result<()> {
        // An environment with a required setting has no table of defaults.
        let env = self.resolve_env(&trial.env.id, &Table::new()).unwrap_or_default();
        let algorithm = self.resolve_algorithm(&trial.algorithm.id, &Table::new())?;
        recipe.defaults.insert(env_key(&trial.env.id), env.into());
        recipe.defaults.insert(algorithm_key(&trial.algorithm.id), algorithm.into());
        Ok(())
    }

    /// Builds a trial's environment, unless that would run code that must be skipped.
    fn build_env(self, trial: &Spec, files: &Files, code: UsersCode<'_>) -> Result<Option<Arc<dyn Env>>> {
        if matches!(code, UsersCode::Skip { .. }) && self.registry.env_kind(&trial.env.id)?.is_users_code {
            return Ok(None);
        }
        let env = self.registry.env(trial, files)?;
        env.check_trainable()?;
        Ok(Some(env))
    }

    /// Records in `recipe` the defaults that are tailored to a trial's task. Gives that trial's checked spec.
    fn tailor(self, recipe: &mut Recipe, trial: TrialDraft<'_>) -> Result<Spec> {
        let spec = Spec::parse(trial.table)?;
        let kind = self.registry.algorithm_kind(&spec.algorithm.id)?;
        if self.earlier.is_some_and(|earlier| earlier.predates_tailoring(kind.id)) {
            return self.check_trial(trial, &Table::new());
        }
        let key = recipe.tailored_key(trial.table, trial.point);
        let clients_choice = match trial.code {
            UsersCode::Skip { clients_defaults } if trial.env.is_none() => clients_defaults.get(&key),
            _ => None,
        };
        let settled = recipe.defaults.get(&key).or(self.earlier.and_then(|earlier| earlier.defaults.get(&key)));
        let tailored = match settled.or(clients_choice).and_then(Value::as_object) {
            Some(tailored) => tailored.clone(),
            None => {
                let tailored = tailor((kind.tailorings)(), trial.env.map(Env::spaces).as_ref(), &spec);
                self.fit_to_warm_start(&kind, trial, tailored)
            }
        };
        let spec = self.check_trial(trial, &tailored)?;
        recipe.defaults.insert(key, tailored.into());
        Ok(spec)
    }

    /// A warm start may come from a run that had other defaults. This adds those that its networks need, if any do.
    fn fit_to_warm_start(self, kind: &AlgorithmKind, trial: TrialDraft<'_>, tailored: Table) -> Table {
        if !trial.files.blobs().contains_key(WARM_START) {
            return tailored;
        }
        let shapes = std::iter::once(Table::new()).chain(defaults::possible_shapes(kind));
        let mut candidates = shapes.map(|shape| tailored.clone().into_iter().chain(shape).collect());
        candidates.find(|candidate| self.check_trial(trial, candidate).is_ok()).unwrap_or(tailored)
    }

    /// Resolves one trial's settings, and checks them against each other, the environment and what it starts from.
    fn check_trial(self, trial: TrialDraft<'_>, tailored: &Table) -> Result<Spec> {
        let mut table = trial.table.clone();
        underlay(&mut table, "algorithm", tailored);
        let spec = self.resolve(&table)?;
        let Some(env) = trial.env else { return Ok(spec) };
        self.check_algorithm_fits(&spec, &env.spaces())?;
        let trainer = self.registry.trainer(&spec, env.spaces(), trial.kernels)?;
        if trial.files.blobs().contains_key(WARM_START) || has_demonstrations(&spec) {
            trainer.start(env, trial.files)?;
        }
        Ok(spec)
    }

    fn check_algorithm_fits(self, spec: &Spec, spaces: &Spaces) -> Result<()> {
        let id = &spec.algorithm.id;
        let Some(needs) = (self.registry.algorithm_kind(id)?.needs)(&spec.algorithm.settings, spaces)? else {
            return Ok(());
        };
        let mut fitting = Vec::new();
        for kind in self.registry.algorithms() {
            if (kind.needs)(&kind.resolve(&Table::new())?, spaces)?.is_none() {
                fitting.push(kind.id);
            }
        }
        let fault = format!("is `{id}`, which needs {needs}; `{}` has {spaces}", spec.env.id);
        Err(Error::setting("algorithm.id", fault).help(format!("these fit: {}", text::list(fitting))))
    }
}

/// Adds the hashes of the code that `env` runs. Where it is run from is in the recipe already.
fn record_code(recipe: &mut Recipe, env: &dyn Env) {
    if let Some((recorded, found)) = recipe.code.as_mut().zip(env.code()) {
        recorded.extend(found);
    }
}

/// Points an error of one of a sweep's trials at the part of the spec that gave the setting.
fn locate(error: Error, sweep: &Sweep, point: &Point) -> Error {
    let mut error = error.traced(|key| sweep.place_of(point, key));
    if let Some(name) = &point.variant {
        error = error.context(format!("in the variant `{name}`"));
    }
    if let Some(name) = &point.task {
        error = error.context(format!("on the task `{name}`"));
    }
    error
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn make(earlier: Option<&Recipe>, algorithm: Value) -> Result<Recipe> {
        let registry = Registry::default();
        let maker = RecipeMaker::new(&registry).continuing(earlier);
        let table = json!({ "env": { "id": "cartpole" }, "algorithm": algorithm });
        let none = Files::default();
        let recipe = maker.make(table.as_object().unwrap(), &none, Kernels::available()[0], UsersCode::Run)?.recipe;
        maker.check_continues(&recipe, &none, &none).map(|()| recipe)
    }

    /// Makes a run as format 1 did, with the original defaults and none that were tailored.
    fn make_of_format_1(mut algorithm: Value) -> Recipe {
        let given = algorithm.as_object_mut().unwrap();
        defaults::add_missing(given, "algorithm/ppo", Registry::default().algorithm_kind("ppo").unwrap().schema);
        let mut recipe = make(None, algorithm).unwrap();
        recipe.defaults.clear();
        recipe.spec.algorithm.settings.remove("averaging");
        recipe
    }

    #[test]
    fn a_run_keeps_general_and_tailored_defaults_that_have_changed_since_it_began() {
        let mut earlier = make(None, json!({ "id": "ppo", "envs": 5, "gamma": 0.5 })).unwrap();
        earlier.defaults["algorithm/ppo"]["envs"] = 5.into();
        earlier.defaults["algorithm/ppo for its task"]["gamma"] = 0.5.into();
        assert_eq!(make(Some(&earlier), json!({ "id": "ppo" })).unwrap(), earlier);
    }

    #[test]
    fn a_setting_that_is_taken_out_of_the_spec_is_a_change() {
        let algorithm = json!({ "id": "ppo", "gamma": 0.5 });
        for earlier in [make(None, algorithm.clone()).unwrap(), make_of_format_1(algorithm)] {
            assert_eq!(make(Some(&earlier), json!({ "id": "ppo" })).unwrap_err().key(), Some("algorithm.gamma"));
        }
    }

    #[test]
    fn a_run_from_before_a_setting_existed_gets_its_original_default_and_no_tailored_one() {
        let earlier = make_of_format_1(json!({ "id": "ppo" }));
        let continued = make(Some(&earlier), json!({ "id": "ppo" })).unwrap();
        assert_eq!(continued.spec.algorithm.settings["averaging"], 0.0);
        assert_eq!(continued.spec.algorithm.settings["gamma"], 0.98);
        assert_eq!(make(Some(&continued), json!({ "id": "ppo" })).unwrap(), continued);
        assert!(make(Some(&earlier), json!({ "id": "ppo", "averaging": 0.5 })).is_err());
    }

    #[test]
    fn recorded_defaults_that_lack_a_later_setting_get_its_original_one() {
        let mut earlier = make(None, json!({ "id": "ppo", "averaging": 0 })).unwrap();
        earlier.spec.algorithm.settings.remove("averaging");
        earlier.defaults["algorithm/ppo"].as_object_mut().unwrap().remove("averaging");
        assert_eq!(make(Some(&earlier), json!({ "id": "ppo" })).unwrap().spec.algorithm.settings["averaging"], 0.0);
    }

    #[test]
    fn a_run_that_is_submitted_again_takes_on_no_tailored_defaults() {
        let mut today = make(None, json!({ "id": "ppo" })).unwrap();
        let mut earlier = today.clone();
        earlier.defaults.remove("algorithm/ppo for its task").unwrap();
        today.keep_defaults_of(&earlier);
        assert_eq!(today.defaults, earlier.defaults);
    }

    /// Whoever adds a setting must say what it is for the runs that were stored without it.
    #[test]
    fn every_setting_has_an_original_default() {
        let registry = Registry::default();
        let envs = registry.envs().iter().map(|kind| (env_key(kind.id), kind.schema));
        let algorithms = registry.algorithms().iter().map(|kind| (algorithm_key(kind.id), kind.schema));
        for (key, schema) in envs.chain(algorithms) {
            let mut original = Table::new();
            defaults::add_missing(&mut original, &key, schema);
            for (name, _) in rollgrid_common::settings::fields(&schema()) {
                assert!(original.contains_key(name), "add `{name}` of {key} to original_defaults.json");
            }
        }
    }
}
