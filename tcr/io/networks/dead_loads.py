"""Loads in the parts of an operator's model that are switched off."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tcr.io.networks.faults import listed
from tcr.model.network import Network


def without_dead_loads(network: Network) -> Network:
    """An operator's model keeps the loads of parts that are switched off, which draw nothing."""
    sources = np.r_[network.unit_index[network.units["p_max_mw"] != 0], network.link_injection.indices]
    dead = ~np.isin(network.island, network.island[sources]) & (network.buses["load_mw"] != 0)
    if not dead.any() or not len(sources):
        return network
    buses = network.buses.copy()
    note = f"{buses['load_mw'][dead].sum():g} MW of load has no supply and is left out, at {listed(buses.index[dead])}."
    buses.loc[dead, ["load_mw", "load_mvar"]] = 0.0
    nodes = None if network.nodes is None else network.nodes.copy()
    if nodes is not None:
        nodes.loc[nodes["bus"].isin(buses.index[dead]), ["load_mw", "load_mvar"]] = 0.0
    return replace(network, buses=buses, nodes=nodes, notes=(*network.notes, note))
