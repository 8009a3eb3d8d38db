//! PPO's actors and critics, and the programs that run them outside the loss.
//!
//! A program reads an observation, followed by the state of each agent's memory if they have one.

use std::ops::Range;

use rollgrid_common::{Purpose, Result, Spaces, Stream};
use rollgrid_nn::{Distribution, Graph, Gru, Layout, Mlp, Program, Sequences, Var};
use serde::{Deserialize, Serialize};

use super::agents::{Agent, Agents};
use super::factors::Factor;
use super::ppo::Settings;
use crate::encoder::Encoder;

/// The actor's small last layer makes the first policy nearly the same in every state.
const ACTOR_OUTPUT_GAIN: f64 = 0.01;
const CRITIC_OUTPUT_GAIN: f64 = 1.0;

/// The shapes of one group's networks, and where each lies in the weights.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct ActorCritic {
    distribution: Distribution,
    actor: Mlp,
    /// A Gaussian's log standard deviations do not depend on the state. For other distributions this is empty.
    log_std: Range<usize>,
    critic: Mlp,
    /// The actor and the critic share this and the encoder, which all groups share too.
    #[serde(default)]
    memory: Option<Gru>,
    #[serde(default)]
    encoder: Encoder,
}

/// The learning agents with their networks.
#[derive(Clone)]
pub(super) struct Networks {
    pub agents: Agents,
    /// There is one for each group of agents.
    pub groups: Vec<ActorCritic>,
    /// This is where a sample has the states of all agents' memories.
    pub states: Range<usize>,
}

/// What one agent makes of a sample.
pub(super) struct Perception<'g> {
    /// This is what its actor and its critic see.
    pub input: Var<'g>,
    pub next_state: Option<Var<'g>>,
}

impl Networks {
    pub fn new(agents: Agents, settings: &Settings, spaces: &Spaces) -> Result<Self> {
        let &Settings { ref hidden, activation, memory, .. } = settings;
        let distribution = agents.distribution;
        let mut layout = Layout::default();
        let encoder = Encoder::new(&settings.pictures, spaces, &mut layout)?;
        let global_width = if agents.central_critic { encoder.width(&Vec::from_iter(0..agents.features)) } else { 0 };
        let mut groups = Vec::new();
        for members in &agents.groups {
            let agent = &agents.all[members[0]];
            let seen_width = encoder.width(&agent.observation) + agents.one_hot_index(agent).len();
            let actor_outputs = agent.factors.iter().map(|factor| factor.outputs.len()).sum();
            let numbers = agent.factors.iter().map(|factor| factor.numbers.len()).sum();
            groups.push(ActorCritic {
                distribution,
                memory: (memory > 0)
                    .then(|| layout.gru(seen_width, &hidden[..hidden.len().min(1)], activation, memory)),
                actor: layout.mlp(seen_width + memory, hidden, actor_outputs, activation),
                log_std: layout.reserve(if distribution == Distribution::Gaussian { numbers } else { 0 }),
                critic: layout.mlp(seen_width + memory + global_width, hidden, 1, activation),
                encoder: encoder.clone(),
            });
        }
        let states = spaces.observation..spaces.observation + agents.all.len() * memory;
        Ok(Self { agents, groups, states })
    }

    pub fn encoder(&self) -> &Encoder {
        &self.groups[0].encoder
    }

    pub fn weight_count(&self) -> usize {
        self.groups.last().map_or(0, |group| group.critic.range().end)
    }

    pub fn initial_weights(&self, initial_std: f64, seed: u64) -> Vec<f32> {
        let mut weights = vec![0.0; self.weight_count()];
        self.encoder().initialise(&mut weights, seed);
        for (index, group) in self.groups.iter().enumerate() {
            let stream = |network| Stream::new(seed, Purpose::Weights, index as u64, network);
            group.actor.initialise(&mut weights, ACTOR_OUTPUT_GAIN, &mut stream(0));
            group.critic.initialise(&mut weights, CRITIC_OUTPUT_GAIN, &mut stream(1));
            group.memory.iter().for_each(|gru| gru.initialise(&mut weights, &mut stream(2)));
            weights[group.log_std.clone()].fill(libm::log(initial_std) as f32);
        }
        weights
    }

