"""The network of each past scan, as arrays.

An array that is the same in all scans has one row, and broadcasts. So a thousand networks cost no more than one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tcr.arrays import Bools, Floats, Ints
from tcr.model.changes import keeping, over_time
from tcr.model.network import Network
from tcr.model.timeline import Timeline
from tcr.physics.circuit import BRANCH_COLUMNS

LINE_COLUMNS = tuple(column for column in BRANCH_COLUMNS if column != "in_service")
BUS_COLUMNS = ("shunt_mw", "shunt_mvar", "v_set_pu")
_WIRING_COLUMNS = ("in_service", "from_bus", "to_bus")
_HOLDING_COLUMNS = ("in_service", "holds_voltage", "bus", "role")
# A closed switch gets this reactance. It moves no flow by a meter's noise, and keeps the gain matrix solvable.
LEAST_IMPEDANCE_PU = 1e-5

Rows = Ints | Bools | slice


def rows_of(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Some rows of an array that may have one row for all."""
    return values if len(values) == 1 else values[rows]


@dataclass(frozen=True, eq=False)
class Wiring:
    """How the lines join the buses, in each distinct topology. No two topologies share an `island`'s number."""

    closed: Annotated[Bools, "n_topology n_line"]
    from_bus: Annotated[Ints, "n_topology n_line"]
    to_bus: Annotated[Ints, "n_topology n_line"]
    island: Annotated[Ints, "n_topology n_bus"]
    is_reference: Annotated[Bools, "n_topology n_bus"]
    by_preference: Annotated[Ints, "n_bus"]

    @classmethod
    def of(cls, closed: Bools, from_bus: Ints, to_bus: Ints, by_preference: Ints) -> Wiring:
        """Each island's reference is its first bus in `by_preference`. All topologies are searched as one graph."""
        n_topology, n_bus = len(closed), len(by_preference)
        first_node = n_bus * np.arange(n_topology)[:, None]
        ends = (first_node + from_bus)[closed], (first_node + to_bus)[closed]
        graph = sp.csr_array((np.ones(len(ends[0])), ends), shape=(n_topology * n_bus,) * 2)
        island = connected_components(graph, directed=False)[1]

        nodes = (first_node + by_preference).ravel()
        first_of_island = np.unique(island[nodes], return_index=True)[1]
        is_reference = np.zeros(len(nodes), bool)
        is_reference[nodes[first_of_island]] = True
        from_bus, to_bus, shape = _one_if_alike(from_bus), _one_if_alike(to_bus), (n_topology, n_bus)
        return cls(closed, from_bus, to_bus, island.reshape(shape), is_reference.reshape(shape), by_preference)

    def copies(self, topologies: Ints) -> tuple[Bools, Ints, Ints]:
        """`closed`, `from_bus` and `to_bus` with a row for each of these topologies, to be edited."""
        shape = self.closed.shape
        from_bus, to_bus = np.broadcast_to(self.from_bus, shape), np.broadcast_to(self.to_bus, shape)
        return self.closed[topologies], from_bus[topologies], to_bus[topologies]


