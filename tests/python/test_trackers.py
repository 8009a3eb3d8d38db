"""Runs sent to a real MLflow server on loopback, and to Weights & Biases in its offline mode."""

import csv
import json
import os
import signal
import socket
import struct
import sys
from pathlib import Path

import pytest
from conftest import Desk, fetch, free_port, undisturbed, wait_until

QUIET = {
    "DO_NOT_TRACK": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "WANDB_ERROR_REPORTING": "false",
    "WANDB_MODE": "offline",
}
GATED = """
import os, time, gymnasium

class Gated(gymnasium.Wrapper):
    def step(self, action):
        if os.path.exists("slow"):
            time.sleep(0.003)
        return self.env.step(action)

def make():
    return Gated(gymnasium.make("CartPole-v1"))
"""
# This is slow while there is a file called `slow`, and keeps every row of its history.
SLOW = "--set placement=packed --set env.id=gymnasium --set env.name=gated:make --set stop.iterations=400"
SWEEP = "--set stop.iterations=3 --set sweep.confirmation_seeds=0 --set sweep.space.algorithm.gamma.choice=[0.5,0.9]"


@pytest.fixture(autouse=True)
def quiet(desk, monkeypatch):
    desk.env |= QUIET | {"ROLLGRID_PYTHON": sys.executable, "HOME": str(desk.folder)}
    for name, value in QUIET.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="module")
def mlflow_uri(tmp_path_factory):
    with Desk(tmp_path_factory.mktemp("mlflow")) as desk:
        port = free_port()
        flags = f"--host 127.0.0.1 --port {port} --workers 1 --backend-store-uri sqlite:///mlflow.db".split()
        # It serves from a child process, which is in the group that `setsid` makes.
        command = ["setsid", sys.executable, "-m", "mlflow", "server", *flags]
        server = desk.spawn("mlflow", *command, **QUIET, HOME=str(desk.folder))
        try:
            wait_until("MLflow answers", lambda: fetch(f"http://127.0.0.1:{port}/health"), seconds=180)
            yield f"http://127.0.0.1:{port}"
        finally:
            os.killpg(server.child.pid, signal.SIGKILL)


@pytest.fixture
def client(mlflow_uri):
    from mlflow import MlflowClient

    return MlflowClient(mlflow_uri)


def mlflow_runs(client, name):
    experiment = client.get_experiment_by_name(name)
    return client.search_runs([experiment.experiment_id]) if experiment else []


def wandb_records(folder):
    """Reads the offline runs' logs, which have LevelDB's layout, and groups their records by the runs' ids."""
    from wandb.proto.wandb_internal_pb2 import Record

    records = {}
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        data, offset, pieces = path.read_bytes(), 7, b""
        while offset + 7 <= len(data):
            if 32768 - offset % 32768 < 7:
                offset += -offset % 32768
                continue
            _, length, kind = struct.unpack_from("<IHB", data, offset)
            pieces += data[offset + 7 : offset + 7 + length]
            offset += 7 + length
            if kind in (1, 4):
                records.setdefault(path.stem, []).append(Record.FromString(pieces))
                pieces = b""
    return records


def items(updates):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in updates}


