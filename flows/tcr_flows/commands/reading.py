"""The commands that read a store: `show`, `export`, `runs`, `diff` and `rank`. None of them loads Prefect."""

from __future__ import annotations

import datetime as dt
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tcr.store.store import DEFAULT_STORE, Store
from tcr_flows.options import Date, StoreOption, date_option
from tcr_flows.terminal import say

if TYPE_CHECKING:
    from tcr.reports.reading.content import Block
    from tcr.reports.reading.selection import Selection

Study = Annotated[str | None, typer.Option("--study", metavar="NAME", help="The study, if the store holds several.")]
Run = Annotated[str | None, typer.Option("--run", metavar="ID", help="Read this run, even if it is superseded.")]
First = Annotated[dt.date | None, date_option("--from", help="The first day.")]
Last = Annotated[dt.date | None, date_option("--to", help="The last day, included.")]
Rows = Annotated[int, typer.Option("--rows", min=0, metavar="N", help="Rows to show of each table; 0 for all.")]


def show(
    when: Annotated[
        str | None, typer.Argument(help="A day, or a time such as 2024-07-01T14:00, on the study's clock.")
    ] = None,
    date: Date = None,
    hour: Annotated[str | None, typer.Option("--hour", metavar="H", help="An hour of that day: 14, or 14:30.")] = None,
    store: StoreOption = DEFAULT_STORE,
    study: Study = None,
    run: Run = None,
    rows: Rows = 15,
) -> None:
    """Explain a day or an hour in plain words. By default, the last day of the latest run."""
    from tcr.reports.reading.explain import explain
    from tcr.reports.reading.selection import published, refuse, select

    if when is not None and date is not None:
        refuse("--date", "a day is given twice", "Give it once.")
    opened = Store.open(store)
    if study is None and run is None:
        study = published(opened)[-1].study
    _print(explain(select(opened, study, run), when if date is None else str(date), hour, rows or sys.maxsize))


def export(
    out: Annotated[
        Path, typer.Option("--out", metavar="PATH", help="A folder, a name.xlsx, or a name.json for trolie.")
    ] = Path("tcr-export"),
    file_format: Annotated[
        str | None,
        typer.Option("--format", metavar="NAME", help="parquet (the default), csv, xlsx, network or trolie."),
    ] = None,
    tables: Annotated[
        list[str] | None, typer.Option("--table", metavar="NAME", help="Only this table; repeatable.")
    ] = None,
    date: Date = None,
    first: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="YYYY-MM-DD", help="The first day; for trolie also an hour, as 2025-07-31T14:00."
        ),
    ] = None,
    last: Last = None,
    store: StoreOption = DEFAULT_STORE,
    study: Study = None,
    run: Run = None,
    hours: Annotated[int | None, typer.Option(metavar="N", help="For trolie: hours to rate, up to 240.")] = None,
    provider: Annotated[str | None, typer.Option(metavar="ID", help="For trolie: the ratings provider's id.")] = None,
    unit: Annotated[str | None, typer.Option(metavar="NAME", help="For trolie: mw, mva or amps.")] = None,
    lines: Annotated[
        list[str] | None, typer.Option("--line", metavar="ID", help="For trolie: only this line; repeatable.")
    ] = None,
    listed: Annotated[
        bool, typer.Option("--listed", help="For trolie: only the lines of the tables lines and equipment.")
    ] = False,
    corrected: Annotated[
        bool, typer.Option("--corrected", help="For network: also write the calibrated parameters and ratings.")
    ] = False,
) -> None:
    """Write the current certificates as flat tables or as each hour's network, or the ratings for TROLIE."""
    from tcr.reports.reading.selection import refuse

    given = {"hours": hours, "provider": provider, "unit": unit, "lines": lines, "listed": listed or None}
    trolie = {name: value for name, value in given.items() if value is not None}
    as_networks = (file_format or "").lower() == "network"
    if corrected and not as_networks:
        refuse("--corrected", "it is for --format network alone", "Leave it out, or give that format.")
    if (file_format or "").lower() == "trolie":
        if tables or last or (date and first):
            refuse("--format trolie", "it takes no --table or --to, and one first day", "Give --from and --hours.")
        _export_ratings(Store.open(store), study, run, date or first, out, trolie)
    elif trolie:
        option = next(iter(trolie)).replace("lines", "line")
        refuse(f"--{option}", "it is for --format trolie alone", "Leave it out, or give that format.")
    elif as_networks:
        from tcr.reports.reading.networks import export_networks

        if tables:
            refuse("--format network", "it takes no --table", "Leave that out.")
        say(*export_networks(_days(store, study, run, date, _first_day(first), last), out, corrected=corrected))
    else:
        from tcr.reports.reading.export import export as write

        days = _days(store, study, run, date, _first_day(first), last)
        say(*map(str, write(days, out, file_format, tables or ())))


