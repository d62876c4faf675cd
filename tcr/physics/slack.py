"""Who supplies the slack of an AC flow: its losses, and whatever else the given injections lack."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.model import participation
from tcr.model.network import Network
from tcr.physics.circuit import times_each


class Headroom(NamedTuple):
    """How far each unit can go down and up from its setpoint."""

    down_mw: Annotated[Floats, "n_hour n_unit"]
    up_mw: Annotated[Floats, "n_hour n_unit"]

    @classmethod
    def of(cls, units: pd.DataFrame, unit_mw: Floats, lower: Floats, upper: Floats) -> Headroom:
        """From the hours' setpoints and a schedule's bounds, which begin with the units' MW.

        The bounds of a unit that is fixed in every hour only say that it is not redispatched, and do not limit it here.
        """
        is_fixed = (units["p_max_mw"] <= units["p_min_mw"]).to_numpy()
        down_mw = np.maximum(unit_mw - lower[:, : len(units)], 0.0)
        up_mw = np.maximum(upper[:, : len(units)] - unit_mw, 0.0)
        return cls(np.where(is_fixed, np.inf, down_mw), np.where(is_fixed, np.inf, up_mw))

    def in_hours(self, hours: Ints | Bools) -> Headroom:
        return Headroom(self.down_mw[hours], self.up_mw[hours])


class Slack:
    """Shares each island's slack.

    If it is `distributed`, the units that have a `participation` take it in that proportion. An island with no such
    unit leaves it to its reference bus. `bus_share` is each bus's part while no unit is at a bound.
    """

    def __init__(self, network: Network, *, distributed: bool) -> None:
        self._network = network
        n_bus, n_unit = len(network.buses), len(network.units)
        self._weight: Annotated[Floats, "n_unit"] = np.zeros(n_unit)
        if distributed and participation.is_given(network.units):
            self._weight = participation.weights(network.units)
        self._unit_island = network.island[network.unit_index]
        self.is_distributed = bool(self._weight.any())
        self.bus_share = self._by_bus(self._weight)
        self.island_of_buses = _summing(network.island, len(network.references))
        if self.is_distributed:
            self._island_of_units = _summing(self._unit_island, len(network.references))
            self._bus_of_units = _summing(network.unit_index, n_bus)

    def by_unit(
        self, slack_mw: Annotated[Floats, "n_hour n_island"], headroom: Headroom | None
    ) -> Annotated[Floats, "n_hour n_unit"]:
        """What each unit takes. One that reaches its bound leaves the rest to the others.

        What no unit has room for is shared whatever the bounds, since the flow must balance.
        """
        weight = np.tile(self._weight, (len(slack_mw), 1))
        if headroom is None:
            return self._in_proportion(slack_mw, weight)

        lowest_mw, highest_mw = -headroom.down_mw, headroom.up_mw
        taken_mw = np.zeros(weight.shape)
        free_weight = weight.copy()
        left_mw = slack_mw
        while True:
            wanted_mw = taken_mw + self._in_proportion(left_mw, free_weight)
            taken_mw = np.clip(wanted_mw, lowest_mw, highest_mw)
            left_mw = slack_mw - times_each(self._island_of_units, taken_mw)
            reached_bound = (wanted_mw < lowest_mw) | (wanted_mw > highest_mw)
            if not reached_bound.any():
                return taken_mw + self._in_proportion(left_mw, weight)
            free_weight[reached_bound] = 0.0

    def by_bus(
        self, slack_mw: Annotated[Floats, "n_hour n_island"], headroom: Headroom | None
    ) -> Annotated[Floats, "n_hour n_bus"]:
        """What each bus takes."""
        if headroom is None or not self.is_distributed:
            return self.bus_share * slack_mw[:, self._network.island]
        taken_mw = times_each(self._bus_of_units, self.by_unit(slack_mw, headroom))
        unshared_mw = slack_mw - times_each(self.island_of_buses, taken_mw)
        taken_mw[:, self._network.references] += unshared_mw
        return taken_mw

    def marginal_share(self, is_at_bound: Annotated[Bools, "n_unit"]) -> Annotated[Floats, "n_bus"]:
        """Each bus's part of one MW more of slack, with these units at their bounds."""
        free_weight = self._weight * ~is_at_bound
        has_free_unit = np.bincount(self._unit_island, free_weight)[self._unit_island] > 0
        return self._by_bus(np.where(has_free_unit, free_weight, self._weight))

    def share_among(self, is_running: Annotated[Bools, "n_unit"]) -> Annotated[Floats, "n_bus"]:
        """Each bus's part of the slack when only these units are left."""
        return self._by_bus(self._weight * is_running)

    def _in_proportion(self, slack_mw: Floats, weight: Annotated[Floats, "n_hour n_unit"]) -> Floats:
        island_weight = times_each(self._island_of_units, weight)
        per_weight = slack_mw / np.where(island_weight > 0, island_weight, 1.0)
        return weight * per_weight[:, self._unit_island]

    def _by_bus(self, unit_weight: Annotated[Floats, "n_unit"]) -> Annotated[Floats, "n_bus"]:
        network = self._network
        weight = np.zeros(len(network.buses))
        np.add.at(weight, network.unit_index, unit_weight)
        unshared = np.bincount(network.island, weight) == 0
        weight[network.references[unshared]] = 1.0
        island_weight = np.bincount(network.island, weight)
        return weight / island_weight[network.island]


def _summing(group: Annotated[Ints, "n_member"], n_group: int) -> Annotated[sp.csr_array, "n_group n_member"]:
    """The matrix that sums the members of each group."""
    member = np.arange(len(group))
    return sp.csr_array((np.ones(len(group)), (group, member)), shape=(n_group, len(group)))
