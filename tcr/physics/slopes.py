"""How a solved AC flow answers to its parameters, injections and held voltages.

The flow solves g(x, u) = 0, where x is the free angles and voltages and u is anything given. A quantity q(x, u) then
changes by

    dq/du = ∂q/∂u - λ ∂g/∂u,        with λ = (∂q/∂x) J⁻¹ and J = ∂g/∂x.

So one factorisation of J serves every quantity, and one solve serves every u.
"""

from __future__ import annotations

from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Complexes, Floats, Ints
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.circuit import two_port_slope
from tcr.physics.jacobian import factorise, free_places, line_blocks, line_places, power_slopes
from tcr.physics.quantities import (
    ENDS,
    QUANTITIES,
    Quantity,
    Terminal,
    end_loadings,
    end_ratio,
    rated_quantity,
    terminal_buses,
    terminal_values,
)


class _Term(NamedTuple):
    """What one kind of terminal adds to the wanted quantities: their gradient by its P + jQ, and by its |V|."""

    terminal: Terminal
    by_power: Annotated[Complexes, "n_position"]
    by_voltage: Annotated[Floats, "n_position"]


class Change(NamedTuple):
    """Some cases of a change in one column: of the lines table, or "shunt_mvar" or "supply_pu" of the buses."""

    column: str
    relative: bool
    positions: Annotated[Ints, "n_changed"]
    values: Annotated[Floats, "n_changed n_case"]


