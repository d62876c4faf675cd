"""The intervals that a run repairs, in a form small enough to go into a cache key."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd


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

    def to_json(self) -> dict[str, Any]:
        begins = np.flatnonzero(np.r_[True, self.times[1:] - self.times[:-1] != self.step])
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

    def history_start(self, history_days: float) -> pd.Timestamp:
        return self.first - pd.Timedelta(days=history_days)

    def dates(self, timezone: str) -> list[dt.date]:
        return sorted(set(local_dates(self.times, timezone)))

    def on(self, dates: list[dt.date], timezone: str) -> Hours:
        return Hours(self.times[pd.Index(local_dates(self.times, timezone)).isin(dates)], self.step_h)


def local_dates(times: pd.DatetimeIndex | pd.Series, timezone: str) -> np.ndarray:
    return pd.DatetimeIndex(times).tz_convert(timezone).date
