"""A unit that the candidates leave stopped holds no voltage, and one that they start does."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.model.changes import over_time, spans, with_changes
from tcr.model.network import Network
from tcr.model.schedule import Pivot, unique_times

# Below this output OpenLoadFlow takes a unit as not started.
STOPPED_MW = 1e-2


def may_stop(network: Network) -> pd.Series:
    """The units that hold a voltage only while they run."""
    return network.units["committable"].astype(bool) & network.units["regulates"].astype(bool)


def with_commitment(network: Network, candidates: pd.DataFrame, step_h: float) -> Network:
    """The network with a change wherever the candidates stop or start a unit that its file does not."""
    if candidates.empty or not may_stop(network).any():
        return network
    units, times = network.units, unique_times(candidates)
    runs = abs(Pivot(candidates, "unit", times, units.index, "candidates").get("p_mw")) >= STOPPED_MW
    can_hold = may_stop(network).to_numpy() & over_time(network, "units", "regulates", times)
    can_hold &= over_time(network, "units", "in_service", times)
    hour, unit = np.nonzero(can_hold & (runs != over_time(network, "units", "holds_voltage", times)))
    start, end = times[hour], times[hour] + pd.Timedelta(hours=step_h)
    holding = spans("units", "holds_voltage", units.index[unit], runs[hour, unit], start, end)

    # A bus whose last holder stops follows by itself, in `changes.variant`.
    buses = over_time(network, "units", "bus", times)[hour, unit]
    roles = over_time(network, "buses", "role", times)[hour, network.buses.index.get_indexer(buses)]
    starts_holding = runs[hour, unit] & (roles == "pq")
    held = spans("buses", "role", buses[starts_holding], "pv", start[starts_holding], end[starts_holding])
    return with_changes(network, holding, held)
