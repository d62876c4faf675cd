"""The options that several commands share."""

from __future__ import annotations

import datetime as dt
from pathlib import Path
from typing import Annotated, Any

import typer


def _parse_date(text: str) -> dt.date:
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a day; write it as 2025-07-31") from None


def date_option(*names: str, help: str) -> Any:
    return typer.Option(*names, parser=_parse_date, metavar="YYYY-MM-DD", help=help)


StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")]
StoreOption = Annotated[Path, typer.Option("--store", metavar="DIR", help="Folder of the store.")]
StudyName = Annotated[
    str | None, typer.Option("--study", metavar="NAME", help="The study, if the store holds several.")
]
Date = Annotated[dt.date | None, date_option(help="Only this day, in the study's time zone.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Also write flat tables, run.json and the report here.")]
Method = Annotated[str | None, typer.Option(metavar="NAME", help="Override the study's method: tcr, paper, naive, ...")]
Risk = Annotated[float | None, typer.Option(metavar="A", help="Override the chance that an hour breaks a true limit.")]
Workers = Annotated[int, typer.Option(min=1, metavar="N", help="Local processes that share the work.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler whose workers share the work.")
]
