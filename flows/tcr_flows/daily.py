"""The daily flow: calibrate on the history, repair the candidates, publish the certificates."""

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from prefect import flow

from tcr.errors import InputError, Problem
from tcr.io.study.study_file import StudyFile
from tcr.model.settings import Method
from tcr.reports.reading.content import Alert
from tcr.store.manifest import Manifest
from tcr.store.out import copy_report, write_out
from tcr.store.store import DEFAULT_STORE, Store
from tcr.store.uncertified import uncertified_count
from tcr.store.writing import seal_report, writing
from tcr_flows.abandoned import under_way
from tcr_flows.attending import Attendant
from tcr_flows.clock import day_after, deadline_of
from tcr_flows.inputs import read_inputs
from tcr_flows.patience import await_inputs, with_retries
from tcr_flows.pipeline import run_study
from tcr_flows.request import read_request, subject_of
from tcr_flows.server import served_pages
from tcr_flows.terminal import mention
from tcr_tasks.engine import Engine
from tcr_tasks.prefect_api import flow_context
from tcr_tasks.prefect_engine import PrefectEngine
from tcr_tasks.stage import Run

# The days of the backfill that started this run, if one did.
BACKFILL_DAYS: ContextVar[Sequence[dt.date]] = ContextVar("backfill_days", default=())


@dataclass(frozen=True)
class Published:
    """A finished run, what its report says needs attention, and the store that holds it."""

    run: Manifest
    attention: list[Alert]
    store: Path = DEFAULT_STORE

    @property
    def to_act_on(self) -> list[str]:
        return [alert.text for alert in self.attention if alert.level == "act"]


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
    trial: bool = False,
) -> Published:
    """Calibrate on the readings before the first hour, repair the candidates and publish their certificates.

    Args:
        study: Path of the study file.
        date: The day to repair, in the study's time zone. It goes before next_day.
        next_day: Without a date, repair the day after the one on which this run was due to start. With neither, a run
            that is started by hand repairs every candidate hour.
        store: Folder of the store.
        out: Folder for flat copies of this run's tables.
        method: Overrides the study's method. In a deployment, another method makes the run a trial.
        risk: Overrides the study's chance that an hour breaks any true limit, from 0.001 to 0.5.
        workers: Local processes that share the days.
        scheduler: Address of a Dask scheduler whose workers share the days. They need the store at the same path.
        refresh_forecast: Fetch a newer forecast, even if one is stored for these hours.
        trial: Publish in the folder trials of the store, and leave the current certificates alone.
    """
    flow_run = flow_context().flow_run
    subject = subject_of(study, store, method, risk, trial=trial, from_form=bool(flow_run.deployment_id))
    # From when the run was due and not from now, so that a late run repairs the day that it was meant for.
    is_scheduled = date is None and (next_day or flow_run.auto_scheduled)
    due = (flow_run.expected_start_time or dt.datetime.now(dt.UTC)) if is_scheduled else None
    date = day_after(due, subject.study.timezone) if due else date
    attendant = Attendant(replace(subject, dates=[date] if date else []), quiet=bool(_backfill_days()))
    read_study = partial(read_request, study, str(subject.store), out, method, risk)
    try:
        with engine_for(workers, scheduler, is_followed=date in _backfill_days()[:-1]) as engine:
            if due and date:
                date = _day_to_repair(attendant, read_study, due, date, engine)

            def attempt() -> Published:
                return _publish(read_study(), subject.store, date, out, refresh_forecast, engine)

            published = with_retries(attempt, engine.say) if due else attempt()
    except Exception as error:
        return attendant.failed(error)
    _tell(attendant, published)
    return published


def _backfill_days() -> Sequence[dt.date]:
    """A runner pickles a flow with every global that its body names, and a context variable cannot be pickled."""
    return BACKFILL_DAYS.get()


def _day_to_repair(
    attendant: Attendant, read_study: Callable[[], StudyFile], due: dt.datetime, date: dt.date, engine: Engine
) -> dt.date:
    """A scheduled run's `date`, once its files are there. A study that replays its candidates has another."""
    study, store = attendant.subject.study, attendant.subject.store
    if study.schedule.wait_until is not None:
        deadline = deadline_of(due, study.schedule.wait_until, study.timezone)
        await_inputs(read_study, study.path, store, date, deadline, engine.say)
    if not study.schedule.replay:
        return date
    study_file = read_study()
    with writing(store, engine.say) as opened:
        offered = read_inputs(Run(opened, study_file, Engine()), [], fetch=False).hours.dates(study.timezone)
        published = opened.days(study.name)
    if date in offered:
        return date
    replayed = next((day for day in offered if day not in published), offered[-1])
    engine.say(f"There are no candidates for {date}, and [schedule] says replay, so this run repairs {replayed}.")
    attendant.subject = replace(attendant.subject, dates=[replayed])
    attendant.rename()
    return replayed


def _publish(
    study: StudyFile, store: Path, date: dt.date | None, out: str | None, refresh_forecast: bool, engine: Engine
) -> Published:
    engine.say(f"{study.name}: {date or 'every candidate hour'}")
    with writing(store, engine.say) as opened:
        run = run_study(opened, study, engine, date, refresh_forecast=refresh_forecast)
        with _after_publishing(run):
            if out:
                engine.step("write out", lambda: write_out(opened, [run], Path(out)), after=["publish"])
            if not run.days:
                return Published(run, [Alert("check", warning) for warning in run.warnings], opened.root)
            attention = engine.step("report", lambda: _report(opened, run), after=["publish"])
            if out:
                copy_report(opened, run, Path(out))
    return Published(run, attention, opened.root)


def _tell(attendant: Attendant, published: Published) -> None:
    run, store = published.run, Store(published.store)
    unsafe = {"infeasible": run.statuses.get("infeasible", 0), "uncertified": uncertified_count(run)}
    if any(unsafe.values()):
        # The list of runs would otherwise show it as green as any other.
        attendant.rename(", ".join(f"{count} {word}" for word, count in unsafe.items() if count))
    api_url = str(flow_context().client.api_url)
    pages = served_pages(api_url, store, run.run_id)
    report = (
        f"{api_url.rstrip('/').removesuffix('/api')}{pages}/report.html" if pages else store.report_path(run.run_id)
    )
    ending = [f"The report has each hour's orders: {report}"]
    attendant.published(published.to_act_on, ending, run_id=run.run_id, **unsafe)


@contextmanager
def _after_publishing(run: Manifest) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"Run {run.run_id} is published all the same. Run again for its report and its --out tables.")
        raise


@contextmanager
def engine_for(workers: int, scheduler: str | None, *, is_followed: bool = False) -> Iterator[PrefectEngine]:
    """The engine of the flow run that this is called in."""
    if workers < 1:
        raise InputError(Problem("workers", "", f"found {workers}", "Give 1 or more."))
    with (
        under_way(flow_context().flow_run.id),
        PrefectEngine(workers, mention, scheduler or None, is_followed) as engine,
    ):
        yield engine


def _report(store: Store, run: Manifest) -> list[Alert]:
    from tcr_tasks.report import report_run

    pages = served_pages(str(flow_context().client.api_url), store, run.run_id)
    attention = report_run(store, run.run_id, store.report_path(run.run_id), pages)
    seal_report(store, run.run_id, Published(run, attention).to_act_on)
    return attention
