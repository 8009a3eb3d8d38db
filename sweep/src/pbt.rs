//! Population-based training (Jaderberg et al. 2017), in rounds that the whole population ends together.
//!
//! Each seed of a replaced configuration goes on from the *same seed* of its donor. So a trial always has the bits
//! that its seed gives under its schedule of settings, and that schedule can be run again on any other seed.
//!
//! With the sampler `tpe`, exploration draws several perturbations, and takes the one that TPE finds most promising. TPE
//! learns from each configuration's rank in each of the latest rounds. Its own suggestions would stay too near the best
//! settings so far to follow an optimum that moves.

use rollgrid_common::sweep::{Point, Sampler, Space, SweptKey};
use rollgrid_common::{Purpose, Stream};

use crate::performance::Performance;
use crate::scale::Scale;
use crate::statistics;
use crate::tpe::{Model, Observation};
use crate::trials::{Member, Step};
use crate::view::{Configuration, Decision, StageResult, SweepView};

/// Exploration draws a setting anew with this probability.
const RESAMPLE_PROBABILITY: f64 = 0.25;
/// Otherwise it moves a continuous setting up or down by this share of its range.
const PERTURBATION: f64 = 0.1;
/// TPE learns from this many of the latest rounds, since the best settings change as training goes on.
const TPE_ROUNDS: usize = 3;
/// TPE chooses from this many perturbations.
const TPE_CANDIDATES: usize = 4;

/// This tracks how far the population has come. Each round is one stage.
#[derive(Default)]
pub(crate) struct Pbt {
    stage: usize,
    /// The configurations before this one have ended the stage.
    ready: usize,
}

/// This is a configuration that ended the round with a score.
struct Ranked<'a> {
    number: usize,
    trials: &'a [u32],
}

impl Pbt {
    /// Ends the present round, if the whole population is ready. It passes over rounds whose steps are all stored.
    pub fn decide(
        &mut self,
        view: SweepView<'_>,
        spaces: &[Space],
        population: &[Configuration],
        steps: &mut Vec<Step>,
    ) {
        while steps.is_empty() && view.has_stage_after(self.stage) {
            while let Some(configuration) = population.get(self.ready) {
                if view.stage_result(&configuration.initial, self.stage) == StageResult::Pending {
                    return;
                }
                self.ready += 1;
            }
            self.end_round(view, spaces, population, steps);
            self.stage += 1;
            self.ready = 0;
        }
    }

    /// Applies truncation selection: each of the worst configurations is replaced by a random one of the best.
    fn end_round(&self, view: SweepView<'_>, spaces: &[Space], population: &[Configuration], steps: &mut Vec<Step>) {
        let mut alive = Vec::new();
        for (number, configuration) in population.iter().enumerate() {
            let trials = &configuration.initial;
            let is_pruned = view.stored_decision(trials, self.stage) == Some(Decision::Prune);
            match view.stage_result(trials, self.stage) {
                StageResult::Scored(_) if !is_pruned => alive.push(Ranked { number, trials }),
                _ => view.prune(trials, steps),
            }
        }
        let mut by_merit: Vec<_> = merits(view, &alive, self.stage).into_iter().zip(alive).collect();
        by_merit.sort_by(|(a, _), (b, _)| b.total_cmp(a));
        let ranked: Vec<_> = by_merit.into_iter().map(|(_, configuration)| configuration).collect();
        let wanted = (ranked.len() as f64 * view.sweep.pbt.replaced) as usize;
        let replaced_count = wanted.max(1).min(ranked.len() / 2);
        let (kept, replaced) = ranked.split_at(ranked.len() - replaced_count);

        let experience = self.experience(view, &ranked);

        // Replacements are stored first, so that no donor has trained on while its checkpoint is still needed.
        for recipient in replaced {
            let mut stream = Stream::new(view.seed, Purpose::Inheritance, self.stage as u64, recipient.number as u64);
            let donor = &kept[stream.index(replaced_count)];
            let source = view.trials.member(donor.trials[0]).point();
            let space = spaces.iter().find(|space| space.variant == source.variant).unwrap_or(&spaces[0]);
            let explored = explore(space, source, &experience, &mut stream);
            self.exploit(view, recipient, donor, &explored, steps);
        }
        for configuration in kept {
            view.promote(configuration.trials, self.stage, steps);
        }
    }

