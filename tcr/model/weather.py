"""Weather on the study's calendar, and which of its rows an interval draws on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Ints
from tcr.model.settings import Site

QUANTITIES = ("temp_air", "wind_speed", "wind_direction", "ghi", "dni", "dhi")
STATION_COLUMNS = ("station", "code", "place", "latitude", "longitude", "altitude_m")
HOUR_NS = 3_600_000_000_000


@dataclass(frozen=True, eq=False)
class Weather:
    """Weather by station and interval, in pvlib's names and units.

    `table` needs `time` (UTC, the interval's start), `temp_air` (°C) and `wind_speed` (m/s). It may have `end`,
    `station`, `wind_direction` (degrees from north), `ghi`, `dni`, `dhi` (W/m², NaN where unknown) and `filled`
    (true where a gap was filled).

    `stations` holds what the files say of their stations: `station`, its other names `code` and `place`, and
    `latitude`, `longitude`, `altitude_m`. A station that it leaves out lies at `site`.

    `table` may also have `lead_h`, the hours from a forecast's issue to the row's start, NaN for an observed row.
    `forecasts` holds what was forecast for past hours, with the columns of `table` and a row for each issue. There, NaN
    is a lead that is not known.
    """

    table: pd.DataFrame
    site: Site | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    stations: pd.DataFrame | None = None
    forecasts: pd.DataFrame | None = None

    def complete_table(self) -> pd.DataFrame:
        """The usable rows with every optional column, ordered by station and time."""
        return _completed(self.table)

    def complete_forecasts(self) -> pd.DataFrame | None:
        """The past forecasts, as `complete_table` gives the weather."""
        return None if self.forecasts is None else _completed(self.forecasts)

    def with_wind(self, wind_m_s: float) -> Weather:
        """The same weather, with that wind in a table that has no column for it."""
        table, forecasts = (
            rows if rows is None or "wind_speed" in rows else rows.assign(wind_speed=wind_m_s)
            for rows in (self.table, self.forecasts)
        )
        return replace(self, table=table, forecasts=forecasts)

    def site_of(self, station: str) -> Site | None:
        if self.stations is not None:
            for row in self.stations[self.stations["station"] == station].dropna(subset="latitude").itertuples():
                return Site(latitude=row.latitude, longitude=row.longitude, altitude_m=row.altitude_m)
        return self.site


def _completed(rows: pd.DataFrame) -> pd.DataFrame:
    table = rows.reindex(columns=["time", *QUANTITIES]).astype(dict.fromkeys(QUANTITIES, float))
    table["time"] = utc_times(nanoseconds(table["time"]))
    table["station"] = rows["station"].astype(str) if "station" in rows else ""
    table["filled"] = rows.get("filled", False)
    table["lead_h"] = rows.get("lead_h", np.nan)
    if "end" in rows:
        table["end"] = rows["end"]
    table = table.sort_values(["station", "time", "lead_h"], ignore_index=True)
    if "end" not in table:
        ends: list[Ints] = [np.empty(0, np.int64)]
        for _, times in table.groupby("station")["time"]:
            starts_ns, row = np.unique(nanoseconds(times), return_inverse=True)
            ends.append(row_ends(starts_ns)[row])
        table["end"] = utc_times(np.concatenate(ends))
    return table.dropna(subset=["temp_air", "wind_speed"], ignore_index=True)


def nanoseconds(times: pd.Series | pd.DatetimeIndex) -> Ints:
    return pd.DatetimeIndex(times).as_unit("ns").asi8


def utc_times(stamps_ns: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.asarray(stamps_ns, np.int64).view("datetime64[ns]"), tz="UTC")


def usual_step_ns(starts_ns: Ints) -> int:
    """The median distance between sorted stamps, and at most an hour."""
    steps = np.sort(np.diff(starts_ns))
    steps = steps[steps > 0]
    return int(min(steps[(len(steps) - 1) // 2], HOUR_NS)) if len(steps) else HOUR_NS


def row_ends(starts_ns: Ints) -> Ints:
    """When each of a station's sorted rows stops holding: at the next row, unless rows are missing in between."""
    usual = usual_step_ns(starts_ns)
    steps = np.diff(starts_ns, append=starts_ns[-1:] + usual)
    # Three equal steps in a row are a change of pace, such as hourly rows after ten-minute ones, and not three gaps.
    repeats = pd.Series(steps).groupby(np.cumsum(np.diff(steps, prepend=0) != 0)).transform("size").to_numpy()
    steady = (repeats >= 3) & (steps <= HOUR_NS)
    lengths = np.where(steady | (steps <= 1.5 * usual), steps, usual)
    if len(lengths) > 1 and steady[-2]:
        lengths[-1] = lengths[-2]
    return starts_ns + lengths


def overlapping_rows(starts_ns: Ints, ends_ns: Ints, times_ns: Ints, step_h: float) -> tuple[Ints, Ints, Bools]:
    """For each interval: the first and last of a station's rows that it overlaps, and whether they cover all of it."""
    if not len(starts_ns):
        nowhere = np.zeros(len(times_ns), int)
        return nowhere, nowhere, nowhere.astype(bool)
    until_ns = times_ns + round(step_h * 3600) * 10**9
    first = np.minimum(np.searchsorted(ends_ns, times_ns, "right"), len(starts_ns) - 1)
    last = np.maximum(np.searchsorted(starts_ns, until_ns, "left") - 1, first)
    stretch = np.r_[0, np.cumsum(starts_ns[1:] > ends_ns[:-1])]
    covered = (starts_ns[first] <= times_ns) & (ends_ns[last] >= until_ns) & (stretch[first] == stretch[last])
    return first, np.where(covered, last, first), covered
