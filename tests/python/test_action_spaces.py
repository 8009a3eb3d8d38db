"""Masks, mixed and unbounded actions, and agents that leave, under every algorithm but PPO."""

import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

REPLAY = "hidden = [16], warmup_steps = 200, minibatch = 32, learning_rate = 0.005, gamma = 0.5"
Q_LEARNING = f"{REPLAY}, target_update = 20"
RAW_VALUES = "normalize_observations = false, normalize_rewards = false, v_min = -5, v_max = 5"
SEARCH = "episodes = 1, validation_episodes = 2"
SEARCHES = {
    "es": f'id = "es", population = 24, {SEARCH}',
    "cma-es": f'id = "cma-es", hidden = [], {SEARCH}',
    "neat": f'id = "neat", population = 30, {SEARCH}',
    "reinforce": 'id = "reinforce", episodes = 16, learning_rate = 0.02',
}


@pytest.fixture(autouse=True)
def python(desk):
    desk.env |= {"ROLLGRID_PYTHON": sys.executable, "PYTHONPATH": str(Path(__file__).parent)}


def write_spec(desk, name, algorithm, steps=1, env=""):
    lines = ['env.id = "gymnasium"', f'env.name = "{name}"', env, f"algorithm = {{ {algorithm} }}"]
    (desk.folder / "tiny.toml").write_text("\n".join([*lines, f"stop.steps = {steps}", "evaluation.episodes = 20"]))


def train(desk, *spec, **more):
    """Gives the trained policy's return."""
    write_spec(desk, *spec, **more)
    return desk.trial("run tiny.toml --out run")["return"]


def learned_value(desk):
    return pd.read_csv(desk.folder / "run/metrics.csv")["q_value"].tail(5).mean()


@pytest.mark.parametrize(
    ("name", "algorithm", "least"),
    [
        ("tasks:Masked", 'id = "dqn"', 9.9),
        ("tasks:Mixed", 'id = "dqn", levels = 5', 9),
        ("action_envs:MaskedParts", 'id = "rainbow", levels = 2, atoms = 5', 9),
    ],
)
def test_q_learning_learns_masked_and_mixed_actions(desk, name, algorithm, least):
    assert train(desk, name, f"{algorithm}, {Q_LEARNING}", 4000) >= least


@pytest.mark.parametrize(
    "algorithm",
    ['id = "td3"', 'id = "sac"', 'id = "d3pg"', 'id = "dqn", levels = 2', 'id = "rainbow", levels = 2'],
)
def test_a_critic_counts_a_rare_large_loss(desk, algorithm):
    """No cover costs 2 on average, but mostly nothing. Full cover costs 1."""
    write_spec(
        desk, "tasks:Insurance", f"{algorithm}, hidden = [16], warmup_steps = 4000, updates_per_step = 0.5", 7000
    )
    desk.json("run tiny.toml --out run")
    desk.json("export run --examples live.csv")
    assert pd.read_csv(desk.folder / "live.csv").filter(like="action").iloc[0, 0] > 0.7


@pytest.mark.parametrize("extension", ["double = false", "double = true, atoms = 21, dueling = true"])
def test_a_target_heeds_the_next_mask(desk, extension):
    algorithm = f'id = "dqn", {Q_LEARNING}, {RAW_VALUES}, {extension}'.replace("gamma = 0.5", "gamma = 1")
    train(desk, "action_envs:Forced", algorithm, 2000)
    assert learned_value(desk) == pytest.approx(4 / 3, abs=0.15)


@pytest.mark.parametrize("algorithm", ["madqn", "matd3"])
def test_an_agent_that_could_leave_early_learns_to_stay(desk, algorithm):
    settings = f'id = "{algorithm}", {REPLAY}, v_max = 5'.replace("gamma = 0.5", "gamma = 0.9")
    settings += ", tau = 0.1, noise = 0.6" if algorithm == "matd3" else ", target_update = 20"
    assert train(desk, "action_envs:Quitter", settings, 8000 if algorithm == "matd3" else 3000) == 10


def test_without_its_ending_the_agent_leaves(desk):
    settings = f'id = "dqn", per_agent = true, n_step = 1, {Q_LEARNING}'.replace("gamma = 0.5", "gamma = 0.9")
    assert train(desk, "action_envs:Quitter", settings, 3000, env="env.agent_endings = false") == 3


