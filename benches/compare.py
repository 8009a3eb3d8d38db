"""Prints a table of rollgrid's speed beside the fastest peer's: all on one core, taking turns, the median of three."""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
ROUNDS = 3
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}
# RLtools is no faster with MKL than with OpenBLAS.
ENVIRONMENT = os.environ | ONE_THREAD | {"RL_TOOLS_DISABLE_MKL": "1"}
# Without its cache of bytecode, each Python would compile every package that it imports.
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)


@dataclass
class Workload:
    """Its spec is `<name>.toml`, unless it has another, or is an example program that prints its own rate."""

    unit: str
    peer: str
    # This is the function of `peers.py` that measures the peer.
    peer_function: str
    # Those of the matrix products for each unit, as docs/performance.md works them out.
    flops: float = 0
    example: str | None = None
    spec: tuple[str, ...] = ()
    # Steps that are not counted.
    warm_up: int = 0


FEW_EPISODES = "--set=evaluation.episodes=16"
IN_PYTHON = ("ppo", "--set=env.id=gymnasium", FEW_EPISODES)
BREAKOUT = ("../examples/minatar-breakout", "--set=stop.steps=300000", FEW_EPISODES)
WORKLOADS = {
    "ppo-small": Workload("steps", "RLtools", "ppo_rltools", 121e3),
    "ppo": Workload("steps", "rejax", "ppo_rejax", 227e3),
    "td3-small": Workload("updates", "RLtools", "td3_rltools", 10.0e6, warm_up=100),
    "sac-small": Workload("updates", "RLtools", "sac_rltools", 14.0e6, warm_up=100),
    "td3": Workload("updates", "SBX", "td3_sbx", 392e6, warm_up=256),
    "es": Workload("steps", "evosax", "es_evosax", 2304),
    "cma-es": Workload("generations", "pycma", "cma_pycma", 480e6, example="cma_sphere"),
    "neat": Workload("steps", "neat-python", "neat_python"),
    "gymnasium": Workload("steps", "Stable-Baselines3", "ppo_sb3", spec=IN_PYTHON),
    "memory": Workload("steps", "sb3-contrib", "memory_sb3", spec=("../examples/cartpole-memory", FEW_EPISODES)),
    "pictures": Workload("steps", "Stable-Baselines3", "pictures_sb3", spec=BREAKOUT),
}


def output_of(command: list[str], **variables: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT | variables, check=False)
    if done.returncode != 0:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def run_example(binary: str, name: str, **variables: str) -> list[str]:
    return output_of([str(Path(binary).parent / "examples" / name)], **variables).split()


def measure_ours(binary: str, name: str, kernels: str) -> tuple[float, float]:
    """The rate over the whole process, start-up, checkpoints and evaluation included, and the return reached."""
    workload = WORKLOADS[name]
    if workload.example:
        rate, reached = run_example(binary, workload.example, ROLLGRID_KERNELS=kernels)
        return float(rate), float(reached)
    spec, *sets = workload.spec or [name]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [binary, "run", str(HERE / f"{spec}.toml"), *sets, "--out", folder, "--json"]
        output = output_of(command, ROLLGRID_KERNELS=kernels)
        seconds = time.perf_counter() - began
    trial = json.loads(output)["trials"][0]
    return (trial["steps"] - workload.warm_up) / seconds, trial["return"]


def compare(binary: str, name: str, kernels: str, peak: float) -> list[str]:
    """One row of the table. The AVX2 kernels are timed too, if they are not the machine's best."""
    workload = WORKLOADS[name]
    ours, theirs, with_avx2 = [], [], []
    for _ in range(ROUNDS):
        rate, reached = measure_ours(binary, name, kernels)
        ours.append(rate)
        theirs.append(float(output_of([sys.executable, str(HERE / "peers.py"), workload.peer_function]).split()[-1]))
        with_avx2.append(measure_ours(binary, name, "avx2")[0] if kernels == "avx512" else math.nan)
    rate, peer_rate = statistics.median(ours), statistics.median(theirs)
    return [
        f"`{name}`",
        f"{rounded(rate)} {workload.unit}/s",
        f"{workload.peer}: {rounded(peer_rate)}",
        f"{rate / peer_rate:.2f}",
        rounded(statistics.median(with_avx2)) if kernels == "avx512" else "",
        f"{rate * workload.flops / peak:.0%}" if workload.flops else "",
        f"{reached:.4g}",
    ]


def rounded(rate: float) -> str:
    return f"{float(f'{rate:.3g}'):,.10g}"


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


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
    heading = ["Workload", "rollgrid", "Fastest peer", "Ratio", "With AVX2", "Share of the peak", "Result"]
    print_row(heading)
    print_row(["---"] * len(heading))
    for name in arguments.workloads or WORKLOADS:
        print_row(compare(arguments.binary, name, kernels, 1e9 * float(peak)))


if __name__ == "__main__":
    main()
