"""The Jacobian of the AC power flow with a distributed slack, in polar form and per unit.

With S = V conj(Y V), an island's slack k and each bus's share α of it, the equations are

    ΔP_i = Re S_i - P_i - α_i k = 0        at every bus
    ΔQ_i = Im S_i - Q_i         = 0        at every bus that does not hold its voltage

A reference bus has no unknown angle, so its island's slack takes that angle's column:

    | ΔP |   | H  N | | θ, or k |        H = ∂P/∂θ, or -α        N = ∂P/∂|V|
    | ΔQ | = | M  L | | |V|     |        M = ∂Q/∂θ, or 0         L = ∂Q/∂|V|

A single slack bus is the case of α = 1 at the reference.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Complexes, Floats
from tcr.model.network import Network
from tcr.physics.circuit import Circuit, TwoPort

# The place of an equation or an unknown that the system does not have.
ABSENT = -1


class Jacobian:
    """The Jacobian on a fixed sparsity pattern, so that each evaluation only fills in numbers.

    Its rows are every bus's P and then the Q of the `pq_buses`, and its columns likewise θ and |V|. `angle_place` and
    `magnitude_place` give a bus's columns, or `ABSENT`. Its P row is its own number, and its Q row is its |V| column.
    """

    def __init__(
        self,
        network: Network,
        circuit: Circuit,
        held: Annotated[Bools, "n_bus"],
        slack_share: Annotated[Floats, "n_bus"],
    ) -> None:
        n_bus = len(held)
        self._circuit = circuit
        self.terms = circuit.terms("bus", circuit.ports)
        self.pq_buses = np.flatnonzero(~held)
        self.size = n_bus + len(self.pq_buses)

        bus = np.arange(n_bus)
        self.angle_place = bus.copy()
        self.angle_place[network.references] = ABSENT
        self.magnitude_place = np.full(n_bus, ABSENT)
        self.magnitude_place[self.pq_buses] = np.arange(n_bus, self.size)

        sharing = np.flatnonzero(slack_share)
        slack_column = network.references[network.island[sharing]]
        self._by_slack = -slack_share[sharing]

        # Each block has an entry for each term of S, and then one for each bus's diagonal.
        at = np.concatenate([self.terms.at, bus])
        other = np.concatenate([self.terms.other, bus])
        p_row, q_row = at, self.magnitude_place[at]
        angle_column = self.angle_place[other]
        magnitude_column = self.magnitude_place[other]
        rows = np.concatenate([p_row, p_row, q_row, q_row, sharing])
        columns = np.concatenate([angle_column, magnitude_column] * 2 + [slack_column])
        self._kept = np.flatnonzero((rows != ABSENT) & (columns != ABSENT))

        # Entries that fall in one cell of the compressed columns are summed.
        position = columns[self._kept] * self.size + rows[self._kept]
        cells, self._cell = np.unique(position, return_inverse=True)
        first_of_column = np.arange(self.size + 1) * self.size
        self._rows = (cells % self.size).astype(np.int32)
        self._column_starts = np.searchsorted(cells, first_of_column).astype(np.int32)

    def at(self, voltage: Annotated[Complexes, "n_bus"], ports: TwoPort) -> sp.csc_array:
        """The Jacobian at one hour's voltages."""
        terms = self.terms if ports is self._circuit.ports else self._circuit.terms("bus", ports)
        magnitude = abs(voltage)

        # T_ik = V_i conj(Y_ik V_k), and S_i = Σ_k T_ik
        term = terms.powers(voltage)
        power = np.bincount(terms.at, term.real) + 1j * np.bincount(terms.at, term.imag)

        # H + jM = ∂S_i/∂θ_k = j (δ_ik S_i - T_ik)
        by_angle = 1j * np.concatenate([-term, power])
        p_by_angle, q_by_angle = by_angle.real, by_angle.imag

        # N + jL = ∂S_i/∂|V_k| = (δ_ik S_i + T_ik) / |V_k|
        by_magnitude = np.concatenate([term / magnitude[terms.other], power / magnitude])
        p_by_magnitude, q_by_magnitude = by_magnitude.real, by_magnitude.imag

        blocks = [p_by_angle, p_by_magnitude, q_by_angle, q_by_magnitude, self._by_slack]
        entries = np.concatenate(blocks)[self._kept]
        cells = np.bincount(self._cell, entries, len(self._rows))
        return sp.csc_array((cells, self._rows, self._column_starts), shape=(self.size, self.size))
