"""Environments that a notebook or a script defines, in a real kernel and in real scripts."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import BINARY
from jupyter_client.manager import start_new_kernel

ENVIRONMENT = """
import enum, functools, os, time
import gymnasium, numpy as np, pandas as pd
import rollgrid

TABLE = pd.DataFrame({"side": [0, 1, 1, 0], "name": list("abcd")})
NAMES = {"left", "right", "up", "down"}

class Prize(enum.Enum):
    FULL = 1.0

@functools.cache
def side(row):
    return TABLE.side[row] if row < 4 else side(row - 4)

def look(row):
    return np.array([side(row)], np.float32)

class Guess(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(0, 1, (1,))
    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, bonus=0.0):
        super().__init__()
        self.bonus = bonus + 0 * len(NAMES)

    @functools.cached_property
    def rows(self):
        return 8

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.row = self.np_random.integers(self.rows)
        return look(self.row), {}

    def step(self, action):
        if os.path.exists("slow"):
            time.sleep(0.003)
        return look(self.row), Prize.FULL.value * (action == look(self.row)[0]) + self.bonus, True, False, {}

SMALL = {"algorithm": {"id": "ppo", "hidden": [8], "envs": 2, "rollout_steps": 64}, "evaluation": {"episodes": 9}}
"""


@pytest.fixture
def env(rollgrid, desk):
    package = str(Path(rollgrid.__file__).parents[1])
    return desk.env | {"ROLLGRID_BINARY": BINARY, "PYTHONPATH": package, "HOME": str(desk.folder)}


class Kernel:
    def __init__(self, folder, env):
        self.manager, self.client = start_new_kernel(cwd=folder, env=env)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.stop_channels()
        self.manager.shutdown_kernel(now=True)

    def run(self, cell, interrupt_at=None):
        """Gives what the cell shows, and the name of any error. It is interrupted once it has shown `interrupt_at`."""
        shown = []

        def see(message):
            had_shown = interrupt_at is None or interrupt_at in "".join(shown)
            shown.append(message["content"].get("text") or message["content"].get("evalue") or "")
            if not had_shown and interrupt_at in "".join(shown):
                self.manager.interrupt_kernel()

        reply = self.client.execute_interactive(cell, output_hook=see, timeout=150)
        return "".join(shown), reply["content"].get("ename")


def script(desk, env, text, environment=ENVIRONMENT):
    (desk.folder / "train.py").write_text(environment + text)
    command = [sys.executable, "train.py"]
    return subprocess.run(command, cwd=desk.folder, env=env, capture_output=True, text=True, timeout=150)


def test_a_notebooks_class_trains_is_interrupted_and_goes_on_in_another_kernel(desk, env):
    train = "folder = rollgrid.run({'env': Guess, **SMALL}, 'run', overrides={'stop.iterations': 60})"
    (desk.folder / "slow").touch()
    with Kernel(desk.folder, env) as kernel:
        assert kernel.run(ENVIRONMENT) == ("", None)
        shown, error = kernel.run(train, interrupt_at="training return")
        assert error == "KeyboardInterrupt" and "░" in shown and "the same command goes on" in shown
        interrupted = desk.trial("status run")
        assert interrupted["state"] == "cancelled" and interrupted["steps"] > 0
    (desk.folder / "slow").unlink()
    with Kernel(desk.folder, env) as kernel:
        kernel.run("\n\nimport scipy.stats\n" + ENVIRONMENT + "Guess().reset()")
        shown, error = kernel.run(train)
        assert error is None and f"resuming from {interrupted['steps']:,} steps" in shown
        assert kernel.run("print(folder.policy()([0.0]), folder.policy()([1.0]))") == ("0 1\n", None)
        kernel.run(ENVIRONMENT.replace("FULL = 1.0", "FULL = 2.0"))
        shown, error = kernel.run(train)
        assert error == "InputError" and "the pickled environment has changed" in shown
    assert script(desk, env, train.replace("'run'", "'unbroken'")).returncode == 0
    assert desk.trial("status run")["policy_sha256"] == desk.trial("status unbroken")["policy_sha256"]
    assert desk.json("evaluate run", ROLLGRID_PYTHON=sys.executable)["policy"]["return"] == 1


def test_factories_wrappers_and_registered_ids_of_a_script_are_sent(desk, env):
    text = """
class Bonus(gymnasium.Wrapper):
    def step(self, action):
        observation, _, *rest = self.env.step(action)
        return observation, 7.0, *rest

gymnasium.register("Guess-v0", entry_point=Guess, kwargs={"bonus": 30.0})
tasks = {
    "a": {"env": lambda: Guess(10.0)},
    "b": {"env": functools.partial(Guess, bonus=20.0)},
    "c": {"env": "Guess-v0"},
    "d": {"env": {"name": Guess, "wrappers": [Bonus]}},
}
folder = rollgrid.run(SMALL | {"stop": {"iterations": 1}, "sweep": {"tasks": tasks}})
print([int(value) // 2 * 2 for value in folder.results()["return"]], folder.path.parent.name)
print(rollgrid.run(Guess, overrides={"stop.steps": 10}).results().state[0])
"""
    done = script(desk, env, text)
    assert done.stdout.splitlines() == ["[10, 20, 30, 6] runs", "succeeded"], done.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("import threading; NAMES = threading.Lock(); rollgrid.run(Guess)", "`Guess` → `__init__` → `NAMES` cannot be"),
        ("rollgrid.run(Guess())", "the environment is an instance of Guess"),
        ("rollgrid.run({'env': {'name': Guess, 'kwargs': {'bonus': TABLE}}})", "`env.kwargs.bonus` is a DataFrame"),
    ],
)
def test_what_cannot_be_sent_is_named(desk, env, text, message):
    last_error = script(desk, env, text).stderr.rpartition("InputError: ")[2]
    assert message in last_error and not os.path.exists(desk.folder / "runs")


def test_a_class_and_its_local_module_reach_only_a_worker_that_allows_code(desk, env):
    desk.coordinator("coordinator", "--state state").says("leading")
    desk.start("closed", "worker --python-module gymnasium", ROLLGRID_PYTHON=sys.executable)
    (desk.folder / "own").mkdir()
    (desk.folder / "own/guessing.py").write_text(ENVIRONMENT.replace("import rollgrid", ""))
    env = env | desk.env | {"PYTHONPATH": f"{env['PYTHONPATH']}:own"}
    imports = "import json, rollgrid\nfrom guessing import *\n"
    submit = "run = rollgrid.submit(SMALL | {'env': Guess, 'stop': {'iterations': 30}, 'sweep': {'seeds': 2}})\n"
    first = script(desk, env, submit + "print(run.id)", imports)
    assert "--allow-code" in desk.json(f"status {first.stdout}")["waiting"], first.stderr
    desk.start("open", "worker --allow-code", ROLLGRID_PYTHON=sys.executable)
    show = "print(json.dumps([run.id, run.wait(), [int(policy([1.0])) for policy in run.policies().values()]]))"
    second = script(desk, env, submit + show, imports)
    assert json.loads(second.stdout) == [first.stdout.strip(), "succeeded", [1, 1]], second.stderr
