"""What a meter can read and a limit can bound.

Each quantity is a function of the power S = P + jQ and the voltage |V| at one terminal: an end of a line, or a bus.
It states that function and its gradient. The circuit gives the rest, so a new quantity is one entry in `QUANTITIES`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.model.network import Network
from tcr.model.settings import Limit
from tcr.physics.ac import AcState

Terminal = Literal["from", "to", "bus"]
ENDS: tuple[Terminal, Terminal] = ("from", "to")
# ∂/∂P + j ∂/∂Q, and ∂/∂|V|.
Gradient = tuple[Complexes | complex, Floats | float]


@dataclass(frozen=True)
class Quantity:
    """A real number at each line or at each bus. `formula` and `gradient` take S in any unit, and |V| in pu."""

    name: str
    terminal: Terminal
    formula: Callable[[Complexes, Floats], Floats]
    gradient: Callable[[Complexes, Floats], Gradient]

    def at(self, end: Terminal) -> Quantity:
        """The same quantity at that end of a line. A bus's quantity has no ends, and stays as it is."""
        return self if self.terminal == "bus" else replace(self, terminal=end)

    def value(self, network: Network, state: AcState) -> Annotated[Floats, "n_hour n_terminal"]:
        return self.formula(*terminal_values(network, state, self.terminal))


def terminal_buses(network: Network, terminal: Terminal) -> Annotated[Ints, "n_terminal"]:
    if terminal == "bus":
        return np.arange(len(network.buses))
    return network.from_index if terminal == "from" else network.to_index


def terminal_values(network: Network, state: AcState, terminal: Terminal) -> tuple[Complexes, Floats]:
    """S in MVA and |V| in pu, at each terminal of one kind."""
    power_mva = {"from": state.from_mva, "to": state.to_mva, "bus": state.injection_mva}[terminal]
    voltage_pu = state.voltage_pu.take(terminal_buses(network, terminal), axis=-1)
    return power_mva, voltage_pu


def _mva_gradient(power: Complexes, voltage_pu: Floats) -> tuple[Complexes, float]:
    """d|S| = (P dP + Q dQ) / |S|. A line that carries nothing has no slope."""
    return power / np.where(power == 0, 1.0, abs(power)), 0.0


def _current(power: Complexes, voltage_pu: Floats) -> Floats:
    """I = |S| / |V|: a current is stated as the MVA that it would carry at 1 pu."""
    return abs(power) / voltage_pu


def _current_gradient(power: Complexes, voltage_pu: Floats) -> tuple[Complexes, Floats]:
    """dI = d|S| / |V| - |S| d|V| / |V|²."""
    mva_by_power, _ = _mva_gradient(power, voltage_pu)
    return mva_by_power / voltage_pu, -abs(power) / voltage_pu**2


QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        Quantity("flow_mw", "from", lambda s, v: s.real, lambda s, v: (1, 0)),
        Quantity("flow_mvar", "from", lambda s, v: s.imag, lambda s, v: (1j, 0)),
        Quantity("mva", "from", lambda s, v: abs(s), _mva_gradient),
        Quantity("current", "from", _current, _current_gradient),
        Quantity("voltage_pu", "bus", lambda s, v: v, lambda s, v: (0, 1)),
        Quantity("injection_mw", "bus", lambda s, v: s.real, lambda s, v: (1, 0)),
        Quantity("injection_mvar", "bus", lambda s, v: s.imag, lambda s, v: (1j, 0)),
    )
}


def limits_current(network: Network, limit: str) -> Annotated[Bools, "n_line"]:
    """Which lines' ratings bound a current, and not MVA. What the network file says of a line comes before `limit`."""
    rated_in = network.lines["rated_in"].to_numpy(object)
    return np.where(rated_in == "", limit == "current", rated_in == "current")


def rated_quantity(network: Network, limit: str) -> Quantity:
    """Each line's current or MVA, whichever its rating bounds. An MVA is the current that it would be at 1 pu."""
    is_current = limits_current(network, limit)

    def formula(power: Complexes, voltage_pu: Floats) -> Floats:
        return _current(power, np.where(is_current, voltage_pu, 1.0))

    def gradient(power: Complexes, voltage_pu: Floats) -> Gradient:
        by_power, by_voltage = _current_gradient(power, np.where(is_current, voltage_pu, 1.0))
        return by_power, by_voltage * is_current

    return Quantity("loading", "from", formula, gradient)


def end_ratio(network: Network, end: Terminal) -> Annotated[Floats, "n_line"]:
    """How many times its rating that end of each line may carry."""
    return network.lines[f"{end}_end_ratio"].to_numpy(float)


def end_loadings(network: Network, state: AcState, limit: str) -> tuple[Floats, Floats]:
    """The rated quantity over its end ratio, at the from ends and at the to ends."""
    rated = rated_quantity(network, limit)
    at_from = rated.at("from").value(network, state) / end_ratio(network, "from")
    at_to = rated.at("to").value(network, state) / end_ratio(network, "to")
    return at_from, at_to


def loading(network: Network, state: AcState, limit: Limit) -> Annotated[Floats, "n_hour n_line"]:
    """What each line's `rating_mw` bounds: the larger of its `end_loadings`, or for "mw" its |from-end MW|."""
    if limit == "mw":
        return abs(state.flow_mw)
    return np.maximum(*end_loadings(network, state, limit))
