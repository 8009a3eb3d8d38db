"""Measures sweeps through real coordinators, workers and etcd on loopback, and prints a line for each figure."""

import argparse
import contextlib
import http.client
import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
SECOND = """
env.id = "cartpole"
algorithm = { id = "ppo", hidden = [64, 64], envs = 16, rollout_steps = 128, epochs = 4, minibatch = 512 }
stop.steps = 170_000
evaluation.episodes = 16
"""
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
algorithm = { id = "ppo", hidden = [32], envs = 16, rollout_steps = 128, minibatch = 512, averaging = 0 }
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


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


class Bench:
    def __init__(self, binary: str, folder: Path) -> None:
        self.binary, self.folder = binary, folder
        self.etcd, self.coordinator, self.worker = 0, 0, 0
        self.monitor = free_address()

    def checkpoint_count(self) -> float:
        with contextlib.closing(http.client.HTTPConnection(self.monitor)) as connection:
            connection.request("GET", "/metrics")
            metrics = connection.getresponse().read().decode()
        return float(metrics.split("\nrollgrid_checkpoints_total ")[1].split()[0])

    def example(self, name: str) -> str:
        return str(Path(self.binary).parent / "examples" / name)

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
    def cluster(self, workers: int, *light: str) -> Iterator[None]:
        """`light` are the counts for `light_workers`."""
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            store = stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm" if light else folder))

            def start(*command: str) -> int:
                process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                stack.callback(process.wait)
                stack.callback(process.kill)
                return process.pid

            url, peer, address = f"http://{free_address()}", f"http://{free_address()}", free_address()
            os.environ["ROLLGRID_COORDINATOR"] = address
            clients = [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
            self.etcd = start(os.environ["ROLLGRID_ETCD"], *clients, f"--listen-peer-urls={peer}")
            ports = ["--listen", address, "--monitor", self.monitor]
            self.coordinator = start(self.binary, "coordinator", *ports, "--etcd", url, "--store", store)
            for _ in range(workers):
                self.worker = start(self.binary, "worker", "--slots", "1", "--store", store)
            time.sleep(4)
            if light:
                self.worker = start(self.example("light_workers"), store, address.split(":")[1], *light)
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


def load(bench: Bench) -> None:
    """The store is in memory, since the workers of a real cluster do not share one disk.

    Clean-up takes a minute to reach its steady rate. Only small checkpoints fit in memory for that long.
    """
    for job_seconds, size, warm_up, window in [(5, 1000, 90, 60), (1, 1000, 90, 60), (1, 110_000, 8, 20)]:
        with bench.cluster(0, "1000", "10", str(job_seconds), str(size)):
            pids = {"coordinator": bench.coordinator, "etcd": bench.etcd, "workers": bench.worker}
            before = cpu_seconds(bench.coordinator)
            time.sleep(5)
            idle = (cpu_seconds(bench.coordinator) - before) / 5
            print(f"1,000 idle workers: {idle:.1%} of a core, {peak_megabytes(bench.coordinator):.0f} MB")
            bench.train(EMPTY, "submit", "--set=placement=packed", "--set=sweep.configurations=2000")
            time.sleep(warm_up)
            began, earlier = time.perf_counter(), bench.checkpoint_count()
            used = {name: cpu_seconds(pid) for name, pid in pids.items()}
            time.sleep(window)
            count = bench.checkpoint_count() - earlier
            rate, memory = count / (time.perf_counter() - began), peak_megabytes(bench.coordinator)
            costs = [f"{name} {(cpu_seconds(pid) - used[name]) / count * 1e3:.2f}" for name, pid in pids.items()]
            print(f"10,000 slots, checkpoints of {size:,} bytes {job_seconds} s apart: {rate:.0f} a second")
            print(f"  coordinator {memory:.0f} MB; ms of a core for each checkpoint: {', '.join(costs)}")


def growth(bench: Bench) -> None:
    """Each is measured at a size and at ten times that."""

    def measure(*arguments: str) -> tuple[float, float]:
        began, quiet = time.perf_counter(), subprocess.DEVNULL
        process = subprocess.Popen([bench.binary, *arguments], cwd=bench.folder, stdout=quiet, stderr=quiet)
        memory = 0.0
        while process.poll() is None:
            # One that has just ended has no such line.
            with contextlib.suppress(IndexError):
                memory = peak_megabytes(process.pid)
            time.sleep(0.005)
        if process.returncode != 0:
            raise SystemExit(f"{arguments} failed")
        return time.perf_counter() - began, memory

    def steps(times: int) -> tuple[float, float]:
        sets = [f"--set=stop.steps={500_000 * times}", f"--out={times}", "--workers=1"]
        return measure("run", str(HERE / "ppo.toml"), *sets)

    def rows(years: int) -> tuple[float, float]:
        with (bench.folder / "minutes.csv").open("w") as file:
            file.write("time,kWh\n")
            for day in (date(2010, 1, 1) + timedelta(days) for days in range(365 * years)):
                file.writelines(
                    f"{day} {minute // 60:02}:{minute % 60:02},0.0{minute % 97}\n" for minute in range(1440)
                )
        return measure("data", "minutes.csv")

    for name, of in [("5 million steps of PPO", steps), ("ten years of one-minute rows", rows)]:
        (short, little), (long, much) = of(1), of(10)
        print(f"{name}: {long:.1f} s, {long / short:.1f} times a tenth's; {much:.0f} MB against {little:.0f}")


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
    subprocess.run([bench.example("thousand_workers")], check=True)


def main() -> None:
    parts: list[Callable[[Bench], None]] = [workers, trials, load, growth, report, asha, simulation]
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
