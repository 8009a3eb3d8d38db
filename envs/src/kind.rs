//! What the registry knows of an environment before it is built.

use std::sync::Arc;

use rollgrid_common::Result;
use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::{Files, Spec};
use rollgrid_common::stored::Schema;
use serde_json::Value;

use crate::checks::check_spaces;
use crate::environment::Environment;
use crate::native::NativeEnv;
use crate::vec_env::Env;

type Build = dyn Fn(&Spec, &Files) -> Result<Arc<dyn Env>> + Send + Sync;

/// A registered environment.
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
