"""What a meter can read and a limit can bound.

Each quantity is a function of the power S = P + jQ and the voltage |V| at one terminal: an end of a line, or a bus.
It states that function and its gradient. The circuit gives the rest, so a new quantity is one entry in `QUANTITIES`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.model.network import Network
from tcr.model.settings import Limit
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.circuit import Terminal, two_port_slope

# ∂/∂P + j ∂/∂Q, and ∂/∂|V|.
Gradient = tuple[Complexes | complex, Floats | float]


@dataclass(frozen=True)
class Quantity:
    """A real number at each line or at each bus. `formula` and `gradient` take S in MVA and |V| in pu."""

    name: str
    terminal: Terminal
    formula: Callable[[Complexes, Floats], Floats]
    gradient: Callable[[Complexes, Floats], Gradient]

    def at(self, end: Terminal) -> Quantity:
        """The same quantity at that end of a line. A bus's quantity has no ends, and stays as it is."""
        return self if self.terminal == "bus" else replace(self, terminal=end)

    def value(self, network: Network, state: AcState) -> Floats:
        """Hours by lines, or hours by buses."""
        return self.formula(*self._arguments(network, state, slice(None)))

    def by_voltage(self, flow: AcFlow, state: AcState, hour: int) -> sp.csr_array:
        """Lines or buses, by each bus's angle in radians and then each bus's voltage in pu: a meter's Jacobian.

        A term T = V_at conj(y V_other) of S changes by dT = T (j dθ_at - j dθ_other + d ln|V_at| + d ln|V_other|).
        """
        network, voltage = flow.network, state.voltage[hour]
        size, buses = abs(voltage), len(voltage)
        by_power, by_size = self._gradient(network, state, hour)
        terms = flow.circuit.terms(self.terminal, flow.ports(_shift_deg(state, hour)))
        term = by_power[terms.row].conj() * terms.powers(voltage) * network.base_mva

        rows = np.concatenate([np.tile(terms.row, 4), np.arange(len(by_size))])
        own_bus = self._buses(network)
        columns = np.concatenate([terms.at, terms.other, buses + terms.at, buses + terms.other, buses + own_bus])
        slopes = [-term.imag, term.imag, term.real / size[terms.at], term.real / size[terms.other], by_size]
        return sp.csr_array((np.concatenate(slopes), (rows, columns)), shape=(len(by_size), 2 * buses))

    def by_parameter(
        self, flow: AcFlow, state: AcState, hour: int, column: str, *, relative: bool = True
    ) -> sp.csr_array:
        """Lines or buses, by lines: the change for a relative change of each line's `column`, with voltages fixed."""
        network = flow.network
        by_power, _ = self._gradient(network, state, hour)
        from_mva, to_mva = end_slopes(flow, state, hour, column, relative=relative)
        line = np.arange(len(from_mva))
        if self.terminal == "bus":
            rows = np.concatenate([network.from_index, network.to_index])
            line = np.tile(line, 2)
            change_mva = np.concatenate([from_mva, to_mva])
        else:
            rows = line
            change_mva = from_mva if self.terminal == "from" else to_mva
        slopes = (by_power[rows].conj() * change_mva).real
        return sp.csr_array((slopes, (rows, line)), shape=(len(by_power), len(from_mva)))

    def _buses(self, network: Network) -> Ints:
        if self.terminal == "bus":
            return np.arange(len(network.buses))
        return network.from_index if self.terminal == "from" else network.to_index

    def _arguments(self, network: Network, state: AcState, hours: int | slice) -> tuple[Complexes, Floats]:
        power_mva = {"from": state.from_mva, "to": state.to_mva, "bus": state.injection_mva}[self.terminal]
        return power_mva[hours], abs(state.voltage[hours])[..., self._buses(network)]

    def _gradient(self, network: Network, state: AcState, hour: int) -> tuple[Complexes, Floats]:
        power_mva, voltage_pu = self._arguments(network, state, hour)
        by_power, by_size = self.gradient(power_mva, voltage_pu)
        return by_power + np.zeros_like(power_mva), by_size + np.zeros_like(voltage_pu)


