"""Bids cross where one unit asks less for going up than another pays back for going down.

The cheapest repair makes that trade whether or not a limit calls for it. Its gain is stated by itself, so that it
lowers no limit's cost.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Floats
from tcr.certificate.solution import Solution
from tcr.model.controls import Segments
from tcr.model.controls.bids import trading_zones
from tcr.repair.columns import Columns


def crossing_gain(solution: Solution) -> Annotated[Floats, "n_hour"]:
    """What the steps that the repair took earn, where they cross."""
    segments = solution.limits.space.segments
    if not (segments.price < 0).any():
        return np.zeros(len(solution.moves))
    return _gains(solution, segments, segments.taken(solution.preventive))


def has_crossing_bids(solution: Solution) -> bool:
    """Whether any steps cross. A store's count only once they are taken, since its energy may not allow that."""
    space, case = solution.limits.space, solution.limits.grid.case
    if not (space.segments.price < 0).any():
        return False
    if crossing_gain(solution).any():
        return True
    columns = Columns(space, "l1")
    is_store = np.isin(columns.segments.control, np.flatnonzero(case.network.units["max_mwh"].notna()))
    is_offered = (columns.upper - columns.lower > 1e-3) & ~is_store
    return bool(_gains(solution, columns.segments, is_offered.astype(float)).any())


def _gains(solution: Solution, segments: Segments, amount_mw: Annotated[Floats, "n_hour n_segment"]) -> Floats:
    case = solution.limits.grid.case
    zone_of_unit = trading_zones(case)
    price = np.broadcast_to(segments.price, amount_mw.shape)
    of_units = np.flatnonzero(segments.control < len(zone_of_unit))
    zone = zone_of_unit[segments.control[of_units]]
    gain = np.zeros(len(amount_mw))
    for number in np.unique(zone):
        steps = of_units[zone == number]
        for hour in range(len(gain)):
            taken = steps[amount_mw[hour, steps] > 0]
            taken = taken[np.argsort(price[hour, taken])]
            up, down = taken[segments.direction[taken] > 0], taken[segments.direction[taken] < 0]
            gain[hour] += _matched_gain(price[hour], amount_mw[hour], up, down)
    return gain * case.step_h


def _matched_gain(price: Floats, amount_mw: Floats, up: np.ndarray, down: np.ndarray) -> float:
    """Pair the steps `up` and `down` MW by MW, each cheapest first, for as long as a pair pays."""
    if not len(up) or not len(down):
        return 0.0
    up_ends_mw, down_ends_mw = np.cumsum(amount_mw[up]), np.cumsum(amount_mw[down])
    ends_mw = np.union1d(up_ends_mw, down_ends_mw)
    ends_mw = ends_mw[ends_mw <= min(up_ends_mw[-1], down_ends_mw[-1])]
    pair_price = price[up[np.searchsorted(up_ends_mw, ends_mw)]] + price[down[np.searchsorted(down_ends_mw, ends_mw)]]
    return float(np.maximum(-pair_price, 0.0) @ np.diff(ends_mw, prepend=0.0))
