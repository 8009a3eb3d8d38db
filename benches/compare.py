"""Prints rollgrid's speed as a ratio to each peer's: all on one core, taking turns, the median of three."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
ROUNDS = 3
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}


@dataclass
class Workload:
    """Its spec is `<name>.toml`, unless it has another, or is an example program that prints its own rate."""

    unit: str
    peers: dict[str, str]
    # Those of the matrix products for each unit, as docs/performance.md works them out.
    flops: float = 0
    example: str | None = None
    spec: tuple[str, ...] = ()
    # Steps that are not counted.
    warm_up: int = 0


IN_PYTHON = ("ppo", "--set=env.id=gymnasium", "--set=evaluation.episodes=16")
WORKLOADS = {
    "ppo": Workload("steps", {"rejax": "ppo_rejax", "Stable-Baselines3": "ppo_sb3"}, 227e3),
    "td3": Workload("updates", {"SBX": "td3_sbx", "Stable-Baselines3": "td3_sb3"}, 392e6, warm_up=256),
    "es": Workload("steps", {"evosax": "es_evosax"}, 2304),
    "cma-es": Workload("generations", {"pycma": "cma_pycma"}, 480e6, example="cma_sphere"),
    "neat": Workload("steps", {"neat-python": "neat_python"}),
    "gymnasium": Workload("steps", {"Stable-Baselines3": "ppo_sb3"}, spec=IN_PYTHON),
}


def output_of(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD, check=False)
    if done.returncode != 0:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def run_example(binary: str, name: str) -> list[str]:
    return output_of([str(Path(binary).parent / "examples" / name)]).split()


def measure_ours(binary: str, name: str) -> tuple[float, float]:
    """The rate over the whole process, start-up, checkpoints and evaluation included, and the return reached."""
    workload = WORKLOADS[name]
    if workload.example:
        rate, reached = run_example(binary, workload.example)
        return float(rate), float(reached)
    spec, *sets = workload.spec or [name]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        output = output_of([binary, "run", str(HERE / f"{spec}.toml"), *sets, "--out", folder, "--json"])
        seconds = time.perf_counter() - began
    trial = json.loads(output)["trials"][0]
    return (trial["steps"] - workload.warm_up) / seconds, trial["return"]


def compare(binary: str, name: str, peak: float) -> None:
    workload = WORKLOADS[name]
    rates: dict[str, list[float]] = defaultdict(list)
    for _ in range(ROUNDS):
        rate, reached = measure_ours(binary, name)
        rates["rollgrid"].append(rate)
        for peer, function in workload.peers.items():
            rates[peer].append(float(output_of([sys.executable, str(HERE / "peers.py"), function]).split()[-1]))
    ours = statistics.median(rates.pop("rollgrid"))
    share = f", at {ours * workload.flops / peak:.0%} of the peak" if workload.flops else ""
    print(f"{name}: rollgrid {ours:,.1f} {workload.unit}/s, reaching {reached:.4g}{share}")
    for peer, measured in rates.items():
        theirs = statistics.median(measured)
        print(f"{name}: {peer} {theirs:,.1f} {workload.unit}/s, ratio {ours / theirs:.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(WORKLOADS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()}; choose from {', '.join(WORKLOADS)}")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    kernels, peak = run_example(arguments.binary, "peak")
    print(f"the core's peak with {kernels}: {peak} GFLOP/s")
    for name in arguments.workloads or WORKLOADS:
        compare(arguments.binary, name, 1e9 * float(peak))


if __name__ == "__main__":
    main()
