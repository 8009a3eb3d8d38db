"""Measures sweeps through real coordinators, workers and etcd on loopback, and prints a line for each figure."""

import argparse
import contextlib
import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
SECOND = 'env.id = "cartpole"\nalgorithm.id = "ppo"\nstop.steps = 170_000\nevaluation.episodes = 16\n'
EMPTY = """
env.id = "xor"
algorithm = { id = "ppo", hidden = [], envs = 1, rollout_steps = 4, epochs = 1 }
stop.iterations = 1
[sweep]
seeds = 5
sampler = "random"
confirmation_seeds = 0
space.algorithm.learning_rate.log_uniform = [1e-4, 1]
space.algorithm.gamma.uniform = [0, 1]
"""
GRID = """
env.id = "pendulum"
algorithm = { id = "ppo", hidden = [32] }
stop.steps = 270_000
[sweep]
seeds = 3
confirmation_seeds = 0
space.algorithm.learning_rate.choice = [1e-4, 3e-4, 1e-3, 3e-3, 1e-2]
space.algorithm.gamma.choice = [0.8, 0.9, 0.95, 0.99]
space.algorithm.epochs.choice = [1, 2, 4]
"""


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def peak_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


class Bench:
    def __init__(self, binary: str, folder: Path) -> None:
        self.binary, self.folder = binary, folder
        self.coordinator, self.worker = 0, 0

    def call(self, *arguments: str) -> tuple[float, Any]:
        began = time.perf_counter()
        done = subprocess.run([self.binary, *arguments, "--json"], cwd=self.folder, capture_output=True, check=False)
        if done.returncode != 0:
            raise SystemExit(done.stderr.decode())
        return time.perf_counter() - began, json.loads(done.stdout)

    def train(self, spec: str, *arguments: str) -> tuple[float, Any]:
        (self.folder / "spec.toml").write_text(spec)
        return self.call(arguments[0], "spec.toml", *arguments[1:])

    @contextlib.contextmanager
    def cluster(self, workers: int) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())

            def start(*command: str) -> int:
                process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                stack.callback(process.wait)
                stack.callback(process.kill)
                return process.pid

            url, peer, address = f"http://{free_address()}", f"http://{free_address()}", free_address()
            os.environ["ROLLGRID_COORDINATOR"] = address
            clients = [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
            start(os.environ["ROLLGRID_ETCD"], *clients, f"--listen-peer-urls={peer}")
            self.coordinator = start(self.binary, "coordinator", "--listen", address, "--etcd", url, "--store", "blobs")
            for _ in range(workers):
                self.worker = start(self.binary, "worker", "--slots", "1")
            time.sleep(4)
            yield


def workers(bench: Bench) -> None:
    spread = 'placement = "spread"\n' + (HERE / "es.toml").read_text()
    for name, spec in [("a sweep", SECOND + "sweep.seeds = 24"), ("a spread ES trial", spread)]:
        seconds = []
        for count in (1, 2):
            with bench.cluster(count):
                idle = peak_megabytes(bench.worker)
                wall, result = bench.train(spec, "submit", "--wait")
            trained = sum(trial["train_seconds"] for trial in result["trials"])
            seconds.append(wall)
            if len(result["trials"]) > 1:
                print(f"{name} on {count}: {trained / wall / count:.1%} in the loop, {trained / 24:.2f} s each")
        print(f"{name}: {seconds[0] / seconds[1]:.2f} times as fast on 2 workers as on 1")
    print(f"an idle worker: {idle:.0f} MB")


def trials(bench: Bench) -> None:
    for count in (2000, 20_000):
        with bench.cluster(2):
            wall, result = bench.train(EMPTY, "submit", "--wait", f"--set=sweep.configurations={count // 5}")
            rate, memory = len(result["trials"]) / wall, peak_megabytes(bench.coordinator)
            print(f"{count:,} empty trials: {wall:.1f} s, {rate:.0f} a second, coordinator {memory:.0f} MB")


def report(bench: Bench) -> None:
    trained, _ = bench.train(EMPTY, "run", "--out=many", "--set=sweep.configurations=2000")
    print(f"10,000 empty trials by `run`: {trained:.1f} s; their report: {bench.call('report', 'many')[0]:.2f} s")


def asha(bench: Bench) -> None:
    _, grid = bench.train(GRID, "run", "--out=grid")
    for seed in (1, 2, 3):
        sets = ["--set=sweep.scheduler=asha", "--set=sweep.seeds=[1,2,3]", f"--set=seed={seed}"]
        _, halved = bench.train(GRID, "run", f"--out=asha{seed}", *sets)
        rank = next(it["rank"] for it in grid["configurations"] if it["params"] == halved["best"]["params"])
        used, whole = (sum(trial["steps"] for trial in result["trials"]) for result in (halved, grid))
        print(f"ASHA, order {seed}: the grid's number {rank} of 60, with {used / whole:.1%} of its steps")


def simulation(bench: Bench) -> None:
    subprocess.run([Path(bench.binary).parent / "examples" / "thousand_workers"], check=True)


def main() -> None:
    parts: list[Callable[[Bench], None]] = [workers, trials, report, asha, simulation]
    names = [part.__name__ for part in parts]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(names)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(names)}")
    for part in parts:
        if part.__name__ in (arguments.parts or names):
            with tempfile.TemporaryDirectory() as folder:
                part(Bench(arguments.binary, Path(folder)))


if __name__ == "__main__":
    main()
