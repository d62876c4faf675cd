"""A substation that the last readings show split gets its second busbar in the calibrated network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.model.network import Network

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
