//! DQN (Mnih et al. 2015) and Rainbow (Hessel et al. 2018), which is DQN with all six of its extensions turned on.
//!
//! Rainbow's duelling streams here share every hidden layer, and its noise is on all layers.
//!
//! Several agents choose in turn, and each sees the choices before its own (Harrold, Cao and Fan, section 4.2.1).

use rollgrid_common::{ActionSpace, Result, Spaces};
use rollgrid_nn::{Descent, Graph, Layout, Log, Move, Program, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::explore::Exploration;
use super::network::{Network, Values, noise_places};
use super::replay::Fields;
use super::{Common, Method, OffPolicy, Places, Seat, per_agent, seats};
use crate::algorithm::check_size;
use crate::schedule::Schedule;

const MAX_CHOICES: u64 = 1024;

pub(crate) type Dqn = OffPolicy<QLearning>;

pub(crate) fn rainbow() -> Value {
    json!({ "double": true, "dueling": true, "noisy": true, "n_step": 3, "atoms": 51, "priority_exponent": 0.5, "epsilon": 0 })
}

pub(crate) fn madqn() -> Value {
    per_agent(json!({ "levels": 5 }))
}

pub(crate) fn marainbow() -> Value {
    let mut presets = per_agent(rainbow());
    presets["levels"] = 9.into();
    presets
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
    players: Vec<Player>,
    values: Values,
}

/// What one seat chooses with, and from.
struct Player {
    seat: Seat,
    network: Network,
    choices: usize,
    /// For continuous actions: the action that each choice stands for, one after another.
    actions: Option<Vec<f32>>,
}

impl Player {
    /// `earlier` is how many players choose before it.
    fn new(settings: &Settings, spaces: &Spaces, seat: Seat, earlier: usize, layout: &mut Layout) -> Result<Self> {
        let (choices, actions) = match (&spaces.action, settings.levels.unwrap_or(2), seat.action.len() as u32) {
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
                let actions =
                    (0..levels.pow(width)).flat_map(|choice| (0..width).map(move |digit| level(choice, digit)));
                (levels.pow(width), Some(actions.collect()))
            }
        };
        let (Common { hidden, activation, .. }, outputs) =
            (&settings.common, (choices + usize::from(settings.dueling)) * settings.atoms);
        let network =
            Network::new(layout, seat.observation.len() + earlier, hidden, outputs, *activation, settings.noisy);
        Ok(Self { seat, network, choices, actions })
    }
}

impl QLearning {
    /// A player's estimates of all of its choices, side by side, by its network `shift` weights further on.
    fn estimates<'g>(&self, observation: Var<'g>, earlier: &[Var<'g>], shift: usize, noise: Option<usize>) -> Var<'g> {
        let player = &self.players[earlier.len()];
        let seen =
            earlier.iter().zip(&self.players).map(|(&choice, other)| choice * (2.0 / (other.choices - 1) as f32) - 1.0);
        let input =
            Var::join(&[observation.gather(&player.seat.observation)].into_iter().chain(seen).collect::<Vec<_>>());
        let noise = noise_places(self.networks(), noise)[earlier.len()];
        let output = player.network.shifted(shift).apply(input, noise);
        if !self.settings.dueling {
            return output;
        }
        let advantages: Vec<_> = (0..player.choices).map(|choice| self.block(output, choice)).collect();
        let sum = advantages[1..].iter().fold(advantages[0], |sum, &advantage| sum + advantage);
        let base = self.block(output, player.choices) - sum / player.choices as f32;
        Var::join(&advantages.into_iter().map(|advantage| base + advantage).collect::<Vec<_>>())
    }

    fn block<'g>(&self, estimates: Var<'g>, choice: usize) -> Var<'g> {
        estimates.slice(choice * self.values.atoms..(choice + 1) * self.values.atoms)
    }

    fn best<'g>(&self, graph: &'g Graph, estimates: Var<'g>) -> Var<'g> {
        if self.values.atoms == 1 {
            return estimates.argmax();
        }
        let means = (0..estimates.width() / self.values.atoms)
            .map(|choice| self.values.mean(graph, self.block(estimates, choice)));
        Var::join(&means.collect::<Vec<_>>()).argmax()
    }
}

impl Method for QLearning {
    const ID: &'static str = "dqn";
    type Settings = Settings;
    type Shapes = (Vec<Network>, Values, bool);

