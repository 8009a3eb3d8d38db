"""Times PPO on the home battery until its policy beats the rule, beside Stable-Baselines3 with the same settings.

`Home` is `main-job.toml`'s environment again, as a user of that library would write it. The rule's bill
must come out the same in both.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

BINARY, DATA = sys.argv[1:]
SPEC = Path(__file__).with_name("main-job.toml")
WEEK, AHEAD, ITERATION = 168, 16, 4096
SIZES = [(3.45, 1), (4.6, 1), (5.75, 2), (6.9, 2), (10.35, 3)]
# In kAh, kW and kA, and the resistance of all cells for each ohm of one.
CAPACITY, POWER, CURRENT, PARALLEL = 3.4, 2.38, 3.4 / 6, 0.25
PV, PRICE, *LOADS = np.loadtxt(DATA, delimiter=",", skiprows=1, usecols=range(1, 13), unpack=True)
PV, LOADS = PV / PV.max(), [load / load.max() for load in LOADS]
IS_HELD_OUT = [row // WEEK % 4 == 2 or row // WEEK % 8 == 7 for row in range(len(PV))]
STARTS = [row for row in range(len(PV) - WEEK - AHEAD) if not any(IS_HELD_OUT[row : row + WEEK + AHEAD])]
EVALUATION = [(5 + load, WEEK * (2 + 4 * week), (load + week) % 5, 0.5) for load in range(5) for week in range(13)]


class Home(gymnasium.Env):  # type: ignore[type-arg, misc, unused-ignore]
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2 * AHEAD + 5,))
    action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def begin(self, load: int, start: int, size: int, soc: float) -> Any:
        rows, (contract, panels) = slice(start, start + WEEK + AHEAD), SIZES[size]
        self.net, self.price = LOADS[load][rows] * contract - PV[rows] * panels, PRICE[rows]
        self.hour, self.soc, self.transients, self.bill = 0, soc, [0.0, 0.0], 0.0
        return self.observe()

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        load, start, size = self.np_random.integers([5, len(STARTS), 5])
        return self.begin(load, STARTS[start], size, self.np_random.uniform(0.1, 0.9)), {}

    def observe(self) -> Any:
        seen, prices = np.empty(2 * AHEAD + 5, np.float32), self.price[self.hour : self.hour + AHEAD]
        mean = prices.sum() / AHEAD
        spread = abs(prices - mean).sum() / AHEAD
        size = abs(mean) + spread
        seen[:3] = self.soc, (0.9 - self.soc) * 6, (self.soc - 0.1) * 6
        seen[3 : 3 + AHEAD] = self.net[self.hour : self.hour + AHEAD]
        seen[3 + AHEAD : -2] = (prices - prices[0]) / (spread + 0.01 * size)
        seen[3 + AHEAD], seen[-2], seen[-1] = (prices[0] - mean) / (spread + 0.01 * size), mean / size, size
        return seen

    def discharge(self, action: float) -> float:
        s, exp = self.soc, math.exp
        volts = -1.031 * exp(-35 * s) + 3.685 + s * (0.2156 + s * (-0.1178 + s * 0.3201))
        ohms, pairs = (0.1562 * exp(-24.37 * s) + 0.07446) * PARALLEL, []
        short = (0.3208 * exp(-29.14 * s) + 0.04669, 703.6 - 752.9 * exp(-13.51 * s))
        long = (6.603 * exp(-155.2 * s) + 0.04984, 4475 - 6056 * exp(-27.12 * s))
        for (resistance, farads), transient in zip((short, long), self.transients, strict=True):
            lasting = exp(-3600 / (resistance * farads))
            share = (1 - lasting) * resistance * farads / 3600
            volts, ohms = volts - transient * share, ohms + resistance * PARALLEL * (1 - share)
            pairs.append((transient * lasting, resistance * PARALLEL * (1 - lasting)))
        conversion = 0.93 if action > 0 else 1 / 0.93
        power = action * POWER / conversion
        current = 2 * power / (volts + math.sqrt(max(0, volts * volts - 4 * ohms * power)))
        current = min(current, max(0, min(CURRENT, (s - 0.1) * CAPACITY, (volts - 3) / ohms)))
        current = max(current, min(0, max(-CURRENT, (s - 0.9) * CAPACITY, (volts - 4.2) / ohms)))
        self.soc, self.transients = s - current / CAPACITY, [left + current * gain for left, gain in pairs]
        return float(current * (volts - ohms * current) * conversion)

    def step(self, action: Any) -> Any:
        net, price = float(self.net[self.hour]), float(self.price[self.hour])
        bill = max(0, net - self.discharge(min(1, max(-1, float(action[0]))))) * price
        self.hour, self.bill = self.hour + 1, self.bill + bill
        return self.observe(), max(0, net) * price - bill, False, self.hour == WEEK, {}


def mean_bill(act: Callable[[Any], Any]) -> float:
    homes = [Home() for _ in EVALUATION]
    seen = [home.begin(*episode) for home, episode in zip(homes, EVALUATION, strict=True)]
    for _ in range(WEEK):
        seen = [home.step(action)[0] for home, action in zip(homes, act(np.array(seen)), strict=True)]
    return statistics.mean(home.bill for home in homes)


def peer(seed: int, rule: float) -> tuple[float, int]:
    """Imports, reading the data and scoring are left out."""
    envs = VecNormalize(DummyVecEnv([Home] * 64), gamma=0.97)
    network = {"activation_fn": torch.nn.ReLU, "log_std_init": math.log(0.6)}
    settings = {"n_steps": 64, "n_epochs": 2, "batch_size": 256, "gamma": 0.97, "gae_lambda": 0.7, "ent_coef": 0.005}
    model, seconds = PPO("MlpPolicy", envs, 2e-3, policy_kwargs=network, seed=seed, device="cpu", **settings), 0.0
    while mean_bill(lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0]) >= rule:
        began = time.perf_counter()
        model.learn(ITERATION, reset_num_timesteps=False)
        seconds += time.perf_counter() - began
    return seconds, model.num_timesteps


def call(*arguments: str) -> Any:
    return json.loads(subprocess.run([BINARY, "--json", *arguments], capture_output=True, check=True).stdout)


def ours(seed: int, rule: float) -> tuple[float, int]:
    """The whole process of the shortest run that does it."""
    for steps in range(ITERATION, 1000 * ITERATION, ITERATION):
        with tempfile.TemporaryDirectory() as out:
            began, sets = (
                time.perf_counter(),
                [f"--set=env.data={DATA}", f"--set=seed={seed}", f"--set=stop.steps={steps}"],
            )
            bill = call("run", str(SPEC), "--out", out, *sets)["trials"][0]["metrics"]["cost"]
            seconds = time.perf_counter() - began
            if bill < rule:
                assert abs(call("evaluate", out)["baselines"]["rule"]["cost"] - rule) < 1e-3, "the problems differ"
                return seconds, steps
    raise SystemExit("the rule was not beaten")


def main() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    rule = mean_bill(lambda seen: seen[:, 3:4] / POWER)
    for name, side in [("rollgrid", ours), ("Stable-Baselines3", peer)]:
        seconds, steps = map(statistics.median, zip(*(side(seed, rule) for seed in range(1, 6)), strict=True))
        print(f"{name} beats the rule's {rule:.3f} after {seconds:.2f} s and {steps:,} steps", flush=True)


if __name__ == "__main__":
    main()
