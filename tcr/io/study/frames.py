"""Building a study from objects in memory."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pydantic import ValidationError

from tcr.errors import InputError
from tcr.io.networks.checks import check_network
from tcr.io.networks.read import network_from, own_series, read_network
from tcr.io.networks.validation import validated
from tcr.io.study.assemble import Assembly, hours_to_rate, make_study
from tcr.io.study.contingencies import as_frame
from tcr.io.study.gather import Source
from tcr.io.study.paths import unnamed_series
from tcr.io.study.study_errors import explain
from tcr.io.study.study_file import Description
from tcr.io.study.tables import TableReader
from tcr.io.tabular.problems import Problems, refuse
from tcr.model.contingency import Contingency
from tcr.model.inputs import INPUTS
from tcr.model.network import Network
from tcr.model.settings import Model, Physics, Settings, Site
from tcr.model.study import Study


def build_study(
    network: object,
    candidates: pd.DataFrame | None = None,
    *,
    loads: pd.DataFrame | None = None,
    measurements: pd.DataFrame | None = None,
    units: pd.DataFrame | None = None,
    weather: pd.DataFrame | str | Path | None = None,
    lines: pd.DataFrame | None = None,
    contingencies: Literal["all"] | Iterable[str | int | Contingency] | pd.DataFrame = (),
    name: str = "study",
    model: Model = "dc",
    physics: Physics = "linear",
    timezone: str = "UTC",
    site: Site | Mapping[str, Any] | None = None,
    settings: Settings | Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
    weather_options: Mapping[str, Any] | None = None,
    switching: pd.DataFrame | None = None,
    forecasts: pd.DataFrame | None = None,
    shifters: pd.DataFrame | None = None,
    links: pd.DataFrame | None = None,
    supply: pd.DataFrame | None = None,
    weather_forecasts: pd.DataFrame | None = None,
    times: Iterable[pd.Timestamp] | None = None,
    **other_tables: pd.DataFrame | None,
) -> Study:
    """A study from DataFrames, which are checked and laid out just as `load_study` does with files.

    Frames have the columns of docs/formats.md. They may be long or wide, with times in a column or the index, and are
    left unchanged.

    Args:
        network: a `Network`, a file's path, or a network of pandapower, PyPSA or pypowsybl. PyPSA's own series serve
            where `candidates` or `loads` are left out.
        candidates: the dispatch to repair. None for a study that only rates its `lines`.
        loads: each bus's load in those hours. By default the network's.
        measurements: the meters' past readings.
        units: the units with their ranges and prices, in place of the network's.
        weather: a plain table, or a weather file's path.
        lines: the overhead lines that the weather rates, with their conductors.
        contingencies: the outages to survive: "all", line ids, `Contingency` objects, or a table.
        name: the study's name.
        model: "dc" for a mesh, or "lindistflow" for a radial feeder.
        physics: "linear", or "ac" to hold the limits in the AC flow.
        timezone: of times that name none, and where a day begins.
        site: where the grid is, for the sun and the air's density.
        settings: a `Settings`, or the keys of a study file's `[settings]`.
        reading: the keys of a study file's `[reading]`.
        weather_options: the keys of a study file's `[weather]`.
        switching: when lines open and close.
        forecasts: past forecasts of load and of available output.
        shifters: the phase shifters that a repair may turn.
        links: the HVDC links that a repair may move.
        supply: the voltage that a feeder's substation holds.
        weather_forecasts: past forecasts of the weather.
        times: the hours to rate, in a study without candidates.
        **other_tables: any other table of a study file's `[inputs]`, under its key there.

    Raises:
        InputError: with every problem found, counting rows from 1.
    """
    if unknown := sorted(other_tables.keys() - INPUTS.keys()):
        raise TypeError(f"build_study() got an unexpected keyword argument {unknown[0]!r}")
    stated = {"name": name, "model": model, "physics": physics, "timezone": timezone, "site": site}
    options = {"settings": settings or {}, "reading": reading or {}, "weather": weather_options or {}}
    try:
        description = Description.model_validate(stated | options)
    except ValidationError as error:
        raise InputError(*explain(error, Description, "study")) from None
    every = isinstance(contingencies, str) and contingencies == "all"
    frames = {"candidates": candidates, "loads": loads, "measurements": measurements, "units": units, "lines": lines}
    frames |= {"switching": switching, "forecasts": forecasts, "shifters": shifters, "links": links, "supply": supply}
    frames |= {"weather_forecasts": weather_forecasts} | other_tables
    frames["contingencies"] = None if every else _as_table(contingencies)
    frames["weather"] = None if isinstance(weather, str | Path) else weather
    sources: dict[str, Source] = {"weather": [Path(weather)]} if isinstance(weather, str | Path) else {}
    for table, frame in frames.items():
        if isinstance(frame, pd.DataFrame):
            sources[table] = frame
        elif frame is not None:
            raise TypeError(f"{table} must be a DataFrame, not {type(frame).__name__}")
    problems = Problems(description.conflicts("study"))
    grid = problems.attempt(_as_network, network)
    if grid is not None:
        problems.attempt(check_network, grid, model, "network")
    own = problems.attempt(own_series, network) if grid is not None else None
    rates_only = candidates is None and lines is not None
    if candidates is None and not rates_only and own is None and not problems:
        raise TypeError("candidates must be a DataFrame, not NoneType")
    from_series = [name for name in unnamed_series(sources) if name == "candidates" or own is not None]
    rated_times = hours_to_rate(times, description.timezone) if rates_only else None
    reader = TableReader(description, "study", sources, own, from_series, every)
    assembly = Assembly(reader, problems, rated_times, stated=times is not None)
    grid, tables = assembly.read(grid)
    series = assembly.weather(grid, tables)
    refuse(problems)
    assert grid is not None
    return make_study(description, grid, tables, series, rated_times=assembly.rated_times)


def _as_network(network: object) -> Network:
    if isinstance(network, Network):
        return validated(network)
    if isinstance(network, str | Path):
        return read_network(network)
    if (converted := network_from(network)) is None:
        kinds = "a Network, a path, or a network of pandapower, PyPSA or pypowsybl"
        raise TypeError(f"network must be {kinds}, not {type(network).__name__}")
    return converted


def _as_table(contingencies: Iterable[str | int | Contingency] | pd.DataFrame) -> pd.DataFrame | None:
    if isinstance(contingencies, pd.DataFrame):
        return contingencies
    outages = [contingencies] if isinstance(contingencies, str | Contingency) else list(contingencies)
    return as_frame(outages) if outages else None
