//! The evolution strategy of Salimans et al. (2017), with mirrored sampling, centred ranks, Adam and weight decay.
//! With `update = "ars"` it is augmented random search instead (Mania et al. 2018), which needs far fewer candidates.
//!
//! A candidate is the mean plus noise that follows from the seed, the generation and the candidate's number. So a job
//! carries the mean once and a range of numbers, and only fitness comes back.

use std::ops::Range;

use rollgrid_common::{Error, Purpose, Result, Shared, Spaces, Stream};
use rollgrid_nn::{Adam, Kernels};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::network::{Network, NetworkCandidate, NetworkSettings};
use super::search::{FitnessSettings, Search, SearchReport, ranking, step_budget_defaults};
use crate::jobs::TrialSetup;
use crate::policy::PolicyModel;
use crate::tailoring::{Condition, Tailoring};

const ADAM_EPSILON: f32 = 1e-8;
/// Annealing stops at this factor, which keeps the gradient, which is divided by `sigma`, finite.
const MIN_ANNEALING_FACTOR: f64 = 1e-6;

/// OpenAI's evolution strategy: follows the gradient of the return, estimated from random changes to the weights.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    #[serde(flatten)]
    network: NetworkSettings,
    /// Candidates in a generation. They come in mirrored pairs, so it is even.
    #[schemars(range(min = 2, max = 1_000_000))]
    population: usize,
    /// The deviation of the change to each weight.
    #[schemars(range(min = 1e-9, max = 1000))]
    sigma: f64,
    /// How the weights move: by Adam on the gradient of the candidates' ranks (`adam`), or along the best pairs'
    /// directions, by their returns over those returns' deviation (`ars`).
    update: Update,
    /// For `ars`: the share of the pairs that count. A pair is as good as the better of its two.
    #[schemars(extend("exclusiveMinimum" = 0), range(max = 1))]
    top_share: f64,
    /// The step size.
    #[schemars(range(min = 0, max = 1000))]
    learning_rate: f64,
    /// How strongly the gradient pulls each weight towards zero.
    #[schemars(range(min = 0, max = 1000))]
    weight_decay: f64,
    /// The factor on `sigma` and `learning_rate` after each generation.
    #[schemars(range(min = 0.5, max = 1))]
    annealing: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            network: NetworkSettings::default(),
            population: 64,
            sigma: 0.1,
            update: Update::Adam,
            top_share: 0.5,
            learning_rate: 0.05,
            weight_decay: 0.005,
            annealing: 1.0,
        }
    }
}

/// Gives the defaults that depend on the task.
pub(crate) fn tailorings() -> Vec<Tailoring> {
    let ars = json!({ "update": "ars", "population": 16, "sigma": 0.05, "learning_rate": 0.02 });
    [step_budget_defaults(), ars].map(|defaults| Tailoring::new(Condition::StepBudget, defaults)).into()
}

/// The ways in which a generation's fitness moves the mean.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Update {
    Adam,
    Ars,
}

/// This holds what never changes during a run of the strategy.
pub(crate) struct Es {
    settings: Settings,
    network: Network,
    seed: u64,
    kernels: Kernels,
}

/// The strategy learns the mean of its search distribution, which is θ in the paper.
#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    mean: Shared<Vec<f32>>,
    adam: Adam,
    /// The search began at this generation, which is 0 unless an earlier one ran out of `patience`.
    #[serde(default)]
    first_generation: u64,
}

impl State {
    fn new(mean: Vec<f32>) -> Self {
        Self { adam: Adam::new(0..mean.len(), ADAM_EPSILON), mean: Shared::new(mean), first_generation: 0 }
    }
}

/// A worker rebuilds the candidates with these numbers from the mean and the generation alone.
#[derive(Serialize, Deserialize)]
pub(crate) struct Subpopulation {
    mean: Shared<Vec<f32>>,
    generation: u64,
    sigma: f32,
    candidates: Range<usize>,
}

impl Es {
    /// Draws the noise ε of a mirrored pair: the candidate `2 × pair` is θ + σε, and the next one is θ − σε.
    fn draw_noise(&self, generation: u64, pair: usize, noise: &mut [f32]) {
        Stream::new(self.seed, Purpose::Candidates, generation, pair as u64).fill_normal(noise);
    }