    fn needs(settings: &Self::Settings, spaces: &Spaces) -> Option<&'static str> {
        match (&spaces.action, settings.levels) {
            (ActionSpace::Discrete(_), _) | (ActionSpace::Continuous(_), Some(_)) => settings.common.needs(spaces),
            _ => Some("discrete actions, or `algorithm.levels` to cut continuous ones"),
        }
    }

    fn new(settings: Self::Settings, spaces: &Spaces) -> Result<Self> {
        settings.epsilon.check("algorithm.epsilon")?;
        settings.priority_correction.check("algorithm.priority_correction")?;
        let (common, mut layout) = (&settings.common, Layout::default());
        let seats = seats(spaces, common.per_agent).into_iter().enumerate();
        let players = seats.map(|(earlier, seat)| Player::new(&settings, spaces, seat, earlier, &mut layout));
        Ok(Self {
            players: players.collect::<Result<_>>()?,
            values: Values::new(settings.atoms, common.v_min, common.v_max)?,
            settings,
        })
    }

    fn seats(&self) -> Vec<Seat> {
        self.players.iter().map(|player| player.seat.clone()).collect()
    }

    fn common(&self) -> &Common {
        &self.settings.common
    }

    fn shapes(&self) -> Self::Shapes {
        (self.networks().into_iter().cloned().collect(), self.values, self.settings.dueling)
    }

    fn n_step(&self) -> usize {
        self.settings.n_step
    }

    fn action_width(&self) -> usize {
        self.players.len()
    }

    fn prioritisation(&self, steps: u64) -> Option<(f64, f64)> {
        let Settings { priority_exponent, priority_correction, .. } = &self.settings;
        (*priority_exponent > 0.0).then(|| (*priority_exponent, priority_correction.at(steps).min(1.0)))
    }

    fn networks(&self) -> Vec<&Network> {
        self.players.iter().map(|player| &player.network).collect()
    }

    fn choose<'g>(&self, graph: &'g Graph, observation: Var<'g>, noise: Option<usize>) -> Var<'g> {
        let mut choices = Vec::new();
        while choices.len() < self.players.len() {
            choices.push(self.best(graph, self.estimates(observation, &choices, 0, noise)));
        }
        Var::join(&choices)
    }

    fn translate<'g>(&self, graph: &'g Graph, stored: Var<'g>) -> Var<'g> {
        let action = |(number, player): (usize, &Player)| {
            let choice = stored.gather(&[number]);
            player
                .actions
                .as_ref()
                .map_or(choice, |all| graph.constants(all.clone()).pick(choice, player.seat.action.len()))
        };
        Var::join(&self.players.iter().enumerate().map(action).collect::<Vec<_>>())
    }

    fn explore(
        &self,
        stored: &mut [f32],
        action: &mut [f32],
        Exploration { steps, is_warming_up, stream, .. }: Exploration<'_>,
    ) {
        for (choice, player) in stored.iter_mut().zip(&self.players) {
            if is_warming_up || stream.chance(self.settings.epsilon.at(steps)) {
                *choice = stream.index(player.choices) as f32;
            }
            let own = &mut action[player.seat.action.clone()];
            own.copy_from_slice(
                player.actions.as_ref().map_or(&[*choice][..], |all| &all[*choice as usize * own.len()..][..own.len()]),
            );
        }
    }

    /// Summed over the players, as is the error that replay is prioritised by.
    fn losses(&self, fields: &Fields, places: &Places) -> Vec<Program> {
        let (graph, values) = (Graph::training(0..places.trained), self.values);
        let [observation, next, discount, weight] =
            [&fields.observation, &fields.next_observation, &fields.discount, &fields.weight]
                .map(|field| graph.fields(field.clone()));
        let (mut taken, mut following, mut losses, mut errors, mut first) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new(), None);
        for (action, reward) in fields.action.clone().zip(fields.reward.clone()) {
            let [action, reward] = [action, reward].map(|field| graph.fields(field..field + 1));
            let later = self.estimates(next, &following, places.trained, places.target_noise());
            let judge =
                if self.settings.double { self.estimates(next, &following, 0, places.online_noise()) } else { later };
            let best = self.best(&graph, judge);
            let target = values.target(&graph, reward, discount, later.pick(best, values.atoms));
            let estimate = self.estimates(observation, &taken, 0, places.online_noise()).pick(action, values.atoms);
            let shortfall = values.shortfall(&graph, estimate, target);
            losses.push(shortfall.loss);
            errors.extend(self.prioritisation(0).map(|_| shortfall.error.max(-shortfall.error)));
            first.get_or_insert_with(|| values.mean(&graph, estimate));
            taken.push(action);
            following.push(best);
        }
        let error = Vec::from_iter((!errors.is_empty()).then(|| Var::join(&errors).sum()));
        vec![graph.program(&error, &[weight * Var::join(&losses).sum()].into_iter().chain(first).collect::<Vec<_>>())]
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
