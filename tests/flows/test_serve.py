import asyncio
import datetime as dt
import shlex
import signal
import socket
from pathlib import Path
from zoneinfo import ZoneInfo

import httpx
import pandas as pd
import prefect
import psutil
import pytest
from prefect.server.schemas.schedules import CronSchedule
from starlette.requests import Request
from starlette.responses import PlainTextResponse

from tcr.store.writing import locked
from tcr_flows import serve, server
from tcr_flows.clock import day_after
from tcr_flows.commands.serve import every_day
from tcr_flows.serve_api import own_pages_only
from tcr_flows.serve_pages import patient, with_run_pages
from tcr_flows.serve_plan import Served
from tcr_flows.serve_schedule import TAG, deployment_name, outlook
from tests.flows.serving import (
    browser_page,
    chromium,
    client,
    eventually,
    flow_runs,
    running,
    serving,
    submit,
    task_states,
)
from tests.tasks.triangle import DAYS, edit, store_of, tcr, write_triangle

NAME = "<script>alert(1)</script> a|b ../x"
# Fourteen hours ahead: at 06:00 there, it is still the day before in UTC.
ZONE = ZoneInfo("Pacific/Kiritimati")
DAY = dt.timedelta(days=1)
FINISHED = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")


@pytest.fixture(scope="module")
def shared_home(tmp_path_factory):
    return tmp_path_factory.mktemp("serve-home")


@pytest.fixture
def home(shared_home, monkeypatch):
    """One database for these tests, since creating one takes seconds."""
    monkeypatch.setenv("PREFECT_HOME", str(shared_home))
    return shared_home


def rename(folder, name):
    edit(folder / "study.toml", '"triangle"\ntimezone = "UTC"', f'"{name}"\ntimezone = "{ZONE}"')


def deployment_of(api, name, flow="tcr-daily"):
    return api.get(f"/deployments/name/{flow}/{deployment_name(name)}").json()


