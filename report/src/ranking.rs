//! Groups a run's trials into configurations, and puts those in the order of the leaderboard.

use std::collections::BTreeMap;

use rollgrid_common::sweep::Sweep;
use rollgrid_proto::{RunStatus, State, TrialStatus};
use rollgrid_sweep::{Scale, Score};

use crate::configuration::{Configuration, scores_of};

pub(crate) struct Ranking<'a> {
    pub configurations: Vec<Configuration<'a>>,
    pub scale: Scale,
}

/// The groups of a leaderboard, from its top to its bottom.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tier {
    Ranked { failures: usize },
    UnderWay,
    Pruned,
    Unscored,
    Failed,
}

/// A configuration with what decides its place: first its tier, then how far it has trained, then its scores.
struct Standing<'a> {
    configuration: Configuration<'a>,
    tier: Tier,
    scored_stages: usize,
    scores: Vec<Score>,
    /// This sums up the scores, once the scale is known.
    merit: f64,
}

/// Makes an unranked configuration of the trials that share its number, unless all of them are confirmations.
fn configuration_of(number: u32, all_trials: Vec<&TrialStatus>) -> Option<Configuration<'_>> {
    let (confirmations, trials): (Vec<_>, Vec<_>) = all_trials.into_iter().partition(|trial| trial.is_confirmation);
    if trials.is_empty() {
        return None;
    }
    // The configuration is in the first of these states that any of its trials is in.
    let precedence = [State::Failed, State::Pruned, State::Running, State::Queued, State::Cancelled];
    let state = precedence.into_iter().find(|&state| trials.iter().any(|trial| trial.state() == state));
    let state = state.unwrap_or(State::Succeeded);
    Some(Configuration { number, rank: None, state, trials, confirmations, validation: Vec::new() })
}

impl<'a> Standing<'a> {
    /// With `ranks_survivors`, a configuration that has failed is ranked if any of its trials has succeeded.
    fn new(mut configuration: Configuration<'a>, sweep: &Sweep, ranks_survivors: bool) -> Self {
        let failures = configuration.trials.iter().filter(|trial| trial.state() != State::Succeeded).count();
        let is_ranked = failures == 0 || (ranks_survivors && failures < configuration.trials.len());
        if is_ranked {
            configuration.trials.sort_by_key(|trial| trial.state() != State::Succeeded);
        }
        let scored_stages = configuration.trials.iter().map(|trial| trial.validation.len()).max().unwrap_or(0);
        let scores = match scored_stages.checked_sub(1) {
            Some(stage) if is_ranked || configuration.state != State::Failed => {
                scores_of(sweep, &configuration.trials, |trial| trial.validation.get(stage).copied())
            }
            _ => Vec::new(),
        };
        let tier = match configuration.state {
            _ if is_ranked => Tier::Ranked { failures },
            State::Failed => Tier::Failed,
            State::Running => Tier::UnderWay,
            _ if scores.is_empty() => Tier::Unscored,
            State::Pruned => Tier::Pruned,
            _ => Tier::UnderWay,
        };
        Self { configuration, tier, scored_stages, scores, merit: f64::NEG_INFINITY }
    }

    fn is_ranked(&self) -> bool {
        matches!(self.tier, Tier::Ranked { .. })
    }
}

pub(crate) fn rank<'a>(status: &'a RunStatus, sweep: &Sweep) -> Ranking<'a> {
    let mut groups = BTreeMap::<u32, Vec<&TrialStatus>>::new();
    for trial in &status.trials {
        groups.entry(trial.configuration).or_default().push(trial);
    }
    let unranked: Vec<_> = groups.into_iter().filter_map(|(number, trials)| configuration_of(number, trials)).collect();
    let ranks_survivors = status.state() == State::Failed && unranked.iter().all(|it| it.state == State::Failed);
    let mut standings: Vec<_> = unranked.into_iter().map(|it| Standing::new(it, sweep, ranks_survivors)).collect();

    // The planner chooses its winner on the scale of the ranked ones alone, and so must the leaderboard.
    let has_ranked = standings.iter().any(Standing::is_ranked);
    let compared = standings.iter().filter(|standing| standing.is_ranked() || !has_ranked);
    let scale = Scale::new(sweep).fitted(compared.flat_map(|standing| &standing.scores));
    for standing in standings.iter_mut().filter(|standing| !standing.scores.is_empty()) {
        standing.merit = scale.merit(&standing.scores);
        standing.configuration.validation = scale.normalise(&standing.scores);
    }
    standings.sort_by(|a, b| {
        a.tier.cmp(&b.tier).then(b.scored_stages.cmp(&a.scored_stages)).then(b.merit.total_cmp(&a.merit))
    });
    let with_rank = |(standing, rank): (Standing<'a>, usize)| Configuration {
        rank: standing.is_ranked().then_some(rank),
        ..standing.configuration
    };
    Ranking { configurations: standings.into_iter().zip(1..).map(with_rank).collect(), scale }
}
