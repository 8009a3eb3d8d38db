//! How a policy fares against the baselines.

use rollgrid_common::Metrics;
use rollgrid_common::text::rounded;
use rollgrid_envs::OPTIMUM;

/// A policy loses only by more than this share of a baseline's score, which is about the last digit that is shown.
const TOLERANCE: f64 = 1e-3;

/// A baseline's metrics, as means over the episodes that the policy is scored on.
pub struct BaselineScores {
    pub name: &'static str,
    pub metrics: Metrics,
}

/// Says which baselines that could be deployed beat a policy whose metric `merit` is `score`, if any do.
pub fn describe_defeat(merit: &str, score: f64, baselines: &[BaselineScores]) -> Option<String> {
    let deployable = baselines.iter().filter(|baseline| baseline.name != OPTIMUM);
    let mut winners: Vec<_> =
        deployable.filter_map(|baseline| Some((baseline.name, *baseline.metrics.get(merit)?))).collect();
    winners.retain(|&(_, other)| other - score > TOLERANCE * other.abs() + 1e-9);
    winners.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    let &(best, _) = winners.first()?;
    let scores: Vec<_> = winners.iter().map(|&(name, other)| format!("`{name}` gets {}", rounded(other))).collect();
    Some(format!(
        "the policy loses to a baseline that could be deployed: its {merit} is {}, and {}. Use `{best}` in its place, \
         unless more training or more `algorithm.demonstrations` of it close the gap",
        rounded(score),
        scores.join(", ")
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_better_baseline_that_could_be_deployed_is_a_defeat() {
        let baseline = |name, saving| BaselineScores { name, metrics: Metrics::from([("saving".to_owned(), saving)]) };
        let baselines = [baseline("rule", 2.0), baseline("mpc", 3.0), baseline(OPTIMUM, 4.0)];
        assert_eq!(describe_defeat("saving", 3.0, &baselines), None);
        assert!(describe_defeat("saving", 2.5, &baselines).unwrap().contains("is 2.5, and `mpc` gets 3. Use `mpc`"));
        assert!(describe_defeat("saving", 1.0, &baselines).unwrap().contains("`mpc` gets 3, `rule` gets 2."));
    }
}
