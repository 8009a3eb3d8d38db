"""Runs mixed sweeps on a real etcd, over and over, while a random process is killed every few seconds.

One coordinator and one worker are paused past their leases instead, so that their memory has the whole time to grow.
"""

import contextlib
import json
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from conftest import Desk, etcd_call

COMMON = "checkpoint_seconds = 0.5\nevaluation.episodes = 10\nsweep.confirmation_seeds = 1\n"
SWEEPS = {
    "halving": """
        env.id = "cartpole"
        algorithm.id = "ppo"
        stop.steps = 100_000
        sweep.sampler = "tpe"
        sweep.scheduler = "asha"
        sweep.configurations = 14
        sweep.space.algorithm.learning_rate.log_uniform = [1e-4, 1e-2]""",
    "population": """
        env.id = "pendulum"
        algorithm.id = "td3"
        stop.steps = 6000
        sweep.sampler = "random"
        sweep.scheduler = "pbt"
        sweep.configurations = 4
        sweep.space.algorithm.learning_rate.log_uniform = [1e-4, 1e-2]""",
    "spread": """
        placement = "spread"
        env.id = "pendulum"
        algorithm.id = "es"
        stop.iterations = 30
        sweep.space.algorithm.id.choice = ["es", "cma-es", "neat"]""",
    "python": """
        env = { id = "gymnasium", name = "CartPole-v1" }
        algorithm.id = "ppo"
        stop.steps = 30_000
        sweep.seeds = 2""",
}
# The peak of the last third may be this many times that of the middle one, plus these megabytes.
GROWTH, SLACK = 1.25, 1


def essence(result):
    return [(trial["params"], trial["seed"], trial["state"], trial["policy_sha256"]) for trial in result["trials"]]


def insist(desk, line):
    """Repeats a command for as long as it only fails to reach a leader."""
    deadline = time.monotonic() + 900
    while time.monotonic() < deadline:
        with contextlib.suppress(subprocess.TimeoutExpired):
            done = desk.run(f"{line} --json")
            result = json.loads(done.stdout)
            if done.returncode != 1 or "state" in result:
                return result
    raise AssertionError(f"`{line}` did not get through")


def repeat_sweep(desk, name, expected, is_over):
    """Gives how many trials it has checked."""
    count = 0
    try:
        while not is_over.is_set():
            run = insist(desk, f"submit {name}.toml")["id"]
            assert essence(insist(desk, f"status {run} --watch")) == expected, f"{run} differs"
            # A first try may have worked, with only its answer lost.
            assert insist(desk, f"delete {run}").get("error", "no run").count("no run")
            count += len(expected)
        return count
    finally:
        is_over.set()


def resident_megabytes(process):
    return int(Path(f"/proc/{process.child.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


def folder_megabytes(folder):
    sizes = subprocess.run(["du", "-sk", folder], capture_output=True, text=True).stdout
    return int(sizes.split()[0]) / 1024


def compact(members):
    """Gives the database's size. etcd's own compactor starts its wait afresh at each restart, so it would never run."""
    for member in members:
        with contextlib.suppress(OSError):
            status = etcd_call(member, "maintenance/status")
            with contextlib.suppress(OSError):
                etcd_call(member, "kv/compaction", revision=int(status["header"]["revision"]) - 1000)
            return int(status["dbSize"]) / 2**20
    return 0


def disturb(desk, members, spared, seconds, is_over):
    """Gives a sample of sizes for each fault."""
    dice, deadline, samples, pauses = random.Random(1), time.monotonic() + seconds, [], {}
    while time.monotonic() < deadline and not is_over.wait(dice.uniform(1, 4)):
        sample = {f"memory of {process.path.stem}": resident_megabytes(process) for process in spared}
        samples.append(sample | {"blobs": folder_megabytes(desk.folder / "blobs"), "etcd": compact(members)})
        victim = dice.choice(desk.processes)
        assert victim.child.poll() is None and "panicked" not in victim.log(), victim.log()
        if victim not in spared:
            victim.kill()
            time.sleep(dice.uniform(0, 2))
            victim.start()
        elif victim not in pauses or not pauses[victim].is_alive():
            victim.child.send_signal(signal.SIGSTOP)
            pauses[victim] = threading.Timer(12, victim.child.send_signal, [signal.SIGCONT])
            pauses[victim].start()
    return samples


def soak(desk, minutes):
    desk.env["ROLLGRID_PYTHON"] = sys.executable
    for name, spec in SWEEPS.items():
        (desk.folder / f"{name}.toml").write_text(f'name = "{name}"\n{COMMON}{spec}')
    expected = {name: essence(desk.json(f"run {name}.toml")) for name in SWEEPS}
    members, is_over = desk.etcd(3), threading.Event()
    flags = f"--etcd {','.join(member.url for member in members)} --store blobs"
    coordinators = [desk.coordinator(f"coordinator{index}", flags) for index in range(2)]
    workers = [desk.start(f"worker{index}", "worker --slots 1 --python-module gymnasium") for index in range(3)]
    with ThreadPoolExecutor(len(SWEEPS)) as threads:
        loops = {name: threads.submit(repeat_sweep, desk, name, expected[name], is_over) for name in SWEEPS}
        try:
            samples = disturb(desk, members, [coordinators[0], workers[0]], 60 * minutes, is_over)
        finally:
            is_over.set()
        counts = {name: loop.result() for name, loop in loops.items()}
    print(f"{len(samples)} faults; {sum(counts.values())} trials, each with the undisturbed hash: {counts}")
    thirds, has_grown = [samples[len(samples) * part // 3 : len(samples) * (part + 1) // 3] for part in range(3)], False
    for name in samples[0]:
        means, peaks = ([of(sample[name] for sample in third) for third in thirds] for of in (statistics.mean, max))
        shown = ", ".join(f"{mean:.1f} (at most {peak:.1f})" for mean, peak in zip(means, peaks, strict=True))
        print(f"{name}, in MB, by thirds: {shown}")
        has_grown |= peaks[2] > GROWTH * peaks[1] + SLACK
    assert not has_grown, "something has not levelled off"
    assert [path.name for path in (desk.folder / "blobs").iterdir()] == ["rollgrid-store"], "blobs are left over"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Desk(Path(folder)) as desk:
        soak(desk, float(sys.argv[1]) if len(sys.argv) > 1 else 30)
