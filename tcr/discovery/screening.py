"""Readings that say nothing about the grid, told from the meter's own record: dropouts, spikes and stuck values."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery.statistics import MAD_TO_SIGMA, OUTLIER_Z
from tcr.model.network import Network

# Three equal readings happen on any coarse meter. Longer runs are weighed against how often that meter repeats itself.
SHORTEST_STUCK_RUN = 4
# The chance that a sound meter is called stuck at some time in its history.
FALSE_ALARM = 1e-3
# No overload reaches five times a rating, nor five times what the meter usually reads.
SPIKE_FACTOR = 5.0
# A zero injection is a dropout only if zeros are rarer than this: a unit is off for hours, a plain load hardly ever.
RARE_AT_A_UNIT, RARE_AT_A_LOAD = 0.02, 0.2


def screen(network: Network, kind: str, positions: Ints, meter: Ints, time: Ints, value: Floats) -> tuple[Bools, Bools]:
    """Masks of dropouts, spikes included, and of stuck readings. Readings come sorted by meter, then by time."""
    dropout, stuck = _lost(network, kind, positions, meter, value)
    spike = _spikes(_sizes(network, kind)[positions], meter, value)
    dropout |= spike
    if kind == "injection_mw" and dropout.any():
        dropout[dropout] = ~_balance_bears_out(dropout, meter, time, value)
    return dropout, stuck & ~spike


def _balance_bears_out(suspect: Bools, meter: Ints, time: Ints, value: Floats) -> Bools:
    """For each suspect injection, whether its scan's power balance is right with it, and would not be without.

    In a merit order a unit really does stop or start for a single hour.
    """
    total_mw = np.bincount(time, value)
    imbalance_mw = abs(total_mw - np.median(total_mw))
    scatter_mw = MAD_TO_SIGMA * np.median(imbalance_mw)

    sound_readings = np.bincount(meter, ~suspect)
    usual_mw = np.bincount(meter, np.where(suspect, 0, value)) / np.maximum(sound_readings, 1)
    jump_mw = abs(value[suspect] - usual_mw[meter[suspect]])
    return np.asarray(imbalance_mw[time[suspect]] + OUTLIER_Z * scatter_mw < jump_mw / 2)


def _sizes(network: Network, kind: str) -> Floats:
    """For each line or bus, about the most that the network lets such a meter read."""
    if kind == "voltage_pu":
        return np.zeros(len(network.buses))
    load_mva = np.hypot(*network.own_loads(with_shunts=True))
    if kind.startswith("injection"):
        # A bus without a load may still read a little. A unit is taken to give at most an even share of the load.
        size = load_mva + 0.01 * load_mva.mean() + 1e-6
        return size + np.bincount(network.unit_index, minlength=len(size)) * load_mva.sum() / max(len(network.units), 1)
    size_mva = np.minimum(network.lines["rating_mw"].to_numpy(float), load_mva.sum())
    if kind == "current_a":
        kv = network.buses["kv"].to_numpy(float)
        return 1000 * size_mva / (np.sqrt(3) * np.fmin(kv[network.from_index], kv[network.to_index]))
    return size_mva


def _spikes(size: Floats, meter: Ints, value: Floats) -> Bools:
    """Values such as 9999, far beyond the network and the meter's habit. One such injection would swamp a fit."""
    spike = abs(value) > (SPIKE_FACTOR * size)[meter]
    suspects = np.unique(meter[spike])
    for start, end in zip(np.searchsorted(meter, suspects), np.searchsorted(meter, suspects, "right"), strict=True):
        sizes = abs(value[start:end])
        spike[start:end] &= sizes > SPIKE_FACTOR * np.quantile(sizes[sizes > 0], 0.75)
    return spike


def _lost(network: Network, kind: str, positions: Ints, meter: Ints, value: Floats) -> tuple[Bools, Bools]:
    stuck, constant = _repeats(meter, value)
    if kind.startswith("injection"):
        # Units and links do rest at zero or at a bound for hours, and a bus may truly draw nothing or a constant load.
        at_unit = np.isin(positions, np.r_[network.unit_index, network.link_injection.indices])
        zero = value == 0
        zero_share = np.bincount(meter[zero], minlength=len(positions)) / np.bincount(meter)
        rare = zero_share < np.where(at_unit, RARE_AT_A_UNIT, RARE_AT_A_LOAD)
        return zero & rare[meter], stuck & ~(at_unit[meter] | constant | zero)
    if kind == "rating_mw":
        # A noiseless rating rests at the static value or at its cap. One that never moves is judged later.
        static_mw = network.lines["rating_mw"].to_numpy(float)[positions][meter]
        highest = np.maximum.reduceat(value, np.flatnonzero(np.diff(meter, prepend=-1)))[meter]
        return value <= 0, stuck & (value > 0) & (value != static_mw) & (value != highest)
    if kind == "voltage_pu":
        return value <= 0, stuck & (value > 0) & (network.buses["role"].to_numpy() == "pq")[positions][meter]
    return value == 0, stuck & (value != 0)


def _repeats(meter: Ints, value: Floats) -> tuple[Bools, Bools]:
    """Readings in a run of equal values too long for the meter's resolution, and those of meters that never move."""
    echoes = 1 + np.flatnonzero((value[1:] == value[:-1]) & (meter[1:] == meter[:-1]))
    # Only the runs of two or more are listed, each by the readings after its first.
    is_second = np.diff(echoes, prepend=-1) > 1
    run, second = np.cumsum(is_second) - 1, echoes[is_second]
    length, owner = 1 + np.bincount(run), meter[second]
    sent = np.bincount(meter)
    runs = sent - np.bincount(meter[echoes], minlength=len(sent))
    # A coarse meter repeats itself by chance. Counting runs, not readings, keeps one long run from looking usual.
    chance = np.clip(np.bincount(owner, minlength=len(sent)) / (runs + 1) * 1.5, 1e-3, 0.999)
    longest = np.maximum(SHORTEST_STUCK_RUN, 1 + np.log(FALSE_ALARM / runs) / np.log(chance))
    constant = ((runs == 1) & (sent >= SHORTEST_STUCK_RUN))[meter]
    too_long, stuck = length >= longest[owner], constant.copy()
    stuck[second[too_long] - 1] = stuck[echoes[too_long[run]]] = True
    return stuck, constant
