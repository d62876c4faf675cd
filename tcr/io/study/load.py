"""Loading a whole study from its file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from tcr.io.networks.checks import check_network
from tcr.io.networks.read import read_network
from tcr.io.study.assemble import Assembly, hours_to_rate, make_study
from tcr.io.study.networks import Naming, files_reader, narrowed, plan_networks, read_planned
from tcr.io.study.own_series import Series, series_of
from tcr.io.study.study_file import StudyFile, inspect_study_file
from tcr.io.study.tables import TableReader, series_tables
from tcr.io.tabular.problems import Problems, refuse
from tcr.model.inputs import FILE_INPUTS
from tcr.model.network import Network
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
    problems = Problems(found)
    study_file, network, series = _read_network(study_file, problems)
    inputs = study_file.inputs
    # A missing file is among the problems already, so its table is named but has no source.
    from_series = series_tables(study_file)
    named = {name: paths for name in FILE_INPUTS if (paths := getattr(inputs, name)) and name not in from_series}
    sources = {name: paths if all(map(os.path.isfile, paths)) else None for name, paths in named.items()}
    rated_times = None if inputs.candidates else hours_to_rate(times, study_file.timezone)
    reader = TableReader(study_file, str(study_file.path), sources, series, from_series, inputs.all_contingencies)
    assembly = Assembly(reader, problems, rated_times, stated=times is not None)
    network, tables = assembly.read(network)
    forecast = study_file.forecast is not None
    weather = assembly.weather(network, tables, forecast=forecast)
    refuse(problems)
    assert network is not None
    return make_study(study_file, network, tables, weather, forecast=forecast, rated_times=assembly.rated_times)


def _read_network(study_file: StudyFile, problems: Problems) -> tuple[StudyFile, Network | None, Series | None]:
    """The study with the network files that it needs, their network, and its own series."""
    inputs, known = study_file.inputs, len(problems)
    if not all(map(os.path.exists, (*inputs.networks, *inputs.past_networks))):
        return study_file, None, None
    plan = problems.attempt(plan_networks, study_file)
    if len(problems) > known:
        return study_file, None, None
    if plan is not None:
        read = problems.attempt(read_planned, study_file, plan, Naming.of(files_reader(study_file)))
        network, series = read or (None, None)
        return narrowed(study_file, plan), network, series
    if (network := problems.attempt(read_network, inputs.network)) is None:
        return study_file, None, None
    problems.attempt(check_network, network, study_file.model, str(inputs.network))
    return study_file, network, problems.attempt(series_of, inputs.network)
