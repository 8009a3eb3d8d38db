"""Two of Gymnasium's tasks without the velocities in their observations, so that a policy needs a memory."""

from typing import Any

import gymnasium
from gymnasium.wrappers import TransformObservation


def showing_only(name: str, features: list[int]) -> Any:
    env: Any = gymnasium.make(name, disable_env_checker=True)
    space = gymnasium.spaces.Box(env.observation_space.low[features], env.observation_space.high[features])
    return TransformObservation(env, lambda observation: observation[features], space)


def cartpole() -> Any:
    return showing_only("CartPole-v1", [0, 2])


def pendulum() -> Any:
    return showing_only("Pendulum-v1", [0, 1])
