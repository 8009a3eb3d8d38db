//! NEAT (Stanley and Miikkulainen 2002). The sections, figures and equations named in this folder are that paper's.

mod compile;
mod genome;
mod operators;
mod settings;
mod species;

use std::ops::Range;

use rollgrid_common::{ActionSpace, Error, Purpose, Result, Spaces, Stream};
use serde::{Deserialize, Serialize};

use super::search::{FitnessSettings, Search, SearchReport, ranking};
use crate::algorithm::mismatched_networks;
use crate::circuit::{NodeActivation, Reading, Readout};
use crate::jobs::TrialSetup;
use crate::limits::{MAX_WEIGHTS, check_size};
use crate::outputs::{OutputKind, output_kinds};
use crate::policy::PolicyModel;
use compile::compile;
use genome::{Genome, NodeLayout};
use operators::{GeneticOperators, Innovations};
use settings::Settings;
use species::{Species, remove_stagnant, reproduce, speciate};

/// This holds what never changes during a run of NEAT.
pub(crate) struct Neat {
    settings: Settings,
    layout: NodeLayout,
    readout: Readout,
    seed: u64,
}

/// This is the population that is to be evaluated next, with the species of the one before.
#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    genomes: Vec<Genome>,
    species: Vec<Species>,
    next_innovation: u64,
}

/// Chooses how outputs become actions. A bounded number's range is that of the default activation.
fn readout(settings: &Settings, spaces: &Spaces) -> Readout {
    if let ActionSpace::Discrete(_) = spaces.action {
        return Readout::Argmax;
    }
    let is_unipolar = settings.activation_default == NodeActivation::Sigmoid;
    let kinds = output_kinds(spaces);
    if kinds.iter().all(|&kind| kind == OutputKind::Bounded) {
        return if is_unipolar { Readout::Unipolar } else { Readout::Bipolar };
    }
    let reading = |kind| match kind {
        OutputKind::Bounded if is_unipolar => Reading::Unipolar,
        OutputKind::Bounded => Reading::Bipolar,
        OutputKind::Unbounded => Reading::Unbounded,
        OutputKind::Score => Reading::Score,
    };
    Readout::PerOutput(kinds.into_iter().map(reading).collect())
}

impl Search for Neat {
    const ID: &'static str = "neat";
    type Settings = Settings;
    type State = State;
    type Candidate = Genome;
    type Subpopulation = Vec<Genome>;

    fn new(settings: Settings, setup: &TrialSetup) -> Result<Self> {
        for attribute in [settings.weight(), settings.bias(), settings.response()] {
            if attribute.min_value > attribute.max_value {
                let name = attribute.name;
                return Err(Error::setting(
                    &format!("algorithm.{name}_min_value"),
                    format!("must be at most `{name}_max_value`"),
                ));
            }
        }
        let readout = readout(&settings, &setup.spaces);
        let outputs = match &setup.spaces.action {
            ActionSpace::Discrete(count) => *count,
            action => action.width(),
        };
        let layout = NodeLayout { inputs: setup.spaces.features() as u64, outputs: outputs as u64 };
        let hidden = u64::from(settings.num_hidden);
        let links = (layout.inputs + hidden) * (layout.outputs + hidden) * settings.population as u64;
        check_size("algorithm.population", "links in the first generation", links, MAX_WEIGHTS)?;
        Ok(Self { settings, layout, readout, seed: setup.seed })
    }

    fn fitness_settings(&self) -> &FitnessSettings {
        &self.settings.fitness
    }

    fn start(&self) -> State {
        let next_innovation = self.layout.output_ids().end + u64::from(self.settings.num_hidden);
        let mut operators = self.operators(&[], next_innovation, 0);
        let genomes = (0..self.settings.population).map(|_| operators.initial_genome()).collect();
        State { genomes, species: Vec::new(), next_innovation: operators.innovations.next }
    }

    fn initial_champion(&self, state: &State) -> Genome {
        state.genomes[0].clone()
    }

    fn start_from(&self, champion: &Genome) -> Result<State> {
        if self.settings.feed_forward && champion.has_cycle() {
            return Err(mismatched_networks());
        }
        let node_ids = champion.nodes.iter().map(|node| node.id);
        let innovations = champion.links.iter().map(|link| link.innovation);
        let last_used = node_ids.chain(innovations).max().unwrap_or_default();
        let next_innovation = last_used + 1 + u64::from(self.settings.num_hidden);

        let mut genomes = vec![champion.clone()];
        let mut operators = self.operators(&genomes, next_innovation, 0);
        while genomes.len() < self.settings.population {
            genomes.push(operators.mutate(champion.clone()));
        }
        Ok(State { genomes, species: Vec::new(), next_innovation: operators.innovations.next })
    }

    fn population_size(&self, state: &State) -> usize {
        state.genomes.len()
    }

    fn ask(&self, state: &State, _: u64, candidates: Range<usize>) -> Vec<Genome> {
        state.genomes[candidates].to_vec()
    }

