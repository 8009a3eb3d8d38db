//! Turns a genome into the circuit that runs it.

use std::collections::{BTreeMap, BTreeSet};

use super::genome::{Genome, Ports};
use crate::circuit::{Circuit, Readout, Unit};

impl Circuit {
    pub(super) fn compile(genome: &Genome, ports: Ports, is_recurrent: bool, readout: Readout) -> Self {
        let mut sources = BTreeMap::<u64, Vec<(u64, f32)>>::new();
        for link in genome.links.iter().filter(|link| link.enabled) {
            sources.entry(link.to).or_default().push((link.from, link.weight));
        }
        let sources_of = |node: u64| sources.get(&node).map_or(&[][..], Vec::as_slice);
        // Depth first from the outputs; a node is listed once all of its sources have been.
        let (mut order, mut seen) = (Vec::new(), BTreeSet::from_iter(ports.inputs()));
        let mut stack: Vec<(u64, bool)> = ports.outputs().map(|output| (output, false)).collect();
        while let Some((node, is_ready)) = stack.pop() {
            if is_ready {
                order.push(node);
            } else if seen.insert(node) {
                stack.push((node, true));
                stack.extend(sources_of(node).iter().map(|&(source, _)| (source, false)));
            }
        }
        let places: BTreeMap<u64, u32> = ports.inputs().chain(order.iter().copied()).zip(0..).collect();
        let units = order.iter().filter_map(|&id| genome.node(id)).map(|node| Unit {
            inputs: sources_of(node.id).iter().map(|(source, weight)| (places[source], *weight)).collect(),
            bias: node.bias,
            response: node.response,
            aggregation: node.aggregation,
            transfer: node.transfer,
        });
        let outputs = ports.outputs().map(|output| places[&output]).collect();
        Self { inputs: ports.inputs().count(), units: units.collect(), outputs, is_recurrent, readout }
    }
}

#[cfg(test)]
mod tests {
    use super::super::genome::{Link, Node};
    use super::*;
    use crate::circuit::{Aggregation, CircuitState, Transfer};

    /// Inputs 0 and 1, the output 2, and the hidden nodes 3 and 4, of which the output does not need the last.
    fn genome(links: &[(u64, u64, f32)]) -> Genome {
        let node = |id, bias, aggregation, transfer| Node { id, bias, response: 2.0, aggregation, transfer };
        let (sum, identity) = (Aggregation::Sum, Transfer::Identity);
        let nodes = vec![
            node(2, 1.0, sum, identity),
            node(3, -1.0, Aggregation::Max, Transfer::Relu),
            node(4, 0.0, sum, identity),
        ];
        let links = (0..).zip(links).map(|(innovation, &(from, to, weight))| Link {
            innovation,
            from,
            to,
            weight,
            enabled: weight != 9.0,
        });
        Genome { nodes, links: links.collect() }
    }

    #[test]
    fn a_circuit_computes_its_genome_for_every_episode() {
        let genome = genome(&[(3, 2, 0.5), (0, 2, -1.0), (1, 2, 9.0), (0, 3, 1.0), (1, 3, 3.0), (3, 4, 1.0)]);
        let circuit = Circuit::compile(&genome, Ports { inputs: 2, outputs: 1 }, false, Readout::Bipolar);
        let (observations, mut actions) = ((0..11).flat_map(|x| [x as f32 - 2.0, 1.0]).collect::<Vec<_>>(), [0.0; 11]);
        circuit.act(&mut CircuitState::default(), &observations, &mut actions);
        assert_eq!(circuit.units.len(), 2);
        assert_eq!(
            actions.to_vec(),
            observations.chunks(2).map(|x| 2.0 * x[0].max(3.0) - 2.0 * x[0]).collect::<Vec<_>>()
        );
    }

    #[test]
    fn a_loop_remembers() {
        let circuit = Circuit::compile(
            &genome(&[(2, 2, 1.0), (0, 2, 1.0)]),
            Ports { inputs: 2, outputs: 1 },
            true,
            Readout::Bipolar,
        );
        let (mut state, mut action) = (CircuitState::default(), [0.0]);
        for expected in [3.0, 9.0, 21.0] {
            circuit.act(&mut state, &[1.0, 0.0], &mut action);
            assert_eq!(action, [expected]);
        }
    }
}
