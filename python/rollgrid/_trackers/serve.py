"""Passes the binary's requests on to one tracker. Each is a line of JSON, and so is each answer."""

from __future__ import annotations

import json
import os
import sys
from typing import Any

MAX_MESSAGE = 600
# rollgrid asks these libraries to report nothing about itself to their makers.
PRIVACY = {"MLFLOW_DISABLE_TELEMETRY": "true", "WANDB_ERROR_REPORTING": "false"}


def open_tracker(name: str, source: str, place: str | None, run_name: str) -> Any:
    module: dict[str, Any] = {"__name__": f"to_{name}"}
    try:
        exec(compile(source, f"<to_{name}>", "exec"), module)
    except ModuleNotFoundError as error:
        raise RuntimeError(f"{error}\nhelp: `{sys.executable} -m pip install {name}`") from None
    return module["Tracker"](place, run_name)


def main() -> None:
    """The first request names the tracker, and each later one is a trial. The end of the input is answered too."""
    # The current folder may hold one called `wandb`, and the libraries print.
    sys.path[:] = [path for path in sys.path if path]
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    for name, value in PRIVACY.items():
        os.environ.setdefault(name, value)
    try:
        tracker = open_tracker(**json.loads(requests.readline()))
        try:
            print("{}", file=answers)
            for line in requests:
                tracker.send(json.loads(line))
                print("{}", file=answers)
        finally:
            tracker.close()
        print("{}", file=answers)
    except Exception as error:
        print(json.dumps({"error": str(error)[:MAX_MESSAGE] or repr(error)}), file=answers)


if __name__ == "__main__":
    main()
