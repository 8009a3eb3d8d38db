"""Runs in a folder, and on a cluster."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ._command import Spec, StrPath, call
from ._policy import Policy, load_policy


def frame(status: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each trial. Swept keys keep their names, and metrics are under `metrics.`."""

    def row(trial: Mapping[str, Any]) -> dict[str, Any]:
        own = {key: value for key, value in trial.items() if key not in ("params", "metrics")}
        return own | dict(trial["params"]) | {f"metrics.{name}": mean for name, mean in trial["metrics"].items()}

    return pd.DataFrame([row(trial) for trial in status["trials"]])


class Folder:
    """A run folder."""

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path).absolute()

    def __repr__(self) -> str:
        return f"Folder({str(self.path)!r})"

    def status(self) -> dict[str, Any]:
        """The fields of `rollgrid status --json`."""
        return call("status", self.path)

    def results(self) -> pd.DataFrame:
        """A row for each trial."""
        return frame(self.status())

    def evaluate(self, *, trial: int | None = None) -> dict[str, Any]:
        """The mean metrics of the policy and of each baseline."""
        return call("evaluate", self.path, *([] if trial is None else [f"--trial={trial}"]))

    def policy(self, *, trial: int | None = None) -> Policy:
        """Of a sweep, by default its best."""
        return load_policy(self.path, trial=trial)


def run(
    spec: Spec,
    out: StrPath,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Folder:
    """Trains here into `out`, or goes on with what is there. Paths in a dict are relative to the current folder.

    A trial that fails raises nothing: its state and its error are in the results.
    """
    flags = [f"--out={Path(out)}", *([] if workers is None else [f"--workers={workers}"])]
    call("run", *flags, spec=spec, overrides=overrides, progress=progress)
    return Folder(out)


@dataclass(frozen=True)
class Client:
    """A cluster. Its address, token and certificates default to the variables that the binary reads."""

    coordinator: str | None = None
    flags: Sequence[str] = ()
    """More flags for every command, such as `--token-file`."""

    def submit(self, spec: Spec, *, overrides: Mapping[str, Any] | None = None) -> "Run":
        """Sends a spec file or a dict, with its data. `overrides` are as for `--set`."""
        return Run(self, self._call("submit", spec=spec, overrides=overrides)["id"])

    def run(self, name: str) -> "Run":
        """The run with this id, or the latest with this name."""
        return Run(self, self._call("status", name)["id"])

    def _call(self, *arguments: StrPath, **options: Any) -> dict[str, Any]:
        address = [] if self.coordinator is None else [f"--coordinator={self.coordinator}"]
        return call(*arguments, *address, *self.flags, **options)


@dataclass(frozen=True)
class Run:
    """A run on a cluster."""

    client: Client
    id: str

    def status(self) -> dict[str, Any]:
        """The fields of `rollgrid status --json`."""
        return self.client._call("status", self.id)

    def wait(self, timeout: float | None = None) -> str:
        """Gives the state that it ends in, whichever coordinator leads by then, or raises TimeoutError."""
        return str(self.client._call("status", self.id, "--watch", timeout=timeout)["state"])

    def cancel(self) -> None:
        """Checkpoints it and stops it. Submitting it again resumes it."""
        self.client._call("cancel", self.id)

    def delete(self) -> None:
        """Removes it from the cluster, once it has ended."""
        self.client._call("delete", self.id)

    def results(self) -> pd.DataFrame:
        """A row for each trial."""
        return frame(self.status())

    def download(self, out: StrPath) -> Folder:
        """Copies it into a run folder."""
        self.client._call("download", self.id, f"--out={Path(out)}")
        return Folder(out)

    def policy(self, *, trial: int | None = None) -> Policy:
        """Of a sweep, by default its best. This downloads the whole run."""
        with tempfile.TemporaryDirectory() as folder:
            return self.download(folder).policy(trial=trial)
