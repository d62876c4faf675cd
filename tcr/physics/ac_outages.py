"""N-1 in AC: the flows after many outages, in many hours of one topology."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints, cache_blocks
from tcr.model.network import Network
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.compensation import CompensatedFlow
from tcr.physics.factor import FEWEST_COLUMNS
from tcr.physics.outage_network import Outage

# Hours times buses that share one factorisation. On a small grid that spreads the cost of each call over many hours.
BUSES_AT_ONCE = 3000


def outage_blocks(n_outage: int, network: Network, n_hour: int) -> list[slice]:
    """The outages to solve at once, so that the arrays of one step stay in the processor's cache."""
    n_bus = len(network.buses)
    return cache_blocks(n_outage, 4 * n_bus * min(n_hour, _hours_at_once(n_bus)), FEWEST_COLUMNS)


def _hours_at_once(n_bus: int) -> int:
    return max(BUSES_AT_ONCE // n_bus, 1)


class AcOutages:
    """Solves outages from an `intact` solution of `flow`, which had this `supply_pu` and `load_mvar`."""

    def __init__(
        self,
        flow: AcFlow,
        intact: AcState,
        supply_pu: Annotated[Floats, "n_hour n_bus"] | None,
        load_mvar: Annotated[Floats, "n_hour n_bus"],
    ) -> None:
        self._flow = flow
        self._intact = intact
        self._setpoint_pu = flow.setpoints(supply_pu, len(load_mvar))
        self._load_mvar = load_mvar

    def solve(
        self,
        outages: Sequence[Outage],
        injection_mw: Annotated[Floats, "n_outage n_hour n_bus"],
        injection_mvar: Annotated[Floats, "n_outage n_hour n_bus"],
    ) -> AcState:
        """The flow after each outage, with these injections. The units take the slack whatever their bounds.

        A bus that is cut off keeps its voltage, and its lines carry nothing. An hour whose intact flow has no solution
        has none here.
        """
        by_bus = injection_mw.shape
        by_line = (*by_bus[:2], len(self._flow.network.lines))
        state = AcState(
            voltage=np.empty(by_bus, complex),
            from_mva=np.empty(by_line, complex),
            to_mva=np.empty(by_line, complex),
            injection_mva=np.empty(by_bus, complex),
            held=np.zeros(by_bus, bool),
        )
        for values in (state.voltage, state.from_mva, state.to_mva, state.injection_mva):
            values[:, ~self._intact.converged] = np.nan
        for hours, solver in self._solvers:
            solved = solver.solve(outages, injection_mw[:, hours], injection_mvar[:, hours])
            for name, values in vars(solved).items():
                if values is not None:
                    getattr(state, name)[:, hours] = values
        return state

    @cached_property
    def _solvers(self) -> list[tuple[Ints, CompensatedFlow]]:
        converged = np.flatnonzero(self._intact.converged)
        step = _hours_at_once(len(self._flow.network.buses))
        solvers: list[tuple[Ints, CompensatedFlow]] = []
        for first in range(0, len(converged), step):
            hours = converged[first : first + step]
            solver = CompensatedFlow(self._flow, self._intact[hours], self._setpoint_pu[hours], self._load_mvar[hours])
            solvers.append((hours, solver))
        return solvers
