//! CMA-ES on a network's weights, with restarts that double the population (Auger and Hansen 2005).

mod matrix;
mod optimiser;
mod parameters;

use std::ops::Range;

use rollgrid_common::{Purpose, Result, Spaces, Stream};
use rollgrid_nn::Kernels;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::network::{Network, NetworkCandidate, NetworkSettings};
use super::search::{FitnessSettings, Search, SearchReport, step_budget_defaults};
use crate::jobs::TrialSetup;
use crate::limits::{MAX_NUMBERS, check_size};
use crate::policy::PolicyModel;
use crate::tailoring::{Condition, Tailoring};
pub use optimiser::Cma;
pub use parameters::CmaOptions;

/// Beyond this many weights, a full covariance learns too slowly to be the default.
const MAX_DEFAULT_FULL_DIMENSION: usize = 1000;
/// Beyond this many weights, a full covariance is refused.
const MAX_FULL_DIMENSION: u64 = 8000;

/// The covariance matrix adaptation evolution strategy (Hansen 2016), which learns the shape of its own search.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    #[serde(flatten)]
    network: NetworkSettings,
    /// Candidates in a generation. Default: 4 + 3 ln(weights), which suits returns with little noise.
    #[schemars(range(min = 4, max = 1_000_000))]
    population: Option<usize>,
    /// The first deviation of the change to each weight.
    #[schemars(range(min = 1e-9, max = 1000))]
    sigma: f64,
    /// Default: `full` up to 1,000 weights, and `diagonal` beyond.
    covariance: Option<CovarianceKind>,
    /// Whether the worst candidates shrink the covariance in their directions.
    active: bool,
    /// How often a search that has stopped starts again, with twice the population. After that, training ends.
    #[schemars(range(min = 0, max = 20))]
    restarts: u32,
    /// Fitness is lowered by this times the mean square of the weights.
    #[schemars(range(min = 0, max = 1e6))]
    weight_decay: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            network: NetworkSettings::default(),
            population: None,
            sigma: 0.5,
            covariance: None,
            active: true,
            restarts: 4,
            weight_decay: 0.0,
        }
    }
}

/// Gives the defaults in which `cma-es` differs from `es`, among the settings that both have.
pub(crate) fn defaults() -> Value {
    json!({ "patience": 12 })
}

/// Gives the defaults that depend on the task.
pub(crate) fn tailorings() -> Vec<Tailoring> {
    vec![Tailoring::new(Condition::StepBudget, step_budget_defaults())]
}

/// A full covariance learns how weights vary together, and a diagonal one only the scale of each.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum CovarianceKind {
    Full,
    Diagonal,
}

/// This holds what never changes during a run of CMA-ES.
pub(crate) struct CmaEs {
    settings: Settings,
    network: Network,
    /// These are the options before any restart.
    options: CmaOptions,
    kernels: Kernels,
}

/// This is the present optimiser, with what a restart needs to make the next one.
#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    cma: Cma,
    /// Every restart begins here again.
    initial_mean: Vec<f32>,
    restarts: u32,
    /// The search began at this generation, which is 0 unless an earlier one ran out of `patience`.
    #[serde(default)]
    first_generation: u64,
}

impl CmaEs {
    /// Starts the optimiser that follows this many restarts. Each doubles the population, and has its own seed.
    fn new_state(&self, initial_mean: Vec<f32>, restarts: u32, first_generation: u64) -> State {
        let seed = Stream::new(self.options.seed, Purpose::Candidates, restarts.into(), 1 + first_generation).bits();
        let options = CmaOptions { population: self.options.population << restarts, seed, ..self.options };
        let mean = initial_mean.iter().map(|&weight| weight.into()).collect();
        State { cma: Cma::new(mean, options, self.kernels), initial_mean, restarts, first_generation }
    }

