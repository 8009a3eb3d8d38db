"""Small synthetic tasks that need eyes or a memory."""

import gymnasium
import numpy as np
from gymnasium import spaces


class Spot(gymnasium.Env):
    """Asks on which side of a picture a spot is. With `is_dict`, a flag beside it may turn the answer round."""

    def __init__(self, shape=(8, 10, 3), dtype="uint8", is_dict=False, is_continuous=False):
        self.shape, self.is_dict, self.high = tuple(shape), is_dict, 255 if dtype == "uint8" else 0.75
        self.observation_space = self.picture_space = spaces.Box(0, self.high, self.shape, np.dtype(dtype))
        if is_dict:
            members = {"flag": spaces.Discrete(2), "picture": self.picture_space, "words": spaces.Text(9)}
            self.observation_space = spaces.Dict(members)
        self.action_space = spaces.Box(-1, 1, (1,)) if is_continuous else spaces.Discrete(2)

    def observe(self):
        row, column, flag = self.np_random.integers([8, 10, 2])
        picture = np.zeros(self.shape, self.picture_space.dtype)
        (picture if self.shape[-1] == 10 else np.moveaxis(picture, -1, -3))[..., row, column] = self.high
        self.answer = (column >= 5) != (self.is_dict and flag == 1)
        return {"flag": flag, "picture": picture, "words": "go"} if self.is_dict else picture

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observe(), {}

    def step(self, action):
        self.steps += 1
        reward = float((np.ravel(action)[0] > 0) == self.answer)
        return self.observe(), reward, self.steps == 10, False, {}


class Recall(gymnasium.Env):
    """Shows a cue at the first step, and pays for repeating it five steps later."""

    observation_space = spaces.Box(-1, 1, (2,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.steps = self.np_random.integers(2), 0
        return np.float32([2 * self.cue - 1, 0]), {}

    def step(self, action):
        self.steps += 1
        return (
            np.float32([0, self.steps / 6]),
            float(self.steps == 6 and action == self.cue),
            self.steps == 6,
            False,
            {},
        )
