"""A real `tcr serve` in a process of its own, and a browser for its UI."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
from prefect.client.base import PrefectHttpxSyncClient

PATIENCE_S = 240


def eventually(condition):
    """The first true value of `condition`."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return value


def running(processes):
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            alive += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return alive


def flow_runs(api, deployment, *states):
    query = {"deployment_id": {"any_": [deployment]}, "state": {"type": {"any_": states}}}
    return api.post("/flow_runs/filter", json={"flow_runs": query, "sort": "EXPECTED_START_TIME_ASC"}).json()


def task_states(api, run):
    tasks = api.post("/task_runs/filter", json={"flow_runs": {"id": {"any_": [run["id"]]}}}).json()
    return {task["name"]: task["state_name"] for task in tasks}


def client(api_url):
    """Prefect's own kind, which raises on an error, and asks again when the database is busy."""
    return PrefectHttpxSyncClient(base_url=api_url, timeout=PATIENCE_S)


@dataclass
class Serving:
    process: psutil.Popen
    log: Path
    ui: str = ""

    def said(self, pattern):
        """Wait for `pattern` in the output."""

        def search():
            ended, text = self.process.poll() is not None, self.log.read_text()
            found = re.search(pattern, text)
            assert found or not ended, text
            return found

        return eventually(search)

    def stop(self, signal):
        """Signal the command alone, and see all its processes end. Returns its exit code."""
        family = self.process.children(recursive=True)
        assert family
        self.process.send_signal(signal)
        code = self.process.wait(PATIENCE_S)
        eventually(lambda: not running(family))
        return code


@contextmanager
def serving(folder, *options):
    log = folder / "serve.log"
    with log.open("w") as output:
        command = [sys.executable, "-m", "tcr_flows", "serve", "study.toml", "--store", "store", *options]
        served = Serving(psutil.Popen(command, cwd=folder, stdout=output, stderr=subprocess.STDOUT), log)
    try:
        served.ui = served.said(r"Prefect UI: (\S+)\n")[1]
        yield served
    finally:
        print(log.read_text())
        if served.process.poll() is None:
            served.process.terminate()
        served.process.wait(PATIENCE_S)


def chromium():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no Chromium on PATH")
    return found


@contextmanager
def browser_page(executable, **options):
    """A page whose browser can reach only loopback."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        # Without a graphics card, drawing a run's timeline takes a whole core.
        with playwright.chromium.launch(executable_path=executable, args=[offline, "--disable-3d-apis"]) as browser:
            page = browser.new_page(**options)
            page.set_default_timeout(PATIENCE_S * 1000)
            yield page


def submit(page):
    """On a busy machine the form can drop a click that comes while one of its pickers closes."""
    from playwright.sync_api import TimeoutError as BrowserTimeout

    sent = []
    page.on("request", lambda request: sent.append(request.url))

    def is_sent():
        with suppress(BrowserTimeout), page.expect_response("**/create_flow_run", timeout=15_000):
            page.get_by_role("button", name="Submit").click(timeout=15_000)
        return any(url.endswith("/create_flow_run") for url in sent)

    eventually(is_sent)
