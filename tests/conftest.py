"""Real processes on loopback, each with a log, all ended with their test. `scripts/test` sets the variables."""

import contextlib
import importlib
import json
import os
import socket
import socketserver
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

import pytest
import trustme

ROOT = Path(__file__).parents[1]
BINARY = os.environ.get("ROLLGRID_BINARY", "")
ETCD = os.environ.get("ROLLGRID_ETCD", "")
LOCAL = urllib.request.build_opener(urllib.request.ProxyHandler({}))
TOKENS = {role: f"secret-{role}-0123456789" for role in ("user", "worker", "metrics")}
SPEC = """
name = "tiny"
placement = "spread"
checkpoint_seconds = 0.2
env = { id = "pendulum", max_steps = 30 }
algorithm = { id = "ppo", hidden = [9], envs = 6, rollout_steps = 20, epochs = 1, gradient_shards = 2 }
stop = { iterations = 800 }
"""


def wait_until(what, check, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := check()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
    return found


def free_port(given=set()):  # noqa: B006
    """One below the range of outgoing connections, which could otherwise take it while its process is down."""
    for port in range(20000 + os.getpid() % 100 * 100, 32000):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in given:
            given.add(port)
            return port
    raise AssertionError("no port is free")


def fetch(url, method="GET", token=None):
    """The status and the body, or None if nothing answers."""
    request = urllib.request.Request(url, method=method, headers={"Authorization": f"Bearer {token}"} if token else {})
    try:
        with LOCAL.open(request, timeout=5) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, ""
    except OSError:
        return None


def metrics(coordinator):
    """Its metrics by name, or none if it does not answer."""
    lines = (fetch(f"http://{coordinator.monitor}/metrics") or (0, ""))[1].splitlines()
    return {name: float(value) for name, value in (line.split() for line in lines if not line.startswith("#"))}


def etcd_call(member, route, **fields):
    with LOCAL.open(f"{member.url}/v3/{route}", json.dumps(fields).encode(), timeout=2) as answer:
        return json.load(answer)


class Relay(socketserver.ThreadingTCPServer):
    """Passes connections on to a port on loopback while it is open, and breaks them while it is not."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self.is_open = port, True
        self.bytes = {"asked": 0, "answered": 0}
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, near, _):
        with socket.create_connection(("127.0.0.1", self.port)) as far:
            threading.Thread(target=self.pump, args=(far, near, "answered"), daemon=True).start()
            self.pump(near, far, "asked")

    def pump(self, source, sink, way):
        with contextlib.suppress(OSError):
            while (data := source.recv(1 << 16)) and self.is_open:
                self.bytes[way] += len(data)
                sink.sendall(data)
        for end in source, sink:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Process:
    def __init__(self, desk, name, command, env):
        self.desk, self.path, self.command, self.env = desk, desk.folder / f"{name}.log", command, env
        self.start()

    def start(self):
        with self.path.open("w") as log:
            self.child = subprocess.Popen(self.command, cwd=self.desk.folder, env=self.env, stdout=log, stderr=log)

    def kill(self):
        self.child.kill()
        self.child.wait()

    def stop(self):
        self.child.terminate()
        assert self.child.wait(30) == 0, self.log()

    def log(self):
        return self.path.read_text()

    def says(self, text):
        wait_until(f"{self.path.name} says {text!r}", lambda: text in self.log())


class Desk:
    """A working folder, and an environment without the caller's own settings or credentials."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.env = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
        (folder / "tiny.toml").write_text(SPEC)

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        for process in self.processes:
            process.kill()
        if kind:
            self.show_logs()

    def show_logs(self):
        for process in self.processes:
            print(f"--- {process.path.name}\n{process.log()[-1500:]}")

    def spawn(self, name, *command, **env):
        self.processes.append(Process(self, name, [str(part) for part in command], self.env | env))
        return self.processes[-1]

    def start(self, name, line, **env):
        return self.spawn(name, BINARY, *line.split(), **env)

    def run(self, line, **env):
        command = [BINARY, *line.split()]
        return subprocess.run(command, cwd=self.folder, env=self.env | env, capture_output=True, text=True, timeout=150)

    def json(self, line, **env):
        done = self.run(f"{line} --json", **env)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def trial(self, line="status tiny", **env):
        return self.json(line, **env)["trials"][0]

    def coordinator(self, name, flags, **env):
        """Clients and workers started from now on know of it."""
        address, monitor = (f"127.0.0.1:{free_port()}" for _ in range(2))
        process = self.start(name, f"coordinator --listen {address} --monitor {monitor} {flags}", **env)
        process.address, process.monitor = address, monitor
        self.env["ROLLGRID_COORDINATOR"] = ",".join(filter(None, [self.env.get("ROLLGRID_COORDINATOR"), address]))
        return process

    def etcd(self, count, *flags, scheme="http"):
        peers = {f"etcd{index}": f"http://127.0.0.1:{free_port()}" for index in range(count)}
        members = []
        for name, peer in peers.items():
            url = f"{scheme}://127.0.0.1:{free_port()}"
            addresses = [f"--listen-client-urls={url}", f"--advertise-client-urls={url}", f"--listen-peer-urls={peer}"]
            addresses += [f"--initial-advertise-peer-urls={peer}", f"--name={name}"]
            cluster = ",".join(f"{name}={peer}" for name, peer in peers.items())
            members.append(self.spawn(name, ETCD, *addresses, f"--initial-cluster={cluster}", *flags))
            members[-1].url = url
        return members

    def s3(self):
        """Static credentials, so that nothing looks for a metadata service."""
        port = free_port()
        process, url = self.spawn("s3", sys.executable, "-m", "moto.server", "-p", port), f"http://127.0.0.1:{port}"
        assert wait_until("S3 answers", lambda: fetch(f"{url}/bucket", "PUT"))[0] == 200
        self.env |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_ALLOW_HTTP": "true"}
        return process, port

    def certificates(self, prefix=""):
        """Writes ca.pem, and cert.pem with key.pem for either side on loopback."""
        authority = trustme.CA()
        leaf = authority.issue_cert("127.0.0.1")
        for name, blob in [
            ("ca", authority.cert_pem),
            ("cert", leaf.cert_chain_pems[0]),
            ("key", leaf.private_key_pem),
        ]:
            blob.write_to_path(self.folder / f"{prefix}{name}.pem")


@pytest.fixture
def desk(tmp_path):
    if not (BINARY and ETCD):
        pytest.skip("ROLLGRID_BINARY and ROLLGRID_ETCD are not set; scripts/test sets them")
    with Desk(tmp_path) as desk:
        yield desk
        desk.show_logs()
    assert not any("panicked" in process.log() for process in desk.processes)


@pytest.fixture(scope="session")
def rollgrid(tmp_path_factory):
    """The Python package, as its wheel installs it."""
    folder = tmp_path_factory.mktemp("package")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT / "python", check=True
    )
    (wheel,) = folder.glob("*.whl")
    sys.path.insert(0, str(wheel))
    yield importlib.import_module("rollgrid")
    sys.path.remove(str(wheel))


def undisturbed(desk, sets=""):
    line = f"run tiny.toml --set placement=packed --set checkpoint_seconds=5 --out undisturbed {sets}"
    return desk.trial(line)["policy_sha256"]
