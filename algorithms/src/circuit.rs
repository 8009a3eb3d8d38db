//! The network that a NEAT genome describes, as a flat list of units that runs on several episodes at once.
//!
//! A circuit's *values* are the numbers of the observation, followed by the output of each unit.

use rollgrid_nn::{Model, math};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::outputs::SCORE_SCALE;

/// One pass over the units serves this many episodes.
const LANES: usize = 8;
/// The NEAT paper steepens its sigmoid by this factor.
const SIGMOID_STEEPNESS: f32 = 4.9;
/// A unit's sum is clamped to this size, which keeps cycles of unbounded units finite.
const LIMIT: f32 = 1e6;

/// This holds one value for each of the episodes of a pass.
type Lanes = [f32; LANES];

/// A node applies this function last.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NodeActivation {
    Sigmoid,
    Tanh,
    Relu,
    Identity,
}

/// A node combines its weighted inputs in this way.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Aggregation {
    Sum,
    Mean,
    Max,
    Min,
}

/// A unit is a compiled node. It computes `activation(bias + response × aggregation(weighted inputs))`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Unit {
    pub inputs: Vec<UnitInput>,
    pub bias: f32,
    pub response: f32,
    pub aggregation: Aggregation,
    pub activation: NodeActivation,
}

/// This is a compiled link, which reads the value with the index `source`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct UnitInput {
    pub source: u32,
    pub weight: f32,
}

/// A circuit maps an observation of `inputs` numbers to an action.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Circuit {
    pub inputs: usize,
    /// An output depends on each of these. Unless the circuit is recurrent, each comes after all that it reads.
    pub units: Vec<Unit>,
    /// These are the indices of the values that the readout takes.
    pub outputs: Vec<u32>,
    /// If this is set, every unit reads the other units' values of the step before.
    pub is_recurrent: bool,
    pub readout: Readout,
}

/// A readout turns a circuit's outputs into an action.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Readout {
    /// The discrete action is the one with the highest output.
    Argmax,
    /// Outputs from 0 to 1 span a continuous action's range.
    Unipolar,
    /// Outputs from −1 to 1 span a continuous action's range.
    Bipolar,
    /// Each output has a reading of its own.
    PerOutput(Vec<Reading>),
}

/// A reading turns one output into one number of a continuous action.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Reading {
    /// Outputs from 0 to 1 span the number's range.
    Unipolar,
    /// Outputs from −1 to 1 span the number's range.
    Bipolar,
    /// The output is a number that lacks a bound.
    Unbounded,
    /// The output is the score of an option.
    Score,
}

impl Readout {
    /// Says whether an output's node must go without its activation, which would bound a number or make scores tie.
    pub fn needs_linear_output(&self, index: usize) -> bool {
        let Self::PerOutput(readings) = self else { return false };
        matches!(readings.get(index), Some(Reading::Unbounded | Reading::Score))
    }
}

impl Reading {
    /// The number is `factor × output + offset`.
    #[inline(always)]
    fn factor(self) -> f32 {
        match self {
            Self::Unipolar => 2.0,
            Self::Bipolar | Self::Unbounded => 1.0,
            Self::Score => SCORE_SCALE,
        }
    }

    #[inline(always)]
    fn offset(self) -> f32 {
        if matches!(self, Self::Unipolar) { -1.0 } else { 0.0 }
    }
}

/// This holds every value in every episode, which a recurrent circuit carries from step to step.
#[derive(Default)]
pub(crate) struct CircuitState {
    values: Vec<Lanes>,
    /// A recurrent circuit reads this copy of one pass's values while it overwrites them.
    previous: Vec<Lanes>,
}

impl Circuit {
    /// Counts the numbers that it carries from one step to the next, which are its units' values if it is recurrent.
    pub fn state_width(&self) -> usize {
        if self.is_recurrent { self.units.len() } else { 0 }
    }

    /// Adds the circuit to `model`. Gives the name of its action, and that of its next state if it has a `state`.
    pub fn export(&self, model: &mut Model, sample: &str, state: Option<String>) -> (String, Vec<String>) {
        let mut values = model.gather(sample, 0..self.inputs);
        let previous = state.map(|state| model.concat(&[&values, &state]));
        for unit in &self.units {
            let value = unit.export(model, previous.as_ref().unwrap_or(&values));
            values = model.concat(&[&values, &value]);
        }
        let next_state = previous.map(|_| model.gather(&values, self.inputs..self.inputs + self.units.len()));
        let outputs = model.gather(&values, self.outputs.iter().map(|&index| index as usize));
        let action = match &self.readout {
            Readout::Argmax => model.argmax(&outputs),
            Readout::Unipolar => model.chain(&outputs, &[("Mul", &[2.0]), ("Sub", &[1.0])]),
            Readout::Bipolar => outputs,
            Readout::PerOutput(readings) => {
                let factors: Vec<f32> = readings.iter().map(|reading| reading.factor()).collect();
                let offsets: Vec<f32> = readings.iter().map(|reading| reading.offset()).collect();
                model.chain(&outputs, &[("Mul", &factors), ("Add", &offsets)])
            }
        };
        (action, Vec::from_iter(next_state))
    }

