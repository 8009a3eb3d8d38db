//! The `[sweep]` table of a spec: which configurations to try, on which seeds, and how to judge them.

mod space;

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::settings::Table;
use crate::{Error, Result, text};
pub use space::{Domain, Point, Space, lookup};

/// The most trials in a sweep, apart from those that confirm its winner.
pub const MAX_TRIALS: u64 = 200_000;
const DEFAULT_CONFIGURATIONS: u32 = 20;
/// Far from the seeds that a sweep has or is likely to be extended with.
const FIRST_FRESH_SEED: u64 = 1_000_001;

/// With this table, a run tries many configurations, each on several seeds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Sweep {
    /// How many seeds each configuration has, counting up from `seed`, or a list of them.
    pub seeds: Seeds,
    /// How configurations are chosen.
    pub sampler: Sampler,
    /// How many configurations to try. Default: the whole grid, or 20.
    #[schemars(range(min = 1, max = 200_000))]
    pub configurations: Option<u32>,
    /// Whether poor configurations are stopped early (`asha`) or replaced by good ones (`pbt`).
    pub scheduler: Scheduler,
    /// What configurations are ranked by: a metric of the validation episodes.
    pub metric: String,
    /// Whether more of the metric is better, or less.
    pub goal: Goal,
    /// How a configuration's seeds are summed up for ranking: by their interquartile mean or their mean.
    pub statistic: Statistic,
    /// How many fresh seeds score the winner again. Default: as many as `seeds`, up to 20.
    #[schemars(range(max = 1000))]
    pub confirmation_seeds: Option<u32>,
    /// The most trials in progress at once. It never changes the result. Default: no limit.
    #[schemars(range(min = 1))]
    pub max_running: Option<u32>,
    /// The sweep stops once more trials than this have failed. Default: no limit.
    pub max_failures: Option<u32>,
    /// Dotted keys, each with its `choice`, `uniform`, `log_uniform` or `int`.
    pub space: Table,
    /// Named alternatives, such as whole algorithms, each with its own settings and space.
    pub variants: BTreeMap<String, Variant>,
    pub tpe: Tpe,
    pub asha: Asha,
    pub pbt: Pbt,
}

