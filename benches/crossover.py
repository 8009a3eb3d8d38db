"""Times TD3's updates on one core at several widths, natively and through libtorch."""

import json
import os
import statistics
import sys
import tempfile

from compare import HERE, ROUNDS, output_of

# Each width with a number of updates that takes a second or more.
WIDTHS = {32: 2048, 64: 1024, 128: 512, 256: 256, 512: 64, 1024: 32}


def milliseconds(width: int, *sets: str) -> float:
    sizes = [f"--set=algorithm.hidden=[{width},{width}]", f"--set=stop.steps={256 + WIDTHS[width]}"]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.argv[1], "run", str(HERE / "td3.toml"), "--json", "--out", folder, "--set=placement=packed"]
        trial = json.loads(output_of([*command, "--set=evaluation.episodes=1", *sizes, *sets]))["trials"][0]
    return 1e3 * float(trial["train_seconds"]) / WIDTHS[width]


if __name__ == "__main__":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for width in WIDTHS:
        rounds = [(milliseconds(width), milliseconds(width, "--set=algorithm.device=cpu")) for _ in range(ROUNDS)]
        native, torch = map(statistics.median, zip(*rounds, strict=True))
        print(f"width {width}: native {native:.2f} ms, libtorch {torch:.2f} ms, ratio {torch / native:.2f}", flush=True)