@pytest.mark.parametrize(("ending", "value"), [("terminated", 1), ("truncated", 2)])
@pytest.mark.parametrize(
    ("algorithm", "env"),
    [
        ('id = "marainbow", target_update = 20', ""),
        ('id = "matd3", tau = 0.1, n_step = 3', ""),
        ('id = "dqn", target_update = 20', 'env.rivals = ["clock"]'),
    ],
)
def test_only_an_agents_termination_stops_its_bootstrap(desk, algorithm, env, ending, value):
    env += f'\nenv.kwargs.ending = "{ending}"'
    train(desk, "action_envs:Visitor", f"{algorithm}, {REPLAY}, {RAW_VALUES}", 2000, env=env)
    assert learned_value(desk) == pytest.approx(value, abs=0.15)


@pytest.mark.parametrize(
    ("algorithm", "name", "least"),
    [
        ("reinforce", "action_envs:MaskedParts", 9),
        ("neat", "tasks:Unbounded", 7),
        ("neat", "action_envs:MaskedParts", 8),
        ("cma-es", "action_envs:HalfBounded", 7),
        ("reinforce", "tasks:Unbounded", 7),
        ("es", "tasks:Mixed", 9),
    ],
)
def test_whole_episode_methods_learn_every_kind_of_action(desk, algorithm, name, least):
    assert train(desk, name, SEARCHES[algorithm], 16_000 if algorithm == "reinforce" else 8000) >= least


@pytest.mark.parametrize(
    ("name", "algorithm", "needs", "fitting"),
    [
        ("tasks:Unbounded", 'id = "td3"', "two bounds", "`ppo`, `reinforce`, `cma-es`, `es`, `neat`"),
        ("action_envs:HalfBounded", 'id = "dqn", levels = 3', "two bounds", "`ppo`, `reinforce`,"),
        ("tasks:Mixed", 'id = "dqn"', "`algorithm.levels`", "`d3pg`, `reinforce`,"),
        ("tasks:Mixed", 'id = "dqn", levels = 513', "at most 1,024", "`d3pg`, `reinforce`,"),
        ("action_envs:ManyChoices", 'id = "rainbow"', "at most 1,024", "`d3pg`, `reinforce`,"),
    ],
)
def test_a_refusal_names_the_algorithms_that_fit(desk, name, algorithm, needs, fitting):
    write_spec(desk, name, algorithm)
    done = desk.run("run tiny.toml")
    assert done.returncode == 2
    assert needs in done.stderr and fitting in done.stderr


def test_reinforce_refuses_an_episode_that_never_ends(desk):
    write_spec(desk, "tasks:NeverEnds", 'id = "reinforce", hidden = [], episodes = 2')
    done = desk.run("run tiny.toml")
    assert done.returncode != 0
    assert "plays whole episodes: set `env.max_steps`" in done.stdout + done.stderr


FEW = f"population = 12, {SEARCH}"


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [
        ("tasks:Masked", f'id = "dqn", {REPLAY}'),
        ("action_envs:MaskedParts", f'id = "rainbow", levels = 3, {REPLAY}'),
        ("action_envs:MaskedParts", f'id = "td3", {REPLAY}'),
        ("action_envs:Quitter", f'id = "marainbow", {REPLAY}'),
        ("action_envs:MaskedParts", 'id = "reinforce", episodes = 16'),
        ("action_envs:MaskedParts", f'id = "es", {FEW}'),
        ("action_envs:MaskedParts", f'id = "neat", {FEW}'),
        ("action_envs:HalfBounded", f'id = "cma-es", {FEW}'),
    ],
)
def test_placement_changes_nothing_and_the_export_gives_the_live_actions(desk, name, algorithm):
    write_spec(desk, name, algorithm, 600)
    packed = desk.trial("run tiny.toml --out run")
    spread = desk.trial("run tiny.toml --out spread --set placement=spread --workers 3")
    assert spread["policy_sha256"] == packed["policy_sha256"]

    desk.json("export run --out policy.onnx --examples live.csv")
    live = pd.read_csv(desk.folder / "live.csv")
    inputs = {"observation": live.filter(regex="^observation").to_numpy(np.float32)}
    if "Masked" in name:
        inputs["action_mask"] = live.filter(regex="^mask").to_numpy(np.float32)
    session = onnxruntime.InferenceSession(desk.folder / "policy.onnx", providers=["CPUExecutionProvider"])
    (found,) = session.run(None, inputs)
    actions = live.filter(regex="^action").to_numpy(np.float32)
    np.testing.assert_allclose(np.reshape(found, actions.shape), actions, rtol=0, atol=1e-5)
