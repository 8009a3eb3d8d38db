//! DQN (Mnih et al. 2015) and Rainbow (Hessel et al. 2018), which is DQN with all six of its extensions turned on.
//!
//! Rainbow's duelling streams here share every hidden layer, and its noise is on all layers.

use rollgrid_common::{ActionSpace, Result, Spaces};
use rollgrid_nn::{Descent, Graph, Layout, Log, Move, Program, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::explore::Exploration;
use super::network::{Network, Values};
use super::replay::Fields;
use super::{Common, Method, OffPolicy, Places};
use crate::algorithm::check_size;
use crate::schedule::Schedule;

const MAX_CHOICES: u64 = 1024;

pub(crate) type Dqn = OffPolicy<QLearning>;

pub(crate) fn rainbow() -> Value {
    json!({ "double": true, "dueling": true, "noisy": true, "n_step": 3, "atoms": 51, "priority_exponent": 0.5, "epsilon": 0 })
}

/// Learns the value of each of a few actions from replay. `rainbow` is `dqn` with six extensions on by default.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    #[serde(flatten)]
    common: Common,
    /// Cuts each number of a continuous action into this many evenly spaced levels, its bounds among them.
    #[schemars(range(min = 2, max = 1024))]
    levels: Option<usize>,
    /// The chance of a random action, or a schedule.
    epsilon: Schedule,
    /// Updates between copies of the network to its target.
    #[schemars(range(min = 1, max = 1e9))]
    target_update: u64,
    /// Whether the trained network picks the next action, which the target network then values.
    double: bool,
    /// Whether values are the state's value plus each action's advantage.
    dueling: bool,
    /// Whether to explore by learned noise on the weights.
    noisy: bool,
    /// The most steps that a transition spans.
    #[schemars(range(min = 1, max = 1000))]
    n_step: usize,
    /// With more than 1, a value is a distribution over this many returns, from `v_min` to `v_max`.
    #[schemars(range(min = 1, max = 1001))]
    atoms: usize,
    /// Transitions are drawn in proportion to their last error, raised to this power. With 0, replay is uniform.
    #[schemars(range(min = 0, max = 1))]
    priority_exponent: f64,
    /// From 0 to 1: how fully the loss makes up for that preference, or a schedule.
    priority_correction: Schedule,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            common: Common::default(),
            levels: None,
            epsilon: Schedule::linear(1.0, 0.05, 20_000),
            target_update: 100,
            double: false,
            dueling: false,
            noisy: false,
            n_step: 1,
            atoms: 1,
            priority_exponent: 0.0,
            priority_correction: Schedule::linear(0.4, 1.0, 100_000),
        }
    }
}

pub(crate) struct QLearning {
    settings: Settings,
    network: Network,
    values: Values,
    choices: usize,
    /// For continuous actions: the action that each choice stands for, one after another.
    actions: Option<Vec<f32>>,
}

impl QLearning {
    /// The estimates of all choices, side by side.
    fn estimates<'g>(&self, network: &Network, observation: Var<'g>, noise: Option<usize>) -> Var<'g> {
        let output = network.apply(observation, noise);
        if !self.settings.dueling {
            return output;
        }
        let advantages: Vec<_> = (0..self.choices).map(|choice| self.block(output, choice)).collect();
        let sum = advantages[1..].iter().fold(advantages[0], |sum, &advantage| sum + advantage);
        let base = self.block(output, self.choices) - sum / self.choices as f32;
        Var::join(&advantages.into_iter().map(|advantage| base + advantage).collect::<Vec<_>>())
    }

    fn block<'g>(&self, estimates: Var<'g>, choice: usize) -> Var<'g> {
        estimates.slice(choice * self.values.atoms..(choice + 1) * self.values.atoms)
    }

    fn best<'g>(&self, graph: &'g Graph, estimates: Var<'g>) -> Var<'g> {
        if self.values.atoms == 1 {
            return estimates.argmax();
        }
        Var::join(
            &(0..self.choices).map(|choice| self.values.mean(graph, self.block(estimates, choice))).collect::<Vec<_>>(),
        )
        .argmax()
    }
}

impl Method for QLearning {
    const ID: &'static str = "dqn";
    type Settings = Settings;
    type Shapes = (Network, Values, bool);

