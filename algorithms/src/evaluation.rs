//! Scores a policy, or a baseline, on a list of episodes.

use std::collections::BTreeMap;

use rollgrid_common::spec::Spec;
use rollgrid_common::{Control, Error, Metrics, Result, text};
use rollgrid_envs::{Copies, Env, Episode, Saved, Split, Step};
use rollgrid_nn::Kernels;
use serde::{Deserialize, Serialize};

use crate::policy::Actor;
use crate::{Policy, Trial};

/// How many episodes are played side by side.
pub(crate) const BATCH: usize = 128;
const MAX_EPISODE_STEPS: u64 = 10_000_000;

/// A finished trial's result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// Means over the evaluation episodes, `return` among them.
    pub metrics: Metrics,
    pub policy_sha256: String,
    pub stop_reason: String,
}

impl Outcome {
    /// Evaluates a trial whose training is over.
    pub fn of(
        trial: &dyn Trial,
        spec: &Spec,
        env: &dyn Env,
        kernels: Kernels,
        control: &Control,
    ) -> Result<Option<Self>> {
        let Some((stop_reason, policy)) = trial.stop_reason().map(|reason| (reason.to_owned(), trial.policy())) else {
            return Ok(None);
        };
        let metrics = score_policy(&policy, env, &held_out(spec, env, Split::Evaluation)?, kernels, control)?;
        Ok(Some(Self { metrics, policy_sha256: policy.sha256()?, stop_reason }))
    }
}

/// The starts of a spec's validation or evaluation episodes.
pub fn held_out(spec: &Spec, env: &dyn Env, split: Split) -> Result<Vec<Saved>> {
    let count = spec.evaluation.episodes.map_or_else(|| env.held_out_episodes(split) as u64, u64::from);
    (0..count).map(|index| env.start(Episode::held_out(split, index))).collect()
}

/// The mean of each metric under `policy`.
pub fn score_policy(
    policy: &Policy,
    env: &dyn Env,
    starts: &[Saved],
    kernels: Kernels,
    control: &Control,
) -> Result<Metrics> {
    score(env, starts, |copies, count| {
        play(Actor::new(&policy.spaces, &policy.scaler, &policy.body, kernels), copies, count, control)
    })
}

/// Lets `actor` finish the episodes of all `count` copies.
pub(crate) fn play(mut actor: Actor<'_>, copies: &mut dyn Copies, count: usize, control: &Control) -> Result<()> {
    let spaces = actor.spaces();
    let (mut observations, mut actions) =
        (vec![0.0; count * spaces.observation], vec![0.0; count * spaces.action.width()]);
    let mut steps = vec![Step::default(); count];
    for _ in 0..MAX_EPISODE_STEPS {
        control.pulse()?;
        copies.observe(0..count, &mut observations)?;
        actor.act(&mut observations, &mut actions);
        copies.step(&actions, &mut steps)?;
        if steps.iter().all(Step::is_last) {
            return Ok(());
        }
    }
    Err(Error::failure(format!("an episode did not end within {} steps", text::grouped(MAX_EPISODE_STEPS)))
        .help("give the environment a time limit"))
}

/// The mean of each metric under one of the environment's baselines.
pub fn score_baseline(name: &str, env: &dyn Env, starts: &[Saved]) -> Result<Metrics> {
    score(env, starts, |copies, _| copies.follow(name))
}

/// A metric's mean is over the episodes in which it is defined.
fn score(
    env: &dyn Env,
    starts: &[Saved],
    mut play: impl FnMut(&mut dyn Copies, usize) -> Result<()>,
) -> Result<Metrics> {
    let mut sums = BTreeMap::<String, (f64, f64)>::new();
    for starts in starts.chunks(BATCH) {
        let mut copies = env.restore(starts)?;
        play(&mut *copies, starts.len())?;
        for (name, value) in
            (0..starts.len()).flat_map(|copy| copies.metrics(copy)).filter(|(_, value)| value.is_finite())
        {
            let (sum, count) = sums.entry(name).or_default();
            (*sum, *count) = (*sum + value, *count + 1.0);
        }
    }
    Ok(sums.into_iter().map(|(name, (sum, count))| (name, sum / count)).collect())
}
