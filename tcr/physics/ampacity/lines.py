"""Complete the table of weather-rated lines: conductor, station, limits and reference ampacity."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from tcr.errors import InputError, Problem
from tcr.model.network import Network
from tcr.model.settings import Settings
from tcr.model.tables.lines import RANGES
from tcr.model.weather import Weather
from tcr.names import suggestion
from tcr.physics.ampacity import ieee738
from tcr.physics.ampacity.conductors import (
    ALUMINIUM_J_KG_K,
    CATALOGUE,
    PROPERTIES,
    STEEL_J_KG_K,
    Conductor,
    find_conductor,
)

_DIMENSIONS = ["diameter_mm", "r_low_ohm_km", "r_high_ohm_km"]
_NUMBERS = ["azimuth_deg", "max_rating_mw", "max_emergency_mw", *PROPERTIES]


def describe_lines(
    network: Network, lines: pd.DataFrame, weather: Weather, stations: list[str], settings: Settings
) -> tuple[pd.DataFrame, list[str]]:
    """One complete row a line, and notes on what was assumed. A null `station` stands for the worst of them all."""
    table = lines.reindex(columns=_NUMBERS).astype(float).reset_index(drop=True)
    table.insert(0, "line", lines["line"].astype(str).to_numpy())
    _refuse(table, ~table["line"].isin(network.lines.index), "the network has no such line", "Correct its id.")
    _refuse(table, table["line"].duplicated(), "it is listed twice", "Keep one row.")
    table["static_mw"] = network.lines["rating_mw"].reindex(table["line"]).to_numpy(float)
    if settings.ambient_ratings:
        _add_ambient_caps(table, network)
    table["max_mw"] = table.pop("max_rating_mw").fillna(table["static_mw"])
    notes = _add_emergencies(table, network)
    notes += _cap_at_terminals(table, network)
    notes += _add_conductors(table, _texts(lines, "conductor"))
    _check_conductors(table)
    notes += _add_stations(table, _texts(lines, "station"), weather, stations)
    table["reference_a"] = ieee738.ampacity_a(
        Conductor.of_table(table),
        temp_air_c=settings.reference_temp_c,
        wind_speed_m_s=settings.reference_wind_m_s,
        irradiance_w_m2=settings.reference_irradiance_w_m2,
        altitude_m=table["altitude_m"].to_numpy(),
    )
    _refuse(
        table,
        table["reference_a"] <= 0,
        "the reference weather alone heats it beyond max_temp_c, so its static rating cannot be scaled",
        "Correct max_temp_c, or the reference_* settings.",
    )
    return table, notes


def name_lines(ids: Iterable[str]) -> str:
    """Such as "line 7" or "12 lines (1, 2, 3, 4, 5, ...)"."""
    names = list(ids)
    if len(names) == 1:
        return f"line {names[0]}"
    return f"{len(names)} lines ({', '.join(names[:5])}{', ...' if len(names) > 5 else ''})"


def _texts(lines: pd.DataFrame, column: str) -> pd.Series:
    cells = lines[column].tolist() if column in lines else [None] * len(lines)
    return pd.Series(["" if pd.isna(cell) else str(cell).strip() for cell in cells], dtype=object)


def _refuse(table: pd.DataFrame, wrong: pd.Series, what: str, cure: str) -> None:
    if wrong.any():
        raise InputError(Problem("lines", name_lines(table["line"][wrong]), what, cure))


def _suggest(name: str, known: Iterable[str]) -> str:
    names = sorted(known)
    return suggestion(name, names).strip() or f"Use one of: {', '.join(names[:30])}."


def _add_ambient_caps(table: pd.DataFrame, network: Network) -> None:
    """An ambient rating is meant to rise above the static one, so only a stated cap or a switch holds it."""
    lines = network.lines.reindex(table["line"])
    terminal_mw = lines["terminal_mw"].to_numpy(float)
    cap_mw = table["max_rating_mw"].fillna(float("inf"))
    emergency_cap_mw = table["max_emergency_mw"].fillna(cap_mw * lines["emergency_ratio"].to_numpy(float))
    table["ambient_max_mw"] = cap_mw.clip(upper=terminal_mw)
    table["ambient_max_emergency_mw"] = emergency_cap_mw.clip(upper=terminal_mw)


def _add_emergencies(table: pd.DataFrame, network: Network) -> list[str]:
    """Cap each emergency rating. What caps the continuous one is taken to gain as much as the network's rate B does."""
    transient = table["emergency_temp_c"].notna()
    for column in ("emergency_min", "max_emergency_mw"):
        cure = f"Give emergency_temp_c, or leave {column} empty."
        _refuse(table, table[column].notna() & ~transient, f"{column} means nothing without emergency_temp_c", cure)
    if not transient.any():
        return []
    ratio = network.lines.reindex(index=table["line"], columns=["emergency_ratio"]).fillna(1.0).to_numpy(float)[:, 0]
    assumed = {
        "emergency_min": f"{CATALOGUE['drake'].emergency_min:g} is assumed",
        "max_emergency_mw": "the cap on its rating, times its rate B over its rate A, caps its emergency rating",
    }
    notes = [
        f"No {column} is given for {name_lines(table['line'][empty])}: {words}."
        for column, words in assumed.items()
        if (empty := transient & table[column].isna()).any()
    ]
    table["max_emergency_mw"] = table["max_emergency_mw"].fillna(table["max_mw"] * ratio).where(transient)
    return notes


