"""What a substation that the readings show split adds to the model: a second busbar, and a coupler."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.model.network import Network

# The reactance that network files usually give a closed coupler. PSS/E takes any less as none.
COUPLER_PU = 1e-4
_EMPTY_BUSBAR = {"role": "pq", "load_mw": 0.0, "load_mvar": 0.0, "shunt_mw": 0.0, "shunt_mvar": 0.0}


def with_splits(network: Network, splits: pd.DataFrame | None) -> Network:
    """`splits` has a row for each `line` that leaves its `bus`. New buses come last, with no load and no unit."""
    if splits is None:
        return network
    buses, lines = network.buses, network.lines.copy()
    for bus, moved in splits.groupby("bus", sort=False)["line"]:
        name = f"{bus} split"
        while name in buses.index:
            name += "'"
        busbar = buses.loc[[bus]].assign(**_EMPTY_BUSBAR).set_axis(pd.Index([name], name=buses.index.name))
        # Whatever regulates the bus stays with it.
        busbar[["held_bus", "shunt_min_mvar", "shunt_max_mvar"]] = "", np.nan, np.nan
        buses = pd.concat([buses, busbar])
        for end in ("from_bus", "to_bus"):
            lines.loc[lines.index.isin(moved) & (lines[end] == bus), end] = name
    return replace(network, buses=buses, lines=lines)


def coupler_errors(network: Network, buses: Ints) -> Annotated[Floats, "n_line"]:
    """The standard deviation that the couplers of these buses add to each line's reactance, as a share of it.

    A bus that was split has a coupler, which the model lacks. While closed it lies in series with the bus's lines.
    """
    is_at_bus = np.isin(network.from_index, buses) | np.isin(network.to_index, buses)
    return is_at_bus * COUPLER_PU / np.maximum(abs(network.lines["x_pu"].to_numpy(float)), COUPLER_PU)
