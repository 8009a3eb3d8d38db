//! The layout of an observation that holds the latest observations and actions of a plain environment.

use serde::{Deserialize, Serialize};

use crate::action::ActionSpace;
use crate::picture::Picture;
use crate::space::{Afterstate, Agent, Spaces, best_legal_option};

/// The plain features are cut into *segments*: each picture, and each run of features between them. The stacked features
/// have one segment after another, each at all its steps from the oldest on, and then the actions from the oldest on.
/// So a picture's frames lie together. Steps before the episode's start are zeros.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// This many observations are stacked, the present one among them, and as many actions.
    pub steps: usize,
    segment_widths: Vec<usize>,
}

impl History {
    pub fn plain_features(&self) -> usize {
        self.segment_widths.iter().sum()
    }

    /// Gives the place of a plain feature as it was `age` steps ago.
    pub fn place(&self, feature: usize, age: usize) -> usize {
        let mut start = 0;
        for &width in &self.segment_widths {
            if feature < start + width {
                return self.steps * start + (self.steps - 1 - age) * width + feature - start;
            }
            start += width;
        }
        unreachable!("the segments cover all plain features")
    }

    /// Moves all observations in `stacked` one step into the past, and makes `features` the present one.
    pub fn push_observation<T: Copy>(&self, stacked: &mut [T], features: &[T]) {
        let mut start = 0;
        for &width in &self.segment_widths {
            push(&mut stacked[self.steps * start..][..self.steps * width], &features[start..][..width]);
            start += width;
        }
    }

    /// Does the same with the actions. `action` is as [`Spaces::remember_action`] writes it.
    pub fn push_action<T: Copy>(&self, stacked: &mut [T], action: &[T]) {
        push(&mut stacked[self.steps * self.plain_features()..][..self.steps * action.len()], action);
    }
}

fn push<T: Copy>(queue: &mut [T], newest: &[T]) {
    queue.copy_within(newest.len().., 0);
    let place = queue.len() - newest.len();
    queue[place..].copy_from_slice(newest);
}

fn write_one_hot(values: &mut [f32], option: usize) {
    values.iter_mut().enumerate().for_each(|(index, value)| *value = f32::from(index == option));
}

#[doc(hidden)]
impl Spaces {
    /// Counts the numbers that an action takes in a history.
    pub fn remembered_action_width(&self) -> usize {
        if let ActionSpace::Discrete(count) = self.action { count } else { self.action.width() }
    }

    /// Writes an action as a history shows it: each choice as a one-hot vector, and each number on the scale [-1, 1].
    /// `mask` is that of the observation which the action answers.
    pub fn remember_action(&self, action: &[f32], mask: &[f32], remembered: &mut [f32]) {
        if let ActionSpace::Discrete(_) = self.action {
            return write_one_hot(remembered, action[0] as usize);
        }
        remembered.copy_from_slice(action);
        self.action.unscale(remembered);
        for placed in self.placed_parts().filter(|placed| placed.part.choices > 0) {
            let own_mask = placed.mask.map(|places| &mask[places.start - self.features()..]);
            let option = best_legal_option(&action[placed.action.clone()], own_mask);
            write_one_hot(&mut remembered[placed.action], option);
        }
    }

    /// Gives the spaces of the same environment with a history of `steps`.
    #[must_use]
    pub fn with_history(&self, steps: usize) -> Self {
        let mut boundaries = vec![0, self.features()];
        boundaries.extend(self.pictures.iter().flat_map(|picture| [picture.start, picture.places().end]));
        boundaries.sort_unstable();
        boundaries.dedup();
        let history = History { steps, segment_widths: boundaries.windows(2).map(|pair| pair[1] - pair[0]).collect() };

        let first_action = steps * self.features();
        let action_width = self.remembered_action_width();
        let stack_agent = |agent: &Agent| {
            let seen = (0..steps).flat_map(|age| agent.observation.iter().map(move |&feature| (feature, age)));
            let mut observation: Vec<usize> = seen.map(|(feature, age)| history.place(feature, age)).collect();
            observation.sort_unstable();
            for step in 0..steps {
                observation.extend(agent.action.clone().map(|place| first_action + step * action_width + place));
            }
            Agent { observation, ..agent.clone() }
        };
        let stack_picture =
            |picture: &Picture| Picture { start: steps * picture.start, frames: steps * picture.frames, ..*picture };
        let move_afterstate = |afterstate: &Afterstate| Afterstate {
            reward: history.place(afterstate.reward, 0),
            features: afterstate.features.iter().map(|&feature| history.place(feature, 0)).collect(),
        };
        Self {
            observation: self.observation - self.features() + first_action + steps * action_width,
            agents: self.agents.iter().map(stack_agent).collect(),
            afterstates: self.afterstates.iter().map(move_afterstate).collect(),
            pictures: self.pictures.iter().map(stack_picture).collect(),
            history: Some(history),
            ..self.clone()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pictures_frames_lie_together_and_the_actions_come_last() {
        let picture =
            Picture { start: 1, frames: 1, channels: 1, height: 1, width: 2, is_channels_last: true, unit: 1.0 };
        let spaces = Spaces::new(3, ActionSpace::Discrete(2)).with_pictures(vec![picture]).with_history(2);
        let history = spaces.history.as_ref().unwrap();
        let mut stacked = vec![0.0; spaces.features()];
        let mut action = [9.0; 2];
        history.push_observation(&mut stacked, &[1.0, 2.0, 3.0]);
        spaces.remember_action(&[1.0], &[], &mut action);
        history.push_action(&mut stacked, &action);
        history.push_observation(&mut stacked, &[4.0, 5.0, 6.0]);
        assert_eq!(stacked, [1.0, 4.0, 2.0, 3.0, 5.0, 6.0, 0.0, 0.0, 0.0, 1.0]);
        assert_eq!(spaces.pictures[0].places(), 2..6);
        assert_eq!([history.place(2, 1), history.place(2, 0), history.place(0, 0)], [3, 5, 1]);
    }
}
