"""`tcr serve`: the daily schedule, manual triggers and the Prefect UI."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated

import typer

from tcr.store.store import DEFAULT_STORE
from tcr_flows.options import StoreOption, Workers

DEFAULT_TIME = "06:00"


def register(app: typer.Typer) -> None:
    app.command()(serve)


def serve(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY.toml", help="The study files.")],
    at: Annotated[
        str | None,
        typer.Option(metavar="HH:MM", help=f"When to run, on each study's clock.  [default: {DEFAULT_TIME}]"),
    ] = None,
    cron: Annotated[
        str | None, typer.Option(metavar="RULE", help="In place of --at: a cron rule, such as '0 6,15 * * *'.")
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="N", help="The UI's port; 0 for any free one.  [default: 4200]"),
    ] = None,
    store: StoreOption = DEFAULT_STORE,
    workers: Workers = 1,
) -> None:
    """Repair the next day of each study every day, and serve the Prefect UI."""
    from tcr_flows.serve import serve_studies

    if at is not None and cron is not None:
        raise typer.BadParameter("give --at or --cron, not both")
    rule = every_day(DEFAULT_TIME if at is None else at) if cron is None else _checked(cron)
    serve_studies(studies, rule, port, store, workers)


def _checked(cron: str) -> str:
    import asyncio

    from prefect.server.schemas.schedules import CronSchedule

    try:
        asyncio.run(CronSchedule(cron=cron).get_dates())
    except ValueError:
        what = f"{cron!r} never comes due; give minute, hour, day, month and weekday, as in '0 6,15 * * *'"
        raise typer.BadParameter(what, param_hint="--cron") from None
    return cron


def every_day(time: str) -> str:
    if not (found := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])", time.strip())):
        raise typer.BadParameter(f"{time!r} is not a time of day; write it as 06:00 or 15:30", param_hint="--at")
    return f"{int(found[2])} {int(found[1])} * * *"
