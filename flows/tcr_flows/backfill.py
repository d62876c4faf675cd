"""The backfill flow: one daily run for each day of a range."""

import datetime as dt
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from prefect import flow, get_run_logger

from tcr.errors import InputError, Problem
from tcr.io.study.study_file import StudyFile
from tcr.model.settings import Method
from tcr.names import counted
from tcr.reports.reading.day_by_day import day_by_day
from tcr.store.continuity import date_ranges, days_between
from tcr.store.out import copy_report, write_out
from tcr.store.partial import whole_days
from tcr.store.store import DEFAULT_STORE, Store
from tcr.store.writing import writing
from tcr_flows.attending import Attendant
from tcr_flows.daily import BACKFILL_DAYS, Published, daily, engine_for
from tcr_flows.inputs import check_days
from tcr_flows.pipeline import prepare_day
from tcr_flows.request import read_request, subject_of
from tcr_tasks.artifacts import create_backfill_artifact
from tcr_tasks.engine import Engine
from tcr_tasks.prefect_api import flow_context
from tcr_tasks.stage import Run


@flow(name="tcr-backfill", persist_result=False)
def backfill(
    study: str,
    first: dt.date,
    last: dt.date,
    missing_only: bool = False,
    store: str = str(DEFAULT_STORE),
    out: str | None = None,
    method: Method | None = None,
    risk: float | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    trial: bool = False,
) -> list[Published]:
    """Run the daily flow for each day in turn. Each day is calibrated only on the readings before it.

    Args:
        study: Path of the study file.
        first: The first day, in the study's time zone.
        last: The last day, included.
        missing_only: Leave the days that already have certificates for all their hours as they are.
        store: Folder of the store.
        out: Folder for flat copies of the tables of all these days.
        method: Overrides the study's method. In a deployment, another method makes the run a trial.
        risk: Overrides the study's chance that an hour breaks any true limit, from 0.001 to 0.5.
        workers: Local processes that share the days.
        scheduler: Address of a Dask scheduler whose workers share the days. They need the store at the same path.
        trial: Publish in the folder trials of the store, and leave the current certificates alone.
    """
    subject = subject_of(study, store, method, risk, trial=trial, from_form=bool(flow_context().flow_run.deployment_id))
    remark = ", ".join(filter(None, ("backfill", subject.remark)))
    attendant = Attendant(replace(subject, dates=days_between(first, last) or [first], remark=remark))
    try:
        study_file = read_request(study, str(subject.store), out, method, risk)
        if last < first:
            raise InputError(Problem("--to", "", f"{last} is before the first day, {first}", "Swap the two."))
        with engine_for(workers, scheduler) as engine, writing(subject.store, engine.say) as opened:
            done = set(whole_days(opened, study_file.name, first) if missing_only else ())
            dates = [date for date in days_between(first, last) if date not in done]
            attendant.subject = replace(attendant.subject, dates=dates or attendant.subject.dates)
            _prepare(opened, study_file, dates, engine)
        is_trial = subject.store != Path(store)
        published = _in_turn(dates, partial(daily, study, store=store, method=method, risk=risk, trial=is_trial))
        if out and published:
            _write_out(opened, published, Path(out))
    except Exception as error:
        return attendant.failed(error)
    _tell(attendant, opened, published, skipped=[date for date in days_between(first, last) if date in done])
    return published


def _prepare(store: Store, study: StudyFile, dates: list[dt.date], engine: Engine) -> None:
    if not dates:
        return
    # Bad input on a later day must stop the backfill before its first day is published.
    engine.say(f"{study.name}: the inputs of {counted(len(dates), 'day')}")
    check_days(Run(store, study, engine), dates)
    # A day's forecast rates the history of the days after it, so those days go strictly in turn.
    if not engine.serial and not study.forecast:
        engine.map("day", partial(prepare_day, store, study), dates)


def _in_turn(dates: list[dt.date], run_day: Callable[[dt.date], Published]) -> list[Published]:
    published: list[Published] = []
    token = BACKFILL_DAYS.set(dates)
    try:
        for date in dates:
            published.append(run_day(date))
    except Exception as error:
        if published:
            days = date_ranges(dates[: len(published)])
            error.add_note(f"The backfill stopped at {date}, after publishing {days}. Go on with --from {date}.")
        raise
    finally:
        BACKFILL_DAYS.reset(token)
    return published


def _write_out(store: Store, published: list[Published], out: Path) -> None:
    write_out(store, [each.run for each in published], out)
    if published[-1].run.days:
        copy_report(store, published[-1].run, out)


def _tell(attendant: Attendant, store: Store, published: list[Published], skipped: list[dt.date]) -> None:
    repaired = [each for each in published if each.run.days]
    if repaired or not published:
        blocks = day_by_day(store, [each.run for each in repaired], [each.attention for each in repaired], skipped)
        create_backfill_artifact(attendant.subject.study.name, attendant.subject.name, blocks)
    if not published:
        get_run_logger().info("Nothing was run: every day of %s already has certificates.", date_ranges(skipped))
        attendant.rename("nothing to do")
    to_act_on = [f"{date_ranges(each.run.dates)}: {text}" for each in published for text in each.to_act_on]
    attendant.published(
        to_act_on, ["Each day's report has its orders."], run_ids=[each.run.run_id for each in published]
    )
