//! A policy as a model that runs without rollgrid, from raw observations to the environment's own actions.

use rollgrid_common::{ActionScale, ActionSpace, History, PlacedPart, Result, Rounding, Spaces};
use rollgrid_nn::{Element, Model};

use crate::policy::{Policy, PolicyModel};

impl Policy {
    /// A policy that remembers anything takes it as `state`, and gives `next_state`. That is the state of its network,
    /// followed by its history.
    pub fn export(&self) -> Result<Model> {
        let spaces = &self.spaces;
        let mut model = Model::default();
        let plain_features = spaces.history.as_ref().map_or(spaces.features(), History::plain_features);
        let mut observation = model.input("observation", plain_features);
        let mask = (spaces.mask_width > 0).then(|| model.input("action_mask", spaces.mask_width));
        let network_width = self.model.state_width();
        let state_width = network_width + spaces.history.as_ref().map_or(0, |_| spaces.features());
        let state = if state_width > 0 { model.input("state", state_width) } else { String::new() };
        if let Some(history) = &spaces.history {
            let past = model.gather(&state, network_width..state_width);
            observation = push(&mut model, &past, &observation, spaces.features(), plain_features, |stacked, new| {
                history.push_observation(stacked, new);
            });
        }

        let features = self.scaler.export(&mut model, &observation);
        // A finished policy never reads the agents' flags, so the mask is all that follows the features.
        let sample = mask.map_or(features.clone(), |mask| model.concat(&[&features, &mask]));
        let network_state = (network_width > 0).then(|| model.gather(&state, 0..network_width));
        let (mut action, mut next_states) = self.export_model(&mut model, &sample, network_state)?;
        if let ActionSpace::Continuous(bounds) = &spaces.action {
            action = scale(&mut model, &action, bounds);
        }

        if let Some(history) = &spaces.history {
            let remembered = remember_action(&mut model, &action, &sample, spaces);
            let width = spaces.remembered_action_width();
            next_states.push(push(&mut model, &observation, &remembered, spaces.features(), width, |stacked, new| {
                history.push_action(stacked, new);
            }));
        }
        if state_width > 0 {
            let next_state = model.concat(&next_states.iter().map(String::as_str).collect::<Vec<_>>());
            model.output("next_state", &next_state, Element::Float, Some(state_width));
        }
        if !spaces.parts.is_empty() {
            action = decode(&mut model, &action, &sample, spaces);
        }
        declare_action(&mut model, &action, spaces);
        if let Some(layout) = &spaces.observation_layout {
            model.describe("observation_layout", layout);
        }
        Ok(model)
    }

    /// Adds the network or the circuit. Gives its action, and its next state if it has a `state`.
    fn export_model(&self, model: &mut Model, sample: &str, state: Option<String>) -> Result<(String, Vec<String>)> {
        let spaces = &self.spaces;
        match (&self.model, state) {
            (PolicyModel::Circuit(circuit), state) => Ok(circuit.export(model, sample, state)),
            (PolicyModel::Network { program, weights }, None) => {
                Ok((model.program(program, weights, sample)?, Vec::new()))
            }
            (PolicyModel::Network { program, weights }, Some(state)) => {
                let mut input = sample.to_owned();
                if spaces.has_agent_flags {
                    let flags = model.repeat(&vec![0.0; 2 * spaces.agents.len()], sample);
                    input = model.concat(&[&input, &flags]);
                }
                let input = model.concat(&[&input, &state]);
                let outputs = model.program(program, weights, &input)?;
                let action_width = spaces.action.width();
                let next_state = model.gather(&outputs, action_width..action_width + program.state_width());
                Ok((model.gather(&outputs, 0..action_width), vec![next_state]))
            }
        }
    }
}

/// Adds what `push` does to `stacked` with `new`, by letting it move their indices.
fn push(
    model: &mut Model,
    stacked: &str,
    new: &str,
    stacked_width: usize,
    new_width: usize,
    push: impl FnOnce(&mut [usize], &[usize]),
) -> String {
    let mut indices = Vec::from_iter(0..stacked_width);
    push(&mut indices, &Vec::from_iter(stacked_width..stacked_width + new_width));
    let both = model.concat(&[stacked, new]);
    model.gather(&both, indices)
}

