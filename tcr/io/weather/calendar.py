"""Lay a typical year on the study's calendar."""

from __future__ import annotations

from calendar import isleap

import numpy as np
import pandas as pd

from tcr.model.weather import nanoseconds, utc_times


def mixes_years(times: pd.Series) -> bool:
    """Whether the rows come from more than a year's span, yet hold no time of the year twice."""
    stamps = pd.DatetimeIndex(times.unique())
    time_of_year = ((stamps.month * 32 + stamps.day) * 24 + stamps.hour) * 60 + stamps.minute
    return stamps.max() - stamps.min() > pd.Timedelta(days=367) and time_of_year.is_unique


def lay_on_calendar(
    table: pd.DataFrame, utc_offset_h: float, start: pd.Timestamp, end: pd.Timestamp
) -> tuple[pd.DataFrame, bool]:
    """Each row on its month, day and time of day, in every year from `start` to `end`.

    A 29 February that the rows lack repeats the 28th; the second result says whether that was needed.
    """
    offset = pd.Timedelta(hours=utc_offset_h)
    local = pd.DatetimeIndex(table["time"]).tz_localize(None) + offset
    months = local.month.to_numpy() - 1
    into_month_ns = nanoseconds(local) - local.to_numpy().astype("datetime64[M]").astype("datetime64[ns]").view("i8")
    leap_day, day_before = ((local.month == 2) & (local.day == day) for day in (29, 28))
    parts, repeated = [], False
    for year in range((start + offset).year, (end + offset).year + 1):
        month_starts = (np.datetime64(f"{year}-01") + months).astype("datetime64[ns]").view("i8")
        laid = table.assign(time=utc_times(month_starts + into_month_ns) - offset)
        if not isleap(year):
            laid = laid[~leap_day]
        elif not leap_day.any():
            copy = laid[day_before].assign(time=laid["time"][day_before] + pd.Timedelta(days=1))
            repeated |= bool(copy["time"].between(start, end).any())
            laid = pd.concat([laid, copy])
        parts.append(laid[laid["time"].between(start, end)])
    return pd.concat(parts, ignore_index=True), repeated


def missing_leap_days(table: pd.DataFrame, utc_offset_h: float) -> pd.DataFrame:
    """Cautious rows for each 29 February that real weather skips whole, as the NSRDB's downloads do by default.

    They are calm, as warm as the warmest row of the days on either side, and leave the sun unknown.
    """
    offset, day = pd.Timedelta(hours=utc_offset_h), pd.Timedelta(days=1)
    dates = (table["time"] + offset).dt.floor("D")
    parts = []
    for year in filter(isleap, dates.dt.year.unique()):
        leap_day = pd.Timestamp(year, 2, 29, tz="UTC")
        before, during, after = (dates == leap_day + days * day for days in (-1, 0, 1))
        if before.any() and after.any() and not during.any():
            cautious = {"temp_air": table.loc[before | after, "temp_air"].max(), "wind_speed": 0.0, "filled": True}
            parts.append(pd.DataFrame({"time": table.loc[before, "time"] + day, **cautious}))
    return pd.concat(parts, ignore_index=True) if parts else table[:0]
