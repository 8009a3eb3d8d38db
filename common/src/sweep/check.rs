//! Checks a sweep's settings against each other, and against those of the run that it resumes.

use std::collections::BTreeSet;

use super::plan::Overlay;
use super::settings::{Sampler, Scheduler, Sweep};
use super::space::{self, Point, Space};
use crate::settings::{self, Table};
use crate::{Error, Result, text};

/// A sweep may have this many trials, apart from those that confirm its winner.
pub const MAX_TRIALS: u64 = 200_000;
const MAX_TASKS: usize = 200;

impl Sweep {
    /// Rewrites each space with dotted keys, and checks the settings against each other.
    pub(crate) fn normalise(&mut self) -> Result<()> {
        self.space = space::flatten("sweep.space", &self.space)?;
        for (name, variant) in &mut self.variants {
            check_variant_name(name)?;
            variant.space = space::flatten(&format!("sweep.variants.{name}.space"), &variant.space)?;
        }
        let spaces = self.spaces()?;
        let seeds = self.seeds(0);
        let distinct_seeds: BTreeSet<_> = seeds.iter().collect();
        if distinct_seeds.len() < seeds.len() {
            return Err(Error::setting("sweep.seeds", "has a seed twice").help("give each once"));
        }
        if self.sampler == Sampler::Grid {
            check_is_listable(&spaces)?;
        }
        self.adopt_objectives()?;
        self.check_tasks(&spaces)?;
        let trials = self.configuration_count(&spaces).saturating_mul(self.trials_per_configuration());
        if trials > MAX_TRIALS {
            let fault = format!("has {} trials, and the limit is {}", text::grouped(trials), text::grouped(MAX_TRIALS));
            return Err(Error::setting("sweep", fault).help("lower `sweep.configurations` or `sweep.seeds`"));
        }
        Ok(())
    }

    /// Checks the objectives, if there are any, and ranks by the first.
    fn adopt_objectives(&mut self) -> Result<()> {
        let Some(first) = self.objectives().first().cloned() else { return Ok(()) };
        let names: BTreeSet<&String> = self.objectives().iter().map(|objective| &objective.metric).collect();
        if names.len() < self.objectives().len() {
            return Err(Error::setting("sweep.objectives", "has a metric twice").help("give each once"));
        }
        if self.scheduler != Scheduler::None {
            return Err(Error::setting("sweep.objectives", "cannot go with a scheduler, which judges by one score")
                .help("leave out `sweep.scheduler`, or rank by one `sweep.metric` and `show` the others"));
        }
        if self.metric != first.metric && self.metric != Self::default().metric {
            return Err(Error::setting("sweep.metric", "is not the first of `sweep.objectives`")
                .help("leave it out, and put the objective to rank by first"));
        }
        self.metric = first.metric;
        self.goal = first.goal;
        Ok(())
    }

    fn check_tasks(&self, spaces: &[Space]) -> Result<()> {
        if self.tasks.len() > MAX_TASKS {
            return Err(Error::setting("sweep.tasks", format!("has more than {MAX_TASKS} tasks")).help("name fewer"));
        }
        let mut file_names = BTreeSet::new();
        for (name, task) in &self.tasks {
            let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
            if !is_plain || !(1..=100).contains(&name.len()) || !file_names.insert(name.to_ascii_lowercase()) {
                return Err(Error::setting("sweep.tasks", format!("cannot have the name {name:?}"))
                    .help("it names files too, so use letters, digits, `-` and `_`, and differ by more than case"));
            }
            if let Some(&[worst, best]) = task.score_range.as_deref()
                && !(self.goal.orient(best - worst) > 0.0 && (best - worst).is_finite())
            {
                let place = format!("sweep.tasks.{name}.score_range");
                return Err(Error::setting(&place, "must go from the worse score to the better")
                    .help("under `goal = \"min\"`, the higher number comes first"));
            }
        }
        match self.swept_environment(spaces) {
            Some(place) if !self.tasks.is_empty() => {
                Err(Error::setting(&place, "would replace the environment of each of `sweep.tasks`")
                    .help("leave it out, and give each environment a task"))
            }
            _ => Ok(()),
        }
    }