    fn needs(settings: &Self::Settings, spaces: &Spaces) -> Option<&'static str> {
        match (&spaces.action, settings.levels) {
            (ActionSpace::Discrete(_), _) | (ActionSpace::Continuous(_), Some(_)) => None,
            _ => Some("discrete actions, or `algorithm.levels` to cut continuous ones"),
        }
    }

    fn new(settings: Self::Settings, spaces: &Spaces) -> Result<Self> {
        settings.epsilon.check("algorithm.epsilon")?;
        settings.priority_correction.check("algorithm.priority_correction")?;
        let (choices, actions) = match (&spaces.action, settings.levels.unwrap_or(2), spaces.action.width() as u32) {
            (ActionSpace::Discrete(count), ..) => (*count, None),
            (_, levels, width) => {
                check_size(
                    "algorithm.levels",
                    "actions to choose from",
                    (levels as u64).saturating_pow(width),
                    MAX_CHOICES,
                )?;
                let level = |choice: usize, digit| {
                    2.0 * (choice / levels.pow(digit) % levels) as f32 / (levels - 1) as f32 - 1.0
                };
                (
                    levels.pow(width),
                    Some(
                        (0..levels.pow(width))
                            .flat_map(|choice| (0..width).map(move |digit| level(choice, digit)))
                            .collect(),
                    ),
                )
            }
        };
        let (common, outputs) = (&settings.common, (choices + usize::from(settings.dueling)) * settings.atoms);
        let network = Network::new(
            &mut Layout::default(),
            spaces.observation,
            &common.hidden,
            outputs,
            common.activation,
            settings.noisy,
        );
        Ok(Self {
            network,
            values: Values::new(settings.atoms, common.v_min, common.v_max)?,
            choices,
            actions,
            settings,
        })
    }

    fn common(&self) -> &Common {
        &self.settings.common
    }

    fn shapes(&self) -> Self::Shapes {
        (self.network.clone(), self.values, self.settings.dueling)
    }

    fn n_step(&self) -> usize {
        self.settings.n_step
    }

    fn action_width(&self) -> usize {
        1
    }

    fn prioritisation(&self, steps: u64) -> Option<(f64, f64)> {
        let Settings { priority_exponent, priority_correction, .. } = &self.settings;
        (*priority_exponent > 0.0).then(|| (*priority_exponent, priority_correction.at(steps).min(1.0)))
    }

    fn networks(&self) -> Vec<&Network> {
        vec![&self.network]
    }

    fn choose<'g>(&self, graph: &'g Graph, observation: Var<'g>, noise: Option<usize>) -> Var<'g> {
        self.best(graph, self.estimates(&self.network, observation, noise))
    }

    fn translate<'g>(&self, graph: &'g Graph, stored: Var<'g>) -> Var<'g> {
        self.actions
            .as_ref()
            .map_or(stored, |actions| graph.constants(actions.clone()).pick(stored, actions.len() / self.choices))
    }

    fn explore(
        &self,
        stored: &mut [f32],
        action: &mut [f32],
        Exploration { steps, is_warming_up, stream, .. }: Exploration<'_>,
    ) {
        if is_warming_up || stream.chance(self.settings.epsilon.at(steps)) {
            stored[0] = stream.index(self.choices) as f32;
        }
        action.copy_from_slice(
            self.actions
                .as_ref()
                .map_or(stored, |actions| &actions[stored[0] as usize * action.len()..][..action.len()]),
        );
    }

    fn losses(&self, fields: &Fields, places: &Places) -> Vec<Program> {
        let (graph, values) = (Graph::training(0..places.trained), self.values);
        let [observation, next, action, reward, discount, weight] = [
            &fields.observation,
            &fields.next_observation,
            &fields.action,
            &fields.reward,
            &fields.discount,
            &fields.weight,
        ]
        .map(|field| graph.fields(field.clone()));
        let later = self.estimates(&self.network.shifted(places.trained), next, places.target_noise());
        let best = if self.settings.double {
            self.choose(&graph, next, places.online_noise())
        } else {
            self.best(&graph, later)
        };
        let target = values.target(&graph, reward, discount, later.pick(best, values.atoms));
        let estimate = self.estimates(&self.network, observation, places.online_noise()).pick(action, values.atoms);
        let shortfall = values.shortfall(&graph, estimate, target);
        let errors = Vec::from_iter(self.prioritisation(0).map(|_| shortfall.error));
        vec![graph.program(&errors, &[weight * shortfall.loss, values.mean(&graph, estimate)])]
    }

    fn update(&self, number: u64, descent: Descent, places: &Places, _: u64, moves: &mut Vec<Move>) {
        moves.push(Move::Descend(descent));
        moves.extend(number.is_multiple_of(self.settings.target_update).then(|| places.follow(1.0)));
    }

    fn diagnostics(&self, log: &Log) -> Vec<(&'static str, f64)> {
        ["critic_loss", "q_value", "critic_gradient_norm"]
            .into_iter()
            .enumerate()
            .map(|(total, name)| (name, log.mean(0, total)))
            .collect()
    }
}
