"""Policies that see pictures, and policies with a memory, from training to their export."""

import sys
from pathlib import Path

import gymnasium
import numpy as np
import onnx
import pandas as pd
import picture_envs
import pytest

SMALL = "embedding = 16, hidden = [16], gamma = 0.5"
PPO = f'id = "ppo", {SMALL}, envs = 8, rollout_steps = 32, minibatch = 64, learning_rate = 3e-3'
REPLAY = f"{SMALL}, warmup_steps = 300, learning_rate = 2e-3, n_step = 1"
DQN = f'id = "dqn", {REPLAY}, epsilon = 0.3'


def write_spec(desk, env, algorithm, steps):
    desk.env |= {"ROLLGRID_PYTHON": sys.executable, "PYTHONPATH": str(Path(__file__).parent)}
    tables = f'env = {{ id = "gymnasium", {env} }}\nalgorithm = {{ {algorithm} }}'
    (desk.folder / "tiny.toml").write_text(f"{tables}\nstop.steps = {steps}\nevaluation.episodes = 20")


def spot(**kwargs):
    values = (
        f"kwargs.{key} = {str(value).lower() if isinstance(value, bool) else repr(value)}"
        for key, value in kwargs.items()
    )
    return ", ".join(['name = "picture_envs:Spot"', *values])


def play(policy, env, episodes):
    """The mean return of an exported policy that is given the environment's own observations."""
    total = 0
    for episode in range(episodes):
        observation, _ = env.reset(seed=episode)
        policy.reset()
        is_over = False
        while not is_over:
            observation, reward, is_over, *_ = env.step(policy(observation))
            total += reward
    return total / episodes


@pytest.mark.parametrize(
    ("algorithm", "kwargs"),
    [
        (PPO, {}),
        (PPO, {"shape": [3, 8, 10], "dtype": "float32", "is_dict": True}),
        (DQN, {"shape": [2, 8, 10, 3]}),
        (f'id = "rainbow", {REPLAY}', {"shape": [8, 10]}),
        (f'id = "sac", {REPLAY}', {"shape": [4, 8, 10], "is_continuous": True}),
    ],
    ids=["ppo", "ppo in a dict", "dqn", "rainbow", "sac"],
)
def test_a_picture_is_learned_and_exported(desk, rollgrid, algorithm, kwargs):
    write_spec(desk, spot(**kwargs), algorithm, 8000 if "ppo" in algorithm else 3000)
    assert desk.trial("run tiny.toml --out run")["return"] > 9
    desk.json("export run --out policy.onnx --examples live.csv")
    onnx.checker.check_model(desk.folder / "policy.onnx", full_check=True)
    assert "Conv" in {node.op_type for node in onnx.load(desk.folder / "policy.onnx").graph.node}

    policy = rollgrid.load_policy(desk.folder / "policy.onnx")
    live = pd.read_csv(desk.folder / "live.csv")
    actions = policy(live.filter(like="observation").to_numpy())
    np.testing.assert_allclose(np.ravel(actions), live["action_0"], atol=1e-5)
    env = picture_envs.Spot(**kwargs)
    assert play(policy, env, 10) > 8.5
    several = [env.reset(seed=seed)[0] for seed in range(3)]
    np.testing.assert_allclose(policy(several), [policy(single) for single in several], atol=1e-5)
    with pytest.raises(rollgrid.InputError):
        policy(np.zeros((5, 5)))


@pytest.mark.parametrize(
    ("algorithm", "golden"),
    [
        (f"{PPO}, memory = 4", "5ee4fa3178d234a2555ca79201b3b32a4c48569ce917a9f57e6de1db02ae6c21"),
        (f"{DQN}, replay_capacity = 600", "18ea85c98646c4c17f3ac2e7650884e5c303b086abf711d26e21b203df134d63"),
    ],
    ids=["ppo", "dqn"],
)
def test_pictures_give_the_same_bits_in_any_placement_on_any_kernels_and_after_a_resume(desk, algorithm, golden):
    write_spec(desk, f"{spot(is_dict=True)}, history = 2", algorithm, 1280)
    hashes = [desk.trial("run tiny.toml --out packed --workers 1")["policy_sha256"]]
    hashes += [desk.trial("run tiny.toml --out spread --workers 3 --set placement=spread")["policy_sha256"]]
    desk.json("run tiny.toml --out resumed --set stop.steps=768", ROLLGRID_KERNELS="portable")
    hashes += [desk.trial("run tiny.toml --out resumed")["policy_sha256"]]
    assert set(hashes) == {golden}


def test_the_encoder_can_be_set(desk):
    write_spec(desk, spot(), PPO, 256)
    layers = "algorithm.convolutions=[{filters=4,size=3,stride=2}]"
    changes = ["seed=1", layers, "algorithm.convolutions=[]", "algorithm.embedding=5"]
    hashes = {desk.trial(f"run tiny.toml --out run{n} --set {it}")["policy_sha256"] for n, it in enumerate(changes)}
    assert len(hashes) == len(changes)
    refused = desk.run("check tiny.toml --set algorithm.convolutions=[{filters=4,size=9,stride=1}]")
    assert refused.returncode == 2 and "only 8 pixels" in refused.stderr


def test_minigrid_is_taken_with_a_note_on_its_mission(desk, rollgrid):
    write_spec(desk, 'name = "MiniGrid-Empty-5x5-v0"', 'id = "ppo"', 1000)
    checked = desk.run("check tiny.toml")
    assert "`mission`" in checked.stderr and "7 × 7 pixels in 3 planes" in checked.stdout  # noqa: RUF001
    desk.json("run tiny.toml --out run --set evaluation.episodes=1")
    desk.json("export run --out policy.onnx")
    env = gymnasium.make("minigrid:MiniGrid-Empty-5x5-v0")
    assert rollgrid.load_policy(desk.folder / "policy.onnx")(env.reset(seed=0)[0]) in env.action_space


@pytest.mark.parametrize(
    ("env", "algorithm", "expected"),
    [
        ("", "", 0.5),
        ("", ", memory = 8", 1),
        (", history = 6", "", 1),
    ],
    ids=["neither", "memory", "history"],
)
def test_a_cue_is_remembered_in_training_and_in_the_export(desk, rollgrid, env, algorithm, expected):
    ppo = f'id = "ppo", hidden = [16], envs = 8, rollout_steps = 32, minibatch = 128, learning_rate = 3e-3{algorithm}'
    write_spec(desk, f'name = "picture_envs:Recall"{env}', ppo, 15_000)
    desk.json("run tiny.toml --out run")
    desk.json("export run --out policy.onnx")
    mean_return = play(rollgrid.load_policy(desk.folder / "policy.onnx"), picture_envs.Recall(), 200)
    assert abs(mean_return - expected) < 0.1
