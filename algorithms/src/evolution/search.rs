//! The ask-and-tell interface that CMA-ES, ES and NEAT implement.

use std::ops::Range;

use rollgrid_common::settings::Settings;
use rollgrid_common::{Result, Spaces};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::algorithm::Data;
use crate::jobs::TrialSetup;
use crate::policy::PolicyModel;

/// These settings say how candidates are evaluated. Every evolutionary algorithm has them.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct FitnessSettings {
    /// How many episodes each candidate plays. A network plays 16 for the price of one.
    #[schemars(range(min = 1, max = 100_000))]
    pub episodes: usize,
    /// That number grows by this much with each generation of whole episodes, since late gains are smaller.
    #[schemars(range(min = 0, max = 1))]
    pub episode_growth: f64,
    /// How many episodes choose the champion. Default: the environment's validation set, up to 32.
    #[schemars(range(min = 1, max = 100_000))]
    pub validation_episodes: Option<usize>,
    /// Generations between validations, though never more than a tenth of the generations so far.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub validation_interval: u64,
    /// Whether to standardise observations, by their mean and deviation under random actions.
    pub normalize_observations: bool,
    /// Whether that mean and deviation go on to take in the candidates' observations. After a warm start they never do.
    pub update_normalizer: bool,
    /// If this is above 0, training episodes are cut at four times the length of a random one, and that limit grows by
    /// this share in each generation. It keeps a search from settling for just staying alive.
    #[schemars(range(min = 0, max = 1))]
    pub horizon_growth: f64,
}

impl Default for FitnessSettings {
    fn default() -> Self {
        Self {
            episodes: 16,
            episode_growth: 0.0,
            validation_episodes: None,
            validation_interval: 1,
            normalize_observations: true,
            update_normalizer: false,
            horizon_growth: 0.0,
        }
    }
}

/// Gives the defaults that make the most of a budget in steps: many small generations, and few validations.
pub(super) fn step_budget_defaults() -> Value {
    json!({
        "episodes": 1,
        "episode_growth": 0.005,
        "validation_interval": 20,
        "validation_episodes": 16,
        "update_normalizer": true,
        "horizon_growth": 0.004,
        "patience": 200,
    })
}

/// A search reports this after it has learned from a generation's fitness.
pub(crate) struct SearchReport<C> {
    /// This is the candidate to validate: the mean of an evolution strategy's distribution, or NEAT's fittest genome.
    pub elite: C,
    pub diagnostics: Vec<(&'static str, f64)>,
    /// This says why the search cannot or need not go on.
    pub stop_reason: Option<&'static str>,
}

/// A search proposes candidates and learns from their fitness. It never evaluates anything itself.
///
/// The candidates of one generation are its population, and are numbered from 0.
pub(crate) trait Search: Sized + Send + Sync + 'static {
    const ID: &'static str;
    type Settings: Settings;
    type State: Data;
    type Candidate: Data + Clone;
    /// A subpopulation is the candidates that one job evaluates, in whatever form is cheapest to send.
    type Subpopulation: Data;

    /// Says what the search would need to work with `spaces`, if it cannot.
    fn needs(_settings: &Self::Settings, _spaces: &Spaces) -> Option<&'static str> {
        None
    }

    fn new(settings: Self::Settings, setup: &TrialSetup) -> Result<Self>;

    fn fitness_settings(&self) -> &FitnessSettings;

    /// Gives the state before the first generation.
    fn start(&self) -> Self::State;

    /// Gives the candidate that is the champion until the first generation has ended. `state` is that of `start`.
    fn initial_champion(&self, state: &Self::State) -> Self::Candidate;

    /// Gives a first state that searches around another run's champion.
    fn start_from(&self, champion: &Self::Candidate) -> Result<Self::State>;

    /// Gives the generations without progress after which the search starts again, if it ever does.
    fn patience(&self) -> Option<u64> {
        None
    }

    /// Gives the state from which the search starts again at `generation`.
    fn restart(&self, _generation: u64) -> Self::State {
        self.start()
    }

    fn population_size(&self, state: &Self::State) -> usize;

    /// Gives the present generation's candidates with these numbers.
    fn ask(&self, state: &Self::State, generation: u64, candidates: Range<usize>) -> Self::Subpopulation;

    /// Builds the model of each candidate in `subpopulation`, in order.
    fn models(&self, subpopulation: Self::Subpopulation) -> impl Iterator<Item = PolicyModel>;

    /// Moves `state` on to the next generation. Each candidate's fitness is finite, and higher is better.
    fn tell(&self, state: &mut Self::State, generation: u64, fitness: &[f64]) -> SearchReport<Self::Candidate>;

    fn model(&self, candidate: &Self::Candidate) -> PolicyModel;

    /// Gives the environment's design that goes with a model, if the design is searched too.
    fn design(&self, _model: &PolicyModel) -> Vec<f64> {
        Vec::new()
    }
}

/// Gives the candidates' numbers, from the fittest to the least fit. Equals keep their order.
pub(super) fn ranking(fitness: &[f64]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..fitness.len()).collect();
    order.sort_by(|&a, &b| fitness[b].total_cmp(&fitness[a]));
    order
}
