//! What the registry knows of an environment before it is built.

use std::sync::Arc;

use rollgrid_common::Result;
use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::{Files, Spec};
use rollgrid_common::stored::Schema;
use serde_json::Value;

use crate::checks::{check_history, check_spaces};
use crate::environment::Environment;
use crate::history::{HistorySettings, StackedEnv};
use crate::native::NativeEnv;
use crate::vec_env::Env;

const HISTORY: &str = "history";

type Build = dyn Fn(&Spec, &Files) -> Result<Arc<dyn Env>> + Send + Sync;

/// A registered environment. Its fields know only its own settings, and its methods add `history`.
#[derive(Clone)]
pub struct EnvKind {
    pub id: &'static str,
    /// Gives the JSON Schema of its settings.
    pub schema: fn() -> Value,
    /// Checks the settings, and writes out their defaults.
    pub resolve: fn(&Table) -> Result<Table>,
    /// Whether building it runs code that the spec names, which coordinators and reports never do.
    pub is_users_code: bool,
    pub build: Arc<Build>,
}

impl EnvKind {
    pub fn of<E: Environment>() -> Self {
        Self::new::<E>(None)
    }

    /// Gives the JSON Schema of all that its `[env]` table takes.
    pub fn full_schema(&self) -> Value {
        let mut schema = (self.schema)();
        if !self.has_own_history() {
            schema["properties"][HISTORY] = settings::schema::<HistorySettings>()["properties"][HISTORY].take();
        }
        schema
    }

    /// Checks an `[env]` table, and writes out its defaults. A `history` of 0 is left out, as in runs from before it.
    pub fn resolve_table(&self, table: &Table) -> Result<Table> {
        let mut own = table.clone();
        let history = self.take_history(&mut own)?;
        let mut resolved = (self.resolve)(&own)?;
        resolved.extend((history > 0).then(|| (HISTORY.to_owned(), history.into())));
        Ok(resolved)
    }

    /// Builds the environment of a resolved spec.
    pub fn build_env(&self, mut spec: Spec, files: &Files) -> Result<Arc<dyn Env>> {
        let history = self.take_history(&mut spec.env.settings)?;
        let plain = (self.build)(&spec, files)?;
        if history == 0 {
            return Ok(plain);
        }
        check_history(&plain.spaces(), history)?;
        Ok(Arc::new(StackedEnv::new(plain, history)))
    }

    fn take_history(&self, table: &mut Table) -> Result<usize> {
        if !table.contains_key(HISTORY) || self.has_own_history() {
            return Ok(0);
        }
        let only_history = table.shift_remove_entry(HISTORY).into_iter().collect();
        Ok(settings::parse::<HistorySettings>("env", &only_history)?.history)
    }

    fn has_own_history(&self) -> bool {
        settings::fields(&(self.schema)()).any(|(name, _)| name == HISTORY)
    }

    /// The kind of an environment that format 1 had, with the schema that its state had then.
    pub(crate) fn since_format_1<E: Environment>(state: fn() -> Schema) -> Self {
        Self::new::<E>(Some(state))
    }

    fn new<E: Environment>(format_1: Option<fn() -> Schema>) -> Self {
        Self {
            id: E::ID,
            schema: settings::schema::<E::Settings>,
            resolve: |table| Ok(settings::to_table(&settings::parse::<E::Settings>("env", table)?)),
            is_users_code: false,
            build: Arc::new(move |spec, files| {
                let env = E::new(settings::parse("env", &spec.env.settings)?, files)?;
                check_spaces(&env.spaces()).map_err(|error| error.context(format!("environment `{}`", E::ID)))?;
                Ok(Arc::new(NativeEnv::new(env, format_1)?))
            }),
        }
    }
}
