"""`tcr status`."""

from __future__ import annotations

import datetime as dt
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tcr.store.store import DEFAULT_STORE, STORE_FILE, Store
from tcr_flows.commands.serve import every_day
from tcr_flows.options import StoreOption, StudyName, date_option
from tcr_flows.terminal import FAULT, say

if TYPE_CHECKING:
    from tcr.store.schedules import Schedule


def register(app: typer.Typer) -> None:
    app.command()(status)


def status(
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[STUDY.toml]", help="Only these studies, else all in the store.")
    ] = None,
    date: Annotated[dt.date | None, date_option(help="Ask about this day instead.")] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="HH:MM", help="When the daily run starts, if not as `tcr serve` last set it, or 06:00."),
    ] = None,
    store: StoreOption = DEFAULT_STORE,
    study: StudyName = None,
) -> None:
    """For a monitor: exit with 0 if the newest day that was due is in order, 3 if it needs action, else 1."""
    from tcr_flows.status import status_of

    rule = None if at is None else every_day(at)
    if not (store / STORE_FILE).is_file():
        say(f"missing: there is no store at {store}")
        raise typer.Exit(FAULT)
    opened = Store.open(store)
    asked = _schedules(opened, files or [], study)
    if not asked:
        say(f"missing: {store} holds no run{f' of {study!r}' if study else ''}")
        raise typer.Exit(FAULT)
    now = dt.datetime.now(dt.UTC)
    found = [status_of(opened, replace(each, cron=rule or each.cron), now, date) for each in asked]
    for each in found:
        say(each.verdict, *(f"  - {line}" for line in each.details))
    codes = {each.code for each in found}
    raise typer.Exit(FAULT if FAULT in codes else max(codes))


def _schedules(store: Store, files: list[Path], name: str | None) -> list[Schedule]:
    """What `tcr serve` recorded, else the default schedule on the clock of the study's last run."""
    from tcr.io.study.study_file import outline_of
    from tcr.store.failures import failures
    from tcr.store.schedules import Schedule, schedules
    from tcr_flows.serve_plan import schedule_of

    zones = {each.study: each.timezone for each in failures(store)} | {run.study: run.timezone for run in store.runs()}
    known = {study: Schedule(study, zone) for study, zone in zones.items()} | schedules(store)
    if files:
        outlines = [outline_of(path) for path in files]
        return [schedule_of(each, known[each.name].cron if each.name in known else Schedule.cron) for each in outlines]
    return [known[study] for study in sorted(known) if name in (None, study)]
