"""The rows that a kind of limit exempts. They are found as the enforced ones are, by a screen of their own."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import pandas as pd

from tcr.arrays import Bools, Ints
from tcr.limits.grid import CaseGrid
from tcr.limits.layout import Layout
from tcr.limits.monitored import Monitored
from tcr.limits.parts import Part
from tcr.limits.rows import TopologyRows
from tcr.limits.screening import OutageScreen
from tcr.limits.span import SpanLimits
from tcr.limits.topology import Topology
from tcr.repair.problem import TOLERANCE, Moves, RowValues


class _ExemptLayout(Layout):
    """The same keys, with only the exempt rows counting."""

    def is_enforced(self, quantity: Ints, contingency: Ints | int) -> Bools:
        return ~super().is_enforced(quantity, contingency) & (self.only_after[quantity] < 0)


def exempt_overloads(limits: SpanLimits, moves: Moves) -> RowValues:
    """The worst exempt row of each limit that these moves overload."""
    found = []
    if any(kind.exempt for kind, _ in limits.grid.layout.kinds):
        threshold = limits.limit + TOLERANCE
        for part, places, state in limits.rows.states(limits.hours, moves):
            hours = limits.hours[places]
            curative = limits.curative.moves(hours, moves[places])
            rows = limits.exceeding_in(_exempt_part(limits.grid, part), hours, state, threshold[places], curative)
            found.append(limits.rows.keyed(part, rows))
    return RowValues.joined(found)


def _exempt_part(grid: CaseGrid, part: Part) -> Part:
    memo = part.topology.memo
    if "exempt" not in memo:
        memo["exempt"] = _screened_for_exemptions(grid, part.topology)
    topology, layout = memo["exempt"]
    rows = TopologyRows(topology, layout, part.rows.base, part.holds, grid.curative)
    rows.offsets = part.rows.offsets
    return replace(part, rows=rows)


def _screened_for_exemptions(grid: CaseGrid, usual: Topology) -> tuple[Topology, Layout]:
    kinds = [kind for kind, _ in grid.layout.kinds]
    layout = _ExemptLayout(kinds, pd.Index(grid.contingency_names[:-1], dtype=object), len(grid.curative))
    topology = copy(usual)
    topology.monitored = Monitored(layout, usual.model)
    if usual.model.outages is not None:
        topology.screen = OutageScreen(usual.model.outages, topology.monitored, layout, layout.has_exempt_row)
    return topology, layout
