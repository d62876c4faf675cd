"""How a solved AC flow answers to its parameters, injections and held voltages.

The flow solves g(x, u) = 0, where x is the free angles and voltages and u is anything given. A quantity q(x, u) then
changes by

    dq/du = ∂q/∂u - λ ∂g/∂u,        with λ = (∂q/∂x) J⁻¹ and J = ∂g/∂x.

So one factorisation of J serves every quantity, and one solve serves every u.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tcr.arrays import Complexes, Floats, Ints
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.jacobian import Jacobian
from tcr.physics.quantities import QUANTITIES, Quantity, end_slopes, loaded_at_to_end, rated_quantity


class AcSlopes:
    """First derivatives of one converged `hour` of a `state` that `flow` solved.

    Each method takes a `quantity` and the `positions` of the lines or buses at which it is wanted. A quantity is one of
    `QUANTITIES` or its name. The names "current", "mva" and "mw" stand for the `loading` under that limit; for a
    fixed end pass `QUANTITIES["current"].at("to")`.
    """

    def __init__(self, flow: AcFlow, state: AcState, hour: int) -> None:
        self._flow, self._state, self._hour = flow, state, hour
        if state.at_bound is None:
            jacobian = flow.solver(state.held[hour]).jacobian
        else:
            slack_share = flow.slack.marginal_share(state.at_bound[hour])
            jacobian = Jacobian(flow.network, flow.circuit, state.held[hour], slack_share)
        self._pq_buses = jacobian.pq_buses
        ports = flow.ports(None if state.shift_deg is None else state.shift_deg[hour])
        self._factor = splu(jacobian.at(state.voltage[hour], ports))

    def by_parameter(self, quantity: str | Quantity, positions: Ints, column: str, *, relative: bool = True) -> Floats:
        """Positions by lines: the change for a relative change of each line's `column`, such as "x_pu" or "tap".

        Without `relative` it is for one unit more, as for a degree of "shift_deg".
        """
        flow, state, hour, network = self._flow, self._state, self._hour, self._flow.network
        direct = self._rows(quantity, positions, lambda q: q.by_parameter(flow, state, hour, column, relative=relative))
        by_mw, by_mvar = self.by_injection(quantity, positions)
        from_mva, to_mva = end_slopes(flow, state, hour, column, relative=relative)

        def drawn(bus: Ints, power_mva: Complexes) -> Floats:
            """To the rest of the grid, what a line draws more is that much less injected."""
            return by_mw[:, bus] * power_mva.real + by_mvar[:, bus] * power_mva.imag

        return direct.toarray() - drawn(network.from_index, from_mva) - drawn(network.to_index, to_mva)

    def by_injection(self, quantity: str | Quantity, positions: Ints) -> tuple[Floats, Floats]:
        """Positions by buses, twice: the change for a MW and for a Mvar more. The slack takes up the MW."""
        network = self._flow.network
        n_bus = len(network.buses)
        by_angle, by_magnitude = np.split(self._by_voltage(quantity, positions).toarray(), 2, axis=1)
        # A reference's column is the slack, on which no quantity depends by itself.
        by_angle[:, network.references] = 0.0
        by_unknown = np.hstack([by_angle, by_magnitude[:, self._pq_buses]])
        multipliers = self._factor.solve(by_unknown.T, trans="T").T / network.base_mva
        by_mw = multipliers[:, :n_bus]
        by_mvar = np.zeros(by_mw.shape)
        by_mvar[:, self._pq_buses] = multipliers[:, n_bus:]
        return by_mw, by_mvar

    def by_supply(self, quantity: str | Quantity, positions: Ints) -> Floats:
        """Positions by buses: the change for 1 pu more of the voltage that a bus holds; zero where it holds none."""
        buses = np.arange(len(self._flow.network.buses))
        by_mw, by_mvar = self.by_injection(quantity, positions)
        direct = self._by_voltage(quantity, positions).toarray()
        drawn = by_mw @ self._by_voltage("injection_mw", buses) + by_mvar @ self._by_voltage("injection_mvar", buses)
        return (direct - drawn)[:, len(buses) :] * self._state.held[self._hour]

    def _by_voltage(self, quantity: str | Quantity, positions: Ints) -> sp.csr_array:
        return self._rows(quantity, positions, lambda q: q.by_voltage(self._flow, self._state, self._hour))

    def _rows(
        self, quantity: str | Quantity, positions: Ints, slopes: Callable[[Quantity], sp.csr_array]
    ) -> sp.csr_array:
        """The rows of `slopes` for a quantity, or for a loading at whichever end sets it."""
        if isinstance(quantity, Quantity):
            return slopes(quantity)[positions]
        if quantity == "mw":
            side = np.sign(self._state.flow_mw[self._hour, positions])
            return sp.diags_array(side) @ slopes(QUANTITIES["flow_mw"])[positions]
        if quantity not in ("current", "mva"):
            return slopes(QUANTITIES[quantity])[positions]
        lines = self._flow.network.lines
        at_to = loaded_at_to_end(self._flow.network, self._state, quantity, self._hour)[positions]
        from_weight = sp.diags_array(~at_to / lines["from_end_ratio"].to_numpy(float)[positions])
        to_weight = sp.diags_array(at_to / lines["to_end_ratio"].to_numpy(float)[positions])
        rated = rated_quantity(self._flow.network, quantity)
        from_rows, to_rows = (slopes(rated.at(end))[positions] for end in ("from", "to"))
        return from_weight @ from_rows + to_weight @ to_rows
