"""Read a study's weather."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tcr.errors import InputError, Missing, Problem
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.problems import Problems, refuse
from tcr.io.weather.forecast import join_forecast
from tcr.io.weather.formats.detect import read_record
from tcr.io.weather.gaps import fill_gaps
from tcr.io.weather.options import WeatherOptions
from tcr.io.weather.past_forecasts import join_past_forecasts
from tcr.io.weather.record import Record, span_text
from tcr.io.weather.stations import Station, gather_stations
from tcr.model.settings import Site
from tcr.model.weather import QUANTITIES, STATION_COLUMNS, Weather, nanoseconds, overlapping_rows
from tcr.physics.ampacity.sun import sun_position

_MARGIN = pd.Timedelta(hours=26)  # beyond the longest gap, so that one at the window's edge keeps both its sides
_HOUR = pd.Timedelta(hours=1)


def read_weather(
    sources: str | Path | Sequence[str | Path | pd.DataFrame],
    *,
    start: pd.Timestamp,
    end: pd.Timestamp,
    timezone: str = "UTC",
    site: Site | None = None,
    options: WeatherOptions | None = None,
    reading: ReadOptions | None = None,
    needed: pd.DatetimeIndex | None = None,
    step_h: float = 1.0,
    replies: Sequence[Path] = (),
    past_forecasts: Sequence[Path | pd.DataFrame] = (),
    forecast_reading: ReadOptions | None = None,
) -> Weather:
    """The weather from `start` up to `end`, out of weather files, plain DataFrames and stored forecast `replies`.

    Every interval of `step_h` that begins at a `needed` time must have weather; other times may lack it.
    `replies` are files that `fetch_forecast` produced, oldest first, the last one for the needed times.
    `past_forecasts` are tables of what was forecast for the hours before those, read by `forecast_reading`.
    """
    options = options or WeatherOptions()
    start, end = (_in_utc(time, timezone) for time in (start, end))
    sources = [sources] if isinstance(sources, str | Path) else sources
    files = [Path(source) if isinstance(source, str) else source for source in sources]
    problems = Problems()
    attempts = [problems.attempt(read_record, file, timezone, options, reading or ReadOptions()) for file in files]
    foreseen = [
        problems.attempt(read_record, each, timezone, options, forecast_reading or reading or ReadOptions())
        for each in past_forecasts
    ]
    refuse(problems)
    records = [record for record in attempts if record]
    stations = gather_stations(records, start - _MARGIN, end + _MARGIN, options)
    if replies:
        stations = join_forecast(stations, replies, start)
    if not stations:
        raise InputError(Problem("weather", "", "no file is given", "Name one under [inputs]."))
    stations = [_settle_site(station, site, alone=len(stations) == 1) for station in stations]
    stations = [_fill_and_trim(station, start, end, options) for station in stations]
    needed = pd.DatetimeIndex([], tz="UTC") if needed is None else needed.unique().sort_values()
    refuse(problem for station in stations for problem in _uncovered(station, needed, step_h, options.max_gap_h))
    stations = [
        _with_remarks(station, start, needed[-1] + step_h * _HOUR if len(needed) else end, needed)
        for station in stations
    ]
    forecast_records = [replace(record, table=_with_wind(record.table, options)) for record in foreseen if record]
    forecasts, doubts = join_past_forecasts(forecast_records, stations, start, needed[0] if len(needed) else end)
    parts: list[Record | Station] = [*records, *stations, *forecast_records]
    table = pd.concat([station.table.assign(station=station.name) for station in stations], ignore_index=True)
    return Weather(
        table=table[["time", "end", "station", *QUANTITIES, "filled", *table.columns.intersection(["lead_h"])]],
        site=site or next((station.site for station in stations if station.site), None),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        warnings=(*dict.fromkeys(warning for part in parts for warning in part.warnings), *doubts),
        stations=_stations_table(stations),
        forecasts=forecasts,
    )


def _in_utc(time: pd.Timestamp, timezone: str) -> pd.Timestamp:
    time = pd.Timestamp(time)
    return (time if time.tzinfo else time.tz_localize(timezone)).tz_convert("UTC")


def _label(station: Station) -> str:
    named = station.name not in ("", Path(station.file).stem)
    return f"{station.file}, station {station.name}" if named else station.file


def _settle_site(station: Station, site: Site | None, *, alone: bool) -> Station:
    """The study's site comes first where one station serves the grid. Of several, each stays where its file says."""
    own = station.site
    if site is None or (own and not alone):
        return station
    warnings = station.warnings
    if own and max(abs(own.latitude - site.latitude), abs((own.longitude - site.longitude + 180) % 360 - 180)) > 5:
        warnings += (f"{station.file} is from {own.latitude:g}, {own.longitude:g}, far from the study's [site].",)
    if own and "altitude_m" not in site.model_fields_set:
        site = site.model_copy(update={"altitude_m": own.altitude_m})
    return replace(station, site=site, warnings=warnings)


