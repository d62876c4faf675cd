"""The DC power flow, B θ = P. Each outage is factorised afresh, where the repair uses the intact grid's LODF."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Annotated

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from tcr.arrays import Bools, Floats, Ints
from tcr.model import participation
from tcr.model.network import Network
from tcr.verifier.grids.grid import Grid, GridState, Operation, Outage, Sensitivities, at_buses, link_losses_mw
from tcr.verifier.grouping import sum_by


class Mesh(Grid):
    """One bus of each connected part is tied to ground, and so takes that part's mismatch."""

    has_voltages = False
    has_outages = True

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        lines = network.lines
        reactance = (lines["x_pu"] * lines["tap"]).to_numpy(float)
        self._whole_susceptance = np.divide(1.0, reactance, out=np.zeros(len(lines)), where=network.live)
        self._circuits = lines["circuits"].to_numpy(float)
        self._participation = participation.weights(network.units)
        self._laplacian = _Laplacian(network)
        self._factor = self._factorised(network.references)

    @staticmethod
    def is_supplied(network: Network) -> Annotated[Bools, "n_island"]:
        return np.zeros(len(network.references), bool)

    def after(self, outage: Outage) -> Mesh | None:
        lost_lines = outage.lines[self.intact.live[outage.lines]]
        if len(lost_lines) + len(outage.units) + len(outage.links) == 0:
            return None
        grid = copy(self)
        for cached in ("_pickup", "_outage_factors", "_lost_injections"):
            vars(grid).pop(cached, None)
        grid.outage = replace(outage, lines=lost_lines)
        grid.share_left = self.share_left.copy()
        grid.share_left[lost_lines] -= 1 / self._circuits[lost_lines]
        grid.is_secured, grounded = grid._parts()
        grid._factor = grid._factorised(grounded)
        return grid

    def solve(self, operation: Operation) -> GridState:
        """Each line carries b (θ_from - θ_to - shift)."""
        shifted_mw = self.series_source_per_deg * operation.shift_deg
        injection_mw = operation.injection_mw - shifted_mw @ self.intact.incidence
        return GridState(shifted_mw + self._flows(injection_mw))

    def solve_after(
        self, operation: Operation, intact: GridState, curative_mw: Annotated[Floats, "n_hour n_unit"] | None
    ) -> GridState:
        """By superposition on the grid that is left: each lost element stops putting its MW into the buses."""
        outage = self.outage
        lost_mw = [
            intact.value[:, outage.lines],
            operation.unit_mw[:, outage.units],
            operation.link_mw[:, outage.links],
        ]
        if len(outage.links):
            lost_mw.append(np.ones((len(intact.value), 1)))
        flow_mw = np.dot(np.hstack(lost_mw), self._outage_factors)
        flow_mw += intact.value
        share_lost = 1 - self.share_left[outage.lines]
        flow_mw[:, outage.lines] -= share_lost * intact.value[:, outage.lines]
        if curative_mw is not None:
            flow_mw += self._flows(at_buses(self.intact, curative_mw))
        return GridState(flow_mw)

    def sensitivities(self, weights: Annotated[sp.csr_array, "n_sum n_state"]) -> Sensitivities:
        network, outage = self.intact, self.outage
        by_line = weights.toarray() * (self.share_left > 0)
        by_angle = (by_line * self._susceptance) @ network.incidence
        ptdf: Annotated[Floats, "n_sum n_bus"] = self._factor.solve(np.asarray(by_angle.T)).T
        by_series = by_line + ptdf[:, network.to_index] - ptdf[:, network.from_index]

        by_lost = ptdf @ self._lost_injections.T
        ends = np.cumsum([len(outage.lines), len(outage.units), len(outage.links)])
        by_lost_line, of_units, of_links, _ = np.split(by_lost, ends, axis=1)
        by_lost_unit = np.zeros((len(ptdf), len(network.units)))
        by_lost_unit[:, outage.units] = of_units
        by_lost_link = np.zeros((len(ptdf), len(network.links)))
        by_lost_link[:, outage.links] = of_links

        if not self.is_secured.all():
            # What a bus that is cut off injected is made up by the units that are left, less the reference's own.
            by_pickup = sum_by(network.island, ptdf * self._pickup)
            ptdf = np.where(self.is_secured, ptdf, by_pickup[:, network.island])
            ptdf -= ptdf[:, network.references[network.island]]
        return Sensitivities(ptdf, np.zeros(ptdf.shape), by_lost_unit, by_lost_link, by_series, by_lost_line)

    def by_supply_pu(self, weights: sp.csr_array, buses: Ints) -> Annotated[Floats, "n_sum n_supply"]:
        return np.zeros((weights.shape[0], len(buses)))

    def series_source(self, column: str, state: GridState) -> Annotated[Floats, "n_hour n_line"] | None:
        """In MW. The DC model sees only the product x · tap."""
        if column in ("x_pu", "tap"):
            return -state.value
        if column == "r_pu":
            return None
        raise NotImplementedError(f"the verifier's DC model does not know how a wrong {column} moves a flow")

    @property
    def series_source_per_deg(self) -> Annotated[Floats, "n_line"]:
        return -self._susceptance * np.radians(1.0) * self.intact.base_mva

    def rebalanced(self, change_mw: Annotated[Floats, "n_row n_bus"]) -> Annotated[Floats, "n_row n_bus"]:
        island = self.intact.island
        surplus_mw = sum_by(island, change_mw)
        return change_mw - surplus_mw[:, island] * self._pickup

    @property
    def _susceptance(self) -> Annotated[Floats, "n_line"]:
        return self._whole_susceptance * self.share_left

    @cached_property
    def _pickup(self) -> Annotated[Floats, "n_bus"]:
        """Each bus's share of what its island lacks. Where no running unit takes part, the reference has it all."""
        network, island = self.intact, self.intact.island
        is_running = self.is_secured[network.unit_index]
        is_running[self.outage.units] = False
        weight = sum_by(network.unit_index, self._participation * is_running, len(network.buses))
        is_unshared = sum_by(island, weight) == 0
        if is_unshared.any():
            references = self._references_left()
            takes_all = self.is_secured[references] & is_unshared[island[references]]
            weight[references[takes_all]] = 1.0
        return weight / sum_by(island, weight)[island]

    def _references_left(self) -> Ints:
        """The reference of each part. A PV bus that has lost all its units counts as a load bus."""
        network = self.intact.switched(self.share_left > 0)
        is_lost = np.isin(np.arange(len(network.units)), self.outage.units)
        emptied = np.setdiff1d(network.unit_index[is_lost], network.unit_index[~is_lost])
        role = network.buses["role"]
        stops_holding = np.isin(np.arange(len(role)), emptied) & (role == "pv")
        return replace(network, buses=network.buses.assign(role=role.mask(stops_holding, "pq"))).references

    @cached_property
    def _outage_factors(self) -> Annotated[Floats, "n_lost n_line"]:
        """What each line takes on for each MW that a lost element carried."""
        return self._flows(self._lost_injections)

    @cached_property
    def _lost_injections(self) -> Annotated[Floats, "n_lost n_bus"]:
        """What changes for each MW of each lost line, unit and link. A last row has the lost links' fixed losses."""
        network, outage = self.intact, self.outage
        line_rows = np.arange(len(outage.lines))
        unit_rows = len(line_rows) + np.arange(len(outage.units))
        change_mw = np.zeros((len(line_rows) + len(unit_rows), len(network.buses)))
        share_lost = 1 - self.share_left[outage.lines]
        change_mw[line_rows, network.from_index[outage.lines]] += share_lost
        change_mw[line_rows, network.to_index[outage.lines]] -= share_lost
        change_mw[unit_rows, network.unit_index[outage.units]] = -1.0
        if len(outage.links):
            of_links = -network.link_injection[outage.links].toarray()
            change_mw = np.vstack([change_mw, of_links, link_losses_mw(network, outage.links)])
        stays_balanced = len(change_mw) == len(line_rows) and self.is_secured.all()
        return change_mw if stays_balanced else self.rebalanced(change_mw * self.is_secured)

    def _flows(self, injection_mw: Annotated[Floats, "n_row n_bus"]) -> Annotated[Floats, "n_row n_line"]:
        angle = self._factor.solve(np.asarray(injection_mw.T))
        across = angle[self.intact.from_index] - angle[self.intact.to_index]
        return across.T * self._susceptance

    def _parts(self) -> tuple[Annotated[Bools, "n_bus"], Ints]:
        """The buses that stay secured, and one bus of each connected part.

        Of each island the part with the most buses stays; of equals, that with the reference, else the first.
        """
        network = self.intact
        joins = self._laplacian.matrix(self.share_left, np.zeros(len(network.buses))).copy()
        joins.eliminate_zeros()
        n_part, part = connected_components(joins, directed=False)
        if n_part == len(network.references):
            return self.is_secured, network.references
        size = np.bincount(part)[part]
        has_reference = np.isin(part, part[network.references])
        best_first = np.lexsort((~has_reference, -size, network.island))
        _, first_of_island = np.unique(network.island[best_first], return_index=True)
        kept_parts = part[best_first[first_of_island]]
        _, first_of_part = np.unique(part, return_index=True)
        return np.isin(part, kept_parts), first_of_part

    def _factorised(self, grounded: Ints) -> SuperLU:
        to_ground = np.zeros(len(self.intact.buses))
        to_ground[grounded] = abs(self._whole_susceptance).max(initial=1.0)
        matrix = self._laplacian.matrix(self._susceptance, to_ground)
        # A grid's factors are so sparse that SuperLU's panels and supernodes cost more than they save.
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1)


class _Laplacian:
    """The pattern of the bus susceptance matrix, which is the same after every outage."""

    def __init__(self, network: Network) -> None:
        n_bus, from_bus, to_bus = len(network.buses), network.from_index, network.to_index
        diagonal = np.arange(n_bus)
        rows = np.concatenate([from_bus, to_bus, from_bus, to_bus, diagonal])
        columns = np.concatenate([from_bus, to_bus, to_bus, from_bus, diagonal])
        cells, self._cell_of_term = np.unique(columns * n_bus + rows, return_inverse=True)
        self._row_of_cell = (cells % n_bus).astype(np.int32)
        self._column_starts = np.searchsorted(cells, np.arange(n_bus + 1) * n_bus).astype(np.int32)

    def matrix(self, by_line: Annotated[Floats, "n_line"], to_ground: Annotated[Floats, "n_bus"]) -> sp.csc_array:
        terms = np.concatenate([by_line, by_line, -by_line, -by_line, to_ground])
        values = np.bincount(self._cell_of_term, terms)
        n_bus = len(to_ground)
        return sp.csc_array((values, self._row_of_cell, self._column_starts), shape=(n_bus, n_bus))