def _direction(power: Complexes) -> Complexes:
    """S / |S|, the gradient of |S|. A line that carries nothing has none."""
    return power / np.where(power == 0, 1.0, abs(power))


QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        Quantity("flow_mw", "from", lambda s, v: s.real, lambda s, v: (1, 0)),
        Quantity("flow_mvar", "from", lambda s, v: s.imag, lambda s, v: (1j, 0)),
        Quantity("mva", "from", lambda s, v: abs(s), lambda s, v: (_direction(s), 0)),
        # A current is stated as the MVA that it would carry at 1 pu.
        Quantity("current", "from", lambda s, v: abs(s) / v, lambda s, v: (_direction(s) / v, -abs(s) / v**2)),
        Quantity("voltage_pu", "bus", lambda s, v: v, lambda s, v: (0, 1)),
        Quantity("injection_mw", "bus", lambda s, v: s.real, lambda s, v: (1, 0)),
        Quantity("injection_mvar", "bus", lambda s, v: s.imag, lambda s, v: (1j, 0)),
    )
}


def limits_current(network: Network, limit: str) -> Bools:
    """Which lines' ratings bound a current, and not MVA. What the network file says of a line comes before `limit`."""
    rated_in = network.lines["rated_in"].to_numpy(object)
    return np.where(rated_in == "", limit == "current", rated_in == "current")


def rated_quantity(network: Network, limit: str) -> Quantity:
    """Each line's current or MVA, whichever its rating bounds."""
    power = limits_current(network, limit).astype(float)
    return Quantity(
        "loading",
        "from",
        lambda s, v: abs(s) / v**power,
        lambda s, v: (_direction(s) / v**power, -power * abs(s) / v ** (power + 1)),
    )


def loading(network: Network, state: AcState, limit: Limit) -> Floats:
    """What each line's `rating_mw` bounds, hours by lines.

    For "current" and "mva" it is the larger of the two ends, each over its end ratio. For "mw" it is |from-end MW|.
    """
    if limit == "mw":
        return abs(state.flow_mw)
    return np.maximum(*_end_loadings(network, state, limit, slice(None)))


def loaded_at_to_end(network: Network, state: AcState, limit: str, hour: int) -> Bools:
    """For each line, whether its `loading` in that hour is that of its to end."""
    at_from, at_to = _end_loadings(network, state, limit, hour)
    return at_to > at_from


def end_slopes(
    flow: AcFlow, state: AcState, hour: int | slice, column: str, *, relative: bool = True
) -> tuple[Complexes, Complexes]:
    """The change of P + jQ into each line at each end, for a relative change of its own `column`, with voltages fixed.

    A slice of hours gives hours by lines. Without `relative`, the change is for one unit more of the column.
    """
    network, voltage, lines = flow.network, state.voltage[hour], flow.circuit.lines
    if state.shift_deg is not None:
        lines = lines | {"shift_deg": state.shift_deg[hour]}
    slope = two_port_slope(lines, column, relative=relative)
    from_pu, to_pu = slope.powers(voltage[..., network.from_index], voltage[..., network.to_index])
    return from_pu * network.base_mva, to_pu * network.base_mva


def _end_loadings(network: Network, state: AcState, limit: str, hours: int | slice) -> list[Floats]:
    quantity = rated_quantity(network, limit)
    ends = quantity.at("from"), quantity.at("to")
    return [
        end.formula(*end._arguments(network, state, hours)) / network.lines[f"{end.terminal}_end_ratio"].to_numpy(float)
        for end in ends
    ]


def _shift_deg(state: AcState, hour: int) -> Floats | None:
    return None if state.shift_deg is None else state.shift_deg[hour]
