"""Calls the binary, and reads its JSON."""

import contextlib
import importlib.metadata
import json
import os
import shutil
import site
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from ._progress import Relay

StrPath = str | os.PathLike[str]
BAD_INPUT = 2
INTERRUPTED = 130


class RollgridError(Exception):
    """A command could not do its work."""


class InputError(RollgridError, ValueError):
    """A spec, a file or an argument is unusable."""


def installed_binary() -> str | None:
    """Gives the command that was installed with this package, if it came with one."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("rollgrid") or ():
            if file.name == "rollgrid" and Path(file.locate()).is_file():
                return os.fspath(file.locate())
    # `pip install --target` records another place than it uses.
    return shutil.which("rollgrid", path=Path(__file__).parents[1] / "bin")


def find_binary() -> str:
    wanted = os.environ.get("ROLLGRID_BINARY") or installed_binary() or "rollgrid"
    if not (binary := shutil.which(wanted)):
        raise RollgridError(f"there is no program {wanted!r}; install rollgrid, or set ROLLGRID_BINARY to its path")
    return binary


def own_import_paths() -> list[str]:
    """Lists the folders that this process imports from and a new one might not, such as its script's."""
    libraries = (os.path.join(sys.prefix, "lib"), os.path.join(sys.base_prefix, "lib"), site.getusersitepackages())
    return [os.path.abspath(path) for path in sys.path if not path.startswith(libraries)]


def child_environment() -> dict[str, str]:
    """Environments run in the caller's own Python, and can import what the caller can."""
    env = {"ROLLGRID_PYTHON": sys.executable, **os.environ}
    if env["ROLLGRID_PYTHON"] == sys.executable:
        env["PYTHONPATH"] = os.pathsep.join(filter(None, [*own_import_paths(), env.get("PYTHONPATH")]))
    return env


def call(*arguments: StrPath, text: str = "", timeout: float | None = None, progress: bool = False) -> dict[str, Any]:
    """Runs a command with `text` as its input. A run that fails is a result, with its state and cause, and no error."""
    command = [find_binary(), "--json", *(os.fspath(argument) for argument in arguments)]
    relay = Relay(is_shown=progress)
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as answer:
        given.write(text.encode())
        given.seek(0)
        stderr = subprocess.PIPE if relay.is_needed else None
        env = relay.variables() | child_environment()
        with subprocess.Popen(command, stdin=given, stdout=answer, stderr=stderr, env=env) as child:
            listener = threading.Thread(target=relay.pass_on, args=[child.stderr or ()], daemon=True)
            listener.start()
            try:
                wait_for(child, timeout)
            finally:
                listener.join()
        answer.seek(0)
        result: dict[str, Any] = json.loads(answer.read() or "{}")
    if child.returncode == INTERRUPTED:
        raise KeyboardInterrupt
    if child.returncode != 0 and "state" not in result:
        message = result.get("error") or relay.last_lines() or f"rollgrid ended with code {child.returncode}"
        raise (InputError if child.returncode == BAD_INPUT else RollgridError)(message)
    return result


def wait_for(child: subprocess.Popen[bytes], timeout: float | None) -> None:
    """On Ctrl-C, the child may write its checkpoints first. A second one does not wait for that."""
    try:
        child.wait(timeout)
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"the run has not ended after {timeout} s, and goes on") from None
    except KeyboardInterrupt:
        child.terminate()
        child.wait()
        raise
    finally:
        child.kill()