@dataclass(frozen=True, eq=False)
class PastNetwork:
    """Some scans' networks. `columns` holds those of the lines and buses.

    A meter reads the truth times its `gain`, less its `lag`: what the truth has risen by since the meter was read.
    """

    columns: dict[str, Annotated[Floats, "n_scan n_element"]]
    wiring: Wiring
    topology: Annotated[Ints, "n_scan"]
    gain: Annotated[Floats, "n_reading"] = field(default_factory=lambda: np.ones(1))
    lag: Annotated[Floats, "n_scan n_reading"] | None = None

    @property
    def closed(self) -> Annotated[Bools, "n_scan n_line"]:
        return self.wiring.closed[self.topology]

    @property
    def from_bus(self) -> Annotated[Ints, "n_scan n_line"]:
        return rows_of(self.wiring.from_bus, self.topology)

    @property
    def to_bus(self) -> Annotated[Ints, "n_scan n_line"]:
        return rows_of(self.wiring.to_bus, self.topology)

    @property
    def is_reference(self) -> Annotated[Bools, "n_scan n_bus"]:
        return self.wiring.is_reference[self.topology]

    def lines(self, which: Rows = np.s_[:]) -> dict[str, Floats]:
        return {column: self.columns[column][:, which] for column in LINE_COLUMNS}

    def take(self, rows: Rows) -> PastNetwork:
        columns = {name: rows_of(values, rows) for name, values in self.columns.items()}
        lag = None if self.lag is None else self.lag[rows]
        return replace(self, columns=columns, topology=self.topology[rows], lag=lag)

    def with_true_meters(self) -> PastNetwork:
        return replace(self, gain=np.ones(1), lag=None)

    def rewired(self, rows: Rows, closed: Bools, from_bus: Ints, to_bus: Ints) -> PastNetwork:
        """With another wiring in some scans, given as a row for each. Topologies that are alike share a number."""
        wiring = self.wiring
        in_use, number = np.unique(self.topology, return_inverse=True)
        stacked = [np.vstack(pair) for pair in zip(wiring.copies(in_use), (closed, from_bus, to_bus), strict=True)]
        number[rows] = len(in_use) + np.arange(len(closed))

        first_alike: dict[bytes, int] = {}
        keys = (b"".join(part[row].tobytes() for part in stacked) for row in range(len(stacked[0])))
        alike = np.array([first_alike.setdefault(key, row) for row, key in enumerate(keys)])
        distinct, topology = np.unique(alike[number], return_inverse=True)
        closed, from_bus, to_bus = (part[distinct] for part in stacked)
        return replace(self, wiring=Wiring.of(closed, from_bus, to_bus, wiring.by_preference), topology=topology)


class Logged(NamedTuple):
    """What a study says of the past. A scan is steady if no line switches within its interval."""

    network: PastNetwork
    is_steady: Annotated[Bools, "n_scan"]
    holds_voltage: Annotated[Bools, "n_scan n_bus"]


def logged_past(
    network: Network, switching: pd.DataFrame | None, times: pd.DatetimeIndex, step_h: float, spare_buses: int
) -> Logged:
    """The networks at `times`, with some spare buses at the end that no line joins."""
    topologies = Timeline(switching).variants(_changing(network, ("lines",), _WIRING_COLUMNS), times, step_h)
    holders = Timeline().variants(_changing(network, ("units", "buses"), _HOLDING_COLUMNS), times, step_h)
    holds = np.array([each.buses["role"].to_numpy() != "pq" for each in holders.networks])
    spare = ((0, 0), (0, spare_buses))

    role = network.buses["role"].to_numpy()
    by_preference = np.lexsort((role != "pv", role != "reference"))
    wiring = Wiring.of(
        closed=np.array([each.live for each in topologies.networks]),
        from_bus=np.array([each.from_index for each in topologies.networks]),
        to_bus=np.array([each.to_index for each in topologies.networks]),
        by_preference=np.r_[by_preference, len(role) + np.arange(spare_buses)],
    )

    columns = {name: _by_scan(network, "lines", name, times) for name in LINE_COLUMNS}
    columns |= {name: np.pad(_by_scan(network, "buses", name, times), spare) for name in BUS_COLUMNS}
    is_tie = np.hypot(columns["r_pu"], columns["x_pu"]) < LEAST_IMPEDANCE_PU
    columns["x_pu"] = np.where(is_tie, LEAST_IMPEDANCE_PU, columns["x_pu"])
    # A load bus that switching makes its island's reference may have no setpoint.
    columns["v_set_pu"] = np.where(columns["v_set_pu"] > 0, columns["v_set_pu"], 1.0)
    past = PastNetwork(columns, wiring, topologies.first)
    return Logged(past, topologies.steady >= 0, rows_of(np.pad(holds, spare), holders.first))


def _changing(network: Network, tables: tuple[str, ...], columns: tuple[str, ...]) -> Network:
    """The network with only these of its changes."""
    changes = network.changes
    if changes is None:
        return network
    return keeping(network, changes["table"].isin(tables) & changes["column"].isin(columns))


def _by_scan(network: Network, table: str, column: str, times: pd.DatetimeIndex) -> Floats:
    values = over_time(network, table, column, times)
    return np.nan_to_num(_one_if_alike(values).astype(float))


def _one_if_alike(values: np.ndarray) -> np.ndarray:
    return values[:1] if (values == values[0]).all() else values
