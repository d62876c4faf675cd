"""`tcr serve` on PostgreSQL, with a run that is started from the form and shared with Dask."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.flows.serving import browser_page, chromium, client, eventually, flow_runs, serving, submit, task_states
from tests.tasks.triangle import set_setting, store_of

FINISHED = ("COMPLETED", "FAILED", "CRASHED")


@pytest.fixture
def postgresql():
    """The address of a new database on loopback, made by the steps of docs/deployments.md."""
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if initdb is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no PostgreSQL server is installed")
    # PostgreSQL will not run as root.
    user = "postgres" if os.geteuid() == 0 else None
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def call(program, *arguments):
            command = [Path(initdb).resolve().with_name(program), *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL, timeout=120)

        call("initdb", "-D", "data", "-U", "postgres", "-E", "UTF8", "--no-locale", "--no-sync", "--auth=trust")
        call("pg_ctl", "start", "-D", "data", "-l", "log", "-o", f"-F -h 127.0.0.1 -p {port} -k {folder}")
        try:
            for statement in ("CREATE ROLE prefect LOGIN PASSWORD 'one'", "CREATE DATABASE prefect OWNER prefect"):
                call("psql", "-h", folder, "-p", str(port), "-U", "postgres", "-c", statement)
            yield f"postgresql+asyncpg://prefect:one@127.0.0.1:{port}/prefect"
        finally:
            call("pg_ctl", "stop", "-D", "data", "-m", "immediate")


@pytest.mark.servers
def test_the_form_starts_a_trial_on_dask_under_a_server_on_postgresql(triangle, tmp_path, postgresql, monkeypatch):
    distributed, executable = pytest.importorskip("distributed"), chromium()
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("PREFECT_SERVER_DATABASE_CONNECTION_URL", postgresql)
    set_setting(triangle, '[schedule]\nwait_until = "08:00"')
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(**options) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--nthreads", "2", "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        worker = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        try:
            with serving(triangle, "--port", "0", "--cron", "0 6 1 1 *") as served, client(f"{served.ui}/api") as api:
                daily = api.get("/deployments/name/tcr-daily/triangle").json()["id"]
                with browser_page(executable) as page:
                    page.goto(f"{served.ui}/v2/deployments/deployment/{daily}/run")
                    page.get_by_role("switch", name="next_day").click()
                    page.get_by_role("textbox", name="scheduler").fill(cluster.scheduler_address)
                    page.get_by_role("button", name="Select method").click()
                    page.get_by_role("option", name="naive").click()
                    submit(page)
                (finished,) = eventually(lambda: flow_runs(api, daily, *FINISHED))
                assert finished["state_name"] == "Completed"
                assert finished["name"].startswith("triangle all hours (trial, method naive)")
                assert {"repair 1 of 2", "repair 2 of 2"} <= task_states(api, finished).keys()
        finally:
            worker.kill()
            worker.wait()
    assert not (tmp_path / "home/prefect.db").exists()
    assert [run.settings["method"] for run in store_of(triangle).runs()] == ["tcr"]
