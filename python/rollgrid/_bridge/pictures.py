"""Tells which arrays are pictures, and how their numbers are laid out."""

from __future__ import annotations

from typing import Any

import numpy as np

# An array with a shorter side than this is a small board or a table, which has no use for convolutions.
MIN_SIDE = 5
# An array of floats with two axes is more often a table, such as features by time, unless both are this long.
MIN_FLOAT_PLANE_SIDE = 32
# A leading axis of another length than these counts frames, and not colours.
COLOURS = (1, 3)


def picture_in(space: Any) -> dict[str, Any] | None:
    """Describes a Box or a MultiBinary space as a picture that starts at 0, unless it is none."""
    shape = [int(size) for size in space.shape]
    is_bytes = space.dtype in (np.uint8, np.bool_) or not hasattr(space, "high")
    if len(shape) == 2 and (is_bytes or min(shape) >= MIN_FLOAT_PLANE_SIDE):
        shape = [1, *shape]
    if len(shape) not in (3, 4):
        return None
    frames = shape[0] if len(shape) == 4 else 1
    first, middle, last = shape[-3:]
    is_channels_last = first == middle or (middle != last and last <= first)
    height, width, channels = (first, middle, last) if is_channels_last else (middle, last, first)
    if min(height, width) < MIN_SIDE:
        return None
    if not is_channels_last and channels not in COLOURS:
        frames, channels = frames * channels, 1
    highest = float(np.max(getattr(space, "high", 1)))
    return {
        "start": 0,
        "frames": frames,
        "channels": channels,
        "height": height,
        "width": width,
        "is_channels_last": is_channels_last,
        "unit": highest if 1 < highest <= 2**16 else 1.0,
    }
