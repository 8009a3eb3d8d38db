"""A run's status as tables, wherever the run is."""

from collections.abc import Mapping
from typing import Any

import pandas as pd


def row(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Swept keys keep their names. The fields of any other table get its name before theirs, as in `metrics.return`."""
    cells = {key: value for key, value in entry.items() if not isinstance(value, dict)} | dict(entry["params"])
    for name, table in entry.items():
        if isinstance(table, dict) and name != "params":
            cells |= {f"{name}.{key}": value for key, value in table.items()}
    return cells


class Results:
    """What a run folder and a run on a cluster have in common."""

    def status(self) -> dict[str, Any]:
        """The fields of `rollgrid status --json`."""
        raise NotImplementedError

    def results(self) -> pd.DataFrame:
        """A row for each trial."""
        return pd.DataFrame([row(trial) for trial in self.status()["trials"]])

    def leaderboard(self) -> pd.DataFrame:
        """A row for each configuration of a sweep, the best first."""
        return pd.DataFrame([row(configuration) for configuration in self.status().get("configurations", [])])
