"""The lines whose outage splits an island."""

from __future__ import annotations

from functools import lru_cache
from typing import Annotated

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from tcr.arrays import Bools
from tcr.model.network import Network


@lru_cache(maxsize=4)
def bridges(network: Network) -> Annotated[Bools, "n_line"]:
    """The closed lines that lie on no loop.

    In a depth-first tree every line joins a bus to one of its ancestors. A bridge is a line from a bus to its parent
    that is the only one to leave that bus's subtree.
    """
    n_bus, live = len(network.buses), network.live
    root = n_bus
    starts = np.append(network.from_index[live], np.full(len(network.references), root))
    ends = np.append(network.to_index[live], network.references)
    graph = sp.csr_array((np.ones(len(starts)), (starts, ends)), shape=(n_bus + 1, n_bus + 1))
    order, parent = depth_first_order(graph, root, directed=False)

    visit = np.argsort(order)
    from_is_deeper = visit[network.from_index] > visit[network.to_index]
    deeper = np.where(from_is_deeper, network.from_index, network.to_index)
    higher = np.where(from_is_deeper, network.to_index, network.from_index)
    leaving = np.bincount(deeper[live], minlength=n_bus + 1) - np.bincount(higher[live], minlength=n_bus + 1)
    for bus in order[:0:-1].tolist():
        leaving[parent[bus]] += leaving[bus]
    return live & (parent[deeper] == higher) & (leaving[deeper] == 1)
