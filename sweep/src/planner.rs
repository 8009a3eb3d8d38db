//! Says what a sweep does next.
//!
//! A planner holds only what saves it time. A new one reads the stored trials and carries on, even if the last steps
//! were stored only in part, or if the spec has since been given more seeds or configurations.

use std::collections::BTreeSet;
use std::sync::Arc;

use rollgrid_common::Result;
use rollgrid_common::sweep::{Scheduler, Sweep};

use crate::sampler::Sampler;
use crate::tpe::Merit;
use crate::trials::{Configuration, Member, Step, Trials, Verdict, View};
use crate::{asha, pbt};

/// About how many trials are created at a time.
const BATCH: usize = 1000;

pub struct Planner {
    sweep: Arc<Sweep>,
    seed: u64,
    seeds: Vec<u64>,
    planned: usize,
    sampler: Sampler,
    /// The trials before this one are in `configurations`.
    seen: u32,
    configurations: Vec<Configuration>,
    /// Those that may lack a seed.
    incomplete: BTreeSet<usize>,
    /// Trials that follow a course and have stages of it left.
    following: BTreeSet<u32>,
    rungs: Vec<asha::Rung>,
    rounds: pbt::Rounds,
    /// Of the configurations before the first whose founders have work left.
    merits: Vec<Merit>,
    /// The same with all of their seeds, and a score only if they reached the end.
    finals: Vec<Option<f64>>,
}

impl Planner {
    /// `seed` is the spec's.
    pub fn new(sweep: &Sweep, seed: u64) -> Result<Self> {
        let sampler = Sampler::new(sweep, seed)?;
        let rungs = if sweep.scheduler == Scheduler::Asha { sweep.stages() - 1 } else { 0 };
        Ok(Self {
            sweep: Arc::new(sweep.clone()),
            seed,
            seeds: sweep.seeds(seed),
            planned: sweep.configuration_count(&sampler.spaces) as usize,
            sampler,
            seen: 0,
            configurations: Vec::new(),
            incomplete: BTreeSet::new(),
            following: BTreeSet::new(),
            rungs: (0..rungs).map(|_| asha::Rung::default()).collect(),
            rounds: pbt::Rounds::default(),
            merits: Vec::new(),
            finals: Vec::new(),
        })
    }

    /// Leaving out those that confirm the winner.
    pub fn planned_trials(&self) -> u64 {
        (self.planned * self.seeds.len()) as u64
    }

    /// The steps must be stored in order, and all be in `trials` at the next call. Without any, nothing can be done
    /// until a pending trial ends; if none is pending, the sweep is over.
    pub fn next(&mut self, trials: &dyn Trials) -> Vec<Step> {
        self.read(trials);
        let (sweep, mut steps) = (self.sweep.clone(), Vec::new());
        let view = View { sweep: &sweep, seed: self.seed, trials };
        for phase in [Self::complete, Self::judge, Self::follow, Self::create, Self::confirm] {
            phase(self, view, &mut steps);
            if !steps.is_empty() {
                break;
            }
        }
        steps
    }

    fn read(&mut self, trials: &dyn Trials) {
        for trial in self.seen..trials.count() {
            let member = trials.member(trial);
            let number = member.configuration as usize;
            if number >= self.configurations.len() {
                self.configurations.resize_with(number + 1, Configuration::default);
                member.course.first().into_iter().for_each(|(_, point)| self.sampler.take(number, point));
                self.incomplete.insert(number);
            }
            let Configuration { founders, followers, confirmations } = &mut self.configurations[number];
            if founders.len() < member.founders as usize {
                founders.push(trial);
            } else {
                if member.is_confirmation { confirmations } else { followers }.push(trial);
                self.following.insert(trial);
            }
        }
        self.seen = trials.count();
    }

