"""Speaks to Gymnasium, old Gym and PettingZoo environments, and packs what they answer.

An observation is packed as its features, then any action masks, then any agents' flags, all float32. A step adds a
float64 reward for each agent, and a byte each for `terminated` and `truncated`.
"""

from __future__ import annotations

import inspect
import re
import struct
from collections.abc import Mapping
from typing import Any

from .actions import action_builder
from .errors import Refusal
from .instance import Instance, numbers_in
from .masks import MaskFlattener, mask_in, no_legal_action
from .observations import flattener
from .seeding import seed_own_generators
from .spaces import is_a
from .wrappers import find_method, layers, tap_rewards

STEP_RESULT = ("observation", "reward", "terminated", "truncated", "info")
PARALLEL_STEP_RESULT = ("observations", "rewards", "terminations", "truncations", "infos")


def unpack(result: Any, method: str, names: tuple[str, ...]) -> Any:
    if not isinstance(result, (tuple, list)) or len(result) != len(names):
        raise Refusal(f"`{method}` gave {result!r:.200}", f"return {', '.join(names)}")
    return result


def as_reward(reward: Any) -> float:
    try:
        return float(reward.item() if hasattr(reward, "item") else reward)
    except (TypeError, ValueError, RuntimeError):
        raise Refusal(f"it gave the reward {reward!r:.200}", "return one number") from None


def takes_seed(layer: Any) -> bool:
    parameters = inspect.signature(layer.reset).parameters
    return "seed" in parameters or any(it.kind is it.VAR_KEYWORD for it in parameters.values())


