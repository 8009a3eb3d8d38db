"""Loads the classes and functions that the package's `_pickling` has sent."""

from __future__ import annotations

import json
import pickle
import sys
import types

from .errors import Refusal

MODULE = "pickled"


def load_pickle(contents: bytes) -> str:
    """Makes them the members of a module, and gives their fingerprint. The first line is a header in JSON."""
    line, _, payload = contents.partition(b"\n")
    try:
        header = json.loads(line)
        version = header["python"]
        fingerprint = str(header["fingerprint"])
        paths = [str(path) for path in header["paths"]]
    except (ValueError, LookupError, TypeError):
        raise Refusal("`env.pickle` is not a file of rollgrid's", "pass the class itself to `rollgrid.run`") from None
    own_version = f"{sys.version_info.major}.{sys.version_info.minor}"
    if version != own_version:
        raise Refusal(
            f"it was pickled by Python {version}, and {sys.executable} is {own_version}",
            f"use Python {version} here too, or define the environment in a file and list that in `env.files`",
        )
    # A later command finds the modules that lay beside the script.
    sys.path += [path for path in paths if path not in sys.path]
    module = sys.modules[MODULE] = types.ModuleType(MODULE)
    vars(module).update(pickle.loads(payload))
    return fingerprint