    /// Adds trials to a configuration for those of `seeds` that `group` lacks.
    fn add<'a>(view: View<'_>, like: Member, group: impl Iterator<Item = &'a u32>, seeds: &[u64]) -> Vec<Step> {
        let present: BTreeSet<u64> = group.map(|&trial| view.trials.seed(trial)).collect();
        let member = Member { scores: Vec::new(), is_pruned: false, ..like };
        let missing = seeds.iter().filter(|seed| !present.contains(seed));
        missing.map(|&seed| Step::Create { seed, member: member.clone() }).collect()
    }

    /// Gives configurations the founders that a crash kept from being stored, and the seeds that came with an
    /// extension. Those wait until it is known whether the configuration reaches the last stage, and by what course.
    fn complete(&mut self, view: View<'_>, steps: &mut Vec<Step>) {
        self.incomplete.retain(|&number| {
            let Configuration { founders, followers, .. } = &self.configurations[number];
            let Some(first) = founders.first().map(|&trial| view.trials.member(trial)) else { return false };
            if founders.len() + followers.len() >= self.seeds.len() || first.is_pruned {
                return false;
            }
            let wanted = match first.founders as usize - founders.len() {
                0 if first.stage() + 1 < view.sweep.stages() => 0,
                0 => usize::MAX,
                lacking => lacking,
            };
            if wanted > 0 {
                let all = Self::add(view, first.clone(), founders.iter().chain(followers), &self.seeds);
                steps.extend(all.into_iter().take(wanted));
            }
            true
        });
    }

    fn judge(&mut self, view: View<'_>, steps: &mut Vec<Step>) {
        for (stage, rung) in self.rungs.iter_mut().enumerate() {
            rung.judge(view, stage, &self.configurations, steps);
            if !steps.is_empty() {
                return;
            }
        }
        if view.sweep.scheduler == Scheduler::Pbt && self.configurations.len() >= self.planned {
            self.rounds.judge(view, &self.sampler.spaces, &self.configurations, steps);
        }
    }

    fn follow(&mut self, view: View<'_>, steps: &mut Vec<Step>) {
        self.following.retain(|&trial| view.trials.member(trial).stage() + 1 < view.sweep.stages());
        self.following.iter().for_each(|&trial| view.promote(&[trial], view.trials.member(trial).stage(), steps));
    }

    fn create(&mut self, view: View<'_>, steps: &mut Vec<Step>) {
        while let Some(merit) = self.configurations.get(self.merits.len()).and_then(|it| merit(view, &it.founders)) {
            self.merits.push(merit);
        }
        while self.configurations.len() < self.planned && steps.len() < BATCH {
            let number = self.configurations.len();
            let Some(merits) = self.merits.get(..self.sampler.needs(number)) else { return };
            let Some(point) = self.sampler.choose(number, merits) else { return self.planned = number };
            self.sampler.take(number, &point);
            self.configurations.push(Configuration::default());
            let (configuration, founders) = (number as u32, self.seeds.len() as u32);
            let member = Member { configuration, founders, course: vec![(0, point)], ..Member::default() };
            steps.extend(Self::add(view, member, [].iter(), &self.seeds));
        }
    }

    /// The winner was chosen for its scores, so they flatter it. Fresh seeds do not.
    fn confirm(&mut self, view: View<'_>, steps: &mut Vec<Step>) {
        while let Some(Configuration { founders, followers, .. }) = self.configurations.get(self.finals.len()) {
            self.finals.push(match view.verdict(founders.iter().chain(followers), view.sweep.stages() - 1) {
                Verdict::Pending => return,
                Verdict::Scored(score) => Some(score),
                Verdict::Absent | Verdict::Failed => None,
            });
        }
        if self.finals.len() < self.planned.max(2) {
            return;
        }
        let scored = self.finals.iter().zip(&self.configurations).filter_map(|(score, it)| Some(((*score)?, it)));
        if let Some((_, winner)) = scored.rev().max_by(|a, b| a.0.total_cmp(&b.0)) {
            let member = Member { is_confirmation: true, ..view.trials.member(winner.founders[0]).clone() };
            steps.extend(Self::add(view, member, winner.confirmations.iter(), &view.sweep.fresh_seeds(view.seed)));
        }
    }
}

/// `None` while the founders have work left.
fn merit(view: View<'_>, founders: &[u32]) -> Option<Merit> {
    let member = view.trials.member(*founders.first()?);
    match view.verdict(founders, member.stage()) {
        _ if member.stage() + 1 < view.sweep.stages() && !member.is_pruned => None,
        Verdict::Pending => None,
        Verdict::Scored(score) => Some((member.stage(), score)),
        Verdict::Absent | Verdict::Failed => Some((0, f64::NEG_INFINITY)),
    }
}
