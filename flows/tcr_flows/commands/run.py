"""`tcr run`, `tcr backfill` and `tcr demo`: the commands that publish."""

from __future__ import annotations

import datetime as dt
import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tcr.errors import InputError
from tcr.store.store import DEFAULT_STORE, Store
from tcr_flows.options import Date, Method, Out, Risk, Scheduler, StoreOption, StudyArgument, Workers, date_option
from tcr_flows.terminal import INFEASIBLE, mention, say

if TYPE_CHECKING:
    from tcr_flows.daily import Published

Trial = Annotated[bool, typer.Option("--trial", help="Publish in trials/ of the store, and replace nothing.")]
DEMO_FOLDER = Path("tcr-demo")


def register(app: typer.Typer) -> None:
    for command in (demo, run, backfill):
        app.command()(command)


def run(
    study: StudyArgument,
    date: Date = None,
    next_day: Annotated[bool, typer.Option("--next-day", help="Only tomorrow, in the study's time zone.")] = False,
    store: StoreOption = DEFAULT_STORE,
    out: Out = None,
    method: Method = None,
    risk: Risk = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    refresh_forecast: Annotated[bool, typer.Option("--refresh-forecast", help="Fetch a newer forecast.")] = False,
    trial: Trial = False,
) -> None:
    """Calibrate, then repair and certify every candidate hour."""
    from tcr_flows.server import prefect_server

    if date and next_day:
        raise typer.BadParameter("give --date or --next-day, not both")
    request = _request(study, store, out, method, risk, workers, scheduler)
    request["trial"] = trial
    with _attended(request, [date] if date else [], next_day), prefect_server(lambda: _import_ahead(store)):
        from tcr_flows.daily import daily

        published = daily(date=date, next_day=next_day, refresh_forecast=refresh_forecast, **request)
    _finish([published], out)


def backfill(
    study: StudyArgument,
    first: Annotated[dt.date, date_option("--from", help="The first day, in the study's time zone.")],
    last: Annotated[dt.date, date_option("--to", help="The last day, included.")],
    missing: Annotated[bool, typer.Option("--missing", help="Only the days that have no certificates.")] = False,
    store: StoreOption = DEFAULT_STORE,
    out: Out = None,
    method: Method = None,
    risk: Risk = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    trial: Trial = False,
) -> None:
    """Run each day of a range, seeing only what came before it."""
    from tcr.store.continuity import days_between
    from tcr_flows.server import prefect_server

    if last < first:
        raise typer.BadParameter(f"--to {last} is before --from {first}")
    request = _request(study, store, out, method, risk, workers, scheduler)
    request["trial"] = trial
    with _attended(request, days_between(first, last)), prefect_server(lambda: _import_ahead(store)):
        from tcr_flows.backfill import backfill as backfill_flow

        published = backfill_flow(first=first, last=last, missing_only=missing, **request)
    if published:
        _finish(published, out)
    else:
        say(f"Every day from {first} to {last} already has certificates.")


def demo(
    folder: Annotated[Path, typer.Argument(help="Where to write the example study.")] = DEMO_FOLDER,
    weather: Annotated[Path | None, typer.Option(metavar="FILE", help="Use this weather file.")] = None,
    date: Date = None,
    store: StoreOption = DEFAULT_STORE,
    out: Out = None,
    method: Method = None,
    risk: Risk = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
) -> None:
    """Write the RTS-GMLC example study into a folder and run it."""
    from tcr_flows.server import prefect_server
    from tcr_tasks.engine import timed

    request: dict[str, Any] = {}

    def write_study() -> None:
        from tcr.simulation.demo import write_demo

        mention(f"Writing the example study to {folder}: RTS-GMLC, real weather and simulated meters.")
        with timed("example study", mention):
            written = write_demo(folder, weather)
        if written.edited:
            mention(f"Keeping your changes to {', '.join(written.edited)}.")
        request.update(_request(written.study_file, store, out, method, risk, workers, scheduler))
        _import_ahead(store)

    with prefect_server(write_study):
        from tcr_flows.daily import daily

        published = daily(date=date, **request)
    _finish([published], out, _demo_score(folder, store, published))


def _demo_score(folder: Path, store: Path, published: Published) -> list[str]:
    from tcr.simulation.demo import count_overloads

    setpoints = Store.open(store).read_run(published.run, ["setpoints"])["setpoints"]
    try:
        overloads = count_overloads(folder, setpoints)
    except InputError:
        return ["", "The study is no longer the simulated one, so there is no truth to score it on."]
    return [
        "",
        f"Hours that truly overload a line, of {overloads.hours}, by the simulation's own ratings",
        f"  {'naive repair':<16}{overloads.naive:>5}",
        f"  {published.run.settings['method']:<16}{overloads.repaired:>5}",
    ]


def _request(
    study: Path,
    store: Path,
    out: Path | None,
    method: str | None,
    risk: float | None,
    workers: int,
    scheduler: str | None,
) -> dict[str, Any]:
    """The flows' shared parameters. Mistakes in them are refused here, without the wait for a server."""
    from tcr.io.study.study_file import read_study_file
    from tcr.model.settings import Settings
    from tcr_flows.request import overridden, read_request

    if scheduler and workers > 1:
        raise typer.BadParameter("give --workers or --scheduler, not both")
    paths = {"study": str(study.absolute()), "store": str(store.absolute()), "out": out and str(out.absolute())}
    overridden(Settings(), method, risk)
    try:
        read_study_file(study)
    except InputError:
        pass  # that is a failed run, which `_attended` tells of
    else:
        read_request(str(study), str(store), str(out) if out else None, method, risk)
    return paths | {"method": method, "risk": risk, "workers": workers, "scheduler": scheduler}


@contextmanager
def _attended(request: dict[str, Any], dates: list[dt.date], next_day: bool = False) -> Iterator[None]:
    """Tell of a failure that no flow has told of. A faulty study fails at once, unless a flow would do more with it."""
    from dataclasses import replace

    from tcr.io.study.study_file import read_study_file
    from tcr_flows.clock import day_after
    from tcr_flows.request import subject_of
    from tcr_flows.server import server_at_hand
    from tcr_flows.telling import telling_failure

    subject = subject_of(*(request[name] for name in ("study", "store", "method", "risk")), trial=request["trial"])
    study = subject.study
    dates = [day_after(dt.datetime.now(dt.UTC), study.timezone)] if next_day else dates
    may_wait = next_day and study.schedule.wait_until is not None
    with telling_failure(replace(subject, dates=dates)):
        if not (study.exists and (may_wait or server_at_hand())):
            read_study_file(study.path)
        yield


def _import_ahead(store: Path) -> None:
    """Load, while the server starts, what the run is sure to need. A new store has nothing cached."""
    from tcr.store.fingerprint import fingerprint
    from tcr_tasks.engine import timed
    from tcr_tasks.stage import TASK_MODULES

    modules = ["tcr_flows.daily", "tcr_flows.summary", "tcr_tasks.report", "tcr_tasks.artifacts"]
    with timed("libraries", mention):
        if not (store / "stages").exists():
            modules += ["tcr.certificate.batch", "tcr.reports.page.charts", "great_expectations"]
        for module in modules:
            importlib.import_module(module)
        for module in (*TASK_MODULES, "tcr_tasks.report"):
            fingerprint(module)


def _finish(published: Sequence[Published], out: Path | None, more: Sequence[str] = ()) -> None:
    from tcr_flows.summary import summarise

    say(*summarise(published, Store.open(published[-1].store), out), *more)
    if any(each.run.statuses.get("infeasible") or each.run.uncertified for each in published):
        raise typer.Exit(INFEASIBLE)
