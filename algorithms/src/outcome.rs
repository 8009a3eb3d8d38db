//! The result of a trial whose training is over.

use rollgrid_common::spec::Recipe;
use rollgrid_common::{Control, Metrics, Result};
use rollgrid_envs::{Env, Split};
use rollgrid_nn::Kernels;
use serde::{Deserialize, Serialize};

use crate::evaluation::{Aggregator, episode_count, held_out, named_metric, score_policy, sweep_metric};
use crate::trial::Trial;

/// A finished trial's result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// The figures of the evaluation episodes, `return` among them.
    pub metrics: Metrics,
    pub policy_sha256: String,
    pub stop_reason: String,
    /// A sweep's metric on the validation episodes, if the trial is part of one.
    #[serde(default)]
    pub validation: Option<f64>,
    /// Each of a sweep's objectives on the validation episodes, if it has several.
    #[serde(default, skip_serializing_if = "Metrics::is_empty")]
    pub objectives: Metrics,
}

impl Outcome {
    /// Evaluates a trial, unless it has training left.
    pub fn of(
        trial: &dyn Trial,
        recipe: &Recipe,
        env: &dyn Env,
        kernels: Kernels,
        control: &Control,
    ) -> Result<Option<Self>> {
        let Some(stop_reason) = trial.stop_reason().map(str::to_owned) else { return Ok(None) };
        let policy = trial.policy();
        let score = |split| score_policy(&policy, env, &held_out(&recipe.spec, env, split)?, kernels, control);
        let mut validation = None;
        let mut objectives = Metrics::new();
        if let Some(name) = &recipe.ranked_by {
            let metrics = score(Split::Validation)?;
            validation = Some(sweep_metric(&metrics, name)?);
            for name in &recipe.objectives {
                objectives.insert(name.clone(), named_metric(&metrics, "sweep.objectives", name)?);
            }
        }
        let mut metrics = score(Split::Evaluation)?;

        let mut online = Aggregator::new(env);
        for episode in trial.learn_online(env, episode_count(&recipe.spec, env, Split::Evaluation), control)? {
            online.add(episode);
        }
        metrics.extend(online.finish().into_iter().map(|(name, value)| (format!("online_{name}"), value)));
        Ok(Some(Self { metrics, policy_sha256: policy.sha256()?, stop_reason, validation, objectives }))
    }
}
