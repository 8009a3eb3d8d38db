"""A trained policy, on ONNX Runtime."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from numpy.typing import ArrayLike, NDArray

from ._command import InputError, StrPath, call


class Policy:
    """Turns raw observations into the environment's actions."""

    def __init__(self, model: bytes) -> None:
        self._session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
        self._widths: dict[str, int] = {port.name: port.shape[1] for port in self._session.get_inputs()}
        self._state: NDArray[np.float32] | None = None

    def __call__(self, observation: ArrayLike) -> NDArray[Any]:
        """Takes one flat observation, or a row for each of several episodes. A lone discrete action is a scalar."""
        given, width = np.asarray(observation, np.float32), self._widths["observation"]
        if given.ndim not in (1, 2) or given.shape[-1] != width:
            raise InputError(f"an observation has {width} numbers, not the shape {given.shape}; make it flat")
        inputs = {"observation": np.atleast_2d(given)}
        if "state" in self._widths:
            blank = np.zeros((len(inputs["observation"]), self._widths["state"]), np.float32)
            inputs["state"] = blank if self._state is None else self._state
            if inputs["state"].shape != blank.shape:
                raise InputError("the policy remembers another number of episodes; call reset() first")
        actions, *state = self._session.run(None, inputs)
        self._state = state[0] if state else None
        found: NDArray[Any] = actions[0] if given.ndim == 1 else actions
        return found

    def reset(self) -> None:
        """Call this when an episode starts. Only a recurrent NEAT policy has anything to forget."""
        self._state = None


def load_policy(path: StrPath, *, trial: int | None = None) -> Policy:
    """Loads an exported ONNX file, or the policy in a run folder: of a sweep, by default its best."""
    if Path(path).is_file():
        return Policy(Path(path).read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "policy.onnx")
        call("export", Path(path).absolute(), "--out", model, *([] if trial is None else [f"--trial={trial}"]))
        return Policy(model.read_bytes())
