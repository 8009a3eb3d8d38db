//! DDPG (Lillicrap et al. 2016) and its two descendants, as section 3.2 of Harrold, Cao and Fan gives them.
//!
//! They are one method with different defaults. TD3 (Fujimoto et al. 2018) has two critics, a delayed actor and noise on
//! the target's action. D3PG (Barth-Maron et al. 2018) has a categorical critic.
//!
//! With several agents (Lowe et al. 2017), each actor sees its own observations, and its critics see everything.

use rollgrid_common::{ActionSpace, Result, Spaces};
use rollgrid_nn::{Activation, Descent, Graph, Layout, Log, Move, Program, Var};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::explore::Exploration;
use super::network::{Network, Values, noise_places};
use super::replay::Fields;
use super::{Common, Method, OffPolicy, Places, Seat, seats};
use crate::schedule::Schedule;

pub(crate) type Ddpg = OffPolicy<ActorCritic>;

pub(crate) fn td3() -> Value {
    json!({ "critics": 2, "policy_delay": 2, "target_noise": 0.2 })
}

pub(crate) fn d3pg() -> Value {
    json!({ "atoms": 51, "n_step": 3 })
}

const CRITIC_LOSS: usize = 0;
const ACTOR_LOSS: usize = 1;

/// A deterministic actor that climbs a critic, both learned from replay. `ddpg`, `td3` and `d3pg` differ in defaults.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Settings {
    #[serde(flatten)]
    common: Common,
    /// The actor's step size, or a schedule. Default: `learning_rate`.
    actor_learning_rate: Option<Schedule>,
    /// How far the target networks move towards the trained ones, whenever the actor is updated.
    #[schemars(range(min = 0, max = 1))]
    tau: f64,
    /// The most steps that a transition spans.
    #[schemars(range(min = 1, max = 1000))]
    n_step: usize,
    /// Noise on each action (`gaussian`), noise that drifts (`ou`), or noise on the actor's weights (`noisy`).
    exploration: Noise,
    /// For `gaussian` and `ou`: the noise's deviation, in half-widths of the action's range, or a schedule.
    noise: Schedule,
    /// For `ou`: the share of the noise that fades in each step.
    #[schemars(range(min = 0, max = 1))]
    ou_theta: f64,
    /// How many critics there are. The target is the lowest of their values.
    #[schemars(range(min = 1, max = 10))]
    critics: usize,
    /// Updates of the critics for each of the actor.
    #[schemars(range(min = 1, max = 1000))]
    policy_delay: u64,
    /// The deviation of the noise on the target's action.
    #[schemars(range(min = 0, max = 10))]
    target_noise: f64,
    /// The limit of that noise.
    #[schemars(range(min = 0, max = 10))]
    target_noise_clip: f64,
    /// With more than 1, a critic gives a distribution over this many returns, from `v_min` to `v_max`.
    #[schemars(range(min = 1, max = 1001))]
    atoms: usize,
    /// The weight of the actor's squared output, before its tanh, in its loss. It keeps the actor from saturating.
    #[schemars(range(min = 0, max = 100))]
    saturation_penalty: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            common: Common::default(),
            actor_learning_rate: None,
            tau: 0.01,
            n_step: 1,
            exploration: Noise::Gaussian,
            noise: Schedule::Constant(0.2),
            ou_theta: 0.15,
            critics: 1,
            policy_delay: 1,
            target_noise: 0.0,
            target_noise_clip: 0.5,
            atoms: 1,
            saturation_penalty: 1e-4,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Noise {
    Gaussian,
    Ou,
    Noisy,
}

pub(crate) struct ActorCritic {
    settings: Settings,
    seats: Vec<Seat>,
    /// These two are by seat.
    actors: Vec<Network>,
    critics: Vec<Vec<Network>>,
    values: Values,
    actions: usize,
}

impl Method for ActorCritic {
    const ID: &'static str = "ddpg";
    type Settings = Settings;
    type Shapes = (Vec<Network>, Vec<Vec<Network>>, Values);

