//! `rollgrid evaluate`.

use std::path::PathBuf;
use std::process::ExitCode;

use rollgrid_algorithms::{held_out, score_policy};
use rollgrid_common::spec::MAX_INPUT_BYTES;
use rollgrid_common::{Control, Error, Result};
use rollgrid_coordinator::stored_status;
use rollgrid_envs::Split;
use rollgrid_report::Results;

use super::context::Context;
use super::policy::{Chosen, PolicyArguments};
use crate::run_folder::RunFolder;
use crate::scores::Scores;
use crate::video::{Recorder, Recording};
use crate::{console, input, output_file, outputs};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArguments,
    /// A CSV file with a row for each episode to play, in place of the evaluation episodes.
    #[arg(long, value_name = "FILE")]
    episodes: Option<PathBuf>,
    /// Play the validation episodes. Use these to choose between settings, so that the evaluation stays honest.
    #[arg(long, conflicts_with = "episodes")]
    validation: bool,
    /// Record the first episode as a .gif, or with ffmpeg as an .mp4 or a .webm. The run's report then shows it.
    #[arg(long, value_name = "FILE")]
    pub video: Option<PathBuf>,
}

pub async fn evaluate(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let recorder = arguments.video.as_deref().map(|path| Recorder::new(path, &context.python)).transpose()?;
    let Chosen { folder, recipe, policy, steps } = arguments.policy.open().await?;
    let env = folder.env(&recipe, &context.registry).await?;
    console::notes(env.notes());
    console::warnings(&env.warnings());
    let starts = match &arguments.episodes {
        Some(path) => {
            env.read_episodes(&input::read(path, MAX_INPUT_BYTES)?).map_err(|error| error.context(path.display()))?
        }
        None => {
            held_out(&recipe.spec, &*env, if arguments.validation { Split::Validation } else { Split::Evaluation })?
        }
    };
    if let Some((recorder, start)) = recorder.zip(starts.first()) {
        let recording = recorder.record(&policy, &*env, start, context.kernels)?;
        console::report(format_args!("wrote {}", recording.path.display()));
        if let Err(error) = show_in_report(&recording, &folder, &policy.sha256()?, context).await {
            console::warnings(&[format!("the report does not show the video: {error}")]);
        }
    }
    let metrics = Error::catch_panic(|| score_policy(&policy, &*env, &starts, context.kernels, &Control::default()))?;
    let scores = Scores::new(metrics, &*env, &starts)?;
    let mut json = scores.to_json();
    json["steps"] = steps.into();
    json["policy_sha256"] = policy.sha256()?.into();
    let defeat = Vec::from_iter(scores.defeat());
    if let Some(path) = &arguments.video {
        json["video"] = path.to_string_lossy().into();
    }
    json["notes"] = env.notes().into();
    json["warnings"] = [env.warnings(), defeat.clone()].concat().into();
    let code = context.finish(json, scores.to_text());
    console::warnings(&defeat);
    code
}

/// Keeps a copy of the recording in the run folder, and writes the report again.
async fn show_in_report(
    recording: &Recording,
    folder: &RunFolder,
    policy_sha256: &str,
    context: &Context,
) -> Result<()> {
    recording.keep(&folder.path, policy_sha256)?;
    let status = stored_status(&folder.run);
    if !status.trials.iter().any(|trial| trial.policy_sha256() == policy_sha256) {
        return Err(Error::input("a report has only the last policies of trials that have succeeded"));
    }
    let page = outputs::render_report(folder, &Results::new(&status), context).await?;
    output_file::write(&folder.path.join(outputs::REPORT), page)
}
