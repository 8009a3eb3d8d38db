//! Says in sentences what a sweep has shown.

use rollgrid_common::sweep::Goal;
use rollgrid_common::text::grouped;
use rollgrid_proto::State;

use crate::configuration::Configuration;
use crate::results::{Results, RunnerUp, format_estimate};

impl Results<'_> {
    /// Says in sentences what the sweep has shown.
    pub fn verdict(&self) -> Vec<String> {
        if !self.is_sweep() {
            return Vec::new();
        }
        let best = self.best();
        let sentences = [
            self.describe_failures(),
            best.and_then(|best| self.describe_lead(best)),
            best.and_then(|best| self.describe_confirmation(best)),
            self.describe_front(),
            self.describe_mixed_environments(),
        ];
        sentences.into_iter().flatten().collect()
    }

    /// Says how many trials have failed, if any has, and what that means for the ranking.
    fn describe_failures(&self) -> Option<String> {
        let failed = Some(self.failed_trials()).filter(|&failed| failed > 0)?;
        let all: usize = self.configurations.iter().map(|configuration| configuration.trials.len()).sum();
        let consequence = if self.ranks_survivors() {
            "Every configuration has a failure, so they are ranked by the fewest, and then by the trials that \
             succeeded, which may flatter them"
        } else {
            "A configuration with a failure has no rank"
        };
        Some(format!("{} of {} trials failed. {consequence}.", grouped(failed as u64), grouped(all as u64)))
    }

    fn describe_front(&self) -> Option<String> {
        const NAMED: usize = 10;
        let trade_offs = self.trade_offs();
        let front = trade_offs.iter().filter(|trade_off| trade_off.is_on_front);
        let mut labels: Vec<String> = front.map(|trade_off| trade_off.configuration.label()).collect();
        if labels.len() > NAMED {
            let others = labels.split_off(NAMED).len();
            labels.push(format!("and {others} more"));
        }
        (!labels.is_empty()).then(|| format!("The Pareto front has {}.", labels.join(", ")))
    }

    fn describe_mixed_environments(&self) -> Option<String> {
        let place = self.sweep.swept_environment(&self.sweep.spaces().ok()?)?;
        Some(format!(
            "Since `{place}` changes the environment, the scores may not be comparable; `sweep.tasks` ranks \
             configurations over several."
        ))
    }

    /// Says whether the best configuration is clearly ahead of the runner-up, if there is one.
    fn describe_lead(&self, best: &Configuration<'_>) -> Option<String> {
        let RunnerUp { configuration, comparison } = self.runner_up()?;
        let name = best.label();
        let other = configuration.label();
        let leads = if self.status.state().has_ended() { "ranks first" } else { "leads so far" };
        let percent = 100.0 * comparison.probability.value;
        let p_value = comparison.p_value;
        let odds = format!("a seed of it beats a seed of {other} with probability {percent:.0}% (p = {p_value:.3})");
        Some(if comparison.is_clear() {
            format!("{name} {leads}, and is clearly ahead of the next: {odds}.")
        } else if best.trials.len() < 4 {
            format!("{name} {leads}, but cannot be told from {other}: that takes at least 4 seeds of each.")
        } else {
            format!("{name} {leads}, but cannot be told from the next: {odds}. More seeds may settle it.")
        })
    }

    /// Says how the best configuration did on fresh seeds, once any of them has ended.
    fn describe_confirmation(&self, best: &Configuration<'_>) -> Option<String> {
        let failed = best.confirmations.iter().filter(|trial| trial.state() == State::Failed).count();
        if failed > 0 {
            return Some(format!("It failed on {failed} of {} fresh seeds.", best.confirmations.len()));
        }
        let scores = self.evaluation(&best.confirmations);
        if scores.is_empty() {
            return None;
        }
        let count = scores.len().div_ceil(self.sweep.tasks.len().max(1));
        let seeds = if count == 1 { "seed" } else { "seeds" };
        let score = format_estimate(self.estimate(&scores));
        Some(format!("On {count} fresh {seeds}, its evaluation {} is {score}.", self.score_name()))
    }

    /// Says how the ranking is made, in words that follow "The".
    pub fn ranking_method(&self) -> String {
        let direction = if self.scale.goal() == Goal::Max { "higher" } else { "lower" };
        let over = if self.has_tasks() { "seeds and tasks" } else { "seeds" };
        format!(
            "{} over {over}, with its 95% interval; {direction} validation {} is better",
            self.statistic_name(),
            self.score_name()
        )
    }
}
