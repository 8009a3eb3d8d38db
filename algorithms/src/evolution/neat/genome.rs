//! Genomes: how they start, mutate, cross over and differ.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rollgrid_common::Stream;
use serde::{Deserialize, Serialize};

use super::settings::{Attribute, Settings, Wiring};
use crate::circuit::{Aggregation, Transfer};

/// Nodes are numbered from the inputs, through the outputs, to the hidden ones.
#[derive(Clone, Copy)]
pub(super) struct Ports {
    pub inputs: u64,
    pub outputs: u64,
}

impl Ports {
    pub fn inputs(self) -> Range<u64> {
        0..self.inputs
    }

    pub fn outputs(self) -> Range<u64> {
        self.inputs..self.inputs + self.outputs
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Node {
    pub id: u64,
    pub bias: f32,
    pub response: f32,
    pub aggregation: Aggregation,
    pub transfer: Transfer,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Link {
    pub innovation: u64,
    pub from: u64,
    pub to: u64,
    pub weight: f32,
    pub enabled: bool,
}

/// Its nodes are in the order of their ids, and its links in that of their innovation numbers.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Genome {
    pub(super) nodes: Vec<Node>,
    pub(super) links: Vec<Link>,
}

/// Numbers the changes of structure in one generation (section 3.2). A link that the population already has keeps its
/// number, and the same link split twice gives the same node.
pub(super) struct Innovations {
    links: BTreeMap<(u64, u64), u64>,
    splits: BTreeMap<u64, u64>,
    /// The next unused number, for links and nodes alike.
    pub next: u64,
}

impl Innovations {
    pub fn new(population: &[Genome], next: u64) -> Self {
        let mut links = BTreeMap::new();
        links.extend(
            population.iter().flat_map(|genome| &genome.links).map(|link| ((link.from, link.to), link.innovation)),
        );
        Self { links, splits: BTreeMap::new(), next }
    }

    fn link(&mut self, from: u64, to: u64) -> u64 {
        let number = *self.links.entry((from, to)).or_insert(self.next);
        self.next = self.next.max(number + 1);
        number
    }

    fn split(&mut self, link: u64) -> u64 {
        let number = *self.splits.entry(link).or_insert(self.next);
        self.next = self.next.max(number + 1);
        number
    }
}

impl Attribute {
    fn draw(&self, stream: &mut Stream) -> f32 {
        (self.init_mean + self.init_stddev * stream.normal()).clamp(self.min_value, self.max_value) as f32
    }

    fn mutate(&self, value: &mut f32, stream: &mut Stream) {
        let luck = stream.uniform(0.0, 1.0);
        if luck < self.mutate_rate {
            *value =
                (f64::from(*value) + self.mutate_power * stream.normal()).clamp(self.min_value, self.max_value) as f32;
        } else if luck < self.mutate_rate + self.replace_rate {
            *value = self.draw(stream);
        }
    }
}

/// All that making a genome takes.
pub(super) struct Breeder<'a> {
    pub settings: &'a Settings,
    pub ports: Ports,
    pub innovations: Innovations,
    pub stream: Stream,
}

impl Breeder<'_> {
    pub fn first(&mut self) -> Genome {
        let (settings, ports) = (self.settings, self.ports);
        let hidden = ports.outputs().end..ports.outputs().end + u64::from(settings.num_hidden);
        let mut genome =
            Genome { nodes: (ports.inputs..hidden.end).map(|id| self.node(id)).collect(), links: Vec::new() };
        let (share, is_direct) = match settings.initial_connection {
            Wiring::Unconnected => (0.0, false),
            Wiring::FullDirect => (1.0, true),
            Wiring::FullNodirect => (1.0, hidden.is_empty()),
            Wiring::PartialDirect => (settings.connection_fraction, true),
            Wiring::PartialNodirect => (settings.connection_fraction, hidden.is_empty()),
        };
        let direct = (if is_direct { ports.inputs() } else { 0..0 }, ports.outputs());
        for (sources, targets) in [direct, (ports.inputs(), hidden.clone()), (hidden, ports.outputs())] {
            for (from, to) in sources.flat_map(|from| targets.clone().map(move |to| (from, to))) {
                if self.stream.chance(share) {
                    self.connect(&mut genome, from, to, None);
                }
            }
        }
        genome
    }

    /// The child has the structure of the `fitter` parent, and each number of a shared gene from either (section 3.2).
    pub fn cross(&mut self, fitter: &Genome, other: &Genome) -> Genome {
        fn either<T: Copy>(own: &mut T, other: T, stream: &mut Stream) {
            *own = if stream.chance(0.5) { other } else { *own };
        }
        let (mut child, stream) = (fitter.clone(), &mut self.stream);
        for (link, theirs) in
            child.links.iter_mut().filter_map(|link| other.link(link.innovation).map(|theirs| (link, theirs)))
        {
            either(&mut link.weight, theirs.weight, stream);
            either(&mut link.enabled, theirs.enabled, stream);
        }
        for (node, theirs) in child.nodes.iter_mut().filter_map(|node| other.node(node.id).map(|theirs| (node, theirs)))
        {
            either(&mut node.bias, theirs.bias, stream);
            either(&mut node.response, theirs.response, stream);
            either(&mut node.aggregation, theirs.aggregation, stream);
            either(&mut node.transfer, theirs.transfer, stream);
        }
        child
    }

