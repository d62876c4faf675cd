"""A span of hours cut into parts, each with one topology, and the rows of all of them under one set of keys."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.ac import AcCorrection, AcFlows, VoltageBand
from tcr.limits.grid import CaseGrid
from tcr.limits.models.model import State
from tcr.limits.operation import Operation
from tcr.limits.rows import RowTerms, TopologyRows
from tcr.limits.topology import Topology
from tcr.model import participation
from tcr.model.changes import highest_within, lowest_within
from tcr.model.network import Network
from tcr.model.schedule import Schedule
from tcr.model.timeline import Variants
from tcr.repair.problem import Moves, RowValues


@dataclass(frozen=True, eq=False)
class Part:
    """The hours of a span whose networks have the same sensitivities and, under AC physics, the same power flow.

    Attributes:
        number: its place among the span's parts.
        order: its place among the networks that each hour passes through, or -1 in an hour that does not have it.
        networks: each hour's own network.
        link_injection_mw: what the links inject at their scheduled flows.
    """

    number: int
    topology: Topology
    rows: TopologyRows
    ac: AcCorrection | None
    order: Annotated[Ints, "n_hour"]
    networks: dict[int, Network]
    link_injection_mw: Annotated[Floats, "n_hour n_bus"]

    @property
    def holds(self) -> Annotated[Bools, "n_hour"]:
        return self.rows.holds


@dataclass(eq=False)
class _Group:
    """A part in the making: each of its networks with the hours that have it."""

    topology: Topology
    flows: AcFlows | None
    order: Annotated[Ints, "n_hour"]
    members: list[tuple[Network, Ints]] = field(default_factory=list)


class SpanRows:
    """The rows on the state of every part of a span. Where a method takes `hours`, `moves` has a row for each."""

    def __init__(self, grid: CaseGrid, schedule: Schedule, variants: Variants) -> None:
        self.grid, self.schedule, self.variants = grid, schedule, variants
        self.hours = np.arange(len(schedule.times))
        self.parts = [self._part(number, group) for number, group in enumerate(self._groups())]

    def frozen(self) -> SpanRows:
        """A copy that later corrections leave alone."""
        frozen = copy(self)
        frozen.parts = [replace(part, rows=part.rows.frozen()) for part in self.parts]
        return frozen

    def states(self, hours: Ints, moves: Moves) -> Iterator[tuple[Part, Ints | slice, State]]:
        """Each part, the places among `hours` in which it holds, and its state there."""
        n_control = self.grid.controls.count
        for part in self.parts:
            places = slice(None) if len(self.parts) == 1 else np.flatnonzero(part.holds[hours])
            own_hours = hours[places]
            if len(own_hours):
                yield part, places, part.rows.state(own_hours, moves[places, :n_control])

    def keyed(self, part: Part, rows: RowValues) -> RowValues:
        """A part's own rows with the span's keys."""
        if part.number == 0:
            return rows
        return replace(rows, key=rows.key + part.number * self.grid.layout.keys_a_part)

    def terms(self, keys: Ints) -> Iterator[tuple[Part, Ints | slice, RowTerms]]:
        """The rows on the state among `keys`, part by part, with their places."""
        layout = self.grid.layout
        if len(self.parts) == 1 and not len(self.grid.curative):
            yield self.parts[0], slice(None), self.parts[0].rows.terms(keys)
            return
        index = layout.index(keys)
        for part in self.parts:
            places = np.flatnonzero((index.part == part.number) & (index.quantity >= 0))
            if len(places):
                yield part, places, part.rows.terms(keys[places] % layout.keys_a_part)

    def starts(self, keys: Ints) -> Annotated[Floats, "n_hour n_key"]:
        starts = np.zeros((len(self.hours), len(keys)))
        for part, places, rows in self.terms(keys):
            starts[:, places] = part.rows.starts(rows)
        return starts

    def gradients(self, keys: Ints) -> Annotated[Floats, "n_key n_control"]:
        gradients = np.zeros((len(keys), self.grid.controls.count))
        for part, places, rows in self.terms(keys):
            gradients[places] = part.rows.gradients(rows)
        return gradients

    def values(self, hour: Ints, keys: Ints, moves: Moves) -> Annotated[Floats, "n_key"]:
        """Each key's value in the hour paired with it, before any curative move. `moves` has a row for every hour."""
        values = np.zeros(len(keys))
        preventive = moves[:, : self.grid.controls.count]
        for part, places, rows in self.terms(keys):
            values[places] = part.rows.values(rows, hour[places], part.rows.state(self.hours, preventive))
        return values

    @cached_property
    def blocked(self) -> Annotated[Bools, "n_hour n_unit"]:
        """The units that take no share of an imbalance."""
        return participation.blocked(self.grid.network.units, self.schedule.lower, self.schedule.upper)

    def _groups(self) -> list[_Group]:
        """Networks that share their model share their rows too, unless one hour passes through both."""
        groups: list[_Group] = []
        for network, order, topology, flows in self._modelled_variants():
            hours = np.flatnonzero(order >= 0)
            alike = (group for group in groups if group.topology is topology and group.flows is flows)
            group = next((group for group in alike if (group.order[hours] < 0).all()), None)
            if group is None:
                group = _Group(topology, flows, order)
                groups.append(group)
            group.order[hours] = order[hours]
            group.members.append((network, hours))
        return groups

    def _modelled_variants(self) -> Iterator[tuple[Network, Ints, Topology, AcFlows | None]]:
        """Each network with its `order` and its models. Where it matters, hours with other units blocked come apart."""
        grid, variants = self.grid, self.variants
        places = variants.order
        for number, network in enumerate(variants.networks):
            own = variants.variant == number
            order = np.full(len(self.hours), -1)
            order[variants.hour[own]] = places[own]

            if grid.shares_losses or grid.topology(network).uses_participation:
                alike_hours = list(participation.alike_hours(self.blocked))
            else:
                alike_hours = [(np.zeros(len(network.units), bool), np.ones(len(order), bool))]
            for blocked, is_alike in alike_hours:
                if (order[is_alike] >= 0).any():
                    topology = grid.topology(network, blocked)
                    flows = grid.ac_flows(network, blocked, topology) if grid.case.physics == "ac" else None
                    yield network, np.where(is_alike, order, -1), topology, flows

    def _part(self, number: int, group: _Group) -> Part:
        grid, schedule, topology = self.grid, self.schedule, group.topology
        n_hour, first = len(self.hours), group.members[0][0]
        link_injection_mw = np.zeros(schedule.load_mw.shape)
        link_mw = np.zeros((n_hour, len(first.links)))
        shift_deg = np.zeros((n_hour, len(first.lines)))
        # The hours of other parts are never looked at, and take the first network's values.
        for network, hours in [(first, self.hours), *group.members[1:]]:
            shift_deg[hours] = network.lines["shift_deg"].to_numpy(float)
            if link_mw.size:
                link_injection_mw[hours] = network.link_injection_mw
                link_mw[hours] = network.links["p_mw"].to_numpy(float)

        unit_mw = schedule.candidate[:, : len(first.units)]
        injection_mw = unit_mw @ topology.at_buses + link_injection_mw - schedule.load_mw
        injection_mvar = schedule.candidate_mvar @ topology.at_buses - schedule.load_mvar
        candidate = Operation(injection_mw, injection_mvar, unit_mw, link_mw, shift_deg, schedule.supply_pu)
        base = np.ascontiguousarray(topology.model.state(candidate))
        rows = TopologyRows(topology, grid.layout, base, group.order >= 0, grid.curative)
        ac = None
        if group.flows is not None:
            ac = AcCorrection(grid.case, group.flows, topology, rows, schedule, candidate, self._band, grid.curative)
        networks = {hour: network for network, hours in group.members for hour in hours.tolist()}
        return Part(number, topology, rows, ac, group.order, networks, link_injection_mw)

    @cached_property
    def _band(self) -> VoltageBand | None:
        """The band that voltages are reported against, unless it is a limit of the repair."""
        case, network = self.grid.case, self.grid.network
        if case.traits.limits_voltage:
            return None
        lowest_pu = highest_within(network, "buses", "v_min_pu", self.schedule.times, case.step_h)
        highest_pu = lowest_within(network, "buses", "v_max_pu", self.schedule.times, case.step_h)
        return VoltageBand(lowest_pu, highest_pu)
