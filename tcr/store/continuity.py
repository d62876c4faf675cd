"""How a run joins the days that its study has already published."""

from __future__ import annotations

import datetime as dt
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.model.schedule import last_orders
from tcr.store.blocks import read_day
from tcr.store.days import flatten
from tcr.store.files import DamagedStoreError, read_table
from tcr.store.hours import Hours, local_dates
from tcr.store.midnight import DAY, TABLES, broken_midnight, follows_day_before
from tcr.store.partial import whole_days

if TYPE_CHECKING:
    from tcr.io.study.study_file import StudyFile
    from tcr.store.entry import Entry
    from tcr.store.manifest import Manifest
    from tcr.store.store import Store

# An older gap is no longer news, unless nothing was published since.
MISSED_LOOKBACK = 31 * DAY
MOST_STRETCHES = 5


def days_between(first: dt.date, last: dt.date) -> list[dt.date]:
    return [first + offset * DAY for offset in range((last - first).days + 1)]


def date_ranges(dates: Iterable[dt.date]) -> str:
    """Sorted dates in words, with each unbroken stretch as a range."""
    stretches: list[list[dt.date]] = []
    for date in dates:
        if stretches and date - stretches[-1][1] == DAY:
            stretches[-1][1] = date
        else:
            stretches.append([date, date])
    rest = len(stretches) - MOST_STRETCHES
    worded = (str(first) if first == last else f"{first} to {last}" for first, last in stretches[:MOST_STRETCHES])
    return ", ".join(worded) + (f" and {rest} more stretches" if rest > 0 else "")


def previous_setpoints(store: Store, study: StudyFile, hours: Hours) -> pd.DataFrame | None:
    """The current `last_orders` of the interval just before `hours`, if it is published."""
    before = hours.first - hours.step
    date = local_dates(pd.DatetimeIndex([before]), study.timezone)[0]
    if (run := store.days(study.name).get(date)) is None:
        return None
    tables = store.read_days({date: run}, ["setpoints", "actions"])
    setpoints = tables["setpoints"]
    # The published intervals may be of another length: the one that counts ends where the new ones begin.
    last = setpoints[setpoints["time"] == hours.first - pd.Timedelta(seconds=round(run.step_h * 3600))]
    columns = ["time", "unit", "p_mw", *["energy_mwh"] * bool(last["energy_mwh"].notna().any())]
    return (
        last_orders(last[columns], tables["actions"]).assign(time=before).reset_index(drop=True) if len(last) else None
    )


def missed_days(published: Iterable[dt.date], first: dt.date) -> list[dt.date]:
    """The recent days before `first` that have no certificates, although earlier ones have."""
    earlier = {date for date in published if date < first}
    if not earlier:
        return []
    since = max(min(earlier), min(max(earlier), first - MISSED_LOOKBACK))
    return [date for date in days_between(since, first - DAY) if date not in earlier]


def backfill_command(study: Path, store: Path, days: Sequence[dt.date]) -> str:
    words = ["tcr", "backfill", study, "--missing", "--from", days[0], "--to", days[-1], "--store", store]
    return shlex.join(map(str, words))


def joining_warnings(store: Store, study: StudyFile, hours: Hours, entries: dict[str, Entry]) -> list[str]:
    """What to know about publishing `hours` among the current days. Refuses to publish an hour twice."""
    published, dates, warnings = store.days(study.name), hours.dates(study.timezone), []
    ramps, joined = entries["network"].facts["ramps"], "previous" in entries
    kept = {date: run for date, run in published.items() if date not in dates}
    _refuse_overlap(store, study, hours, kept)
    if missed := missed_days(whole_days(store, study.name, dates[0] - MISSED_LOOKBACK), dates[0]):
        cure = f"Fill them with `{backfill_command(study.path, store.root, missed)}`."
        warnings.append(f"Missed days, with no certificates: {date_ranges(missed)}. {cure}")
    if ramps and not joined and published and min(published) < dates[0]:
        warnings.append("No setpoints are published for the interval before the first, so no ramp limits that one.")
    if entries["network"].facts.get("storage") and not joined and published and min(published) < dates[0]:
        warnings.append("No setpoints are published for the interval before the first, so stores start at initial_mwh.")
    if follows_day_before(entries["network"]):
        warnings += _broken_midnights(store, study.timezone, entries, kept, dates)
    if replaced := {date: published[date] for date in dates if date in published}:
        if others := sorted({run.settings["method"] for run in replaced.values()} - {study.settings.method}):
            warnings.append(
                f"This run, by method {study.settings.method}, replaces certificates of method {', '.join(others)}. "
                "To compare methods and replace nothing, run a trial."
            )
        old = _times(store, replaced)
        if len(lost := old[~old.isin(hours.times)]):
            warnings.append(
                f"This run replaces whole days, but lacks {len(lost)} of their intervals, first {lost[0]}. "
                "Those stay readable only in the superseded run."
            )
    return warnings


def _broken_midnights(
    store: Store, timezone: str, entries: dict[str, Entry], kept: dict[dt.date, Manifest], dates: list[dt.date]
) -> Iterator[str]:
    """Only the first hour starts from published setpoints. Any other midnight shared with a kept day is checked."""

    def tables(date: dt.date) -> dict[str, pd.DataFrame]:
        if date in kept:
            return store.read_days({date: kept[date]}, TABLES)
        nested = read_day(entries["repair"].folder, timezone, date)
        return {name: flatten(nested, name).to_pandas() for name in TABLES}

    later_days = [date + DAY for date in dates if date + DAY in kept] + [
        date for date in dates[1:] if date - DAY in kept
    ]
    for day in sorted(later_days):
        try:
            before, after = tables(day - DAY), tables(day)
        except DamagedStoreError as damage:
            yield f"The ramps into {day} cannot be checked. {damage}."
            continue
        if broken := broken_midnight(day, before, after, entries["network"].load().units):
            yield broken


def _refuse_overlap(store: Store, study: StudyFile, hours: Hours, kept: dict[dt.date, Manifest]) -> None:
    """Days cut in another time zone can hold the same hours under another date."""
    for date, run in kept.items():
        if run.timezone != study.timezone and _times(store, {date: run}).isin(hours.times).any():
            what = f"some of these hours are already published under {date}, a day in {run.timezone}"
            raise InputError(Problem(str(study.path), "key timezone", what, "Use another study name or store."))


def _times(store: Store, days: dict[dt.date, Manifest]) -> pd.DatetimeIndex:
    """The times in the dataset's files. A damaged day holds none, so that a rerun can always replace it."""
    times = []
    for date, run in days.items():
        with suppress(DamagedStoreError, KeyError):
            times += read_table(store.current_path(run.study, date), ["time"])["time"].to_pylist()
    return pd.DatetimeIndex(times, tz="UTC")
