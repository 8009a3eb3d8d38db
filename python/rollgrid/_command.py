"""Calls the binary, and reads its JSON."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

import tomli_w

StrPath = str | os.PathLike[str]
Spec = StrPath | Mapping[str, Any]
BAD_INPUT = 2


class RollgridError(Exception):
    """A command could not do its work."""


class InputError(RollgridError, ValueError):
    """A spec, a file or an argument is unusable."""


def call(
    *arguments: StrPath,
    spec: Spec | None = None,
    overrides: Mapping[str, Any] | None = None,
    timeout: float | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """A run that fails is a result, with its state and its cause, and not an error."""
    wanted = os.environ.get("ROLLGRID_BINARY", "rollgrid")
    if not (binary := shutil.which(wanted)):
        raise RollgridError(f"there is no program {wanted!r}; install rollgrid, or set ROLLGRID_BINARY to its path")
    command, text = [binary, "--json", *(os.fspath(argument) for argument in arguments)], ""
    command += [f"--set={key}={inline(value)}" for key, value in (overrides or {}).items()]
    if isinstance(spec, Mapping):
        command, text = [*command, "-"], tomli_w.dumps(plain(spec))
    elif spec is not None:
        command += ["--", os.fspath(spec)]
    # The caller's own Python has the packages that its environments need.
    env = {"ROLLGRID_PYTHON": sys.executable, **os.environ}
    stderr = None if progress else subprocess.PIPE
    try:
        done = subprocess.run(
            command, input=text, stdout=subprocess.PIPE, stderr=stderr, encoding="utf-8", env=env, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"the run has not ended after {timeout} s, and goes on") from None
    result: dict[str, Any] = json.loads(done.stdout or "{}")
    if done.returncode != 0 and "state" not in result:
        message = result.get("error") or done.stderr or f"rollgrid ended with code {done.returncode}"
        raise (InputError if done.returncode == BAD_INPUT else RollgridError)(message)
    return result


def plain(value: Any) -> Any:
    """Without paths, NumPy values and keys that are None, which TOML has no form for."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def inline(value: Any) -> str:
    """A TOML value on one line; nothing, for None, which restores a default."""
    value = plain(value)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{inline(key)} = {inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return "" if value is None else tomli_w.dumps({"value": value}).removeprefix("value = ").strip()
