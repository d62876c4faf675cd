"""One outage by position, and the network that it leaves."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.model.network import Network
from tcr.physics.circuit import SERIES_COLUMNS, SHUNT_COLUMNS


class Outage(NamedTuple):
    """What a contingency takes from one topology, by position.

    Each of the `lines` loses a `share` of its admittance. The buses `cut_off` are parted from the rest.
    """

    lines: Annotated[Ints, "n_lost_line"]
    share: Annotated[Floats, "n_lost_line"]
    units: Annotated[Ints, "n_lost_unit"]
    cut_off: Annotated[Ints, "n_cut_off"]

    def running_units(self, network: Network) -> Annotated[Bools, "n_unit"]:
        """The units that are neither lost nor cut off."""
        is_secured = np.ones(len(network.buses), bool)
        is_secured[self.cut_off] = False
        is_running = is_secured[network.unit_index]
        is_running[self.units] = False
        return is_running

    def emptied_buses(self, network: Network, *, spare_references: bool = False) -> Ints:
        """The buses that are still secured, but have lost every unit that held their voltage.

        A reference bus holds on if no other bus of its island can, and always with `spare_references`.
        """
        if not len(self.units):
            return self.units
        units, role = network.units, network.buses["role"].to_numpy()
        holds_voltage = units["holds_voltage"].to_numpy(bool) & units["in_service"].to_numpy(bool)
        is_lost = np.isin(np.arange(len(units)), self.units)
        is_source = role != "pq"
        is_source[self.cut_off] = False

        is_emptied = np.zeros(len(role), bool)
        is_emptied[network.unit_index[holds_voltage & is_lost]] = True
        is_emptied[network.unit_index[holds_voltage & ~is_lost]] = False
        sources_left = np.bincount(network.island, is_source & ~is_emptied)[network.island]
        is_spared = (role == "reference") & ((sources_left == 0) | spare_references)
        return np.flatnonzero(is_emptied & is_source & ~is_spared)

    def left_of(self, network: Network, *, spare_references: bool = False) -> Network:
        """The grid that is left. Each bus that is cut off is an island by itself."""
        share_left = np.ones(len(network.lines))
        share_left[self.lines] -= self.share
        is_cut_off = np.isin(network.from_index, self.cut_off) | np.isin(network.to_index, self.cut_off)
        left = network.switched(network.live & (share_left > 0) & ~is_cut_off)
        if (self.share < 1).any():
            share_left[share_left == 0] = 1.0
            series = {name: left.lines[name] / share_left for name in SERIES_COLUMNS}
            shunt = {name: left.lines[name] * share_left for name in SHUNT_COLUMNS}
            left = replace(left, lines=left.lines.assign(**series, **shunt))
        if len(self.units):
            role = network.buses["role"].to_numpy().copy()
            role[self.emptied_buses(network, spare_references=spare_references)] = "pq"
            kept_units = network.units.drop(network.units.index[self.units])
            left = replace(left, buses=network.buses.assign(role=role), units=kept_units)
        return left
