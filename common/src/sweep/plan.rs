//! What follows from a sweep's settings: its search spaces, its seeds, its stages and their budgets.

use std::collections::BTreeSet;

use super::settings::{Objective, Sampler, Scheduler, Seeds, Sweep};
use super::space::{Point, Space, parse_entries};
use crate::Result;
use crate::settings::Table;

const DEFAULT_CONFIGURATIONS: u32 = 20;
const MAX_DEFAULT_FRESH_SEEDS: usize = 20;
/// This is far from the seeds that a sweep has or is likely to be extended with.
const FIRST_FRESH_SEED: u64 = 1_000_001;

/// A table of a task or a variant, which is laid over the spec's table `part`.
pub(crate) struct Overlay<'a> {
    /// This is `tasks` or `variants`.
    pub group: &'static str,
    /// This is the name of the task or the variant.
    pub owner: &'a str,
    pub part: &'static str,
    pub table: &'a Table,
}

impl Sweep {
    /// Lists the tables that the trials at `point` lay over the spec's, the topmost last.
    pub(crate) fn overlays(&self, point: &Point) -> Vec<Overlay<'_>> {
        let mut overlays = Vec::new();
        if let Some((owner, task)) = point.task.as_ref().and_then(|name| self.tasks.get_key_value(name)) {
            let tables = [("env", &task.env), ("stop", &task.stop)];
            overlays.extend(tables.map(|(part, table)| Overlay { group: "tasks", owner, part, table }));
        }
        if let Some((owner, variant)) = point.variant.as_ref().and_then(|name| self.variants.get_key_value(name)) {
            let tables = [("env", &variant.env), ("algorithm", &variant.algorithm), ("stop", &variant.stop)];
            overlays.extend(tables.map(|(part, table)| Overlay { group: "variants", owner, part, table }));
        }
        overlays
    }

    /// Gives the search space of each variant, or a single one if there are no variants.
    pub fn spaces(&self) -> Result<Vec<Space>> {
        let shared = parse_entries("sweep.space", &self.space)?;
        if self.variants.is_empty() {
            return Ok(vec![Space::new(None, shared)?]);
        }
        let mut spaces = Vec::new();
        for (name, variant) in &self.variants {
            let mut entries = parse_entries(&format!("sweep.variants.{name}.space"), &variant.space)?;
            entries.extend(shared.iter().filter(|entry| !variant.space.contains_key(&entry.key)).cloned());
            spaces.push(Space::new(Some(name.clone()), entries)?);
        }
        Ok(spaces)
    }

    /// Lists groups of points that stand for all of the sweep's trials when a spec is checked. The points of one group
    /// have the same task, environment id and algorithm id.
    pub fn probes(&self) -> Result<Vec<Vec<Point>>> {
        let groups: Vec<Vec<Point>> = self.spaces()?.iter().flat_map(Space::probes).collect();
        let mut probes = Vec::new();
        for task in self.task_names() {
            let on_task = |point: &Point| Point { task: task.clone(), ..point.clone() };
            probes.extend(groups.iter().map(|group| group.iter().map(on_task).collect()));
        }
        Ok(probes)
    }

    /// Lists the tasks. A sweep that names none has one without a name.
    pub fn task_names(&self) -> Vec<Option<String>> {
        if self.tasks.is_empty() { vec![None] } else { self.tasks.keys().cloned().map(Some).collect() }
    }

    /// Counts the trials of one configuration: there is one for each seed on each task.
    pub fn trials_per_configuration(&self) -> u64 {
        (self.seeds(0).len() * self.tasks.len().max(1)) as u64
    }

    /// Lists the objectives, of which there are none or several.
    pub fn objectives(&self) -> &[Objective] {
        self.objectives.as_deref().unwrap_or_default()
    }

    /// Counts the configurations that the sweep will try. No two are the same, so small `spaces` limit the count.
    pub fn configuration_count(&self, spaces: &[Space]) -> u64 {
        let point_count = spaces.iter().map(|space| space.size().unwrap_or(u64::MAX)).fold(0, u64::saturating_add);
        match self.configurations {
            Some(count) => point_count.min(count.into()),
            None if self.sampler == Sampler::Grid => point_count,
            None => point_count.min(DEFAULT_CONFIGURATIONS.into()),
        }
    }

    /// Lists the seeds of each configuration. `first_seed` is the spec's `seed`.
    pub fn seeds(&self, first_seed: u64) -> Vec<u64> {
        match &self.seeds {
            Seeds::Count(count) => (first_seed..first_seed + u64::from(*count)).collect(),
            Seeds::List(seeds) => seeds.clone(),
        }
    }

    /// Lists the seeds that score the winner again. None of them had a part in choosing it.
    pub fn fresh_seeds(&self, first_seed: u64) -> Vec<u64> {
        let used: BTreeSet<u64> = self.seeds(first_seed).into_iter().collect();
        let count = self.confirmation_seeds.map_or(used.len().min(MAX_DEFAULT_FRESH_SEEDS), |count| count as usize);
        (FIRST_FRESH_SEED..).filter(|seed| !used.contains(seed)).take(count).collect()
    }

    /// Counts the stages that a trial trains in. It is scored after each.
    pub fn stages(&self) -> usize {
        match self.scheduler {
            Scheduler::None => 1,
            Scheduler::Asha => self.asha.rungs as usize,
            Scheduler::Pbt => self.pbt.rounds as usize,
        }
    }

    /// Says how much of the `whole` budget a trial has used by the end of `stage`, which counts from 0.
    pub fn budget(&self, whole: u64, stage: usize) -> u64 {
        let stages_left = (self.stages() - 1).saturating_sub(stage) as u32;
        match self.scheduler {
            Scheduler::None => whole,
            Scheduler::Asha => whole.div_ceil(u64::from(self.asha.reduction).saturating_pow(stages_left)),
            Scheduler::Pbt => {
                let rounds_done = self.pbt.rounds - stages_left;
                (whole * u64::from(rounds_done)).div_ceil(self.pbt.rounds.into())
            }
        }
    }

    /// Says whether the results of some trials decide which others there are.
    pub fn is_adaptive(&self) -> bool {
        self.sampler == Sampler::Tpe || self.scheduler != Scheduler::None
    }
}
