"""Loading a whole study from its file."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

from tcr.ampacity.ratings import rate_lines
from tcr.grid.checks import check_network
from tcr.grid.network import Network
from tcr.grid.read import read_network
from tcr.inputs.assemble import Assembly, make_study
from tcr.inputs.paths import TABLES
from tcr.inputs.steps import distinct_times, step_h
from tcr.inputs.study_file import StudyFile, inspect_study_file
from tcr.study import Study
from tcr.tabular.problems import Problems, refuse
from tcr.weather.formats.detect import read_record
from tcr.weather.read import read_weather
from tcr.weather.series import Weather


def load_study(path: str | Path) -> Study:
    """Read a study file and every input that it names. An `InputError` lists the problems of all of them.

    Nothing is fetched: a study's `[forecast]` serves the daily pipeline only.
    """
    study_file, found = inspect_study_file(path)
    problems, inputs = Problems(found), study_file.inputs
    network = problems.attempt(read_network, inputs.network) if os.path.exists(inputs.network) else None
    if network is not None:
        problems.attempt(check_network, network, study_file.model, str(inputs.network))
    # A missing file is among the problems already, so its table is named but has no source.
    named = {name: paths for name in TABLES if (paths := getattr(inputs, name))}
    sources = {name: paths if all(map(os.path.isfile, paths)) else None for name, paths in named.items()}
    assembly = Assembly(study_file, str(study_file.path), sources, problems)
    network, tables = assembly.read(network, all_contingencies=inputs.all_contingencies)
    weather = None
    if sources.get("weather") and "candidates" in tables:
        weather = problems.attempt(_read_weather, study_file, distinct_times(tables["candidates"].frame["time"]))
    elif sources.get("weather"):
        options = study_file.timezone, study_file.weather, study_file.reading.options("weather")
        for file in inputs.weather:
            problems.attempt(read_record, file, *options)
    if network is not None and weather is not None and "lines" in tables:
        problems += _rating_problems(study_file, network, tables["lines"].frame, weather)
    refuse(problems)
    assert network is not None
    return make_study(study_file, network, tables, weather, forecast=study_file.forecast is not None)


def _read_weather(study_file: StudyFile, times: pd.DatetimeIndex) -> Weather:
    step = step_h(times)
    return read_weather(
        study_file.inputs.weather,
        start=times[0] - pd.Timedelta(days=study_file.settings.history_days),
        end=times[-1] + pd.Timedelta(hours=step),
        timezone=study_file.timezone,
        site=study_file.site,
        options=study_file.weather,
        reading=study_file.reading.options("weather"),
        needed=None if study_file.forecast else times,
        step_h=step,
    )


def _rating_problems(study_file: StudyFile, network: Network, lines: pd.DataFrame, weather: Weather) -> Problems:
    """What only the lines and the weather together can show, such as an unknown station."""
    found = Problems()
    found.attempt(rate_lines, network, lines, weather, study_file.settings)
    file = str(study_file.inputs.lines[0])
    return Problems(replace(problem, file=file) if problem.file == "lines" else problem for problem in found)