class AcSlopes:
    """First derivatives of one converged `hour` of a `state` that `flow` solved.

    Each method takes a `quantity` and the `positions` of the lines or buses at which it is wanted. A quantity is one of
    `QUANTITIES` or its name. The names "current", "mva" and "mw" stand for the `loading` under that limit; for a
    fixed end pass `QUANTITIES["current"].at("to")`.
    """

    def __init__(self, flow: AcFlow, state: AcState, hour: int) -> None:
        self.network = flow.network
        self.state = state[hour]
        self._circuit = flow.circuit
        self._n_bus = len(flow.network.buses)

        solved = state[hour : hour + 1]
        ports = flow.circuit.ports(flow.circuit.shifts(solved.shift_deg, 1))
        slopes = power_slopes(flow.circuit, ports, solved.voltage)
        at_bound = self.state.at_bound
        slack_share = flow.slack.bus_share if at_bound is None else flow.slack.marginal_share(at_bound)
        self._factor = factorise(flow.network, slopes, solved.held, slack_share)
        self._power_slopes = slopes.tocsr()
        self._line_blocks = line_blocks(ports, *flow.circuit.ends(solved.voltage))[0]
        self._drawn: dict[tuple[str, bool], tuple[Complexes, Complexes]] = {}
        self._last_solved: tuple[Floats, Floats] | None = None

    def by_injection(self, quantity: str | Quantity, positions: Ints) -> tuple[Floats, Floats]:
        """Positions by buses, twice: the change for a MW and for a Mvar more. The slack takes up the MW."""
        by_state = self._by_state(quantity, positions)
        by_mw, by_mvar = np.hsplit(self._multipliers(by_state) / self.network.base_mva, 2)
        return by_mw, by_mvar

    def by_parameter(
        self, quantity: str | Quantity, positions: Ints, column: str, *, relative: bool = True
    ) -> Annotated[Floats, "n_position n_line"]:
        """The change for a relative change of each line's `column`, such as "x_pu" or "tap".

        Without `relative` it is for one unit more, as for a degree of "shift_deg".
        """
        by_mw, by_mvar = self.by_injection(quantity, positions)
        terms = self._terms(quantity, positions)
        slopes = np.zeros((len(positions), len(self.network.lines)))
        for end, drawn_mva in zip(ENDS, self._drawn_more(column, relative), strict=True):
            # To the rest of the grid, what a line draws more is that much less injected.
            bus = terminal_buses(self.network, end)
            slopes -= by_mw[:, bus] * drawn_mva.real + by_mvar[:, bus] * drawn_mva.imag

            # A quantity at that very end, or at its bus, also counts it directly.
            for term in terms:
                if term.terminal == end:
                    row, line = np.arange(len(positions)), positions
                elif term.terminal == "bus":
                    row, line = np.nonzero(positions[:, None] == bus)
                else:
                    continue
                slopes[row, line] += (term.by_power[row].conj() * drawn_mva[line]).real
        return slopes

    def by_shunt(self, quantity: str | Quantity, positions: Ints) -> Annotated[Floats, "n_position n_bus"]:
        """The change for one Mvar more of each bus's `shunt_mvar`, which injects that times |V|²."""
        _, by_mvar = self.by_injection(quantity, positions)
        for term in self._terms(quantity, positions):
            if term.terminal == "bus":
                by_mvar[np.arange(len(positions)), positions] -= term.by_power.imag
        return by_mvar * self.state.voltage_pu**2

    def by_supply(self, quantity: str | Quantity, positions: Ints) -> Annotated[Floats, "n_position n_bus"]:
        """The change for 1 pu more of the voltage that a bus holds; zero where it holds none."""
        by_state = self._by_state(quantity, positions)
        total = by_state - self._multipliers(by_state) @ self._power_slopes
        return total[:, self._n_bus :] * self.state.held

    def response(self, changes: list[Change]) -> tuple[Complexes, Complexes, Floats]:
        """What these changes together add to the MVA into each line's two ends, and to each bus's voltage, by cases.

        This solves once for each case, where the other methods solve once for each quantity.
        """
        network, n_bus = self.network, self._n_bus
        n_case = changes[0].values.shape[1]
        end_mva = np.zeros((2, len(network.lines), n_case), complex)
        drawn_mva = np.zeros((n_bus, n_case), complex)
        state_change = np.zeros((2 * n_bus, n_case))
        for column, relative, positions, values in changes:
            if column == "supply_pu":
                state_change[n_bus + positions] += values * self.state.held[positions, None]
            elif column == "shunt_mvar":
                drawn_mva[positions] -= 1j * values * self.state.voltage_pu[positions, None] ** 2
            else:
                for at_end, slope in zip(end_mva, self._drawn_more(column, relative), strict=True):
                    at_end[positions] += slope[positions, None] * values
        drawn_mva += self._bus_of_ends @ end_mva.reshape(-1, n_case)

        mismatch = np.vstack([drawn_mva.real, drawn_mva.imag]) / network.base_mva
        mismatch += self._power_slopes @ state_change
        state_change -= self._factor.solve(mismatch) * free_places(network, self.state.held)[:, None]

        by_line = self._line_blocks @ state_change[line_places(self._circuit)] * network.base_mva
        from_mw, to_mw, from_mvar, to_mvar = by_line.swapaxes(0, 1)
        from_mva = end_mva[0] + (from_mw + 1j * from_mvar)
        to_mva = end_mva[1] + (to_mw + 1j * to_mvar)
        return from_mva, to_mva, state_change[n_bus:]

    @cached_property
    def _bus_of_ends(self) -> Annotated[sp.csr_array, "n_bus 2*n_line"]:
        buses = np.concatenate([self.network.from_index, self.network.to_index])
        cells = buses, np.arange(len(buses))
        return sp.csr_array((np.ones(len(buses)), cells), shape=(self._n_bus, len(buses)))

    def _multipliers(self, by_state: Annotated[Floats, "n_position n_place"]) -> Floats:
        """λ. No quantity depends by itself on a slack or on a held bus's Mvar."""
        # The same quantities are usually asked for by one cause after another.
        if self._last_solved is None or not np.array_equal(self._last_solved[0], by_state):
            by_unknown = by_state * free_places(self.network, self.state.held)
            self._last_solved = by_state, self._factor.solve(by_unknown.T, trans="T").T
        return self._last_solved[1]

    def _by_state(self, quantity: str | Quantity, positions: Ints) -> Annotated[Floats, "n_position n_place"]:
        """The quantity by every bus's angle and voltage."""
        by_state = np.zeros((len(positions), 2 * self._n_bus))
        row = np.arange(len(positions))
        for terminal, by_power, by_voltage in self._terms(quantity, positions):
            by_p = by_power.real * self.network.base_mva
            by_q = by_power.imag * self.network.base_mva
            if terminal == "bus":
                of_p = sp.diags_array(by_p) @ self._power_slopes[positions]
                of_q = sp.diags_array(by_q) @ self._power_slopes[self._n_bus + positions]
                by_state += (of_p + of_q).toarray()
            else:
                p_row = 0 if terminal == "from" else 1
                of_p = by_p[:, None] * self._line_blocks[positions, p_row]
                of_q = by_q[:, None] * self._line_blocks[positions, p_row + 2]
                places = line_places(self._circuit)[positions]
                np.add.at(by_state, (row[:, None], places), of_p + of_q)
            own_bus = terminal_buses(self.network, terminal)[positions]
            by_state[row, self._n_bus + own_bus] += by_voltage
        return by_state

    def _terms(self, quantity: str | Quantity, positions: Ints) -> list[_Term]:
        """One term for a plain quantity. A loading has one for each end, and that of the less loaded end is zero."""
        if isinstance(quantity, Quantity):
            return [self._term(quantity, positions, 1.0)]
        if quantity == "mw":
            return [self._term(QUANTITIES["flow_mw"], positions, np.sign(self.state.flow_mw))]
        if quantity not in ("current", "mva"):
            return [self._term(QUANTITIES[quantity], positions, 1.0)]
        at_from, at_to = end_loadings(self.network, self.state, quantity)
        is_at_to = at_to > at_from
        rated = rated_quantity(self.network, quantity)
        return [
            self._term(rated.at("from"), positions, ~is_at_to / end_ratio(self.network, "from")),
            self._term(rated.at("to"), positions, is_at_to / end_ratio(self.network, "to")),
        ]

    def _term(self, quantity: Quantity, positions: Ints, weight: Floats | float) -> _Term:
        power_mva, voltage_pu = terminal_values(self.network, self.state, quantity.terminal)
        by_power, by_voltage = quantity.gradient(power_mva, voltage_pu)
        weight = np.broadcast_to(weight, power_mva.shape)
        return _Term(quantity.terminal, (weight * by_power + 0j)[positions], (weight * by_voltage)[positions])

    def _drawn_more(self, column: str, relative: bool) -> tuple[Complexes, Complexes]:
        """The change of the MVA into each line's from and to end with its own `column`, at fixed voltages."""
        if (column, relative) not in self._drawn:
            self._drawn[column, relative] = self._find_drawn(column, relative)
        return self._drawn[column, relative]

    def _find_drawn(self, column: str, relative: bool) -> tuple[Complexes, Complexes]:
        lines = self._circuit.lines
        if self.state.shift_deg is not None:
            lines = lines | {"shift_deg": self.state.shift_deg}
        slope = two_port_slope(lines, column, relative=relative)
        from_pu, to_pu = slope.powers(*self._circuit.ends(self.state.voltage))
        return from_pu * self.network.base_mva, to_pu * self.network.base_mva
