"""What a meter's own record shows: dropouts, spikes, stuck values, and values that a dead-band held."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery.buses import has_unit_or_link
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
# A meter has a dead-band if it repeats this share of its values. No band is wider than that share of a range.
HOLDING_SHARE = 0.05


def screen(network: Network, kind: str, positions: Ints, meter: Ints, time: Ints, value: Floats) -> tuple[Bools, Bools]:
    """Masks of dropouts, spikes included, and of stuck readings. Readings come sorted by meter, then by time."""
    dropout, stuck = _lost(network, kind, positions, meter, value)
    spike = _spikes(_sizes(network, kind)[positions], meter, value)
    dropout |= spike
    if kind == "injection_mw" and dropout.any():
        dropout[dropout] = ~_balance_bears_out(dropout, meter, time, value)
    return dropout, stuck & ~spike


def hold_errors(meter: Ints, value: Floats) -> tuple[Floats, Floats] | None:
    """Each meter's dead-band, and the error that it adds to each repeated reading. None if no meter has one.

    A meter that reports by exception makes no step smaller than its band, but for a periodic refresh. An error anywhere
    within the band has a third of its square as the variance. The readings of one run share it, and must count as one.
    """
    is_next = np.r_[False, meter[1:] == meter[:-1]]
    step = abs(np.diff(value, prepend=0))
    is_held = is_next & (step == 0)
    holds = np.bincount(meter, is_held) > HOLDING_SHARE * np.bincount(meter)
    is_step = is_next & ~is_held & holds[meter]
    if not is_step.any():
        return None
    band = pd.Series(step[is_step]).groupby(meter[is_step]).quantile(0.1).reindex(range(len(holds)))
    largest = np.maximum.reduceat(abs(value), np.flatnonzero(~is_next))
    band = band.clip(upper=HOLDING_SHARE * np.maximum(largest, largest.mean()))
    # A meter that never moved has the band of the others.
    band = band.fillna(band.median()).to_numpy() * (holds & (largest > 0))

    run = np.cumsum(~is_held)
    return band, band[meter] * np.sqrt(np.bincount(run, is_held)[run] / 3) * is_held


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
    """Masks of the dropouts to zero, and of the stuck readings."""
    is_repeated, is_constant = _repeats(meter, value)
    is_zero = value == 0
    if kind.startswith("injection"):
        # Units and links do rest at zero or at a bound for hours, and a bus may truly draw nothing or a constant load.
        has_unit = has_unit_or_link(network)[positions]
        zero_share = np.bincount(meter, is_zero) / np.bincount(meter)
        is_seldom_zero = zero_share < np.where(has_unit, RARE_AT_A_UNIT, RARE_AT_A_LOAD)
        may_rest = has_unit[meter] | is_constant | is_zero
        return is_zero & is_seldom_zero[meter], is_repeated & ~may_rest
    if kind == "rating_mw":
        # A noiseless rating rests at the static value or at its cap. One that never moves is judged later.
        static_mw = network.lines["rating_mw"].to_numpy(float)[positions]
        highest_mw = np.maximum.reduceat(value, np.flatnonzero(np.diff(meter, prepend=-1)))
        may_rest = (value == static_mw[meter]) | (value == highest_mw[meter])
        return value <= 0, is_repeated & (value > 0) & ~may_rest
    if kind == "voltage_pu":
        is_held = (network.buses["role"].to_numpy() != "pq")[positions]
        return value <= 0, is_repeated & (value > 0) & ~is_held[meter]
    return is_zero, is_repeated & ~is_zero


def _repeats(meter: Ints, value: Floats) -> tuple[Bools, Bools]:
    """Readings in a run of equal values too long for the meter's resolution, and those of meters that never move."""
    repeats = 1 + np.flatnonzero((value[1:] == value[:-1]) & (meter[1:] == meter[:-1]))
    # Only the runs of two or more are listed, each by the readings after its first.
    is_second = np.diff(repeats, prepend=-1) > 1
    run, second = np.cumsum(is_second) - 1, repeats[is_second]
    run_length, run_meter = 1 + np.bincount(run), meter[second]

    sent = np.bincount(meter)
    n_run = sent - np.bincount(meter[repeats], minlength=len(sent))
    # A coarse meter repeats itself by chance. Counting runs, not readings, keeps one long run from looking usual.
    repeating_share = np.bincount(run_meter, minlength=len(sent)) / (n_run + 1)
    chance = np.clip(1.5 * repeating_share, 1e-3, 0.999)
    longest = np.maximum(SHORTEST_STUCK_RUN, 1 + np.log(FALSE_ALARM / n_run) / np.log(chance))

    is_constant = ((n_run == 1) & (sent >= SHORTEST_STUCK_RUN))[meter]
    is_too_long = run_length >= longest[run_meter]
    is_repeated = is_constant.copy()
    is_repeated[second[is_too_long] - 1] = True
    is_repeated[repeats[is_too_long[run]]] = True
    return is_repeated, is_constant
