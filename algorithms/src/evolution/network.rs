//! The network whose weights CMA-ES and ES search.

use rollgrid_common::{ActionSpace, Purpose, Result, Stream};
use rollgrid_nn::{Activation, Graph, Gru, Layout, Mlp, Program};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::search::FitnessSettings;
use crate::algorithm::mismatched_networks;
use crate::design::{Design, DesignSearch};
use crate::jobs::TrialSetup;
use crate::limits::{MAX_WEIGHTS, check_size};
use crate::outputs::continuous_action;
use crate::policy::PolicyModel;

/// The last layer starts small, so that the first policy's outputs are near zero.
const OUTPUT_GAIN: f64 = 0.1;

/// CMA-ES and ES share these settings.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct NetworkSettings {
    /// The widths of the hidden layers.
    #[schemars(length(max = 16), inner(range(min = 1, max = 4096)))]
    hidden: Vec<usize>,
    /// The function after each hidden layer.
    activation: Activation,
    /// The width of a recurrent layer, a GRU, whose state the network sees beside the observation. With 0, it has none.
    #[schemars(range(max = 1024))]
    memory: usize,
    /// Whether the environment's design stays as it is set, or is searched too, from there or from a random one.
    pub design: DesignSearch,
    /// The search starts again from new weights when its validation return has made no progress for this many
    /// generations, a third of its own and a tenth of the trial's. The champion is kept. With 0, it never does.
    #[schemars(range(max = 1e9))]
    patience: u64,
    #[serde(flatten)]
    pub fitness: FitnessSettings,
}

impl Default for NetworkSettings {
    fn default() -> Self {
        Self {
            hidden: vec![16],
            activation: Activation::Relu,
            memory: 0,
            design: DesignSearch::Fixed,
            patience: 20,
            fitness: FitnessSettings::default(),
        }
    }
}

impl NetworkSettings {
    pub fn patience(&self) -> Option<u64> {
        (self.patience > 0).then_some(self.patience)
    }
}

/// This is a candidate of CMA-ES or ES. It keeps its network's shape, so that a warm start can check that it fits.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NetworkCandidate {
    mlp: Mlp,
    pub weights: Vec<f32>,
}

/// This turns a point of the search space into a policy.
///
/// A point is the network's weights. If the design is searched too, its parameters follow, each on the scale [-1, 1].
pub(super) struct Network {
    mlp: Mlp,
    gru: Option<Gru>,
    weight_count: usize,
    program: Program,
    design: Design,
    seed: u64,
}

impl Network {
    /// The policy takes the discrete action with the highest output, or the tanh of the output of each bounded number.
    pub fn new(settings: &NetworkSettings, setup: &TrialSetup) -> Result<Self> {
        let spaces = &setup.spaces;
        let choices = if let ActionSpace::Discrete(count) = spaces.action { Some(count) } else { None };
        let outputs = choices.unwrap_or(spaces.action.width());
        let mut layout = Layout::default();
        let mlp = layout.mlp(spaces.features() + settings.memory, &settings.hidden, outputs, settings.activation);
        let gru =
            (settings.memory > 0).then(|| layout.gru(spaces.features(), &[], settings.activation, settings.memory));
        check_size("algorithm.hidden", "weights", layout.size() as u64, MAX_WEIGHTS)?;

        let graph = Graph::default();
        let features = graph.fields(0..spaces.features());
        let state = || graph.fields(spaces.observation..spaces.observation + settings.memory);
        let next_state = gru.as_ref().map(|gru| features.through_gru(gru, state(), None));
        let output = next_state.map_or(features, |next_state| features.concat(next_state)).through(&mlp);
        let action =
            if choices.is_some() { output.argmax() } else { continuous_action(spaces, output, Some(Activation::Tanh)) };
        let program = graph.program(&[&[action], next_state.as_slice()].concat(), &[]);
        let design = Design::new(settings.design, setup);
        Ok(Self { mlp, gru, weight_count: layout.size(), program, design, seed: setup.seed })
    }

    /// Gives the dimension of the search space.
    pub fn dimension(&self) -> usize {
        self.weight_count + self.design.len()
    }

    /// Gives the point at which a search begins at `generation`, without a warm start.
    pub fn initial_weights(&self, generation: u64) -> Vec<f32> {
        let mut weights = vec![0.0; self.weight_count];
        let mut stream = Stream::new(self.seed, Purpose::Weights, generation, 0);
        self.mlp.initialise(&mut weights, OUTPUT_GAIN, &mut stream);
        self.gru.iter().for_each(|gru| gru.initialise(&mut weights, &mut stream));
        weights.extend(self.design.start.iter().map(|share| 2.0 * share - 1.0));
        weights
    }

    /// Reads the environment's design from the end of a model's weights.
    pub fn design(&self, model: &PolicyModel) -> Vec<f64> {
        let PolicyModel::Network { weights, .. } = model else { return Vec::new() };
        let parameters = &weights[self.weight_count..];
        self.design.values(parameters.iter().map(|parameter| 0.5 * (parameter + 1.0)))
    }

    pub fn candidate(&self, weights: Vec<f32>) -> NetworkCandidate {
        NetworkCandidate { mlp: self.mlp.clone(), weights }
    }

    /// Gives the weights of another run's champion, if they are for this network.
    pub fn warm_start_weights(&self, champion: &NetworkCandidate) -> Result<Vec<f32>> {
        if champion.mlp == self.mlp && champion.weights.len() == self.dimension() {
            Ok(champion.weights.clone())
        } else {
            Err(mismatched_networks())
        }
    }

    pub fn model(&self, weights: Vec<f32>) -> PolicyModel {
        PolicyModel::Network { program: self.program.clone(), weights }
    }
}
