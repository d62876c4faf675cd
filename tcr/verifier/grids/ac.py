"""The AC power flow of a grid, intact and after its outages."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from tcr.arrays import Complexes, Floats
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.ac_outages import AcOutages
from tcr.physics.outage_network import Outage
from tcr.physics.quantities import loading
from tcr.verifier.grids.grid import Grid, GridState, Operation, at_buses, link_losses_mw
from tcr.verifier.grouping import sum_by
from tcr.verifier.tolerances import VOLTAGE_SCALE


class AfterOutage(NamedTuple):
    """What an outage leaves, and any curative moves that are made after it."""

    grid: Grid
    curative_mw: Annotated[Floats, "n_hour n_unit"] | None


class AcGrid:
    """One `operation` of an intact grid. Every value of an hour with no solution is NaN."""

    def __init__(self, case: Case, grid: Grid, operation: Operation) -> None:
        self._case, self._grid, self._operation = case, grid, operation
        self.flow = AcFlow.of(case, grid.intact)
        self.solved = _solved(self.flow, operation)
        self.state = self._state(self.solved)
        self._outages = AcOutages(self.flow, self.solved, operation.supply_pu, operation.load_mvar)

    @cached_property
    def with_single_slack(self) -> GridState:
        """The intact state, were the reference bus to take all the slack."""
        return self._state(_solved(self.flow.with_single_slack, self._operation, self.solved.voltage))

    def solve_after(self, cases: Sequence[AfterOutage]) -> list[GridState]:
        if not cases:
            return []
        injection_mw = np.array([self._injection_mw(*each) for each in cases])
        injection_mvar = np.array([self._injection_mvar(each.grid) for each in cases])
        solved = self._outages.solve([_outage(each.grid) for each in cases], injection_mw, injection_mvar)
        return [self._state(solved[number]) for number in range(len(cases))]

    def _injection_mw(self, grid: Grid, curative_mw: Floats | None) -> Annotated[Floats, "n_hour n_bus"]:
        """The outage finds the units with their shares of the intact grid's slack."""
        network, operation = grid.intact, self._operation
        slack_mw = self.solved.unit_slack_mw
        if slack_mw is None:
            slack_mw = np.zeros(operation.unit_mw.shape)
        added_mw = slack_mw if curative_mw is None else slack_mw + curative_mw
        before_mw = operation.injection_mw + at_buses(network, added_mw)
        if grid.is_secured.all() and not len(grid.outage.units) and not len(grid.outage.links):
            return before_mw

        is_lost = np.isin(np.arange(len(network.units)), grid.outage.units)
        left_mw = before_mw - at_buses(network, (operation.unit_mw + slack_mw) * is_lost)
        if len(links := grid.outage.links):
            left_mw += link_losses_mw(network, links)
            left_mw -= operation.link_mw[:, links] @ network.link_injection[links]
        left_mw *= grid.is_secured
        return before_mw + grid.rebalanced(left_mw - before_mw)

    def _injection_mvar(self, grid: Grid) -> Annotated[Floats, "n_hour n_bus"]:
        injection_mvar = self._operation.injection_mvar * grid.is_secured
        for unit in grid.outage.units:
            bus = grid.intact.unit_index[unit]
            injection_mvar[:, bus] -= self._operation.unit_mvar[:, unit] * grid.is_secured[bus]
        return injection_mvar

    def _state(self, solved: AcState) -> GridState:
        value = solved.flow_mw
        beyond_mw = loading(self.flow.network, solved, self._case.limit) - abs(value)
        if self._grid.has_voltages:
            value = np.hstack([value, VOLTAGE_SCALE * solved.voltage_pu**2])
        return GridState(value, beyond_mw, ac=solved)


def losses_mw(case: Case, network: Network, operation: Operation) -> Annotated[Floats, "n_hour n_island"]:
    """What each island's lines and shunts draw, or zero in an hour whose flow has no solution."""
    solved = _solved(AcFlow.of(case, network), operation)
    return np.fmax(sum_by(network.island, solved.injection_mva.real), 0.0)


def _outage(grid: Grid) -> Outage:
    lines = grid.outage.lines
    return Outage(lines, 1 - grid.share_left[lines], grid.outage.units, np.flatnonzero(~grid.is_secured))


def _solved(flow: AcFlow, operation: Operation, start: Complexes | None = None) -> AcState:
    return flow.solve(
        operation.injection_mw,
        operation.injection_mvar,
        start,
        shift_deg=operation.shift_deg,
        supply_pu=operation.supply_pu,
        load_mvar=operation.load_mvar,
        headroom=operation.headroom,
    )
