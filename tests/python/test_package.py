"""The Python package, as its wheel installs it, and the JSON Schema."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import gymnasium
import jsonschema
import numpy as np
import pandas as pd
import pytest
from conftest import BINARY, ROOT, undisturbed, wait_until


@pytest.fixture(autouse=True)
def here(desk, monkeypatch):
    monkeypatch.chdir(desk.folder)


def test_both_wheels_have_the_binarys_version_and_the_same_needs():
    alone, whole = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"] for folder in ("python", "")
    )
    assert subprocess.check_output([BINARY, "--version"], text=True).split()[1] == alone["version"]
    assert (alone["dependencies"], alone["requires-python"]) == (whole["dependencies"], whole["requires-python"])


@pytest.mark.parametrize(
    "first_line", [f"#!{sys.executable}", f"#!/bin/sh\n'''exec' {sys.executable} $0 \"$@\"\n' '''"]
)
def test_the_command_uses_the_python_that_an_installer_wrote_beside_it(desk, first_line):
    Path("bin").mkdir()
    shutil.copy(BINARY, "bin/rollgrid")
    Path("link").symlink_to("bin/rollgrid")
    script = Path(shutil.copy(ROOT / "python/wheel-data/scripts/rollgrid-python", "bin"))
    script.write_text(script.read_text().replace("#!python", first_line))
    command = ["./link", "check", ROOT / "examples/acrobot-gymnasium.toml"]
    done = subprocess.run(command, env={"PATH": "/nowhere"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_an_example_is_written_with_its_module_where_there_is_no_checkout(desk):
    assert "init pendulum-memory.toml --example pendulum-memory" in desk.run("run examples/pendulum-memory.toml").stderr
    desk.json("init pendulum-memory.toml --example pendulum-memory")
    assert desk.json("check pendulum-memory.toml", ROLLGRID_PYTHON=sys.executable)["env"]["repeats"]


def test_a_dict_trains_a_policy_that_balances_gymnasiums_pole(rollgrid):
    spec = tomllib.loads((ROOT / "examples/cartpole-ppo.toml").read_text())
    folder = rollgrid.run(spec, "run", overrides={"seed": np.int64(2)}, progress=False)
    assert folder.results()[["seed", "state"]].values.tolist() == [[2, "succeeded"]]
    assert folder.evaluate()["policy"]["return"] == folder.results()["metrics.return"][0]
    policy, env = folder.policy(), gymnasium.make("CartPole-v1")
    observation, truncated = env.reset(seed=0)[0], False
    while not truncated:
        observation, _, terminated, truncated, _ = env.step(policy(observation))
        assert not terminated
    with pytest.raises(rollgrid.InputError, match="has 4 numbers"):
        policy([1, 2])
    with pytest.raises(rollgrid.InputError, match="epochs"):
        rollgrid.run(spec, "other", overrides={"algorithm.epoch": 2}, progress=False)


def test_a_cluster_run_is_submitted_waited_for_and_cancelled(rollgrid, desk):
    coordinator = desk.coordinator("coordinator", "--state state")
    coordinator.says("leading")
    desk.start("worker", "worker")
    client, sets = rollgrid.Client(coordinator.address), {"stop.iterations": 3}
    sweep = {"seeds": [1], "confirmation_seeds": 0, "space": {"algorithm.gamma": {"choice": [0.5, 0.99]}}}
    run = client.submit(Path("tiny.toml"), overrides=sets | {"sweep": sweep})
    assert run.wait() == "succeeded"
    results = run.results().set_index("algorithm.gamma")
    assert results.policy_sha256[0.99] == undisturbed(desk, "--set stop.iterations=3 --set algorithm.gamma=0.99")
    assert client.run("tiny") == run
    assert run.policy(trial=0)(np.zeros((5, 3))).shape == (5, 1)

    endless = client.submit("tiny.toml", overrides={"stop.iterations": 10**9})
    wait_until("it trains", lambda: endless.results().steps[0])
    with pytest.raises(TimeoutError):
        endless.wait(timeout=0.5)
    with pytest.raises(rollgrid.InputError, match="has not ended"):
        endless.delete()
    endless.cancel()
    assert endless.wait() == "cancelled"
    endless.delete()
    assert client.run("tiny") == run
    assert [path.name for path in Path("state/blobs").iterdir()] == [run.id]
    coordinator.stop()
    coordinator.start()
    coordinator.says("leading")
    assert [kept["id"] for kept in desk.json("status")["runs"]] == [run.id]


def test_a_workbook_reads_as_its_csv_does(desk):
    table = pd.DataFrame(
        {"time": pd.date_range("2024-01-01", periods=200, freq="15min"), "kWh": np.arange(200) % 7 / 8}
    )
    table.to_csv("meter.csv", index=False)
    with pd.ExcelWriter("meter.xlsx") as book:
        table[:9].to_excel(book, sheet_name="short", index=False)
        table.to_excel(book, sheet_name="long", index=False, startrow=2)
    clean, saved = ({**desk.json(f"data meter.{kind}"), "notes": None} for kind in ("csv", "xlsx"))
    assert saved == clean and clean["sum"] == table.kWh.sum()
    assert desk.json("data meter.xlsx --sheet short")["rows"] == 9


def test_the_schema_takes_every_example_and_refuses_what_check_does(desk):
    schema = desk.json("schema")
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    for path in ROOT.glob("examples/*.toml"):
        validator.validate(tomllib.loads(path.read_text()))
    for line in ["algorithm.epoch = 2", "algorithm.epochs = 0", "env.gravity = 'low'", "stop.step = 1", "sweeep = {}"]:
        text = f"env.id = 'pendulum'\nalgorithm.id = 'ppo'\n{line}"
        Path("bad.toml").write_text(text)
        assert not validator.is_valid(tomllib.loads(text)) and desk.run("check bad.toml").returncode == 2, line