def printed(space: Any) -> str:
    """Leaves out the addresses of any objects within it, which differ from one process to the next."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(space))[:200]


class Agent:
    """The spaces of one agent. A Gymnasium environment has one."""

    def __init__(self, observation_space: Any, action_space: Any, is_rival: bool = False) -> None:
        self.observations = flattener(observation_space)
        self.actions = action_builder(action_space)
        self.masks = MaskFlattener(action_space, self.actions.parts)
        self.description = {
            "observation": self.observations.width,
            "observation_layout": self.observations.layout,
            "pictures": list(self.observations.pictures),
            "left_out": list(self.observations.left_out),
            "parts": self.actions.parts,
            "layout": self.actions.layout,
            "is_rival": is_rival,
            "observation_space": printed(observation_space),
            "action_space": printed(action_space),
        }


class Adapter:
    """What the adapters share. One serves all instances of an environment."""

    agents: list[Agent]

    def __init__(self, sample: Any, settings: dict[str, Any]) -> None:
        self.max_steps: int = settings["max_steps"]
        self.takes_seed = all(map(takes_seed, layers(sample)))
        self.has_masks = False
        """Whether masks are packed. It is set once the first steps have shown that there are any."""
        self.has_seen_mask = False
        self.is_looking_for_masks = False
        self.finished: list[Instance] = []
        """The instances whose episodes have ended since this was last emptied."""
        self.observed: list[Any] | None = None
        """Every raw observation is added to this, while it is a list."""

    def adopt(self, env: Any) -> Instance:
        return Instance(env)

    def reset(self, instance: Instance, seed: int) -> bytes:
        raise NotImplementedError

    def step(self, instance: Instance, numbers: list[float]) -> bytes:
        raise NotImplementedError

    def seeded_reset(self, instance: Instance, seed: int) -> Any:
        seed_own_generators(instance.env, seed)
        if self.takes_seed:
            result = instance.env.reset(seed=seed)
        else:
            if seed_method := find_method(instance.env, "seed"):
                seed_method(seed)
            result = instance.env.reset()
        instance.begin_episode()
        return result


class SingleAgent(Adapter):
    """Speaks to Gymnasium environments, and to those with old Gym's `reset` and `step`."""

    def __init__(self, sample: Any, settings: dict[str, Any]) -> None:
        super().__init__(sample, settings)
        self.agents = [Agent(sample.observation_space, sample.action_space)]
        self.flatten = self.agents[0].observations.flatten
        self.build_action = self.agents[0].actions.build
        self.pack_outcome = struct.Struct("=d??").pack
        space = sample.observation_space
        self.observation_ends_in_dict = is_a(space, "Tuple") and len(space) == 2 and is_a(space[1], "Dict")
        self.is_old_step: bool | None = None

    def adopt(self, env: Any) -> Instance:
        instance = Instance(env)
        instance.action_masks = find_method(env, "action_masks")
        instance.reward_tap = tap_rewards(env)
        return instance

    def reset(self, instance: Instance, seed: int) -> bytes:
        result = self.seeded_reset(instance, seed)
        has_info = isinstance(result, (tuple, list)) and len(result) == 2 and isinstance(result[1], (dict, type(None)))
        if not has_info or (self.observation_ends_in_dict and not self.takes_seed):
            result = (result, None)
        observation, info = result
        if info:
            instance.record(numbers_in(info))
        return self.pack_observation(instance, observation, info, is_last=False)

    def step(self, instance: Instance, numbers: list[float]) -> bytes:
        result = instance.env.step(self.build_action(numbers))
        if self.is_old_step is not False or type(result) is not tuple or len(result) != 5:
            result = self.as_five_values(result)
        observation, reward, terminated, truncated, info = result
        instance.steps += 1
        if info and isinstance(info, Mapping):
            instance.record(numbers_in(info))
        is_last = terminated or truncated or instance.steps >= self.max_steps
        if is_last:
            self.finished.append(instance)
        outcome = self.pack_outcome(reward if type(reward) is float else as_reward(reward), terminated, truncated)
        return self.pack_observation(instance, observation, info, is_last) + outcome

    def as_five_values(self, result: Any) -> Any:
        """The first step shows which interface the environment has."""
        if self.is_old_step is None:
            self.is_old_step = isinstance(result, (tuple, list)) and len(result) == 4 and isinstance(result[3], dict)
        if not self.is_old_step:
            return unpack(result, "step", STEP_RESULT)
        observation, reward, done, info = unpack(result, "step", ("observation", "reward", "done", "info"))
        truncated = bool(done) and bool(info.get("TimeLimit.truncated"))
        return observation, reward, bool(done) and not truncated, truncated, info

    def pack_observation(self, instance: Instance, observation: Any, info: Any, is_last: bool) -> bytes:
        features = self.flatten(observation)
        if self.observed is not None:
            self.observed.append(observation)
        if not (self.has_masks or self.is_looking_for_masks):
            return features
        mask = mask_in(observation)
        if mask is None:
            mask = mask_in(info)
        # After the task has ended the mask is never used, and the method may not expect to be called.
        if mask is None and instance.action_masks:
            mask = self.final_mask(instance) if is_last else instance.action_masks()
        self.has_seen_mask |= mask is not None
        row, has_legal_action = self.agents[0].masks.flatten(mask)
        if not (has_legal_action or is_last):
            raise no_legal_action(instance.steps)
        return features + row

    @staticmethod
    def final_mask(instance: Instance) -> Any:
        try:
            return instance.action_masks() if instance.action_masks else None
        except Exception:
            return None