    fn needs(settings: &Self::Settings, spaces: &Spaces) -> Option<&'static str> {
        (!matches!(spaces.action, ActionSpace::Continuous(_)))
            .then_some("continuous actions")
            .or(settings.common.needs(spaces))
    }

    fn new(settings: Self::Settings, spaces: &Spaces) -> Result<Self> {
        let (Common { hidden, activation, v_min, v_max, .. }, mut layout) = (&settings.common, Layout::default());
        let (seen, actions) = (spaces.observation, spaces.action.width());
        settings.noise.check("algorithm.noise")?;
        settings.actor_learning_rate.iter().try_for_each(|rate| rate.check("algorithm.actor_learning_rate"))?;
        let (seats, is_noisy) = (seats(spaces, settings.common.per_agent), settings.exploration == Noise::Noisy);
        let actor = |seat: &Seat| {
            Network::new(&mut layout, seat.observation.len(), hidden, seat.action.len(), *activation, is_noisy)
        };
        let actors = seats.iter().map(actor).collect();
        let mut critic = |_| Network::new(&mut layout, seen + actions, hidden, settings.atoms, *activation, false);
        Ok(Self {
            actors,
            critics: seats.iter().map(|_| (0..settings.critics).map(&mut critic).collect()).collect(),
            seats,
            values: Values::new(settings.atoms, *v_min, *v_max)?,
            actions,
            settings,
        })
    }

    fn common(&self) -> &Common {
        &self.settings.common
    }

    fn seats(&self) -> Vec<Seat> {
        self.seats.clone()
    }

    fn shapes(&self) -> Self::Shapes {
        (self.actors.clone(), self.critics.clone(), self.values)
    }

    fn n_step(&self) -> usize {
        self.settings.n_step
    }

    fn action_width(&self) -> usize {
        self.actions
    }

    fn networks(&self) -> Vec<&Network> {
        self.actors.iter().chain(self.critics.iter().flatten()).collect()
    }

    fn choose<'g>(&self, _: &'g Graph, observation: Var<'g>, noise: Option<usize>) -> Var<'g> {
        Var::join(&self.outputs(observation, 0, noise)).activate(Activation::Tanh)
    }

    /// Eq. 13. The drifting noise is scaled so that its deviation, too, settles at `noise`.
    fn explore(
        &self,
        stored: &mut [f32],
        action: &mut [f32],
        Exploration { steps, is_warming_up, drift, stream }: Exploration<'_>,
    ) {
        let (deviation, kept) = (self.settings.noise.at(steps), 1.0 - self.settings.ou_theta);
        for (value, drift) in stored.iter_mut().zip(drift) {
            *drift = match self.settings.exploration {
                Noise::Gaussian => deviation * stream.normal(),
                Noise::Ou => kept * f64::from(*drift) + (1.0 - kept * kept).sqrt() * deviation * stream.normal(),
                Noise::Noisy => 0.0,
            } as f32;
            *value = if is_warming_up { stream.uniform(-1.0, 1.0) as f32 } else { (*value + *drift).clamp(-1.0, 1.0) };
        }
        action.copy_from_slice(stored);
    }

    fn losses(&self, fields: &Fields, places: &Places) -> Vec<Program> {
        vec![self.critic_loss(fields, places), self.actor_loss(fields, places)]
    }

    fn update(&self, number: u64, descent: Descent, places: &Places, steps: u64, moves: &mut Vec<Move>) {
        moves.push(Move::Descend(Descent { loss: CRITIC_LOSS, ..descent.clone() }));
        if number.is_multiple_of(self.settings.policy_delay) {
            let rate = self.settings.actor_learning_rate.as_ref().map_or(descent.rate, |rate| rate.at(steps));
            moves.extend([
                Move::Descend(Descent { loss: ACTOR_LOSS, rate, ..descent }),
                places.follow(self.settings.tau),
            ]);
        }
    }

    fn diagnostics(&self, log: &Log) -> Vec<(&'static str, f64)> {
        let critic = ["critic_loss", "q_value", "critic_gradient_norm"]
            .into_iter()
            .enumerate()
            .map(|(total, name)| (name, log.mean(CRITIC_LOSS, total)));
        critic
            .chain([("actor_loss", log.mean(ACTOR_LOSS, 0)), ("actor_gradient_norm", log.mean(ACTOR_LOSS, 1))])
            .collect()
    }
}

