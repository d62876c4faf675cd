"""The intervals that a run repairs, in a form small enough to go into a cache key."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

Window = tuple[pd.Timestamp, pd.Timestamp]
# A run reads at most this much more than it needs: under a quarter of the usual 60 days.
WINDOW_STRIDE = pd.Timedelta(days=14)
# The score looks back over 31 days of certificates, the first of which may begin a day earlier in UTC.
SCORED_DAYS = 32
# FERC Order 881 asks for hourly ratings ten days ahead.
RATED_HOURS = 240


@dataclass(frozen=True, eq=False)
class Hours:
    """Sorted starts of intervals that each last `step_h`."""

    times: pd.DatetimeIndex
    step_h: float

    @classmethod
    def from_json(cls, body: dict[str, Any]) -> Hours:
        step = pd.Timedelta(seconds=round(body["step_h"] * 3600))
        first, *others = (pd.date_range(start, periods=count, freq=step) for start, count in body["stretches"])
        return cls(first.append(others).tz_convert("UTC").as_unit("ns"), body["step_h"])

    @classmethod
    def rated(cls, first: pd.Timestamp) -> Hours:
        """The hours for which a run that begins at `first` can hand on ratings."""
        return cls(pd.date_range(first, periods=RATED_HOURS, freq="h", unit="ns"), 1.0)

    @classmethod
    def joined(cls, parts: Sequence[Hours]) -> Hours:
        return cls(parts[0].times.append([part.times for part in parts[1:]]), parts[0].step_h)

    def to_json(self) -> dict[str, Any]:
        begins = np.flatnonzero(np.r_[True, self.times[1:] - self.times[:-1] != self.step][: len(self.times)])
        counts = np.diff(begins, append=len(self.times))
        stretches = [[self.times[begin].isoformat(), int(count)] for begin, count in zip(begins, counts, strict=True)]
        return {"step_h": self.step_h, "stretches": stretches}

    @cached_property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(seconds=round(self.step_h * 3600))

    @property
    def first(self) -> pd.Timestamp:
        return self.times[0]

    @property
    def end(self) -> pd.Timestamp:
        return self.times[-1] + self.step

    def history(self, history_days: float) -> Window:
        """The times whose readings these hours are calibrated on."""
        return self.first - pd.Timedelta(days=history_days), self.first

    def reading_window(self, history_days: float) -> Window:
        """The times to read of a long archive: the history, and the days whose certificates are scored.

        It moves in strides, so that the days of a backfill share what is read and stored.
        """
        stride_start = self.first.floor(WINDOW_STRIDE)
        return stride_start - pd.Timedelta(days=max(history_days, SCORED_DAYS)), stride_start + WINDOW_STRIDE

    def days(self, timezone: str) -> list[Hours]:
        dates = self.times.tz_convert(timezone).tz_localize(None).normalize().asi8
        edges = [0, *np.flatnonzero(np.diff(dates)) + 1, len(dates)]
        return [Hours(self.times[begin:end], self.step_h) for begin, end in pairwise(edges)]

    def dates(self, timezone: str) -> list[dt.date]:
        return sorted(set(local_dates(self.times, timezone)))

    def without(self, times: pd.DatetimeIndex | pd.Series) -> Hours:
        return Hours(self.times[~self.times.isin(times)], self.step_h)

    def on(self, dates: list[dt.date], timezone: str) -> Hours:
        return Hours(self.times[pd.Index(local_dates(self.times, timezone)).isin(dates)], self.step_h)


def local_dates(times: pd.DatetimeIndex | pd.Series, timezone: str) -> np.ndarray:
    return pd.DatetimeIndex(times).tz_convert(timezone).date


def midnight(date: dt.date, timezone: str) -> pd.Timestamp:
    """When a local day begins, in UTC. Some zones change their clocks at that very hour."""
    return pd.Timestamp(date).tz_localize(timezone, ambiguous=True, nonexistent="shift_forward").tz_convert("UTC")
