"""Runs a user's environment for the rollgrid binary, which carries this file. `bridge/` is the other side.

It needs only Gymnasium and NumPy, in any Python from 3.9.
"""

from __future__ import annotations

import contextlib
import faulthandler
import importlib
import io
import json
import os
import signal
import struct
import sys
import traceback
from collections.abc import Callable
from typing import Any

DESCRIBE, RESET, STEP = range(3)
HEADER = struct.Struct("=II")
MAX_WIDTH = 100_000
# Whole numbers beyond this are not exact in single precision.
MAX_CHOICE = 2**24


class Refusal(Exception):
    """The environment breaks a rule of the interface, so no traceback would help."""

    def __init__(self, cause: str, next_step: str) -> None:
        super().__init__(f"{cause}\nhelp: {next_step}")


def observer(space: Any) -> tuple[int, Callable[[Any], bytes]]:
    """The size of a flat observation, and what checks one and makes it flat, as `gymnasium.spaces.flatten` does."""
    import numpy as np
    from gymnasium import spaces

    def misfit(value: Any) -> Refusal:
        shown = f"one of shape {value.shape}" if getattr(value, "shape", ()) else f"{value!r:.200}"
        return Refusal(f"the observation space is {space}, but it gave {shown}", "make the two agree")

    def array(value: Any) -> bytes:
        try:
            found = np.asarray(value, np.float32)
        except (TypeError, ValueError):
            raise misfit(value) from None
        if found.shape != shape or value is None:
            raise misfit(value)
        return found.tobytes()

    def one_hot(value: Any) -> bytes:
        numbers = np.frombuffer(array(value), np.float32) - starts
        if not ((numbers >= 0) & (numbers < counts) & (numbers % 1 == 0)).all():
            raise misfit(value)
        flat = np.zeros(counts.sum(), np.float32)
        flat[np.cumsum(counts) - counts + numbers.astype(int)] = 1
        return flat.tobytes()

    def joined(value: Any) -> bytes:
        try:
            parts = [value[key] for key in members]
        except (KeyError, IndexError, TypeError):
            raise misfit(value) from None
        return b"".join(members[key][1](parts[place]) for place, key in enumerate(members))

    shape = getattr(space, "shape", None)
    if isinstance(space, (spaces.Box, spaces.MultiBinary)):
        return int(np.prod(space.shape)), array
    if isinstance(space, (spaces.Discrete, spaces.MultiDiscrete)):
        counts, starts = choices(space)
        return int(counts.sum()), one_hot
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        keys: Any = space.spaces if isinstance(space, spaces.Dict) else range(len(space))
        members = {key: observer(space[key]) for key in keys}
        return sum(size for size, _ in members.values()), joined
    raise Refusal(f"it observes {space}", "use Box, Discrete, MultiDiscrete, MultiBinary, or a Dict or Tuple of those")


def choices(space: Any) -> tuple[Any, Any]:
    """For each whole number of a space: how many it may be, and the lowest."""
    import numpy as np

    counts = np.ravel(space.nvec if hasattr(space, "nvec") else space.n).astype(int)
    starts = np.ravel(getattr(space, "start", 0)).astype(int) + 0 * counts
    if counts.sum() > MAX_WIDTH or abs(starts).max() + counts.max() > MAX_CHOICE:
        raise Refusal(f"{space} is too large", f"keep it within {MAX_WIDTH:,} choices, or use a Box")
    return counts, starts


def actor(space: Any) -> tuple[list[dict[str, float]], Callable[[Any], Any]]:
    """What each number of an action may be, and what makes an action of them."""
    import numpy as np
    from gymnasium import spaces

    def whole(numbers: Any) -> Any:
        return np.rint(numbers).astype(space.dtype).reshape(space.shape)

    if isinstance(space, spaces.Box):
        if not space.is_bounded():
            raise Refusal(f"its actions, {space}, have no bounds", "give each a finite low and high")
        low, high = space.low.ravel(), space.high.ravel()
        bounds = [{"low": float(low[place]), "high": float(high[place])} for place in range(low.size)]
        is_real = np.issubdtype(space.dtype, np.floating)
        return bounds, (lambda numbers: np.array(numbers, space.dtype).reshape(space.shape)) if is_real else whole
    if isinstance(space, spaces.MultiBinary):
        return [{"count": 2, "start": 0}] * int(np.prod(space.shape)), whole
    if isinstance(space, (spaces.Discrete, spaces.MultiDiscrete)):
        counts, starts = choices(space)
        parts: list[dict[str, float]] = [{"count": int(n), "start": int(starts[at])} for at, n in enumerate(counts)]
        if isinstance(space, spaces.MultiDiscrete):
            return parts, whole
        # They have the type that `space.sample` gives, which `space.contains` checks fastest.
        options = {float(option): option for option in np.arange(counts[0], dtype=space.dtype) + space.start}
        return parts, lambda numbers: options[numbers[0]]
    raise Refusal(f"its actions are {space}", "use Box, Discrete, MultiDiscrete or MultiBinary")


