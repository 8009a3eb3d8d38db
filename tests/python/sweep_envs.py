"""Environments whose metrics are known in advance, for tests of sweeps."""

import gymnasium
import numpy as np


class Fixed(gymnasium.Env):
    """Whatever is done, the return is `offset + factor * f(x, y)`, and `cost` is x. It fails on cue."""

    observation_space = gymnasium.spaces.Box(0, 1, (1,))
    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, x=0.0, y=0.0, offset=0.0, factor=1.0, is_broken=False):
        self.reward, self.cost, self.is_broken = offset + factor * (x - y * y), x, is_broken
        self.episodes = 0

    def reset(self, seed=None, options=None):
        self.episodes += 1
        return np.zeros(1, np.float32), {}

    def step(self, action):
        # The checks before a run play fewer episodes than this.
        if self.is_broken and self.episodes > 300:
            raise RuntimeError("the pump burst")
        return np.zeros(1, np.float32), self.reward, True, False, {"cost": self.cost}
