import asyncio
import datetime as dt
import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from types import SimpleNamespace

import httpx
import pandas as pd
import pytest

from tcr_flows import server
from tcr_flows.pipeline import run_study
from tests.tasks import dying
from tests.tasks.triangle import DAYS, content, dataset, edit, edit_table, flip_byte, recomputed, run, store_of, tcr

COMMAND = [sys.executable, "-m", "tcr_flows"]


def tcr_on(folder, command, *options):
    return tcr(command, folder / "study.toml", "--store", folder / "store", *options)


def last_flow_run(api):
    """The newest flow run, and the state of each of its tasks."""
    flow_run = httpx.post(f"{api}/flow_runs/filter", json={"sort": "START_TIME_DESC", "limit": 1}).json()[0]
    tasks = httpx.post(f"{api}/task_runs/filter", json={"flow_runs": {"id": {"any_": [flow_run["id"]]}}}).json()
    return flow_run, {task["name"]: task["state_name"] for task in tasks}


def closed_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, running=None, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert running is None or running.poll() is None, "the process ended first"
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_run_publishes_reports_and_shows_every_task_finished(triangle, prefect_configured, capsys):
    assert tcr_on(triangle, "run", "--risk", 0.1, "--out", triangle / "out") == 0
    manifest = store_of(triangle).runs()[-1]
    assert (manifest.settings["risk"], recomputed(manifest)) == (0.1, {"forecast_errors", "calibration", "repair"})
    assert f"{manifest.costs['cost']:,.2f}" in capsys.readouterr().out
    assert json.loads((triangle / "out/run.json").read_text())["run_id"] == manifest.run_id
    assert manifest.run_id in (triangle / "out/report.html").read_text()
    flow_run, tasks = last_flow_run(prefect_configured)
    assert (flow_run["name"], flow_run["state_name"]) == ("triangle all hours (risk 0.1)", "Completed")
    assert tasks == {stage.name: "Cached" for stage in manifest.stages} | dict.fromkeys(
        ["forecast_errors", "calibration", "repair", "publish", "write out", "report"], "Completed"
    )
    nodes = dict(httpx.get(f"{prefect_configured}/flow_runs/{flow_run['id']}/graph-v2").json()["nodes"])
    arrows = {(nodes[edge["id"]]["label"], node["label"]) for node in nodes.values() for edge in node["parents"]}
    taken = {stage.name: store_of(triangle).entry(manifest, stage.name).recipe["inputs"] for stage in manifest.stages}
    taken |= {"publish": ["calibration", "repair"], "write out": ["publish"], "report": ["publish"]}
    assert arrows == {(earlier, later) for later, inputs in taken.items() for earlier in inputs}
    assert {("measurements", "residuals"), ("residuals", "discovery"), ("calibration", "repair")} <= arrows
    query = {"flow_runs": {"id": {"any_": [flow_run["id"]]}}}
    assert "markdown" in {
        each["type"] for each in httpx.post(f"{prefect_configured}/artifacts/filter", json=query).json()
    }
    assert tcr("verify", "--store", triangle / "store") == 0
    flip_byte(report := store_of(triangle).report_path(manifest.run_id))
    assert tcr("verify", "--store", triangle / "store") == 1
    assert f"{report}: the file changed" in capsys.readouterr().out


@pytest.mark.usefixtures("prefect_configured")
def test_a_disk_that_fills_after_publishing_says_that_the_run_stands(triangle, monkeypatch, capsys):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("tcr.store.out._write_tables", full)
    assert tcr_on(triangle, "run", "--out", triangle / "out") == 1
    said = capsys.readouterr().err
    assert "No space left on device. Make room" in said
    assert f"Run {store_of(triangle).runs()[1].run_id} is published" in said
    assert list((triangle / "out").iterdir()) == []


@pytest.mark.usefixtures("unguarded")
def test_an_infeasible_hour_is_published_with_exit_code_3(triangle, prefect_configured):
    edit_table(triangle / "loads.csv", "p_mw", 5, 250)
    assert tcr_on(triangle, "run", "--date", DAYS[0]) == 3
    assert dataset(triangle).query("status == 'infeasible'")["time"].dt.hour.tolist() == [5]
    assert last_flow_run(prefect_configured)[0]["name"] == "triangle 2026-07-11 (1 infeasible)"


