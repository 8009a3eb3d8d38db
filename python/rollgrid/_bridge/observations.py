"""Checks observations, and makes them flat rows of float32 as `gymnasium.spaces.flatten` does.

A text within a Dict or a Tuple is left out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .errors import Refusal
from .pictures import picture_in
from .spaces import Choices, is_a, members_of


class Flattener(NamedTuple):
    width: int
    flatten: Callable[[Any], bytes]
    layout: dict[str, Any]
    """It lets an exported policy flatten observations in the same way."""
    pictures: tuple[dict[str, Any], ...] = ()
    left_out: tuple[str, ...] = ()
    """These are the keys of the texts."""


def flattener(space: Any) -> Flattener:
    if is_a(space, "Box", "MultiBinary"):
        return array_flattener(space)
    if is_a(space, "Discrete", "MultiDiscrete"):
        return one_hot_flattener(space)
    if is_a(space, "Dict", "Tuple"):
        return nested_flattener(space)
    raise Refusal(f"it observes {space}", "use Box, Discrete, MultiDiscrete, MultiBinary, or a Dict or Tuple of those")


def misfit(space: Any, value: Any) -> Refusal:
    shown = f"one of shape {value.shape}" if getattr(value, "shape", ()) else f"{value!r:.200}"
    return Refusal(f"the observation space is {space}, but it gave {shown}", "make the two agree")


def array_flattener(space: Any) -> Flattener:
    shape = space.shape

    def flatten(value: Any) -> bytes:
        try:
            found = np.asarray(value, np.float32)
        except (TypeError, ValueError):
            raise misfit(space, value) from None
        if found.shape != shape or value is None:
            raise misfit(space, value)
        return found.tobytes()

    picture = picture_in(space)
    return Flattener(
        int(np.prod(shape)), flatten, {"shape": [int(size) for size in shape]}, (picture,) if picture else ()
    )


def one_hot_flattener(space: Any) -> Flattener:
    choices = Choices(space)
    as_numbers = array_flattener(space).flatten
    counts = choices.counts.tolist()
    starts = choices.starts.tolist()
    one = np.float32(1).tobytes()

    def flatten(value: Any) -> bytes:
        pieces = []
        for place, number in enumerate(np.frombuffer(as_numbers(value), np.float32).tolist()):
            index = number - starts[place]
            if not (0 <= index < counts[place] and index % 1 == 0):
                raise misfit(space, value)
            pieces += [bytes(4 * int(index)), one, bytes(4 * (counts[place] - int(index) - 1))]
        return b"".join(pieces)

    return Flattener(sum(counts), flatten, {"counts": counts, "starts": starts})


def nested_flattener(space: Any) -> Flattener:
    texts = [key for key, member in members_of(space).items() if is_a(member, "Text", "MissionSpace")]
    members = {key: flattener(member) for key, member in members_of(space).items() if key not in texts}
    if not members:
        raise Refusal(
            f"it observes {space!s:.200}, which has no numbers", "add a wrapper that turns its text into some"
        )

    def flatten(value: Any) -> bytes:
        try:
            values = {key: value[key] for key in members}
        except (KeyError, IndexError, TypeError):
            raise misfit(space, value) from None
        return b"".join([member.flatten(values[key]) for key, member in members.items()])

    width = 0
    pictures: list[dict[str, Any]] = []
    left_out = [str(key) for key in texts]
    for key, member in members.items():
        pictures += [{**picture, "start": width + picture["start"]} for picture in member.pictures]
        left_out += [f"{key}.{inner}" for inner in member.left_out]
        width += member.width
    keys = [key if isinstance(key, int) else str(key) for key in members]
    layout = {"keys": keys, "members": [member.layout for member in members.values()]}
    return Flattener(width, flatten, layout, tuple(pictures), tuple(left_out))
