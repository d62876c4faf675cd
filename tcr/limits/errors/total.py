"""Adds the sources of error up, for the rows that are near enough to their limit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from tcr.arrays import Ints
from tcr.limits.errors.ac import AcErrors
from tcr.limits.errors.forecasts import ForecastErrors
from tcr.limits.errors.misfit import MisfitErrors
from tcr.limits.errors.parameters import ParameterErrors
from tcr.limits.errors.ratings import RatingErrors
from tcr.limits.errors.shunts import ShuntErrors
from tcr.limits.errors.slack import SlackErrors
from tcr.limits.errors.source import ErrorSource, OperatingPoint
from tcr.limits.errors.supply import SupplyErrors
from tcr.limits.layout import INTACT
from tcr.limits.span import SpanLimits
from tcr.model.belief import CURATIVE_OUTAGES_A_LIMIT, OUTAGES_A_LIMIT, Belief
from tcr.repair.margins import RowsAtRisk
from tcr.repair.problem import TOLERANCE, Moves, RowValues

SOURCES = (
    ParameterErrors,
    ShuntErrors,
    AcErrors,
    SlackErrors,
    MisfitErrors,
    RatingErrors,
    SupplyErrors,
    ForecastErrors,
)
# Hours times the state's entries times samples that are worked on at once, 200 MB at the most.
ENTRIES_AT_ONCE = 50_000_000


def sources_of(belief: Belief) -> list[ErrorSource]:
    return [source(belief) for source in SOURCES if source.applies(belief)]


class SpanErrors:
    """The `Errors` of one span's rows."""

    def __init__(
        self, span: SpanLimits, sources: Sequence[ErrorSource], belief: Belief, outages_a_limit: int = OUTAGES_A_LIMIT
    ) -> None:
        assert belief.samples is not None
        self.span, self.sources = span, sources
        self.n_sample = belief.samples.count
        self._widening = belief.widening
        self._outages_a_limit = outages_a_limit

    def points(self, hours: Ints, moves: Moves) -> Iterator[OperatingPoint]:
        """These hours part by part, in groups small enough to sample at once."""
        span, n_control = self.span, self.span.grid.controls.count
        for part, places, state in span.rows.states(hours, moves):
            largest_state = abs(state).max(axis=0)
            n_at_once = max(ENTRIES_AT_ONCE // (state.shape[1] * self.n_sample), 1)
            for first in range(0, len(state), n_at_once):
                some = slice(first, first + n_at_once)
                own_hours, own_moves = hours[places][some], moves[places][some]
                curative = span.curative.moves(own_hours, own_moves)
                preventive = own_moves[:, :n_control]
                yield OperatingPoint(span, part, own_hours, preventive, state[some], curative, largest_state)

    def at_risk(self, hours: Ints, moves: Moves) -> RowsAtRisk:
        if not self.span.is_linear:
            is_solved = ~self.span.diverged[hours]
            hours, moves = hours[is_solved], moves[is_solved]
        found = [self._at_risk(point) for point in self.points(hours, moves)]
        if len(found) == 1:
            return found[0]
        found.append(RowsAtRisk(RowValues.joined([]), np.zeros(0), np.zeros((0, self.n_sample), np.float32)))
        hour = np.concatenate([each.rows.hour for each in found])
        key = np.concatenate([each.rows.key for each in found])
        value = np.concatenate([each.rows.value for each in found])
        headroom = np.concatenate([each.headroom for each in found])
        errors = np.concatenate([each.errors for each in found])
        return RowsAtRisk(RowValues(hour, key, value), headroom, errors)[np.argsort(hour, kind="stable")]

    def _at_risk(self, point: OperatingPoint) -> RowsAtRisk:
        """Sample the rows whose headroom is less than the sources' bound, and keep those that some sample breaks."""
        span, part, hours = self.span, point.part, point.hours
        bound = self._widening * sum((source.bound(point) for source in self.sources), np.zeros((1, 1)))
        threshold = span.grid.layout.by_side(span.limit[hours]) - bound[:, None]
        threshold = threshold.reshape(len(hours), span.n_limit)
        near = span.exceeding_in(
            part, hours, point.state, threshold, point.curative, self._outages_a_limit, CURATIVE_OUTAGES_A_LIMIT
        )
        place = np.searchsorted(hours, near.hour)
        rows = part.rows.terms(near.key)
        if span.grid.case.limit != "mw":
            # A current has one size. Its row on the side against the flow is there only for the solver.
            index = rows.index
            is_intact_size = (index.rated_line >= 0) & (index.contingency == INTACT)
            is_against_flow = (point.state[place, index.rated_line] < 0) != (index.side < 0)
            counts = ~(is_intact_size & is_against_flow)
            near, place, rows = near[counts], place[counts], rows[counts]

        errors = np.zeros((len(place), self.n_sample), np.float32)
        for source in self.sources if len(place) else ():
            source.add(errors, point, rows, place)
        if self._widening != 1:
            errors *= np.float32(self._widening)
        headroom = span.limit[near.hour, near.key % span.n_limit] - near.value
        can_break = errors.max(axis=1) > (headroom + TOLERANCE).astype(np.float32)
        sampled = RowsAtRisk(span.rows.keyed(part, near), headroom, errors)
        return sampled if can_break.all() else sampled[can_break]