def test_a_run_that_is_killed_and_resumed_is_tracked_live_with_each_point_once(desk, client, mlflow_uri):
    (desk.folder / "gated.py").write_text(GATED)
    (desk.folder / "slow").touch()
    line = f"run tiny.toml --set name=resumed --out run {SLOW} --track mlflow={mlflow_uri} --track wandb"
    running = desk.start("run", line)
    (live,) = wait_until("MLflow has a curve", lambda: [it for it in mlflow_runs(client, "resumed") if it.data.metrics])
    assert live.info.status == "RUNNING"
    wait_until("W&B has one too", lambda: list(desk.folder.glob("wandb/rollgrid/*/*.json")))
    running.kill()
    (desk.folder / "slow").unlink()
    assert desk.trial("status run")["state"] != "succeeded"
    trial = desk.trial(f"{line} --set stop.iterations=450")
    assert desk.json(f"track run --to mlflow={mlflow_uri} --to wandb") == {"trials": 1}

    rows = [row for row in csv.DictReader((desk.folder / "run/metrics.csv").open()) if row["train_return"]]
    steps, returns = [int(row["steps"]) for row in rows], [float(row["train_return"]) for row in rows]
    (run,) = mlflow_runs(client, "resumed")
    curve = sorted((point.step, point.value) for point in client.get_metric_history(run.info.run_id, "train_return"))
    assert [step for step, _ in curve] == steps and [value for _, value in curve] == pytest.approx(returns)
    assert [point.value for point in client.get_metric_history(run.info.run_id, "evaluation/return")] == [
        trial["return"]
    ]
    assert (run.info.status, run.data.params["algorithm.hidden"]) == ("FINISHED", "[9]")
    assert (run.data.params["stop.iterations"], run.data.tags["latest.stop.iterations"]) == ("400", "450")
    desk.json("export run")
    policy = client.download_artifacts(run.info.run_id, "policy.onnx", str(desk.folder))
    assert Path(policy).read_bytes() == (desk.folder / "run/policy.onnx").read_bytes()

    (records,) = wandb_records(desk.folder).values()
    history = [items(record.history.item) for record in records if record.HasField("history")]
    assert [row["_step"] for row in history] == steps
    assert [row["train_return"] for row in history] == pytest.approx(returns)
    assert items(item for record in records for item in record.summary.update)["evaluation/return"] == trial["return"]
    assert items(item for record in records for item in record.config.update)["stop.iterations"] == 450
    (artifact,) = (record.artifact for record in records if record.HasField("artifact"))
    assert artifact.manifest.contents[0].size == Path(policy).stat().st_size


def test_each_trial_of_a_sweep_on_a_cluster_is_one_run(desk, client, mlflow_uri):
    desk.coordinator("coordinator", "--state state").says("leading")
    desk.json(f"submit tiny.toml --set name=swept --set sweep.seeds=2 {SWEEP}")
    watching = desk.start("track", "track swept --to mlflow --to wandb=other --watch", MLFLOW_TRACKING_URI=mlflow_uri)
    desk.start("worker", "worker")
    assert watching.child.wait(150) == 0, watching.log()
    trials = desk.json(f"submit tiny.toml --set name=swept --set sweep.seeds=3 {SWEEP} --resume swept --wait")["trials"]
    desk.json("download swept --out copy")
    assert desk.json(f"track copy --to mlflow={mlflow_uri} --to wandb=other") == {"trials": 6}
    runs = [run.data for run in mlflow_runs(client, "swept")]
    found = [
        (float(it.params["algorithm.gamma"]), int(it.params["seed"]), it.metrics["validation/return"]) for it in runs
    ]
    assert sorted(found) == sorted((it["params"]["algorithm.gamma"], it["seed"], it["validation"]) for it in trials)
    assert len(wandb_records(desk.folder)) == len(list(desk.folder.glob("wandb/offline-run-*"))) == 6


@pytest.mark.parametrize("fault", ["refuses", "hangs", "is not installed"])
def test_a_tracker_that_is_down_costs_only_a_warning(desk, fault):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        if fault == "hangs":
            listener.listen()
        desk.env |= {"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{listener.getsockname()[1]}"}
        desk.env |= {"MLFLOW_HTTP_REQUEST_TIMEOUT": "1"}
        if fault == "is not installed":
            (desk.folder / "mlflow.py").write_text("raise ModuleNotFoundError('no mlflow')")
            desk.env["PYTHONPATH"] = str(desk.folder)
        done = desk.run("run tiny.toml --set stop.iterations=3 --out run --track mlflow --json")
        assert done.returncode == 0 and "`rollgrid track run --to TRACKER` sends what is missing" in done.stderr
        assert json.loads(done.stdout)["trials"][0]["policy_sha256"] == undisturbed(desk, "--set stop.iterations=3")
        later = desk.run("track run --to mlflow")
        assert later.returncode == 1 and "cannot send to mlflow" in later.stderr
