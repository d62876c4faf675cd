"""Which network file holds when. A file holds from the start of the interval that its time lies in, until the next."""

from __future__ import annotations

import datetime as dt
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from tcr.errors import InputError, Missing, Problem
from tcr.io.networks.faults import listed
from tcr.io.networks.hourly.cases import CaseFile
from tcr.io.tabular.problems import refuse
from tcr.model.network import WARNING

HOUR = pd.Timedelta(hours=1)
# Across midnight, a shorter gap between two files is a file that is missing. A longer one parts two studied periods.
_HALF_DAY = pd.Timedelta(hours=12)
_SHORT_STEPS = [pd.Timedelta(minutes=minutes) for minutes in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]


@dataclass(frozen=True)
class Held:
    """A case, which holds from `start` until the next."""

    case: CaseFile
    start: pd.Timestamp


@dataclass(frozen=True, eq=False)
class Plan:
    """The cases of the history, and those of the intervals to repair, which begin at `times`. Each is in order."""

    ahead: list[Held]
    times: pd.DatetimeIndex
    past: Sequence[Held] = ()
    notes: tuple[str, ...] = ()

    @property
    def every(self) -> list[Held]:
        return [*self.past, *self.ahead]

    def key_parts(self) -> list[object]:
        """All that reading depends on besides the files' content, wherever they lie."""
        held = [(each.start, [str(member.name) for member in each.case.members]) for each in self.every]
        return [pd.DataFrame(held), self.times.to_frame(), len(self.past), self.notes]


def plan_own_hours(cases: Sequence[CaseFile], timezone: str, dates: Sequence[dt.date] = ()) -> Plan:
    """An interval for each file on the local `dates`, or for every file."""
    step = _own_step(_dated(cases))
    held = _held(cases, step, None, timezone)
    starts = _starts(held).unique()
    days = pd.Index(starts.tz_convert(timezone).date)
    if lacking := sorted(set(dates) - set(days)):
        what = f"there is no network file for {listed(lacking)} ({timezone})"
        raise InputError(Missing(_folder(cases), "", what, f"Add that day's. These run from {days[0]} to {days[-1]}."))
    times = starts[days.isin(dates)] if dates else starts
    ahead = [each for each in held if each.start in times]
    _refuse_twins(ahead, timezone)

    absent = _intervals_of_days(times, step, timezone).difference(starts)
    earlier = starts[np.maximum(starts.searchsorted(absent) - 1, 0)]
    later = starts[np.minimum(starts.searchsorted(absent), len(starts) - 1)]
    same_day = earlier.tz_convert(timezone).date == later.tz_convert(timezone).date
    between_files = (earlier < absent) & (absent < later) & (same_day | (later - earlier < _HALF_DAY))
    mostly_there = len(absent) < len(times)
    _refuse_missing(absent[between_files | (mostly_there and bool(dates))], cases, timezone)
    note = f"{WARNING}there is no network file, and so no certificate, for {_named(absent, timezone)}."
    return Plan(ahead, times, notes=(note,) if mostly_there and len(absent) else ())


def plan_given_hours(cases: Sequence[CaseFile], timezone: str, times: pd.DatetimeIndex, step: pd.Timedelta) -> Plan:
    """The files that hold at `times`. A lone file holds at any time."""
    if len(cases) == 1:
        return Plan([Held(cases[0], times[0])], times)
    given_step, step = step, max(step, _own_step(_dated(cases)))
    is_on_the_clock = times[0] == _floor(times[:1], given_step, timezone)[0]
    held = _held(cases, step, None if is_on_the_clock else times[0], timezone)
    starts = _starts(held).unique()
    position = starts.searchsorted(times, "right") - 1
    ahead = [each for each in held if each.start in starts[position[position >= 0]]]
    _refuse_twins(ahead, timezone)

    has_no_own = times >= starts[position] + step
    gaps = np.diff(starts)
    is_one_an_interval = 2 * (gaps == step).sum() >= len(gaps)
    _refuse_missing(times[(position < 0) | (has_no_own & is_one_an_interval)], cases, timezone)
    note = f"{WARNING}an earlier network file holds at {_named(times[has_no_own], timezone)}, which have none."
    return Plan(ahead, times, notes=(note,) if has_no_own.any() else ())


