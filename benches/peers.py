"""Runs one peer library on one workload, and prints its rate. Start-up and compilation are left out.

Each function imports its own library, since a process measures only one.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def rate(work: float, run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return work / (time.perf_counter() - began)


def rltools_rate(algorithm: str, work: float, **settings: Any) -> float:
    """RLtools compiles a module for these settings at first use, with g++ and the system's BLAS."""
    import rltools

    pendulum = {"path": str(Path(__file__).parent / "rltools-pendulum"), "action_dim": 1, "observation_dim": 3}
    module = getattr(rltools, algorithm)(pendulum, enable_evaluation=False, interface_name="bench", **settings)
    state = module.State(0)

    def run() -> None:
        while not state.step():
            pass

    return rate(work, run)


def ppo_rltools() -> float:
    steps = 1_024_000
    shape = {"N_ENVIRONMENTS": 4, "ON_POLICY_RUNNER_STEPS_PER_ENV": 1024, "N_EPOCHS": 2, "BATCH_SIZE": 256}
    return rltools_rate("PPO", steps, TOTAL_STEP_LIMIT=steps, GAMMA=0.9, ACTION_ENTROPY_COEFFICIENT=0.0, **shape)


def td3_rltools() -> float:
    # The first 100 steps are a warm-up without updates.
    return rltools_rate("TD3", 9900, STEP_LIMIT=10_000)


def sac_rltools() -> float:
    return rltools_rate("SAC", 9900, STEP_LIMIT=10_000)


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


def pictures_sb3() -> float:
    import breakout

    model = breakout.make_model(1)
    model.learn(1024)
    return rate(20_480, lambda: model.learn(20_480))


def memory_sb3() -> float:
    """Its LSTM, which the actor and the critic share, has one gate more than a GRU."""
    from sb3_contrib import RecurrentPPO
    from stable_baselines3.common.env_util import make_vec_env

    sys.path.append(str(Path(__file__).parents[1] / "examples"))
    import hidden_velocity

    network = {"lstm_hidden_size": 32, "shared_lstm": True, "enable_critic_lstm": False, "net_arch": [64, 64]}
    settings = {"n_steps": 128, "batch_size": 256, "n_epochs": 8, "policy_kwargs": network, "device": "cpu"}
    model = RecurrentPPO("MlpLstmPolicy", make_vec_env(hidden_velocity.cartpole, 16), **settings)
    model.learn(2048)
    return rate(20_480, lambda: model.learn(20_480))


def td3_sbx() -> float:
    import sbx

    settings = {"learning_starts": 256, "batch_size": 256, "policy_delay": 2, "learning_rate": 1e-3, "gamma": 0.98}
    model = sbx.TD3("MlpPolicy", "Pendulum-v1", policy_kwargs={"net_arch": [256, 256]}, **settings)
    model.learn(300)
    return rate(1500, lambda: model.learn(1500, reset_num_timesteps=False))


def es_evosax() -> float:
    import jax
    from evosax.algorithms import Open_ES
    from evosax.problems import GymnaxProblem
    from evosax.problems.networks import MLP, tanh_output_fn

    generations, key = 6, jax.random.key(1)
    policy = MLP(layer_sizes=(32, 32, 1), activation=jax.nn.tanh, output_fn=tanh_output_fn)
    problem = GymnaxProblem(env_name="Pendulum-v1", policy=policy, episode_length=200, num_rollouts=16)
    solution = problem.sample(key)
    strategy = Open_ES(population_size=256, solution=solution)
    params = strategy.default_params

    def generation(carry: Any, key: Any) -> tuple[Any, None]:
        state, problem_state = carry
        population, state = strategy.ask(key, state, params)
        fitness, problem_state, _ = problem.eval(key, population, problem_state)
        state, _ = strategy.tell(key, population, -fitness, state, params)
        return (state, problem_state), None

    start, keys = (strategy.init(key, solution, params), problem.init(key)), jax.random.split(key, generations)
    train = jax.jit(lambda carry: jax.lax.scan(generation, carry, keys)).lower(start).compile()
    return rate(generations * 256 * 16 * 200, lambda: jax.block_until_ready(train(start)))


def cma_pycma() -> float:
    import cma

    strategy = cma.CMAEvolutionStrategy(1000 * [1.0], 0.5, {"popsize": 64, "seed": 1, "verbose": -9})

    def run() -> None:
        for _ in range(100):
            candidates = strategy.ask()
            strategy.tell(candidates, [float(candidate @ candidate) for candidate in candidates])

    return rate(100, run)


def neat_python() -> float:
    import gymnasium
    import neat
    import numpy

    kinds = neat.DefaultGenome, neat.DefaultReproduction, neat.DefaultSpeciesSet, neat.DefaultStagnation
    config = neat.Config(*kinds, str(Path(__file__).parent / "neat-python.ini"))
    # Without its wrappers, the environment is as fast as it can be.
    env = gymnasium.make("Pendulum-v1").unwrapped

    def evaluate(genomes: list[tuple[int, Any]], _: object) -> None:
        for _, genome in genomes:
            network, genome.fitness = neat.nn.FeedForwardNetwork.create(genome, config), 0.0
            for _ in range(4):
                observation, _ = env.reset()
                for _ in range(200):
                    action = 4.0 * network.activate(observation.tolist())[0] - 2.0
                    observation, reward, *_ = env.step(numpy.array([action]))
                    genome.fitness += float(reward) / 4

    population = neat.Population(config)
    return rate(20 * 250 * 4 * 200, lambda: population.run(evaluate, 20))


if __name__ == "__main__":
    print(globals()[sys.argv[1]]())
