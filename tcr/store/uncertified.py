"""The hours that a run was to repair, and had not finished when its time limit came. They have no certificate."""

from __future__ import annotations

import datetime as dt
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tcr.store.hours import Hours
    from tcr.store.manifest import Manifest
    from tcr.store.store import Store

CURE = "Run again to go on from there, or raise time_limit_s."


def uncertified_hours(run: Manifest) -> Hours | None:
    # The command line imports this module, and its help need not wait for pandas.
    from tcr.store.hours import Hours

    return Hours.from_json(run.uncertified) if run.uncertified else None


def uncertified_count(run: Manifest) -> int:
    hours = uncertified_hours(run)
    return 0 if hours is None else len(hours.times)


def uncertified_dates(run: Manifest) -> list[dt.date]:
    hours = uncertified_hours(run)
    return [] if hours is None else hours.dates(run.timezone)


def uncertified_in_words(run: Manifest) -> str:
    """Empty for a run that finished."""
    if (hours := uncertified_hours(run)) is None:
        return ""
    count = len(hours.times)
    asked = f"{count + sum(run.statuses.values())} {'hours' if run.step_h == 1 else 'intervals'}"
    first = f"{hours.first.tz_convert(run.timezone):%Y-%m-%d %H:%M}"
    return (
        f"The time limit left {count} of {asked} uncertified, first {first}. "
        f"They are not checked, and have no orders from this run. {CURE}"
    )


def left_uncertified(store: Store, study: str, date: dt.date) -> Manifest | None:
    """The newest run that was to repair this day, if it left any of it uncertified."""
    for run in reversed(store.runs(study)):
        if date in uncertified_dates(run):
            return run
        if str(date) in run.days:
            break
    return None