def with_history(plan: Plan, cases: Sequence[CaseFile], days: float, timezone: str) -> Plan:
    """The plan with those of `cases` that hold in the `days` before its first interval.

    Files that all lie at the same place in their interval, as at 10:30 and 11:30, stand for those intervals. Others are
    snapshots, which hold from their very time.
    """
    first = plan.times[0]
    times = _dated(cases)
    floored = _floor(times, _own_step(times), timezone)
    is_regular = (times - floored).nunique() == 1
    pairs = zip(cases, floored if is_regular else times, strict=True)
    earlier = sorted((Held(case, start) for case, start in pairs if start < first), key=lambda each: each.start)
    opening = max((each.start for each in earlier if each.start <= first - pd.Timedelta(days=days)), default=None)
    past = [each for each in earlier if opening is None or each.start >= opening]
    _refuse_twins(past, timezone)
    if not past:
        name = Path(plan.ahead[0].case.name).name
        note = f"{WARNING}no network file is from before the hours to repair, so the history is judged on {name}."
        return replace(plan, notes=(*plan.notes, note))
    return replace(plan, past=past, ahead=[replace(plan.ahead[0], start=first), *plan.ahead[1:]])


def _dated(cases: Sequence[CaseFile]) -> pd.DatetimeIndex:
    what = "it has no case date, and no time in its name"
    cure = "Put its time in its name, as in 20260601_1030, or give the study one network and a table of candidates."
    refuse([Problem(case.name, "", what, cure) for case in cases if case.time is None][:5])
    return pd.DatetimeIndex([case.time for case in cases]).as_unit("ns")


def _own_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    """An hour, unless most hours that have a file have several, a usual step apart."""
    distinct = times.unique().sort_values()
    several = distinct.floor("h").value_counts() > 1
    if several.mean() <= 0.5:
        return HOUR
    usual = Counter(distinct[1:] - distinct[:-1]).most_common(1)[0][0]
    return usual if usual in _SHORT_STEPS else HOUR


def _floor(times: pd.DatetimeIndex, step: pd.Timedelta, timezone: str) -> pd.DatetimeIndex:
    """The start of each time's interval on the local clock, which may be half an hour off UTC's."""
    clock = times.tz_convert(timezone).tz_localize(None)
    return times - (clock - clock.floor(step))


def _held(cases: Sequence[CaseFile], step: pd.Timedelta, anchor: pd.Timestamp | None, timezone: str) -> list[Held]:
    """Each case from the start of its interval. Intervals are counted from `anchor`, or else on the clock."""
    times = _dated(cases)
    starts = _floor(times, step, timezone) if anchor is None else times - (times - anchor) % step
    return sorted(map(Held, cases, starts), key=lambda each: each.start)


def _starts(held: Sequence[Held]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex([each.start for each in held]).as_unit("ns")


def _intervals_of_days(times: pd.DatetimeIndex, step: pd.Timedelta, timezone: str) -> pd.DatetimeIndex:
    """Every interval of the local days that `times` touch."""
    around = pd.date_range(times[0] - 25 * HOUR, times[-1] + 25 * HOUR, freq=step, unit="ns")
    return around[pd.Index(around.tz_convert(timezone).date).isin(times.tz_convert(timezone).date)]


def _refuse_twins(held: Sequence[Held], timezone: str) -> None:
    starts, problems = _starts(held), []
    for start in starts[starts.duplicated()].unique()[:5]:
        first, *others = (each.case.name for each in held if each.start == start)
        what = f"two network files stand for {_named(pd.DatetimeIndex([start]), timezone)}: this, and {others[0]}"
        problems.append(Problem(first, "", what, "Keep one. A file's case date counts before the time in its name."))
    refuse(problems)


def _refuse_missing(missing: pd.DatetimeIndex, cases: Sequence[CaseFile], timezone: str) -> None:
    if len(missing):
        what = f"the network file for {_named(missing, timezone)} is missing"
        cure = "Add it. To repair only some hours, give a table of candidates for just those."
        raise InputError(Missing(_folder(cases), "", what, cure))


def _folder(cases: Sequence[CaseFile]) -> str:
    return str(Path(cases[0].name).parent)


def _named(times: pd.DatetimeIndex, timezone: str) -> str:
    return listed(times.tz_convert(timezone).strftime("%Y-%m-%d %H:%M %Z"))
