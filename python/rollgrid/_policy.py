"""A trained policy, on ONNX Runtime."""

import contextlib
import json
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from numpy.typing import ArrayLike, NDArray

from ._command import InputError, StrPath, call


def nest(numbers: Iterator[Any], layout: dict[str, Any]) -> Any:
    """Takes the numbers of a Dict or Tuple action in their order, and gives each member its own shape and type."""
    if "members" in layout:
        members = [nest(numbers, member) for member in layout["members"]]
        return dict(zip(layout["keys"], members, strict=True)) if "keys" in layout else tuple(members)
    values = [next(numbers) for _ in range(math.prod(layout["shape"]))]
    return np.array(values).astype(layout["dtype"]).reshape(layout["shape"])[()]


def flatten(value: Any, layout: dict[str, Any]) -> NDArray[np.float32]:
    """Makes one observation flat, as it was in training."""
    if "members" in layout:
        members = zip(layout["keys"], layout["members"], strict=True)
        return np.concatenate([flatten(value[key], member) for key, member in members])
    if "counts" in layout:
        choices = zip(np.ravel(value), layout["starts"], layout["counts"], strict=True)
        one_hot = [np.arange(count) == choice - start for choice, start, count in choices]
        if not all(options.any() for options in one_hot):
            raise ValueError(f"{value} is out of range")
        return np.concatenate(one_hot).astype(np.float32)
    if list(np.shape(value)) != layout["shape"]:
        raise ValueError(f"an array has the shape {np.shape(value)} in place of {tuple(layout['shape'])}")
    return np.ravel(np.asarray(value, np.float32))


class Policy:
    """Turns raw observations into the environment's actions."""

    def __init__(self, model: bytes) -> None:
        self._session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
        self._widths: dict[str, int] = {port.name: port.shape[1] for port in self._session.get_inputs()}
        metadata = self._session.get_modelmeta().custom_metadata_map
        self._layout = json.loads(metadata.get("action_layout", "null"))
        self._observation_layout = json.loads(metadata.get("observation_layout", "null"))
        self._state: NDArray[np.float32] | None = None

    def __call__(self, observation: Any, action_mask: ArrayLike | None = None) -> Any:
        """Takes one observation, flat or as the environment gives it, or one for each of several episodes.

        A lone discrete action is a scalar. A Dict or Tuple action comes as a dict or a tuple, and those of several
        episodes as a list. A policy that was trained with masks needs `action_mask` too.
        """
        given = self._checked("observation", self._flat(observation))
        inputs = {"observation": np.atleast_2d(given)}
        episodes = len(inputs["observation"])
        if "action_mask" in self._widths:
            if action_mask is None:
                raise InputError("the policy was trained with action masks; pass the environment's as `action_mask`")
            inputs["action_mask"] = np.atleast_2d(self._checked("action_mask", action_mask))
            if len(inputs["action_mask"]) != episodes:
                raise InputError(f"there are {episodes} observations; pass as many masks")
        elif action_mask is not None:
            raise InputError("the policy was trained without action masks, and would ignore this one; leave it out")
        if "state" in self._widths:
            blank = np.zeros((episodes, self._widths["state"]), np.float32)
            inputs["state"] = blank if self._state is None else self._state
            if inputs["state"].shape != blank.shape:
                raise InputError("the policy remembers another number of episodes; call reset() first")
        actions, *state = self._session.run(None, inputs)
        self._state = state[0] if state else None
        if self._layout:
            actions = [nest(iter(np.ravel(action)), self._layout) for action in actions]
        return actions[0] if given.ndim == 1 else actions

    def _flat(self, observation: Any) -> Any:
        """An array of flat observations is taken as it is."""
        layout = self._observation_layout
        if not layout:
            return observation
        with contextlib.suppress(TypeError, ValueError):
            array = np.asarray(observation, np.float32)
            if array.ndim in (1, 2) and array.shape[-1] == self._widths["observation"]:
                return array
        try:
            return flatten(observation, layout)
        except (LookupError, TypeError, ValueError) as error:
            if isinstance(observation, (list, np.ndarray)):
                with contextlib.suppress(LookupError, TypeError, ValueError):
                    return np.stack([flatten(single, layout) for single in observation])
            raise InputError(
                f"this is no observation of the policy's environment ({error!r}); pass one as it is"
            ) from None

    def _checked(self, name: str, values: ArrayLike) -> NDArray[np.float32]:
        given = np.asarray(values, np.float32)
        width = self._widths[name]
        if given.ndim not in (1, 2) or given.shape[-1] != width:
            raise InputError(f"an {name} has {width} numbers, not the shape {given.shape}; make it flat")
        return given

    def reset(self) -> None:
        """Call this when an episode starts. Only a policy with a memory or a history has anything to forget."""
        self._state = None


def load_policy(path: StrPath, *, trial: int | None = None) -> Policy:
    """Loads an exported ONNX file, or the policy in a run folder: of a sweep, by default its best."""
    if Path(path).is_file():
        return Policy(Path(path).read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "policy.onnx")
        call("export", Path(path).absolute(), "--out", model, *([] if trial is None else [f"--trial={trial}"]))
        return Policy(model.read_bytes())
