"""Answers the requests of the rollgrid binary, and closes every environment at the end."""

from __future__ import annotations

import contextlib
import faulthandler
import gc
import io
import json
import os
import signal
import struct
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .adapters import Adapter, MultiAgent, adapter_for
from .diagnosis import PrecisionWatch, gymnasiums_normaliser, learning_wrapper
from .errors import Refusal, explain
from .instance import Instance
from .loading import Factory, enter_folder
from .rendering import pack_frame
from .seeding import GlobalGenerators, seed_global_generators
from .wrappers import reward_wrapper

LOAD, DESCRIBE, RESET, STEP, REPORT, FIND_LEARNING_WRAPPER, RENDER = range(7)
HEADER = struct.Struct("=II")
# Imports and constructors draw from this seed, so that every instance is made alike.
CONSTRUCTION_SEED = 0
# How many steps are played to learn something of an environment.
TRIAL_STEPS = 10


class Shutdown(BaseException):
    """Interrupts an environment whose answer is no longer wanted."""


class Server:
    def __init__(self) -> None:
        self.instances: dict[int, Instance] = {}
        self.unclosed: list[Any] = []
        self.generators = GlobalGenerators()
        self.adapter: Adapter | None = None
        self.precision = PrecisionWatch()

    def answer(self, kind: int, request: bytes) -> bytes:
        if kind == STEP:
            return self.step(request)
        if kind == RESET:
            return self.reset(request)
        if kind == RENDER:
            return pack_frame(self.instances[struct.unpack("=I", request)[0]].env)
        if kind == LOAD:
            arguments, _, pickled = request.partition(b"\n")
            return json.dumps(self.load(pickled, **json.loads(arguments))).encode()
        handlers: dict[int, Callable[..., Any]] = {
            DESCRIBE: self.describe,
            REPORT: self.report,
            FIND_LEARNING_WRAPPER: self.find_learning_wrapper,
        }
        return json.dumps(handlers[kind](**json.loads(request))).encode()

    def load(
        self,
        pickled: bytes,
        settings: Any,
        folder: Any,
        modules: list[str],
        only_these: bool,
        files: list[str],
        description: Any,
        renders: bool,
    ) -> dict[str, Any]:
        """Imports the user's code. `description` is what another process found, if one has looked."""
        self.settings = settings
        self.expected_files = files
        self.description = description
        if folder:
            enter_folder(folder)
        seed_global_generators(CONSTRUCTION_SEED)
        # What imports make lasts as long as the process, so looking through it for garbage only takes time.
        gc.disable()
        try:
            self.factory = Factory(settings, modules, only_these, pickled, renders)
        finally:
            gc.freeze()
            gc.enable()
        return self.factory.code(files)

    def open(self, number: int) -> tuple[Adapter, Instance]:
        self.generators.lend_for_reset(None, CONSTRUCTION_SEED)
        env = self.factory.make()
        self.unclosed.append(env)
        if self.adapter is None:
            self.adapter = adapter_for(env, self.settings)
            if self.description:
                self.adapter.has_masks = self.description["has_masks"]
                if [agent.description for agent in self.adapter.agents] != self.description["agents"]:
                    raise Refusal("its spaces differ from one start to the next", "give it the same spaces each time")
        self.instances[number] = self.adapter.adopt(env)
        return self.adapter, self.instances[number]

    def describe(self) -> dict[str, Any]:
        """Makes the first instance, and plays one step to see whether it gives masks."""
        adapter, instance = self.open(0)
        has_choices = any(agent.masks.width for agent in adapter.agents)
        if self.settings["masks"] and has_choices:
            adapter.is_looking_for_masks = True
            self.play_briefly(adapter, instance, steps=1)
            adapter.is_looking_for_masks = False
            adapter.has_masks = adapter.has_seen_mask
        adapter.observed = self.precision
        self.description = {
            "agents": [agent.description for agent in adapter.agents],
            "is_parallel": isinstance(adapter, MultiAgent),
            "has_masks": adapter.has_masks,
            "reward_wrapper": None if (wrapper := reward_wrapper(instance.env)) is None else type(wrapper).__name__,
            "normaliser": gymnasiums_normaliser(instance.env),
        }
        return dict(self.description)

    def play_briefly(self, adapter: Adapter, instance: Instance, steps: int) -> None:
        """Takes the first legal option of each choice, and of each number the value nearest to zero."""
        self.generators.lend_for_reset(instance, CONSTRUCTION_SEED)
        answer = adapter.reset(instance, CONSTRUCTION_SEED)
        features = sum(agent.observations.width for agent in adapter.agents)
        for _ in range(steps):
            numbers = []
            offset = features
            for part in (part for agent in adapter.agents for part in agent.actions.parts):
                if "count" not in part:
                    numbers.append(min(max(0.0, part["low"]), part["high"]))
                elif adapter.has_masks or adapter.is_looking_for_masks:
                    mask = np.frombuffer(answer, np.float32, part["count"], 4 * offset)
                    numbers.append(float(part["start"] + mask.argmax()))
                    offset += part["count"]
                else:
                    numbers.append(float(part["start"]))
            answer = adapter.step(instance, numbers)
            if adapter.finished:
                adapter.finished.clear()
                break

    def report(self) -> dict[str, Any]:
        """Tells what the steps so far have shown."""
        assert self.adapter
        self.adapter.observed = None
        with np.errstate(all="ignore"):
            return {"code": self.factory.code(self.expected_files), "precision": self.precision.warning()}

    def find_learning_wrapper(self) -> str | None:
        """It takes a new instance, whose statistics have yet to settle."""
        self.close()
        adapter, instance = self.open(0)
        return learning_wrapper(instance.env, lambda: self.play_briefly(adapter, instance, TRIAL_STEPS))

    def reset(self, request: bytes) -> bytes:
        """A request has a count, that many instances, and then a seed for each."""
        count, *numbers = struct.unpack(f"={len(request) // 4}I", request)
        answers = []
        for row, number in enumerate(numbers[:count]):
            if number not in self.instances:
                self.open(number)
            assert self.adapter
            self.generators.lend_for_reset(self.instances[number], numbers[count + row])
            answers.append(self.adapter.reset(self.instances[number], numbers[count + row]))
        return b"".join(answers)

    def step(self, request: bytes) -> bytes:
        """A request has a count, that many instances, and then an action for each.

        After the instances' answers comes a JSON list with a report for each episode that has ended, if any has.
        """
        adapter = self.adapter
        assert adapter
        (count,) = struct.unpack_from("=I", request)
        instances = [self.instances[number] for number in struct.unpack_from(f"={count}I", request, 4)]
        actions = np.frombuffer(request, np.float32, offset=4 + 4 * count).reshape(count, -1).tolist()
        step = adapter.step
        answers = []
        for row, instance in enumerate(instances):
            if self.generators.swapped:
                self.generators.lend_for_step(instance)
            answers.append(step(instance, actions[row]))
        if adapter.finished:
            reports = [{"row": instances.index(instance), **instance.report()} for instance in adapter.finished]
            answers.append(json.dumps(reports).encode())
            adapter.finished.clear()
        return b"".join(answers)

    def close(self, before_each: Callable[[], None] = lambda: None) -> None:
        self.instances.clear()
        while self.unclosed:
            env = self.unclosed.pop()
            before_each()
            try:
                getattr(env, "close", lambda: None)()
            except BaseException as error:
                print(f"`close` failed: {error!r}", file=sys.stderr)


