"""`python -m rollgrid` runs the command, also where its folder is not on the PATH."""

import os
import sys

from ._command import RollgridError, find_binary

try:
    binary = find_binary()
except RollgridError as error:
    sys.exit(f"error: {error}")
os.execve(binary, [binary, *sys.argv[1:]], {"ROLLGRID_PYTHON": sys.executable, **os.environ})
