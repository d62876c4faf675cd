"""A plain table: `time`, `temp_air`, `wind_speed` and optional columns."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.errors import InputError, Problem
from tcr.io.tabular.clock_columns import is_clock_column
from tcr.io.tabular.header import title_doubts
from tcr.io.tabular.moments import parse_moments
from tcr.io.tabular.numbers import parse_numbers
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.problems import refuse
from tcr.io.tabular.raw import RawTable
from tcr.io.tabular.time_columns import TIME_NAMES, find_time_columns
from tcr.io.tabular.times import parse_times
from tcr.io.tabular.totals import without_totals
from tcr.io.weather.columns import NAMES, match_columns, read_values, take_units_row, unit_doubts
from tcr.io.weather.options import WeatherOptions
from tcr.io.weather.record import Record, Spots, standard_offset_h
from tcr.io.weather.units import settle_units
from tcr.model.weather import QUANTITIES
from tcr.names import bare_name, closest, listed, normal_name, quoted

_STATION_NAMES = ("station", "stationid", "stationname")
_LEAD_NAMES = ("leadh", "leadhours", "leadtimeh")
_ISSUE_NAMES = ("issued", "issuedutc", "issuedat", "issuetime", "issuetimeutc", "inittime", "referencetime")
_LONGEST_LEAD_H = 8784
# Columns that would change a rating if they were read.
_QUALIFIER = re.compile(r"(^|_)(quality|qc|valid|status|altitude|elevation|elev|height|scale|multiplier)(_m)?$")
EXPECTED = (*TIME_NAMES, *NAMES, *_STATION_NAMES)


def read_plain(table: RawTable, timezone: str, options: WeatherOptions, reading: ReadOptions) -> Record:
    columns, units = match_columns(table, needs_wind=options.wind_m_s is None)
    table, row_units = take_units_row(table, columns)
    stamps = find_time_columns(table)
    if not stamps:
        cure = "Add a column time. A standard weather file must be text, with the lines above its header."
        raise InputError(Problem(table.file, "header", "there is no column of times", cure))
    table = without_totals(table, stamps[0], holds_times=True)
    values, number_notes = read_values(table, columns, reading)
    used, series = [*stamps, *columns.values()], None
    by_name = {bare_name(column): column for column in table.frame.columns}
    if column := next((by_name[name] for name in _STATION_NAMES if name in by_name), None):
        stations = table.texts(column)
        used.append(column)
        if len(stations.categories):
            refuse(table.problems(column, stations.isna(), "names no station", "Name one in every row, or in none."))
            values["station"], series = stations, stations.codes
    lead = next((by_name[name] for name in (*_LEAD_NAMES, *_ISSUE_NAMES) if name in by_name), None)
    if lead:  # each issue is a series of its own
        issue, issues = table.distinct(lead)
        series = (0 if series is None else series.astype(np.int64)) * (len(issues) + 1) + issue
    values["time"], time_notes, time_warnings = parse_times(table, stamps, timezone, reading, series, allow_gaps=True)
    if lead:
        values["lead_h"] = _lead_h(table, lead, values["time"], timezone, reading)
        used.append(lead)
    notes = [*table.notes, *number_notes, *time_notes]
    notes += [f"{quoted(name)} is {quantity}" for quantity, name in columns.items() if name != quantity]
    unused = [column for column in table.frame.columns if column not in used and not is_clock_column(column)]
    notes += [f"columns not used: {listed(unused)}"] * bool(unused)
    warnings = [
        f"{table.file}: the column {quoted(near)} is not used. If it is {quantity}, rename it."
        for quantity in QUANTITIES
        if quantity not in columns and (near := closest(quantity, unused, cutoff=0.75))
    ]
    warnings += [f"{table.file}: {warning}." for warning in time_warnings]
    warnings += [
        f"{table.file}: the column {quoted(column)} is not read, so every row counts as it stands."
        for column in unused
        if _QUALIFIER.search(normal_name(column))
    ]
    units = settle_units(table.file, units | row_units, options)
    warnings += unit_doubts(table, columns, units)
    warnings += [f"{table.file}: {doubt}." for doubt in title_doubts(table, [*notes, *units.values()])]
    offset_h = standard_offset_h(reading.timezone or timezone)
    values = values.dropna(subset="time")
    spots: Spots = "end" if any(note.startswith("stamps mark the end") for note in time_notes) else "start"
    record = Record(table.file, "plain table", values, units, False, offset_h, spots=spots)
    return replace(record, notes=tuple(notes), warnings=tuple(warnings))


def _lead_h(table: RawTable, column: str, times: pd.Series, timezone: str, reading: ReadOptions) -> Floats:
    """The hours from each row's issue to its start, NaN for a row that was not forecast."""
    if bare_name(column) in _LEAD_NAMES:
        lead_h = parse_numbers(table, [column], reading)[0][column].to_numpy()
    else:
        issued = parse_moments(table, {"issued": (column,)}, timezone, reading).times["issued"]
        lead_h = ((times - issued) / pd.Timedelta(hours=1)).to_numpy()
    cure = "Correct it, or leave out the rows that were no forecast."
    refuse(table.problems(column, lead_h <= -1, "lies after the hour that it is said to forecast", cure))
    refuse(table.problems(column, lead_h > _LONGEST_LEAD_H, "is over a year ahead", "Give the lead in hours."))
    return np.maximum(lead_h, 0.0)
