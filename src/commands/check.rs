//! `rollgrid check`.

use std::process::ExitCode;
use std::time::Instant;

use rollgrid_algorithms::trial_play;
use rollgrid_common::settings::Table;
use rollgrid_common::spec::Recipe;
use rollgrid_common::{Error, Result, text};
use rollgrid_envs::{Env, Survey};
use serde_json::{Value, json};

use super::context::Context;
use crate::console;
use crate::spec_file::SpecFile;
pub use crate::spec_source::SpecArguments as Arguments;
use crate::spec_source::SpecSource;

pub async fn check(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let SpecFile { recipe, env, .. } = SpecFile::check(SpecSource::read(arguments)?, None, context).await?;
    let spec = &recipe.spec;
    let notes = env.notes();
    console::notes(notes.clone());
    console::warnings(&env.warnings());
    let about = match &spec.sweep {
        Some(sweep) => {
            let configurations = sweep.configuration_count(&sweep.spaces()?);
            let seeds = sweep.seeds(spec.seed).len();
            match sweep.tasks.len() {
                0 => format!("a sweep of {configurations} × {seeds} trials (configurations × seeds)"),
                tasks => {
                    format!("a sweep of {configurations} × {seeds} × {tasks} trials (configurations × seeds × tasks)")
                }
            }
        }
        None => format!("`{}` on `{}`, with {}", spec.algorithm.id, spec.env.id, env.spaces()),
    };
    let survey = survey(&*env).map_err(|error| Error::input(error.to_string()))?;
    let text = format!("{} is valid: {about}\n\n{}{}", spec.name, survey_table(&survey), chosen_settings(&recipe));
    let mut found = json!(survey);
    // Without a timing in it, the JSON of a Rust environment's spec is the same each time, and can be compared.
    if env.survey().is_none() {
        found["steps_per_second"].take();
    }
    context.finish(
        json!({ "name": spec.name, "spec": spec, "env": found, "notes": notes, "warnings": env.warnings() }),
        text,
    )
}

/// Lists a run's `[algorithm]` settings. A sweep's trials differ in those, so it lists its tailored defaults instead.
fn chosen_settings(recipe: &Recipe) -> String {
    let section = |heading: &str, settings: &Table| {
        let as_row =
            |(name, value): (&String, &Value)| Some(vec![name.clone(), toml::Value::try_from(value).ok()?.to_string()]);
        format!("\n\n{heading}:\n{}", console::table(&settings.iter().filter_map(as_row).collect::<Vec<_>>(), 2))
    };
    if recipe.spec.sweep.is_none() {
        return section("`[algorithm]`, with the defaults for this task", &recipe.spec.algorithm.settings);
    }
    let tailored = recipe.all_tailored_defaults().filter(|(_, defaults)| !defaults.is_empty());
    tailored.map(|(key, defaults)| section(&format!("The defaults of {key}"), defaults)).collect()
}

/// A Python environment has been surveyed by the time it is built. Any other is played here.
fn survey(env: &dyn Env) -> Result<Survey> {
    if let Some(survey) = env.survey() {
        return Ok(survey);
    }
    let spaces = env.spaces();
    let began = Instant::now();
    let played = Error::catch_panic(|| trial_play(env))?;
    Ok(Survey {
        observation_space: format!("size {}", spaces.features()),
        action_space: spaces.describe_action(),
        agents: spaces.agents.len().max(1),
        has_masks: false,
        steps_per_second: played.steps as f64 / began.elapsed().as_secs_f64(),
        repeats: played.repeats,
        interferes: played.repeats.then_some(played.interferes),
        isolation: None,
    })
}

fn survey_table(survey: &Survey) -> String {
    let yes_or_no = |truth: bool| if truth { "yes" } else { "no" }.to_owned();
    let speed = match survey.steps_per_second {
        rate if rate < 10.0 => format!("{rate:.2}"),
        rate => text::grouped(rate as u64),
    };
    let mut rows = vec![("observations", survey.observation_space.clone()), ("actions", survey.action_space.clone())];
    if survey.agents > 1 {
        rows.push(("agents", survey.agents.to_string()));
    }
    rows.push(("action masks", yes_or_no(survey.has_masks)));
    rows.push(("speed", format!("about {speed} steps/s, one at a time")));
    rows.push(("repeats from its seed", yes_or_no(survey.repeats)));
    rows.push(("copies interfere", survey.interferes.map_or("not tested".to_owned(), yes_or_no)));
    rows.extend(survey.isolation.clone().map(|isolation| ("isolation", isolation)));
    let rows: Vec<_> = rows.into_iter().map(|(name, value)| vec![name.to_owned(), value]).collect();
    console::table(&rows, 2)
}
