"""Trains bare specs on standard tasks, and prints the median of each one's returns over seeds 1 to 3.

Runs are kept in a folder that is named after the binary's hash, so the same command goes on where it was interrupted.
"""

import argparse
import hashlib
import json
import math
import os
import re
import shutil
import statistics
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

SEEDS = (1, 2, 3)
# Once a run has failed or been interrupted, no other starts.
HAS_FAILED = threading.Event()


@dataclass(frozen=True)
class Row:
    """A task with an algorithm, and the two returns that it is held against."""

    task: str
    algorithm: str
    steps: int
    reach: float
    aim: float = math.inf
    memory: int = 0

    @property
    def name(self) -> str:
        return re.sub("[/:]", "-", f"{self.task}-{self.algorithm}")


@dataclass
class Result:
    mean_return: float
    seconds: float


ROWS = [
    Row("Hopper-v5", "ppo", 1_000_000, reach=2400, aim=3300),
    Row("HalfCheetah-v5", "ppo", 1_000_000, reach=3000, aim=5800),
    Row("Walker2d-v5", "ppo", 1_000_000, reach=2500, aim=4000),
    Row("LunarLander-v3", "ppo", 1_000_000, reach=240, aim=280),
    Row("Acrobot-v1", "ppo", 1_000_000, reach=-80, aim=-70),
    Row("LunarLander-v3", "dqn", 100_000, reach=150, aim=240),
    Row("MountainCar-v0", "dqn", 120_000, reach=-115, aim=-100),
    Row("MountainCarContinuous-v0", "sac", 50_000, reach=90, aim=95),
    Row("HalfCheetah-v5", "sac", 100_000, reach=5000, aim=7000),
    Row("Hopper-v5", "sac", 100_000, reach=1100, aim=2000),
    Row("Hopper-v5", "es", 7_000_000, reach=2500, aim=3400),
    Row("hidden_velocity:cartpole", "ppo", 100_000, reach=475, memory=32),
    Row("hidden_velocity:pendulum", "ppo", 100_000, reach=-250, memory=32),
    Row("MiniGrid-DoorKey-5x5-v0", "ppo", 100_000, reach=0.95),
    Row("MiniGrid-Unlock-v0", "ppo", 100_000, reach=0.95),
    # This is the median of what `benches/breakout.py` gives on the same seeds.
    Row("MinAtar/Breakout-v1", "ppo", 1_000_000, reach=12.91),
]


def train(binary: Path, folder: Path, row: Row, seed: int) -> Result:
    """Starts a run, or goes on with it, or only reads its result."""
    spec = folder / f"{row.name}-{seed}.toml"
    spec.write_text(
        f'seed = {seed}\nenv = {{ id = "gymnasium", name = "{row.task}" }}\n'
        f'algorithm.id = "{row.algorithm}"\nstop.steps = {row.steps}\n'
        + (f"algorithm.memory = {row.memory}\n" if row.memory else "")
    )
    command = [str(binary), "run", str(spec), "--out", str(spec.with_suffix("")), "--workers", "1", "--json"]
    output, log, times = (spec.with_suffix(suffix) for suffix in (".json", ".log", ".seconds"))
    if not output.exists():
        if HAS_FAILED.is_set():
            sys.exit("another run did not finish")
        with log.open("w") as errors:
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
            assert process.stdout
            result = process.stdout.read()
            # This is the CPU time of the command and of its Python, which other work on the machine barely changes.
            _, status, usage = os.wait4(process.pid, 0)
        with times.open("a") as file:
            print(usage.ru_utime + usage.ru_stime, file=file)
        if status != 0:
            HAS_FAILED.set()
            sys.exit(f"{' '.join(command)} did not finish; see {log}")
        output.write_text(result)
    mean_return = json.loads(output.read_text())["trials"][0]["return"]
    print(f"{spec.stem}: {mean_return:.1f}", file=sys.stderr, flush=True)
    return Result(mean_return=mean_return, seconds=sum(map(float, times.read_text().split())))


def number(value: float) -> str:
    """Writes a return as the docs do."""
    digits = 3 if abs(value) < 1 else 1 if abs(value) < 200 and value != round(value) else 0
    return f"{value:,.{digits}f}".replace("-", "\N{MINUS SIGN}")


def table_line(row: Row, results: list[Result]) -> str:
    median = statistics.median(result.mean_return for result in results)
    met = "aim" if median >= row.aim else "reach" if median >= row.reach else "neither"
    cells = [
        row.task,
        f"`{row.algorithm}`",
        f"{row.steps:,}",
        f"**{number(median)}**",
        "; ".join(number(result.mean_return) for result in results),
        f"{statistics.median(result.seconds for result in results):.0f} s",
        number(row.reach),
        number(row.aim) if math.isfinite(row.aim) else "",
        met,
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("folder", type=Path, help="where the runs are kept")
    parser.add_argument("--only", default="", metavar="TEXT", help="take the rows whose TASK-ALGORITHM has this text")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="how many runs train at once, on a core each")
    arguments = parser.parse_args()
    rows = [row for row in ROWS if arguments.only in row.name]
    if not rows:
        parser.error(f"no row has `{arguments.only}`; the rows are {', '.join(row.name for row in ROWS)}")
    folder = arguments.folder / hashlib.sha256(arguments.binary.read_bytes()).hexdigest()[:12]
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(Path(__file__).parents[1] / "examples/hidden_velocity.py", folder)

    pool = ThreadPoolExecutor(arguments.jobs)
    runs = {row: [pool.submit(train, arguments.binary, folder, row, seed) for seed in SEEDS] for row in rows}
    try:
        lines = [table_line(row, [run.result() for run in runs[row]]) for row in rows]
    finally:
        pool.shutdown(cancel_futures=True)
    print("| Task | Algorithm | Steps | Median | Seeds 1 to 3 | CPU time | Reach | Aim | Met |")
    print("| --- " * 9 + "|")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
