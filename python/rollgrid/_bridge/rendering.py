"""Makes environments that can render, and packs their frames."""

from __future__ import annotations

import contextlib
import inspect
import math
import os
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from .errors import Refusal
from .wrappers import layers

MODE = "rgb_array"
DEFAULT_RATE = 30.0
# A smaller frame is enlarged by a whole factor, so that it can be seen.
MIN_SIDE = 256
MAX_SIDE = 8192


def make_renderable(make: Callable[..., Any], kwargs: dict[str, Any]) -> Any:
    """A factory that takes no `render_mode` has it set afterwards, which is enough for most environments."""
    if not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        # Otherwise pygame looks for a screen, and prints errors.
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    try:
        return make(**{**kwargs, "render_mode": MODE})
    except Exception as error:
        if not isinstance(error, TypeError) and "render_mode" not in str(error):
            raise
    env = make(**kwargs)
    with contextlib.suppress(AttributeError):
        layers(env)[-1].render_mode = MODE
    return env


def pack_frame(env: Any) -> bytes:
    """Gives the width, the height and the frames a second, and then red, green and blue for each pixel."""
    pixels = as_rgb(render(env))
    factor = math.ceil(MIN_SIDE / max(pixels.shape[:2]))
    pixels = pixels.repeat(factor, axis=0).repeat(factor, axis=1)
    metadata = getattr(env, "metadata", None) or {}
    rate = float(metadata.get("render_fps") or metadata.get("video.frames_per_second") or DEFAULT_RATE)
    height, width = pixels.shape[:2]
    return struct.pack("=IIf", width, height, rate if 0.1 <= rate <= 10_000 else DEFAULT_RATE) + bytes(pixels.tobytes())


def render(env: Any) -> Any:
    """Old Gym took the mode here."""
    method = getattr(layers(env)[-1], "render", None)
    if method is None:
        return None
    try:
        return env.render(mode=MODE) if "mode" in inspect.signature(method).parameters else env.render()
    except NotImplementedError:
        return None


def as_rgb(frame: Any) -> Any:
    """Takes grey, RGB or RGBA. Floats go from 0 to 1, unless any is above that."""
    pixels = np.asarray(frame)
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    is_picture = pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4) and pixels.dtype.kind in "buif"
    if not (is_picture and pixels.size and max(pixels.shape) <= MAX_SIDE):
        given = f"an array of the shape {pixels.shape}" if isinstance(frame, np.ndarray) else f"{frame!r:.100}"
        raise Refusal(
            f"it cannot render a video, since `render` gave {given}",
            f'return an array of height, width and 3 colours when `render_mode` is "{MODE}"',
        )
    if pixels.dtype.kind in "bf" and pixels.max() <= 1:
        pixels = (pixels * 255.0).round()
    colours = [0, 0, 0] if pixels.shape[2] == 1 else [0, 1, 2]
    return pixels[..., colours].clip(0, 255).astype(np.uint8)
