"""The air and the daylight at each weather station, for ratings that take no wind from the weather."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.weather import nanoseconds, overlapping_rows


@dataclass(frozen=True, eq=False)
class Air:
    """The warmest air and the strongest sun within each interval, NaN where the weather does not cover it.

    After the stations comes one more column with the worst of them all, for a place that names none.
    """

    temp_c: Annotated[Floats, "n_time n_station+1"]
    sun_w_m2: Annotated[Floats, "n_time n_station+1"]

    @classmethod
    def of(cls, rows: pd.DataFrame, stations: list[str], times: pd.DatetimeIndex, step_h: float) -> Air:
        """`rows` are the stations' weather, as `add_sunlight` leaves it."""
        temp_c = np.full((len(times), len(stations)), np.nan)
        sun_w_m2 = temp_c.copy()
        for column, station in enumerate(stations):
            own = rows[rows["station"] == station]
            starts_ns, ends_ns = nanoseconds(own["time"]), nanoseconds(own["end"])
            first, last, covered = overlapping_rows(starts_ns, ends_ns, nanoseconds(times), step_h)
            offsets = np.arange((last - first).max(initial=0) + 1)
            within = np.minimum(first[covered, None] + offsets, last[covered, None])
            temp_c[covered, column] = own["temp_air"].to_numpy()[within].max(axis=1)
            sun_w_m2[covered, column] = (own["beam_w_m2"] + own["ambient_w_m2"]).to_numpy()[within].max(axis=1)
        return cls(with_worst(temp_c), with_worst(sun_w_m2))

    @classmethod
    def unknown(cls, hours: int) -> Air:
        return cls(np.full((hours, 1), np.nan), np.full((hours, 1), np.nan))


def with_worst(by_station: Annotated[Floats, "... n_station"]) -> Annotated[Floats, "... n_station+1"]:
    return np.concatenate([by_station, by_station.max(axis=-1, keepdims=True)], axis=-1)