@pytest.mark.servers
def test_a_scheduled_and_a_manual_run_finish_and_their_artifacts_open_in_the_ui(tmp_path, home, capsys):
    executable, folder = chromium(), write_triangle(tmp_path, days=4)
    rename(folder, NAME)
    for name in ("candidates", "loads", "measurements", "weather"):
        table = pd.read_csv(folder / f"{name}.csv", parse_dates=["time"])
        table["time"] += dt.datetime.now(ZONE).date() - DAYS[0]
        table.to_csv(folder / f"{name}.csv", index=False)
    installed = set(Path(prefect.__file__).parent.glob("server/*"))

    # The sixth field of a cron rule is the second.
    with serving(folder, "--port", "0", "--cron", "* * * * * */3") as served, client(f"{served.ui}/api") as api:
        daily = deployment_of(api, NAME)["id"]
        eventually(lambda: flow_runs(api, daily, "PENDING", "RUNNING", *FINISHED))
        api.post(f"/deployments/{daily}/pause_deployment")
        (scheduled,) = eventually(lambda: flow_runs(api, daily, *FINISHED))
        day = dt.datetime.fromisoformat(scheduled["expected_start_time"]).astimezone(ZONE).date() + DAY
        assert (scheduled["auto_scheduled"], scheduled["state_name"]) == (True, "Completed")
        assert [run.dates for run in store_of(folder).runs()] == [[day]]
        assert set(task_states(api, scheduled).values()) == {"Completed"}
        served.said(f"Published .*, {day}")

        with browser_page(executable, timezone_id="America/Phoenix") as page:
            fetched, dialogs = [], []
            page.on("request", lambda request: fetched.append(request.url))
            page.on("dialog", lambda dialog: dialogs.append(dialog.message) or dialog.dismiss())
            page.goto(f"{served.ui}/v2/deployments/deployment/{daily}/run")
            page.get_by_role("button", name="date (Optional)").click()
            page.get_by_placeholder("yyyy-MM-dd").fill(str(day))
            page.keyboard.press("Enter")
            page.get_by_role("textbox", name="Run Name").fill("storm check")
            submit(page)
            (manual,) = eventually(lambda: flow_runs(api, daily, *FINISHED)[1:])
            assert (manual["auto_scheduled"], manual["state_name"], manual["name"]) == (
                False,
                "Completed",
                "storm check",
            )
            assert manual["parameters"]["date"] == str(day)
            cached = dict.fromkeys((stage.name for stage in store_of(folder).runs()[-1].stages), "Cached")
            assert task_states(api, manual) == cached | {"publish": "Completed", "report": "Completed"}
            read_artifacts(page, f"{served.ui}/v2/runs/flow-run/{manual['id']}?tab=Artifacts")
        assert not dialogs
        assert [url for url in fetched if not url.startswith((served.ui, "data:", "blob:"))] == []

        assert api.get("/admin/settings").json()["server"]["analytics_enabled"] is False
        assert set(Path(prefect.__file__).parent.glob("server/*")) == installed
        sockets = [each for child in served.process.children() for each in child.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        assert httpx.get(served.ui, headers={"Origin": "http://other.invalid"}).status_code == 403
        assert server.served_url() == f"{served.ui}/api"
        assert tcr("serve", folder / "study.toml") == 2
        assert f"already running, at {served.ui}" in capsys.readouterr().err
        assert served.stop(signal.SIGINT) == 0
    assert server.served_url() is None


def read_artifacts(page, tab):
    page.goto(tab)
    for card, text in {
        "Data quality": "from the cache",
        "Findings": "None is new or gone",
        "Moves and binding limits": "line 2",
    }.items():
        page.get_by_text(card, exact=True).click()
        page.get_by_role("heading", name=f"{NAME}: {card}").wait_for()
        page.get_by_text(text).first.wait_for()
        page.go_back()
    page.get_by_text("Start here").click()
    page.get_by_role("heading", name=f"{NAME}: Summary").wait_for()
    assert page.locator("img[src^='data:']").evaluate("map => map.decode().then(() => map.naturalWidth)") > 500
    summary = page.url
    page.get_by_role("link", name="The same report as one page").first.click()
    page.get_by_role("button", name="Later").wait_for()
    page.goto(summary)
    page.get_by_role("link", name="Data Docs").first.click()
    page.get_by_role("link", name="candidates").click()
    page.get_by_text("p_mw must be finite").wait_for()
    page.goto(summary)
    page.get_by_role("link", name="Plots").click()
    page.get_by_role("img", name="Ratings against weather and readings").wait_for()
    # The page may be drawn again, and has no image meanwhile.
    read_widths = "images => Promise.all(images.map(image => image.decode().then(() => image.naturalWidth)))"
    widths = eventually(lambda: page.locator("img[src^='data:']").evaluate_all(read_widths))
    assert [width > 500 for width in widths] == [True] * 4


@pytest.mark.servers
def test_a_kill_leaves_no_process_and_a_late_run_repairs_the_day_it_was_due_for(triangle, home):
    rename(triangle, "Süd Ost")
    # Twelve hours from now, so that no run comes due by itself.
    options = ("--port", "0", "--at", f"{dt.datetime.now(ZONE) + DAY / 2:%H:%M}")
    with serving(triangle, *options) as served, client(f"{served.ui}/api") as api, locked(store_of(triangle)):
        daily = deployment_of(api, "Süd Ost")
        assert daily["schedules"][0]["schedule"]["timezone"] == str(ZONE)
        api.post(f"/deployments/{daily['id']}/create_flow_run", json={"parameters": {"date": str(DAYS[0])}})
        served.said("Waiting for another run")
        overdue = {"start_time": dt.datetime.combine(DAYS[0], dt.time(), ZONE).isoformat(), "max_runs": 1}
        api.post(f"/deployments/{daily['id']}/schedule", json=overdue)
        left_behind = {"name": "retired", "tags": [TAG], "schedules": [{"schedule": {"cron": "0 6 * * *"}}]}
        retired = api.post("/deployments/", json=left_behind | {"flow_id": daily["flow_id"]}).json()["id"]
        (waiting,) = flow_runs(api, daily["id"], "RUNNING")
        # A killed runner cannot cancel its run, and the command must end it.
        family = served.process.children(recursive=True)
        next(child for child in family if "tcr_flows.serve_runner" in child.cmdline()).kill()
        assert served.process.wait() == 1
        eventually(lambda: not running(family))

    with serving(triangle, *options) as served, client(f"{served.ui}/api") as api:
        served.said(f"Late runs start now, for {DAYS[1]}")
        assert not api.get(f"/deployments/{retired}").json()["schedules"][0]["active"]
        assert api.get(f"/flow_runs/{waiting['id']}").json()["state_name"] == "Crashed"
        served.said(f"Published Süd Ost, {DAYS[1]}")
        assert [run.dates for run in store_of(triangle).runs("Süd Ost")] == [[DAYS[1]]]
        with locked(store_of(triangle)):
            days = {"first": str(DAYS[0]), "last": str(DAYS[2])}
            backfill = deployment_of(api, "Süd Ost", "tcr-backfill")["id"]
            api.post(f"/deployments/{backfill}/create_flow_run", json={"parameters": days})
            served.said("Waiting for another run")
            assert served.stop(signal.SIGKILL) == -signal.SIGKILL


def test_a_configured_server_is_used_and_sigterm_cancels_the_run_under_way(triangle, home, prefect_configured):
    with serving(triangle) as served, client(prefect_configured) as api, locked(store_of(triangle)):
        assert served.ui == prefect_configured.removesuffix("/api")
        daily = deployment_of(api, "triangle")["id"]
        api.post(f"/deployments/{daily}/create_flow_run", json={})
        served.said("Waiting for another run")
        assert served.stop(signal.SIGTERM) == 0
        assert [run["state_name"] for run in flow_runs(api, daily, *FINISHED)] == ["Cancelled"]
        assert flow_runs(api, daily, "SCHEDULED")


@pytest.mark.parametrize(("at", "first"), [("23:30", "2027-03-26"), ("02:30", "2027-03-26"), ("02:30", "2027-10-29")])
def test_a_schedule_repairs_every_day_once_across_a_clock_change(at, first):
    """On the last Sundays of March and October, 02:30 comes never or twice."""
    zone, first = "Europe/Berlin", dt.date.fromisoformat(first)
    start = dt.datetime.combine(first, dt.time(), ZoneInfo(zone))
    due = asyncio.run(CronSchedule(cron=every_day(at), timezone=zone).get_dates(n=5, start=start))
    assert [day_after(time, zone) for time in due] == [first + ahead * DAY for ahead in range(1, 6)]


def test_a_request_that_finds_the_database_busy_is_repeated_with_its_body():
    bodies = []

    async def busy_twice(scope, receive, send):
        bodies.append(await Request(scope, receive).body())
        await PlainTextResponse("", 503 if len(bodies) <= 2 else 201)(scope, receive, send)

    in_process = httpx.AsyncClient(transport=httpx.ASGITransport(patient(busy_twice)))
    assert asyncio.run(in_process.post("http://127.0.0.1/", content=b"run")).status_code == 201
    assert bodies == [b"run"] * 3


@pytest.mark.parametrize(
    ("path", "password", "status"),
    [
        ("runs/one/report.html", "pw", 200),
        ("runs/one/report.html", "other", 401),
        ("runs/two/report.html", "pw", 404),
        ("runs/two/data-docs/index.html", "pw", 404),
        ("store.json", "pw", 404),
    ],
)
def test_a_report_is_served_under_the_servers_password(tmp_path, path, password, status):
    (tmp_path / "reports").mkdir()
    (tmp_path / "reports/one.html").write_text("report")
    app = with_run_pages(PlainTextResponse("Prefect"), tmp_path, "name:pw")
    in_process = httpx.AsyncClient(transport=httpx.ASGITransport(app), auth=("name", password))
    assert asyncio.run(in_process.get(f"http://127.0.0.1/tcr/{path}")).status_code == status


def test_the_days_that_no_run_will_repair_come_with_the_command_that_fills_them(triangle):
    study, store = Served(name="triangle", path=Path("/my grid/study.toml"), timezone=str(ZONE)), triangle / "store"
    due = [dt.datetime(2026, 7, day, 16, tzinfo=dt.UTC) for day in (12, 17)]
    coming, late, missed, command = outlook(study, store, due, dt.datetime(2026, 7, 17, tzinfo=dt.UTC))
    assert f"2026-07-18 06:00 ({ZONE}), for 2026-07-19" in coming
    assert "for 2026-07-14." in late
    assert "certificates: 2026-07-15 to 2026-07-18." in missed
    words = shlex.split(command)
    assert words[:3] == ["tcr", "backfill", str(study.path)]
    assert [words[words.index(flag) + 1] for flag in ("--from", "--to", "--store")] == [
        *("2026-07-15", "2026-07-18", str(store))
    ]
    assert len(list(outlook(study, store, due[:1], dt.datetime(2026, 7, 12, tzinfo=dt.UTC)))) == 1
    assert len(list(outlook(study, triangle / "new", due[1:], dt.datetime(2026, 7, 17, tzinfo=dt.UTC)))) == 1


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--at", "24:00"], "not a time of day"),
        (["--at", "6pm"], "not a time of day"),
        (["--cron", "daily"], "never comes due"),
        (["--cron", "0 6 30 2 *"], "never comes due"),
        (["--at", "06:00", "--cron", "0 6 * * *"], "not both"),
        (["--store", "grid.m"], "Give --store another folder"),
        (["absent.toml"], "absent.toml"),
        (["twin.toml"], "is also named 'triangle'"),
        (["--port", "{taken}"], "is in use"),
    ],
)
def test_a_mistake_is_refused_before_anything_starts(triangle, monkeypatch, capsys, options, expected):
    monkeypatch.chdir(triangle)
    monkeypatch.setattr(serve, "_start", pytest.fail)
    Path("twin.toml").write_text(Path("study.toml").read_text())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert tcr("serve", "study.toml", *(option.format(taken=taken.getsockname()[1]) for option in options)) == 2
    assert expected in capsys.readouterr().err


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "127.0.0.1:4200"}, 200),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000"}, 200),
        ({"Host": "127.0.0.1:4200", "Origin": "http://127.0.0.1:3000"}, 403),
        ({"Host": "127.0.0.1:4200", "Origin": "null"}, 403),
        ({"Host": "other.invalid:4200", "Origin": "http://other.invalid:4200"}, 403),
    ],
)
def test_the_server_answers_only_its_own_pages(headers, status):
    in_process = httpx.AsyncClient(transport=httpx.ASGITransport(own_pages_only(PlainTextResponse(""))))
    assert asyncio.run(in_process.post("http://127.0.0.1/", headers=headers)).status_code == status