    fn annealed(&self, value: f64, state: &State, generation: u64) -> f64 {
        let age = generation - state.first_generation;
        value * libm::pow(self.settings.annealing, age as f64).max(MIN_ANNEALING_FACTOR)
    }

    /// Estimates the gradient to descend: the weight decay, less the sum of each pair's noise times its coefficient.
    fn gradient(&self, mean: &[f32], generation: u64, coefficients: &[f32]) -> Vec<f32> {
        let weight_decay = self.settings.weight_decay as f32;
        let mut gradient: Vec<f32> = mean.iter().map(|weight| weight * weight_decay).collect();
        let mut noise = vec![0.0; gradient.len()];
        for (pair, coefficient) in coefficients.iter().enumerate() {
            self.draw_noise(generation, pair, &mut noise);
            for (partial, noise) in gradient.iter_mut().zip(&noise) {
                *partial -= coefficient * noise;
            }
        }
        gradient
    }
}

impl Search for Es {
    const ID: &'static str = "es";
    type Settings = Settings;
    type State = State;
    type Candidate = NetworkCandidate;
    type Subpopulation = Subpopulation;

    fn needs(settings: &Settings, spaces: &Spaces) -> Option<&'static str> {
        settings.network.design.needs(spaces)
    }

    fn new(settings: Settings, setup: &TrialSetup) -> Result<Self> {
        if !settings.population.is_multiple_of(2) {
            return Err(Error::setting(
                "algorithm.population",
                "must be even, since candidates come in mirrored pairs",
            ));
        }
        let network = Network::new(&settings.network, setup)?;
        Ok(Self { settings, network, seed: setup.seed, kernels: setup.kernels })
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
        State { first_generation: generation, ..State::new(self.network.initial_weights(generation)) }
    }

    fn initial_champion(&self, state: &State) -> NetworkCandidate {
        self.network.candidate(state.mean.to_vec())
    }

    fn start_from(&self, champion: &NetworkCandidate) -> Result<State> {
        self.network.warm_start_weights(champion).map(State::new)
    }

    fn population_size(&self, _: &State) -> usize {
        self.settings.population
    }

    fn ask(&self, state: &State, generation: u64, candidates: Range<usize>) -> Subpopulation {
        let sigma = self.annealed(self.settings.sigma, state, generation) as f32;
        Subpopulation { mean: state.mean.clone(), generation, sigma, candidates }
    }

    fn models(&self, subpopulation: Subpopulation) -> impl Iterator<Item = PolicyModel> {
        let Subpopulation { mean, generation, sigma, candidates } = subpopulation;
        let first = candidates.start;
        let mut noise = vec![0.0; mean.len()];
        candidates.map(move |candidate| {
            let is_mirrored = candidate % 2 == 1;
            // The second of a pair uses the first one's noise, unless the first is in another job.
            if !is_mirrored || candidate == first {
                self.draw_noise(generation, candidate / 2, &mut noise);
            }
            let scale = if is_mirrored { -sigma } else { sigma };
            let weights = mean.iter().zip(&noise).map(|(weight, noise)| weight + scale * noise).collect();
            self.network.model(weights)
        })
    }

    fn tell(&self, state: &mut State, generation: u64, fitness: &[f64]) -> SearchReport<NetworkCandidate> {
        let sigma = self.annealed(self.settings.sigma, state, generation);
        let learning_rate = self.annealed(self.settings.learning_rate, state, generation);
        match self.settings.update {
            Update::Adam => {
                let gradient = self.gradient(&state.mean, generation, &rank_coefficients(fitness, sigma));
                state.adam.step(self.kernels, state.mean.make_mut(), &gradient, learning_rate);
            }
            Update::Ars => {
                let coefficients = top_pair_coefficients(fitness, self.settings.top_share);
                let gradient = self.gradient(&state.mean, generation, &coefficients);
                for (weight, partial) in state.mean.make_mut().iter_mut().zip(gradient) {
                    *weight -= learning_rate as f32 * partial;
                }
            }
        }
        SearchReport {
            elite: self.network.candidate(state.mean.to_vec()),
            diagnostics: vec![("sigma", sigma)],
            stop_reason: None,
        }
    }

    fn model(&self, candidate: &NetworkCandidate) -> PolicyModel {
        self.network.model(candidate.weights.clone())
    }

    fn design(&self, model: &PolicyModel) -> Vec<f64> {
        self.network.design(model)
    }
}