    pub fn mutate(&mut self, mut genome: Genome) -> Genome {
        let (settings, outputs) = (self.settings, self.ports.outputs as usize);
        if self.stream.chance(settings.node_add_prob) && !genome.links.is_empty() {
            self.split_link(&mut genome);
        }
        if self.stream.chance(settings.node_delete_prob) && genome.nodes.len() > outputs {
            let gone = genome.nodes.remove(outputs + self.stream.index(genome.nodes.len() - outputs)).id;
            genome.links.retain(|link| link.from != gone && link.to != gone);
        }
        if self.stream.chance(settings.conn_add_prob) {
            self.add_link(&mut genome);
        }
        if self.stream.chance(settings.conn_delete_prob) && !genome.links.is_empty() {
            genome.links.remove(self.stream.index(genome.links.len()));
        }
        let stream = &mut self.stream;
        for link in &mut genome.links {
            settings.weight().mutate(&mut link.weight, stream);
            if stream.chance(settings.enabled_mutate_rate) {
                link.enabled = stream.chance(0.5);
            }
        }
        for node in &mut genome.nodes {
            settings.bias().mutate(&mut node.bias, stream);
            settings.response().mutate(&mut node.response, stream);
            if stream.chance(settings.activation_mutate_rate) {
                node.transfer = settings.activation_options[stream.index(settings.activation_options.len())];
            }
            if stream.chance(settings.aggregation_mutate_rate) {
                node.aggregation = settings.aggregation_options[stream.index(settings.aggregation_options.len())];
            }
        }
        genome
    }

    fn node(&mut self, id: u64) -> Node {
        let settings = self.settings;
        let (bias, response) = (settings.bias().draw(&mut self.stream), settings.response().draw(&mut self.stream));
        Node { id, bias, response, aggregation: settings.aggregation_default, transfer: settings.activation_default }
    }

    /// A link with a given `weight` is enabled; any other starts as the settings say.
    fn connect(&mut self, genome: &mut Genome, from: u64, to: u64, weight: Option<f32>) {
        let (innovation, enabled) =
            (self.innovations.link(from, to), weight.is_some() || self.settings.enabled_default);
        let weight = weight.unwrap_or_else(|| self.settings.weight().draw(&mut self.stream));
        let place = genome.links.partition_point(|link| link.innovation < innovation);
        genome.links.insert(place, Link { innovation, from, to, weight, enabled });
    }

    /// Figure 3: the link into the new node has weight 1, and the one out of it the old weight.
    fn split_link(&mut self, genome: &mut Genome) {
        let index = self.stream.index(genome.links.len());
        genome.links[index].enabled = false;
        let Link { innovation, from, to, weight, .. } = genome.links[index];
        let id = self.innovations.split(innovation);
        genome.nodes.insert(genome.nodes.partition_point(|node| node.id < id), self.node(id));
        self.connect(genome, from, id, Some(1.0));
        self.connect(genome, id, to, Some(weight));
    }

    /// Where the link drawn is there already it is enabled, and where it would close a forbidden loop nothing happens.
    fn add_link(&mut self, genome: &mut Genome) {
        let (inputs, to) = (self.ports.inputs as usize, genome.nodes[self.stream.index(genome.nodes.len())].id);
        let from = self.stream.index(inputs + genome.nodes.len());
        let from = from.checked_sub(inputs).map_or(from as u64, |node| genome.nodes[node].id);
        match genome.links.iter().position(|link| (link.from, link.to) == (from, to)) {
            Some(index) => genome.links[index].enabled = true,
            None if self.settings.feed_forward && genome.leads(to, from) => {}
            None => self.connect(genome, from, to, None),
        }
    }
}

impl Genome {
    pub(super) fn node(&self, id: u64) -> Option<&Node> {
        self.nodes.binary_search_by_key(&id, |node| node.id).ok().map(|index| &self.nodes[index])
    }

    fn link(&self, innovation: u64) -> Option<&Link> {
        self.links.binary_search_by_key(&innovation, |link| link.innovation).ok().map(|index| &self.links[index])
    }

    /// Whether links lead from `start` to `end`. Disabled ones count, since they may be enabled again.
    pub(super) fn leads(&self, start: u64, end: u64) -> bool {
        let (mut seen, mut stack) = (BTreeSet::from([start]), vec![start]);
        while let Some(node) = stack.pop() {
            stack
                .extend(self.links.iter().filter(|link| link.from == node && seen.insert(link.to)).map(|link| link.to));
        }
        seen.contains(&end)
    }

    /// Eq. 1, for nodes and for links, with disjoint and excess genes weighted alike.
    pub(super) fn distance(&self, other: &Self, settings: &Settings) -> f64 {
        let part = |own: usize, theirs: usize, differences: &mut dyn Iterator<Item = f32>| {
            let (shared, sum) =
                differences.fold((0, 0.0), |(shared, sum), difference| (shared + 1, sum + f64::from(difference)));
            let disjoint = (own + theirs - 2 * shared) as f64;
            (settings.compatibility_disjoint_coefficient * disjoint + settings.compatibility_weight_coefficient * sum)
                / own.max(theirs).max(1) as f64
        };
        let mut nodes = self.nodes.iter().filter_map(|a| {
            let b = other.node(a.id)?;
            Some(
                (a.bias - b.bias).abs()
                    + (a.response - b.response).abs()
                    + f32::from(a.transfer != b.transfer)
                    + f32::from(a.aggregation != b.aggregation),
            )
        });
        let mut links = self.links.iter().filter_map(|a| {
            other.link(a.innovation).map(|b| (a.weight - b.weight).abs() + f32::from(a.enabled != b.enabled))
        });
        part(self.nodes.len(), other.nodes.len(), &mut nodes) + part(self.links.len(), other.links.len(), &mut links)
    }
}
