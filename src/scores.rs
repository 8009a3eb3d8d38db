//! A policy's scores beside those of its environment's baselines.

use rollgrid_algorithms::{EPISODES_SCORED, score_baseline};
use rollgrid_common::{Error, Metrics, Result};
use rollgrid_envs::{Env, EnvSnapshot};
use rollgrid_report::{BaselineScores, describe_defeat};
use serde_json::{Value, json};

use crate::console;

/// Scores some of an environment's baselines on the episodes that begin at `starts`.
pub fn score_baselines(env: &dyn Env, names: &[&'static str], starts: &[EnvSnapshot]) -> Result<Vec<BaselineScores>> {
    let mut scores = Vec::new();
    for &name in names {
        let metrics = Error::catch_panic(|| score_baseline(name, env, starts))?;
        scores.push(BaselineScores { name, metrics });
    }
    Ok(scores)
}

/// A policy's mean metrics, beside those of the baselines on the same episodes.
pub struct Scores {
    episodes: usize,
    policy: Metrics,
    /// Controllers are compared by this metric.
    merit: &'static str,
    baselines: Vec<BaselineScores>,
}

impl Scores {
    /// Plays the baselines from `starts`, which must be the episodes that gave the `policy` its metrics.
    pub fn new(policy: Metrics, env: &dyn Env, starts: &[EnvSnapshot]) -> Result<Self> {
        let episodes = policy.get(EPISODES_SCORED).map_or(starts.len(), |&count| count as usize);
        Ok(Self { episodes, policy, merit: env.merit(), baselines: score_baselines(env, &env.baselines(), starts)? })
    }

    /// Gives the warning for a policy that loses to a baseline which could be deployed.
    pub fn defeat(&self) -> Option<String> {
        describe_defeat(self.merit, *self.policy.get(self.merit)?, &self.baselines)
    }

    pub fn to_json(&self) -> Value {
        let baselines: Value = self.baselines.iter().map(|baseline| (baseline.name, json!(baseline.metrics))).collect();
        json!({ "episodes": self.episodes, "policy": self.policy, "baselines": baselines })
    }

    /// Makes a table with a column for the policy and for each baseline, and a row for each metric, the return first.
    pub fn to_text(&self) -> String {
        let mut header = vec![format!("mean of {} episodes", self.episodes), "policy".to_owned()];
        let mut columns = vec![&self.policy];
        for baseline in &self.baselines {
            header.push(baseline.name.to_owned());
            columns.push(&baseline.metrics);
        }
        let mut names: Vec<&String> = columns.iter().flat_map(|metrics| metrics.keys()).collect();
        names.sort_by_key(|&name| (name != "return", name));
        names.dedup();
        let mut rows = vec![header];
        for name in names {
            let mut row = vec![name.clone()];
            for metrics in &columns {
                row.push(metrics.get(name).map_or("-".to_owned(), |mean| format!("{mean:.2}")));
            }
            rows.push(row);
        }
        console::table(&rows, 1)
    }
}