def test_bad_input_fails_the_flow_with_exit_code_2_and_no_traceback(triangle, prefect_configured, capfd):
    edit(triangle / "lines.csv", "2,90", "2,east")
    assert tcr_on(triangle, "run", "--out", triangle / "out") == 2
    said = capfd.readouterr().err
    assert all(part in said for part in ("lines.csv", "azimuth_deg", "row 2", "east"))
    assert "Traceback" not in said
    assert (len(store_of(triangle).runs()), (triangle / "out").exists()) == (1, False)
    flow_run, tasks = last_flow_run(prefect_configured)
    assert (flow_run["state_name"], tasks["lines"]) == ("Failed", "Failed")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--risk", "2"], "--risk: found 2.0"),
        (["--risk", "nan"], "--risk"),
        (["--method", "best"], "'naive'"),
        (["--date", "12/07/2026"], "is not a day"),
        (["--date", "2026-07-12", "--next-day"], "not both"),
        (["--workers", "0"], "--workers"),
        (["--out", "grid.m/out"], "not a folder"),
        (["--out", "store/certificates"], "store's own files"),
        (["--store", "grid.m"], "Give --store another folder"),
    ],
)
def test_a_mistaken_option_is_refused_before_any_server_starts(triangle, monkeypatch, capsys, options, expected):
    monkeypatch.chdir(triangle)
    monkeypatch.setattr(server, "prefect_server", pytest.fail)
    assert tcr_on(triangle, "run", *options) == 2
    assert expected in capsys.readouterr().err


def test_out_never_replaces_an_input(triangle, capsys):
    pd.read_csv(triangle / "candidates.csv").to_parquet(triangle / "setpoints.parquet")
    edit(triangle / "study.toml", "candidates.csv", "setpoints.parquet")
    assert tcr_on(triangle, "run", "--out", triangle) == 2
    assert "would replace setpoints.parquet" in capsys.readouterr().err


def test_a_configured_server_that_is_down_is_reported(triangle, monkeypatch, capsys):
    monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{closed_port()}/api")
    assert tcr_on(triangle, "run") == 2
    assert "does not answer" in capsys.readouterr().err


def test_the_server_of_tcr_serve_is_used_only_while_it_is_up(prefect_api):
    with server.announced(prefect_api), server.prefect_server() as url:
        assert url == prefect_api
    assert server.served_url() is None
    with server.announced(f"http://127.0.0.1:{closed_port()}/api"):
        assert server.served_url() is None


@pytest.mark.usefixtures("prefect_configured", "unguarded")
def test_a_late_scheduled_run_repairs_the_day_after_it_was_due(triangle, monkeypatch):
    from prefect import get_client
    from prefect.flow_engine import run_flow
    from prefect.states import Scheduled

    from tcr_flows.daily import daily

    edit(triangle / "study.toml", '"triangle"\ntimezone = "UTC"', '"west"\ntimezone = "America/Phoenix"')
    parameters = {"study": str(triangle / "study.toml"), "store": str(triangle / "store")}
    # In Phoenix this is still the evening of the 11th.
    due = Scheduled(scheduled_time=dt.datetime(2026, 7, 12, 3, tzinfo=dt.UTC))
    with server.prefect_server(), get_client(sync_client=True) as client:
        flow_run = client.create_flow_run(daily, parameters=parameters, state=due)
        # Only the server's scheduler can set this mark, and the engine reads the run afresh from the server.
        read = type(client).read_flow_run
        monkeypatch.setattr(
            type(client), "read_flow_run", lambda *given: read(*given).model_copy(update={"auto_scheduled": True})
        )
        published = run_flow(daily, flow_run, parameters)
    assert published.run.dates == [DAYS[1]]


def test_every_flow_can_be_sent_to_a_runners_process_and_describes_its_parameters():
    import cloudpickle

    from tcr_flows.backfill import backfill
    from tcr_flows.daily import daily

    for flow in (daily, backfill):
        assert cloudpickle.loads(cloudpickle.dumps(flow)).name == flow.name
        assert all(field.get("description") for field in flow.parameters.properties.values())


