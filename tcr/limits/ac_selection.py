"""Which outages of a large grid are solved in AC in every hour. The others keep their DC flow, shifted onto the AC's.

An outage is selected if its DC flow takes a limit close, or if that flow cannot be trusted. To know the latter, every
outage is tried in AC in the hour in which it loses the most.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.limits.layout import SIDES, Layout
from tcr.limits.models.model import State
from tcr.limits.offsets import Offset
from tcr.limits.topology import Topology
from tcr.model.belief import OUTAGES_A_LIMIT
from tcr.model.network import Network
from tcr.physics.ac import AcState
from tcr.repair.problem import ByLimit

# An outage is close if by the DC flow it moves a quantity by more than `NOTABLE` of its limit, to more than `CLOSE` of
# it. The gap of a fifth is for the Mvar and voltages that the DC flow does not see.
CLOSE, NOTABLE = 0.8, 0.01
# The DC flow is trusted if in the trial it missed at most this share of any rating, and no voltage moved by more than
# `TRUSTED_PU`. A load whose voltage falls by that much is at about 60% of the nose of its curve.
TRUSTED_SHARE, TRUSTED_PU = 0.1, 0.05
# Both errors grow with the square of what is lost. So a trial covers this many times its own loss, and no more.
COVERED = 1.25
# An error under this share of a rating is the AC flow's answer to any outage, however remote.
NEGLIGIBLE = 1e-3


class Dispatch:
    """Some hours of one topology at the latest moves. `size` is the intact grid's size offset."""

    def __init__(
        self,
        topology: Topology,
        layout: Layout,
        state: State,
        size: Annotated[Floats, "n_hour n_quantity"],
        limit: ByLimit,
    ) -> None:
        assert topology.screen is not None
        self.state = state
        self._screen = topology.screen
        self._size = size
        self._is_rated = layout.rated_line >= 0
        self._before: Annotated[Floats, "n_hour 2 n_quantity"] = topology.monitored.values(state)[:, None] * SIDES
        self._limit = np.minimum(layout.in_stage(limit, layout.at_once), layout.in_stage(limit, "emergency"))
        self._rating = self._limit[:, 0, self._is_rated]
        headroom = self._limit - self._before - size[:, None]
        self._least_headroom = headroom.min(axis=(0, 1))[self._is_rated]

    def close_outages(self) -> Ints:
        """Those that move a quantity notably towards its limit, and the worst few for each that is close anyhow."""
        # A limit below zero is approached from further below.
        close_share = np.where(self._limit < 0, 2 - CLOSE, CLOSE)
        close_to_limit = close_share * self._limit - self._size[:, None]
        moved_notably = self._before + NOTABLE * abs(self._limit)
        notable = self._screen.above(self.state, np.maximum(close_to_limit, moved_notably))
        moved_at_all = self._before + NEGLIGIBLE**2 * abs(self._limit)
        worst = self._screen.above(self.state, np.maximum(close_to_limit, moved_at_all), most=OUTAGES_A_LIMIT)
        return np.union1d(notable.contingency, worst.contingency)

    def trusts(self, place: int, contingency: int, intact: AcState, after: AcState, offset: Offset) -> bool:
        """Whether the DC flow may stand in for an outage, given its AC flow in one of these hours."""
        if not after.converged.all() or abs(after.voltage_pu - intact.voltage_pu).max() > TRUSTED_PU:
            return False
        dc_value = self._screen.after(contingency, self.state[[place]])
        ac_level = abs(dc_value + offset.signed) + offset.size
        dc_level = abs(dc_value) + self._size[place]
        missed = (ac_level - dc_level)[0, self._is_rated]
        rating = self._rating[place]
        # A line that is already near its limit has less room for the error.
        allowed = np.clip(self._least_headroom / COVERED**2, NEGLIGIBLE * rating, TRUSTED_SHARE * rating)
        return bool((missed <= allowed).all())


class Trials:
    """How much each contingency had lost when it was tried in AC."""

    def __init__(self, topology: Topology) -> None:
        assert topology.screen is not None
        self._outages = topology.screen.outages
        self._covered_mva = np.full(self._outages.count, -1.0)

    def due(self, network: Network, intact: AcState, state: State, selected: Ints) -> Iterator[tuple[int, Ints]]:
        """Each place among these hours, with the outages to try in it. They then count as tried."""
        outages = self._outages
        from_pu = intact.voltage_pu[:, network.from_index]
        to_pu = intact.voltage_pu[:, network.to_index]
        size_mva = abs(state)
        # At a lower voltage the same MVA take more of what the other paths can carry.
        line_mva = np.maximum(abs(intact.from_mva), abs(intact.to_mva))
        size_mva[:, : outages.n_line] = line_mva / np.minimum(from_pu, to_pu) ** 2
        lost_mva = np.add.reduceat(size_mva[:, outages.lost], outages.first_term[outages.live], axis=1)

        most_mva = lost_mva.max(axis=0)
        is_due = (most_mva > self._covered_mva[outages.live]) & ~np.isin(outages.live, selected)
        self._covered_mva[outages.live[is_due]] = COVERED * most_mva[is_due]
        place_of_most = lost_mva.argmax(axis=0)
        for place in np.unique(place_of_most[is_due]).tolist():
            yield place, outages.live[is_due & (place_of_most == place)]
