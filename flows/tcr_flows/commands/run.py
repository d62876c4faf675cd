"""`tcr run`, `tcr backfill` and `tcr demo`: the commands that publish."""

from __future__ import annotations

import datetime as dt
import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tcr.errors import InputError
from tcr.store.store import DEFAULT_STORE, Store
from tcr_flows.options import Date, Method, Out, Risk, Scheduler, StoreOption, StudyArgument, Workers, date_option
from tcr_flows.terminal import INFEASIBLE, mention, say

if TYPE_CHECKING:
    from tcr_flows.daily import Published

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
) -> None:
    """Calibrate, then repair and certify every candidate hour."""
    from tcr_flows.server import prefect_server

    if date and next_day:
        raise typer.BadParameter("give --date or --next-day, not both")
    request = _request(study, store, out, method, risk, workers, scheduler)
    with prefect_server(lambda: _import_ahead(store)):
        from tcr_flows.daily import daily

        published = daily(date=date, next_day=next_day, refresh_forecast=refresh_forecast, **request)
    _finish([published], store, out)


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
) -> None:
    """Run each day of a range, seeing only what came before it."""
    from tcr_flows.server import prefect_server

    if last < first:
        raise typer.BadParameter(f"--to {last} is before --from {first}")
    request = _request(study, store, out, method, risk, workers, scheduler)
    with prefect_server(lambda: _import_ahead(store)):
        from tcr_flows.backfill import backfill as backfill_flow

        published = backfill_flow(first=first, last=last, missing_only=missing, **request)
    if published:
        _finish(published, store, out)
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
    _finish([published], store, out, _demo_score(folder, store, published))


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
    from tcr_flows.request import read_request

    if scheduler and workers > 1:
        raise typer.BadParameter("give --workers or --scheduler, not both")
    paths = {"study": str(study.absolute()), "store": str(store.absolute()), "out": out and str(out.absolute())}
    read_request(str(study), str(store), str(out) if out else None, method, risk)
    return paths | {"method": method, "risk": risk, "workers": workers, "scheduler": scheduler}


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


def _finish(published: Sequence[Published], store: Path, out: Path | None, more: Sequence[str] = ()) -> None:
    from tcr_flows.summary import summarise

    say(*summarise(published, Store.open(store), out), *more)
    if any(each.run.statuses.get("infeasible") for each in published):
        raise typer.Exit(INFEASIBLE)
