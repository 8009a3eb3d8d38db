"""Counts the bytes that cross the connection of a worker with a device, in each iteration of the `td3` workload."""

import tempfile
from pathlib import Path

from conftest import ROOT, Desk, Relay


def traffic(desk, relay, iterations, checkpoint_seconds):
    before = dict(relay.bytes)
    settings = ["stop.steps=", f"stop.iterations={iterations}", f"checkpoint_seconds={checkpoint_seconds}"]
    flags = " ".join(f"--set {setting}" for setting in ["algorithm.device=cpu", *settings])
    desk.json(f"submit {ROOT / 'benches/td3.toml'} {flags} --wait")
    return {way: relay.bytes[way] - before[way] for way in before}


def main():
    with tempfile.TemporaryDirectory() as folder, Desk(Path(folder)) as desk:
        coordinator = desk.coordinator("coordinator", "--state state")
        with Relay(int(coordinator.address.rpartition(":")[2])) as relay:
            desk.start("plain", "worker --slots 1").says("joined")
            address = f"127.0.0.1:{relay.server_address[1]}"
            desk.start("learner", "worker --device cpu --slots 1", ROLLGRID_COORDINATOR=address).says("joined")
            # The difference between two runs leaves out what is sent once.
            for name, seconds in [("between checkpoints", 3600), ("with a checkpoint after each", 0)]:
                short, long = (traffic(desk, relay, iterations, seconds) for iterations in (12, 42))
                sent, received = ((long[way] - short[way]) / 30 for way in ("answered", "asked"))
                print(f"an iteration {name}: {sent:,.0f} bytes to the learner, {received:,.0f} from it")


if __name__ == "__main__":
    main()