def _cap_at_terminals(table: pd.DataFrame, network: Network) -> list[str]:
    """No weather lets a line carry more than its switches bear."""
    terminal_mw = network.lines["terminal_mw"].reindex(table["line"]).to_numpy(float)
    lowered = table["max_mw"] > terminal_mw
    for cap in ("max_mw", "max_emergency_mw"):
        table[cap] = table[cap].clip(upper=terminal_mw)
    if not lowered.any():
        return []
    return [f"The switches of {name_lines(table['line'][lowered])} bear less than max_rating_mw, and cap the rating."]


def _add_conductors(table: pd.DataFrame, names: pd.Series) -> list[str]:
    """Fill each line's empty properties from its catalogue conductor. The line's own figures come first."""
    given = table[_DIMENSIONS].notna()
    own = given.all(axis=1)
    assumed = (names == "") & ~given.any(axis=1)
    _refuse(
        table,
        (names == "") & ~own & ~assumed,
        "its conductor is only partly described",
        f"Give {', '.join(_DIMENSIONS)} together, or a catalogue conductor.",
    )
    notes = [f"No conductor is given for {name_lines(table['line'][assumed])}: Drake is assumed."] * int(assumed.any())
    for column in ("max_temp_c", "emissivity", "absorptivity", "t_low_c", "t_high_c"):
        empty = table[column].isna() & (own | (not column.startswith("t_")))
        if empty.any():
            default = getattr(CATALOGUE["drake"], column)
            notes.append(f"No {column} is given for {name_lines(table['line'][empty])}: {default:g} is assumed.")
    # A conductor that is described by its own dimensions must not borrow Drake's mass.
    unweighed = own & names.map(find_conductor).isna() & table["heat_capacity_j_m_k"].isna()
    for name, rows in table.groupby(names).groups.items():
        entry = find_conductor(name) if name else CATALOGUE["drake"]
        if entry is None:
            cure = f"{_suggest(name, CATALOGUE)} Or give {', '.join(_DIMENSIONS)}."
            _refuse(table, (names == name) & ~own, f"the catalogue has no conductor {name!r}", cure)
        defaults = {column: getattr(entry or CATALOGUE["drake"], column) for column in PROPERTIES}
        table.loc[rows, list(PROPERTIES)] = table.loc[rows, list(PROPERTIES)].fillna(defaults)
    table.loc[unweighed, "heat_capacity_j_m_k"] = float("nan")
    return notes


def _check_conductors(table: pd.DataFrame) -> None:
    for column, (low, high) in RANGES.items():
        wrong = table[column].notna() & ~table[column].between(low, high)
        if wrong.any():
            what = f"{column} is {table[column][wrong].iloc[0]:g}, outside {low:g} to {high:g}"
            _refuse(table, wrong, what, "Give it in the unit that the column names.")
    _refuse(
        table,
        (table["t_high_c"] <= table["t_low_c"]) | (table["r_high_ohm_km"] < table["r_low_ohm_km"]),
        "its resistance does not rise from t_low_c to a higher t_high_c",
        "Check that the low and high columns are not swapped.",
    )
    resistance = ieee738.resistance_ohm_m(Conductor.of_table(table), table["max_temp_c"].to_numpy())
    _refuse(table, pd.Series(resistance <= 0), "it has no resistance at max_temp_c", "Check both resistances.")
    cooler = table["emergency_temp_c"] < table["max_temp_c"]
    _refuse(table, cooler, "its emergency_temp_c lies below its max_temp_c", "Check that they are not swapped.")
    _refuse(
        table,
        table["emergency_temp_c"].notna() & table["heat_capacity_j_m_k"].isna(),
        "an emergency rating needs the conductor's heat capacity",
        f"Give heat_capacity_j_m_k: {ALUMINIUM_J_KG_K:g} for each kg/m of aluminium, and {STEEL_J_KG_K:g} for steel.",
    )


def _add_stations(table: pd.DataFrame, names: pd.Series, weather: Weather, stations: list[str]) -> list[str]:
    known = _station_names(weather, stations)
    table["station"] = pd.Series(stations[0] if len(stations) == 1 else None, table.index, dtype=object)
    for name in names[names != ""].unique():
        station = name if name in stations else known.get(name.casefold())
        if station is None:
            cure = _suggest(name, known) if known else "The weather names no stations: leave the column empty."
            _refuse(table, names == name, f"the weather has no station {name!r}", cure)
        table.loc[names == name, "station"] = station
    altitudes = {station: site.altitude_m if (site := weather.site_of(station)) else 0.0 for station in stations}
    table["altitude_m"] = table["station"].map(altitudes).astype(float).fillna(max(altitudes.values()))
    anywhere = table["station"].isna()
    if anywhere.any():
        return [f"No station is given for {name_lines(table['line'][anywhere])}: the worst station counts each hour."]
    return []


def _station_names(weather: Weather, stations: list[str]) -> dict[str, str]:
    """Every name, in lower case, that stands for exactly one station."""
    pairs = [(station, station) for station in stations]
    if weather.stations is not None:
        pairs += [(name, row.station) for row in weather.stations.itertuples() for name in (row.code, row.place)]
    meanings: dict[str, set[str]] = {}
    for name, station in pairs:
        if name and station in stations:
            meanings.setdefault(name.casefold(), set()).add(station)
    return {name: found.pop() for name, found in meanings.items() if len(found) == 1}
