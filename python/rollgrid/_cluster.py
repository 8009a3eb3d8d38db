"""Runs on a cluster."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ._command import StrPath, call
from ._folder import Folder, Trackers, as_path, flags
from ._policy import Policy
from ._results import Results
from ._spec import Overrides, Spec, prepare


@dataclass(frozen=True)
class Client:
    """A cluster. Its address, token and certificates default to the variables that the binary reads."""

    coordinator: str | None = None
    flags: Sequence[str] = ()
    """More flags for every command, such as `--token-file`."""

    def submit(self, spec: Spec, *, overrides: Overrides = None, resume: "Run | str | None" = None) -> "Run":
        """Sends what `rollgrid.run` takes, with its data. `resume` is a run to give a larger budget or more trials."""
        options = flags(resume=resume.id if isinstance(resume, Run) else resume)
        with prepare(spec, overrides, is_for_cluster=True) as invocation:
            return Run(self, self._call("submit", *options, *invocation.arguments, text=invocation.text)["id"])

    def run(self, name: str) -> "Run":
        """The run with this id, or the latest with this name."""
        return Run(self, self._call("status", name)["id"])

    def _call(self, command: str, *arguments: StrPath, **options: Any) -> dict[str, Any]:
        return call(command, *flags(coordinator=self.coordinator), *self.flags, *arguments, **options)


@dataclass(frozen=True)
class Run(Results):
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

    def download(self, out: StrPath) -> Folder:
        """Copies it into a run folder."""
        self.client._call("download", self.id, *flags(out=as_path(out)))
        return Folder(out)

    def policy(self, *, trial: int | None = None) -> Policy:
        """Of a sweep, by default its best. This downloads the whole run."""
        with tempfile.TemporaryDirectory() as folder:
            return self.download(folder).policy(trial=trial)

    def policies(self) -> dict[int, Policy]:
        """The policy of each trial that has succeeded, under the trial's index. This downloads the whole run once."""
        with tempfile.TemporaryDirectory() as folder:
            return self.download(folder).policies()

    def track(self, to: Trackers, *, watch: bool = False) -> None:
        """Sends "mlflow", "wandb" or both what they lack of this run; with `watch`, until it ends."""
        self.client._call("track", self.id, *flags(to=to, watch=watch))


def submit(spec: Spec, coordinator: str | None = None, *, overrides: Overrides = None) -> Run:
    """Sends a run to a cluster, by default the one that ROLLGRID_COORDINATOR names, and returns at once."""
    return Client(coordinator).submit(spec, overrides=overrides)
