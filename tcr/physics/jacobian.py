"""The Jacobian of the AC power flow with a distributed slack, in polar form and per unit.

With S = V conj(Y V), an island's slack k and each bus's share α of it, every bus has two equations:

    ΔP_i = Re S_i - P_i - α_i k = 0
    ΔQ_i = Im S_i - Q_i - q_i   = 0        q_i is what holding its voltage takes, or 0 at a PQ bus

It has two unknowns as well. A reference bus has no unknown angle, so k takes that column. A bus that holds its voltage
has no unknown |V|, so q takes that column. Thus a change between PV and PQ changes one column, and not the size.

    | ΔP |   | H  N | | θ,   or k |        H = ∂P/∂θ, or -α        N = ∂P/∂|V|, or 0
    | ΔQ | = | M  L | | |V|, or q |        M = ∂Q/∂θ, or 0         L = ∂Q/∂|V|, or -1

A single slack bus is the case of α = 1 at the reference. Rows and columns alike are called places: bus i has place i
in the first half, and n_bus + i in the second.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.model.network import Network
from tcr.physics.circuit import Circuit, TwoPort
from tcr.physics.factor import Factor

# The diagonal is nearly always a sound pivot, and keeping to it keeps the factors sparse.
PIVOT_SHARE = 0.01


def line_places(circuit: Circuit) -> Annotated[Ints, "n_line 4"]:
    """The places of each line's block: its from and to bus in the first half, then in the second."""
    start, end, n_bus = circuit.from_index, circuit.to_index, len(circuit.shunt)
    return np.stack([start, end, n_bus + start, n_bus + end], axis=1)


def line_blocks(ports: TwoPort, from_voltage: Complexes, to_voltage: Complexes) -> Annotated[Floats, "... n_line 4 4"]:
    """What each line adds to the Jacobian: (P_from, P_to, Q_from, Q_to) by (θ_from, θ_to, |V_from|, |V_to|)."""
    angle_across = np.angle(from_voltage * to_voltage.conj())
    ends = ports.slopes(angle_across, abs(from_voltage), abs(to_voltage))
    blocks = np.empty((*angle_across.shape, 4, 4))
    for row, end in enumerate(ends):
        p_row = blocks[..., row, :]
        q_row = blocks[..., row + 2, :]

        # H + jM = ∂S/∂θ, where S depends on θ_from - θ_to alone
        by_angle = np.stack([end.by_angle, -end.by_angle], axis=-1)
        p_row[..., :2] = by_angle.real
        q_row[..., :2] = by_angle.imag

        # N + jL = ∂S/∂|V|
        by_magnitude = np.stack([end.by_from_pu, end.by_to_pu], axis=-1)
        p_row[..., 2:] = by_magnitude.real
        q_row[..., 2:] = by_magnitude.imag
    return blocks


def power_slopes(
    circuit: Circuit, ports: TwoPort, voltage: Annotated[Complexes, "n_hour n_bus"]
) -> Annotated[sp.coo_array, "n_hour*n_place n_hour*n_place"]:
    """Every bus's (P, Q) by every bus's (θ, |V|), with a block on the diagonal for each hour."""
    n_hour, n_bus = voltage.shape
    places = line_places(circuit)
    of_lines = line_blocks(ports, *circuit.ends(voltage))
    line_rows = np.repeat(places, 4, axis=1).ravel()
    line_columns = np.tile(places, 4).ravel()

    # A shunt draws conj(y) |V|², so it adds 2 conj(y) |V| to N + jL.
    of_shunts = 2 * circuit.shunt.conj() * abs(voltage)
    p_place = np.arange(n_bus)
    q_place = n_bus + p_place

    rows = np.concatenate([line_rows, p_place, q_place])
    columns = np.concatenate([line_columns, q_place, q_place])
    entries = np.hstack([of_lines.reshape(n_hour, -1), of_shunts.real, of_shunts.imag])
    first_place = 2 * n_bus * np.arange(n_hour)[:, None]
    cells = (first_place + rows).ravel(), (first_place + columns).ravel()
    return sp.coo_array((entries.ravel(), cells), shape=(2 * voltage.size, 2 * voltage.size))


def free_places(network: Network, held: Annotated[Bools, "... n_bus"]) -> Annotated[Bools, "... n_place"]:
    """Whether each place's unknown is an angle or a voltage, and not a slack or a held bus's Mvar."""
    is_free = np.concatenate([np.ones(held.shape, bool), ~held], axis=-1)
    is_free[..., network.references] = False
    return is_free


def factorise(
    network: Network,
    slopes: Annotated[sp.coo_array, "n_hour*n_place n_hour*n_place"],
    held: Annotated[Bools, "n_hour n_bus"],
    slack_share: Annotated[Floats, "n_bus"],
) -> Factor:
    """The Jacobian's factors, from the `power_slopes`. Raises `RuntimeError` where it is singular."""
    n_hour, n_bus = held.shape
    is_kept = free_places(network, held).ravel()[slopes.col] & (slopes.data != 0)

    # ∂ΔP/∂k = -α, in the column of the island's reference
    sharing = np.flatnonzero(slack_share)
    first_place = 2 * n_bus * np.arange(n_hour)[:, None]
    slack_rows = first_place + sharing
    slack_columns = first_place + network.references[network.island[sharing]]
    by_slack = np.tile(-slack_share[sharing], n_hour)

    # ∂ΔQ/∂q = -1, on the diagonal
    hour, bus = np.nonzero(held)
    held_places = first_place[hour, 0] + n_bus + bus
    by_held_mvar = np.full(len(bus), -1.0)

    rows = np.concatenate([slopes.row[is_kept], slack_rows.ravel(), held_places])
    columns = np.concatenate([slopes.col[is_kept], slack_columns.ravel(), held_places])
    entries = np.concatenate([slopes.data[is_kept], by_slack, by_held_mvar])
    return Factor(sp.csc_array((entries, (rows, columns)), shape=slopes.shape), PIVOT_SHARE)
