"""Times single trials on two slots against one, taking turns, and checks that both give the same policy."""

import json
import statistics
import sys
import tempfile

from compare import HERE, ROUNDS, output_of

WIDE = ["algorithm.hidden=[256,256]", "algorithm.minibatch=256"]
# Gymnasium's pendulum takes about as long to step as this learner takes to learn from the step.
IN_PYTHON = ["env.id=gymnasium", "env.name=Pendulum-v1", "evaluation.episodes=1", "placement=packed"]
SLOW_SIMULATOR = [*IN_PYTHON, "algorithm.envs=16", "algorithm.updates_per_step=0.25", "stop.steps=60000"]
CASES = {
    "TD3, 256-256": ("td3", ["stop.steps=4000"]),
    "SAC, 256-256 with layer normalisation": ("sac-small", [*WIDE, "algorithm.layer_norm=true", "stop.steps=2000"]),
    "TD3 in Python, without a lag": ("td3-small", SLOW_SIMULATOR),
    "TD3 in Python, with a lag": ("td3-small", [*SLOW_SIMULATOR, "algorithm.policy_lag=1"]),
}


def train(spec: str, settings: list[str], workers: int) -> tuple[float, str]:
    """The seconds of training, and the policy's hash."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.argv[1], "run", str(HERE / f"{spec}.toml"), f"--workers={workers}", "--json", "--out", folder]
        trial = json.loads(output_of(command + [f"--set={setting}" for setting in settings]))["trials"][0]
    return trial["train_seconds"], trial["policy_sha256"]


def main() -> None:
    for name, (spec, settings) in CASES.items():
        runs = [train(spec, settings, workers) for _ in range(ROUNDS) for workers in (1, 2)]
        if len({policy for _, policy in runs}) > 1:
            sys.exit(f"{name}: the policies differ")
        one, two = (statistics.median(seconds for seconds, _ in runs[first::2]) for first in (0, 1))
        print(f"{name}: {one:.2f} s on one slot, {two:.2f} s on two, ratio {one / two:.2f}", flush=True)


if __name__ == "__main__":
    main()
