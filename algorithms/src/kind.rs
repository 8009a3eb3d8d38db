//! What the registry knows of an algorithm before it is built.

use std::sync::Arc;

use rollgrid_common::settings::{self, Table};
use rollgrid_common::spec::Spec;
use rollgrid_common::{Blob, Packet, Result, Spaces};
use serde_json::Value;

use crate::algorithm::Algorithm;
use crate::checkpoint::WarmStartFile;
use crate::jobs::TrialSetup;
use crate::tailoring::Tailoring;
use crate::trial::{Trainer, TypedTrainer};

/// A registered algorithm.
#[derive(Clone, Copy)]
pub struct AlgorithmKind {
    pub id: &'static str,
    /// Gives the JSON Schema of its settings.
    pub schema: fn() -> Value,
    /// Gives the settings whose defaults differ from those of the algorithm's type.
    presets: fn() -> Value,
    /// Gives the defaults that depend on the task. Where several apply, the later one wins.
    pub tailorings: fn() -> Vec<Tailoring>,
    extract_warm_start: fn(&str, &Packet) -> Result<Blob>,
    /// Writes a warm-start file again in today's format.
    pub reformat_warm_start: fn(&Blob) -> Result<Blob>,
    resolve: fn(&Table) -> Result<Table>,
    /// Says what the algorithm would need to work with these settings and spaces, if it cannot.
    pub(crate) needs: fn(&Table, &Spaces) -> Result<Option<&'static str>>,
    pub(crate) build: fn(&Spec, TrialSetup) -> Result<Box<dyn Trainer>>,
}

impl AlgorithmKind {
    pub(crate) fn of<A: Algorithm>() -> Self {
        Self {
            id: A::ID,
            schema: settings::schema::<A::Settings>,
            presets: || Value::Null,
            tailorings: Vec::new,
            extract_warm_start: WarmStartFile::<A>::extract,
            reformat_warm_start: WarmStartFile::<A>::reformat,
            resolve: |table| Ok(settings::to_table(&settings::parse::<A::Settings>("algorithm", table)?)),
            needs: |table, spaces| Ok(A::needs(&settings::parse("algorithm", table)?, spaces)),
            build: |spec, setup| {
                let spaces = setup.spaces.clone();
                let algorithm = Arc::new(A::new(settings::parse("algorithm", &spec.algorithm.settings)?, setup)?);
                Ok(Box::new(TypedTrainer { id: spec.algorithm.id.clone(), algorithm, spaces, stop: spec.stop.clone() }))
            },
        }
    }

    /// The same algorithm under another name, with other defaults.
    pub(crate) fn variant(self, id: &'static str, presets: fn() -> Value) -> Self {
        Self { id, presets, ..self }
    }

    /// The same algorithm with defaults that depend on the task.
    pub(crate) fn tailored(self, tailorings: fn() -> Vec<Tailoring>) -> Self {
        Self { tailorings, ..self }
    }

    /// Extracts what a warm start takes from a checkpoint of this algorithm.
    pub fn warm_start(&self, checkpoint: &Packet) -> Result<Blob> {
        (self.extract_warm_start)(self.id, checkpoint)
    }

    /// Checks its settings, and writes out their defaults.
    pub fn resolve(&self, table: &Table) -> Result<Table> {
        let mut settings = settings::to_table(&(self.presets)());
        settings.extend(table.clone());
        (self.resolve)(&settings)
    }
}
