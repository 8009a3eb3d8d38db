"""Stores a sample of today's run folders, for `test_formats.py`. CONTRIBUTING.md says when.

Usage, with the variables of `scripts/test`: PYTHONPATH=tests python tests/formats/folders.py NUMBER
"""

import json
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from conftest import ROOT, Desk
from sample import PENDULUM, PPO, REPLAY, RUNS, SEARCH, SWEEP, write_specs

ENCODER = "convolutions = [{ filters = 2, size = 3, stride = 2 }], embedding = 3"
TASKS = 'confirmation_seeds = 0, tasks = { swing = {}, pole.env.id = "cartpole" }'
CONDITIONS = "space.algorithm = { epochs.int = [1, 2], gamma = { choice = [0.5], when.algorithm.epochs = 2 } }"
OBJECTIVES = 'objectives = [{ metric = "return", goal = "max" }, { metric = "length", goal = "min" }]'
# These have the kinds of state that `RUNS` lacks, and a spec that leaves every setting to its default.
MORE_RUNS = {
    "bare": ('id = "xor"', 'id = "ppo"', ""),
    "beta": (PENDULUM, f'{PPO}, distribution = "beta"', ""),
    "dqn": (PENDULUM, f'id = "dqn", {REPLAY}, levels = 3', ""),
    "diagonal": (PENDULUM, f'id = "cma-es", {SEARCH}, hidden = [3], covariance = "diagonal"', ""),
    "recurrent": ('id = "cartpole"', f'id = "neat", {SEARCH}, feed_forward = false, node_add_prob = 0.9', ""),
    "agents": ('id = "gymnasium", name = "user_envs:Pair"', f'id = "matd3", {REPLAY}', ""),
    "choices": ('id = "gymnasium", name = "user_envs:Copycat"', PPO, ""),
    "grid": (PENDULUM, PPO, "sweep = { confirmation_seeds = 0, space.algorithm.epochs.choice = [1, 2] }"),
    "sac": (PENDULUM, f'id = "sac", {REPLAY}, policy_lag = 1', ""),
    "memory": (f"{PENDULUM}, history = 2", f"{PPO}, memory = 2", ""),
    "pictures": ('id = "gymnasium", name = "picture_envs:Spot"', f'id = "dqn", {REPLAY}, {ENCODER}', ""),
    "tasks": (PENDULUM, PPO, f"sweep = {{ {TASKS}, {CONDITIONS}, {OBJECTIVES} }}"),
    "tpe-pbt": (PENDULUM, PPO, f'sweep = {{ scheduler = "pbt", pbt.rounds = 3, {SWEEP} }}'),
}
# Each of these is trained once more, from a warm start.
DONORS = ["home", "td3", "rainbow", "es", "cma-es", "neat", "apinn", "desga"]
# A sweep whose decisions depend on its budget cannot be given a larger one.
ADAPTIVE = ["asha", "pbt", "tpe-pbt"]


def train(desk):
    """Gives each run's result as it is stored, and the result that it has under a larger budget."""
    runs = RUNS | MORE_RUNS
    runs |= {f"{name}-warm": (*runs[name][:2], f'warm_start = "runs/{name}"') for name in DONORS}
    write_specs(desk, runs)
    expected = {}
    for name in runs:
        expected[name] = {"stored": desk.json(f"run {name}.toml")}
        if name not in ADAPTIVE:
            expected[name]["longer"] = desk.json(f"run {name}.toml --out longer/{name} --set stop.iterations=12")
    return expected


def is_kept(path):
    """Reports and event files are left out, since rollgrid never reads them."""
    return path.is_file() and path.suffix != ".html" and not {"longer", "tensorboard", "__pycache__"} & set(path.parts)


def main(archive):
    with tempfile.TemporaryDirectory() as name, Desk(Path(name)) as desk:
        desk.env["ROLLGRID_PYTHON"] = sys.executable
        for module in ("user_envs", "picture_envs"):
            shutil.copy(ROOT / f"tests/python/{module}.py", desk.folder)
        (desk.folder / "expected.json").write_text(json.dumps(train(desk)))
        with tarfile.open(archive, "x:xz") as tar:
            for path in sorted(filter(is_kept, desk.folder.rglob("*"))):
                place = path.relative_to(desk.folder)
                tar.add(path, place, filter=lambda entry: entry.replace(uname="", gname="", deep=False))


if __name__ == "__main__":
    main(Path(__file__).parent / f"{int(sys.argv[1])}-folders.tar.xz")