def unpack(result: Any, method: str, names: tuple[str, ...]) -> Any:
    if not isinstance(result, (tuple, list)) or len(result) != len(names):
        raise Refusal(f"`{method}` gave {result!r:.200}", f"return {', '.join(names)}")
    return result


def number(reward: Any) -> float:
    try:
        return float(reward.item() if hasattr(reward, "item") else reward)
    except (TypeError, ValueError, RuntimeError):
        raise Refusal(f"it gave the reward {reward!r:.200}", "return one number") from None


class Single:
    """Speaks to Gymnasium environments with the spaces of `sample`."""

    is_parallel = False

    def __init__(self, sample: Any) -> None:
        size, self.flatten = observer(sample.observation_space)
        parts, self.act = actor(sample.action_space)
        self.members = [{"observation": size, "parts": parts, "is_rival": False}]
        self.outcome = struct.Struct("=d??").pack

    def reset(self, env: Any, seed: int) -> bytes:
        return self.flatten(unpack(env.reset(seed=seed), "reset", ("observation", "info"))[0])

    def step(self, env: Any, numbers: Any) -> bytes:
        seen, reward, ended, cut, _ = unpack(
            env.step(self.act(numbers)), "step", ("observation", "reward", "terminated", "truncated", "info")
        )
        return self.flatten(seen) + self.outcome(reward if type(reward) is float else number(reward), ended, cut)


class Parallel:
    """Speaks to PettingZoo environments. An agent that is not in play sees zeros and earns nothing."""

    is_parallel = True

    def __init__(self, sample: Any, rivals: list[str]) -> None:
        self.names = sorted(sample.possible_agents, key=lambda name: str(name) in rivals)
        self.observers = {name: observer(sample.observation_space(name)) for name in self.names}
        self.actors, self.members, start = {}, [], 0
        for name in self.names:
            parts, act = actor(sample.action_space(name))
            self.actors[name] = (act, slice(start, start + len(parts)))
            self.members.append(
                {"observation": self.observers[name][0], "parts": parts, "is_rival": str(name) in rivals}
            )
            start += len(parts)
        self.outcome = struct.Struct(f"={len(self.names)}d??").pack

    def flatten(self, seen: Any) -> bytes:
        if not isinstance(seen, dict):
            raise Refusal(f"it gave the observations {seen!r:.200}", "return a dict with one for each agent")
        return b"".join(
            flat(seen[name]) if name in seen else bytes(4 * size) for name, (size, flat) in self.observers.items()
        )

    def reset(self, env: Any, seed: int) -> bytes:
        return self.flatten(unpack(env.reset(seed=seed), "reset", ("observations", "infos"))[0])

    def step(self, env: Any, numbers: Any) -> bytes:
        actions = {name: act(numbers[places]) for name, (act, places) in self.actors.items() if name in env.agents}
        seen, rewards, ended, cut, _ = unpack(
            env.step(actions), "step", ("observations", "rewards", "terminations", "truncations", "infos")
        )
        is_over = all(ended.get(name) or cut.get(name) for name in env.agents)
        is_cut = is_over and any(cut[name] and not ended.get(name) for name in cut)
        earned = (number(rewards.get(name, 0)) for name in self.names)
        return self.flatten(seen) + self.outcome(*earned, is_over and not is_cut, is_cut)