/// Gives each pair's coefficient in `Σ Fᵢ εᵢ / (nσ)` (Salimans et al. 2017, algorithm 1), with centred ranks as the Fᵢ.
fn rank_coefficients(fitness: &[f64], sigma: f64) -> Vec<f32> {
    let coefficient = |ranks: &[f64]| ((ranks[0] - ranks[1]) / (fitness.len() as f64 * sigma)) as f32;
    centred_ranks(fitness).chunks_exact(2).map(coefficient).collect()
}

/// Gives each of the best b pairs the coefficient (r₊ − r₋) / (b σᵣ), where σᵣ is the deviation of their 2b returns
/// (Mania et al. 2018, algorithm 2). The other pairs get 0.
fn top_pair_coefficients(fitness: &[f64], top_share: f64) -> Vec<f32> {
    let pairs: Vec<&[f64]> = fitness.chunks_exact(2).collect();
    let better_returns: Vec<f64> = pairs.iter().map(|pair| pair[0].max(pair[1])).collect();
    let mut top = ranking(&better_returns);
    top.truncate((top_share * pairs.len() as f64).ceil() as usize);

    let returns = || top.iter().flat_map(|&pair| pairs[pair]);
    let count = 2.0 * top.len() as f64;
    let mean = returns().sum::<f64>() / count;
    let deviation = (returns().map(|value| (value - mean) * (value - mean)).sum::<f64>() / count).sqrt();

    let mut coefficients = vec![0.0; pairs.len()];
    for &pair in top.iter().filter(|_| deviation > 0.0) {
        coefficients[pair] = ((pairs[pair][0] - pairs[pair][1]) / (top.len() as f64 * deviation)) as f32;
    }
    coefficients
}

/// Shapes fitness into ranks, from 0.5 for the best to −0.5 for the worst. Equals share their mean rank, so that they
/// favour no direction.
fn centred_ranks(fitness: &[f64]) -> Vec<f64> {
    let mut ranks = vec![0.0; fitness.len()];
    let mut first_rank = 0;
    for equals in ranking(fitness).chunk_by(|&a, &b| fitness[a] == fitness[b]) {
        let mean_rank = first_rank as f64 + (equals.len() - 1) as f64 / 2.0;
        for &candidate in equals {
            ranks[candidate] = 0.5 - mean_rank / (fitness.len() - 1) as f64;
        }
        first_rank += equals.len();
    }
    ranks
}

#[cfg(test)]
mod tests {
    use rollgrid_common::{ActionSpace, Packet};

    use super::*;

    #[test]
    fn ranks_are_centred_and_shared_between_equals() {
        assert_eq!(centred_ranks(&[3.0, -9.0, 3.0, 70.0, 0.0]), [0.125, -0.5, 0.125, 0.5, -0.25]);
    }

    #[test]
    fn only_the_best_pairs_count_and_the_scale_of_returns_does_not() {
        // The best two pairs have the returns 1, 7, 5 and −1, whose deviation is √10.
        let fitness = [0.0, 2.0, 1.0, 7.0, 3.0, 3.0, 5.0, -1.0];
        let size = (3.0 / 10f64.sqrt()) as f32;
        assert_eq!(top_pair_coefficients(&fitness, 0.5), [0.0, -size, 0.0, size]);
        assert_eq!(top_pair_coefficients(&fitness.map(|value| 8.0 * value - 64.0), 0.5), [0.0, -size, 0.0, size]);
        assert_eq!(top_pair_coefficients(&[2.0; 4], 0.5), [0.0; 2]);
    }

    #[test]
    fn a_job_is_no_larger_for_more_candidates() {
        let setup =
            TrialSetup { seed: 1, spaces: Spaces::new(50, ActionSpace::Discrete(2)), kernels: Kernels::available()[0] };
        let es = Es::new(Settings::default(), &setup).unwrap();
        let encoded_size = |candidates| {
            let packet = Packet::encode(&es.ask(&es.start(), 0, candidates)).unwrap();
            packet.blobs().map(|blob| blob.bytes().len()).sum::<usize>()
        };
        assert_eq!(encoded_size(0..2), encoded_size(0..64));
    }
}
