"""A backfill's summary: cost, risk and findings from day to day."""

from __future__ import annotations

import datetime as dt
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tcr.reports.reading.content import Alert, Block, Field, Paragraph, label, table
from tcr.reports.reading.words import listing, number, percent
from tcr.store.continuity import date_ranges
from tcr.store.manifest import Manifest
from tcr.store.store import Store


@dataclass(frozen=True)
class _Day:
    run: Manifest
    highest_risk: float
    found: frozenset[str]
    new: list[str]
    gone: list[str]
    to_act_on: int


def day_by_day(
    store: Store, runs: Sequence[Manifest], attention: Sequence[Sequence[Alert]], skipped: Sequence[dt.date] = ()
) -> Iterator[Block]:
    """A row for each of the `runs`, whose alerts are `attention`. The `skipped` days had certificates already."""
    if not runs:
        yield Paragraph(f"Nothing was run: every day of {date_ranges(skipped)} already has certificates.")
        return
    if skipped:
        yield Paragraph(f"Skipped, as they already have certificates: {date_ranges(skipped)}.")
    days: list[_Day] = []
    for run, alerts in zip(runs, attention, strict=True):
        days.append(_day(store, run, alerts, days[-1] if days else None))
    yield table(
        days,
        label("Day", lambda day: date_ranges(day.run.dates)),
        Field("Cost", lambda day: number(day.run.costs["cost"])),
        Field("Of model error", lambda day: number(day.run.costs["model_error_cost"])),
        Field("Highest risk", lambda day: percent(day.highest_risk) or "not stated"),
        Field("Infeasible", lambda day: f"{day.run.statuses.get('infeasible', 0):,}"),
        Field("To act on", lambda day: f"{day.to_act_on:,}"),
        Field("Findings", lambda day: f"{len(day.found):,}"),
        label("New", lambda day: listing(day.new, 3)),
        label("Gone", lambda day: listing(day.gone, 3)),
        most=sys.maxsize,
    )


def _day(store: Store, run: Manifest, alerts: Sequence[Alert], before: _Day | None) -> _Day:
    findings = store.findings(run)
    names = findings["kind"].astype(str) + " of " + findings["id"].astype(str)
    found = frozenset(names[findings["discovered"]])
    earlier = before.found if before else found
    # What was not tested today is not known to be gone.
    gone = (earlier - found) & set(names)
    risk = store.read_run(run, ["decisions"])["decisions"]["risk"].max()
    to_act_on = sum(alert.level == "act" for alert in alerts)
    return _Day(run, risk, found, sorted(found - earlier), sorted(gone), to_act_on)