    /// Lowers each candidate's fitness by the weight decay times the mean square of its weights.
    fn penalise(&self, cma: &Cma, fitness: &[f64]) -> Vec<f64> {
        let decay = self.settings.weight_decay / self.network.dimension() as f64;
        let penalty = |candidate| decay * cma.candidate(candidate).map(|weight| weight * weight).sum::<f64>();
        fitness.iter().enumerate().map(|(candidate, fitness)| fitness - penalty(candidate)).collect()
    }
}

impl Search for CmaEs {
    const ID: &'static str = "cma-es";
    type Settings = Settings;
    type State = State;
    type Candidate = NetworkCandidate;
    /// A job carries the weights of each of its candidates.
    type Subpopulation = Vec<Vec<f32>>;

    fn needs(settings: &Settings, spaces: &Spaces) -> Option<&'static str> {
        settings.network.design.needs(spaces)
    }

    fn new(settings: Settings, setup: &TrialSetup) -> Result<Self> {
        let network = Network::new(&settings.network, setup)?;
        let dimension = network.dimension();
        let diagonal = match settings.covariance {
            Some(kind) => kind == CovarianceKind::Diagonal,
            None => dimension > MAX_DEFAULT_FULL_DIMENSION,
        };
        if !diagonal {
            check_size("algorithm.covariance", "rows in a full covariance", dimension as u64, MAX_FULL_DIMENSION)?;
        }
        let population = settings.population.unwrap_or(Cma::default_population(dimension));
        let last_population = (population as u64) << settings.restarts;
        let weights = last_population.saturating_mul(dimension as u64);
        check_size("algorithm.population", "weights in a generation, after all `restarts`", weights, MAX_NUMBERS / 4)?;
        let options =
            CmaOptions { population, sigma: settings.sigma, diagonal, active: settings.active, seed: setup.seed };
        Ok(Self { settings, network, options, kernels: setup.kernels })
    }

    fn fitness_settings(&self) -> &FitnessSettings {
        &self.settings.network.fitness
    }

    fn start(&self) -> State {
        self.restart(0)
    }

    fn patience(&self) -> Option<u64> {
        self.settings.network.patience()
    }

    fn restart(&self, generation: u64) -> State {
        self.new_state(self.network.initial_weights(generation), 0, generation)
    }

    fn initial_champion(&self, state: &State) -> NetworkCandidate {
        self.network.candidate(state.initial_mean.clone())
    }

    fn start_from(&self, champion: &NetworkCandidate) -> Result<State> {
        let initial_mean = self.network.warm_start_weights(champion)?;
        Ok(self.new_state(initial_mean, 0, 0))
    }

    fn population_size(&self, state: &State) -> usize {
        state.cma.options().population
    }

    fn ask(&self, state: &State, _: u64, candidates: Range<usize>) -> Self::Subpopulation {
        let weights = |candidate| state.cma.candidate(candidate).map(|weight| weight as f32).collect();
        candidates.map(weights).collect()
    }

    fn models(&self, subpopulation: Self::Subpopulation) -> impl Iterator<Item = PolicyModel> {
        subpopulation.into_iter().map(|weights| self.network.model(weights))
    }

    fn tell(&self, state: &mut State, _: u64, fitness: &[f64]) -> SearchReport<NetworkCandidate> {
        let fitness = self.penalise(&state.cma, fitness);
        let mut stop_reason = state.cma.tell(&fitness, self.kernels);
        let elite = self.network.candidate(state.cma.mean().iter().map(|&weight| weight as f32).collect());
        let diagnostics = vec![
            ("sigma", state.cma.sigma()),
            ("axis_ratio", state.cma.axis_ratio()),
            ("restarts", state.restarts.into()),
        ];
        if stop_reason.is_some() && state.restarts < self.settings.restarts {
            stop_reason = None;
            let initial_mean = std::mem::take(&mut state.initial_mean);
            *state = self.new_state(initial_mean, state.restarts + 1, state.first_generation);
        }
        SearchReport { elite, diagnostics, stop_reason }
    }

    fn model(&self, candidate: &NetworkCandidate) -> PolicyModel {
        self.network.model(candidate.weights.clone())
    }

    fn design(&self, model: &PolicyModel) -> Vec<f64> {
        self.network.design(model)
    }
}