def serve(server: Server, socket: int) -> None:
    requests = io.BufferedReader(io.FileIO(socket, "r", closefd=False))
    answers = io.BufferedWriter(io.FileIO(socket, "w", closefd=False))
    process = os.getpid()
    while len(header := requests.read(HEADER.size)) == HEADER.size:
        kind, length = HEADER.unpack(header)
        request = requests.read(length)
        try:
            answer = server.answer(kind, request)
            status = 0
        except BaseException as error:
            # A child that the environment forked must not answer in its parent's place.
            if isinstance(error, Shutdown) or os.getpid() != process:
                raise
            answer = explain(error).encode(errors="replace")
            status = 1
        answers.write(HEADER.pack(status, len(answer)) + answer)
        answers.flush()


def interrupt(*_: Any) -> None:
    raise Shutdown


def main() -> None:
    """`bridge/src/process.rs` describes the signals that pass between this process and its warden."""
    socket = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    faulthandler.enable()
    faulthandler.register(signal.SIGUSR1)
    server = Server()
    process = os.getpid()
    warden = os.getpgrp()
    with contextlib.suppress(Shutdown):
        try:
            signal.signal(signal.SIGUSR2, interrupt)
            with contextlib.suppress(OSError):
                serve(server, socket)
        finally:
            signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    if os.getpid() == process:
        signal.signal(signal.SIGUSR2, signal.SIG_IGN)

        def ask_for_time() -> None:
            with contextlib.suppress(OSError):
                os.kill(warden, signal.SIGUSR2)

        server.close(ask_for_time)
        os.killpg(warden, signal.SIGKILL)
