"""One guard for each stage. It returns the validation results of the stage's tables, or raises `InputError`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from tcr.model.catalogue import CONTRACTS
from tcr.model.certificates import COLUMNS, Certificates
from tcr.model.declaration import Known
from tcr_contracts.validation import validate

if TYPE_CHECKING:
    from tcr.calibration.calibrate import Calibration
    from tcr.discovery.results import Discovery, Residuals
    from tcr.model.network import Network
    from tcr.model.weather import Weather
    from tcr.physics.ampacity.ratings import WeatherRatings

Results = list[dict[str, Any]]


def network(network: Network, file: object) -> Results:
    return _guard(file, _known(network), **network_tables(network))


def input_table(
    name: str, frame: pd.DataFrame, network: Network, file: object, times: pd.Index | pd.Series | None = None
) -> Results:
    """Guard one of the study's tables. With `times`, it must hold exactly those."""
    if frame.index.name in CONTRACTS[name].key and frame.index.name not in frame:
        frame = frame.reset_index()
    return _guard(file, _known(network, times), **{name: frame})


def weather(weather: Weather, file: object) -> Results:
    return _guard(file, {}, weather=weather.table)


def ratings(ratings: WeatherRatings, network: Network) -> Results:
    return _guard("the ampacity stage", _known(network), rated_lines=ratings.lines, rated_weather=ratings.weather)


def residuals(residuals: Residuals, network: Network) -> Results:
    return _guard("the residuals stage", _known(network), residuals=residuals.summary)


def discovery(discovery: Discovery, network: Network) -> Results:
    return _guard("the discovery stage", _known(network), parameter_tests=discovery.tests)


def calibration(calibration: Calibration) -> Results:
    tables = {"findings": calibration.findings, "meters": calibration.meters}
    branches = network_tables(calibration.network)["branches"]
    return _guard("the calibration stage", _known(calibration.network), **tables, branches=branches)


def certificates(certificates: Certificates, network: Network, times: pd.Index | pd.Series) -> Results:
    """Guard the certificates of exactly the intervals that begin at `times`."""
    tables = {name: getattr(certificates, name) for name in COLUMNS}
    return _guard("the repair stage", _known(network, times), **tables)


def _guard(file: object, known: Known, **tables: pd.DataFrame) -> Results:
    pairs = [(CONTRACTS[name], frame) for name, frame in tables.items()]
    return validate(*pairs, file=str(file), known=known)


def _known(network: Network, times: pd.Index | pd.Series | None = None) -> Known:
    tables = {"bus": network.buses, "line": network.lines, "unit": network.units, "link": network.links}
    known = {name: table.index for name, table in tables.items()}
    if times is not None:
        known["time"] = pd.DatetimeIndex(times)
    return {name: ids.unique() for name, ids in known.items()}


def network_tables(network: Network) -> dict[str, pd.DataFrame]:
    return {
        "buses": network.buses.reset_index(names="bus"),
        "branches": network.lines.reset_index(names="line"),
        "units": network.units.reset_index(names="unit"),
    }
