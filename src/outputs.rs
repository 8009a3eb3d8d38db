//! The files in a run folder that give its results to people and to other tools. rollgrid never reads them.

use std::path::Path;

use rollgrid_algorithms::{Policy, dispatch, held_out};
use rollgrid_common::settings::Table;
use rollgrid_common::spec::{ENV_FILES, underlay};
use rollgrid_common::{Error, Result};
use rollgrid_coordinator::store::TrialRecord;
use rollgrid_envs::Split;
use rollgrid_proto::{RunStatus, TrialStatus};
use rollgrid_report::{self as report, Extras, Results};
use serde_json::Value;

use crate::commands::context::Context;
use crate::input_files::lookup_mut;
use crate::output_file::write;
use crate::run_folder::RunFolder;
use crate::{console, scores, video};

/// This is the name of a run folder's report.
pub const REPORT: &str = "report.html";
/// This many trials get TensorBoard events without being asked for.
const MAX_EVENT_TRIALS: usize = 500;

/// Writes every result file of a run into its folder.
pub async fn write_all(folder: &RunFolder, status: &RunStatus, context: &Context) -> Result<()> {
    let results = Results::new(status);
    let json = results.to_json();
    let path = &folder.path;
    write(&path.join("result.json"), format!("{json:#}\n"))?;
    if results.is_sweep() {
        write(&path.join("trials.csv"), report::trials_csv(&json))?;
        write(&path.join("configurations.csv"), report::configurations_csv(&json))?;
        if let Some(best) = results.best() {
            write_best_spec(folder, best.trials[0].index as usize, "best").await?;
            for trial in best.first_trials() {
                if let Some(task) = &trial.task {
                    write_best_spec(folder, trial.index as usize, &format!("best-{task}")).await?;
                }
            }
        }
        write(&path.join(REPORT), render_report(folder, &results, context).await?)?;
    } else if let Some(history) = folder.history(0).await? {
        write(&path.join("metrics.csv"), report::history_csv(&history))?;
    }
    if status.trials.len() > MAX_EVENT_TRIALS {
        let note = format!(
            "only the best {MAX_EVENT_TRIALS} trials have TensorBoard events; `report --tensorboard` writes all"
        );
        console::notes(vec![note]);
    }
    write_events(folder, &results, MAX_EVENT_TRIALS).await
}

/// Writes TensorBoard events for at most `max_trials` trials, starting with those of the best configuration.
pub async fn write_events(folder: &RunFolder, results: &Results<'_>, max_trials: usize) -> Result<()> {
    let configurations = results.configurations.iter();
    let trials =
        configurations.flat_map(|configuration| configuration.trials.iter().chain(&configuration.confirmations));
    for trial in trials.take(max_trials) {
        let Some(history) = folder.history(trial.index).await? else { continue };
        let mut path = folder.path.join("tensorboard");
        if results.is_sweep() {
            path.push(trial_path(trial));
        }
        path.push("events.out.tfevents.rollgrid");
        write(&path, report::event_file(trial, &history))?;
    }
    Ok(())
}

/// Names the folder of a trial in a sweep, as in `3-ppo/seed-1` or `3-ppo/hopper/seed-1`. Of its variant's name, only
/// letters and digits are kept.
pub fn trial_path(trial: &TrialStatus) -> String {
    let mut configuration = trial.configuration.to_string();
    if let Some(variant) = &trial.variant {
        configuration.push('-');
        configuration += &variant.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    }
    if let Some(task) = &trial.task {
        configuration += &format!("/{task}");
    }
    format!("{configuration}/seed-{}", trial.seed)
}

/// Renders a run's report, with the histories and the baselines that it shows.
pub async fn render_report(folder: &RunFolder, results: &Results<'_>, context: &Context) -> Result<String> {
    let mut extras = Extras::default();
    for trial in results.charted_trials() {
        if let Some(history) = folder.history(trial).await? {
            extras.histories.insert(trial, history);
        }
    }
    extras.videos = video::kept(&folder.path, results);
    if let Some(best) = results.best().filter(|_| !results.has_tasks()) {
        add_baselines(&mut extras, folder, best.trials[0].index as usize, context).await?;
    }
    Ok(report::run_page(results, &extras))
}

/// Plays the baselines in a trial's environment, and one episode of its policy for the dispatch plot. An environment
/// that is the user's own code is left alone, so that writing a report never runs it.
async fn add_baselines(extras: &mut Extras, folder: &RunFolder, trial: usize, context: &Context) -> Result<()> {
    let recipe = folder.recipe(trial)?;
    let policy = Policy::of(&folder.checkpoint(trial, TrialRecord::latest).await?)?;
    if context.registry.env_kind(&recipe.spec.env.id)?.is_users_code {
        return Ok(());
    }
    let env = folder.env(&recipe, &context.registry).await?;
    let starts = held_out(&recipe.spec, &*env, Split::Evaluation)?;
    extras.notes = env.notes();
    extras.warnings = env.warnings();
    extras.average_day = env.average_day();
    extras.merit = env.merit();
    extras.baselines = scores::score_baselines(&*env, &env.baselines(), &starts)?;
    if let Some(start) = starts.first() {
        extras.dispatch = Error::catch_panic(|| dispatch(&policy, &*env, start, context.kernels))?;
    }
    Ok(())
}

/// Writes a trial's spec as `STEM.toml`, with copies of the files that it names, so that it runs wherever the folder goes.
async fn write_best_spec(folder: &RunFolder, trial: usize, stem: &str) -> Result<()> {
    let sweep_spec = &folder.run.record.recipe.spec;
    let record = &folder.run.trials[trial];
    let mut spec = sweep_spec.at(record.member.point())?;
    // By itself, this trial might be taken for another task than it was in its sweep.
    if let Some(tailored) = folder.run.record.recipe.tailored_defaults(&spec, record.member.point()) {
        underlay(&mut spec, "algorithm", tailored);
    }
    spec.insert("name".to_owned(), format!("{:.100}", format!("{:.95}-{stem}", sweep_spec.name)).into());
    spec.insert("seed".to_owned(), record.seed.into());
    for (key, blob) in folder.files(&folder.recipe(trial)?).await?.blobs() {
        // `best.toml` finds its code where its sweep did.
        if key == ENV_FILES {
            continue;
        }
        let Some(setting) = lookup_mut(&mut spec, key) else { continue };
        let name = Path::new(setting.as_str().unwrap_or_default()).file_name().unwrap_or_default().to_string_lossy();
        let copy = format!("{stem}-inputs/{key}-{name}");
        write(&folder.path.join(&copy), blob.bytes())?;
        *setting = copy.into();
    }
    let table = toml::to_string(&without_nulls(spec.into()))
        .map_err(|error| Error::failure(format!("cannot write {stem}.toml: {error}")))?;
    write(&folder.path.join(format!("{stem}.toml")), best_spec_comment(folder, record) + &table)
}

/// Writes the comment at the top of `best.toml`. Under population-based training, it lists the settings of each round.
fn best_spec_comment(folder: &RunFolder, record: &TrialRecord) -> String {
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
    text
}

/// Removes nulls, which TOML cannot hold, and any table that is then empty.
fn without_nulls(value: Value) -> Value {
    let Value::Object(table) = value else { return value };
    let kept = table.into_iter().map(|(name, value)| (name, without_nulls(value)));
    kept.filter(|(_, value)| !value.is_null() && !value.as_object().is_some_and(Table::is_empty)).collect()
}
