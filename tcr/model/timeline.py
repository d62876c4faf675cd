"""Which network holds in each interval."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Ints
from tcr.model.changes import EVER, NEVER, PRICE_COLUMNS, ColumnSeries, nanoseconds, series_of, spans, variant
from tcr.model.network import Network


@dataclass(frozen=True, eq=False)
class Variants:
    """The distinct networks that some intervals pass through. All have the same ids in the same order.

    `hour` and `variant` pair each interval with each network that it passes through, sorted by interval and then by
    when it is first entered.
    """

    networks: list[Network]
    hour: Annotated[Ints, "n_pair"]
    variant: Annotated[Ints, "n_pair"]

    @property
    def order(self) -> Annotated[Ints, "n_pair"]:
        """Each pair's place within its interval: 0 for the network that the interval begins in."""
        return np.arange(len(self.hour)) - np.searchsorted(self.hour, self.hour)

    @property
    def first(self) -> Annotated[Ints, "n_time"]:
        """The network that each interval begins in."""
        return self.variant[self.order == 0]

    @property
    def steady(self) -> Annotated[Ints, "n_time"]:
        """Each interval's network, or -1 where it changes within the interval."""
        return np.where(np.bincount(self.hour) == 1, self.first, -1)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Departures from the line states of the network and its changes.

    `switching` is the operator's log: `line`, `start`, `end` (NaT for until further notice) and `in_service`.
    `seen` is what the last readings showed against the log: `line`, `time` and `in_service`. Such a state holds until
    that line's next entry in the log, or in the network's changes, begins or ends.
    """

    switching: pd.DataFrame | None = None
    seen: pd.DataFrame | None = None

    @cached_property
    def unchanging(self) -> bool:
        return all(table is None or table.empty for table in (self.switching, self.seen))

    def variants(self, network: Network, times: pd.DatetimeIndex, step_h: float) -> Variants:
        """The networks of the intervals that begin at the sorted `times` and last `step_h` hours."""
        if self.unchanging and network.changes is None:
            return Variants([network], np.arange(len(times)), np.zeros(len(times), int))
        series, moments, hour, number = self._passage(network, times, step_h)
        return Variants([variant(network, series, moment) for moment in moments], hour, number)

    def _passage(
        self, network: Network, times: pd.DatetimeIndex, step_h: float
    ) -> tuple[list[ColumnSeries], Ints, Ints, Ints]:
        """The changing columns, a moment of theirs for each distinct network, and the pairs of interval and network."""
        begins_ns = times.as_unit("ns").asi8
        ends_ns = begins_ns + round(step_h * 3600e9)
        changes = self._changes(network)
        start_ns, end_ns = nanoseconds(changes["start"], EVER), nanoseconds(changes["end"], NEVER)
        touching = (start_ns < ends_ns.max(initial=EVER)) & (end_ns > begins_ns.min(initial=NEVER))
        if not touching.any():
            return [], np.zeros(1, int), np.arange(len(times)), np.zeros(len(times), int)

        # A network can only change at an event, so each stretch from one event to the next has one.
        events_ns = np.r_[start_ns[touching], end_ns[touching]]
        within = (events_ns > begins_ns[0]) & (events_ns < ends_ns[-1])
        moments_ns = np.unique(np.r_[begins_ns[0], events_ns[within]])
        series = series_of(network, changes[touching], moments_ns)
        known: dict[bytes, int] = {}
        codes = np.hstack([each.codes() for each in series])
        alike = np.array([known.setdefault(row.tobytes(), stretch) for stretch, row in enumerate(codes)])

        first_stretch = np.searchsorted(moments_ns, begins_ns, "right") - 1
        stretches = np.searchsorted(moments_ns, ends_ns, "left") - first_stretch
        hour = np.repeat(np.arange(len(times)), stretches)
        order = np.arange(len(hour)) - np.searchsorted(hour, hour)
        stretch = alike[first_stretch[hour] + order]
        entered = np.sort(np.unique(hour * len(alike) + stretch, return_index=True)[1])
        moments, number = np.unique(stretch[entered], return_inverse=True)
        return series, moments, hour[entered], number

    def _changes(self, network: Network) -> pd.DataFrame:
        """The network's own changes, overridden by the log, and both by what was seen."""
        parts = [] if network.changes is None else [network.changes[~network.changes["column"].isin(PRICE_COLUMNS)]]
        if self.switching is not None and len(self.switching):
            log = self.switching
            lines = log["line"].astype(str)
            parts.append(spans("lines", "in_service", lines, log["in_service"], log["start"], log["end"]))
        if self.seen is not None and len(self.seen):
            lines, seen_at = self.seen["line"].astype(str), self.seen["time"]
            until = [_next_switching(parts, line, time) for line, time in zip(lines, seen_at, strict=True)]
            parts.append(spans("lines", "in_service", lines, self.seen["in_service"], seen_at, until))
        return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)


def _next_switching(parts: list[pd.DataFrame], line: str, time: pd.Timestamp) -> pd.Timestamp:
    """When a span of this line's state next begins or ends, or NaT."""
    later = []
    for rows in parts:
        own = rows[(rows["id"] == line) & (rows["table"] == "lines") & (rows["column"] == "in_service")]
        later += [moment for moment in (*own["start"], *own["end"]) if moment > time]
    return min(later, default=pd.NaT)