def test_backfill_fills_missing_days_as_daily_runs_would(triangle, prefect_configured, capsys):
    reference = triangle.with_name("reference")
    shutil.copytree(triangle, reference)
    for name in ("runs", "certificates"):
        shutil.rmtree(triangle / "store" / name)
    assert tcr_on(triangle, "backfill", "--from", DAYS[0], "--to", "2026-07-14") == 2
    assert store_of(triangle).runs() == []
    run(triangle, DAYS[0])
    days = ["--from", DAYS[0], "--to", DAYS[2], "--missing"]
    assert tcr_on(triangle, "backfill", *days, "--workers", 2, "--out", triangle / "out") == 0
    runs = store_of(triangle).runs()
    assert [each.dates for each in runs] == [[day] for day in DAYS]
    assert content(runs[2]) == content(run(reference, DAYS[2]))
    assert len(pd.read_parquet(triangle / "out/decisions.parquet")) == 48
    assert tcr_on(triangle, "backfill", *days) == 0
    assert "already has certificates" in capsys.readouterr().out


@pytest.mark.usefixtures("prefect_configured", "unguarded")
def test_a_backfill_that_stops_halfway_says_which_days_it_published(triangle, monkeypatch, capsys):
    from tcr_flows import daily

    def fail_on_the_second_day(store, study, engine, date, **options):
        if date == DAYS[1]:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return run_study(store, study, engine, date, **options)

    monkeypatch.setattr(daily, "run_study", fail_on_the_second_day)
    assert tcr_on(triangle, "backfill", "--from", DAYS[0], "--to", DAYS[2]) == 1
    assert "after publishing 2026-07-11. Go on with --from 2026-07-12." in capsys.readouterr().err


