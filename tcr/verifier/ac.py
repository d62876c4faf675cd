"""One state of the grid under the AC flow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from tcr.arrays import Floats
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.quantities import loading
from tcr.physics.slack import Headroom
from tcr.verifier.grids import Grid, Mesh, Operation, State, at_buses, link_losses_mw
from tcr.verifier.tolerances import VOLTAGE_SCALE


@dataclass(frozen=True, eq=False)
class BoundedOperation(Operation):
    """With the room that each unit has for its share of the intact grid's slack."""

    headroom: Headroom


def candidate_losses_mw(case: Case, network: Network, candidate: Operation) -> Annotated[Floats, "n_hour n_island"]:
    """What each island's lines and shunts draw, or zero in an hour whose flow has no solution."""
    solved = _solve(AcFlow.of(case, network), candidate)
    by_hour = [np.bincount(network.island, injection_mw) for injection_mw in solved.injection_mva.real]
    return np.fmax(by_hour, 0.0)


def _solve(flow: AcFlow, operation: Operation, near: AcState | None = None) -> AcState:
    return flow.solve(
        operation.injection_mw,
        operation.injection_mvar,
        None if near is None else near.voltage,
        shift_deg=operation.shift_deg,
        supply_pu=operation.supply_pu,
        load_mvar=operation.load_mvar,
        # After an outage the units respond whatever their bounds.
        headroom=operation.headroom if near is None and isinstance(operation, BoundedOperation) else None,
    )


class AcGrid:
    """The AC flow of `grid`, whether that is intact or what an outage left."""

    def __init__(self, case: Case, grid: Grid) -> None:
        self._case, self._grid = case, grid
        self.flow = AcFlow.of(case, grid.network)

    def solve(self, operation: Operation, near: AcState | None = None) -> State:
        """Every value of an hour with no solution is NaN."""
        solved = _solve(self.flow, operation, near)
        left = self._grid.left[: solved.flow_mw.shape[1]]
        left = np.where(left > 0, left, 1.0)
        value = solved.flow_mw / left
        extra = loading(self.flow.network, solved, self._case.limit) / left - abs(value)
        if self._case.feeder:
            value = np.hstack([value, VOLTAGE_SCALE * solved.voltage_pu**2])
            extra = np.hstack([extra, np.zeros(solved.voltage.shape)])
        return State(value, extra, ac=solved)

    def solve_after(self, operation: Operation, intact: AcState, cure_mw: Floats | None) -> State:
        """The flow after the outage, and after `cure_mw`, hours by units. It is NaN where the intact one is."""
        grid, network = self._grid, self._grid.intact
        assert isinstance(grid, Mesh)
        lost_unit = np.isin(np.arange(len(network.units)), grid.outage.units)
        slack_mw = np.zeros(operation.unit_mw.shape) if intact.unit_slack_mw is None else intact.unit_slack_mw
        before_mw = operation.injection_mw + at_buses(network, slack_mw if cure_mw is None else slack_mw + cure_mw)
        left_mw = before_mw - at_buses(network, (operation.unit_mw + slack_mw) * lost_unit)
        if len(links := grid.outage.links):
            left_mw += link_losses_mw(network, links) - operation.link_mw[:, links] @ network.link_injection[links]
        injection_mw = before_mw + grid.made_up(left_mw * grid.secured - before_mw)
        injection_mw[~intact.converged] = np.nan
        injection_mvar = (operation.injection_mvar - at_buses(network, operation.unit_mvar * lost_unit)) * grid.secured
        return self.solve(replace(operation, injection_mw=injection_mw, injection_mvar=injection_mvar), intact)
