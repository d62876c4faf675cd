"""Being told, late and partial files, `tcr status`, and the names and logs of runs."""

import datetime as dt
import errno
import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import httpx
import pytest

from tcr.errors import InputError, Problem
from tcr.io.study.running import Notify
from tcr.io.study.study_file import outline_of
from tcr.store.failures import failures
from tcr.store.partial import intervals_in
from tcr.store.schedules import Schedule
from tcr.store.store import Store
from tcr_flows import notify, patience, server
from tcr_flows.clock import day_after, deadline_of
from tcr_flows.status import status_of
from tcr_flows.wording import put_on_clock, with_fields
from tests.io.weather.service import forecast_service
from tests.tasks.triangle import DAYS, edit, edit_table, run, set_setting, store_of, tcr

SECRET = "s3cret-token"
BERLIN = ZoneInfo("Europe/Berlin")
in_flows = pytest.mark.usefixtures("prefect_configured", "unguarded")


@contextmanager
def inbox(status=200):
    """A local receiver of Apprise's JSON messages."""
    messages = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as receiver:
        threading.Thread(target=receiver.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield SimpleNamespace(url=f"json://127.0.0.1:{receiver.server_port}/{SECRET}", messages=messages)
        finally:
            receiver.shutdown()


def tcr_on(folder, command, *options):
    return tcr(command, folder / "study.toml", "--store", folder / "store", *options)


def status(folder, date):
    return tcr_on(folder, "status", "--date", date)


def last_run(api, flow="tcr-daily"):
    query = {"sort": "START_TIME_DESC", "limit": 1, "flows": {"name": {"any_": [flow]}}}
    return httpx.post(f"{api}/flow_runs/filter", json=query).json()[0]


def logs_of(api, flow_run):
    query = {"logs": {"flow_run_id": {"any_": [flow_run["id"]]}}}
    return [line["message"] for line in httpx.post(f"{api}/logs/filter", json=query).json()]


def keep_hours(folder, count):
    """As if the candidates were still being written."""
    lines = (folder / "candidates.csv").read_text().splitlines(keepends=True)
    (folder / "candidates.csv").write_text("".join(lines[: 1 + 2 * count]))
    return "".join(lines)


def run_as_scheduled(folder, due):
    from prefect import get_client
    from prefect.flow_engine import run_flow
    from prefect.states import Scheduled

    from tcr_flows.daily import daily

    parameters = {"study": str(folder / "study.toml"), "store": str(folder / "store"), "next_day": True}
    with server.prefect_server(), get_client(sync_client=True) as client:
        return run_flow(
            daily, client.create_flow_run(daily, parameters=parameters, state=Scheduled(scheduled_time=due)), parameters
        )


@pytest.fixture
def clock(monkeypatch):
    """The clock of waits and retries. A sleep moves it on at once, and then does what `clock.then` lists."""
    clock = SimpleNamespace(now=None, then=[])

    def sleep(seconds):
        clock.now += dt.timedelta(seconds=seconds)
        if clock.then:
            clock.then.pop(0)()

    monkeypatch.setattr(patience, "now", lambda: clock.now)
    monkeypatch.setattr(patience, "time", SimpleNamespace(sleep=sleep, time=lambda: time.time() + 3600))
    return clock


@in_flows
def test_a_failure_is_told_once_in_each_place_and_no_secret_is_kept(triangle, prefect_configured, capsys, monkeypatch):
    events = []
    monkeypatch.setattr("tcr_flows.attending.emit_event", lambda name, *_, payload: events.append((name, payload)))
    edit(triangle / "lines.csv", "2,90", "2,east")
    with inbox() as told:
        set_setting(triangle, f'[notify]\nurls = ["{told.url}"]')
        assert tcr_on(triangle, "run", "--date", DAYS[0]) == 2
    (message,) = told.messages
    assert message["title"] == f"tcr: triangle {DAYS[0]} failed"
    assert "azimuth_deg" in message["message"]
    assert [(name, payload["dates"]) for name, payload in events] == [("tcr.run.failed", [str(DAYS[0])])]
    flow_run = last_run(prefect_configured)
    assert (flow_run["name"], flow_run["state_name"]) == (f"triangle {DAYS[0]}", "Failed")
    logs = logs_of(prefect_configured, flow_run)
    assert sum("azimuth_deg" in line for line in logs) == 1, "\n".join(logs)
    assert not [line for line in logs if any(sign in line for sign in ("Problem(", "Traceback", SECRET))]
    assert (status(triangle, DAYS[0]), status(triangle, DAYS[1])) == (1, 0)
    capsys.readouterr()
    assert tcr("runs", "--store", triangle / "store") == 0
    assert "azimuth_deg" in capsys.readouterr().out
    stored = [path for path in (triangle / "store").rglob("*") if path.is_file()]
    assert not [path for path in stored if SECRET.encode() in path.read_bytes()]
    edit(triangle / "lines.csv", "2,east", "2,90")
    run(triangle, DAYS[0])
    assert status(triangle, DAYS[0]) == 0


@in_flows
def test_an_infeasible_hour_is_told_and_a_message_that_fails_loses_nothing(
    triangle, prefect_configured, capfd, monkeypatch
):
    edit_table(triangle / "loads.csv", "p_mw", 5, 250)
    with inbox(500) as broken, inbox() as told:
        monkeypatch.setenv("OWN_URLS", f"{broken.url} nonsense://{SECRET} {told.url}")
        set_setting(triangle, '[notify]\nurls_env = "OWN_URLS"')
        assert tcr_on(triangle, "run", "--date", DAYS[0]) == 3
        assert tcr_on(triangle, "run", "--date", DAYS[1]) == 0
    (message,) = told.messages
    assert "No safe dispatch" in message["message"]
    said = "".join(capfd.readouterr())
    assert "URL number 1 did not take the message" in said
    assert SECRET not in said
    assert [status(triangle, day) for day in DAYS[:2]] == [3, 0]


@in_flows
def test_a_failed_expectation_ends_with_2_and_its_data_docs_show_it(triangle):
    at_most = {"type": "expect_column_values_to_be_between", "kwargs": {"column": "p_mw", "max_value": 134}}
    (triangle / "mine.json").write_text(json.dumps({"name": "mine", "expectations": [at_most]}))
    set_setting(triangle, '[expectations]\nloads = "mine.json"')
    assert tcr_on(triangle, "run") == 2
    assert len(store_of(triangle).runs()) == 1
    assert tcr("data-docs", "--store", triangle / "store", "--out", triangle / "docs") == 0
    assert "134.15" in (triangle / "docs/1-loads.html").read_text()


def test_a_study_file_that_is_broken_still_tells_of_its_failure(triangle, monkeypatch):
    monkeypatch.setattr(server, "prefect_server", pytest.fail)
    with inbox() as told:
        set_setting(triangle, f'risk = 0,1\n[notify]\nurls = "{told.url}"')
        assert tcr_on(triangle, "run") == 2
    assert "not valid TOML" in told.messages[0]["message"]
    assert [failure.study for failure in failures(store_of(triangle))] == ["triangle"]


@pytest.mark.parametrize("line", ['notify = "{}"', '[notify]\nurls = [["{}"]]', '[notify]\nurls_env = "{}"'])
def test_a_misplaced_url_is_not_repeated_in_the_error(tmp_path, capsys, line):
    (tmp_path / "study.toml").write_text(line.format(f"json://host/{SECRET}"))
    assert tcr("check", tmp_path / "study.toml") == 2
    said = capsys.readouterr().err
    assert "notify" in said
    assert SECRET not in said
    assert outline_of(tmp_path).notify == Notify()


def test_a_variable_that_is_not_set_is_named():
    assert "NO_SUCH_URLS is not set" in notify.url_faults(Notify(urls_env="NO_SUCH_URLS"))[0]


@in_flows
def test_a_partial_day_is_to_act_on_and_a_backfill_fills_it(triangle, prefect_configured, capsys):
    whole = keep_hours(triangle, 48 + 9)
    assert tcr_on(triangle, "run", "--date", DAYS[2]) == 0
    assert f"only 9 of 24 hours of {DAYS[2]}" in capsys.readouterr().out
    assert status(triangle, DAYS[2]) == 1
    (triangle / "candidates.csv").write_text(whole)

    def summary():
        assert tcr_on(triangle, "backfill", "--missing", "--from", DAYS[0], "--to", DAYS[2]) == 0
        query = {"flow_runs": {"id": {"any_": [last_run(prefect_configured, "tcr-backfill")["id"]]}}}
        (artifact,) = httpx.post(f"{prefect_configured}/artifacts/filter", json=query).json()
        return artifact["data"]

    text = summary()
    assert all(part in text for part in ("Skipped", "Highest risk", "Findings"))
    assert status(triangle, DAYS[2]) == 0
    assert "Nothing was run" in summary()


@in_flows
def test_a_run_waits_past_midnight_for_a_late_file_and_then_for_its_last_hours(triangle, clock, capsys):
    set_setting(triangle, '[schedule]\nwait_until = "01:00"')
    whole = keep_hours(triangle, 48)
    (triangle / "candidates.csv").unlink()

    def arrive(hours):
        (triangle / "candidates.csv").write_text(whole)
        keep_hours(triangle, hours)

    clock.now = dt.datetime.combine(DAYS[1], dt.time(23, 59, 55), dt.UTC)
    clock.then = [lambda: arrive(48), lambda: arrive(57), lambda: arrive(72)]
    published = run_as_scheduled(triangle, clock.now)
    assert (published.run.dates, sum(published.run.statuses.values())) == ([DAYS[2]], 24)
    said = capsys.readouterr().err
    assert all(part in said for part in ("Waiting until 01:00", "no file matches", "no candidate on", "9 of 24 hours"))


@in_flows
@pytest.mark.parametrize(("fault", "waited_s"), [("late", 600), ("wrong", 0)])
def test_the_wait_ends_at_its_time_and_a_wrong_file_is_not_waited_for(triangle, clock, fault, waited_s):
    set_setting(triangle, '[schedule]\nwait_until = "06:10"')
    keep_hours(triangle, 48) if fault == "late" else edit(triangle / "lines.csv", "2,90", "2,east")
    due = clock.now = dt.datetime.combine(DAYS[1], dt.time(6), dt.UTC)
    with pytest.raises(InputError):
        run_as_scheduled(triangle, due)
    assert (clock.now - due).total_seconds() == waited_s


@in_flows
def test_a_forecast_is_retried_across_midnight_fetched_once_and_refreshed_on_request(triangle, clock):
    with forecast_service() as service:
        set_setting(triangle, f'[forecast]\nurl = "{service.url}"\nretries = 0')
        service.script = [(503, {}), (503, {})]
        clock.now = dt.datetime.combine(DAYS[1], dt.time(23, 59, 50), dt.UTC)
        first = run_as_scheduled(triangle, clock.now).run
        assert (first.dates, clock.now.date(), len(service.queries)) == ([DAYS[2]], DAYS[2], 3)
        service.temp_c = 40.0
        assert tcr_on(triangle, "run", "--date", DAYS[2]) == 0
        assert len(service.queries) == 3
        assert tcr_on(triangle, "run", "--date", DAYS[2], "--refresh-forecast") in (0, 3)
        assert len(service.queries) == 4
    store = store_of(triangle)
    hottest_c = [store.load(each, "weather").table["temp_air"].max() for each in store.runs()[1:]]
    assert hottest_c[0] == hottest_c[1] < 40 < hottest_c[2]


def test_only_what_may_pass_is_retried(clock):
    clock.now = start = dt.datetime(2026, 1, 1, tzinfo=dt.UTC)

    def failing_with(number):
        def attempt():
            raise OSError(number, os.strerror(number))

        with pytest.raises(OSError, match=os.strerror(number)):
            patience.with_retries(attempt, print)
        return (clock.now - start).total_seconds()

    assert failing_with(errno.ENOSPC) == 0
    assert failing_with(errno.EIO) == sum(patience.RETRY_AFTER_S)


@pytest.mark.parametrize(
    ("due", "wait_until", "hours", "day"),
    [
        ("2026-03-28 23:00", "04:00", 4, 29),
        ("2026-10-24 23:00", "04:00", 6, 25),
        ("2026-03-29 01:00", "02:30", 1.5, 30),
        ("2026-03-28 15:00", "08:00", 0, 29),
        ("2026-03-28 06:00", "08:00", 2, 29),
    ],
)
def test_a_wait_counts_real_hours_across_a_clock_change(due, wait_until, hours, day):
    due = dt.datetime.fromisoformat(due).replace(tzinfo=BERLIN).astimezone(dt.UTC)
    deadline = deadline_of(due, dt.time.fromisoformat(wait_until), str(BERLIN))
    assert deadline - due == dt.timedelta(hours=hours)
    assert day_after(due, str(BERLIN)).day == day


def test_a_whole_day_has_23_or_25_hours_where_the_clocks_change():
    days = dt.date(2026, 3, 29), dt.date(2026, 10, 25), dt.date(2026, 10, 26)
    assert [intervals_in(day, str(BERLIN), 0.25) for day in days] == [92, 100, 96]


@pytest.mark.parametrize(
    ("now", "cron", "wait_until", "code"),
    [
        ("2026-07-12 12:00", "0 6 * * *", None, 0),
        ("2026-07-13 06:20", "0 6 * * *", None, 0),
        ("2026-07-13 06:40", "0 6 * * *", None, 1),
        ("2026-07-13 08:20", "0 6 * * *", "08:00", 0),
        ("2026-07-13 08:40", "0 6 * * *", "08:00", 1),
        ("2026-07-13 15:20", "0 15,20 * * *", None, 0),
        ("2026-07-13 15:40", "0 15,20 * * *", None, 1),
    ],
)
def test_a_day_is_missing_once_its_run_should_have_ended(published_triangle, now, cron, wait_until, code):
    now = dt.datetime.fromisoformat(now).replace(tzinfo=dt.UTC)
    assert status_of(store_of(published_triangle), Schedule("triangle", "UTC", cron, wait_until), now).code == code


def test_a_store_that_is_not_there_is_a_missing_day(tmp_path):
    assert tcr("status", "--store", tmp_path / "none") == 1


@in_flows
def test_a_trial_leaves_the_current_certificates_alone(triangle, prefect_configured):
    assert tcr_on(triangle, "run", "--date", DAYS[0], "--method", "naive", "--trial") == 0
    assert last_run(prefect_configured)["name"] == f"triangle {DAYS[0]} (trial, method naive)"
    assert [each.settings["method"] for each in store_of(triangle).runs()] == ["tcr"]
    assert [each.settings["method"] for each in Store.open(triangle / "store/trials").runs()] == ["naive"]
    assert tcr("verify", "--store", triangle / "store") == 0


@in_flows
def test_a_study_that_replays_takes_a_day_of_its_candidates(triangle):
    set_setting(triangle, "[schedule]\nreplay = true")
    assert run_as_scheduled(triangle, dt.datetime(2026, 1, 1, tzinfo=dt.UTC)).run.dates == [DAYS[2]]
    assert tcr_on(triangle, "status") == 0


def test_errors_are_put_on_the_studys_clock_and_in_the_forms_words():
    what = "found '2026-10-25 00:30+00:00', first 2026-10-25 01:30 UTC"
    error = InputError(Problem("a.csv", "2026-07-01 22:00 to 2026-07-01 23:00 UTC", what, "Go on with --from."))
    put_on_clock(error, str(BERLIN))
    assert with_fields(f"{error} `tcr runs --store x`") == (
        "a.csv, 2026-07-02 00:00 to 2026-07-02 01:00 (Europe/Berlin): found '2026-10-25 00:30+00:00', "
        "first 2026-10-25 02:30+01:00 (Europe/Berlin). Go on with the field first. `tcr runs --store x`"
    )


def test_a_name_that_prefect_made_up_is_told_from_a_typed_one():
    from prefect.utilities.names import generate_slug

    from tcr_flows.attending import is_random

    assert all(is_random(generate_slug(2)) for _ in range(200))
    assert not any(map(is_random, ("storm-check", "my-trial", "Monday")))


@pytest.mark.usefixtures("prefect_api")
def test_a_server_that_wants_a_password_says_so_and_takes_it(triangle, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("PREFECT_SERVER_API_AUTH_STRING", f"name:{SECRET}")
        guarded = server.TemporaryServer().__enter__()
    try:
        url = guarded.wait_for_url()
        with pytest.raises(InputError, match=r"PREFECT_API_AUTH_STRING: .* wants a password"):
            server.require_access(url)
        command = [sys.executable, "-m", "tcr_flows", "run", "study.toml", "--store", "store"]
        given = os.environ | {"PREFECT_API_URL": url, "PREFECT_API_AUTH_STRING": f"name:{SECRET}"}
        done = subprocess.run(command, cwd=triangle, env=given, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        assert "not yet recorded" not in done.stderr
    finally:
        guarded.__exit__(None, None, None)
