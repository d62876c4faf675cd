"""A day or an hour in plain words."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator

import pandas as pd

from tcr.reports.reading import grid, tables, words
from tcr.reports.reading.content import Alert, Block, Heading, Paragraph, titled
from tcr.reports.reading.hour import intervals, order_blocks, verdict_blocks
from tcr.reports.reading.selection import Selection, parse_when, refuse
from tcr.reports.reading.sheet import day_sheet
from tcr.reports.reading.totals import (
    Totals,
    add_up,
    add_up_interval,
    stacked,
)
from tcr.reports.reading.words import listing
from tcr.store.files import DamagedStoreError
from tcr.store.manifest import Manifest
from tcr.store.midnight import broken_published_midnight
from tcr.store.partial import partial_share
from tcr.store.uncertified import left_uncertified, uncertified_dates, uncertified_in_words


def explain(selection: Selection, when: str | None, hour: str | None, most: int) -> Iterator[Block]:
    """Explain a day or a time, or an `hour` of a day. The default day is the last of the latest run."""
    run = selection.latest
    moment = run.dates[-1] if when is None else parse_when(when, run.timezone)
    if hour is not None:
        if isinstance(moment, pd.Timestamp):
            refuse("--hour", "a time is given twice", "Give it once.")
        short = re.match(r"\d(?!\d)", hour)
        moment = parse_when(hour if re.match(r"\d{4}-", hour) else f"{moment}T{'0' * bool(short)}{hour}", run.timezone)
    return _hour(selection, moment, most) if isinstance(moment, pd.Timestamp) else _day(selection, moment, most)


def _day(selection: Selection, date: dt.date, most: int) -> Iterator[Block]:
    day = selection.between(date, date)
    run, totals = day.latest, add_up(day)
    decisions = totals.decisions
    changed = tables.changed_hours(totals)
    yield from _opening(day, f"{date:%A} {date}")
    yield from tables.decision_alerts(totals, run)
    yield from _why_not_certified(decisions, run)
    yield Paragraph(f"{tables.outcome(decisions, run)} {words.rating_meaning(run)}".rstrip())
    yield from tables.risk_scope(day.store, run, decisions)
    yield from titled("What was changed", tables.decisions_table(changed, run, dated=False, most=max(most, 25)))
    yield from day_sheet(totals, day, most)
    yield from titled("Limits that bound", tables.limits_table(totals, run, most))
    yield from titled("Units moved", tables.units_table(totals, run, most))
    yield from _grid(day, totals, most)
    worst = decisions.assign(infeasible=decisions["status"] == "infeasible").sort_values(["infeasible", "cost"])
    example = words.clock(worst["time"].iloc[-1], run.timezone).replace(" ", "T")
    others = f" There are certificates for {words.date_range(selection.days)}." if len(selection.days) > 1 else ""
    yield Paragraph(f"To see one {words.period(run.step_h)}, name it, as in {example}.{others}")
    if len(run.days) > 1 and run.statuses.get("infeasible", 0) > (decisions["status"] == "infeasible").sum():
        yield from _other_infeasible_days(selection, run, date)


def _other_infeasible_days(selection: Selection, run: Manifest, date: dt.date) -> Iterator[Block]:
    days = {other: owner for other, owner in selection.days.items() if owner.run_id == run.run_id and other != date}
    if days:
        decisions = stacked(
            [chunk.read("decisions")["decisions"] for chunk in Selection(selection.store, days).chunks()]
        )
        times = decisions["time"][decisions["status"] == "infeasible"].dt.tz_convert(run.timezone)
        if len(times):
            yield Alert("act", f"The same run has infeasible hours on {listing(times.dt.date.unique())}.")


def _hour(selection: Selection, time: pd.Timestamp, most: int) -> Iterator[Block]:
    """Explain the interval that holds `time`."""
    date = time.tz_convert(selection.latest.timezone).date()
    day = selection.between(date, date)
    run = day.latest
    start = _interval_start(day.read("decisions")["decisions"]["time"], time, run)
    (interval,) = intervals(day, pd.DatetimeIndex([start]))
    totals = add_up_interval(day, start)
    yield from _opening(day, words.clock(start, run.timezone))
    yield from verdict_blocks(interval, run)
    yield from _why_not_certified(totals.decisions, run)
    yield from tables.risk_scope(day.store, run, totals.decisions)
    yield from grid.voltage_alerts(totals, run)
    yield from grid.unenforced_alerts(totals, run)
    yield from order_blocks(interval, run, most)
    yield from _grid(day, totals, most)


def _why_not_certified(decisions: pd.DataFrame, run: Manifest) -> Iterator[Alert]:
    if ((decisions["status"] == "reduced_margin") & (decisions["risk"] == 1)).any():
        yield from (Alert("act", warning) for warning in run.warnings if "certified" in warning)


def _grid(day: Selection, totals: Totals, most: int) -> Iterator[Block]:
    yield from grid.switching_blocks(day.store, day.latest, totals.decisions["time"], most)
    yield from grid.voltage_blocks(totals, day.latest, most)
    yield from grid.unenforced_blocks(totals, day.latest, most)
    yield from grid.islanding_blocks(totals, day.latest, most)


def _opening(day: Selection, when: str) -> Iterator[Block]:
    ((date, run),) = day.days.items()
    yield Heading(f"{run.study}, {when} ({run.timezone})")
    others = [study for study in day.store.studies() if study != run.study]
    also = f" The store also holds {listing(map(repr, others))}: choose with --study." if others else ""
    yield Paragraph(f"From run {run.run_id}, method {run.settings['method']}.{also}")
    current = day.store.days(run.study)
    if current[date].run_id != run.run_id:
        yield Alert("check", f"These certificates are superseded by run {current[date].run_id}.")
        return
    cut_short = left_uncertified(day.store, run.study, date) or run
    if cut_short.run_id != run.run_id:
        yield Alert("act", f"The newer run {cut_short.run_id} did not reach this day, so these may be out of date.")
    if uncertified := uncertified_in_words(cut_short):
        yield Alert("act", uncertified)
    if date not in uncertified_dates(run) and (share := partial_share(day.store, run, date)):
        yield Alert("check", f"The candidates held only {share} of this day. The rest have no orders.")
    try:
        if broken := broken_published_midnight(day.store, current, date):
            yield Alert("act", broken)
    except DamagedStoreError as damage:
        yield Alert("check", f"The ramps into {date} cannot be checked. {damage}.")


def _interval_start(starts: pd.Series, time: pd.Timestamp, run: Manifest) -> pd.Timestamp:
    holding = starts[(starts <= time) & (time < starts + pd.Timedelta(hours=run.step_h))]
    if holding.empty:
        first, last = (words.clock(start, run.timezone, dated=False) for start in starts.iloc[[0, -1]])
        cure = f"That day has {len(starts)}, which begin from {first} to {last}."
        if time.tz_convert(run.timezone).date() in uncertified_dates(run):
            cure = uncertified_in_words(run)
        refuse("the time", f"no certificate covers {words.clock(time, run.timezone)}", cure)
    return holding.iloc[-1]
