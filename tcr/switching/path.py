"""The cheapest plan through a table of each set's cost in each hour, with a price on every operation."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.model.switches import Switches

# The sets that a step is tried from at once. The cheapest few usually rule out the rest.
SOURCES_AT_ONCE = 32


class Operations:
    """What it costs to open and close. `before` marks the switches that are switched when the first hour begins."""

    def __init__(self, switches: Switches, before: Annotated[Bools, "n_switch"]) -> None:
        self._price, self.before = switches.price, before
        scheduled = switches.scheduled
        self._is_rescheduled: Annotated[Bools, "n_hour n_switch"] = scheduled != np.vstack(
            [scheduled[:1], scheduled[:-1]]
        )

    def made(self, plan: Annotated[Bools, "n_hour n_switch"]) -> Annotated[Bools, "n_hour n_switch"]:
        """The operations at the start of each hour. One that the schedule makes anyway is not the repair's."""
        earlier = np.vstack([self.before, plan[:-1]])
        return np.where(self._is_rescheduled, earlier & plan, earlier ^ plan)

    def cost(self, plan: Annotated[Bools, "n_hour n_switch"]) -> Annotated[Floats, "n_hour"]:
        return self.made(plan) @ self._price

    def distances(
        self, one: Annotated[Floats, "n_one n_switch"], other: Annotated[Floats, "n_other n_switch"]
    ) -> Floats:
        """What it costs to turn each of `one` into each of `other`. A set is a row with 1 for each of its switches."""
        priced = one * self._price
        return priced.sum(axis=1)[:, None] + other @ self._price - 2 * priced @ other.T

    def cheapest_path(
        self, cost: Annotated[Floats, "n_hour n_set"], sets: Annotated[Floats, "n_set n_switch"]
    ) -> tuple[Annotated[Ints, "n_hour"], float]:
        """Each hour's set, and the whole cost, by dynamic programming. Of equal plans, the earlier sets win."""
        n_hour = len(cost)
        totals = np.empty(cost.shape)
        totals[0] = self._steps(0, self.before[None].astype(float), sets)[0] + cost[0]
        for hour in range(1, n_hour):
            totals[hour] = self._arrivals(hour, totals[hour - 1], sets) + cost[hour]

        path = np.empty(n_hour, int)
        path[-1] = totals[-1].argmin()
        for hour in range(n_hour - 1, 0, -1):
            steps = self._steps(hour, sets[path[hour], None], sets)[0]
            path[hour - 1] = (totals[hour - 1] + steps).argmin()
        return path, float(totals[-1].min())

    def _arrivals(self, hour: int, total: Annotated[Floats, "n_set"], sets: Floats) -> Annotated[Floats, "n_set"]:
        """The least that it costs to begin this hour in each set.

        A set that is cheaper to reach through another need not be tried as a source.
        """
        is_rescheduled = self._is_rescheduled[hour].any()
        arrival = np.full(len(total), np.inf)
        waiting = np.argsort(total)[: np.isfinite(total).sum()]
        count = 1
        while len(waiting):
            sources, waiting = waiting[:count], waiting[count:]
            through = total[sources, None] + self._steps(hour, sets[sources], sets)
            arrival = np.minimum(arrival, through.min(axis=0))
            if not is_rescheduled:
                waiting = waiting[total[waiting] < arrival[waiting]]
            count = SOURCES_AT_ONCE
        return arrival

    def _steps(self, hour: int, one: Floats, other: Floats) -> Annotated[Floats, "n_one n_other"]:
        """Like `distances`, at the start of this hour."""
        is_rescheduled = self._is_rescheduled[hour]
        if not is_rescheduled.any():
            return self.distances(one, other)
        against_schedule = (one * self._price * is_rescheduled) @ other.T
        return self.distances(one * ~is_rescheduled, other * ~is_rescheduled) + against_schedule
