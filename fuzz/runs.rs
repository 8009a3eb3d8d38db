//! The readers of specs, of the files that specs name, and of what runs store.

use std::sync::{Arc, LazyLock};

use rollgrid_algorithms::{CheckedRecipe, CheckpointHeader, Policy, RecipeMaker, Registry, UsersCode};
use rollgrid_common::spec::{Archive, Files, Recipe, Spec};
use rollgrid_common::{Blob, Packet, Result};
use rollgrid_envs::Env;
use rollgrid_nn::Kernels;
use rollgrid_sweep::{Member, Planner, Standing, Step, Trials};
use serde_json::{Value, json};

use crate::spec_source::SpecSource;

/// A sweep with more trials than this is checked, and not planned.
const MAX_PLANNED: u64 = 50;
static REGISTRY: LazyLock<Registry> = LazyLock::new(Registry::default);

fn one_file(key: &str, file: &[u8]) -> Files {
    Files::from_blobs([(key.to_owned(), Blob::new(file.to_vec()))].into())
}

/// Checks a spec that names one file, under the setting `key`.
fn check(spec: &Value, key: &str, file: &[u8]) -> Result<CheckedRecipe> {
    let files = one_file(key, file);
    RecipeMaker::new(&REGISTRY).make(spec.as_object().unwrap(), &files, Kernels::available()[0], UsersCode::Run)
}

/// This reads a home's load, PV and price, and aligns them.
pub fn household(bytes: &[u8]) {
    static SPEC: LazyLock<Spec> = LazyLock::new(|| {
        let env = json!({ "id": "home-battery", "data": "home.csv", "episode_hours": 4, "forecast_hours": 2, "hold_out": false });
        let table = json!({ "env": env, "algorithm": { "id": "es" } });
        RecipeMaker::new(&REGISTRY).resolve(table.as_object().unwrap()).unwrap()
    });
    if let Ok(env) = REGISTRY.env(&SPEC, &one_file("env.data", bytes)) {
        env.warnings();
        env.average_day();
    }
}

/// This reads demonstrations, and the episodes of `evaluate --episodes`. The first byte chooses the environment.
pub fn rows(bytes: &[u8]) {
    const IDS: [&str; 3] = ["cartpole", "pendulum", "home-battery"];
    static ENVS: LazyLock<[Arc<dyn Env>; 3]> = LazyLock::new(|| {
        IDS.map(|id| check(&json!({ "env": { "id": id }, "algorithm": { "id": "es" } }), "", b"").unwrap().env.unwrap())
    });
    let Some((&choice, file)) = bytes.split_first() else { return };
    match usize::from(choice % 5) {
        index @ 0..3 => drop(ENVS[index].read_episodes(file)),
        index => {
            let algorithm = json!({ "id": "ppo", "hidden": [2], "envs": 1, "demonstrations": { "file": "shown.csv" } });
            let spec = json!({ "env": { "id": IDS[index - 3] }, "algorithm": algorithm });
            drop(check(&spec, "algorithm.demonstrations.file", file));
        }
    }
}

/// The input is a spec, and then any values of `--set`, each after a zero byte.
pub fn spec(bytes: &[u8]) {
    let mut parts = bytes.split(|&byte| byte == 0);
    let text = parts.next().unwrap_or_default();
    let sets: Vec<String> = parts.map(|part| String::from_utf8_lossy(part).into_owned()).collect();
    let Ok(source) = SpecSource::new("spec.toml".into(), text, &sets) else { return };
    let spec = match source.table().and_then(|table| RecipeMaker::new(&REGISTRY).resolve(&table)) {
        Ok(spec) => spec,
        Err(error) => return drop(source.locate(error)),
    };
    let recipe = Recipe::new(spec, &Files::default());
    recipe.run_id();
    recipe.check_continues(&recipe).unwrap();
    let Some(sweep) = &recipe.spec.sweep else { return };
    let mut planner = Planner::new(sweep, recipe.spec.seed).unwrap();
    if planner.planned_trials() <= MAX_PLANNED
        && let Some(Step::Create { seed, member }) = planner.next(&NoTrials).pop()
    {
        drop(recipe.for_trial(member.point(), seed, 0));
    }
}

struct NoTrials;

impl Trials for NoTrials {
    fn count(&self) -> u32 {
        0
    }

    fn seed(&self, _: u32) -> u64 {
        unreachable!()
    }

    fn member(&self, _: u32) -> &Member {
        unreachable!()
    }

    fn standing(&self, _: u32) -> Standing {
        unreachable!()
    }

    fn objective(&self, _: u32, _: &str) -> Option<f64> {
        unreachable!()
    }
}

/// This reads a checkpoint or a warm start, in any format, as each algorithm would.
pub fn stored(bytes: &[u8]) {
    let blob = Blob::new(bytes.to_vec());
    let packet = Packet::of_root(blob.clone());
    drop(CheckpointHeader::of(&packet));
    drop(Policy::of(&packet));
    for kind in REGISTRY.algorithms() {
        drop(kind.warm_start(&packet));
        drop((kind.reformat_warm_start)(&blob));
    }
}

/// This unpacks `env.files`, which must write nothing outside its folder.
pub fn archive(bytes: &[u8]) {
    let outer = tempfile::tempdir().unwrap();
    let folder = outer.path().join("files");
    std::fs::create_dir(&folder).unwrap();
    drop(Archive::unpack(&Blob::new([b"rollgrid files\x01", bytes].concat()), &folder));
    assert_eq!(std::fs::read_dir(outer.path()).unwrap().count(), 1);
}
