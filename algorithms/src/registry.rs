//! Finds environments and algorithms by id, and builds them from a spec.

use std::sync::Arc;

use rollgrid_common::spec::{Files, Spec, algorithm_key, env_key};
use rollgrid_common::{Error, Result, Spaces, text};
use rollgrid_envs::{Env, EnvKind, Environment};
use rollgrid_nn::Kernels;

use crate::builtin::builtin;
use crate::defaults;
use crate::jobs::TrialSetup;
use crate::kind::AlgorithmKind;
use crate::trial::Trainer;

/// The environments and algorithms that a rollgrid binary offers. The default has the built-in ones.
#[derive(Clone)]
pub struct Registry {
    envs: Vec<EnvKind>,
    algorithms: Vec<AlgorithmKind>,
}

impl Default for Registry {
    fn default() -> Self {
        Self { envs: rollgrid_envs::builtin(), algorithms: builtin() }
    }
}

impl Registry {
    /// Adds an environment, in place of any other with its id.
    #[must_use]
    pub fn with_env<E: Environment>(self) -> Self {
        self.with_kind(EnvKind::of::<E>())
    }
}

#[doc(hidden)]
impl Registry {
    #[must_use]
    pub fn with_kind(mut self, new: EnvKind) -> Self {
        self.envs.retain(|kind| kind.id != new.id);
        self.envs.push(new);
        self
    }

    pub fn envs(&self) -> &[EnvKind] {
        &self.envs
    }

    pub fn algorithms(&self) -> &[AlgorithmKind] {
        &self.algorithms
    }

    pub fn env_kind(&self, id: &str) -> Result<EnvKind> {
        find("env.id", id, &self.envs, |kind| kind.id)
    }

    pub fn algorithm_kind(&self, id: &str) -> Result<AlgorithmKind> {
        find("algorithm.id", id, &self.algorithms, |kind| kind.id)
    }

    /// Builds the environment of a resolved spec.
    pub fn env(&self, spec: &Spec, files: &Files) -> Result<Arc<dyn Env>> {
        self.env_kind(&spec.env.id)?.build_env(self.with_later_settings(spec)?, files)
    }

    /// Builds the algorithm of a resolved spec.
    pub fn trainer(&self, spec: &Spec, spaces: Spaces, kernels: Kernels) -> Result<Box<dyn Trainer>> {
        let setup = TrialSetup { seed: spec.seed, spaces, kernels };
        (self.algorithm_kind(&spec.algorithm.id)?.build)(&self.with_later_settings(spec)?, setup)
    }

    /// A resolved spec names every setting that there was when its run began. This adds those that have come since,
    /// with the values that leave the run as it was.
    pub(crate) fn with_later_settings(&self, spec: &Spec) -> Result<Spec> {
        let mut spec = spec.clone();
        // A coordinator builds trainers, and need not know the environment.
        if let Ok(kind) = self.env_kind(&spec.env.id) {
            defaults::add_missing(&mut spec.env.settings, &env_key(kind.id), kind.schema);
        }
        let kind = self.algorithm_kind(&spec.algorithm.id)?;
        defaults::add_missing(&mut spec.algorithm.settings, &algorithm_key(kind.id), kind.schema);
        Ok(spec)
    }
}

fn find<K: Clone>(key: &str, id: &str, kinds: &[K], id_of: fn(&K) -> &'static str) -> Result<K> {
    let unknown = || Error::setting(key, format!("cannot be {id:?}")).help(text::suggest(id, kinds.iter().map(id_of)));
    kinds.iter().find(|kind| id_of(kind) == id).cloned().ok_or_else(unknown)
}
