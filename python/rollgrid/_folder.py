"""Runs on this machine, and their folders."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ._command import StrPath, call
from ._policy import Policy, load_policy
from ._results import Results
from ._spec import Overrides, Spec, prepare

Trackers = str | Sequence[str]


def flags(**values: Any) -> list[str]:
    """Writes `--name=value` for each value or item of a list, `--name` for True, and nothing for None or False."""
    written = []
    for name, value in values.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, list | tuple):
            written += [f"{flag}={item}" for item in value]
        elif value is not None and value is not False:
            written.append(flag if value is True else f"{flag}={value}")
    return written


def as_path(path: StrPath | None) -> Path | None:
    return None if path is None else Path(path)


class Folder(Results):
    """A run folder."""

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path).absolute()

    def __repr__(self) -> str:
        return f"Folder({str(self.path)!r})"

    def status(self) -> dict[str, Any]:
        """The fields of `rollgrid status --json`."""
        return call("status", self.path)

    def evaluate(self, *, trial: int | None = None, video: StrPath | None = None) -> dict[str, Any]:
        """The mean metrics of the policy and of each baseline. `video` names a .gif, .mp4 or .webm to record."""
        return call("evaluate", self.path, *flags(trial=trial, video=as_path(video)))

    def policy(self, *, trial: int | None = None) -> Policy:
        """Of a sweep, by default its best."""
        return load_policy(self.path, trial=trial)

    def policies(self) -> dict[int, Policy]:
        """The policy of each trial that has succeeded, under the trial's index."""
        succeeded = [trial["index"] for trial in self.status()["trials"] if trial["state"] == "succeeded"]
        return {index: self.policy(trial=index) for index in succeeded}

    def report(self) -> Path:
        """Writes the HTML page, and gives its path."""
        return Path(call("report", self.path)["path"])

    def track(self, to: Trackers) -> None:
        """Sends "mlflow", "wandb" or both what they lack of this run."""
        call("track", self.path, *flags(to=to))


def run(
    spec: Spec,
    out: StrPath | None = None,
    *,
    overrides: Overrides = None,
    workers: int | None = None,
    progress: bool = True,
    track: Trackers = (),
    allow_changed_code: bool = False,
) -> Folder:
    """Trains here into `out`, by default `runs/NAME`, or goes on with what is there.

    `spec` is a file, a dict, or an environment's class or factory, which PPO then learns. Paths in a dict are relative
    to the current folder. After Ctrl-C, the same call goes on. A trial that fails raises nothing: its state and its
    error are in the results.
    """
    options = flags(out=as_path(out), workers=workers, track=track, allow_changed_code=allow_changed_code)
    with prepare(spec, overrides) as invocation:
        result = call("run", *options, *invocation.arguments, text=invocation.text, progress=progress)
    # An id is the name of the default folder, and then a hash.
    return Folder(Path("runs", result["id"].rpartition("-")[0]) if out is None else out)