def find_factory(name: str, allowed: list[str] | None) -> Callable[..., Any]:
    import gymnasium

    def registered(**kwargs: Any) -> Any:
        # Its checks repeat ours, and slow each step.
        return gymnasium.make(name, **{"disable_env_checker": True, **kwargs})

    module_name, _, attribute = name.rpartition(":")
    if not module_name or not attribute.isidentifier():
        return registered
    factory = getattr(importlib.import_module(module_name), attribute, None)
    if not callable(factory):
        raise Refusal(f"module `{module_name}` has no function or class `{attribute}`", "mend `env.name`")
    # What a module merely imports, and Gymnasium's own `make`, would reach beyond what was allowed.
    home = f"{getattr(factory, '__module__', '')}."
    is_loader = home.startswith("gymnasium.") and not (isinstance(factory, type) and issubclass(factory, gymnasium.Env))
    if allowed is not None and (is_loader or not any(home.startswith(f"{module}.") for module in allowed)):
        raise Refusal(f"`{attribute}` is not an environment of this worker's modules", "define the factory in one")
    return factory  # type: ignore[no-any-return]


class Server:
    def __init__(self, greeting: dict[str, Any]) -> None:
        settings, allowed = greeting["settings"], greeting.get("modules")
        if greeting.get("folder"):
            sys.path.insert(0, os.path.abspath(greeting["folder"]))
        # They may register ids.
        for module in allowed or []:
            importlib.import_module(module)
        self.factory, self.kwargs = find_factory(settings["name"], allowed), json.dumps(settings["kwargs"])
        sample = self.make()
        self.instances = {0: sample}
        agents = [str(name) for name in getattr(sample, "possible_agents", [])]
        if unknown := [name for name in settings["rivals"] if name not in agents]:
            raise Refusal(f"it has no agent {unknown[0]!r}", f"let `env.rivals` name some of {agents}")
        if hasattr(sample, "agent_iter"):
            raise Refusal("its agents take turns", "name the factory of its parallel form, often `parallel_env`")
        if not agents and not (hasattr(sample, "observation_space") and hasattr(sample, "action_space")):
            raise Refusal(
                f"it gave {sample!r:.200}", "return an environment with `observation_space` and `action_space`"
            )
        self.speaker = Parallel(sample, settings["rivals"]) if agents else Single(sample)

    def make(self) -> Any:
        return self.factory(**json.loads(self.kwargs))

    def describe(self) -> bytes:
        return json.dumps({"members": self.speaker.members, "is_parallel": self.speaker.is_parallel}).encode()

    def answer(self, kind: int, request: bytes) -> bytes:
        """A request has a count, that many instances, and for each a seed or an action."""
        import numpy as np

        (count,) = struct.unpack_from("=I", request)
        numbers, envs = struct.unpack_from(f"={count}I", request, 4), self.instances
        if kind == STEP:
            actions = np.frombuffer(request, np.float32, offset=4 + 4 * count).reshape(count, -1).tolist()
            step = self.speaker.step
            return b"".join([step(envs[instance], actions[row]) for row, instance in enumerate(numbers)])
        envs.update({instance: self.make() for instance in numbers if instance not in envs})
        seeds = struct.unpack_from(f"={count}I", request, 4 + 4 * count)
        return b"".join([self.speaker.reset(envs[instance], seeds[row]) for row, instance in enumerate(numbers)])


def explain(error: BaseException) -> str:
    """The user's own traceback, without this file's frames."""
    if isinstance(error, Refusal):
        return str(error)
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [
        frame for frame in report.stack if not frame.filename.startswith("<") and "importlib" not in frame.filename
    ]
    text = "Python raised an exception\n" + "".join(report.format())[-20_000:]
    if isinstance(error, ModuleNotFoundError):
        return f"{text}help: install it for {sys.executable}, add its folder to PYTHONPATH, or choose another --python"
    return f"{text}help: mend the environment, `env.name` or `env.kwargs`"


def main() -> None:
    socket = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    requests, answers = io.BufferedReader(io.FileIO(socket, "r")), io.BufferedWriter(io.FileIO(socket, "w", False))
    faulthandler.enable()
    faulthandler.register(signal.SIGUSR1)
    server, process = None, os.getpid()
    with contextlib.suppress(OSError):
        while len(header := requests.read(HEADER.size)) == HEADER.size:
            kind, length = HEADER.unpack(header)
            request = requests.read(length)
            try:
                server = server or Server(json.loads(request))
                status, answer = 0, server.describe() if kind == DESCRIBE else server.answer(kind, request)
            except BaseException as error:
                if os.getpid() != process:
                    raise
                status, answer = 1, explain(error).encode(errors="replace")
            answers.write(HEADER.pack(status, len(answer)) + answer)
            answers.flush()
    for env in server.instances.values() if server else []:
        with contextlib.suppress(Exception):
            env.close()
    os._exit(0)


if __name__ == "__main__":
    main()
