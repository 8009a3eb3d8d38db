//! Who learns: one controller for the whole action, or each agent for itself (Yu et al. 2022).

use rollgrid_common::{AgentFlags, Result, Spaces};
use rollgrid_nn::{Distribution, Layout};

use super::factors::{Choices, DistributionName, Factor, choose_distribution, factorise};

/// The settings that decide who learns, and from which distribution each draws its actions.
#[derive(Clone, Copy)]
pub(super) struct AgentSettings {
    pub distribution: Option<DistributionName>,
    pub choices: Choices,
    pub per_agent: bool,
    pub share_weights: bool,
    pub central_critic: bool,
}

/// One learning agent. A single controller counts as one.
#[derive(Clone)]
pub(super) struct Agent {
    /// It sees the features of the observation that have these indices.
    pub observation: Vec<usize>,
    pub factors: Vec<Factor>,
    /// Without flags, it plays until the episode ends.
    pub flags: Option<AgentFlags>,
    is_rival: bool,
    /// This is its place among all the learning agents.
    pub index: usize,
    /// This is the index of its group, whose members share an actor and a critic.
    pub group: usize,
    /// This is its index among the members of its group.
    pub member: usize,
}

/// The learning agents, in the order of their actions.
#[derive(Clone)]
pub(super) struct Agents {
    pub all: Vec<Agent>,
    /// Each group has the indices of its members here.
    pub groups: Vec<Vec<usize>>,
    /// Whether they are the environment's agents, each with its own reward, rather than one controller.
    pub per_agent: bool,
    /// This is the distribution of the action's numbers, or the categorical one if it has none.
    pub distribution: Distribution,
    /// All their factors together draw this many numbers at a step.
    pub draw_width: usize,
    pub features: usize,
    pub central_critic: bool,
}

impl Agents {
    pub fn new(settings: AgentSettings, spaces: &Spaces) -> Result<Self> {
        let distribution = choose_distribution(settings.distribution, settings.choices, spaces)?;
        let features = spaces.features();
        let controller = [rollgrid_common::Agent {
            observation: (0..features).collect(),
            action: 0..spaces.action.width(),
            is_rival: false,
        }];
        let players = if settings.per_agent { &spaces.agents[..] } else { &controller };
        let mut draws = Layout::default();
        let mut all: Vec<Agent> = Vec::new();
        let mut groups: Vec<Vec<usize>> = Vec::new();
        for (index, player) in players.iter().enumerate() {
            let mut agent = Agent {
                observation: player.observation.clone(),
                factors: factorise(spaces, player.action.clone(), distribution, settings.choices, &mut draws),
                flags: spaces.agent_flags(index).filter(|_| settings.per_agent),
                is_rival: player.is_rival,
                index,
                group: groups.len(),
                member: 0,
            };
            match all.iter().find(|other| settings.share_weights && other.is_like(&agent)) {
                Some(other) => agent.group = other.group,
                None => groups.push(Vec::new()),
            }
            agent.member = groups[agent.group].len();
            groups[agent.group].push(index);
            all.push(agent);
        }
        Ok(Self {
            all,
            groups,
            per_agent: settings.per_agent,
            distribution,
            draw_width: draws.size(),
            features,
            central_critic: settings.per_agent && settings.central_critic,
        })
    }

    /// Gives the one-hot index that tells an agent from the others of its group. It is empty if there are none.
    pub fn one_hot_index(&self, agent: &Agent) -> Vec<f32> {
        let members = self.groups[agent.group].len();
        if members > 1 { (0..members).map(|member| f32::from(member == agent.member)).collect() } else { Vec::new() }
    }

    /// Gives the factors of all agents, in the order of their heads and their draws.
    #[inline(always)]
    pub fn factors(&self) -> impl Iterator<Item = &Factor> {
        self.all.iter().flat_map(|agent| &agent.factors)
    }

    /// Gives a copy of `rows` for the observations' statistics, or nothing if the rows will do as they are.
    ///
    /// The zeros of an absent agent are no observation. In the copy, the steps at which it played stand in for them.
    pub fn without_absences(&self, rows: &[f32], width: usize) -> Option<Vec<f32>> {
        let mut copy = None;
        for agent in self.all.iter().filter(|agent| agent.flags.is_some()) {
            let played: Vec<&[f32]> = rows.chunks_exact(width).filter(|row| agent.is_in_play(row)).collect();
            let copied_rows = copy.get_or_insert_with(|| rows.to_vec()).chunks_exact_mut(width);
            for (row, stand_in) in copied_rows.filter(|row| !agent.is_in_play(row)).zip(played.iter().cycle()) {
                for &feature in &agent.observation {
                    row[feature] = stand_in[feature];
                }
            }
        }
        copy
    }
}

impl Agent {
    /// Says whether it acts in the state whose observation starts `row`.
    #[inline(always)]
    pub fn is_in_play(&self, row: &[f32]) -> bool {
        self.flags.is_none_or(|flags| row[flags.in_play] != 0.0)
    }

    /// Says whether its own task has ended in the state whose observation starts `row`.
    #[inline(always)]
    pub fn is_terminated(&self, row: &[f32]) -> bool {
        self.flags.is_some_and(|flags| row[flags.terminated] != 0.0)
    }

    /// Says whether the two have the same shapes and the same side, so that they can share networks.
    fn is_like(&self, other: &Self) -> bool {
        let shape = |factor: &Factor| (factor.distribution, factor.action.len());
        self.is_rival == other.is_rival
            && self.observation.len() == other.observation.len()
            && self.factors.iter().map(shape).eq(other.factors.iter().map(shape))
    }
}
