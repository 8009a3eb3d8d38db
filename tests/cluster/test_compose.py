"""The Dockerfile and the Compose file, on base images made from this machine's own programs, since none is pulled.

The stand-in for the Rust image has a `cargo` that hands over the binary under test. So this checks the images' layout,
users and commands, but not the compiler's step or the installing of Debian's packages.
"""

import os
import re
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest
from conftest import BINARY, ETCD, ROOT, TOKENS, free_port, undisturbed, wait_until

CARGO = """#!/bin/sh
test -f Cargo.lock && test "$*" = "install --locked --path . --features etcd --root /out" &&
mkdir -p /out/bin && cp /prebuilt /out/bin/rollgrid
"""


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def import_image(folder, tag, files):
    """`files` maps a path in the image to one here. A shell, a few tools and all their libraries come too."""
    files = files | {f"/bin/{name}": shutil.which(name) for name in ("sh", "mkdir", "chown", "cp")}
    for program in [*files.values(), BINARY]:
        libraries = subprocess.run(["ldd", program], capture_output=True, text=True).stdout
        files |= {library: library for library in re.findall(r"(/\S+) \(", libraries)}
    with tarfile.open(folder / "image.tar", "w", dereference=True) as archive:
        for inside, here in files.items():
            archive.add(here, inside.lstrip("/"))
    output("docker", "import", "--change", "ENV PATH=/usr/local/bin:/bin", str(folder / "image.tar"), tag)


@pytest.fixture
def compose(desk):
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        pytest.skip("there is no Docker engine")
    tool = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    name, ports, cargo = f"rollgrid-test-{os.getpid()}", [free_port(), free_port()], desk.folder / "cargo"
    cargo.write_text(CARGO)
    cargo.chmod(0o755)
    build = {
        "/bin/cargo": cargo,
        "/bin/protoc": cargo,
        "/prebuilt": BINARY,
        "/etc/ssl/certs/ca-certificates.crt": cargo,
    }
    env = os.environ | {
        "BUILD_IMAGE": f"{name}:build",
        "RUNTIME_IMAGE": f"{name}:runtime",
        "ROLLGRID_IMAGE": f"{name}:1",
    }
    env |= {"ROLLGRID_TOKEN": TOKENS["user"], "ROLLGRID_WORKER_TOKEN": TOKENS["worker"]}
    env |= {"ROLLGRID_PORT_A": str(ports[0]), "ROLLGRID_PORT_B": str(ports[1])}
    desk.env |= {
        "ROLLGRID_TOKEN": TOKENS["user"],
        "ROLLGRID_COORDINATOR": ",".join(f"127.0.0.1:{port}" for port in ports),
    }

    def run(line):
        return output(
            *tool, "--project-name", name, "--file", str(Path(ROOT, "deploy/compose.yaml")), *line.split(), env=env
        )

    run.network = f"{name}_default"
    try:
        import_image(desk.folder, env["BUILD_IMAGE"], build)
        import_image(desk.folder, env["RUNTIME_IMAGE"], {"/bin/etcd": ETCD})
        run("build etcd worker")
        run("up --detach --no-build --scale worker=2")
        yield run
        print(run("logs --tail 20"))
    finally:
        run("down --volumes --timeout 0")
        subprocess.run(
            ["docker", "rmi", *(f"{name}:{tag}" for tag in ("1", "1-etcd", "build", "runtime"))], capture_output=True
        )


def test_the_cluster_trains_through_a_container_kill_and_a_network_cut(desk, compose):
    # It never ends by itself, however slow Docker is.
    wait_until("it is submitted", lambda: desk.run("submit tiny.toml --set stop.iterations=1e9").returncode == 0)
    wait_until("it trains", lambda: desk.trial()["train_seconds"])
    workers = compose("ps -q worker").split()
    assert output("docker", "inspect", "--format", "{{.Config.User}}", workers[0]) == "10001:10001"

    def goes_on():
        steps = desk.trial()["steps"]
        wait_until("it goes on", lambda: desk.trial()["steps"] > steps + 10_000)

    compose("kill " + next(name for name in ("coordinator-a", "coordinator-b") if "leading" in compose(f"logs {name}")))
    goes_on()
    output("docker", "network", "disconnect", compose.network, workers[0])
    goes_on()
    desk.json("cancel tiny")
    iterations = desk.trial("download tiny --out copy")["iterations"]
    assert desk.json("evaluate copy")["policy_sha256"] == undisturbed(desk, f"--set stop.iterations={iterations}")
