"""The grid as admittances: each branch's two-port, and the powers that bus voltages drive through them.

Everything here is in per unit. Lines or buses run along the last axis, and any axes may stand before it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, NamedTuple

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.model.network import Network

SERIES_COLUMNS = ("r_pu", "x_pu")
SHUNT_COLUMNS = ("g_pu", "b_pu", "g_excess_pu", "b_excess_pu")
BRANCH_COLUMNS = (*SERIES_COLUMNS, *SHUNT_COLUMNS, "tap", "shift_deg", "in_service")
# The step of a central difference. Its truncation error is the square of this, and its rounding error 1e-16 over it.
_STEP = 1e-4


class EndSlopes(NamedTuple):
    """How S = P + jQ into a line at one end changes with θ_from - θ_to, with |V_from| and with |V_to|."""

    by_angle: Complexes
    by_from_pu: Complexes
    by_to_pu: Complexes


class TwoPort(NamedTuple):
    """Each line's admittances: I_from = ff V_from + ft V_to, and I_to = tf V_from + tt V_to."""

    ff: Complexes
    ft: Complexes
    tf: Complexes
    tt: Complexes

    def powers(self, from_voltage: Complexes, to_voltage: Complexes) -> tuple[Complexes, Complexes]:
        """S = V conj(I) into each line at its from end and at its to end."""
        from_current = self.ff * from_voltage + self.ft * to_voltage
        to_current = self.tf * from_voltage + self.tt * to_voltage
        return from_voltage * from_current.conj(), to_voltage * to_current.conj()

    def slopes(self, angle_across: Floats, from_pu: Floats, to_pu: Floats) -> tuple[EndSlopes, EndSlopes]:
        """The derivatives of `powers`, at the from end and at the to end. With θ the angle across the line,

        S_from = conj(ff) |V_from|² + conj(ft) e^(+jθ) |V_from| |V_to|
        S_to   = conj(tt) |V_to|²   + conj(tf) e^(-jθ) |V_from| |V_to|
        """
        rotation = np.cos(angle_across) + 1j * np.sin(angle_across)
        from_transfer = self.ft.conj() * rotation
        to_transfer = (self.tf * rotation).conj()
        both_pu = from_pu * to_pu
        at_from = EndSlopes(
            by_angle=1j * from_transfer * both_pu,
            by_from_pu=from_transfer * to_pu + 2 * self.ff.conj() * from_pu,
            by_to_pu=from_transfer * from_pu,
        )
        at_to = EndSlopes(
            by_angle=-1j * to_transfer * both_pu,
            by_from_pu=to_transfer * to_pu,
            by_to_pu=to_transfer * from_pu + 2 * self.tt.conj() * to_pu,
        )
        return at_from, at_to

    def shifted(self, rotation: Complexes) -> TwoPort:
        """With each line's phase shift raised by the angle of `rotation`, a phasor of size one."""
        return TwoPort(self.ff, self.ft * rotation, self.tf * rotation.conj(), self.tt)


def two_port(lines: Mapping[str, np.ndarray]) -> TwoPort:
    """MATPOWER's branch model: an ideal transformer of ratio N = tap e^(j shift) at the from end, then a pi section.

        ff = (y + y_from) / |N|²      ft = -y / conj(N)
        tf = -y / N                   tt = y + y_to

    with y = 1 / (r + jx). Each end has half of the shunt g + jb, and the from end takes the excess from the to end.
    `lines` holds the `BRANCH_COLUMNS`; `in_service` scales all four admittances.
    """
    closed = lines["in_service"]
    impedance = lines["r_pu"] + 1j * lines["x_pu"]
    series = closed / np.where(closed != 0, impedance, 1.0)
    half_shunt = closed * (lines["g_pu"] + 1j * lines["b_pu"]) / 2
    excess = closed * (lines["g_excess_pu"] + 1j * lines["b_excess_pu"])
    ratio = lines["tap"] * np.exp(1j * np.radians(lines["shift_deg"]))
    return TwoPort(
        ff=(series + half_shunt + excess) / abs(ratio) ** 2,
        ft=-series / ratio.conj(),
        tf=-series / ratio,
        tt=series + half_shunt - excess,
    )


def two_port_slope(lines: Mapping[str, Floats], column: str, *, relative: bool = True) -> TwoPort:
    """The change of each line's two-port for a relative change of its `column`, or for one unit more of it."""
    step = _STEP * lines[column] if relative else _STEP
    above = two_port({**lines, column: lines[column] + step})
    below = two_port({**lines, column: lines[column] - step})
    slopes = [(high - low) / (2 * _STEP) for high, low in zip(above, below, strict=True)]
    return TwoPort(*slopes)


