"""PPO on actions with parts and masks, and with several agents, against known best returns."""

import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from conftest import ROOT
from mpe2 import simple_spread_v4

SPEC = """
env.id = "gymnasium"
algorithm.id = "ppo"
stop.steps = 30_000
evaluation.episodes = 20
"""
SMALL = (
    "algorithm.hidden=[16] algorithm.envs=4 algorithm.minibatch=128 algorithm.epochs=4 algorithm.learning_rate=0.005 "
    "algorithm.gamma=0.98 algorithm.gae_lambda=0.95 algorithm.entropy_weight=0 algorithm.initial_std=0.6 "
    "algorithm.averaging=0 stop.steps=10000"
)
# With λ = 0 an advantage rests on the next value alone, so a lost ending cannot be made up for by later rewards.
LEAVERS = f"env.name=ppo_envs:Leavers {SMALL} algorithm.gae_lambda=0"
DUEL = f"env.name=ppo_envs:Duel env.rivals=['rival'] {SMALL}"


@pytest.fixture(autouse=True)
def python(desk):
    desk.env |= {"ROLLGRID_PYTHON": sys.executable, "PYTHONPATH": str(Path(__file__).parent)}
    (desk.folder / "tiny.toml").write_text(SPEC)


def flags(settings):
    return " ".join(f"--set {setting}" for setting in settings.split())


def train(desk, settings, out="run"):
    return desk.trial(f"run tiny.toml --out {out} {flags(settings)}")


def check_export(desk):
    """Checks that ONNX Runtime gives the live policy's actions, and gives them."""
    desk.json("export run --out policy.onnx --examples live.csv")
    live = pd.read_csv(desk.folder / "live.csv")
    session = onnxruntime.InferenceSession(desk.folder / "policy.onnx", providers=["CPUExecutionProvider"])
    inputs = {
        it.name: live.filter(like=it.name.removeprefix("action_")).to_numpy(np.float32) for it in session.get_inputs()
    }
    actions = live.filter(like="action").to_numpy(np.float32)
    (found,) = session.run(None, inputs)
    np.testing.assert_allclose(found.reshape(actions.shape), actions, rtol=0, atol=1e-5)
    return actions


@pytest.mark.parametrize(
    ("name", "settings", "least"),
    [
        ("tasks:Masked", "algorithm.distribution=categorical", 9.9),
        ("tasks:Mixed", "", 9),
        ("tasks:Strict", "", 9),
        ("tasks:Unbounded", "stop.steps=100000", 7),
        ("ppo_envs:MaskedInInfo", SMALL, 9.9),
        ("ppo_envs:MaskedTwice", f"{SMALL} stop.steps=20000", 9.9),
        ("ppo_envs:Nested", f"{SMALL} stop.steps=20000", 9),
        ("ppo_envs:Nested", f"{SMALL} algorithm.distribution=beta", 9),
        ("ppo_envs:HalfBounded", SMALL, 9),
    ],
)
def test_every_kind_of_action_is_learned_and_exported(desk, name, settings, least):
    assert train(desk, f"env.name={name} {settings}")["return"] >= least
    check_export(desk)


def test_whole_numbers_are_exported_as_they_were_learned(desk):
    assert train(desk, "env.name=tasks:Units")["return"] == 10
    assert set(check_export(desk).flat) == {2, 6}


def test_choices_may_be_drawn_as_scores(desk):
    short = "env.name=tasks:Masked stop.steps=1"
    scores = train(desk, f"{short} algorithm.choices=scores")
    assert scores["policy_sha256"] != train(desk, short, out="categorical")["policy_sha256"]
    check_export(desk)


