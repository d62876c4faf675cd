"""Find the weather among a table's columns."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from tcr.errors import InputError, Problem
from tcr.io.tabular.numbers import parse_numbers
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.problems import refuse
from tcr.io.tabular.raw import RawTable, cell_text
from tcr.io.weather.units import UNITS, find_unit
from tcr.model.weather import QUANTITIES
from tcr.names import bare_name, closest, listed, normal_name, quoted

# As `bare_name` leaves them. pvlib's name comes first, and then those of TMY3, NSRDB, SAM, PVGIS and Open-Meteo.
_ALIASES = {
    "temp_air": (
        "tempair drybulb temperature tdry t2m airtemperature airtemp temp tamb drybulbtemperature temperature2m"
    ),
    "wind_speed": "windspeed wspd ws10m windspeed10m",
    "wind_direction": "winddirection wdir wd10m winddir winddirection10m",
    "ghi": "ghi gh shortwaveradiation",
    "dni": "dni gbn dn beam directnormalirradiance",
    "dhi": "dhi gdh df diffuse diffuseradiation",
}
NAMES = tuple(name for names in _ALIASES.values() for name in names.split())
_BRACKETED = re.compile(r"([^(\[]+)[(\[](.*)[)\]]")


def match_columns(table: RawTable, *, needs_wind: bool = True) -> tuple[dict[str, str], dict[str, str]]:
    """By quantity: its column, and the unit where the header states one."""
    columns, units, problems = {}, {}, []
    for quantity in QUANTITIES:
        found = {column: match for column in table.frame.columns if (match := _match(quantity, column))}
        own_name = [column for column, (alias, _) in found.items() if alias == bare_name(quantity)]
        choices = own_name or list(found)
        if len(choices) > 1:
            what = f"the columns {listed(choices)} could each be {quantity}"
            problems.append(Problem(table.file, "header", what, "Remove or rename all but one."))
        elif choices:
            columns[quantity], text = choices[0], found[choices[0]][1]
            if unit := find_unit(quantity, text):
                units[quantity] = unit
            elif text:
                what, cure = f"{quoted(text)} is no known unit of {quantity}", f"Use {', '.join(UNITS[quantity])}."
                problems.append(Problem(table.file, f"column {quoted(choices[0])}", what, cure))
        elif quantity == "temp_air" or (quantity == "wind_speed" and needs_wind):
            near = closest(quantity, table.frame.columns)
            cure = f"If {quoted(near)} is that, rename it." if near else "Add it, or use a standard weather format."
            cure += " State any unit but m/s, such as km/h, as [weather] wind_unit." * (quantity == "wind_speed")
            what = f"there is no column {quantity} among {listed(table.frame.columns, 8)}"
            problems.append(Problem(table.file, "header", what, cure))
    if problems:
        raise InputError(*problems)
    return columns, units


def _match(quantity: str, column: str) -> tuple[str, str] | None:
    """The alias that a header uses for `quantity`, and what it says of the unit."""
    aliases, bare = _ALIASES[quantity].split(), bare_name(column)
    if bare in aliases:
        return bare, ""
    if (parts := _BRACKETED.fullmatch(column)) and bare_name(parts[1]) in aliases:
        return bare_name(parts[1]), parts[2]
    for alias in aliases:
        if bare.startswith(alias) and find_unit(quantity, rest := bare.removeprefix(alias).removeprefix("in")):
            return alias, rest
    return None


def take_units_row(table: RawTable, columns: dict[str, str]) -> tuple[RawTable, dict[str, str]]:
    """Loggers put the units in a row of their own, under the header."""
    if not len(table.frame):
        return table, {}
    found = {quantity: find_unit(quantity, cell_text(table.frame[name].iloc[0])) for quantity, name in columns.items()}
    if not (found["temp_air"] or found.get("wind_speed")):
        return table, {}
    for quantity, name in columns.items():
        if not found[quantity] and bare_name(text := cell_text(table.frame[name].iloc[0])):
            what, cure = f"{quoted(text)} is no known unit of {quantity}", f"Use {', '.join(UNITS[quantity])}."
            raise InputError(Problem(table.file, f"row {table.rows[0]}, column {quoted(name)}", what, cure))
    units = {quantity: unit for quantity, unit in found.items() if unit}
    return table.without(np.arange(len(table.frame)) == 0, "units taken from the row under the header"), units


def unit_doubts(table: RawTable, columns: dict[str, str], units: dict[str, str]) -> list[str]:
    """Refuse a plain table whose units are in doubt, and return warnings where they are only unstated.

    Only the name `wind_speed` promises m/s. Other sources' names come in km/h, mph or knots as well.
    """
    wind = columns.get("wind_speed", "wind_speed")
    cure = f"State the unit in the header, as in {quoted(wind + ' (km/h)')}, or as [weather] wind_unit."
    warnings = []
    if "wind_speed" not in units and wind.casefold() not in ("wind_speed", "ws10m"):
        if normal_name(wind) != "wind_speed":
            what = "it holds m/s in some sources and km/h in others"
            raise InputError(Problem(table.file, f"column {quoted(wind)}", what, cure))
        warnings.append(f"{table.file}: {quoted(wind)} is taken to be in m/s. {cure}")
    for column in (name for name in table.frame.columns if name not in columns.values()):
        if re.search("unit|uom", bare_name(column)) or _is_wind_unit(cell_text(table.first_cell(column))):
            _refuse_other_units(table, column, units)
    return warnings


def _is_wind_unit(text: str) -> bool:
    return ("/" in text and bool(find_unit("wind_speed", text))) or bare_name(text) in ("mph", "knots", "kph")


def _refuse_other_units(table: RawTable, column: str, units: dict[str, str]) -> None:
    """A column of units, or of a system of them such as "imperial", must agree with those that are taken."""
    texts = pd.Series(table.texts(column))
    for quantity, key in (("wind_speed", "wind_unit"), ("temp_air", "temp_unit"), ("ghi", None)):
        taken = units.get(quantity, next(iter(UNITS[quantity])))
        other = [text for text in texts.cat.categories if find_unit(quantity, text) not in (None, taken)]
        if quantity not in units and key:
            other += [text for text in texts.cat.categories if bare_name(text) in ("imperial", "us", "english")]
        cure = f"State the unit of {quantity} in its header" + (f", or as [weather] {key}." if key else ".")
        refuse(table.problems(column, (texts.isin(other) & ~texts.duplicated()).to_numpy(), f"is not {taken}", cure))


def read_values(table: RawTable, columns: dict[str, str], reading: ReadOptions) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The numbers of `columns` under their keys, with each one's `row`, and notes."""
    if not len(table.frame):
        raise InputError(Problem(table.file, "", "there are no rows of weather", "Export it again."))
    frame = table.frame[list(columns.values())].copy(deep=False)
    wind = columns.get("wind_speed")
    if wind and frame[wind].dtype == pd.ArrowDtype(pa.string()):
        frame[wind] = frame[wind].mask(frame[wind].str.lower().isin(["calm"]), "0")
    numbers, notes = parse_numbers(replace(table, frame=frame), list(frame.columns), reading, states=True)
    return numbers.set_axis(list(columns), axis=1).assign(row=table.rows), notes