    /// Gives the rounds that TPE learns from, of which there are none under another sampler.
    fn latest_rounds(&self, view: SweepView<'_>) -> std::ops::Range<usize> {
        let count = if view.sweep.sampler == Sampler::Tpe { TPE_ROUNDS } else { 0 };
        (self.stage + 1).saturating_sub(count)..self.stage + 1
    }

    /// Lists the settings of each configuration in each of the latest rounds, with its rank there. The latest come first.
    fn experience<'a>(&self, view: SweepView<'a>, population: &[Ranked<'_>]) -> Vec<(&'a Point, f64)> {
        let mut experience = Vec::new();
        for stage in self.latest_rounds(view).rev() {
            let points = population.iter().map(|it| view.trials.member(it.trials[0]).point_in(stage));
            experience.extend(points.zip(statistics::ranks(&merits(view, population, stage))));
        }
        experience
    }

    /// Lets each trial of `recipient` go on from the checkpoint of a trial of `donor`, with the `explored` settings.
    fn exploit(
        &self,
        view: SweepView<'_>,
        recipient: &Ranked<'_>,
        donor: &Ranked<'_>,
        explored: &Point,
        steps: &mut Vec<Step>,
    ) {
        for (&trial, &donor_trial) in recipient.trials.iter().zip(donor.trials) {
            let Some(promoted) = view.promoted(trial, self.stage) else { continue };
            let source = view.trials.member(donor_trial);
            let mut course = source.course.clone();
            course.push((self.stage + 1, Point { task: source.point().task.clone(), ..explored.clone() }));
            let displaced = self.latest_rounds(view).map(|stage| (stage, promoted.point_in(stage).clone())).collect();
            let member = Member { course, displaced, ..promoted };
            steps.push(Step::Update { trial, member, donor: Some(donor_trial) });
        }
    }
}

/// Gives the merit of each configuration in a round that all of them have ended with a score.
fn merits(view: SweepView<'_>, population: &[Ranked<'_>], stage: usize) -> Vec<f64> {
    let scores = population.iter().map(|configuration| match view.stage_result(configuration.trials, stage) {
        StageResult::Scored(scores) => scores,
        _ => Vec::new(),
    });
    let scores: Vec<_> = scores.collect();
    Scale::new(view.sweep).merits(&scores.iter().map(Vec::as_slice).collect::<Vec<_>>())
}

/// Lists the settings of `point` that exploration may change. Whole numbers and names may decide the shape of a
/// checkpoint, and a parent decides which settings there are, so those are inherited.
fn explorable<'a>(space: &'a Space, point: &Point) -> Vec<&'a SweptKey> {
    let is_explorable = |entry: &&SweptKey| entry.domain.has_fractions() && !space.is_parent(&entry.key);
    space.entries.iter().filter(is_explorable).filter(|entry| entry.value_in(&point.params).is_some()).collect()
}

/// Perturbs or resamples each real-valued setting.
fn perturb(space: &Space, point: &Point, stream: &mut Stream) -> Point {
    let mut perturbed = point.clone();
    for SweptKey { key, domain, .. } in explorable(space, point) {
        let step = domain.size().map_or(PERTURBATION, |size| 1.0 / size as f64);
        let signed_step = if stream.chance(0.5) { step } else { -step };
        let moved = (domain.share_of(&point.params[key]) + signed_step).clamp(0.0, 1.0);
        let share = if stream.chance(RESAMPLE_PROBABILITY) { stream.uniform(0.0, 1.0) } else { moved };
        perturbed.params.insert(key.clone(), domain.at(share));
    }
    perturbed
}

/// Perturbs `point`. With `experience` in its space, TPE chooses among several perturbations.
fn explore(space: &Space, point: &Point, experience: &[(&Point, f64)], stream: &mut Stream) -> Point {
    let in_space = experience.iter().filter(|(point, _)| point.variant == space.variant);
    let ranked_shares: Vec<_> = in_space.map(|&(point, rank)| (space.shares_of(point), rank)).collect();
    let observations = ranked_shares
        .iter()
        .map(|(shares, rank)| Observation { shares, performance: Performance { stage: 0, score: *rank } });
    let mut chosen = perturb(space, point, stream);
    let Some(model) = Model::fit(space, &observations.collect::<Vec<_>>()) else { return chosen };
    let promise = |point: &Point| model.density_ratio(&space.shares_of(point));
    for _ in 1..TPE_CANDIDATES {
        let candidate = perturb(space, point, stream);
        if promise(&candidate) > promise(&chosen) {
            chosen = candidate;
        }
    }
    chosen
}