def test_without_a_server_a_temporary_one_records_the_run_and_ends(triangle, prefect_api):
    """It shares Prefect's home with the tests' server, through which its records are read afterwards."""
    (triangle / "flows").mkdir()
    (triangle / "prefect.py").write_text("raise SystemExit('the folder of the user shadows a library')")
    command = [sys.executable, "-P", "-m", "tcr_flows", "run", "study.toml", "--store", "store"]
    done = subprocess.run(command, cwd=triangle, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "temporary Prefect server" in done.stderr
    assert len((done.stdout + done.stderr).splitlines()) < 40
    flow_run, tasks = last_flow_run(prefect_api)
    assert flow_run["parameters"]["store"] == str(triangle / "store")
    assert set(tasks.values()) == {"Cached", "Completed"}
    assert len(tasks) == len(store_of(triangle).runs()[-1].stages) + 2


@pytest.mark.usefixtures("prefect_api")
def test_the_temporary_server_listens_on_loopback_and_ends_with_a_killed_owner():
    script = """
import time
from tcr_flows.server import TemporaryServer
with TemporaryServer() as server:
    print(server.wait_for_url(), flush=True)
    time.sleep(300)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as owner:
        try:
            url = owner.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:")
            assert server.answers(url)
        finally:
            owner.kill()
    wait_until(lambda: not server.answers(url))


def in_a_flow(work, workers):
    from prefect import flow

    from tcr_flows.daily import engine_for

    @flow(name="work")
    def working():
        with engine_for(workers, None) as engine:
            return work(engine)

    with server.prefect_server():
        return working()


def test_the_work_of_a_killed_local_worker_is_done_again(tmp_path, prefect_configured, capsys):
    items = [(number, tmp_path / "died") for number in range(4)]
    assert in_a_flow(lambda engine: engine.map("square", dying.square_or_die_once, items), 2) == [0, 1, 4, 9]
    assert "A worker died. Its work starts again." in capsys.readouterr().err
    assert "Running" not in last_flow_run(prefect_configured)[1].values()


@pytest.mark.usefixtures("prefect_configured")
def test_workers_that_always_die_end_the_run():
    with pytest.raises(ChildProcessError, match="keep dying"):
        in_a_flow(lambda engine: engine.map("die", os._exit, [1, 2]), 2)


def test_a_killed_run_and_its_task_end_as_crashed(prefect_configured):
    script = """
import time
from tcr_flows.server import prefect_server
with prefect_server():
    from prefect import flow
    from tcr_flows.daily import engine_for
    @flow(name="killed")
    def killed():
        with engine_for(1, None) as engine:
            engine.step("endless", lambda: print(flush=True) or time.sleep(300))
    killed()
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            wait_until(lambda: last_flow_run(prefect_configured)[1] == {"endless": "Running"}, process)
            # Another command leaves a living run alone.
            with server.prefect_server():
                assert last_flow_run(prefect_configured)[0]["state_name"] == "Running"
        finally:
            process.kill()
    wait_until(lambda: last_flow_run(prefect_configured)[0]["state_name"] == "Crashed", seconds=120)
    assert last_flow_run(prefect_configured)[1] == {"endless": "Crashed"}


def test_dask_workers_give_the_serial_certificates_also_when_one_is_killed(triangle, prefect_configured):
    distributed = pytest.importorskip("distributed")
    serial = store_of(triangle).runs()[0]
    shutil.rmtree(triangle / "store/stages/repair")
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        worker += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes = [subprocess.Popen([*worker, "--name", str(i)], stderr=subprocess.DEVNULL) for i in range(2)]
        try:
            client.wait_for_workers(2, timeout=240)
            command = [*COMMAND, "run", "study.toml", "--store", "store", "--scheduler", cluster.scheduler_address]
            processes.append(subprocess.Popen(command, cwd=triangle))
            # Both hold a chunk, and one has told Prefect that it is running.
            wait_until(lambda: sum(map(bool, client.processing().values())) == 2, processes[-1])
            wait_until(lambda: list(last_flow_run(prefect_configured)[1].values()).count("Running") == 3, processes[-1])
            os.kill(processes[0].pid, signal.SIGKILL)
            assert processes[-1].wait(300) == 0
        finally:
            for process in processes:
                process.kill()
                process.wait()
    shared_out = store_of(triangle).runs()[-1]
    assert (recomputed(shared_out), content(shared_out)) == ({"repair"}, content(serial))
    tasks = last_flow_run(prefect_configured)[1]
    assert {"repair 1 of 2", "repair 2 of 2"} <= tasks.keys()
    assert set(tasks.values()) == {"Cached", "Completed"}


def test_a_dask_worker_lets_go_of_an_earlier_runs_server(monkeypatch):
    from tcr_tasks import dask_cluster

    worker, flushed = SimpleNamespace(), []
    for number, api_url in enumerate(["first", "first", "second", "second"]):
        monkeypatch.setattr(dask_cluster, "flush_records", partial(flushed.append, number))
        asyncio.run(dask_cluster._follow_server(api_url, worker))
    assert flushed == [2]


@pytest.mark.usefixtures("prefect_configured")
def test_a_scheduler_that_does_not_answer_is_bad_usage(triangle, monkeypatch, capsys):
    pytest.importorskip("prefect_dask")
    monkeypatch.setattr("tcr_tasks.dask_cluster.SCHEDULER_WAIT_S", 0.2)
    assert tcr_on(triangle, "run", "--scheduler", f"tcp://127.0.0.1:{closed_port()}") == 2
    assert "no Dask scheduler" in capsys.readouterr().err


@pytest.mark.usefixtures("prefect_configured", "unguarded")
def test_the_demo_ends_by_scoring_both_repairs_on_the_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert tcr("demo") == 0
    naive, repaired = (line.split() for line in capsys.readouterr().out.splitlines()[-2:])
    assert (naive[0], repaired[0]) == ("naive", "tcr")
    assert int(naive[-1]) > 10 * int(repaired[-1])
    assert tcr("verify") == 0


def test_check_explains_the_inputs_and_writes_nothing(triangle, monkeypatch, capsys):
    monkeypatch.chdir(triangle)
    before = set(triangle.rglob("*"))
    assert tcr("check", "study.toml") == 0
    said = capsys.readouterr().out
    assert all(part in said for part in ("72 intervals of 60 minutes", "3 buses", "measurements: 312 rows", "in order"))
    assert set(triangle.rglob("*")) == before
    edit(triangle / "study.toml", "history_days", "histroy_days")
    edit(triangle / "lines.csv", "2,90", "7,90")
    assert tcr("check", "study.toml") == 2
    said = capsys.readouterr().err
    assert all(part in said for part in ("histroy_days", "lines.csv"))


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], "numpy pandas pyarrow pydantic prefect"), (["verify", "--store", "store"], "prefect")],
)
def test_quick_commands_import_nothing_they_do_not_need(triangle, arguments, unwanted):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    done = subprocess.run(command, cwd=triangle, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & set(unwanted.split())
