"""Keeps a Weights & Biases run for each trial, under an id that the trial keeps through every resume.

An offline run cannot be asked what it has, so a note beside it says how far it has been written.
"""

from __future__ import annotations

import contextlib
import json
import os
from pathlib import Path
from typing import Any

import wandb

MAX_OPEN_RUNS = 64
# This process does not train, so its output and its use of the machine would mislead.
SETTINGS: dict[str, Any] = {
    "console": "off",
    "disable_git": True,
    "init_timeout": 30,
    "save_code": False,
    "silent": True,
    "x_disable_meta": True,
    "x_disable_stats": True,
}


class Note:
    """Says what has been written of one trial."""

    def __init__(self, path: Path) -> None:
        self.path = path
        stored = {}
        with contextlib.suppress(OSError, ValueError):
            stored = json.loads(path.read_text())
        self.next_step: int = stored.get("next_step", 0)
        self.ending: list[Any] | None = stored.get("ending")
        """These are the steps and the state with which the trial last ended."""

    def save(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        temporary = self.path.with_suffix(".new")
        temporary.write_text(json.dumps({"next_step": self.next_step, "ending": self.ending}))
        temporary.replace(self.path)


class Tracker:
    def __init__(self, project: str | None, run_name: str) -> None:
        self.project = project or os.environ.get("WANDB_PROJECT") or "rollgrid"
        self.group = os.environ.get("WANDB_RUN_GROUP") or run_name
        self.runs: dict[str, Any] = {}
        """These are the open runs by id, the one that was used last at the end."""
        settings = wandb.setup().settings
        self.is_offline = settings.mode in ("offline", "dryrun")
        place = "-".join([str(settings.mode), settings.entity or "", self.project])
        self.notes = Path(settings.root_dir, "wandb", "rollgrid", place.replace("/", "-"))

    def open(self, trial: dict[str, Any]) -> Any:
        if trial["id"] not in self.runs and len(self.runs) == MAX_OPEN_RUNS:
            self.runs.pop(next(iter(self.runs))).finish()
        self.runs[trial["id"]] = self.runs.pop(trial["id"], None) or wandb.init(
            id=trial["id"],
            name=trial["name"],
            project=self.project,
            group=self.group,
            resume=None if self.is_offline else "allow",
            reinit="create_new",
            settings=wandb.Settings(**SETTINGS),
        )
        return self.runs[trial["id"]]

    def send(self, trial: dict[str, Any]) -> None:
        note = Note(self.notes / f"{trial['id']}.json")
        ending = [trial["steps"], trial["state"]]
        if note.ending and (note.ending == ending or (note.ending[1] == "succeeded" and note.ending[0] > ending[0])):
            return
        run = self.open(trial)
        tags = {f"rollgrid.{name}": value for name, value in trial["tags"].items() if value is not None}
        run.config.update({**trial["params"], **tags}, allow_val_change=True)
        if not self.is_offline:
            note.next_step = run.step
        for steps, row in trial["rows"]:
            if steps >= note.next_step:
                values = zip(trial["columns"], row, strict=True)
                run.log({name: value for name, value in values if value is not None}, step=steps, commit=True)
                note.next_step = steps + 1
        note.save()
        run.summary.update({"rollgrid.state": trial["state"], "rollgrid.error": trial["error"], **trial["metrics"]})
        if trial["policy"]:
            metadata = {"policy_sha256": trial["policy_sha256"], "steps": trial["steps"]}
            artifact = wandb.Artifact(f"policy-{trial['id']}", type="model", metadata=metadata)
            artifact.add_file(trial["policy"])
            run.log_artifact(artifact)
        if trial["state"] != "running":
            self.runs.pop(trial["id"]).finish(exit_code=int(trial["state"] == "failed"))
            note.ending = ending
            note.save()

    def close(self) -> None:
        while self.runs:
            self.runs.popitem()[1].finish()