    /// Gives the place of a setting by which configurations differ in their whole environment, if there is one.
    pub fn swept_environment(&self, spaces: &[Space]) -> Option<String> {
        let mut entries = spaces.iter().flat_map(|space| &space.entries);
        if let Some(entry) = entries.find(|entry| ["env.id", "env.name"].contains(&entry.key.as_str())) {
            return Some(entry.place.clone());
        }
        self.variants.iter().find_map(|(name, variant)| {
            let key = ["id", "name"].into_iter().find(|&key| variant.env.contains_key(key))?;
            Some(format!("sweep.variants.{name}.env.{key}"))
        })
    }

    /// Finds where in the spec the trials at `point` get the setting `key` from, so that an error can name that place.
    pub fn place_of(&self, point: &Point, key: &str) -> String {
        let name = point.variant.as_deref().unwrap_or_default();
        let swept_in = |space: &Table| {
            let is_source = |swept: &&String| settings::contains(swept, key) && point.params.contains_key(*swept);
            space.keys().find(is_source).cloned()
        };
        if let Some(swept) = self.variants.get(name).and_then(|variant| swept_in(&variant.space)) {
            return format!("sweep.variants.{name}.space.{swept}");
        }
        if let Some(swept) = swept_in(&self.space) {
            return format!("sweep.space.{swept}");
        }
        let sets_key = |overlay: &Overlay<'_>| match key.split('.').collect::<Vec<_>>()[..] {
            [part, name, ..] => part == overlay.part && overlay.table.contains_key(name),
            _ => false,
        };
        match self.overlays(point).into_iter().rfind(sets_key) {
            Some(overlay) => format!("sweep.{}.{}.{key}", overlay.group, overlay.owner),
            None => key.to_owned(),
        }
    }

    /// Says whether a run of `earlier` may be resumed although the setting `key`, which starts with `sweep.`, has
    /// changed. That is so if the change only adds trials, or affects no trial.
    pub(crate) fn extends(&self, earlier: &Self, key: &str, first_seed: u64) -> bool {
        let spaces = self.spaces().unwrap_or_default();
        let earlier_spaces = earlier.spaces().unwrap_or_default();
        // The members of a population train in step, so none can join later.
        let may_add_configurations = self.scheduler != Scheduler::Pbt;
        match key.split('.').collect::<Vec<_>>()[..] {
            [_, "max_running" | "max_failures"] => true,
            [_, "confirmation_seeds"] => self.fresh_seeds(first_seed).len() >= earlier.fresh_seeds(first_seed).len(),
            [_, "seeds"] => {
                let seeds: BTreeSet<u64> = self.seeds(first_seed).into_iter().collect();
                earlier.seeds(first_seed).iter().all(|seed| seeds.contains(seed))
            }
            [_, "configurations"] => {
                may_add_configurations
                    && self.configuration_count(&spaces) >= earlier.configuration_count(&earlier_spaces)
            }
            [_, "variants", name, ..] if !earlier.variants.is_empty() && !earlier.variants.contains_key(name) => {
                may_add_configurations
            }
            [_, "tasks", _, "score_range"] => !self.is_adaptive(),
            [_, "tasks", name, ..] => {
                !self.is_adaptive() && !earlier.tasks.is_empty() && !earlier.tasks.contains_key(name)
            }
            [_, "space", ..] | [_, "variants", _, "space", ..] => {
                may_add_configurations && earlier_spaces.iter().all(|old| spaces.iter().any(|new| new.covers(old)))
            }
            _ => false,
        }
    }
}

/// Refuses ranges that a grid cannot list.
fn check_is_listable(spaces: &[Space]) -> Result<()> {
    let mut entries = spaces.iter().flat_map(|space| &space.entries);
    match entries.find(|entry| entry.domain.size().is_none() || entry.domain.is_logarithmic()) {
        Some(entry) => Err(Error::setting(&entry.place, "is a range, which a grid cannot list")
            .help("use `choice`, `int` or a `step`, or set `sweep.sampler` to \"random\" or \"tpe\"")),
        None => Ok(()),
    }
}

fn check_variant_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > 100 || name.contains(|c: char| c == '.' || c.is_control()) {
        return Err(Error::setting("sweep.variants", format!("cannot have the name {name:?}"))
            .help("use one short line without a dot"));
    }
    Ok(())
}
