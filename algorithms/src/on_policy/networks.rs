//! PPO's actors and critics, and the programs that run them outside the loss.

use std::ops::Range;

use rollgrid_common::{Purpose, Stream};
use rollgrid_nn::{Activation, Distribution, Graph, Layout, Mlp, Program, Var};
use serde::{Deserialize, Serialize};

use super::agents::{Agent, Agents};
use super::factors::Factor;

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
}

/// The learning agents with their networks.
#[derive(Clone)]
pub(super) struct Networks {
    pub agents: Agents,
    /// There is one for each group of agents.
    pub groups: Vec<ActorCritic>,
}

impl Networks {
    pub fn new(agents: Agents, hidden: &[usize], activation: Activation) -> Self {
        let distribution = agents.distribution;
        let mut layout = Layout::default();
        let mut groups = Vec::new();
        for members in &agents.groups {
            let agent = &agents.all[members[0]];
            let actor_outputs = agent.factors.iter().map(|factor| factor.outputs.len()).sum();
            let numbers = agent.factors.iter().map(|factor| factor.numbers.len()).sum();
            groups.push(ActorCritic {
                distribution,
                actor: layout.mlp(agents.actor_input_width(agent), hidden, actor_outputs, activation),
                log_std: layout.reserve(if distribution == Distribution::Gaussian { numbers } else { 0 }),
                critic: layout.mlp(agents.critic_input_width(agent), hidden, 1, activation),
            });
        }
        Self { agents, groups }
    }

    pub fn weight_count(&self) -> usize {
        self.groups.last().map_or(0, |group| group.critic.range().end)
    }

    pub fn initial_weights(&self, initial_std: f64, seed: u64) -> Vec<f32> {
        let mut weights = vec![0.0; self.weight_count()];
        for (index, group) in self.groups.iter().enumerate() {
            let stream = |network| Stream::new(seed, Purpose::Weights, index as u64, network);
            group.actor.initialise(&mut weights, ACTOR_OUTPUT_GAIN, &mut stream(0));
            group.critic.initialise(&mut weights, CRITIC_OUTPUT_GAIN, &mut stream(1));
            weights[group.log_std.clone()].fill(libm::log(initial_std) as f32);
        }
        weights
    }

    /// Reads the features of a sample, which must start with its observation.
    pub fn features<'g>(&self, graph: &'g Graph) -> Var<'g> {
        graph.fields(0..self.agents.features)
    }

    fn actor_output<'g>(&self, agent: &Agent, graph: &'g Graph, features: Var<'g>) -> Var<'g> {
        self.agents.actor_input(agent, graph, features).through(&self.groups[agent.group].actor)
    }

    /// Gives the head of each of an agent's factors, which holds the parameters of its distribution.
    pub fn heads<'g>(&self, agent: &Agent, graph: &'g Graph, features: Var<'g>) -> Vec<Var<'g>> {
        let output = self.actor_output(agent, graph, features);
        agent.factors.iter().map(|factor| factor.head(graph, output, &self.groups[agent.group].log_std)).collect()
    }

    /// Gives the width of all agents' heads together.
    pub fn head_width(&self) -> usize {
        self.agents.factors().map(Factor::head_width).sum()
    }

    /// Gives the critic's estimate V(s) for an agent.
    pub fn value<'g>(&self, agent: &Agent, graph: &'g Graph, features: Var<'g>) -> Var<'g> {
        self.agents.critic_input(agent, graph, features).through(&self.groups[agent.group].critic)
    }

    /// Makes the program that maps an observation to the heads of all agents.
    pub fn head_program(&self) -> Program {
        let graph = Graph::default();
        let features = self.features(&graph);
        let heads: Vec<_> = self.agents.all.iter().flat_map(|agent| self.heads(agent, &graph, features)).collect();
        graph.program(&heads, &[])
    }

    /// Makes the program that maps an observation to the finished policy's action.
    pub fn policy_program(&self) -> Program {
        let graph = Graph::default();
        let features = self.features(&graph);
        let mut action = Vec::new();
        for agent in &self.agents.all {
            let output = self.actor_output(agent, &graph, features);
            action.extend(agent.factors.iter().map(|factor| factor.decide(&graph, output)));
        }
        graph.program(&action, &[])
    }

    /// Gives how far the actors are from a demonstrated action.
    pub fn imitation_loss<'g>(&self, graph: &'g Graph, action: Var<'g>) -> Var<'g> {
        let features = self.features(graph);
        let mut losses = Vec::new();
        for agent in &self.agents.all {
            let output = self.actor_output(agent, graph, features);
            losses.extend(agent.factors.iter().map(|factor| factor.imitation_loss(graph, output, action)));
        }
        Var::join(&losses).sum()
    }

    /// Makes the program that maps an observation to each agent's value.
    pub fn value_program(&self) -> Program {
        let graph = Graph::default();
        let features = self.features(&graph);
        let values: Vec<_> = self.agents.all.iter().map(|agent| self.value(agent, &graph, features)).collect();
        graph.program(&values, &[])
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