    /// Writes an action for each row of `observations`, whose `width` numbers start with the inputs.
    /// A row must belong to the same episode in every call.
    #[inline(always)]
    pub fn act(&self, state: &mut CircuitState, observations: &[f32], width: usize, actions: &mut [f32]) {
        let value_count = self.inputs + self.units.len();
        let episodes = observations.len() / width;
        let action_width = actions.len() / episodes;
        state.values.resize(episodes.div_ceil(LANES) * value_count, [0.0; LANES]);
        let passes = observations.chunks(LANES * width).zip(actions.chunks_mut(LANES * action_width));
        for (values, (observations, actions)) in state.values.chunks_exact_mut(value_count).zip(passes) {
            for (lane, observation) in observations.chunks_exact(width).enumerate() {
                for (lanes, &feature) in values.iter_mut().zip(&observation[..self.inputs]) {
                    lanes[lane] = feature;
                }
            }
            if self.is_recurrent {
                values.clone_into(&mut state.previous);
            }
            for (index, unit) in self.units.iter().enumerate() {
                values[self.inputs + index] = unit.evaluate(if self.is_recurrent { &state.previous } else { values });
            }
            for (lane, action) in actions.chunks_exact_mut(action_width).enumerate() {
                self.read_out(values, lane, action);
            }
        }
    }

    /// Writes the action of the episode in `lane`.
    #[inline(always)]
    fn read_out(&self, values: &[Lanes], lane: usize, action: &mut [f32]) {
        let output = |index: usize| values[self.outputs[index] as usize][lane];
        for (index, action) in action.iter_mut().enumerate() {
            *action = match &self.readout {
                Readout::Argmax => {
                    let higher = |best, next| if output(next) > output(best) { next } else { best };
                    (1..self.outputs.len()).fold(0, higher) as f32
                }
                Readout::Unipolar => 2.0 * output(index) - 1.0,
                Readout::Bipolar => output(index),
                Readout::PerOutput(readings) => readings[index].factor() * output(index) + readings[index].offset(),
            };
        }
    }
}

/// Sets each lane of `$lanes` to `$value`, in which `$lane` is the lane's index and `$x` is what it holds.
macro_rules! update_lanes {
    ($lanes:ident, |$lane:ident, $x:ident| $value:expr) => {
        for ($lane, element) in $lanes.iter_mut().enumerate() {
            let $x = *element;
            *element = $value;
        }
    };
}

impl Unit {
    #[inline(always)]
    fn evaluate(&self, values: &[Lanes]) -> Lanes {
        let mut lanes = [0.0f32; LANES];
        for (index, &UnitInput { source, weight }) in self.inputs.iter().enumerate() {
            let input = values[source as usize];
            match self.aggregation {
                Aggregation::Max if index > 0 => {
                    update_lanes!(lanes, |k, x| if weight * input[k] > x { weight * input[k] } else { x })
                }
                Aggregation::Min if index > 0 => {
                    update_lanes!(lanes, |k, x| if weight * input[k] < x { weight * input[k] } else { x })
                }
                _ => update_lanes!(lanes, |k, x| weight.mul_add(input[k], x)),
            }
        }
        let gain = self.gain();
        update_lanes!(lanes, |_k, x| gain.mul_add(x, self.bias).clamp(-LIMIT, LIMIT));
        match self.activation {
            NodeActivation::Sigmoid => update_lanes!(lanes, |_k, x| math::sigmoid(SIGMOID_STEEPNESS * x)),
            NodeActivation::Tanh => update_lanes!(lanes, |_k, x| math::tanh(x)),
            NodeActivation::Relu => update_lanes!(lanes, |_k, x| math::relu(x)),
            NodeActivation::Identity => {}
        }
        lanes
    }

    /// Gives the factor on the aggregated inputs, which for a mean includes the division by their number.
    #[inline(always)]
    fn gain(&self) -> f32 {
        let divisor = if self.aggregation == Aggregation::Mean { self.inputs.len().max(1) as f32 } else { 1.0 };
        self.response / divisor
    }

    /// Adds the unit to `model`, and gives the name of its output.
    fn export(&self, model: &mut Model, values: &str) -> String {
        // A unit without inputs is given one of weight zero, so that there is something to reduce.
        let inputs = if self.inputs.is_empty() { &[UnitInput { source: 0, weight: 0.0 }] } else { &self.inputs[..] };
        let weights: Vec<f32> = inputs.iter().map(|input| input.weight).collect();
        let sources = model.gather(values, inputs.iter().map(|input| input.source as usize));
        let weighted = model.chain(&sources, &[("Mul", &weights)]);
        let reduction = match self.aggregation {
            Aggregation::Sum | Aggregation::Mean => "ReduceSum",
            Aggregation::Max => "ReduceMax",
            Aggregation::Min => "ReduceMin",
        };
        let total = model.reduce(reduction, &weighted);
        let x = model
            .chain(&total, &[("Mul", &[self.gain()]), ("Add", &[self.bias]), ("Max", &[-LIMIT]), ("Min", &[LIMIT])]);
        match self.activation {
            NodeActivation::Sigmoid => {
                let steep = model.chain(&x, &[("Mul", &[SIGMOID_STEEPNESS])]);
                model.apply("Sigmoid", &[&steep])
            }
            NodeActivation::Tanh => model.apply("Tanh", &[&x]),
            NodeActivation::Relu => model.apply("Relu", &[&x]),
            NodeActivation::Identity => x,
        }
    }
}
