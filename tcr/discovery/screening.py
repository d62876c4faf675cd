"""Readings that say nothing about the grid, told from the meter's own record: dropouts and stuck values."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.grid.network import Network

SHORTEST_STUCK_RUN = 4
FALSE_ALARM = 1e-3


def screen(network: Network, kind: str, positions: Ints, meter: Ints, value: Floats) -> tuple[Bools, Bools]:
    """Masks of dropouts and of stuck readings. Readings come sorted by meter, then by time."""
    stuck, constant = _repeats(meter, value)
    if kind.startswith("injection"):
        # Units do rest at zero or at a bound for hours, and a bus may truly draw nothing or a constant load.
        at_unit, zero = np.isin(positions, network.unit_index)[meter], value == 0
        rare = (np.bincount(meter, zero) / np.bincount(meter))[meter] < np.where(at_unit, 0.02, 0.2)
        return zero & rare, stuck & ~(at_unit | constant | zero)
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
    starts = np.r_[True, (np.diff(value) != 0) | (np.diff(meter) != 0)]
    run = np.cumsum(starts) - 1
    length, owner = np.bincount(run), meter[starts]
    runs = np.bincount(owner)
    # A coarse meter repeats itself by chance. Counting runs, not readings, keeps one long run from looking usual.
    chance = np.clip(np.bincount(owner, length > 1) / (runs + 1) * 1.5, 1e-3, 0.999)
    longest = np.maximum(SHORTEST_STUCK_RUN, 1 + np.log(FALSE_ALARM / runs) / np.log(chance))
    constant = (runs == 1) & (np.bincount(meter) >= SHORTEST_STUCK_RUN)
    return (length >= longest[owner])[run] | constant[meter], constant[meter]
