"""Gives each instance random numbers that follow from its episode's seed, whatever it draws them from."""

from __future__ import annotations

import contextlib
import pickle
import random
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .instance import Instance
from .wrappers import is_gymnasiums, layers

# A generator that no step has drawn from after so many turns is no longer swapped.
WATCHED_TURNS = 256


class Generator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], None]


def seed_global_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    if hasattr(torch := sys.modules.get("torch"), "default_generator"):
        torch.default_generator.manual_seed(seed)  # type: ignore[union-attr]


def seed_own_generators(env: Any, seed: int) -> None:
    """Seeds those that `reset` often leaves out: the spaces', and `np_random` where it does not call `super()`."""
    inner = layers(env)[-1]
    if is_gymnasiums(inner):
        return
    if type(inner).__module__ == "minatar.gym":
        # Its first sticky action would otherwise be the last action of the episode before.
        inner.game.last_action = 0
    if hasattr(type(inner), "_np_random") and not isinstance(inner._np_random, np.random.RandomState):
        inner._np_random = np.random.default_rng(seed)
    for offset, name in enumerate(("action_space", "observation_space"), start=1):
        # A PettingZoo environment has methods under these names.
        with contextlib.suppress(AttributeError):
            getattr(inner, name).seed(seed + offset)


class GlobalGenerators:
    """Lends `random` and `numpy.random` to one instance at a time, each in the state that it left them in."""

    def __init__(self) -> None:
        self.swapped = {
            "random": Generator(random.getstate, random.setstate),
            "numpy": Generator(np.random.get_state, np.random.set_state),
        }
        self.used: set[str] = set()
        self.watched_turns = 0
        self.holder: Instance | None = None
        self.is_lent_for_steps = False

    def lend_for_reset(self, instance: Instance | None, seed: int) -> None:
        self.take_back()
        seed_global_generators(seed)
        self.holder = instance
        self.is_lent_for_steps = False

    def lend_for_step(self, instance: Instance) -> None:
        if instance is self.holder and self.is_lent_for_steps:
            return
        self.take_back()
        for name, generator in self.swapped.items():
            generator.set_state(instance.random_states[name])
        self.holder = instance
        self.is_lent_for_steps = True

    def take_back(self) -> None:
        if self.holder is None:
            return
        states = {name: generator.get_state() for name, generator in self.swapped.items()}
        if self.is_lent_for_steps and self.watched_turns < WATCHED_TURNS:
            self.watch(self.holder.random_states, states)
        self.holder.random_states = states
        self.holder = None

    def watch(self, before: dict[str, Any], after: dict[str, Any]) -> None:
        self.used.update(name for name in after if pickle.dumps(after[name]) != pickle.dumps(before[name]))
        self.watched_turns += 1
        if self.watched_turns == WATCHED_TURNS:
            self.swapped = {name: generator for name, generator in self.swapped.items() if name in self.used}