def _fill_and_trim(station: Station, start: pd.Timestamp, end: pd.Timestamp, options: WeatherOptions) -> Station:
    table = fill_gaps(_with_wind(station.table, options), options.max_gap_h)
    return replace(station, table=table[(table["end"] > start) & (table["time"] < end)].reset_index(drop=True))


def _with_wind(table: pd.DataFrame, options: WeatherOptions) -> pd.DataFrame:
    """Where the study needs no wind, a source that has none gets `wind_m_s`, and any gap in another is calm."""
    if options.wind_m_s is None:
        return table
    wind = table["wind_speed"]
    return table.assign(wind_speed=wind.fillna(options.wind_m_s if wind.isna().all() else 0.0))


def _uncovered(station: Station, needed: pd.DatetimeIndex, step_h: float, max_gap_h: float) -> list[Problem]:
    starts, ends = (nanoseconds(station.table[column]) for column in ("time", "end"))
    lacking = needed[~overlapping_rows(starts, ends, nanoseconds(needed), step_h)[2]].tz_convert("UTC")
    if lacking.empty:
        return []
    what = (
        f"air temperature or wind is missing in {len(lacking)} of the intervals to repair. "
        f"It holds {station.holds}, and only a gap of up to {max_gap_h:g} h between two rows is filled"
    )
    cure = "Supply the weather, check the study's timezone, or set [weather] max_gap_h or typical_year."
    return [Missing(_label(station), span_text(lacking[0], lacking[-1] + step_h * _HOUR), what, cure)]


def _with_remarks(station: Station, start: pd.Timestamp, end: pd.Timestamp, needed: pd.DatetimeIndex) -> Station:
    """Notes and warnings on the rows from `start` up to `end`. Later ones only serve for ratings that are handed on."""
    table, label, window = station.table[station.table["time"] < end], _label(station), end - start
    notes, warnings = list(station.notes), list(station.warnings)
    hours = (table["end"] - table["time"]) / _HOUR
    if (unrated_h := window / _HOUR - hours.sum()) >= 1:
        notes.append(f"{label} has no weather for {unrated_h:.0f} h outside those to repair, which stay unrated.")
    in_repair = table["end"] > needed[0] if len(needed) else pd.Series(True, table.index)
    for remarks, filled in ((notes, table["filled"] & ~in_repair), (warnings, table["filled"] & in_repair)):
        if filled.any():
            span = span_text(table["time"][filled].min(), table["end"][filled].max())
            remarks.append(
                f"{label}: gaps of {hours[filled].sum():.3g} h in all, within {span}, are filled on the safe side "
                "(calm for missing wind, warmer than either side for missing temperature)."
            )
    if station.site and _shines_at_night(table, station.site):
        warnings.append(f"{label}: the sun shines while it is below the horizon. Check the time zone and the site.")
    return replace(station, notes=tuple(notes), warnings=tuple(warnings))


def _shines_at_night(table: pd.DataFrame, site: Site) -> bool:
    """Whether over 2% of the sunlight falls well after dusk or before dawn, as when stamps are hours off."""
    light = table["ghi"].fillna(table["dni"] + table["dhi"])
    lit = table[light > 20]
    lit = lit.iloc[:: len(lit) // 2000 + 1]
    if lit.empty:
        return False
    return bool(np.average(sun_position(lit, site)[0] < -8.0, weights=light[lit.index]) > 0.02)


def _stations_table(stations: list[Station]) -> pd.DataFrame:
    rows = [
        {"station": each.name, "code": each.code, "place": each.place, **(each.site.model_dump() if each.site else {})}
        for each in stations
    ]
    return pd.DataFrame(rows, columns=STATION_COLUMNS).astype(dict.fromkeys(Site.model_fields, float))
