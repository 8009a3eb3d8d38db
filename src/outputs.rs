//! The copies of a run's results that lie beside its store, for people and other tools. rollgrid never reads them.

use std::path::Path;

use rollgrid_algorithms::{Policy, dispatch, held_out};
use rollgrid_common::settings::Table;
use rollgrid_common::{Error, Result};
use rollgrid_coordinator::store::TrialRecord;
use rollgrid_envs::Split;
use rollgrid_proto::RunStatus;
use rollgrid_report::{self as report, Extras, Results};
use serde_json::Value;

use crate::commands::Context;
use crate::run_folder::RunFolder;
use crate::{console, summary};

pub const REPORT: &str = "report.html";
/// How many trials get TensorBoard events without being asked for.
const EVENT_TRIALS: usize = 500;

/// A reader finds the old contents or the new, never half.
pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".new");
    let written = path.parent().map_or(Ok(()), std::fs::create_dir_all).and_then(|()| std::fs::write(&draft, contents));
    written.and_then(|()| std::fs::rename(&draft, path)).map_err(|error| {
        std::fs::remove_file(&draft).ok();
        Error::failure(format!("cannot write {}: {error}", path.display()))
            .help("check the path and make room, then repeat the command")
    })
}

pub async fn write_all(folder: &RunFolder, status: &RunStatus, context: &Context) -> Result<()> {
    let (results, path) = (Results::new(status), &folder.path);
    let json = results.to_json();
    write(&path.join("result.json"), format!("{json:#}\n"))?;
    if results.is_sweep() {
        let [trials, configurations] = Results::to_csv(&json);
        write(&path.join("trials.csv"), trials)?;
        write(&path.join("configurations.csv"), configurations)?;
        if let Some(best) = results.best() {
            write_best(folder, best.trials[0].index as usize).await?;
        }
        write(&path.join(REPORT), page(folder, &results, context).await?)?;
    } else if let Some(history) = folder.history(0).await? {
        write(&path.join("metrics.csv"), report::history_csv(&history))?;
    }
    if status.trials.len() > EVENT_TRIALS {
        let note =
            format!("only the best {EVENT_TRIALS} trials have TensorBoard events; `report --tensorboard` writes all");
        console::notes(vec![note]);
    }
    write_events(folder, &results, EVENT_TRIALS).await
}

/// For at most `count` trials, those of the best configurations first.
pub async fn write_events(folder: &RunFolder, results: &Results<'_>, count: usize) -> Result<()> {
    for trial in results.configurations.iter().flat_map(|it| it.trials.iter().chain(&it.confirmations)).take(count) {
        let Some(history) = folder.history(trial.index).await? else { continue };
        let variant = trial.variant.iter().flat_map(|name| name.split(|c: char| !c.is_ascii_alphanumeric()));
        let group = variant.fold(trial.configuration.to_string(), |name, word| format!("{name}-{word}"));
        let place = if results.is_sweep() { format!("{group}/seed-{}", trial.seed) } else { String::new() };
        write(
            &folder.path.join("tensorboard").join(place).join("events.out.tfevents.rollgrid"),
            report::events(trial, &history),
        )?;
    }
    Ok(())
}

pub async fn page(folder: &RunFolder, results: &Results<'_>, context: &Context) -> Result<String> {
    let mut extras = Extras::default();
    for trial in results.charted_trials() {
        extras.histories.extend(folder.history(trial).await?.map(|history| (trial, history)));
    }
    if let Some(trial) = results.best().map(|best| best.trials[0].index as usize) {
        let (recipe, policy) =
            (folder.recipe(trial)?, Policy::of(&folder.checkpoint(trial, TrialRecord::latest).await?)?);
        if !context.registry.env_kind(&recipe.spec.env.id)?.is_users_code {
            let env = folder.env(&recipe, &context.registry).await?;
            let starts = held_out(&recipe.spec, &*env, Split::Evaluation)?;
            (extras.notes, extras.baselines) = (env.notes(), summary::baselines(&*env, &starts)?);
            if let Some(start) = starts.first() {
                extras.dispatch = Error::catch_panic(|| dispatch(&policy, &*env, start, context.kernels))?;
            }
        }
    }
    Ok(report::run_page(results, &extras))
}

/// Writes `best.toml`, with copies of the files that it names, so that it runs wherever the folder goes.
async fn write_best(folder: &RunFolder, trial: usize) -> Result<()> {
    let (spec, record) = (&folder.run.record.recipe.spec, &folder.run.trials[trial]);
    let mut all = Value::from(spec.at(record.member.point())?);
    (all["name"], all["seed"]) = (format!("{:.95}-best", spec.name).into(), record.seed.into());
    for (key, blob) in folder.files(&folder.recipe(trial)?).await?.blobs() {
        let setting = key.split('.').fold(&mut all, |table, name| &mut table[name]);
        let name = Path::new(setting.as_str().unwrap_or_default()).file_name().unwrap_or_default().to_string_lossy();
        let copy = format!("best-inputs/{key}-{name}");
        write(&folder.path.join(&copy), blob.bytes())?;
        *setting = copy.into();
    }
    let mut text = format!(
        "# Configuration {} of {}, the best on the validation episodes.\n",
        record.member.configuration, folder.run.id
    );
    if record.member.course.len() > 1 {
        text += "# These are its last settings. It was trained with the following ones, each from its round on:\n";
        for (stage, point) in &record.member.course {
            text += &format!("#   round {}: {}\n", stage + 1, serde_json::json!(point.params));
        }
    }
    let table = toml::to_string(&without_nulls(all))
        .map_err(|error| Error::failure(format!("cannot write best.toml: {error}")))?;
    write(&folder.path.join("best.toml"), text + &table)
}

/// TOML has no null, and a table left empty says nothing.
fn without_nulls(value: Value) -> Value {
    let Value::Object(table) = value else { return value };
    let kept = table.into_iter().map(|(name, value)| (name, without_nulls(value)));
    kept.filter(|(_, value)| !value.is_null() && !value.as_object().is_some_and(Table::is_empty)).collect()
}