    fn models(&self, subpopulation: Vec<Genome>) -> impl Iterator<Item = PolicyModel> {
        subpopulation.into_iter().map(|genome| self.model(&genome))
    }

    fn tell(&self, state: &mut State, generation: u64, fitness: &[f64]) -> SearchReport<Genome> {
        let order = ranking(fitness);
        let elite = state.genomes[order[0]].clone();
        speciate(&mut state.species, &state.genomes, &order, &self.settings);
        let diagnostics = vec![
            ("species", state.species.len() as f64),
            ("nodes", elite.nodes.len() as f64),
            ("links", elite.links.iter().filter(|link| link.enabled).count() as f64),
        ];
        remove_stagnant(&mut state.species, generation, fitness, &self.settings);

        let mut stop_reason = self.reaches_threshold(fitness).then_some("fitness_threshold");
        let mut operators = self.operators(&state.genomes, state.next_innovation, generation + 1);
        if !state.species.is_empty() {
            state.genomes = reproduce(&state.species, &state.genomes, fitness, &mut operators);
        } else if self.settings.reset_on_extinction {
            state.genomes.fill_with(|| operators.initial_genome());
        } else {
            stop_reason = stop_reason.or(Some("extinction"));
        }
        state.next_innovation = operators.innovations.next;
        SearchReport { elite, diagnostics, stop_reason }
    }

    fn model(&self, genome: &Genome) -> PolicyModel {
        let is_recurrent = !self.settings.feed_forward;
        PolicyModel::Circuit(compile(genome, self.layout, is_recurrent, self.readout.clone()))
    }
}

impl Neat {
    /// Prepares to make the genomes of `generation`. Links that `parents` have keep their innovation numbers.
    fn operators(&self, parents: &[Genome], next_innovation: u64, generation: u64) -> GeneticOperators<'_> {
        GeneticOperators {
            settings: &self.settings,
            layout: self.layout,
            innovations: Innovations::new(parents, next_innovation),
            stream: Stream::new(self.seed, Purpose::Candidates, generation, 0),
        }
    }

    /// Says whether the population is fit enough for training to end.
    fn reaches_threshold(&self, fitness: &[f64]) -> bool {
        let settings = &self.settings;
        let Some(threshold) = settings.fitness_threshold else { return false };
        !settings.no_fitness_termination && settings.fitness_criterion.of(fitness.to_vec()) >= threshold
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rollgrid_nn::Kernels;

    use super::*;

    const INPUTS: u64 = 3;
    const POPULATION: usize = 37;

    fn neat(settings: Settings) -> Neat {
        let spaces = Spaces::new(INPUTS as usize, ActionSpace::Discrete(2));
        let setup = TrialSetup { seed: 1, spaces, kernels: Kernels::available()[0] };
        Neat::new(Settings { population: POPULATION, max_stagnation: 3, ..settings }, &setup).unwrap()
    }

    /// Checks that genes are in order, that links join existing nodes without cycles, and that innovations agree.
    fn assert_well_formed(genomes: &[Genome]) {
        let mut innovations = BTreeMap::new();
        for genome in genomes {
            assert!(genome.links.is_sorted_by(|a, b| a.innovation < b.innovation));
            assert!(genome.nodes.is_sorted_by(|a, b| a.id < b.id));
            assert!(!genome.has_cycle());
            for link in &genome.links {
                let first_seen = *innovations.entry((link.from, link.to)).or_insert(link.innovation);
                assert_eq!(link.innovation, first_seen);
                assert!(link.from < INPUTS || genome.node(link.from).is_some());
                assert!(genome.node(link.to).is_some());
            }
        }
    }

    #[test]
    fn the_population_stays_whole_and_well_formed_under_flat_or_random_fitness() {
        for (deviation, species_elitism, compatibility_threshold) in [(0.0, 0, 3.0), (1.0, 2, 1.0), (1.0, 0, 0.0)] {
            let neat = neat(Settings {
                species_elitism,
                compatibility_threshold,
                node_add_prob: 0.6,
                conn_add_prob: 0.9,
                ..Settings::default()
            });
            let mut state = neat.start();
            let mut stream = Stream::new(0, Purpose::Action, 0, 0);
            for generation in 0..200 {
                let fitness: Vec<f64> = (0..POPULATION).map(|_| deviation * stream.normal()).collect();
                let report = neat.tell(&mut state, generation, &fitness);
                assert_eq!(report.stop_reason, None);
                assert_eq!(state.genomes.len(), POPULATION);
                assert_well_formed(&state.genomes);
            }
        }
    }

    #[test]
    fn extinction_without_a_reset_is_a_named_stop() {
        let neat = neat(Settings {
            species_elitism: 0,
            reset_on_extinction: false,
            compatibility_threshold: 99.0,
            ..Settings::default()
        });
        let mut state = neat.start();
        for (generation, expected) in (0..).zip([None, None, None, Some("extinction")]) {
            let report = neat.tell(&mut state, generation, &[1.0; POPULATION]);
            assert_eq!(report.stop_reason, expected);
        }
    }
}