class Shifts(NamedTuple):
    """The `lines` whose phase shift is not the network's, and by how much it is larger, as a phasor of size one."""

    lines: Annotated[Ints, "n_shifted"]
    rotation: Annotated[Complexes, "n_hour n_shifted"]

    def in_hours(self, hours: Ints | Bools) -> Shifts:
        return Shifts(self.lines, self.rotation[hours])


class Circuit:
    """A network's admittances. An island with no source is dead, so its shunts and line charging draw nothing."""

    def __init__(self, network: Network) -> None:
        buses = network.buses
        self.from_index = network.from_index
        self.to_index = network.to_index
        self.lines = {column: network.lines[column].to_numpy(float) for column in BRANCH_COLUMNS}
        shunt_mva = buses["shunt_mw"].to_numpy(float) + 1j * buses["shunt_mvar"].to_numpy(float)
        self.shunt: Annotated[Complexes, "n_bus"] = shunt_mva / network.base_mva
        if len(network.references) > 1:
            is_alive = energised(network)
            self.shunt = self.shunt * is_alive
            for column in SHUNT_COLUMNS:
                self.lines[column] = self.lines[column] * is_alive[self.from_index]
        self._ports = two_port(self.lines)

        start, end, bus = self.from_index, self.to_index, np.arange(len(buses))
        rows = np.concatenate([start, start, end, end, bus])
        other = np.concatenate([start, end, start, end, bus])
        entries = np.concatenate([*self._ports, self.shunt])
        self.admittance = sp.csr_array((entries, (rows, other)), shape=(len(bus), len(bus)))
        # The size of all that is summed at each bus, which sets the rounding error of its injection.
        self.summed_admittance: Annotated[Floats, "n_bus"] = np.bincount(rows, abs(entries)).astype(float)

    def shifts(self, shift_deg: Annotated[Floats, "n_hour n_line"] | None, n_hour: int) -> Shifts:
        """From every line's phase shift, or None for the network's own."""
        if shift_deg is None:
            return Shifts(np.zeros(0, int), np.zeros((n_hour, 0), complex))
        extra_deg = shift_deg - self.lines["shift_deg"]
        lines = np.flatnonzero(extra_deg.any(axis=0))
        return Shifts(lines, np.exp(1j * np.radians(extra_deg[:, lines])))

    def ports(self, shifts: Shifts) -> TwoPort:
        """The lines' two-ports. Their admittances broadcast to hours by lines."""
        if not len(shifts.lines):
            return self._ports
        rotation = np.ones((len(shifts.rotation), len(self.from_index)), complex)
        rotation[:, shifts.lines] = shifts.rotation
        return self._ports.shifted(rotation)

    def ends(self, by_bus: Annotated[np.ndarray, "... n_bus"]) -> tuple[np.ndarray, np.ndarray]:
        """The values at each line's from end, and at its to end."""
        return by_bus.take(self.from_index, axis=-1), by_bus.take(self.to_index, axis=-1)

    def injections(self, voltage: Annotated[Complexes, "... n_hour n_bus"], shifts: Shifts) -> Complexes:
        """S = V conj(Y V): what each bus puts into its lines and its shunt."""
        current = times_each(self.admittance, voltage)
        if len(shifts.lines):
            start = self.from_index[shifts.lines]
            end = self.to_index[shifts.lines]
            extra_ft = self._ports.ft[shifts.lines] * (shifts.rotation - 1)
            extra_tf = self._ports.tf[shifts.lines] * (shifts.rotation.conj() - 1)
            np.add.at(current, (..., start), extra_ft * voltage[..., end])  # type: ignore[arg-type]
            np.add.at(current, (..., end), extra_tf * voltage[..., start])  # type: ignore[arg-type]
        return voltage * current.conj()


def times_each(
    matrix: Annotated[sp.csr_array, "n_row n_column"], vectors: Annotated[np.ndarray, "... n_column"]
) -> Annotated[np.ndarray, "... n_row"]:
    """The product of a sparse matrix with each of many vectors."""
    n_row, n_column = matrix.shape
    products = matrix @ vectors.reshape(-1, n_column).T
    return np.ascontiguousarray(products.T).reshape(*vectors.shape[:-1], n_row)


def energised(network: Network) -> Annotated[Bools, "n_bus"]:
    """Whether each bus's island holds a source: a PV or reference bus, a unit, or an end of a link."""
    is_source = network.buses["role"].to_numpy() != "pq"
    is_source[network.unit_index] = True
    if len(network.links):
        is_source[network.link_injection.indices] = True
    sources = np.bincount(network.island, is_source)
    return np.asarray(sources[network.island] > 0)
