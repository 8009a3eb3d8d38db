"""Sends classes and functions that no other process can import, such as those of a script or a notebook.

cloudpickle writes them, with all that they refer to. Its bytes differ from one session to the next, so a run knows its
code by a *fingerprint* instead, which leaves out file names, line numbers and addresses. `_bridge/unpickling.py` reads
the file: a line of JSON with that fingerprint, and then the pickle.
"""

import contextlib
import functools
import hashlib
import io
import json
import operator
import os
import re
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle

from ._command import InputError, own_import_paths

PROTOCOL = 4
ATOMS = (type(None), bool, int, float, complex, str)
# These keys depend on where code stands in its file, or on what else the session has done.
VOLATILE_KEYS = ("__file__", "__firstlineno__", "__slotnames__", "_cloudpickle_submodules")
CODE_FIELDS = ("co_code", "co_consts", "co_names", "co_varnames", "co_argcount", "co_kwonlyargcount", "co_flags")


class Call:
    """Is unpickled as the result of a call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.reduced = (function, arguments)

    def __reduce__(self) -> Any:
        return self.reduced


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Adds the caching decorators, which cloudpickle cannot send. Their caches start empty."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is functools.cached_property:
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        is_cached = type(value) is functools._lru_cache_wrapper
        if is_cached and value.__module__ in ("__main__", *cloudpickle.list_registry_pickle_by_value()):
            decorator = Call(functools.lru_cache, *value.cache_parameters().values())
            return operator.methodcaller("__call__", value.__wrapped__), (decorator,)
        return super().reducer_override(value)


class Parcel:
    """The classes and functions of one spec."""

    def __init__(self) -> None:
        self.members: dict[str, Callable[..., Any]] = {}

    def add(self, member: Callable[..., Any]) -> str:
        """Gives the name under which a spec finds it."""
        wanted = getattr(member, "__name__", "")
        name = stem = wanted if wanted.isidentifier() else "factory"
        while self.members.setdefault(name, member) is not member:
            name = f"{stem}_{len(self.members)}" if name == stem else name + "_"
        return f"pickled:{name}"

    def pack(self, with_local_modules: bool) -> bytes:
        """With `with_local_modules`, what comes from the user's own modules is sent too, and not only named."""
        with sent_whole(local_modules() if with_local_modules else []):
            fingerprint = Fingerprint()
            payload = io.BytesIO()
            try:
                fingerprint.add(self.members)
                Pickler(payload, PROTOCOL).dump(self.members)
            except Exception as error:
                trail = " → ".join(dict.fromkeys(fingerprint.trail or self.members))
                raise InputError(
                    f"the environment cannot be sent to another process, since {trail} cannot be pickled ({error})\n"
                    "help: make such things in the environment's `__init__`, not outside it, or define the "
                    'environment in a file and name it as "module:Class"'
                ) from None
        version = f"{sys.version_info.major}.{sys.version_info.minor}"
        paths = [] if with_local_modules else own_import_paths()
        header = json.dumps({"python": version, "fingerprint": fingerprint.digest.hexdigest(), "paths": paths})
        return header.encode() + b"\n" + payload.getvalue()


def local_modules() -> list[types.ModuleType]:
    """Lists the loaded modules that are neither Python's own nor installed."""
    libraries = tuple(os.path.realpath(sysconfig.get_path(name)) + os.sep for name in ("stdlib", "platstdlib"))
    modules = []
    for name, module in list(sys.modules.items()):
        path = vars(module).get("__file__") if type(module) is types.ModuleType else None
        is_source = isinstance(path, str) and path.endswith(".py") and module.__name__ == name != "__main__"
        if (
            is_source
            and "-packages" + os.sep not in str(path)
            and not os.path.realpath(str(path)).startswith(libraries)
        ):
            modules.append(module)
    return modules


@contextlib.contextmanager
def sent_whole(modules: list[types.ModuleType]) -> Iterator[None]:
    added = [module for module in modules if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


class Fingerprint:
    """Hashes a value by walking all that cloudpickle would write of it."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.pickler = Pickler(io.BytesIO(), PROTOCOL)
        self.seen: dict[int, tuple[int, Any]] = {}
        """This has each object's number under its address. It keeps the object, so that no other gets that address."""
        self.trail: list[str] = []
        """These names lead to the value in hand, and after an error to the one that caused it."""

    def write(self, text: str) -> None:
        self.digest.update(f"{len(text)}:{text}".encode(errors="backslashreplace"))

    def add(self, value: Any) -> None:
        kind = type(value)
        self.write(kind.__name__)
        if kind in ATOMS or value is Ellipsis:
            self.write(repr(value))
        elif kind is bytes:
            self.write(hashlib.sha256(value).hexdigest())
        elif kind is tuple:
            self.add_all(value)
        elif kind in (set, frozenset):
            self.add_all(sorted(value, key=repr))
        elif kind is types.CodeType:
            self.add_all([getattr(value, field) for field in CODE_FIELDS])
        elif id(value) in self.seen:
            self.write(f"object {self.seen[id(value)][0]}")
        else:
            self.seen[id(value)] = (len(self.seen), value)
            if kind is list:
                self.add_all(value)
            elif kind is dict:
                self.add_dict(value)
            else:
                self.add_object(value)

    def add_all(self, values: Any) -> None:
        for value in values:
            self.add(value)
        self.write("end")

    def add_dict(self, table: dict[Any, Any]) -> None:
        for key, value in table.items():
            is_name = isinstance(key, str)
            if is_name and key in VOLATILE_KEYS:
                continue
            depth = len(self.trail)
            if is_name and (key in ("__init__", "__call__") or not key.startswith("__")):
                self.trail.append(f"`{key:.60}`")
            self.add(key)
            self.add(value)
            del self.trail[depth:]
        self.write("end")

    def add_object(self, value: Any) -> None:
        """It is either rebuilt from its parts, or found by its name."""
        reduced = self.pickler.reducer_override(value)
        if reduced is NotImplemented and isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            self.write(f"{value.__module__}.{value.__qualname__}")
            owner = getattr(value, "__self__", None) if isinstance(value, types.BuiltinFunctionType) else None
            self.add(owner)
            return
        if reduced is NotImplemented:
            reducer = self.pickler.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(PROTOCOL)
        if isinstance(reduced, str):
            if getattr(value, "__module__", None) == "__main__":
                raise TypeError("it can only be named, and no other process has this one's `__main__`")
            self.write(reduced)
            return
        make, arguments, *rest = reduced
        if isinstance(value, type):
            # cloudpickle gives each class a random id.
            arguments = tuple(it for it in arguments if not (isinstance(it, str) and re.fullmatch("[0-9a-f]{32}", it)))
        self.add_all([make, arguments, *(list(part) if isinstance(part, Iterator) else part for part in rest)])