impl ActorCritic {
    fn actors_end(&self) -> usize {
        self.critics[0][0].range().start
    }

    /// Those of the actors `shift` weights further on, before their tanh.
    fn outputs<'g>(&self, observation: Var<'g>, shift: usize, noise: Option<usize>) -> Vec<Var<'g>> {
        let actors = self.actors.iter().zip(noise_places(&self.actors, noise)).zip(&self.seats);
        actors
            .map(|((actor, noise), seat)| actor.shifted(shift).apply(observation.gather(&seat.observation), noise))
            .collect()
    }

    /// Eqs. 14 and 15, or 21 and 22, summed over all critics; then the first one's value.
    fn critic_loss(&self, fields: &Fields, places: &Places) -> Program {
        let (graph, values) = (Graph::training(self.actors_end()..places.trained), self.values);
        let next = graph.fields(fields.next_observation.clone());
        let mut next_action =
            Var::join(&self.outputs(next, places.trained, places.target_noise())).activate(Activation::Tanh);
        if self.settings.target_noise > 0.0 {
            let (limit, one) = (graph.constant(self.settings.target_noise_clip as f32), graph.constant(1.0));
            let noise = (graph.fields(fields.noise.clone()) * self.settings.target_noise as f32).clamp(-limit, limit);
            next_action = (next_action + noise).clamp(-one, one);
        }
        let (next, discount) = (next.concat(next_action), graph.fields(fields.discount.clone()));
        let taken = graph.fields(fields.observation.clone()).concat(graph.fields(fields.action.clone()));
        let lower = |a, b| {
            Var::concat(a, b).pick((-values.mean(&graph, a).concat(values.mean(&graph, b))).argmax(), values.atoms)
        };
        let (mut loss, mut first) = (graph.constant(0.0), None);
        for (critics, reward) in self.critics.iter().zip(fields.reward.clone()) {
            let estimates = critics.iter().map(|critic| critic.shifted(places.trained).apply(next, None));
            let lowest = estimates.reduce(lower).expect("there is at least one critic");
            let target = values.target(&graph, graph.fields(reward..reward + 1), discount, lowest);
            for estimate in critics.iter().map(|critic| critic.apply(taken, None)) {
                loss = loss + values.shortfall(&graph, estimate, target).loss;
                first.get_or_insert_with(|| values.mean(&graph, estimate));
            }
        }
        graph.program(&[], &[loss].into_iter().chain(first).collect::<Vec<_>>())
    }

    /// Eq. 16, summed over the actors: its first critic's value of its action, negated. The others act as they did.
    fn actor_loss(&self, fields: &Fields, places: &Places) -> Program {
        let graph = Graph::training(0..self.actors_end());
        let observation = graph.fields(fields.observation.clone());
        let stored = |part: std::ops::Range<usize>| {
            (!part.is_empty()).then(|| graph.fields(fields.action.start + part.start..fields.action.start + part.end))
        };
        let outputs = self.outputs(observation, 0, places.online_noise());
        let losses = outputs.into_iter().zip(&self.seats).zip(&self.critics).map(|((output, seat), critics)| {
            let parts = [
                stored(0..seat.action.start),
                Some(output.activate(Activation::Tanh)),
                stored(seat.action.end..self.actions),
            ];
            let input = observation.concat(Var::join(&parts.into_iter().flatten().collect::<Vec<_>>()));
            self.settings.saturation_penalty as f32 * output.square().sum()
                - self.values.mean(&graph, critics[0].apply(input, None))
        });
        graph.program(&[], &[Var::join(&losses.collect::<Vec<_>>()).sum()])
    }
}