class MultiAgent(Adapter):
    """Speaks to PettingZoo's parallel environments. An agent that is not in play sees zeros and earns nothing."""

    def __init__(self, sample: Any, settings: dict[str, Any]) -> None:
        super().__init__(sample, settings)
        rivals = settings["rivals"]
        self.names = sorted(sample.possible_agents, key=lambda name: str(name) in rivals)
        self.agents = [
            Agent(sample.observation_space(name), sample.action_space(name), str(name) in rivals) for name in self.names
        ]
        self.by_name = {name: self.agents[place] for place, name in enumerate(self.names)}
        self.places = {}
        start = 0
        for name, agent in self.by_name.items():
            self.places[name] = slice(start, start + len(agent.actions.parts))
            start += len(agent.actions.parts)
        self.has_flags: bool = settings["agent_endings"]
        self.pack_flags = struct.Struct(f"={2 * len(self.names)}f").pack
        self.pack_outcome = struct.Struct(f"={len(self.names)}d??").pack

    def reset(self, instance: Instance, seed: int) -> bytes:
        observations, infos = unpack(self.seeded_reset(instance, seed), "reset", ("observations", "infos"))
        self.record(instance, infos)
        return self.pack_observation(instance, observations, infos, set(instance.env.agents))

    def step(self, instance: Instance, numbers: list[float]) -> bytes:
        env = instance.env
        acting = set(env.agents)
        actions = {
            name: agent.actions.build(numbers[self.places[name]])
            for name, agent in self.by_name.items()
            if name in acting
        }
        observations, rewards, terminations, truncations, infos = unpack(
            env.step(actions), "step", PARALLEL_STEP_RESULT
        )
        instance.steps += 1
        self.record(instance, infos)
        in_play = {name for name in env.agents if not (terminations.get(name) or truncations.get(name))}
        # An agent that leaves without being truncated has nothing more to earn.
        ended = {name for name in acting - in_play if terminations.get(name) or not truncations.get(name)}
        instance.terminated_agents = (instance.terminated_agents | ended) - in_play
        is_over = not in_play
        is_truncated = is_over and any(truncations[name] and not terminations.get(name) for name in truncations)
        if is_over or instance.steps >= self.max_steps:
            self.finished.append(instance)
        earned = (as_reward(rewards.get(name, 0)) for name in self.names)
        outcome = self.pack_outcome(*earned, is_over and not is_truncated, is_truncated)
        return self.pack_observation(instance, observations, infos, in_play) + outcome

    @staticmethod
    def record(instance: Instance, infos: Any) -> None:
        """A number that several agents give counts as their mean."""
        values: dict[str, list[float]] = {}
        for info in infos.values() if isinstance(infos, Mapping) else ():
            if info and isinstance(info, Mapping):
                for name, value in numbers_in(info).items():
                    values.setdefault(name, []).append(value)
        instance.record({name: sum(given) / len(given) for name, given in values.items()})

    def pack_observation(self, instance: Instance, observations: Any, infos: Any, in_play: set[Any]) -> bytes:
        if not isinstance(observations, dict):
            raise Refusal(f"it gave the observations {observations!r:.200}", "return a dict with one for each agent")
        if self.observed is not None:
            self.observed.append(observations)
        pieces = [
            agent.observations.flatten(observations[name])
            if name in observations
            else bytes(4 * agent.observations.width)
            for name, agent in self.by_name.items()
        ]
        if self.has_masks or self.is_looking_for_masks:
            pieces += self.pack_masks(instance, observations, infos, in_play)
        if self.has_flags:
            flags = [flag for name in self.names for flag in (name in in_play, name in instance.terminated_agents)]
            pieces.append(self.pack_flags(*flags))
        return b"".join(pieces)

    def pack_masks(self, instance: Instance, observations: Any, infos: Any, in_play: set[Any]) -> list[bytes]:
        """An agent that waits for its turn may have no legal action, as long as another has one."""
        rows = []
        can_any_act = not in_play
        for name, agent in self.by_name.items():
            mask = mask_in(observations.get(name))
            if mask is None and isinstance(infos, Mapping):
                mask = mask_in(infos.get(name))
            self.has_seen_mask |= mask is not None
            row, has_legal_action = agent.masks.flatten(mask)
            rows.append(row)
            can_any_act |= has_legal_action and name in in_play
        if not can_any_act and instance.steps < self.max_steps:
            raise no_legal_action(instance.steps)
        return rows


def adapter_for(sample: Any, settings: dict[str, Any]) -> Adapter:
    agents = [str(name) for name in getattr(sample, "possible_agents", [])]
    if unknown := [name for name in settings["rivals"] if name not in agents]:
        raise Refusal(f"it has no agent {unknown[0]!r}", f"let `env.rivals` name some of {agents}")
    if hasattr(sample, "agent_iter"):
        raise Refusal(
            "its agents take turns",
            "name the factory of its parallel form, often `parallel_env`; for a game of turns, add "
            '"pettingzoo.utils:turn_based_aec_to_parallel" to `env.wrappers`',
        )
    if agents:
        return MultiAgent(sample, settings)
    if is_a(sample, "VectorEnv", "VecEnv"):
        raise Refusal(
            "it is a vector of environments", "return one environment, since rollgrid makes as many as it needs"
        )
    if not (hasattr(sample, "observation_space") and hasattr(sample, "action_space")):
        raise Refusal(f"it gave {sample!r:.200}", "return an environment with `observation_space` and `action_space`")
    return SingleAgent(sample, settings)
