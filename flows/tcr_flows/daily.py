"""The daily flow: calibrate on the history, repair the candidates, publish the certificates."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from prefect import flow

from tcr.errors import InputError, Problem
from tcr.model.settings import Method
from tcr.reports.reading.content import Alert
from tcr.store.manifest import Manifest
from tcr.store.out import copy_report, write_out
from tcr.store.store import DEFAULT_STORE, Store
from tcr.store.writing import seal_report, writing
from tcr_flows.abandoned import under_way
from tcr_flows.pipeline import run_study
from tcr_flows.request import read_request
from tcr_flows.terminal import mention
from tcr_tasks.prefect_api import flow_context
from tcr_tasks.prefect_engine import PrefectEngine


@dataclass(frozen=True)
class Published:
    """A finished run, and what its report says needs attention."""

    run: Manifest
    attention: list[Alert]


@flow(name="tcr-daily", persist_result=False)
def daily(
    study: str,
    date: dt.date | None = None,
    next_day: bool = False,
    store: str = str(DEFAULT_STORE),
    out: str | None = None,
    method: Method | None = None,
    risk: float | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    refresh_forecast: bool = False,
) -> Published:
    """Calibrate on the readings before the first hour, repair the candidates and publish their certificates.

    Args:
        study: Path of the study file.
        date: The day to repair, in the study's time zone. Without it a scheduled run repairs the next day, and any
            other run every candidate hour.
        next_day: Without a date, repair the day after the one on which this run was due to start.
        store: Folder of the store.
        out: Folder for flat copies of this run's tables.
        method: Overrides the study's method.
        risk: Overrides the study's chance that an hour breaks any true limit, from 0.001 to 0.5.
        workers: Local processes that share the days.
        scheduler: Address of a Dask scheduler whose workers share the days. They need the store at the same path.
        refresh_forecast: Fetch a newer forecast, even if one is stored for these hours.
    """
    study_file = read_request(study, store, out, method, risk)
    date = date or _day_due(study_file.timezone, next_day)
    with engine_for(workers, scheduler) as engine:
        _name_run(name := f"{study_file.name} {date or 'all hours'}")
        engine.say(f"{study_file.name}: {date or 'every candidate hour'}")
        with writing(Path(store), engine.say) as opened:
            run = run_study(opened, study_file, engine, date, refresh_forecast=refresh_forecast)
            with _after_publishing(run):
                if infeasible := run.statuses.get("infeasible"):
                    # The list of runs would otherwise show it as green as any other.
                    _name_run(f"{name} ({infeasible} infeasible)")
                if out:
                    engine.step("write out", lambda: write_out(opened, [run], Path(out)), after=["publish"])
                if not run.days:
                    return Published(run, [Alert("check", warning) for warning in run.warnings])
                attention = engine.step("report", lambda: _report(opened, run), after=["publish"])
                if out:
                    copy_report(opened, run, Path(out))
    return Published(run, attention)


@contextmanager
def _after_publishing(run: Manifest) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"Run {run.run_id} is published all the same. Run again for its report and its --out tables.")
        raise


@contextmanager
def engine_for(workers: int, scheduler: str | None) -> Iterator[PrefectEngine]:
    """The engine of the flow run that this is called in."""
    if workers < 1:
        raise InputError(Problem("workers", "", f"found {workers}", "Give 1 or more."))
    with under_way(flow_context().flow_run.id), PrefectEngine(workers, mention, scheduler or None) as engine:
        yield engine


def day_after(instant: dt.datetime, timezone: str) -> dt.date:
    return instant.astimezone(ZoneInfo(timezone)).date() + dt.timedelta(days=1)


def _day_due(timezone: str, asked: bool) -> dt.date | None:
    """Counts from when the run was due and not from now, so that a late run repairs the day it was meant for."""
    context = flow_context()
    if not (asked or context.flow_run.auto_scheduled):
        return None
    return day_after(context.flow_run.expected_start_time or dt.datetime.now(dt.UTC), timezone)


def _name_run(name: str) -> None:
    context = flow_context()
    context.client.set_flow_run_name(context.flow_run.id, name)


def _report(store: Store, run: Manifest) -> list[Alert]:
    from tcr_tasks.report import report_run

    attention = report_run(store, run.run_id, store.report_path(run.run_id))
    seal_report(store, run.run_id)
    return attention
