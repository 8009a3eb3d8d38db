"""Runs one peer library on one workload, and prints its rate. Start-up and compilation are left out.

Each function imports its own library, since a process measures only one.
"""

import sys
import time
from collections.abc import Callable


def rate(work: float, run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return work / (time.perf_counter() - began)


def ppo_rejax() -> float:
    import jax
    from rejax import PPO

    steps = 512_000
    algorithm = PPO.create(
        env="CartPole-v1",
        total_timesteps=steps,
        eval_freq=steps,
        skip_initial_evaluation=True,
        num_envs=16,
        num_steps=128,
        num_epochs=4,
        num_minibatches=4,
        learning_rate=3e-4,
        gamma=0.99,
        ent_coef=0.0,
        agent_kwargs={"hidden_layer_sizes": (64, 64), "activation": "tanh"},
    ).replace(eval_callback=lambda *_: ())
    key = jax.random.PRNGKey(1)
    train = jax.jit(algorithm.train).lower(key).compile()
    return rate(steps, lambda: jax.block_until_ready(train(key)))


def ppo_sb3() -> float:
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    model = PPO("MlpPolicy", make_vec_env("CartPole-v1", 16), n_steps=128, batch_size=512, n_epochs=4, device="cpu")
    model.learn(2048)
    return rate(40_960, lambda: model.learn(40_960))


if __name__ == "__main__":
    print(globals()[sys.argv[1]]())
