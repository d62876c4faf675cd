"""What is left of a grid after a contingency, and who makes up for what it lost."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tcr.arrays import Bools, Floats, Ints
from tcr.model import participation
from tcr.model.contingency import Contingency
from tcr.model.network import Network
from tcr.physics.bridges import bridges
from tcr.physics.outage_network import Outage


class Aftermath:
    """One contingency on one topology.

    `lines`, `units` and `links` are the positions of what is lost. Each of the lines loses the `share` of it that one
    circuit is. Where the outage splits an island, the part with the most buses is secured and the rest is cut off.
    """

    def __init__(self, network: Network, contingency: Contingency) -> None:
        self.before = network
        lines = _positions(network.lines, contingency.lines)
        self.lines = lines[network.live[lines]]
        self.share = 1 / network.lines["circuits"].to_numpy(float)[self.lines]
        self.units = _positions(network.units, contingency.units)
        self.links = _positions(network.links, contingency.links)

    def with_participation(self, network: Network, weights: Annotated[Floats, "n_unit"]) -> Aftermath:
        """The same outage on a network of the same topology, whose units make up for it by these weights."""
        other = copy(self)
        other.before, other.weights = network, weights
        for stale in ("network", "_pickup"):
            vars(other).pop(stale, None)
        return other

    @cached_property
    def weights(self) -> Annotated[Floats, "n_unit"]:
        return participation.weights(self.before.units)

    @cached_property
    def in_service(self) -> Bools:
        in_service = self.before.live.copy()
        in_service[self.lines[self.share == 1]] = False
        return in_service

    @cached_property
    def _part(self) -> Annotated[Ints, "n_bus"]:
        """The number of the part that each bus ends up in."""
        network, n_bus = self.before, len(self.before.buses)
        if len(self.lines) < 2 and not bridges(network)[self.lines].any():
            return network.island
        ends = network.from_index[self.in_service], network.to_index[self.in_service]
        graph = sp.csr_array((np.ones(len(ends[0])), ends), shape=(n_bus, n_bus))
        return connected_components(graph, directed=False)[1]

    @property
    def new_parts(self) -> int:
        return int(self._part.max()) + 1 - len(self.before.references)

    @cached_property
    def secured(self) -> Annotated[Bools, "n_bus"]:
        """The buses that are not cut off. Of two equal parts the one with the reference stays, else the first."""
        network, part = self.before, self._part
        if not self.new_parts:
            return np.ones(len(part), bool)
        _, first_bus, size = np.unique(part, return_index=True, return_counts=True)
        has_reference = np.zeros(len(size), bool)
        has_reference[part[network.references]] = True
        island = network.island[first_bus]
        best_first = np.lexsort((first_bus, ~has_reference, -size, island))
        first_of_island = np.unique(island[best_first], return_index=True)[1]
        is_kept = np.zeros(len(size), bool)
        is_kept[best_first[first_of_island]] = True
        return is_kept[part]

    @cached_property
    def outage(self) -> Outage:
        return Outage(self.lines, self.share, self.units, np.flatnonzero(~self.secured))

    @cached_property
    def running(self) -> Annotated[Bools, "n_unit"]:
        """The units that are neither lost nor cut off."""
        return self.outage.running_units(self.before)

    def rebalanced(self, change_mw: Annotated[Floats, "n_row n_bus"]) -> Annotated[Floats, "n_row n_bus"]:
        """Changes of the injections, with what each island then lacks made up by its running units."""
        island = self.before.island
        surplus_mw = np.array([np.bincount(island, row) for row in change_mw])
        return change_mw - surplus_mw[:, island] * self._pickup

    def injections(
        self,
        injection_mw: Annotated[Floats, "n_hour n_bus"],
        unit_mw: Annotated[Floats, "n_hour n_unit"],
        link_mw: Annotated[Floats, "n_hour n_link"],
    ) -> Annotated[Floats, "n_hour n_bus"]:
        """The MW after the outage, from those before it and from every unit's and link's own."""
        network = self.before
        left_mw = injection_mw.copy()
        np.subtract.at(left_mw.T, network.unit_index[self.units], unit_mw[:, self.units].T)
        if len(self.links):
            left_mw -= link_mw[:, self.links] @ network.link_injection[self.links]
            left_mw += self.link_losses_mw
        left_mw *= self.secured
        return injection_mw + self.rebalanced(left_mw - injection_mw)

    @property
    def link_losses_mw(self) -> Annotated[Floats, "n_bus"]:
        """The fixed losses that end with the lost links."""
        buses = self.before.buses.index
        links = self.before.links.iloc[self.links]
        to_bus = buses.get_indexer(links["to_bus"])
        return np.bincount(to_bus, links["loss_mw"].to_numpy(float), len(buses)).astype(float)

    @cached_property
    def _pickup(self) -> Annotated[Floats, "n_bus"]:
        """Each bus's share of what its island lacks. Where no running unit takes part, the reference has it all."""
        network, island = self.before, self.before.island
        unit_weight = self.weights * self.running
        weight = np.bincount(network.unit_index, unit_weight, len(island)).astype(float)
        is_unshared = np.bincount(island, weight) == 0
        if is_unshared.any():
            references = self.outage.left_of(network, spare_references=True).references
            takes_all = self.secured[references] & is_unshared[island[references]]
            weight[references[takes_all]] = 1.0
        return weight / np.bincount(island, weight)[island]


def _positions(table: pd.DataFrame, ids: tuple[str, ...]) -> Ints:
    return np.array([table.index.get_loc(name) for name in ids], int)
