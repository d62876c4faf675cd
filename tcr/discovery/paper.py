"""The paper's test: a chi-square of each line's own residual against the nominal model."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tcr.arrays import Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.results import TEST_COLUMNS, Residuals, stack
from tcr.model.network import Network

_TESTED_ON = {"dc": ("reactance", "flow_mw"), "lindistflow": ("resistance", "voltage_pu")}


def chi_square_tests(network: Network, residuals: Residuals) -> pd.DataFrame:
    """A rating is tested on its meter, a reactance on its line's MW, and a resistance on the drop along its line."""
    tables = []
    for kind, key in (("rating", "rating_mw"), _TESTED_ON[residuals.history.model]):
        if key in residuals.nominal:
            readings = residuals.history.readings[key]
            own = readings.positions, residuals.nominal[key], readings.sigma
            tables.append(_tested(network, kind, *(_drops(network, *own) if key == "voltage_pu" else own)))
    return stack(tables, TEST_COLUMNS)


def _tested(network: Network, kind: str, lines: Ints, residual: Floats, stated: Floats) -> pd.DataFrame:
    """The paper's equation 6. Where no noise is stated, that between successive readings stands in."""
    sigma = np.fmax(np.where(np.isnan(stated), statistics.successive_noise(residual), stated), 1e-9)
    readings = statistics.count(residual)
    p_value = chdtrc(np.maximum(readings, 1), np.nansum((residual / sigma) ** 2, axis=0))
    return pd.DataFrame({"kind": kind, "id": network.lines.index[lines], "p_value": p_value})[readings > 1]


def _drops(network: Network, buses: Ints, residual: Floats, stated: Floats) -> tuple[Ints, Floats, Floats]:
    """The lines in service, the residual of the voltage drop along each, and its stated noise."""
    by_bus, sigma = np.full((len(residual), len(network.buses)), np.nan), np.full(len(network.buses), np.nan)
    by_bus[:, buses], sigma[buses] = residual, stated
    by_bus[:, network.references], sigma[network.references] = 0, np.nan_to_num(sigma[network.references])
    lines = np.flatnonzero(network.live)
    start, end = network.from_index[lines], network.to_index[lines]
    return lines, by_bus[:, start] - by_bus[:, end], np.hypot(sigma[start], sigma[end])
