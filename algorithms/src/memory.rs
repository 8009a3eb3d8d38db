//! The states of a recurrent network in a batch of episodes.

use rollgrid_nn::{Inference, Samples};

/// Each episode has a state of `width` numbers, which starts as zeros. The width is 0 for a network without a memory.
pub(crate) struct Memory {
    width: usize,
    states: Vec<f32>,
    /// These are room for the network's inputs, and for its outputs without the states.
    inputs: Vec<f32>,
    outputs: Vec<f32>,
}

impl Memory {
    /// Any episodes beyond those that have `states` are at their start.
    pub fn new(width: usize, states: Vec<f32>) -> Self {
        Self { width, states, inputs: Vec::new(), outputs: Vec::new() }
    }

    pub fn state(&self, episode: usize) -> &[f32] {
        &self.states[episode * self.width..][..self.width]
    }

    pub fn forget(&mut self, episode: usize) {
        self.states[episode * self.width..][..self.width].fill(0.0);
    }

    pub fn into_states(self) -> Vec<f32> {
        self.states
    }

    /// Runs `network` on each observation followed by its state. It keeps the next state, with which each row of outputs
    /// ends, and gives the rest.
    #[inline]
    pub fn forward<'a>(&'a mut self, network: &'a mut Inference, observations: &[f32], width: usize) -> &'a [f32] {
        if self.width == 0 {
            return network.forward(Samples::new(observations, width));
        }
        let episodes = observations.len() / width;
        self.states.resize(episodes * self.width, 0.0);
        self.inputs.clear();
        for (observation, state) in observations.chunks_exact(width).zip(self.states.chunks_exact(self.width)) {
            self.inputs.extend(observation);
            self.inputs.extend(state);
        }
        let rows = network.forward(Samples::new(&self.inputs, width + self.width));
        self.outputs.clear();
        for (row, state) in rows.chunks_exact(rows.len() / episodes).zip(self.states.chunks_exact_mut(self.width)) {
            let (outputs, next_state) = row.split_at(row.len() - self.width);
            self.outputs.extend(outputs);
            state.copy_from_slice(next_state);
        }
        &self.outputs
    }
}
