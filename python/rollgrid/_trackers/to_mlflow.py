"""Keeps an MLflow run for each trial. MLflow itself is asked what it has, so that nothing is sent twice."""

from __future__ import annotations

import json
import os
import re
import time
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag

STATUSES = {
    "running": "RUNNING",
    "succeeded": "FINISHED",
    "failed": "FAILED",
    "pruned": "KILLED",
    "cancelled": "KILLED",
}
# By itself, the client would try for minutes. The binary tries again anyway.
IMPATIENCE = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "20"}
MAX_KEY = 240
MAX_VALUE = 5000


def as_key(name: str) -> str:
    """MLflow's keys double as paths, and have few characters."""
    parts = (re.sub(r"[^\w\-. ]|^\.+", "_", part) or "_" for part in name[:MAX_KEY].split("/"))
    return "/".join(parts)


def as_text(value: Any) -> str:
    return (value if isinstance(value, str) else json.dumps(value))[:MAX_VALUE]


class Tracker:
    def __init__(self, uri: str | None, run_name: str) -> None:
        for name, value in IMPATIENCE.items():
            os.environ.setdefault(name, value)
        self.client: Any = MlflowClient(uri)
        self.experiment = os.environ.get("MLFLOW_EXPERIMENT_ID") or self.find_experiment(
            os.environ.get("MLFLOW_EXPERIMENT_NAME") or run_name
        )

    def find_experiment(self, name: str) -> Any:
        experiment = self.client.get_experiment_by_name(name)
        return experiment.experiment_id if experiment else self.client.create_experiment(name)

    def find_run(self, trial: dict[str, Any]) -> Any:
        found = self.client.search_runs([self.experiment], f"tags.`rollgrid.id` = '{trial['id']}'", max_results=1)
        if found:
            return found[0]
        tags = {f"rollgrid.{name}": as_text(value) for name, value in trial["tags"].items() if value is not None}
        return self.client.create_run(
            self.experiment, tags={"rollgrid.id": trial["id"], **tags}, run_name=trial["name"]
        )

    def send(self, trial: dict[str, Any]) -> None:
        run = self.find_run(trial)
        run_id = run.info.run_id
        # Another copy of the run has trained further, and has been sent.
        if trial["steps"] < int(run.data.tags.get("rollgrid.steps", 0)) and run.info.status == "FINISHED":
            return
        params = []
        tags = {"rollgrid.state": trial["state"], "rollgrid.steps": str(trial["steps"])}
        for name, value in trial["params"].items():
            key, text = as_key(name), as_text(value)
            if key not in run.data.params:
                params.append(Param(key, text))
            # A parameter cannot be changed, as a larger budget or PBT would need.
            elif run.data.params[key] != text or f"latest.{key}" in run.data.tags:
                tags[f"latest.{key}"] = text
        if trial["error"] or "rollgrid.error" in run.data.tags:
            tags["rollgrid.error"] = as_text(trial["error"] or "")
        if trial["policy"] and run.data.tags.get("rollgrid.policy_sha256") != trial["policy_sha256"]:
            self.client.log_artifact(run_id, trial["policy"])
            tags["rollgrid.policy_sha256"] = trial["policy_sha256"]
        run_tags = [RunTag(key, value) for key, value in tags.items()]
        self.client.log_batch(run_id, new_metrics(run, trial), params, run_tags, synchronous=True)
        status = STATUSES[trial["state"]]
        if status != run.info.status:
            (self.client.update_run if status == "RUNNING" else self.client.set_terminated)(run_id, status)

    def close(self) -> None:
        """Each request has been answered, so nothing is held back."""


def new_metrics(run: Any, trial: dict[str, Any]) -> list[Any]:
    """Gives the points of each curve that come after the last one in MLflow, in the order of their steps."""
    latest_steps = {metric.key: metric.step for metric in run.data.to_proto().metrics}
    keys = [as_key(name) for name in trial["columns"]]
    points = [(key, steps, value) for steps, row in trial["rows"] for key, value in zip(keys, row, strict=True)]
    points += [(as_key(name), trial["steps"], value) for name, value in trial["metrics"].items()]
    now = int(1000 * time.time())
    metrics = []
    for key, steps, value in points:
        if value is not None and steps > latest_steps.get(key, -1):
            latest_steps[key] = steps
            metrics.append(Metric(key, value, now, steps))
    return metrics
