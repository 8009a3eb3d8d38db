"""What a sweep leaves for people, read by the programs that they would use.

ROLLGRID_SCREENSHOTS names a folder to keep pictures of the pages in.
"""

import csv
import http.client
import os
import re
import shutil

import pytest
from conftest import TOKENS, fetch, wait_until
from playwright.sync_api import expect, sync_playwright
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer

HOSTILE = "<script>document.title='run'</script><img src=x>"
SWEEP = f"""
name = "{HOSTILE}"
checkpoint_seconds = 0.2
env = {{ id = "home-battery", forecast_hours = 4 }}
algorithm = {{ id = "ppo", hidden = [9], envs = 4, rollout_steps = 84, minibatch = 50, epochs = 1 }}
stop.iterations = 12
evaluation.episodes = 2
[sweep]
seeds = 4
space.algorithm.learning_rate.choice = [1e-4, 1e-2]
variants."=1+1".space.algorithm.gradient_shards.choice = [1, 60]
variants."</td><h1>".algorithm.gamma = 0.5
"""
# Nothing but loopback can be reached.
OFFLINE = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


def visit(browser, url, name, sections, **options):
    """Checks the page wide and narrow, and gives it open."""
    page, requests, complaints = browser.new_context(**options).new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(url)
    for width in (375, 1200):
        page.set_viewport_size({"width": width, "height": 900})
        for section in sections:
            expect(page.locator(f"#{section}")).to_be_visible(timeout=60_000)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        if folder := os.environ.get("ROLLGRID_SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)
    assert (set(requests), complaints) == ({url}, [])
    assert (page.locator("script, img").count(), page.locator("h1").count()) == (0, 1)
    return page


def train(desk, spec):
    (desk.folder / "sweep.toml").write_text(spec)
    assert desk.run("run sweep.toml --out out").returncode == 1
    return desk.json("status out")


def test_the_report_shows_everything_and_keeps_names_as_text(desk, browser):
    train(desk, SWEEP)
    desk.json("report out --out page.html")
    sections = ["verdict", "leaderboard", "curves", "dispatch", "scores", "effects", "failures"]
    page = visit(browser, (desk.folder / "page.html").as_uri(), "report", sections)
    assert page.title() == HOSTILE
    assert page.locator("#leaderboard tbody tr").count() == 6
    expect(page.locator("#leaderboard")).to_contain_text("</td><h1>")
    expect(page.locator("#failures")).to_contain_text("8 trials")
    expect(page.locator("#scores")).to_contain_text("optimum")
    assert page.locator("#curves .band").first.bounding_box()["height"] > 0


def test_a_lone_run_has_a_report(desk, browser):
    desk.json("run tiny.toml --set stop.iterations=50 --set placement=packed")
    desk.json("report runs/tiny")
    visit(browser, (desk.folder / "runs/tiny/report.html").as_uri(), "lone", ["curves", "scores", "diagnostics"])


def test_tables_and_events_hold_what_the_json_does(desk):
    result = train(desk, SWEEP.replace(HOSTILE, "=1+1"))
    with (desk.folder / "out/trials.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["run"] for row in rows} == {"'=1+1"}
    assert {row["variant"] for row in rows} == {"'=1+1", "</td><h1>"}
    assert [float(row["return"]) if row["return"] else None for row in rows] == [
        it["return"] for it in result["trials"]
    ]

    events = EventMultiplexer().AddRunsFromDirectory(str(desk.folder / "out/tensorboard")).Reload()
    assert len(events.Runs()) == 16 + 4
    trial = result["trials"][0]
    name = next(name for name in events.Runs() if re.fullmatch(r"0-.*/seed-1", name))
    assert [event.step for event in events.Scalars(name, "train/entropy")] == [336 * count for count in range(1, 13)]
    assert events.Scalars(name, "train/train_return")[-1].value == pytest.approx(trial["train_return"])
    assert events.Scalars(name, "evaluation/cost")[0].value == pytest.approx(trial["metrics"]["cost"])


def test_the_dashboard_is_live_read_only_and_behind_the_users_token(desk, browser):
    tokens = {"ROLLGRID_USER_TOKEN": TOKENS["user"], "ROLLGRID_WORKER_TOKEN": TOKENS["worker"]}
    coordinator = desk.coordinator("coordinator", "--state state", **tokens)
    coordinator.says("leading")
    (desk.folder / "sweep.toml").write_text(SWEEP)
    run = desk.json("submit sweep.toml --set stop.iterations=1e9", ROLLGRID_TOKEN=TOKENS["user"])["id"]
    home = f"http://{coordinator.address}/"
    for url in (home, f"{home}runs/{run}"):
        assert [fetch(url, token=token)[0] for token in (None, "wrong", TOKENS["worker"])] == [401] * 3
        assert [fetch(url, method, TOKENS["user"])[0] for method in ("GET", "POST")] == [200, 405]
    assert fetch(f"{home}runs/nothing", token=TOKENS["user"])[0] == 404

    login = {"http_credentials": {"username": "anyone", "password": TOKENS["user"]}}
    page = visit(browser, home, "empty", ["runs", "throughput", "workers"], **login)
    worker = desk.start("worker", "worker --slots 1", ROLLGRID_TOKEN=TOKENS["worker"])
    expect(page.locator("#workers")).to_contain_text(str(worker.child.pid), timeout=60_000)
    visit(browser, home, "dashboard", ["runs"], **login)
    page.get_by_role("link", name=HOSTILE).click()
    expect(page.locator("h1")).to_contain_text(HOSTILE)
    visit(browser, page.url, "live", ["leaderboard", "curves", "trials"], **login)


def test_run_serves_the_dashboard_on_request_and_not_to_other_sites(desk):
    process = desk.start("run", "run tiny.toml --set stop.iterations=1e9 --dashboard 127.0.0.1:0")
    address = wait_until("it serves", lambda: re.search(r"http://(\S+)/", process.log()))[1]
    wait_until("it shows the run", lambda: "tiny" in fetch(f"http://{address}/")[1])
    connection = http.client.HTTPConnection(address)
    connection.request("GET", "/", headers={"Host": "rebound.example"})
    assert connection.getresponse().status == 403


def test_a_web_page_cannot_call_the_coordinator(desk):
    coordinator = desk.coordinator("coordinator", "--state state")
    coordinator.says("leading")
    connection = http.client.HTTPConnection(coordinator.address)
    connection.request("POST", "/rollgrid.v1.Runs/List", bytes(5), {"Origin": "http://site.example"})
    assert connection.getresponse().getheader("grpc-status") == "7"