/// Adds what [`Spaces::remember_action`] does. `sample` holds the features and the mask.
fn remember_action(model: &mut Model, action: &str, sample: &str, spaces: &Spaces) -> String {
    let bounds = match &spaces.action {
        ActionSpace::Continuous(bounds) => bounds,
        _ => return one_hot(model, action, spaces.remembered_action_width()),
    };
    let mut parts = Vec::new();
    for placed in spaces.placed_parts() {
        parts.push(if placed.part.choices > 0 {
            let option = best_legal_option(model, action, sample, &placed);
            one_hot(model, &option, placed.part.choices)
        } else {
            let (low, high) = bounds[placed.action.start];
            let ActionScale { centre, half_width } = ActionScale::of(low, high);
            let number = model.gather(action, placed.action);
            model.chain(&number, &[("Sub", &[centre]), ("Div", &[if half_width > 0.0 { half_width } else { 1.0 }])])
        });
    }
    model.concat(&parts.iter().map(String::as_str).collect::<Vec<_>>())
}

fn one_hot(model: &mut Model, option: &str, count: usize) -> String {
    let options: Vec<f32> = (0..count).map(|option| option as f32).collect();
    let is_chosen = model.chain(option, &[("Equal", &options)]);
    model.cast(&is_chosen, Element::Float)
}

/// Gives the index of the option that a choice's scores and its mask stand for.
fn best_legal_option(model: &mut Model, action: &str, sample: &str, choice: &PlacedPart) -> String {
    let mut scores = model.gather(action, choice.action.clone());
    if let Some(mask) = choice.mask.clone() {
        let mask = model.gather(sample, mask);
        let is_legal = model.cast(&mask, Element::Bool);
        let lowest = model.constant(&[f32::MIN]);
        scores = model.apply("Where", &[&is_legal, &scores, &lowest]);
    }
    model.argmax(&scores)
}

/// Adds what [`ActionSpace::scale`] does.
fn scale(model: &mut Model, action: &str, bounds: &[(f32, f32)]) -> String {
    let mut apply = |operator: &str, action: &str, name: &str, of_bounds: fn(f32, f32) -> f32| {
        let values: Vec<f32> = bounds.iter().map(|&(low, high)| of_bounds(low, high)).collect();
        let tensor = model.tensor(name, &[values.len()], &values);
        model.apply(operator, &[action, &tensor])
    };
    let action = apply("Mul", action, "action.scale", |low, high| ActionScale::of(low, high).half_width);
    let action = apply("Add", &action, "action.centre", |low, high| ActionScale::of(low, high).centre);
    let action = apply("Max", &action, "action.low", |low, _| low);
    apply("Min", &action, "action.high", |_, high| high)
}

/// Adds what [`Spaces::decode`] does. `sample` holds the features and the mask.
fn decode(model: &mut Model, action: &str, sample: &str, spaces: &Spaces) -> String {
    if let ActionSpace::Discrete(count) = spaces.action {
        let mut decoded = Vec::new();
        (0..count).for_each(|choice| spaces.decode(&[choice as f32], &[], &mut decoded));
        let table = model.tensor("action.choices", &[count, spaces.parts.len()], &decoded);
        let axis = model.indices([1]);
        let choice = model.apply("Squeeze", &[action, &axis]);
        let choice = model.cast(&choice, Element::Int64);
        return model.apply("Gather", &[&table, &choice]);
    }
    let parts: Vec<String> = spaces.placed_parts().map(|placed| decode_part(model, action, sample, placed)).collect();
    model.concat(&parts.iter().map(String::as_str).collect::<Vec<_>>())
}

fn decode_part(model: &mut Model, action: &str, sample: &str, placed: PlacedPart) -> String {
    let part = placed.part;
    let value = if part.choices > 0 {
        best_legal_option(model, action, sample, &placed)
    } else {
        let number = model.gather(action, placed.action);
        match part.rounding {
            Rounding::None => number,
            Rounding::Whole => model.apply("Round", &[&number]),
            Rounding::Half => {
                let half = model.cast(&number, Element::Float16);
                model.cast(&half, Element::Float)
            }
        }
    };
    model.chain(&value, &[("Add", &[part.start as f32])])
}

/// An action of whole numbers is an integer tensor, and a lone choice has no second axis.
fn declare_action(model: &mut Model, action: &str, spaces: &Spaces) {
    let is_discrete = matches!(spaces.action, ActionSpace::Discrete(_));
    let is_whole =
        is_discrete || spaces.placed_parts().all(|it| it.part.choices > 0 || it.part.rounding == Rounding::Whole);
    let is_lone_choice =
        spaces.decoded_width() == 1 && (is_discrete || spaces.parts.iter().any(|part| part.choices > 0));
    let element = if is_whole { Element::Int64 } else { Element::Float };
    if is_lone_choice {
        let axis = model.indices([1]);
        let action = model.apply("Squeeze", &[action, &axis]);
        model.output("action", &action, element, None);
    } else {
        model.output("action", action, element, Some(spaces.decoded_width()));
    }
    if let Some(layout) = &spaces.action_layout {
        model.describe("action_layout", layout);
    }
}
