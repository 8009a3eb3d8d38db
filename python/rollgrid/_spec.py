"""Turns a spec as Python gives it into the binary's arguments and input."""

import contextlib
import dataclasses
import functools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from ._command import InputError, StrPath
from ._pickling import Parcel

Factory = Callable[..., Any]
Spec = StrPath | Mapping[str, Any] | Factory
Overrides = Mapping[str, Any] | None


@dataclasses.dataclass(frozen=True)
class Invocation:
    """These arguments go last on a command line, and the text is its input."""

    arguments: list[str]
    text: str


@contextlib.contextmanager
def prepare(spec: Spec, overrides: Overrides, is_for_cluster: bool = False) -> Iterator[Invocation]:
    """Any classes and functions in the spec are pickled into a file, which lasts as long as the context."""
    parcel = Parcel()
    if isinstance(spec, str | os.PathLike):
        source, text = os.fspath(spec), ""
    else:
        tables = spec if isinstance(spec, Mapping) else {"env": spec, "algorithm": "ppo"}
        source, text = "-", tomli_w.dumps(plain(tables, "", parcel))
    changes = {key: plain(value, key, parcel) for key, value in (overrides or {}).items()}
    with tempfile.TemporaryDirectory() as folder:
        if parcel.members:
            path = Path(folder, "environment.pickle")
            path.write_bytes(parcel.pack(with_local_modules=is_for_cluster))
            if isinstance(spec, Mapping) and "env" not in spec:
                changes.setdefault("env.id", "gymnasium")
            changes["env.pickle"] = os.fspath(path)
        yield Invocation([*(f"--set={key}={inline(value)}" for key, value in changes.items()), "--", source], text)


def plain(value: Any, key: str, parcel: Parcel) -> Any:
    """Gives a value that TOML has a form for. `key` is its dotted place in the spec."""
    value = spelled_out(value, key)
    if isinstance(value, Mapping):
        items = ((name, item) for name, item in value.items() if item is not None)
        return {name: plain(item, f"{key}.{name}".lstrip("."), parcel) for name, item in items}
    if isinstance(value, list | tuple | range):
        return [plain(item, key, parcel) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, type) and hasattr(value, "step") and hasattr(value, "reset"):
        raise InputError(
            f"the environment is an instance of {type(value).__name__}, and rollgrid needs to make many; "
            "pass its class, or a function that makes one"
        )
    if callable(value) and key.endswith(("env.name", "env.name.choice", "env.wrappers", "env.wrappers.name")):
        return parcel.add(value)
    if hasattr(value, "tolist") and not callable(value):
        return value.tolist()
    try:
        tomli_w.dumps({} if value is None else {"value": value})
    except TypeError:
        raise InputError(
            f"`{key}` is a {type(value).__name__}, which a spec cannot hold; to give it to an environment, "
            "pass a function that makes the environment with it, such as a `functools.partial`"
        ) from None
    return value


def spelled_out(value: Any, key: str) -> Any:
    """Writes out an `env` or an `algorithm` that is not a table, and finds the ids that only this process knows."""
    part = key.rpartition(".")[2]
    is_table = key == part or (key.startswith(("sweep.variants.", "sweep.tasks.")) and key.count(".") == 3)
    if is_table and part in ("env", "algorithm") and value is not None:
        if isinstance(value, str):
            is_gymnasiums = part == "env" and (":" in value or not value.islower() or "-v" in value)
            return {"id": "gymnasium", "name": value} if is_gymnasiums else {"id": value}
        if part == "env" and not isinstance(value, Mapping):
            return {"id": "gymnasium", "name": value}
        if part == "env" and "name" in value:
            return {"id": "gymnasium", **value}
    if key.endswith("env.name") and isinstance(value, str):
        return registered_here(value) or value
    return value


def registered_here(env_id: str) -> Factory | None:
    """Gives a factory for an id whose class a script or a notebook has registered, since no other process knows it."""
    gymnasium: Any = sys.modules.get("gymnasium")
    registration = gymnasium and gymnasium.registry.get(env_id)
    if not registration:
        return None
    entry_point = registration.entry_point
    if isinstance(entry_point, str) and entry_point.startswith("__main__:"):
        entry_point = gymnasium.envs.registration.load_env_creator(entry_point)
    if getattr(entry_point, "__module__", None) != "__main__":
        return None
    return functools.partial(gymnasium.make, dataclasses.replace(registration, entry_point=entry_point))


def inline(value: Any) -> str:
    """Writes a plain value as TOML on one line. None gives nothing, which restores a default."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{inline(key)} = {inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return "" if value is None else tomli_w.dumps({"value": value}).removeprefix("value = ").strip()
