"""Weather forecasts by lead time: the hours from a forecast's issue to the interval that it is for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.weather import HOUR_NS, nanoseconds, overlapping_rows

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings

# Where the bands of lead time end. A forecast loses skill fast at first and then slowly, so they grow about twofold.
LEAD_BANDS_H = (6.0, 24.0, 48.0, 96.0, 168.0, np.inf)


def past_forecasts(weather: WeatherRatings) -> Iterator[tuple[float, WeatherRatings]]:
    """Each band's longest lead, and the past forecasts in it. Of several for one time, the earliest issued counts."""
    if weather.forecasts is None:
        return
    table = weather.forecasts.assign(lead_h=weather.forecasts["lead_h"].fillna(0.0))
    for band, rows in table.groupby(np.searchsorted(LEAD_BANDS_H, table["lead_h"])):
        longest_last = rows.sort_values(["station", "time", "lead_h"])
        rows = longest_last.drop_duplicates(["station", "time"], keep="last")
        yield LEAD_BANDS_H[band], with_rows(weather, rows)


def observed(weather: WeatherRatings) -> WeatherRatings:
    """The weather without the rows that are forecasts."""
    rows = weather.weather
    return with_rows(weather, rows[rows["lead_h"].isna()] if "lead_h" in rows else rows)


def with_rows(weather: WeatherRatings, rows: pd.DataFrame) -> WeatherRatings:
    """The same lines under other rows. A station that has none keeps one row of no length, and so rates no hour."""
    has_rows = weather.weather["station"].isin(rows["station"])
    absent = weather.weather[~has_rows].drop_duplicates("station")
    parts = [part for part in (rows, absent.assign(end=absent["time"])) if len(part)]
    return replace(weather, weather=pd.concat(parts, ignore_index=True), forecasts=None)


def lead_hours(
    weather: WeatherRatings, times: pd.DatetimeIndex, step_h: float, last_reading: pd.Timestamp | None
) -> Floats:
    """The longest lead of any station's weather in each interval, NaN where all of it is observed.

    In a study with past forecasts, weather that states no lead is a forecast from `last_reading` on, or where there
    are no readings from the last of those forecasts on.
    """
    times_ns, lead_h = nanoseconds(times), np.full(len(times), np.nan)
    if "lead_h" in weather.weather:
        for _, rows in weather.weather.groupby("station", observed=True):
            starts_ns, ends_ns = nanoseconds(rows["time"]), nanoseconds(rows["end"])
            _, last, covered = overlapping_rows(starts_ns, ends_ns, times_ns, step_h)
            own_lead_h = rows["lead_h"].to_numpy(float)[last]
            lead_h = np.fmax(lead_h, np.where(covered, own_lead_h, np.nan))
    if weather.forecasts is not None and len(weather.forecasts):
        issued = last_reading or weather.forecasts["time"].max()
        since_h = (times_ns - issued.as_unit("ns").value) / HOUR_NS
        lead_h = np.where(np.isnan(lead_h) & (since_h > 0), since_h, lead_h)
    return lead_h
