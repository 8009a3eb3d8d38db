"""Stable-Baselines3's PPO on MinAtar's Breakout, with the network and the settings that rollgrid has by default.

Given a seed, it trains for a million steps, and prints the mean return of 100 episodes and the seconds of training.
"""

import sys
import time
from typing import Any

import minatar.gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

TASK = "MinAtar/Breakout-v1"
STEPS = 1_000_000


class Encoder(BaseFeaturesExtractor):  # type: ignore[misc]
    def __init__(self, space: Any) -> None:
        super().__init__(space, 256)
        self.layers = nn.Sequential(nn.Conv2d(4, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(16 * 8 * 8, 256), nn.ReLU())

    def forward(self, pictures: Any) -> Any:
        return self.layers(pictures.permute(0, 3, 1, 2))


def make_model(seed: int) -> Any:
    minatar.gym.register_envs()
    return PPO(
        "MlpPolicy",
        VecNormalize(make_vec_env(TASK, 8, seed), norm_obs=False),
        learning_rate=lambda share_left: 1e-4 + 4e-4 * share_left,
        n_steps=128,
        batch_size=128,
        n_epochs=4,
        ent_coef=0.02,
        policy_kwargs={"features_extractor_class": Encoder, "net_arch": []},
        seed=seed,
        device="cpu",
    )


if __name__ == "__main__":
    model = make_model(int(sys.argv[1]))
    began = time.process_time()
    model.learn(STEPS)
    seconds = time.process_time() - began
    print(evaluate_policy(model, make_vec_env(TASK, 10, 1000), 100)[0], seconds)
