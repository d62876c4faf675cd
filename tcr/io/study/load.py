"""Loading a whole study from its file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from tcr.io.networks.checks import check_network
from tcr.io.networks.read import read_network
from tcr.io.study.assemble import Assembly, hours_to_rate, make_study
from tcr.io.study.own_series import series_of
from tcr.io.study.study_file import inspect_study_file
from tcr.io.study.tables import TableReader, series_tables
from tcr.io.tabular.problems import Problems, refuse
from tcr.model.inputs import FILE_INPUTS
from tcr.model.study import Study


def load_study(path: str | Path, *, times: Iterable[pd.Timestamp] | None = None) -> Study:
    """Read a study file and every input that it names. An `InputError` lists the problems of all of them.

    Nothing is fetched: a study's `[forecast]` serves the daily pipeline only.

    Args:
        path: the study file, in TOML.
        times: the hours to rate in a study without candidates. By default the next 240, or if the weather has none
            of those, the 240 that a run would rate.
    """
    study_file, found = inspect_study_file(path)
    problems, inputs = Problems(found), study_file.inputs
    network = problems.attempt(read_network, inputs.network) if os.path.exists(inputs.network) else None
    if network is not None:
        problems.attempt(check_network, network, study_file.model, str(inputs.network))
    # A missing file is among the problems already, so its table is named but has no source.
    from_series = series_tables(study_file)
    named = {name: paths for name in FILE_INPUTS if (paths := getattr(inputs, name)) and name not in from_series}
    sources = {name: paths if all(map(os.path.isfile, paths)) else None for name, paths in named.items()}
    rated_times = None if inputs.candidates else hours_to_rate(times, study_file.timezone)
    series = problems.attempt(series_of, inputs.network) if network is not None else None
    reader = TableReader(study_file, str(study_file.path), sources, series, from_series, inputs.all_contingencies)
    assembly = Assembly(reader, problems, rated_times, stated=times is not None)
    network, tables = assembly.read(network)
    forecast = study_file.forecast is not None
    weather = assembly.weather(network, tables, forecast=forecast)
    refuse(problems)
    assert network is not None
    return make_study(study_file, network, tables, weather, forecast=forecast, rated_times=assembly.rated_times)
