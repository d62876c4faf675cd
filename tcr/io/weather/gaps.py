"""Fill a station's short gaps on the safe side."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.model.weather import HOUR_NS, nanoseconds, utc_times

WARMING_C_PER_H = 1.0


def fill_gaps(table: pd.DataFrame, max_gap_h: float) -> pd.DataFrame:
    """Fill gaps of up to `max_gap_h` and mark them `filled`; drop the rows of longer ones.

    Nothing bounds the wind in a gap from below, so it is calm. The air is as warm as on the gap's warmer side, plus
    `WARMING_C_PER_H` for each hour of the gap, since the day's peak may lie inside. The sun is left unknown.
    """
    limit = pd.Timedelta(hours=max_gap_h)
    table = _with_absent_rows(table, limit.value)
    temp, wind = table["temp_air"], table["wind_speed"]
    temp_gap = table["time"].where(temp.notna()).bfill() - table["end"].where(temp.notna()).ffill()
    # Calm needs no neighbour, so a gap in the wind can also be filled at either end of the file.
    wind_from = table["end"].where(wind.notna()).ffill().fillna(table["time"].min())
    wind_gap = table["time"].where(wind.notna()).bfill().fillna(table["end"].max()) - wind_from
    warmest = np.maximum(temp.ffill(), temp.bfill()) + WARMING_C_PER_H * (temp_gap / pd.Timedelta(hours=1))
    table = table.assign(
        temp_air=temp.fillna(warmest.clip(upper=60.0).where(temp_gap <= limit)),
        wind_speed=wind.mask(wind.isna() & (wind_gap <= limit), 0.0),
        filled=temp.isna() | wind.isna() | (table["filled"].eq(True) if "filled" in table else False),
    )
    return table.dropna(subset=["temp_air", "wind_speed"], ignore_index=True)


def _with_absent_rows(table: pd.DataFrame, limit_ns: int) -> pd.DataFrame:
    """Add empty rows, each of an hour at most, wherever up to `limit_ns` lies between two rows."""
    opens, closes = nanoseconds(table["end"])[:-1], nanoseconds(table["time"])[1:]
    short = (closes > opens) & (closes - opens <= limit_ns)
    if not short.any():
        return table
    opens, closes = opens[short], closes[short]
    counts = -((opens - closes) // HOUR_NS)
    hours_in = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = np.repeat(opens, counts) + hours_in * HOUR_NS
    ends = np.minimum(starts + HOUR_NS, np.repeat(closes, counts))
    absent = pd.DataFrame({"time": utc_times(starts), "end": utc_times(ends)})
    return pd.concat([table, absent]).sort_values("time", ignore_index=True)
