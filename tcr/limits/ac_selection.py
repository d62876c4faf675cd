"""Which outages of a large grid are solved in AC, hour by hour. The others keep their DC flow, shifted onto the AC's.

An outage is solved where its DC flow takes a limit close, and where that flow cannot be trusted. To know the latter,
it is tried in AC in the hour in which it loses most, then in the next, and so on until the DC flow was good enough.
"""

from __future__ import annotations

from functools import cached_property
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.limits.layout import SIDES, Layout
from tcr.limits.models.model import State
from tcr.limits.offsets import Offset
from tcr.limits.screening import Exceedances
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

        # A limit below zero is approached from further below.
        close_share = np.where(self._limit < 0, 2 - CLOSE, CLOSE)
        self._close_to_limit = close_share * self._limit - size[:, None]
        self._worst = self._moved_close(NEGLIGIBLE**2, OUTAGES_A_LIMIT)

    def close_outages(self) -> Annotated[Bools, "n_hour n_contingency"]:
        """Those that move a quantity notably towards its limit, and the worst few for each that is close anyhow."""
        is_close = np.zeros((len(self.state), self._screen.outages.count), bool)
        for found in (self._moved_close(NOTABLE, None), self._worst):
            is_close[found.hour, found.contingency] = True
        return is_close

    def lost_mva(self, network: Network, intact: AcState) -> Annotated[Floats, "n_hour n_contingency"]:
        """What each outage takes away, or -inf for one that takes nothing."""
        outages = self._screen.outages
        from_pu = intact.voltage_pu[:, network.from_index]
        to_pu = intact.voltage_pu[:, network.to_index]
        line_mva = np.maximum(abs(intact.from_mva), abs(intact.to_mva))
        size_mva = abs(self.state)
        # At a lower voltage the same MVA take more of what the other paths can carry.
        size_mva[:, : outages.n_line] = line_mva / np.minimum(from_pu, to_pu) ** 2
        lost_mva = np.full((len(size_mva), outages.count), -np.inf)
        first_terms = outages.first_term[outages.live]
        lost_mva[:, outages.live] = np.add.reduceat(size_mva[:, outages.lost], first_terms, axis=1)
        return lost_mva

    def _moved_close(self, least_share: float, most: int | None) -> Exceedances:
        moved = self._before + least_share * abs(self._limit)
        return self._screen.above(self.state, np.maximum(self._close_to_limit, moved), most=most)

    @cached_property
    def _least_headroom(self) -> Annotated[Floats, "n_rated"]:
        """In the intact grid. It does not count in an hour in which the DC flow already shows that line overloaded."""
        room = self._limit - self._size[:, None]
        worst = self._before.copy()
        np.maximum.at(worst, (self._worst.hour, self._worst.is_lower, self._worst.quantity), self._worst.value)
        is_overloaded = worst > room + NEGLIGIBLE * abs(self._limit)
        headroom = np.where(is_overloaded, np.inf, room - self._before)
        return headroom.min(axis=(0, 1))[self._is_rated]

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
    """What trying the outages in AC has shown: up to which loss each may be trusted, and in which hours it was not."""

    def __init__(self, n_hour: int, n_contingency: int) -> None:
        self._covered_mva = np.full(n_contingency, -1.0)
        self.is_untrusted: Annotated[Bools, "n_hour n_contingency"] = np.zeros((n_hour, n_contingency), bool)

    def due(self, lost_mva: Floats, is_solved: Bools) -> Annotated[Bools, "n_hour n_contingency"]:
        """For each outage, the worst of the hours that are neither solved nor covered."""
        open_mva = np.where(is_solved, -np.inf, lost_mva)
        is_worst = np.arange(len(open_mva))[:, None] == open_mva.argmax(axis=0)
        return is_worst & (open_mva > self._covered_mva)

    def enter(self, hour: int, contingency: int, lost_mva: float, *, is_trusted: bool) -> None:
        if is_trusted:
            self._covered_mva[contingency] = COVERED * lost_mva
        else:
            self.is_untrusted[hour, contingency] = True