impl Default for Sweep {
    fn default() -> Self {
        Self {
            seeds: Seeds::Count(1),
            sampler: Sampler::Grid,
            configurations: None,
            scheduler: Scheduler::None,
            metric: "return".to_owned(),
            goal: Goal::Max,
            statistic: Statistic::Iqm,
            confirmation_seeds: None,
            max_running: None,
            max_failures: None,
            space: Table::new(),
            variants: BTreeMap::new(),
            tpe: Tpe::default(),
            asha: Asha::default(),
            pbt: Pbt::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Seeds {
    Count(#[schemars(range(min = 1, max = 100_000))] u32),
    List(#[schemars(length(min = 1, max = 100_000), inner(range(max = 9_007_199_254_740_991u64)))] Vec<u64>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Sampler {
    Grid,
    Random,
    Tpe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scheduler {
    None,
    Asha,
    Pbt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    Max,
    Min,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Statistic {
    Iqm,
    Mean,
}

/// Its tables are laid over the spec's. One that names another `id` takes that table's place, and so does `stop`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Variant {
    pub env: Table,
    pub algorithm: Table,
    pub stop: Table,
    /// Adds to the sweep's own.
    pub space: Table,
}

/// The tree-structured Parzen estimator.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Tpe {
    /// How many configurations of each variant are drawn at random first.
    #[schemars(range(min = 1, max = 200_000))]
    pub startup: u32,
    /// How many configurations may be under way at once. Each learns from all but the latest this many.
    #[schemars(range(min = 1, max = 200_000))]
    pub parallel: u32,
}

impl Default for Tpe {
    fn default() -> Self {
        Self { startup: 10, parallel: 4 }
    }
}

/// Asynchronous successive halving.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Asha {
    /// How many budgets there are, the whole one included.
    #[schemars(range(min = 2, max = 20))]
    pub rungs: u32,
    /// One in this many configurations goes on to the next budget, which is this many times as large.
    #[schemars(range(min = 2, max = 100))]
    pub reduction: u32,
}

impl Default for Asha {
    fn default() -> Self {
        Self { rungs: 3, reduction: 3 }
    }
}

/// Population-based training.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Pbt {
    /// How many equal parts the budget is cut into.
    #[schemars(range(min = 2, max = 200))]
    pub rounds: u32,
    /// After each round, this share of the configurations, the worst, go on from the same share of the best.
    #[schemars(range(max = 0.5), extend("exclusiveMinimum" = 0))]
    pub replaced: f64,
}

impl Default for Pbt {
    fn default() -> Self {
        Self { rounds: 10, replaced: 0.25 }
    }
}

impl Goal {
    /// Turns a value into one of which more is better, and back.
    pub fn orient(self, value: f64) -> f64 {
        if self == Self::Max { value } else { -value }
    }
}

impl Sweep {
    /// Checks the settings against each other, and writes each space with dotted keys.
    pub(crate) fn normalise(&mut self) -> Result<()> {
        self.space = space::flatten("sweep.space", &self.space)?;
        for (name, variant) in &mut self.variants {
            if name.is_empty() || name.len() > 100 || name.contains(|c: char| c == '.' || c.is_control()) {
                return Err(Error::setting("sweep.variants", format!("cannot have the name {name:?}"))
                    .help("use one short line without a dot"));
            }
            variant.space = space::flatten(&format!("sweep.variants.{name}.space"), &variant.space)?;
        }
        let (spaces, seeds) = (self.spaces()?, self.seeds(0));
        if seeds.iter().collect::<BTreeSet<_>>().len() < seeds.len() {
            return Err(Error::setting("sweep.seeds", "has a seed twice").help("give each once"));
        }
        let mut domains = spaces.iter().flat_map(|space| space.domains.iter().map(move |domain| (space, domain)));
        if let Some((space, (key, _))) =
            domains.find(|(_, (_, domain))| self.sampler == Sampler::Grid && domain.size().is_none())
        {
            return Err(Error::setting(
                &self.place_of(space.variant.as_deref(), key),
                "is a range, which a grid cannot list",
            )
            .help("use `choice` or `int`, or set `sweep.sampler` to \"random\" or \"tpe\""));
        }
        if (self.sampler, self.scheduler) == (Sampler::Tpe, Scheduler::Pbt) {
            return Err(Error::setting("sweep.sampler", "is `tpe`, which learns from finished configurations")
                .help("under `pbt` they all start together, so use \"random\" or \"grid\""));
        }
        let trials = self.configuration_count(&spaces).saturating_mul(seeds.len() as u64);
        if trials > MAX_TRIALS {
            let fault = format!("has {} trials, and the limit is {}", text::grouped(trials), text::grouped(MAX_TRIALS));
            return Err(Error::setting("sweep", fault).help("lower `sweep.configurations` or `sweep.seeds`"));
        }
        Ok(())
    }

    /// One for each variant, or a single one.
    pub fn spaces(&self) -> Result<Vec<Space>> {
        let shared = Space::default().with("sweep.space", &self.space)?;
        if self.variants.is_empty() {
            return Ok(vec![shared]);
        }
        let of = |(name, variant): (&String, &Variant)| {
            Space { variant: Some(name.clone()), ..shared.clone() }
                .with(&format!("sweep.variants.{name}.space"), &variant.space)
        };
        self.variants.iter().map(of).collect()
    }

    /// How many configurations there will be. No two are the same.
    pub fn configuration_count(&self, spaces: &[Space]) -> u64 {
        let all = spaces.iter().map(|space| space.size().unwrap_or(u64::MAX)).fold(0, u64::saturating_add);
        let default = (self.sampler != Sampler::Grid).then_some(DEFAULT_CONFIGURATIONS);
        self.configurations.or(default).map_or(all, |count| all.min(count.into()))
    }

    /// `first` is the spec's `seed`.
    pub fn seeds(&self, first: u64) -> Vec<u64> {
        match &self.seeds {
            Seeds::Count(count) => (first..first + u64::from(*count)).collect(),
            Seeds::List(seeds) => seeds.clone(),
        }
    }

    /// Seeds that no choice was made on.
    pub fn fresh_seeds(&self, first: u64) -> Vec<u64> {
        let used: BTreeSet<u64> = self.seeds(first).into_iter().collect();
        let count = self.confirmation_seeds.map_or(used.len().min(20), |count| count as usize);
        (FIRST_FRESH_SEED..).filter(|seed| !used.contains(seed)).take(count).collect()
    }

    /// A trial trains in this many stages, and is scored after each.
    pub fn stages(&self) -> usize {
        match self.scheduler {
            Scheduler::None => 1,
            Scheduler::Asha => self.asha.rungs as usize,
            Scheduler::Pbt => self.pbt.rounds as usize,
        }
    }

    /// How much of the `whole` budget has been used by the end of a stage.
    pub fn budget(&self, whole: u64, stage: usize) -> u64 {
        let left = (self.stages() - 1).saturating_sub(stage) as u32;
        match self.scheduler {
            Scheduler::Pbt => (whole * u64::from(self.pbt.rounds - left)).div_ceil(self.pbt.rounds.into()),
            _ => whole.div_ceil(u64::from(self.asha.reduction).saturating_pow(left)),
        }
    }

    /// Whether results decide which trials there are.
    pub fn is_adaptive(&self) -> bool {
        self.sampler == Sampler::Tpe || self.scheduler != Scheduler::None
    }

    /// Where in the spec a variant's trials get the setting `key` from.
    pub fn place_of(&self, variant: Option<&str>, key: &str) -> String {
        let is_swept = |space: &Table| space.keys().find(|swept| crate::settings::contains(swept, key)).cloned();
        let own = variant.and_then(|name| Some((name, self.variants.get(name)?)));
        let is_given = |variant: &Variant| match key.split('.').collect::<Vec<_>>()[..] {
            ["env", name, ..] => variant.env.contains_key(name),
            ["algorithm", name, ..] => variant.algorithm.contains_key(name),
            ["stop", name, ..] => variant.stop.contains_key(name),
            _ => false,
        };
        own.and_then(|(name, variant)| Some(format!("sweep.variants.{name}.space.{}", is_swept(&variant.space)?)))
            .or_else(|| is_swept(&self.space).map(|key| format!("sweep.space.{key}")))
            .or_else(|| {
                own.filter(|(_, variant)| is_given(variant)).map(|(name, _)| format!("sweep.variants.{name}.{key}"))
            })
            .unwrap_or_else(|| key.to_owned())
    }

    /// Whether a change of the setting `key`, since `earlier`, only adds trials or alters none.
    pub(crate) fn extends(&self, earlier: &Self, key: &str, first_seed: u64) -> bool {
        let (spaces, earlier_spaces) = (self.spaces().unwrap_or_default(), earlier.spaces().unwrap_or_default());
        let may_grow = self.scheduler != Scheduler::Pbt;
        match key.split('.').collect::<Vec<_>>()[..] {
            [_, "max_running" | "max_failures"] => true,
            [_, "confirmation_seeds"] => self.fresh_seeds(first_seed).len() >= earlier.fresh_seeds(first_seed).len(),
            [_, "seeds"] => {
                let seeds: BTreeSet<u64> = self.seeds(first_seed).into_iter().collect();
                earlier.seeds(first_seed).iter().all(|seed| seeds.contains(seed))
            }
            [_, "configurations"] => {
                may_grow && self.configuration_count(&spaces) >= earlier.configuration_count(&earlier_spaces)
            }
            [_, "variants", name, ..] if !earlier.variants.is_empty() && !earlier.variants.contains_key(name) => {
                may_grow
            }
            [_, "space", .., "choice"] | [_, "variants", _, "space", .., "choice"] => {
                may_grow && earlier_spaces.iter().all(|old| spaces.iter().any(|new| new.covers(old)))
            }
            _ => false,
        }
    }
}
