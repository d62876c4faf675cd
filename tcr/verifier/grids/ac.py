"""The AC power flow of a grid, intact or after an outage."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np

from tcr.arrays import Floats
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.quantities import loading
from tcr.verifier.grids.grid import Grid, GridState, Operation, at_buses, link_losses_mw
from tcr.verifier.grouping import sum_by
from tcr.verifier.tolerances import VOLTAGE_SCALE


class AcGrid:
    """Every value of an hour with no solution is NaN."""

    def __init__(self, case: Case, grid: Grid) -> None:
        self._case, self._grid = case, grid
        self.flow = AcFlow.of(case, grid.network)

    def solve(self, operation: Operation) -> GridState:
        return self._state(_solved(self.flow, operation))

    def solve_after(
        self, operation: Operation, intact: GridState, curative_mw: Annotated[Floats, "n_hour n_unit"] | None
    ) -> GridState:
        """An hour whose intact flow has no solution has none here."""
        grid, network, before = self._grid, self._grid.intact, intact.ac
        assert before is not None
        is_lost = np.isin(np.arange(len(network.units)), grid.outage.units)
        slack_mw = np.zeros(operation.unit_mw.shape) if before.unit_slack_mw is None else before.unit_slack_mw
        added_mw = slack_mw if curative_mw is None else slack_mw + curative_mw
        before_mw = operation.injection_mw + at_buses(network, added_mw)

        left_mw = before_mw - at_buses(network, (operation.unit_mw + slack_mw) * is_lost)
        if len(links := grid.outage.links):
            left_mw += link_losses_mw(network, links)
            left_mw -= operation.link_mw[:, links] @ network.link_injection[links]
        left_mw *= grid.is_secured
        injection_mw = before_mw + grid.rebalanced(left_mw - before_mw)
        injection_mw[~before.converged] = np.nan

        injection_mvar = operation.injection_mvar - at_buses(network, operation.unit_mvar * is_lost)
        injection_mvar *= grid.is_secured
        after = replace(operation, injection_mw=injection_mw, injection_mvar=injection_mvar)
        return self._state(_solved(self.flow, after, before))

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


def _solved(flow: AcFlow, operation: Operation, before_outage: AcState | None = None) -> AcState:
    return flow.solve(
        operation.injection_mw,
        operation.injection_mvar,
        None if before_outage is None else before_outage.voltage,
        shift_deg=operation.shift_deg,
        supply_pu=operation.supply_pu,
        load_mvar=operation.load_mvar,
        # After an outage the units respond whatever their bounds.
        headroom=operation.headroom if before_outage is None else None,
    )
