"""Building a study from DataFrames."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import pandas as pd
from pydantic import ValidationError

from tcr.errors import InputError
from tcr.grid.checks import check_network
from tcr.grid.network import Network
from tcr.inputs.assemble import Assembly, make_study
from tcr.inputs.study_errors import explain
from tcr.inputs.study_file import Description
from tcr.settings import Model, Physics, Settings
from tcr.study import Study
from tcr.tabular.problems import Problems, refuse
from tcr.weather.series import Weather


def build_study(
    network: Network,
    candidates: pd.DataFrame,
    *,
    loads: pd.DataFrame | None = None,
    measurements: pd.DataFrame | None = None,
    units: pd.DataFrame | None = None,
    weather: Weather | None = None,
    lines: pd.DataFrame | None = None,
    contingencies: Literal["all"] | Iterable[str | int] | pd.DataFrame = (),
    name: str = "study",
    model: Model = "dc",
    physics: Physics = "linear",
    timezone: str = "UTC",
    settings: Settings | Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> Study:
    """A study from DataFrames, which are checked and laid out just as `load_study` does with files.

    Frames may be long or wide, with times in a column or the index, and are left unchanged. `reading` takes the keys of
    a study file's `[reading]`. An `InputError` lists every problem, counting rows from 1.
    """
    stated = {"name": name, "model": model, "physics": physics, "timezone": timezone}
    try:
        description = Description.model_validate(stated | {"settings": settings or {}, "reading": reading or {}})
    except ValidationError as error:
        raise InputError(*explain(error, Description, "study")) from None
    every = isinstance(contingencies, str) and contingencies == "all"
    frames = {"candidates": candidates, "loads": loads, "measurements": measurements, "units": units, "lines": lines}
    frames["contingencies"] = None if every else _as_table(contingencies)
    sources = {table: frame for table, frame in frames.items() if frame is not None or table == "candidates"}
    for table, frame in sources.items():
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"{table} must be a DataFrame, not {type(frame).__name__}")
    if not isinstance(weather, Weather | None):
        raise TypeError(f"weather must be a Weather, as in Weather(frame, site), not {type(weather).__name__}")
    problems = Problems()
    problems.attempt(check_network, network, model, "network")
    with_units, tables = Assembly(description, "study", sources, problems).read(network, all_contingencies=every)
    refuse(problems)
    return make_study(description, with_units or network, tables, weather)


def _as_table(contingencies: Iterable[str | int] | pd.DataFrame) -> pd.DataFrame | None:
    if isinstance(contingencies, pd.DataFrame):
        return contingencies
    lines = [contingencies] if isinstance(contingencies, str) else list(contingencies)
    return pd.DataFrame({"line": lines}, dtype=object) if lines else None
