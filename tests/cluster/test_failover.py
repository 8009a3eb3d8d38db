"""A run on a three-member etcd ends with the undisturbed run's policy, whatever fails on the way."""

import json
import signal
import time

import pytest
from conftest import SPEC, Relay, metrics, undisturbed, wait_until


class Cluster:
    def __init__(self, desk, store="blobs"):
        self.desk, self.members = desk, desk.etcd(3)
        flags = f"--etcd {','.join(member.url for member in self.members)} --store {store}"
        self.coordinators = [desk.coordinator(f"coordinator{index}", flags) for index in range(2)]
        self.workers = [
            desk.start("relayed", "worker --slots 1"),
            desk.start("direct", f"worker --slots 1 --store {store}"),
        ]
        self.leader()
        self.waiting = desk.start("submit", "submit tiny.toml --wait --json")
        self.waiting.says("submitted")
        self.checkpoint()
        assert desk.json("status tiny")["state"] == "running", "it ended too soon to be disturbed"

    def leader(self, but=None):
        others = [coordinator for coordinator in self.coordinators if coordinator is not but]
        return wait_until("one leads", lambda: next((it for it in others if metrics(it).get("rollgrid_leader")), None))

    def checkpoint(self, but=None):
        wait_until("a checkpoint is saved", lambda: metrics(self.leader(but)).get("rollgrid_steps_total"))

    def finish(self):
        assert self.waiting.child.wait(120) == 0, self.waiting.log()
        result = json.loads("{" + self.waiting.log().split("{", 1)[1])
        assert result["trials"][0]["policy_sha256"] == undisturbed(self.desk)
        assert self.desk.json("submit tiny.toml")["id"] == result["id"]
        assert len(self.desk.json("status")["runs"]) == 1
        self.desk.json("download tiny --out copy")
        assert self.desk.json("evaluate copy")["policy_sha256"] == result["trials"][0]["policy_sha256"]


@pytest.fixture
def cluster(desk):
    return Cluster(desk)


def test_the_leader_is_killed(cluster):
    leader, began = cluster.leader(), time.monotonic()
    leader.kill()
    cluster.checkpoint(but=leader)
    print(f"work resumed after {time.monotonic() - began:.1f} s")
    cluster.finish()


def test_the_leader_is_stopped_and_hands_over(cluster):
    cluster.leader().stop()
    cluster.finish()


def test_the_leader_is_paused_past_its_lease_and_woken(cluster):
    old = cluster.leader()
    old.child.send_signal(signal.SIGSTOP)
    cluster.checkpoint(but=old)
    old.child.send_signal(signal.SIGCONT)
    old.says("no longer leading")
    assert metrics(old) == {"rollgrid_leader": 0}
    cluster.finish()


def test_one_etcd_member_is_lost(cluster):
    # The coordinators use the first member for as long as it answers.
    cluster.members[0].kill()
    cluster.finish()


def test_etcd_is_away_for_thirty_seconds(cluster):
    for member in cluster.members:
        member.kill()
    time.sleep(30)
    assert all(metrics(coordinator) == {"rollgrid_leader": 0} for coordinator in cluster.coordinators)
    for member in cluster.members:
        member.start()
    cluster.finish()


def test_every_worker_is_killed(cluster):
    for worker in cluster.workers:
        worker.kill()
    wait_until("they are missed", lambda: metrics(cluster.leader())["rollgrid_workers"] == 0)
    for worker in cluster.workers:
        worker.start()
    cluster.finish()


def test_everything_is_restarted(cluster):
    everything = cluster.members + cluster.coordinators + cluster.workers
    for process in everything:
        process.kill()
    for process in everything:
        process.start()
    cluster.finish()


def test_s3_fails_for_a_while_and_the_leader_dies_meanwhile(desk):
    _, port = desk.s3()
    with Relay(port) as valve:
        desk.env["AWS_ENDPOINT"] = f"http://127.0.0.1:{valve.server_address[1]}"
        cluster = Cluster(desk, "s3://bucket/some/prefix")
        leader, valve.is_open = cluster.leader(), False
        leader.says("cannot write to s3://bucket/some/prefix")
        leader.kill()
        # A checkpoint that cannot be read just now must not be taken for a damaged one.
        next(other for other in cluster.coordinators if other is not leader).says("cannot read s3://")
        valve.is_open = True
        cluster.finish()
        assert "damaged" not in cluster.waiting.log()

        # A checkpoint of 13 MB, which is uploaded in parts.
        wide = "--set algorithm.hidden=[4096,64,4096] --set stop.iterations=2 --set placement=packed --set name=wide"
        result = desk.trial(f"submit tiny.toml --wait {wide} --set evaluation.episodes=1")
        desk.json("download wide --out wide")
        assert desk.json("evaluate wide")["policy_sha256"] == result["policy_sha256"]
        valve.shutdown()


def test_a_worker_drains_on_sigterm_and_loses_nothing(desk):
    desk.coordinator("coordinator", "--state state").says("leading")
    worker = desk.start("worker", "worker")
    desk.json("submit tiny.toml --set placement=packed --set checkpoint_seconds=9999 --set stop.iterations=1e9")
    steps = wait_until("it trains", lambda: desk.trial()["steps"])
    worker.stop()
    assert "unfinished" not in worker.log()
    assert desk.json("cancel tiny")["trials"][0]["steps"] >= steps


def test_a_sweep_survives_its_leader(desk):
    sweep = (
        'sampler = "tpe", scheduler = "asha", configurations = 14, seeds = 2, space.algorithm.gamma.uniform = [0, 1]'
    )
    (desk.folder / "tiny.toml").write_text(SPEC.replace("spread", "auto") + f"sweep = {{ {sweep} }}")
    cluster = Cluster(desk)
    cluster.leader().kill()
    assert cluster.waiting.child.wait(120) == 0, cluster.waiting.log()
    ours, calm = (
        [(trial["params"], trial["state"], trial["policy_sha256"]) for trial in desk.json(line)["trials"]]
        for line in ("status tiny", "run tiny.toml")
    )
    assert ours == calm
