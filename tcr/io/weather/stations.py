"""Sort the files' rows into stations, each a series on the study's calendar."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.weather.calendar import lay_on_calendar, missing_leap_days, mixes_years
from tcr.io.weather.options import WeatherOptions
from tcr.io.weather.record import Record, span_text
from tcr.io.weather.spots import with_both_ends
from tcr.io.weather.stuck import without_stuck_sensors
from tcr.model.settings import Site
from tcr.model.weather import QUANTITIES, nanoseconds, row_ends, utc_times

MAX_STATIONS = 5000


@dataclass(frozen=True, eq=False)
class Station:
    """One station's rows in order, with `time`, `end` and the quantities. `holds` says what its files cover.

    `forecasts` are rows that a service foresaw for it.
    """

    name: str
    file: str
    table: pd.DataFrame
    holds: str
    site: Site | None = None
    code: str = ""
    place: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    forecasts: pd.DataFrame | None = None

    @property
    def names(self) -> set[str]:
        return {name.casefold() for name in (self.name, self.code, self.place)}


def gather_stations(
    records: Sequence[Record], start: pd.Timestamp, end: pd.Timestamp, options: WeatherOptions
) -> list[Station]:
    """Files of one place, or rows of one `station`, continue each other. Rows from `start` to `end` are kept."""
    groups: dict[str, list[Record]] = {}
    for name, record in named_parts(records):
        groups.setdefault(name, []).append(record)
    return [_station(name, parts, start, end, options) for name, parts in groups.items()]


def named_parts(records: Sequence[Record]) -> list[tuple[str, Record]]:
    nameless = [record for record in records if record.site is None and "station" not in record.table]
    # Tables that all begin together are neighbours, and otherwise pieces of one series.
    side_by_side = len(nameless) > 1 and len({record.table["time"].min() for record in nameless}) == 1
    places: dict[Site, str] = {}
    parts = []
    for record in records:
        stem = PurePath(record.file).stem
        if "station" in record.table:
            if (count := record.table["station"].nunique()) > MAX_STATIONS:
                what = f"it names {count} stations, and the limit is {MAX_STATIONS}"
                raise InputError(Problem(record.file, "column station", what, "Keep the stations that lines use."))
            by_station = record.table.groupby("station", observed=True)
            parts += [(str(name), replace(record, table=rows)) for name, rows in by_station]
        elif record.site:
            name = stem if stem not in places.values() else record.file
            parts.append((places.setdefault(record.site, name), record))
        else:
            parts.append((stem if side_by_side else "", record))
    return parts


def _station(
    name: str, parts: list[Record], start: pd.Timestamp, end: pd.Timestamp, options: WeatherOptions
) -> Station:
    first = parts[0]
    table = pd.concat([part.table.assign(file=part.file) for part in parts], ignore_index=True)
    holds = span_text(table["time"].min(), table["time"].max())
    notes, warnings = [], []
    typical = first.typical if options.typical_year is None else options.typical_year
    if typical is None:
        typical = mixes_years(table["time"])
        if not typical and not table["time"].between(start, end).any():
            typical = True
            warnings.append(
                f"{first.file} is dated {holds}, outside the study, so it is used as a typical year. "
                "Set [weather] typical_year to confirm or refuse that."
            )
    if typical:
        local = table["time"] + pd.Timedelta(hours=first.utc_offset_h)
        days = local.dt.month * 100 + local.dt.day
        holds = f"{local[days.idxmin()]:%d %B} to {local[days.idxmax()]:%d %B} of a typical year"
        table, repeated = lay_on_calendar(table, first.utc_offset_h, start, end)
        notes.append(f"{first.file} is laid on the study's calendar: it is typical weather, not that of these days.")
        notes += [f"{first.file} has no 29 February, so the 28th is repeated."] * repeated
    table = _without_duplicates(table.sort_values("time", kind="stable"), notes)
    table["end"] = utc_times(row_ends(nanoseconds(table["time"])))
    if options.check_sensors and not first.typical and not first.modelled:  # a typical year has been vetted
        label = f"{first.file}, station {name}" if "station" in first.table else first.file
        table, stuck = without_stuck_sensors(table, label, table["time"].between(start, end))
        warnings += stuck
    if first.modelled and not typical:
        table = _with_leap_days(table, first, start, end, warnings)
    columns = ["time", "end", *QUANTITIES, *table.columns.intersection(["lead_h", "filled"])]
    table = table.loc[table["time"].between(start, end), columns].reset_index(drop=True)
    if options.both_ends and first.spots:
        table = with_both_ends(table, first.spots)
        notes.append(f"{first.file}: each row is rated by the worse air and wind of its two ends.")
    return Station(name, first.file, table, holds, first.site, first.code, first.place, tuple(notes), tuple(warnings))


def _with_leap_days(
    table: pd.DataFrame, record: Record, start: pd.Timestamp, end: pd.Timestamp, warnings: list[str]
) -> pd.DataFrame:
    added = missing_leap_days(table, record.utc_offset_h)
    if not added["time"].between(start, end).any():
        return table
    warnings.append(
        f"{record.file} skips 29 February, which is taken as calm and as warm as the days on either side ever are. "
        "The NSRDB gives that day if it is asked for the leap day."
    )
    table = pd.concat([table.assign(filled=False), added]).sort_values("time", ignore_index=True)
    return table.assign(end=utc_times(row_ends(nanoseconds(table["time"]))))


def _without_duplicates(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    distinct = table.drop_duplicates(["time", *QUANTITIES]) if table["time"].duplicated().any() else table
    clashes = distinct[distinct["time"].duplicated(keep=False)]
    if len(clashes):
        one, other = clashes.iloc[0], clashes.iloc[1]
        where = f"row {one['row']}" + (f" of {one['file']}" if one["file"] != other["file"] else "")
        what = f"its weather for {one['time']:%Y-%m-%d %H:%M} UTC differs from that in {where}"
        cure = "Remove one of them, or tell them apart in a station column. Several forecasts go in weather_forecasts."
        raise InputError(Problem(other["file"], f"row {other['row']}", what, cure))
    if len(distinct) < len(table):
        notes.append(f"{table['file'].iloc[0]}: {len(table) - len(distinct)} repeated rows are dropped.")
    return distinct.reset_index(drop=True)
