//! A policy of NEAT's: a flat program of nodes, which runs on several episodes at once.

use rollgrid_nn::{Element, Model, math};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The episodes that one pass over the program serves.
const LANES: usize = 8;
/// The slope of the NEAT paper's sigmoid.
const STEEPNESS: f32 = 4.9;
/// Keeps loops of unbounded nodes finite.
const LIMIT: f32 = 1e6;

type Line = [f32; LANES];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Transfer {
    Sigmoid,
    Tanh,
    Relu,
    Identity,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Aggregation {
    Sum,
    Mean,
    Max,
    Min,
}

/// `transfer(bias + response × aggregation(weighted inputs))`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Unit {
    /// The place that each reads, and its weight. Places are the observation's numbers, then the units.
    pub inputs: Vec<(u32, f32)>,
    pub bias: f32,
    pub response: f32,
    pub aggregation: Aggregation,
    pub transfer: Transfer,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Circuit {
    pub inputs: usize,
    /// Only those that an output depends on. Unless it is recurrent, each comes after all that it reads.
    pub units: Vec<Unit>,
    pub outputs: Vec<u32>,
    pub is_recurrent: bool,
    pub readout: Readout,
}

/// How outputs become an action.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Readout {
    Highest,
    /// From 0 to 1.
    Unipolar,
    /// From −1 to 1.
    Bipolar,
}

/// The value of every place in every episode, which a recurrent circuit carries from step to step.
#[derive(Default)]
pub(crate) struct CircuitState {
    values: Vec<Line>,
    before: Vec<Line>,
}

impl Circuit {
    /// A recurrent circuit takes its units' values as the input `state`, and gives the next ones as `next_state`.
    pub fn export(&self, model: &mut Model, observation: &str) -> String {
        let before = self.is_recurrent.then(|| model.input("state", self.units.len()));
        let before = before.map(|state| model.concat(&[observation, &state]));
        let values = self.units.iter().fold(observation.to_owned(), |values, unit| {
            let value = unit.export(model, before.as_ref().unwrap_or(&values));
            model.concat(&[&values, &value])
        });
        if self.is_recurrent {
            let state = model.gather(&values, self.inputs..self.inputs + self.units.len());
            model.output("next_state", &state, Element::Float, Some(self.units.len()));
        }
        let outputs = model.gather(&values, self.outputs.iter().map(|&place| place as usize));
        match self.readout {
            Readout::Highest => model.argmax(&outputs),
            Readout::Unipolar => model.chain(&outputs, &[("Mul", &[2.0]), ("Sub", &[1.0])]),
            Readout::Bipolar => outputs,
        }
    }

    #[inline(always)]
    pub fn act(&self, state: &mut CircuitState, observations: &[f32], actions: &mut [f32]) {
        let (places, episodes) = (self.inputs + self.units.len(), observations.len() / self.inputs);
        let width = actions.len() / episodes;
        state.values.resize(episodes.div_ceil(LANES) * places, [0.0; LANES]);
        let groups = observations.chunks(LANES * self.inputs).zip(actions.chunks_mut(LANES * width));
        for (values, (observations, actions)) in state.values.chunks_exact_mut(places).zip(groups) {
            for (lane, observation) in observations.chunks_exact(self.inputs).enumerate() {
                values.iter_mut().zip(observation).for_each(|(line, &value)| line[lane] = value);
            }
            if self.is_recurrent {
                values.clone_into(&mut state.before);
            }
            for (index, unit) in self.units.iter().enumerate() {
                values[self.inputs + index] = unit.evaluate(if self.is_recurrent { &state.before } else { values });
            }
            for (lane, action) in actions.chunks_exact_mut(width).enumerate() {
                let output = |index: usize| values[self.outputs[index] as usize][lane];
                for (index, action) in action.iter_mut().enumerate() {
                    *action = match self.readout {
                        Readout::Highest => (1..self.outputs.len())
                            .fold(0, |best, k| if output(k) > output(best) { k } else { best })
                            as f32,
                        Readout::Unipolar => 2.0 * output(index) - 1.0,
                        Readout::Bipolar => output(index),
                    };
                }
            }
        }
    }
}

/// Sets each lane of `$line`, called `$x` within `$value`.
macro_rules! lanes {
    ($line:ident, |$lane:ident, $x:ident| $value:expr) => {
        for ($lane, place) in $line.iter_mut().enumerate() {
            let $x = *place;
            *place = $value;
        }
    };
}

impl Unit {
    #[inline(always)]
    fn evaluate(&self, values: &[Line]) -> Line {
        let mut line = [0.0f32; LANES];
        for (index, &(place, weight)) in self.inputs.iter().enumerate() {
            let input = values[place as usize];
            match self.aggregation {
                Aggregation::Max if index > 0 => {
                    lanes!(line, |k, x| if weight * input[k] > x { weight * input[k] } else { x })
                }
                Aggregation::Min if index > 0 => {
                    lanes!(line, |k, x| if weight * input[k] < x { weight * input[k] } else { x })
                }
                _ => lanes!(line, |k, x| weight.mul_add(input[k], x)),
            }
        }
        let gain = self.gain();
        lanes!(line, |_k, x| gain.mul_add(x, self.bias).clamp(-LIMIT, LIMIT));
        match self.transfer {
            Transfer::Sigmoid => lanes!(line, |_k, x| math::sigmoid(STEEPNESS * x)),
            Transfer::Tanh => lanes!(line, |_k, x| math::tanh(x)),
            Transfer::Relu => lanes!(line, |_k, x| math::relu(x)),
            Transfer::Identity => {}
        }
        line
    }

    #[inline(always)]
    fn gain(&self) -> f32 {
        self.response / if self.aggregation == Aggregation::Mean { self.inputs.len().max(1) as f32 } else { 1.0 }
    }

    fn export(&self, model: &mut Model, values: &str) -> String {
        let inputs = if self.inputs.is_empty() { &[(0, 0.0)] } else { &self.inputs[..] };
        let (places, weights): (Vec<usize>, Vec<f32>) =
            inputs.iter().map(|&(place, weight)| (place as usize, weight)).unzip();
        let read = model.gather(values, places);
        let weighted = model.chain(&read, &[("Mul", &weights)]);
        let reduction = match self.aggregation {
            Aggregation::Sum | Aggregation::Mean => "ReduceSum",
            Aggregation::Max => "ReduceMax",
            Aggregation::Min => "ReduceMin",
        };
        let total = model.reduce(reduction, &weighted);
        let x = model
            .chain(&total, &[("Mul", &[self.gain()]), ("Add", &[self.bias]), ("Max", &[-LIMIT]), ("Min", &[LIMIT])]);
        match self.transfer {
            Transfer::Sigmoid => {
                let steep = model.chain(&x, &[("Mul", &[STEEPNESS])]);
                model.apply("Sigmoid", &[&steep])
            }
            Transfer::Tanh => model.apply("Tanh", &[&x]),
            Transfer::Relu => model.apply("Relu", &[&x]),
            Transfer::Identity => x,
        }
    }
}
