//! Tells the user when a finished policy is no better than a random one, and why that may be, or loses to a baseline.

use std::time::{Duration, Instant};

use rollgrid_algorithms::{RandomPlay, Registry, held_out};
use rollgrid_common::spec::Spec;
use rollgrid_common::sweep::Point;
use rollgrid_common::text::grouped;
use rollgrid_common::{Error, Result};
use rollgrid_envs::{OPTIMUM, Split};
use rollgrid_proto::{RunStatus, State, TrialStatus};
use rollgrid_report::{Results, describe_defeat, params};

use crate::scores::score_baselines;
use crate::spec_file::SpecFile;

/// Random play may take this long, or this share of the trial's training time if that is longer.
const MIN_TIME: Duration = Duration::from_secs(5);
const TIME_SHARE: f64 = 0.1;
/// Few algorithms get far in fewer iterations than this.
const FEW_ITERATIONS: u64 = 30;

/// Gives the warning for a run whose policy does not beat random actions. Of a sweep, the best trial counts.
pub fn no_better_than_random(status: &RunStatus, file: &SpecFile) -> Option<String> {
    let trial = judged_trial(status, &file.recipe.spec)?;
    let policy_return = *trial.metrics.get("return")?;
    // The result stands without this check, so an environment that fails under random actions only goes unchecked.
    let random = Error::catch_panic(|| play_randomly(policy_return, trial, file)).ok()??;
    if random.is_beaten_by(policy_return) {
        return None;
    }
    let causes = likely_causes(trial, &file.recipe.spec, &random).join("\n  - ");
    Some(format!(
        "the policy is no better than a random one: its return is {policy_return:.2}, and random actions get {:.2}. \
         Likely causes:\n  - {causes}",
        random.mean()
    ))
}

/// Gives the warning for a run whose policy loses to a baseline that could be deployed. Of a sweep, the best
/// configuration counts, in its own environment.
pub fn loses_to_baseline(status: &RunStatus, file: &SpecFile, registry: &Registry) -> Result<Option<String>> {
    let results = Results::new(status);
    let Some(best) = results.best().filter(|_| !results.has_tasks()) else { return Ok(None) };
    let trial = best.trials[0];
    let point = Point { variant: trial.variant.clone(), params: params(trial), task: None };
    let recipe = file.recipe.for_trial(&point, trial.seed, 0)?;
    // An environment that is the user's own code has no baselines, and may be slow to build.
    if registry.env_kind(&recipe.spec.env.id)?.is_users_code {
        return Ok(None);
    }
    let env = if results.is_sweep() {
        registry.env(&recipe.spec, &recipe.files_among(&file.files)?)?
    } else {
        file.env.clone()
    };
    let Some(score) = results.final_score(env.merit()) else { return Ok(None) };
    let deployable: Vec<_> = env.baselines().into_iter().filter(|&name| name != OPTIMUM).collect();
    let baselines = score_baselines(&*env, &deployable, &held_out(&recipe.spec, &*env, Split::Evaluation)?)?;
    Ok(describe_defeat(env.merit(), score.value, &baselines))
}

/// Only the spec's own environment is at hand, so a sweep that changes it has no such trial.
fn judged_trial<'a>(status: &'a RunStatus, spec: &Spec) -> Option<&'a TrialStatus> {
    let Some(sweep) = &spec.sweep else {
        return status.trials.first().filter(|trial| trial.state() == State::Succeeded);
    };
    let trials = Results::new(status).best()?.trials.clone();
    let mean_return = |trial: &TrialStatus| trial.metrics.get("return").copied().unwrap_or(f64::MIN);
    let best = trials.into_iter().max_by(|a, b| mean_return(a).total_cmp(&mean_return(b)))?;
    let changes_env = !sweep.tasks.is_empty()
        || params(best).keys().any(|key| key.starts_with("env."))
        || sweep.variants.values().any(|variant| !variant.env.is_empty());
    (!changes_env).then_some(best)
}

fn play_randomly(policy_return: f64, trial: &TrialStatus, file: &SpecFile) -> Result<Option<RandomPlay>> {
    let deadline = Instant::now() + MIN_TIME.max(Duration::from_secs_f64(TIME_SHARE * trial.train_seconds));
    let starts = held_out(&file.recipe.spec, &*file.env, Split::Evaluation)?;
    let training_steps = trial.progress.unwrap_or_default().steps;
    RandomPlay::against(policy_return, training_steps, &*file.env, &starts, &|| Instant::now() > deadline)
}

/// Lists the causes for which the run gives evidence, and then those that are always possible.
fn likely_causes(trial: &TrialStatus, spec: &Spec, random: &RandomPlay) -> Vec<String> {
    let progress = trial.progress.unwrap_or_default();
    let number = |name: &str| spec.algorithm.settings.get(name).and_then(serde_json::Value::as_f64);
    let steps = grouped(progress.steps);
    let mut causes = Vec::new();
    if number("learning_rate") == Some(0.0) {
        causes.push("`algorithm.learning_rate` is 0, so no weight has changed".to_owned());
    }
    if number("warmup_steps").is_some_and(|warmup_steps| warmup_steps >= progress.steps as f64) {
        causes.push(format!("all {steps} steps were within `algorithm.warmup_steps`, so learning never began"));
    }
    if let Some(train_return) = progress.train_return.filter(|&train_return| random.is_beaten_by(train_return)) {
        causes.push(format!(
            "training episodes got {train_return:.2}, so the policy may rely on its exploration noise, which evaluation \
             leaves out, or the evaluation episodes may be of another kind"
        ));
    }
    if random.is_flat() {
        causes.push(
            "every random episode had the same return, so exploration may never find the reward; reward progress \
             towards the goal, or try `dqn` or `sac`, which explore further"
                .to_owned(),
        );
    }
    causes.push(if progress.iterations < FEW_ITERATIONS {
        format!(
            "{steps} steps made only {} iterations; raise the budget in `[stop]`, and the run goes on",
            progress.iterations
        )
    } else {
        format!(
            "{steps} steps may be too few; if `train_return` in metrics.csv still rises, raise the budget in `[stop]`"
        )
    });
    causes.push(
        "the reward may not depend on the actions, or the observation may lack what a good action depends on"
            .to_owned(),
    );
    causes.push("the learning rate may be too high, if `train_return` rose and then fell".to_owned());
    causes
}
