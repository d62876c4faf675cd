"""The nodes of the voltage levels that a file draws with nodes and breakers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from tcr.arrays import Ints

# What closing a switch weighs on the way from an open branch to a bus. A bay's breaker closes before any disconnector.
_OPEN_WEIGHTS = {"DISCONNECTOR": 1000.0}
_CLOSED_WEIGHT = 1e-6


class Nodes:
    """Nodes that a wire joins are one. It has the id of its busbar section, else `<level> node <number>`.

    `switches` have `from_node`, `to_node` and `closed`. `busbars` is each busbar section's node.
    """

    def __init__(self, switches: pd.DataFrame, busbars: pd.DataFrame, wires: Sequence[tuple[str, int, int]]) -> None:
        wired = pd.DataFrame(list(wires), columns=["voltage_level_id", "node1", "node2"])
        wire_ends = [_numbered(wired["voltage_level_id"], wired[end]) for end in ("node1", "node2")]
        at_busbar = _numbered(busbars["voltage_level_id"], busbars["node"])
        numbered = pd.Index([*at_busbar, *wire_ends[0], *wire_ends[1]], dtype=object).unique()
        group = _components(len(numbered), *(numbered.get_indexer(end) for end in wire_ends))
        own_name = pd.Series(busbars.index, at_busbar, object).reindex(numbered)
        own_name = own_name.where(own_name.notna(), numbered.to_series())
        self._names = own_name.groupby(group).transform("first").to_dict()

        self.busbars = pd.Series(self.named(busbars["voltage_level_id"], busbars["node"]), busbars.index, object)
        sides = {
            f"{side}_node": self.named(switches["voltage_level_id"], switches[end])
            for side, end in (("from", "node1"), ("to", "node2"))
        }
        self.switches = pd.DataFrame(sides | {"closed": ~switches["open"].to_numpy(bool)}, switches.index)
        self.index = pd.Index([*self.busbars, *sides["from_node"], *sides["to_node"]], dtype=object).unique()
        self._ends = [self.index.get_indexer(names) for names in sides.values()]
        self._open_weights = switches["kind"].map(_OPEN_WEIGHTS).to_numpy(float)

    def named(self, levels: pd.Series, numbers: pd.Series) -> list[str]:
        return [self._names.get(name, name) for name in _numbered(levels, numbers)]

    def buses(self, known: pd.Series) -> pd.Series:
        """Each node's bus, or "" where it is in none, from the `known` buses of some nodes."""
        closed = self.switches["closed"].to_numpy()
        part = _components(len(self.index), *(end[closed] for end in self._ends))
        bus = known.dropna().groupby(level=0).first().reindex(self.index).astype(object)
        found = bus.groupby(part).transform("first")
        return found.where(found.notna(), "")

    def nearest(self, nodes: Sequence[str], targets: pd.Index) -> list[str | None]:
        """For each node, the one of `targets` that it would close onto, if any."""
        sources = self.index.get_indexer(targets)
        if not len(sources):
            return [None] * len(nodes)
        weights = np.where(self.switches["closed"], _CLOSED_WEIGHT, np.nan_to_num(self._open_weights, nan=1.0))
        graph = sp.csr_array((weights, tuple(self._ends)), shape=(len(self.index),) * 2)
        source = dijkstra(graph, directed=False, indices=sources, min_only=True, return_predecessors=True)[2]
        reached = np.append(source, -1)[self.index.get_indexer(list(nodes))]
        return [self.index[position] if position >= 0 else None for position in reached]


def _numbered(levels: pd.Series, numbers: pd.Series) -> list[str]:
    return [f"{level} node {number}" for level, number in zip(levels, numbers, strict=True)]


def _components(count: int, first: Ints, second: Ints) -> Ints:
    return connected_components(sp.coo_array((np.ones(len(first)), (first, second)), (count, count)), directed=False)[1]