@pytest.mark.parametrize(
    ("settings", "next_step"),
    [
        ("env.name=tasks:Unbounded algorithm.distribution=beta", "use `gaussian`"),
        ("env.name=ppo_envs:HalfBounded algorithm.distribution=beta", "use `gaussian`"),
        ("env.name=tasks:Masked algorithm.distribution=gaussian", "use `categorical`"),
        ("env.name=tasks:Mixed algorithm.distribution=categorical", "for the numbers"),
        ("env.name=tasks:Guess algorithm.id=mappo", "several agents"),
        (DUEL, "`mappo`"),
    ],
)
def test_what_does_not_fit_is_refused_with_a_next_step(desk, settings, next_step):
    done = desk.run(f"check tiny.toml {flags(settings)}")
    assert done.returncode == 2 and next_step in done.stderr, done.stderr


@pytest.mark.parametrize("algorithm", ["mappo", "ippo", "mappo algorithm.share_weights=false"])
def test_agents_that_leave_early_or_join_late_reach_the_best_return(desk, algorithm):
    assert train(desk, f"{LEAVERS} algorithm.id={algorithm}")["return"] == 12
    check_export(desk)


def test_a_learner_that_loses_the_endings_gets_them_wrong(desk):
    assert train(desk, f"{LEAVERS} algorithm.id=ippo env.agent_endings=false")["return"] <= 3 - 10 + 5


def test_an_agent_that_a_time_limit_takes_out_bootstraps(desk):
    # The earner stays for its two steps, since it is no fault of staying that the wages stop. Leaving would pay more.
    assert train(desk, f"{LEAVERS} algorithm.id=ippo env.kwargs.limit=2")["return"] == 2 - 3 + 5


def test_one_controller_plays_for_a_team_that_comes_and_goes(desk):
    assert train(desk, f"env.name=ppo_envs:Leavers {SMALL}")["return"] >= 10 - 3 + 2
    check_export(desk)


@pytest.mark.parametrize("algorithm", ["mappo", "ippo"])
def test_masked_agents_and_their_rival_each_learn_for_themselves(desk, algorithm):
    assert train(desk, f"{DUEL} algorithm.id={algorithm}")["return"] == 10
    check_export(desk)


def test_placement_and_a_resume_change_nothing_and_a_warm_start_keeps_the_policy(desk):
    duel = f"{DUEL} algorithm.id=mappo stop.steps=4096"
    whole = train(desk, duel, out="whole")
    spread = desk.trial(f"run tiny.toml --out spread --workers 3 {flags(duel)} --set placement=spread")
    train(desk, f"{duel} stop.steps=2048")
    assert whole["policy_sha256"] == spread["policy_sha256"] == train(desk, duel)["policy_sha256"]
    warm = train(desk, f"{duel} warm_start=whole stop.steps=1 algorithm.learning_rate=1e-9", out="warm")
    assert warm["return"] == pytest.approx(whole["return"], abs=0.5)


def test_three_agents_learn_simple_spread_better_than_random_ones(desk):
    env, total, episodes = simple_spread_v4.parallel_env(), 0, 100
    random = np.random.default_rng(0)
    for seed in range(episodes):
        env.reset(seed=seed)
        while env.agents:
            total += sum(env.step({agent: random.integers(5) for agent in env.agents})[1].values())
    (desk.folder / "tiny.toml").write_text((ROOT / "examples/simple-spread-mappo.toml").read_text())
    assert desk.trial("run tiny.toml")["return"] > total / episodes + 5


def test_a_sweeps_trial_gets_the_defaults_for_spaces_that_its_coordinator_cannot_see(desk):
    spec = 'env = { id = "gymnasium", name = "tasks:Guess" }\nstop.iterations = 1\nevaluation.episodes = 1\n'
    (desk.folder / "bare.toml").write_text(spec + 'algorithm = { id = "ppo", rollout_steps = 8 }')
    assert desk.json("check bare.toml")["spec"]["algorithm"]["entropy_weight"] > 0
    alone = desk.trial("run bare.toml --out alone")
    swept = desk.trial("run bare.toml --out swept --set sweep.confirmation_seeds=0")
    assert swept["policy_sha256"] == alone["policy_sha256"]
