"""What each released format stored still opens whole: its results, its policies, and all that training needs."""

import base64
import json
import sys
import tarfile
from pathlib import Path

import pytest
from conftest import etcd_call

SAMPLES = Path(__file__).parent


def unpack(archive, desk):
    """Gives what the sample's runs must still show."""
    with tarfile.open(archive) as tar:
        tar.extractall(desk.folder)
    desk.env["ROLLGRID_PYTHON"] = sys.executable
    return json.loads((desk.folder / "expected.json").read_text())


@pytest.fixture(params=sorted(SAMPLES.glob("*[0-9].tar.xz")), ids=lambda path: path.name)
def expected(request, desk):
    return unpack(request.param, desk)


def check_trials(found, stored):
    """Later versions may add fields and metrics."""
    for new, old in zip(found["trials"], stored["trials"], strict=True):
        assert new["metrics"] | old["metrics"] == new["metrics"]
        ignored = {"train_seconds": 0, "metrics": None}
        assert new | old | ignored == new | ignored


def check_kept(found, stored):
    check_trials(found, stored)
    assert (found["id"], found["state"]) == (stored["id"], stored["state"])


def check_usable(desk, folder, stored):
    last = stored["trials"][-1]
    scores = desk.json(f"evaluate {folder} --trial {last['index']}")["policy"]
    assert {name: scores[name] for name in last["metrics"]} == pytest.approx(last["metrics"])
    desk.json(f"export {folder}")
    desk.json(f"report {folder}")


def test_a_run_folder_opens_and_trains_on(desk, expected):
    check_kept(desk.json("status run"), expected["home"])
    check_usable(desk, "run", expected["home"])
    check_kept(desk.json("run home.toml --out run"), expected["home"])
    assert desk.trial("run home.toml --out run --set stop.iterations=12")["iterations"] == 12


@pytest.mark.parametrize("archive", sorted(SAMPLES.glob("*-folders.tar.xz")), ids=lambda path: path.name)
def test_every_kind_of_run_goes_on_to_the_bits_that_its_own_release_gave(desk, archive):
    # A donor must stay as it is until the runs that started from it have been continued.
    for name, expected in reversed(unpack(archive, desk).items()):
        check_kept(desk.json(f"run {name}.toml"), expected["stored"])
        check_usable(desk, f"runs/{name}", expected["stored"])
        if "longer" in expected:
            check_trials(desk.json(f"run {name}.toml --set stop.iterations=12"), expected["longer"])


def test_a_cluster_opens_and_trains_on(desk, expected):
    (member,) = desk.etcd(1)
    member.says("ready to serve")
    for entry in json.loads((desk.folder / "etcd.json").read_text()).items():
        key, value = (base64.b64encode(text.encode()).decode() for text in entry)
        etcd_call(member, "kv/put", key=key, value=value)
    desk.coordinator("coordinator", f"--etcd {member.url} --store blobs").says("leading")
    desk.start("worker", "worker --python-module gymnasium")
    for name, stored in expected.items():
        check_kept(desk.json(f"download {name} --out copies/{name}"), stored)
        check_usable(desk, f"copies/{name}", stored)
        check_kept(desk.json(f"submit {name}.toml --wait"), stored)
        more = "stop.iterations=12" if len(stored["trials"]) == 1 else "priority=1"
        resumed = desk.json(f"submit {name}.toml --resume {name} --set {more} --wait")
        if len(stored["trials"]) == 1:
            assert resumed["trials"][0]["iterations"] == 12
        else:
            check_kept(resumed, stored)
