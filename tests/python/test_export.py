"""Exported policies against the live ones, in ONNX Runtime and in NumPy."""

import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from safetensors.numpy import load_file

REPLAY = "hidden = [9, 7], warmup_steps = 50, rollout_steps = 40, envs = 2, minibatch = 16, updates_per_step = 0.1"
SEARCH = "population = 20, episodes = 1, validation_episodes = 1"
NEAT = (
    f'id = "neat", {SEARCH}, num_hidden = 14, initial_connection = "full_direct", weight_init_stddev = 0.4, '
    'activation_mutate_rate = 1, activation_options = ["sigmoid", "tanh", "relu", "identity"], node_add_prob = 0.9, '
    'aggregation_mutate_rate = 1, aggregation_options = ["sum", "mean", "max", "min"], elitism = 0'
)
PENDULUM, CARTPOLE = 'id = "pendulum"', 'id = "cartpole"'
CAMPUS = 'id = "campus-microgrid", training_weeks = 2, evaluation_weeks = 1'
CASES = {
    "ppo gaussian": (PENDULUM, 'id = "ppo"'),
    "ppo beta": ('id = "home-battery"', 'id = "ppo", distribution = "beta", activation = "relu"'),
    "ppo categorical": (CARTPOLE, 'id = "ppo", normalize_observations = false'),
    "sac": (PENDULUM, f'id = "sac", {REPLAY}'),
    "td3": (PENDULUM, f'id = "td3", {REPLAY}'),
    "d3pg noisy": (PENDULUM, f'id = "d3pg", exploration = "noisy", {REPLAY}'),
    "dqn": (CARTPOLE, f'id = "dqn", {REPLAY}'),
    "rainbow levels": (PENDULUM, f'id = "rainbow", levels = 5, {REPLAY}'),
    "matd3": (f"{CAMPUS}, trading = true", f'id = "matd3", {REPLAY}'),
    "marainbow": (CAMPUS, f'id = "marainbow", {REPLAY}'),
    "es": (PENDULUM, f'id = "es", {SEARCH}'),
    "cma-es": (CARTPOLE, f'id = "cma-es", {SEARCH}'),
    "neat": (PENDULUM, NEAT),
    "neat discrete": (CARTPOLE, NEAT),
    "neat recurrent": (PENDULUM, f"{NEAT}, feed_forward = false"),
    "ppo recurrent": (PENDULUM, 'id = "ppo", memory = 6, epochs = 1'),
    "mappo recurrent": (
        'id = "gymnasium", name = "user_envs:Pair", history = 2',
        'id = "mappo", memory = 3, epochs = 1',
    ),
    "es recurrent": (CARTPOLE, f'id = "es", memory = 4, {SEARCH}'),
    "dqn recurrent by history": (f"{CARTPOLE}, history = 3", f'id = "dqn", {REPLAY}'),
    "neat recurrent with history": (f"{PENDULUM}, history = 2", f"{NEAT}, feed_forward = false"),
    "choices recurrent by history": (
        'id = "gymnasium", name = "user_envs:Copycat", kwargs.counts = [3, 2, 20, 20], history = 2',
        'id = "ppo"',
    ),
    "apinn": ('id = "single-node-storage"', 'id = "apinn", episodes = 20'),
    "desga discrete": ('id = "mass-spring-damper"', 'id = "desga"'),
    "desga continuous": ('id = "offgrid-microgrid"', 'id = "desga"'),
    "own bounds": ('id = "gymnasium", name = "user_envs:Walk"', 'id = "ppo"'),
    "few choices": ('id = "gymnasium", name = "user_envs:Copycat"', 'id = "ppo"'),
    "many choices": ('id = "gymnasium", name = "user_envs:Copycat", kwargs.counts = [3, 2, 20, 20]', 'id = "ppo"'),
    "pettingzoo": ('id = "gymnasium", name = "user_envs:Pair"', f'id = "maddpg", {REPLAY}'),
}


def export(desk, env, algorithm, file):
    """Gives the observations and the live policy's actions."""
    desk.env |= {"ROLLGRID_PYTHON": sys.executable, "PYTHONPATH": str(Path(__file__).parent)}
    spec = f"env = {{ {env} }}\nalgorithm = {{ {algorithm} }}\nstop.iterations = 3\nevaluation.episodes = 1"
    (desk.folder / "tiny.toml").write_text(spec)
    desk.json("run tiny.toml --out run")
    desk.json(f"export run --out {file} --examples live.csv")
    live = pd.read_csv(desk.folder / "live.csv")
    return live.filter(like="observation").to_numpy(np.float32), live.filter(like="action").to_numpy(np.float32)


@pytest.mark.parametrize("case", CASES)
def test_onnx_runtime_gives_the_live_actions(desk, case):
    observations, actions = export(desk, *CASES[case], "policy.onnx")
    onnx.checker.check_model(desk.folder / "policy.onnx", full_check=True)
    session = onnxruntime.InferenceSession(desk.folder / "policy.onnx", providers=["CPUExecutionProvider"])
    if "recurrent" in case:
        found, state = [], np.zeros((1, session.get_inputs()[1].shape[1]), np.float32)
        for observation in observations:
            action, state = session.run(None, {"observation": observation[None], "state": state})
            found.append(action)
    else:
        (found,) = session.run(None, {"observation": observations})
    print(f"largest difference: {abs(np.reshape(found, actions.shape) - actions).max():.1e}")
    # Actions that are fed back through a history carry their rounding errors with them.
    tolerance = 1e-4 if case == "neat recurrent with history" else 1e-5
    # Near a bid's price of 144, neighbouring floats are more than 1e-5 apart.
    np.testing.assert_allclose(np.reshape(found, actions.shape), actions, rtol=2e-7, atol=tolerance)


def test_safetensors_hold_all_that_numpy_needs(desk):
    values, actions = export(desk, PENDULUM, f'id = "td3", {REPLAY}', "policy.safetensors")
    stored = load_file(desk.folder / "policy.safetensors")
    values = (values - stored["observation.mean"]) * stored["observation.factor"]
    values = values.clip(stored["observation.low"], stored["observation.high"])
    for layer in range(3):
        values = values @ stored[f"layers.{layer}.weight"].T + stored[f"layers.{layer}.bias"]
        values = np.maximum(values, 0) if layer < 2 else np.tanh(values)
    np.testing.assert_allclose(values * stored["action.scale"] + stored["action.centre"], actions, rtol=0, atol=1e-5)