    /// Reads the features of a sample, which must start with its observation.
    pub fn features<'g>(&self, graph: &'g Graph) -> Var<'g> {
        graph.fields(0..self.agents.features)
    }

    /// An agent sees its own observation, its index if it shares its networks, and what it remembers.
    pub fn perceive<'g>(
        &self,
        agent: &Agent,
        graph: &'g Graph,
        features: Var<'g>,
        sequences: Option<Sequences<'g>>,
    ) -> Perception<'g> {
        let observation = self.encoder().encode(features, &agent.observation, 0);
        let index = self.agents.one_hot_index(agent);
        let seen = if index.is_empty() { observation } else { observation.concat(graph.constants(index)) };
        let next_state = self.groups[agent.group].memory.as_ref().map(|gru| {
            let start = self.states.start + agent.index * gru.width();
            seen.through_gru(gru, graph.fields(start..start + gru.width()), sequences)
        });
        Perception { input: next_state.map_or(seen, |next_state| seen.concat(next_state)), next_state }
    }

    /// Gives the head of each of an agent's factors, which holds the parameters of its distribution.
    pub fn heads<'g>(&self, agent: &Agent, graph: &'g Graph, input: Var<'g>) -> Vec<Var<'g>> {
        let group = &self.groups[agent.group];
        let output = input.through(&group.actor);
        agent.factors.iter().map(|factor| factor.head(graph, output, &group.log_std)).collect()
    }

    /// Gives the width of all agents' heads together.
    pub fn head_width(&self) -> usize {
        self.agents.factors().map(Factor::head_width).sum()
    }

    /// Gives the critic's estimate V(s) for an agent. A central critic sees all features beside the agent's `input`, as
    /// in the agent-specific global state of Yu et al. (2022).
    pub fn value<'g>(&self, agent: &Agent, features: Var<'g>, mut input: Var<'g>) -> Var<'g> {
        if self.agents.central_critic {
            input = input.concat(self.encoder().encode(features, &Vec::from_iter(0..self.agents.features), 0));
        }
        input.through(&self.groups[agent.group].critic)
    }

    /// Makes a program that gives the `outputs` of each agent's input in turn, and then all their next states.
    fn acting_program(&self, outputs: impl for<'g> Fn(&Agent, &'g Graph, Var<'g>) -> Vec<Var<'g>>) -> Program {
        let graph = Graph::default();
        let features = self.features(&graph);
        let mut all_outputs = Vec::new();
        let mut next_states = Vec::new();
        for agent in &self.agents.all {
            let Perception { input, next_state } = self.perceive(agent, &graph, features, None);
            all_outputs.extend(outputs(agent, &graph, input));
            next_states.extend(next_state);
        }
        graph.program(&[all_outputs, next_states].concat(), &[])
    }

    /// Makes the program that gives the heads of all agents, and their next states.
    pub fn head_program(&self) -> Program {
        self.acting_program(|agent, graph, input| self.heads(agent, graph, input))
    }

    /// Makes the program that gives the finished policy's action, and its next state.
    pub fn policy_program(&self) -> Program {
        self.acting_program(|agent, graph, input| {
            let output = input.through(&self.groups[agent.group].actor);
            agent.factors.iter().map(|factor| factor.decide(graph, output)).collect()
        })
    }

    /// Gives how far the actors, which must have no memory, are from a demonstrated action.
    pub fn imitation_loss<'g>(&self, graph: &'g Graph, action: Var<'g>) -> Var<'g> {
        let features = self.features(graph);
        let mut losses = Vec::new();
        for agent in &self.agents.all {
            let output = self.perceive(agent, graph, features, None).input.through(&self.groups[agent.group].actor);
            losses.extend(agent.factors.iter().map(|factor| factor.imitation_loss(graph, output, action)));
        }
        Var::join(&losses).sum()
    }

    /// Makes the program that gives each agent's value.
    pub fn value_program(&self) -> Program {
        let graph = Graph::default();
        let features = self.features(&graph);
        let value = |agent| self.value(agent, features, self.perceive(agent, &graph, features, None).input);
        graph.program(&self.agents.all.iter().map(value).collect::<Vec<_>>(), &[])
    }

    /// Makes the program that maps all heads, followed by all draws, to the log-probability of each agent's action.
    pub fn log_probability_program(&self) -> Program {
        let graph = Graph::default();
        let mut record = Layout::default();
        let mut log_probabilities = Vec::new();
        for agent in &self.agents.all {
            let heads: Vec<_> =
                agent.factors.iter().map(|factor| graph.fields(record.reserve(factor.head_width()))).collect();
            let (log_probability, _) = log_probability_and_entropy(agent, &graph, &heads, self.head_width());
            log_probabilities.push(log_probability);
        }
        graph.program(&log_probabilities, &[])
    }
}

/// Gives the log-probability of an agent's action, and the entropy. A sample has its draws from `first_draw` on.
pub(super) fn log_probability_and_entropy<'g>(
    agent: &Agent,
    graph: &'g Graph,
    heads: &[Var<'g>],
    first_draw: usize,
) -> (Var<'g>, Var<'g>) {
    let mut log_probabilities = Vec::new();
    let mut entropies = Vec::new();
    for (factor, &head) in agent.factors.iter().zip(heads) {
        let draw = graph.fields(first_draw + factor.draw.start..first_draw + factor.draw.end);
        let (log_probability, entropy) = factor.distribution.log_probability_and_entropy(head, draw);
        log_probabilities.push(log_probability);
        entropies.push(entropy);
    }
    (Var::join(&log_probabilities).sum(), Var::join(&entropies).sum())
}
