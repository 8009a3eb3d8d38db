"""Trains policies with rollgrid, reads their results and loads them.

It drives the `rollgrid` command: the one that ROLLGRID_BINARY names, or the one that came with this package, or else
the one on the PATH.
"""

from ._cluster import Client, Run, submit
from ._command import InputError, RollgridError
from ._folder import Folder, run
from ._policy import Policy, load_policy

__all__ = ["Client", "Folder", "InputError", "Policy", "RollgridError", "Run", "load_policy", "run", "submit"]
