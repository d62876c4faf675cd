"""The injections of a history: read where there is a meter, and otherwise guessed with a wide variance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.discovery import statistics
from tcr.discovery.history import Readings
from tcr.grid.network import Network

# A guess is wrong in the same way every hour, so it must be this much vaguer than its size to add no false precision.
UNMETERED_WIDTH = 10.0
GAP_WIDTH = 3.0


@dataclass(frozen=True, eq=False)
class Injections:
    """Intervals by buses of MW or Mvar. `doubt` is a guess's standard deviation, and 0 for a value that is known."""

    value: Floats
    doubt: Floats
    sigma: Floats
    metered: Bools


def real_injections(network: Network, readings: Readings | None, intervals: int, *, with_shunts: bool) -> Injections:
    """A bus with no meter, no load and no unit injects nothing."""
    load_mw = network.own_loads(with_shunts=with_shunts)[0]
    reach_mw = network.units[["p_min_mw", "p_max_mw"]].abs().max(axis=1)
    guess = _at_buses(network, network.units["p_mw"]) - load_mw
    size = abs(load_mw) + _at_buses(network, reach_mw.clip(upper=max(abs(load_mw).sum(), 1.0)))
    return _filled(np.tile(guess, (intervals, 1)), UNMETERED_WIDTH * size, readings)


def reactive_injections(network: Network, readings: Readings | None, mw: Injections) -> Injections:
    """Unmetered Mvar follow the load's power factor. Beside a unit, the load is taken to follow the other loads."""
    load_mw, load_mvar = network.own_loads(with_shunts=False)
    has_unit = np.isin(np.arange(len(load_mw)), network.unit_index)
    plain = ~has_unit & (load_mw != 0)
    gauges = plain & mw.metered & (load_mw > 0)
    level = -mw.value[:, gauges].sum(axis=1) / load_mw[gauges].sum() if gauges.any() else np.ones(len(mw.value))
    guess = np.where(plain, mw.value * network.mvar_per_mw, -np.outer(level, load_mvar))
    reach_mvar = network.units[["q_min_mvar", "q_max_mvar"]].abs().max(axis=1)
    size = has_unit * abs(load_mvar) + _at_buses(network, reach_mvar.clip(upper=max(abs(load_mw).sum(), 1.0)))
    return _filled(guess, UNMETERED_WIDTH * size + plain * mw.doubt * abs(network.mvar_per_mw), readings)


def _at_buses(network: Network, by_unit: pd.Series) -> Floats:
    return np.bincount(network.unit_index, by_unit.fillna(0).to_numpy(float), len(network.buses)).astype(float)


def _filled(guess: Floats, doubt: Floats, readings: Readings | None) -> Injections:
    doubt = np.broadcast_to(doubt, guess.shape).copy()
    sigma, metered = np.full(guess.shape[1], np.nan), np.zeros(guess.shape[1], bool)
    if readings is not None:
        alive = statistics.count(readings.value) > 0
        buses, value = readings.positions[alive], readings.value[:, alive]
        gaps, scale = np.isnan(value), np.sqrt(statistics.mean(value**2))
        guess[:, buses] = pd.DataFrame(value).interpolate(limit_direction="both").to_numpy() if gaps.any() else value
        doubt[:, buses] = gaps * GAP_WIDTH * scale
        sigma[buses], metered[buses] = readings.sigma[alive], True
    return Injections(guess, doubt, sigma, metered)
