"""Joins days that were repaired apart, where a ramp between them breaks.

Hours that no priced ramp ties together are optimal by themselves. So only the hours tied to a broken seam are solved
again, as one window, and the window grows until the ramps at both its edges hold. Memory and time then depend on how
long ramps bind, not on the number of days.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, MutableMapping, Sequence

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.case import Case
from tcr.model.certificates import Certificates
from tcr.model.spans import follows
from tcr.progress import OutOfTime
from tcr.repair.problem import TOLERANCE

# A window begins with this many intervals on each side of the seam, and doubles. Most ramps are over within a few.
FIRST_GROWTH = 4


def mend_seams(
    case: Case,
    times: pd.DatetimeIndex,
    days: Sequence[slice],
    certificates: MutableMapping[int, Certificates],
    repair: Callable[[slice], Certificates],
    proofs: Sequence[str],
) -> int:
    """Make the ramps hold across every midnight, in the published repair and in those of its proofs.

    Args:
        case: the case of the repair.
        times: the start of every interval.
        days: the intervals of each day, as `span_slices` gives them.
        certificates: each day repaired by itself, by its position in `days`. A mended day is put back.
        repair: repairs the given intervals as one span, with no ramp into the first unless it has `previous` setpoints.
        proofs: the names of the other repairs, as `SpanRepairs.proofs` gives them.

    Returns:
        How many days, from the first, are joined. That is all of them, unless the deadline came.
    """
    joined = _Days(case, times, days, certificates, pd.Index(proofs))
    solved_until = 0
    for day in days[1:]:
        if day.start < solved_until or joined.holds_into(day.start):
            continue
        first = last = sound_until = day.start
        growth = FIRST_GROWTH
        breaks_early = breaks_late = True
        while breaks_early or breaks_late:
            if breaks_early:
                first = joined.free_edge(first - growth, -1)
            if breaks_late:
                last = joined.free_edge(last + growth, +1)
            try:
                joined.put(slice(first, last), repair(slice(first, last)))
            except OutOfTime:
                return joined.whole_days_before(sound_until)
            breaks_early = not joined.holds_into(first)
            breaks_late = not joined.holds_into(last)
            sound_until = first if breaks_early else last
            growth *= 2
        solved_until = last
    return len(days)


class _Days:
    """The days' certificates by interval. An edge is the start of the interval with that position."""

    def __init__(
        self,
        case: Case,
        times: pd.DatetimeIndex,
        days: Sequence[slice],
        certificates: MutableMapping[int, Certificates],
        repairs: pd.Index,
    ) -> None:
        self._repairs = repairs
        self._times, self._days, self._certificates = times, days, certificates
        self._starts = [day.start for day in days]
        self._chained = np.r_[follows(times, case.step_h), False]
        self._units = case.network.units.index
        self._ramp_mw = case.network.units["ramp_mw_per_h"].to_numpy(float) * case.step_h

    def holds_into(self, edge: int) -> bool:
        if not self._chained[edge]:
            return True
        return bool((abs(self._setpoints(edge) - self._setpoints(edge - 1)) <= self._ramp_mw + TOLERANCE).all())

    def free_edge(self, edge: int, direction: int) -> int:
        """The nearest edge, from this one on, across which no repair lists a ramp."""
        edge = min(max(edge, 0), len(self._times))
        while self._chained[edge] and self._tied(edge):
            edge += direction
        return edge

    def whole_days_before(self, edge: int) -> int:
        """How many days, from the first, end by this edge and rest on no later hour."""
        count = self._day_of(edge)
        while count and self._tied(self._starts[count]):
            count -= 1
        return count

    def put(self, hours: slice, window: Certificates) -> None:
        second = pd.Timedelta(seconds=1)
        start, end = self._times[hours.start], self._times[hours.stop - 1] + second
        for number in range(self._day_of(hours.start), self._day_of(hours.stop - 1) + 1):
            day, old = self._days[number], self._certificates[number]
            dawn, dusk = self._times[day.start], self._times[day.stop - 1] + second
            parts = old.between(dawn, start), window.between(dawn, dusk), old.between(end, dusk)
            self._certificates[number] = Certificates.concat(parts)

    def _day_of(self, hour: int) -> int:
        return bisect_right(self._starts, hour) - 1

    def _rows(self, table: str, hour: int) -> pd.DataFrame:
        rows = getattr(self._certificates[self._day_of(hour)], table)
        return rows[rows["time"] == self._times[hour]]

    def _tied(self, edge: int) -> bool:
        return any((self._rows(table, edge)["kind"] == "ramp").any() for table in ("constraints", "proofs"))

    def _setpoints(self, hour: int) -> Floats:
        """Repairs by units: the published MW, then those of each proof."""
        rows, proofs = self._rows("setpoints", hour), self._rows("proofs", hour)
        published = np.zeros((2, len(self._units)))
        published[:, self._units.get_indexer(rows["unit"])] = rows[["p_mw", "delta_p_mw"]].to_numpy().T
        published_mw, delta_mw = published
        candidate_mw = published_mw - delta_mw
        moves = proofs[(proofs["role"] == "move") & (proofs["kind"] == "p_mw") & proofs["contingency"].isna()]
        proof_mw = np.tile(candidate_mw, (len(self._repairs), 1))
        repair = self._repairs.get_indexer(moves["repair"])
        unit = self._units.get_indexer(moves["id"])
        proof_mw[repair, unit] += moves["value"]
        return np.vstack([published_mw, proof_mw])
