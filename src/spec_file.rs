//! Checks a spec, together with the files and the code that it names.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use rollgrid_algorithms::{RecipeMaker, UsersCode};
use rollgrid_common::settings::Table;
use rollgrid_common::spec::{Archive, Code, Device, ENV_FILES, Files, Recipe, Spec};
use rollgrid_common::sweep::{Point, lookup};
use rollgrid_common::{Blob, Result};
use rollgrid_coordinator::store::Store;
use rollgrid_envs::Env;
use serde_json::Value;

use crate::commands::context::Context;
use crate::console;
use crate::input_files::{gather_files, probes};
use crate::run_folder::RunFolder;
use crate::spec_source::SpecSource;

/// A spec that has passed every check.
pub struct SpecFile {
    pub recipe: Recipe,
    pub files: Files,
    /// The run's environment. For a sweep, it is that of the first configuration.
    pub env: Arc<dyn Env>,
    pub source: SpecSource,
}

impl SpecFile {
    /// `earlier` is the run that the spec is to continue, whose defaults hold in place of today's.
    pub async fn check(source: SpecSource, earlier: Option<&Recipe>, context: &Context) -> Result<Self> {
        let maker = RecipeMaker::new(&context.registry).continuing(earlier);
        let checked = async {
            let mut table = source.table()?;
            Spec::add_implied_tables(&mut table);
            // A fault in a setting is named before any file is read.
            maker.resolve(&table)?;
            let mut blobs = gather_files(&source, &mut table, context).await?;
            let code = Code { folder: code_folder(&source).await, ..Code::default() };
            blobs.extend(pack_code(&table, Path::new(&code.folder), context)?);
            let files = Files::from_blobs(blobs).with_code(Some(code));
            let mut checked = maker.make(&table, &files, context.kernels, UsersCode::Run)?;
            checked.recipe.code.take_if(|code| code.versions.is_empty());
            Ok((checked, files))
        };
        let (checked, files) = checked.await.map_err(|error| source.locate(error))?;
        let file =
            Self { recipe: checked.recipe, files, env: checked.env.expect("every environment was built"), source };
        file.warn_of_other_versions(earlier);
        Ok(file)
    }

    /// Warns if the run `earlier` is to go on under another version of Python or Gymnasium.
    fn warn_of_other_versions(&self, earlier: Option<&Recipe>) {
        let codes = earlier.and_then(|earlier| earlier.code.as_ref()).zip(self.recipe.code.as_ref());
        if let Some(difference) = codes.and_then(|(old, new)| old.other_versions(new)) {
            console::report(format_args!("warning: {difference}, so the same-bits promise is off"));
        }
    }

    /// Gives the devices that any of its trials needs.
    pub fn devices(&self) -> Result<BTreeSet<Device>> {
        let mut points = probes(&self.recipe.spec)?;
        if self.recipe.spec.sweep.is_none() {
            points.push(Point::default());
        }
        Ok(points.iter().filter_map(|point| self.recipe.device_at(point)).collect())
    }
}

/// Gives the folder that a Python environment runs in. A sweep's `best.toml` runs where its sweep did.
async fn code_folder(source: &SpecSource) -> String {
    let folder = source.folder();
    if Store::exists(&folder)
        && let Ok(run_folder) = RunFolder::open(&folder).await
        && let Some(code) = run_folder.run.record.recipe.code
    {
        return code.folder;
    }
    folder.to_string_lossy().into_owned()
}

/// Packs the files of `env.files`, and of each other list that a sweep gives that setting.
fn pack_code(table: &Table, folder: &Path, context: &Context) -> Result<BTreeMap<String, Blob>> {
    let spec = Spec::parse(table)?;
    let mut archives = BTreeMap::new();
    let mut add = |trial: &Table, is_swept: bool| -> Result<()> {
        let kind = context.registry.env_kind(trial["env"]["id"].as_str().unwrap_or_default())?;
        let Some(list) = lookup(trial, ENV_FILES).filter(|_| kind.is_users_code) else { return Ok(()) };
        let Some(swept_key) = Recipe::swept_input_key(ENV_FILES, list) else { return Ok(()) };
        if let Entry::Vacant(entry) = archives.entry(if is_swept { swept_key } else { ENV_FILES.to_owned() }) {
            let paths = list.as_array().into_iter().flatten().filter_map(Value::as_str).map(str::to_owned);
            entry.insert(Archive::pack(folder, &paths.collect::<Vec<_>>())?);
        }
        Ok(())
    };
    add(table, false)?;
    for point in probes(&spec)? {
        let trial = spec.at(&point)?;
        add(&trial, lookup(&trial, ENV_FILES) != lookup(table, ENV_FILES))?;
    }
    Ok(archives)
}
