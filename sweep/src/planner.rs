//! Says what a sweep does next.
//!
//! A planner holds only what saves it time. A new one reads the stored trials and carries on, even if the last steps
//! were stored only in part, or if the spec has since been given more seeds or configurations.

use std::collections::BTreeSet;
use std::sync::Arc;

use rollgrid_common::Result;
use rollgrid_common::sweep::{Scheduler, Sweep};

use crate::asha::Rung;
use crate::pbt::Pbt;
use crate::performance::Ending;
use crate::sampler::Sampler;
use crate::scale::{Scale, Score};
use crate::trials::{Member, Step, Trials};
use crate::view::{Configuration, StageResult, SweepView};

/// About this many trials are created at a time.
const BATCH: usize = 1000;

/// A planner reads a sweep's trials, and gives the steps that create, promote and prune them.
pub struct Planner {
    sweep: Arc<Sweep>,
    seed: u64,
    /// Every configuration is to have a trial with each of these seeds on each task.
    seeds: Vec<u64>,
    trials_per_configuration: usize,
    planned_configurations: usize,
    sampler: Sampler,
    /// The trials before this one are in `configurations`.
    indexed_trials: u32,
    configurations: Vec<Configuration>,
    /// These configurations may lack a seed.
    incomplete: BTreeSet<usize>,
    /// These are the added and confirming trials that have stages left. No scheduler decides on them.
    unscheduled: BTreeSet<u32>,
    rungs: Vec<Rung>,
    pbt: Pbt,
    /// This says how each configuration's initial trials did, up to the first whose initial trials have work left.
    endings: Vec<Ending>,
    /// This has each configuration's scores on all of its seeds, if it reached the end, up to the first still running.
    final_scores: Vec<Option<Vec<Score>>>,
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
            trials_per_configuration: sweep.trials_per_configuration() as usize,
            planned_configurations: sweep.configuration_count(&sampler.spaces) as usize,
            sampler,
            indexed_trials: 0,
            configurations: Vec::new(),
            incomplete: BTreeSet::new(),
            unscheduled: BTreeSet::new(),
            rungs: (0..rungs).map(|_| Rung::new(sweep)).collect(),
            pbt: Pbt::default(),
            endings: Vec::new(),
            final_scores: Vec::new(),
        })
    }

    /// Says how many trials the sweep is to have, leaving out those that confirm the winner.
    pub fn planned_trials(&self) -> u64 {
        (self.planned_configurations * self.trials_per_configuration) as u64
    }

    /// Gives the next steps, which must be stored in order, and all be in `trials` at the next call. Without any,
    /// nothing can be done until a pending trial ends; if none is pending, the sweep is over.
    pub fn next(&mut self, trials: &dyn Trials) -> Vec<Step> {
        self.index_new_trials(trials);
        let sweep = self.sweep.clone();
        let view = SweepView { sweep: &sweep, seed: self.seed, trials };
        let phases = [
            Self::add_missing_seeds,
            Self::run_scheduler,
            Self::promote_unscheduled,
            Self::create_configurations,
            Self::confirm_winner,
        ];
        let mut steps = Vec::new();
        for phase in phases {
            phase(self, view, &mut steps);
            if !steps.is_empty() {
                break;
            }
        }
        steps
    }

    /// Files each trial that it has not seen yet under its configuration.
    fn index_new_trials(&mut self, trials: &dyn Trials) {
        for trial in self.indexed_trials..trials.count() {
            let member = trials.member(trial);
            let number = member.configuration as usize;
            if number >= self.configurations.len() {
                self.configurations.resize_with(number + 1, Configuration::default);
                if let Some((_, point)) = member.course.first() {
                    self.sampler.record(number, point);
                }
                self.incomplete.insert(number);
            }
            let configuration = &mut self.configurations[number];
            if configuration.initial.len() < member.initial_trials as usize {
                configuration.initial.push(trial);
                continue;
            }
            if member.is_confirmation {
                configuration.confirmations.push(trial);
            } else {
                configuration.added.push(trial);
            }
            self.unscheduled.insert(trial);
        }
        self.indexed_trials = trials.count();
    }

    /// Gives configurations the initial trials that a crash kept from being stored, and the seeds that came with an
    /// extension. Those wait until it is known whether the configuration reaches the last stage, and on what schedule.
    fn add_missing_seeds(&mut self, view: SweepView<'_>, steps: &mut Vec<Step>) {
        self.incomplete.retain(|&number| {
            let Configuration { initial, added, .. } = &self.configurations[number];
            let Some(&first_trial) = initial.first() else { return false };
            let first = view.trials.member(first_trial);
            if initial.len() + added.len() >= self.trials_per_configuration || first.is_pruned {
                return false;
            }
            let creations = || create_trials(view, first, initial.iter().chain(added), &self.seeds);
            let missing_initial = first.initial_trials as usize - initial.len();
            if missing_initial > 0 {
                steps.extend(creations().into_iter().take(missing_initial));
            } else if !view.has_stage_after(first.stage()) {
                steps.extend(creations());
            }
            true
        });
    }

    fn run_scheduler(&mut self, view: SweepView<'_>, steps: &mut Vec<Step>) {
        for (stage, rung) in self.rungs.iter_mut().enumerate() {
            rung.decide(view, stage, &self.configurations, steps);
            if !steps.is_empty() {
                return;
            }
        }
        if view.sweep.scheduler == Scheduler::Pbt && self.configurations.len() >= self.planned_configurations {
            self.pbt.decide(view, &self.sampler.spaces, &self.configurations, steps);
        }
    }

    /// Sends each added or confirming trial on as soon as it ends a stage.
    fn promote_unscheduled(&mut self, view: SweepView<'_>, steps: &mut Vec<Step>) {
        self.unscheduled.retain(|&trial| view.has_stage_after(view.trials.member(trial).stage()));
        for &trial in &self.unscheduled {
            view.promote(&[trial], view.trials.member(trial).stage(), steps);
        }
    }

    /// Samples new configurations, as far as the results that the sampler waits for allow.
    fn create_configurations(&mut self, view: SweepView<'_>, steps: &mut Vec<Step>) {
        while let Some(configuration) = self.configurations.get(self.endings.len())
            && let Some(ending) = Ending::of(view, configuration)
        {
            self.endings.push(ending);
        }
        while self.configurations.len() < self.planned_configurations && steps.len() < BATCH {
            let number = self.configurations.len();
            let Some(endings) = self.endings.get(..self.sampler.results_needed(number)) else { return };
            let Some(point) = self.sampler.sample(number, endings) else {
                // The space has no unused point left.
                self.planned_configurations = number;
                return;
            };
            self.sampler.record(number, &point);
            self.configurations.push(Configuration::default());
            let member = Member {
                configuration: number as u32,
                initial_trials: self.trials_per_configuration as u32,
                course: vec![(0, point)],
                ..Member::default()
            };
            steps.extend(create_trials(view, &member, [].iter(), &self.seeds));
        }
    }

    /// Trains the best configuration again once all have ended. It was chosen for its scores, so they flatter it, and
    /// those of fresh seeds do not.
    fn confirm_winner(&mut self, view: SweepView<'_>, steps: &mut Vec<Step>) {
        let last_stage = view.sweep.stages() - 1;
        while let Some(Configuration { initial, added, .. }) = self.configurations.get(self.final_scores.len()) {
            let score = match view.stage_result(initial.iter().chain(added), last_stage) {
                StageResult::Pending => return,
                StageResult::Scored(score) => Some(score),
                StageResult::Pruned | StageResult::Failed => None,
            };
            self.final_scores.push(score);
        }
        // A lone configuration was not chosen from among others, so it needs no confirming.
        if self.final_scores.len() < self.planned_configurations.max(2) {
            return;
        }
        let Some(winner) = self.winner() else { return };
        let member = Member { is_confirmation: true, ..view.trials.member(winner.initial[0]).clone() };
        let fresh_seeds = view.sweep.fresh_seeds(view.seed);
        steps.extend(create_trials(view, &member, winner.confirmations.iter(), &fresh_seeds));
    }

    /// Gives the configuration with the highest final merit. A tie goes to the earlier one.
    fn winner(&self) -> Option<&Configuration> {
        let scored = self.configurations.iter().zip(&self.final_scores);
        let (configurations, groups): (Vec<_>, Vec<_>) =
            scored.filter_map(|(configuration, scores)| Some((configuration, scores.as_deref()?))).unzip();
        let merits = Scale::new(&self.sweep).merits(&groups);
        let best = (0..merits.len()).min_by(|&a, &b| merits[b].total_cmp(&merits[a]))?;
        Some(configurations[best])
    }
}

/// Creates a trial like `template`, in its first stage, for each of `seeds` and each task that none of `existing` has.
fn create_trials<'a>(
    view: SweepView<'_>,
    template: &Member,
    existing: impl Iterator<Item = &'a u32>,
    seeds: &[u64],
) -> Vec<Step> {
    let existing: BTreeSet<_> =
        existing.map(|&trial| (view.trials.seed(trial), &view.trials.member(trial).point().task)).collect();
    let tasks = view.sweep.task_names();
    let mut steps = Vec::new();
    for &seed in seeds {
        for task in tasks.iter().filter(|&task| !existing.contains(&(seed, task))) {
            let mut member = Member { scores: Vec::new(), is_pruned: false, displaced: Vec::new(), ..template.clone() };
            member.course.iter_mut().for_each(|(_, point)| point.task.clone_from(task));
            steps.push(Step::Create { seed, member });
        }
    }
    steps
}
