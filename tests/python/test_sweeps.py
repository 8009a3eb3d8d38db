"""Sweeps over tasks, with conditions, with several objectives and with failures, against known answers."""

import shutil
import sys
import tomllib
from pathlib import Path

import optuna
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

FIXED = {"id": "gymnasium", "name": "sweep_envs:Fixed"}
TINY = {"id": "ppo", "hidden": [2], "envs": 1, "rollout_steps": 4, "epochs": 1}


@pytest.fixture
def sweep(rollgrid, desk, monkeypatch):
    monkeypatch.chdir(desk.folder)
    shutil.copy(Path(__file__).with_name("sweep_envs.py"), desk.folder)
    desk.env["ROLLGRID_PYTHON"] = sys.executable

    def run(table, env=FIXED, algorithm=TINY, iterations=1):
        spec = {"env": env, "algorithm": algorithm, "stop": {"iterations": iterations}, "evaluation": {"episodes": 2}}
        return rollgrid.run(spec | {"sweep": {"confirmation_seeds": 0} | table}, "run", progress=False)

    return run


def test_a_task_with_large_rewards_counts_no_more_than_one_with_small_ones(sweep, desk):
    kwargs = {"large": {"factor": -1000.0}, "small": {"factor": 1.0, "offset": 5.0}, "tiny": {"factor": 0.125}}
    tasks = {name: {"env": {"kwargs": kwargs}} for name, kwargs in kwargs.items()}
    tasks["small"]["score_range"] = [5, 7]
    table = {"tasks": tasks, "statistic": "mean", "space": {"env.kwargs.x": {"choice": [0, 4]}}}
    status = sweep(table | {"confirmation_seeds": 1}).status()
    first, second = status["configurations"]
    assert (first["params"], first["tasks"]) == ({"env.kwargs.x": 4}, {"large": -4000, "small": 9, "tiny": 0.5})
    assert [first["validation"]["mean"], second["validation"]["mean"]] == pytest.approx([(0 + 2 + 1) / 3, 1 / 3])
    assert status["best"]["confirmation"]["mean"] == pytest.approx(1)
    assert "Scores by task" in Path("run/report.html").read_text()
    on_small = next(trial for trial in status["trials"] if (trial["task"], trial["return"]) == ("small", 9))
    assert desk.trial("run run/best-small.toml")["policy_sha256"] == on_small["policy_sha256"]

    tasks["more"] = {"env": {"kwargs": {"factor": -1.0}}, "score_range": [-1, 0]}
    extended = sweep(table | {"confirmation_seeds": 1, "seeds": 2}).status()
    assert extended["trials"][:6] == status["trials"] and len(extended["trials"]) == 16
    assert extended["best"]["params"] == {"env.kwargs.x": 0}
    assert extended["best"]["confirmation"]["n"] == 4


def test_the_pareto_front_is_optunas(sweep):
    objectives = [{"metric": "cost", "goal": "min"}, {"metric": "return", "goal": "max"}]
    space = {"env.kwargs.x": {"uniform": [0, 1]}, "env.kwargs.y": {"uniform": [0, 1], "step": 0.25}}
    folder = sweep({"objectives": objectives, "space": space, "sampler": "tpe", "configurations": 14})
    study = optuna.create_study(directions=["minimize", "maximize"])
    for trial in folder.status()["trials"]:
        x, y = trial["params"].values()
        study.add_trial(optuna.trial.create_trial(values=[x, x - y * y]))
    front = sorted(trial.number for trial in study.best_trials)
    assert 1 < len(front) < 14 and sorted(folder.status()["pareto_front"]) == front
    board = folder.leaderboard()
    assert sorted(board[board.is_pareto_optimal].configuration) == front
    assert list(board["objectives.cost"]) == sorted(board["env.kwargs.x"])
    assert "Pareto front" in Path("run/report.html").read_text()


def test_each_algorithm_gets_only_its_own_settings_and_another_can_be_added(sweep):
    space = {
        "algorithm.id": {"choice": ["ppo", "es"]},
        "algorithm.epochs": {"int": [1, 3], "step": 2, "when": {"algorithm.id": "ppo"}},
        "algorithm.population": {"choice": [4], "when": {"algorithm.id": "es"}},
    }
    options = {"env": {"id": "cartpole"}, "algorithm": {"id": "ppo", "hidden": [2]}}
    before = sweep({"space": space}, **options).status()["trials"]
    assert [list(trial["params"].values()) for trial in before] == [[1, "ppo"], [3, "ppo"], ["es", 4]]
    space["algorithm.id"]["choice"].insert(0, "cma-es")
    space["algorithm.population"]["when"]["algorithm.id"] = ["es", "cma-es"]
    *kept, added = sweep({"space": space}, **options).status()["trials"]
    assert kept == before and added["params"] == {"algorithm.id": "cma-es", "algorithm.population": 4}


def test_a_sweep_in_which_every_configuration_has_a_failure_is_still_ranked(sweep, desk):
    tasks = {"broken": {"env": {"kwargs": {"is_broken": True}}}, "whole": {}}
    table = {"tasks": tasks, "space": {"env.kwargs.x": {"int": [1, 3]}}}
    status = sweep(table, algorithm=TINY | {"rollout_steps": 400}).status()
    assert (status["state"], status["failed_trials"]) == ("failed", 3)
    assert [configuration["params"]["env.kwargs.x"] for configuration in status["configurations"]] == [3, 2, 1]
    assert tomllib.loads(Path("run/best.toml").read_text())["env"]["kwargs"] == {"x": 3}
    assert "3 of 6 trials failed" in desk.run("status run").stdout
    assert desk.json("evaluate run")["policy"]["return"] == 3


def test_the_schedule_of_a_population_is_what_its_winner_trained_with(sweep, desk):
    table = {"sampler": "tpe", "scheduler": "pbt", "configurations": 4, "pbt": {"rounds": 6, "replaced": 0.5}}
    folder = sweep(
        table | {"space": {"env.kwargs.x": {"uniform": [0, 1]}}}, algorithm=TINY | {"rollout_steps": 100}, iterations=6
    )
    best = folder.status()["best"]
    schedule = {entry["round"]: entry["params"]["env.kwargs.x"] for entry in best["schedule"]}
    assert len(schedule) > 1 and best["schedule"][-1]["params"] == best["params"]
    events = EventAccumulator(f"run/tensorboard/{best['configuration']}/seed-1").Reload()
    (tag,) = (tag for tag in events.Tags()["scalars"] if tag.endswith("cost") and "eval" not in tag)
    in_force = [schedule[max(start for start in schedule if start <= round_)] for round_ in range(1, 7)]
    assert [event.value for event in events.Scalars(tag)] == pytest.approx(in_force)
    assert "with this schedule" in desk.run("status run").stdout
