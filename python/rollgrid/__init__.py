"""Starts rollgrid runs, reads their results and loads their policies.

It drives the `rollgrid` binary: the one that ROLLGRID_BINARY names, or else the one on the PATH.
"""

from ._command import InputError, RollgridError
from ._policy import Policy, load_policy
from ._runs import Client, Folder, Run, run

__all__ = ["Client", "Folder", "InputError", "Policy", "RollgridError", "Run", "load_policy", "run"]