def _first_day(text: str | None) -> dt.date | None:
    try:
        return None if text is None else dt.date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a day; write it as 2025-07-31", param_hint="'--from'") from None


def _export_ratings(
    store: Store, study: str | None, run_id: str | None, start: dt.date | str | None, out: Path, options: dict[str, Any]
) -> None:
    from tcr.reports.reading.selection import parse_when, refuse
    from tcr.reports.trolie.export import export_trolie

    runs = [store.run(run_id)] if run_id else store.runs(study)
    if len({run.study for run in runs}) != 1:
        held = ", ".join(store.studies()) or "none"
        refuse(store.root, "the ratings of one study are exported", f"Name it with --study. This store holds: {held}.")
    first = parse_when(start, runs[-1].timezone) if isinstance(start, str) else start
    say(*export_trolie(store, runs[-1], out, start=first, **options))


def runs(store: StoreOption = DEFAULT_STORE, study: Study = None, rows: Rows = 0) -> None:
    """List the runs, newest first, and which of them are current."""
    from tcr.reports.reading.runs import list_runs

    _print(list_runs(Store.open(store), study, rows or sys.maxsize))


def diff(
    first: Annotated[str | None, typer.Argument(metavar="[RUN]", help="A run's id, or one end of it.")] = None,
    second: Annotated[str | None, typer.Argument(metavar="[RUN]", help="The run to compare it with.")] = None,
    store: StoreOption = DEFAULT_STORE,
    study: Study = None,
    rows: Rows = 15,
) -> None:
    """Say what differs between two runs, and why. One run, or by default the latest, is set against its forerunner."""
    from tcr.reports.reading.diff import choose_pair
    from tcr.reports.reading.diff import diff as compare

    opened = Store.open(store)
    _print(compare(opened, *choose_pair(opened, first, second, study), rows or sys.maxsize))


def rank(
    date: Date = None,
    first: First = None,
    last: Last = None,
    store: StoreOption = DEFAULT_STORE,
    study: Study = None,
    run: Run = None,
    rows: Rows = 15,
    switching_days: Annotated[
        int,
        typer.Option(min=0, metavar="N", help="Try opening lines on this many of the dearest days. 0 leaves that out."),
    ] = 3,
) -> None:
    """Rank lines and forecasts by the cost of their errors, and lines by what opening them would have saved."""
    from tcr.reports.reading.rank import rank as ranking

    _print(ranking(_days(store, study, run, date, first, last), rows or sys.maxsize, switching_days))


def _days(
    store: Path, study: str | None, run: str | None, date: dt.date | None, first: dt.date | None, last: dt.date | None
) -> Selection:
    from tcr.reports.reading.selection import refuse, select

    if date is not None and (first is not None or last is not None):
        refuse("--date", "it cannot be combined with --from or --to", "Give one day or a range.")
    return select(Store.open(store), study, run).between(date or first, date or last)


def _print(blocks: Iterable[Block]) -> None:
    from tcr.reports.reading.text import as_text

    say(as_text(blocks))


def register(app: typer.Typer) -> None:
    for command in (show, export, runs, diff, rank):
        app.command()(command)
